"""The weak form of one problem, which every scheme shares:

    parallel(∇∥φ, ∇∥v) + parallel_tangent(φ, ∇∥v) + non_parallel(φ, v)
        = load(v) + Σ parallel_load(drive, ∇∥v).

`non_parallel` and `load` are sums over one table of rows: the terms of `model/terms/`, a user's
own, the boundary conditions, a time step's terms and Newton's. The parallel terms are kept apart
from those, which they can exceed by 1e30. They take slopes, since a scheme may know the slope of φ
far better than φ.
"""

from collections.abc import Callable, Hashable, Iterable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import ufl

from apfem.fem import manufactured
from apfem.fem.flux_limit import Limiter
from apfem.fem.rows import FINITE, Newton, Row, Sink, is_zero, own_row, tie_row
from apfem.geometry.domain import Domain, Expr, among, magnitude
from apfem.geometry.metric import Measure
from apfem.model.across import principal_values
from apfem.model.boundary import Condition, Flux, Transfer, Value
from apfem.model.coefficients import inputs
from apfem.model.flux import exact_outflow
from apfem.model.problem import Problem
from apfem.model.terms.equation import BUILT_IN, reaction, source


class Stage(NamedTuple):
    """An implicit stage of a time step, in which ∂φ/∂t = rate (φ − base)."""

    rate: Expr
    base: Expr
    duration: float  # of the whole run


class Ramped(NamedTuple):
    """The radiation among the losses, of which the share `spared` is left out."""

    loss: Expr
    spared: Expr


def quadrature_degree(domain: Domain, degree: int) -> int:
    """Exact for the mass matrix, with one more Gauss point in 2D, but for a thin layer."""
    has_extra = domain.dim == 2 and domain.placement.depth is None
    return positive_rule(domain, 2 * degree + (3 if has_extra else 1))


def positive_rule(domain: Domain, least: int) -> int:
    """Some rules for tetrahedra have a negative weight, which a steep conductivity brings out.

    Others have points on the faces, which would take a jump there from the wrong side.
    """
    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), least)
    return least if min(weights.min(), points.min()) > 1e-9 else positive_rule(domain, least + 1)


class Terms:
    """`quadrature` is the degree of the Gauss rule.

    `losses` are the sinks as they were stated: that of the cells, and then those of sides.
    """

    def __init__(
        self,
        problem: Problem,
        quadrature: int,
        stage: Stage | None = None,
        newton: Newton | None = None,
        limiter: Limiter | None = None,
        radiation: Ramped | None = None,
    ) -> None:
        self.problem = problem
        self.quadrature = quadrature
        self.stage = stage
        self.domain = problem.domain
        self.field = problem.field
        self.b = problem.field.b
        self.limiter = limiter or Limiter.none()
        self.conductivity = problem.parallel / problem.epsilon * self.limiter.derating
        self.least_across, self.most_across = principal_values(self.field, problem.perpendicular)
        self.dx = self.domain.dx(degree=quadrature)
        self._newton = newton
        self._measures: dict[Hashable, Measure] = {}
        self._of_losses: list[Row] = []
        self.tangent_drives: dict[Expr, Expr] = {}  # each with the function that it is linear in

        loss, spared = radiation or (ufl.zero(), ufl.zero())
        gain = problem.source + spared * loss
        self.losses = [Sink(problem.reaction, gain, self.dx, radiation=(1 - spared) * loss)]
        side_rows, self._own = self._side_rows()
        self.rows = self._volume_rows() + side_rows
        if stage:
            storage = problem.capacity * stage.rate
            self.rows += [
                Row(reaction, storage, self.dx),
                Row(source, storage * stage.base, self.dx),
            ]

    def only(self, is_kept: Callable[[Row], bool]) -> "Terms":
        terms = copy(self)
        terms.rows = [row for row in self.rows if is_kept(row)]
        return terms

    @property
    def picard(self) -> "Terms":
        """The same without Newton's rows, so with the coefficients frozen at the iterate."""
        return self.only(lambda row: not row.is_newton)

    @cached_property
    def stated(self) -> list[Row]:
        """The rows with no linearisation at all, not even that of the losses."""
        others = [row for row in self.picard.rows if not any(row is x for x in self._of_losses)]
        return others + [row for sink in self.losses for row in sink.rows]

    @property
    def sinks(self) -> list[Row]:
        """The losses in proportion to φ: reaction, transfer through a side, and storage."""
        return [row for row in self.rows if row.term is reaction] + self._own_sinks

    @cached_property
    def _own_sinks(self) -> list[Row]:
        rates = [term.rate(self.domain) for term in self.problem.terms]
        rows = [Row(reaction, x, row.measure) for x, row in zip(rates, self._own, strict=True)]
        return [row for row in rows if not is_zero(row.coefficient)]

    @property
    def added(self) -> list[Row]:
        """The rows in the matrix that are a user's own, or were added to the table."""
        rows = [row for row in self.picard.rows if row.term.in_matrix]
        return [row for row in rows if row.term.name not in BUILT_IN]

    @property
    def is_symmetric(self) -> bool:
        """Without Newton's terms."""
        return all(row.term.is_symmetric for row in self.picard.rows if row.term.in_matrix)

    @property
    def has_tangent(self) -> bool:
        """Whether Newton's method adds anything to the frozen coefficients."""
        return any(row.is_newton for row in self.rows) or not is_zero(self.flux_tangent)

    def non_parallel(self, u: Expr, v: Expr) -> ufl.Form:
        return self._sum((row for row in self.rows if row.term.in_matrix), u, v)

    def load(self, v: Expr) -> ufl.Form:
        return self._sum((row for row in self.rows if not row.term.in_matrix), None, v)

    def parallel(self, du: Expr, dv: Expr, conductivity: Expr | None = None) -> ufl.Form:
        """∫ (parallel / ε) ∇∥u ∇∥v, or the same for a part of that conductivity."""
        return (self.conductivity if conductivity is None else conductivity) * du * dv * self.dx

    def parallel_tangent(self, u: Expr, dv: Expr) -> ufl.Form:
        """Newton's term along the field."""
        return self.flux_tangent * u * dv * self.dx

    def parallel_load(self, drives: Iterable[Expr], dv: Expr) -> ufl.Form:
        """∫ drive ∇∥v, for fluxes that are driven along the field."""
        return sum(drives, ufl.zero()) * dv * self.dx

    def whole(self, u: Expr, v: Expr) -> ufl.Form:
        """The left side as plain finite elements take it."""
        du, dv = self.field.slope(u), self.field.slope(v)
        return self.non_parallel(u, v) + self.parallel(du, dv) + self.parallel_tangent(u, dv)

    @cached_property
    def parallel_drive(self) -> Expr | None:
        """b·drive, or what stands for it in a manufactured source, and that of a flux limit."""
        drive = -self.limiter.offset
        if self.problem.is_manufactured:
            return drive + manufactured.parallel_drive(self.problem)
        if self.problem.drive is not None:
            return drive + self.field.driving(self.problem.drive)
        return None if is_zero(drive) else drive

    @cached_property
    def parallel_drives(self) -> tuple[Expr, ...]:
        """Those of the right side: the problem's own, and Newton's term at the iterate."""
        drives = self.parallel_drive, self.tangent_drive(self.domain.unknown)
        return tuple(drive for drive in drives if drive is not None and not is_zero(drive))

    def tangent_drive(self, phi: Expr) -> Expr:
        """Newton's term along the field, for a known function."""
        drive = self.flux_tangent * phi
        self.tangent_drives[drive] = phi
        return drive

    @cached_property
    def flux_tangent(self) -> Expr:
        """The derivative by φ of (parallel / ε) ∇∥φ − b·drive, at a fixed slope."""
        if self._newton is None:
            return ufl.zero()
        slope = self._newton.resolved * self.field.slope(self.domain.unknown)
        tangent = self._newton.derivative(self.conductivity) * slope
        if self.parallel_drive is None:
            return tangent
        return tangent - self._newton.derivative(self.parallel_drive)

    @cached_property
    def slope_tangent(self) -> Expr:
        """The same, as what a unit of φ adds to the slope."""
        return self.flux_tangent / self.conductivity

    def outflow(self, condition: Condition, phi: Expr) -> Expr:
        """The outward J·n that a flux or transfer condition prescribes."""
        return Sink(*_as_sink(condition), self.dx).loss(phi)

    def lagging(self, by: Expr, u: Expr, v: Expr) -> ufl.Form:
        """How the equation changes with an unknown, as far as the rows leave that out.

        Conduction along the field, the capacity and given values are taken to stay as they are.
        """
        phi = self.domain.unknown
        exact = Newton(phi, ufl.as_ufl(1), ufl.zero())
        rows = []
        for sink in self.losses:
            slope = sink.slope(by, self.domain) if by in inputs([sink.loss(phi)]) else ufl.zero()
            slope = ufl.conditional(ufl.lt(magnitude(slope), FINITE), slope, ufl.zero())
            taken = sink.linearised(self.domain).rate
            if by is phi and taken is not None and not is_zero(slope):
                slope = ufl.min_value(slope - taken, 0)
            rows.append(Row(reaction, slope, sink.measure))
        for row in () if by is phi else self.picard.rows:
            if row.term not in (reaction, source):
                rows += exact.rows_for(row, by)[:1]
        return self._sum((row for row in rows if not is_zero(row.coefficient)), u, v)

    def on_facets(self, key: Hashable, facets: np.ndarray) -> Measure:
        """Kept under the key, so that the forms of one time step are recognised at the next."""
        if key not in self._measures:
            (self._measures[key],) = self.domain.facet_measures([facets], self.quadrature)
        return self._measures[key]

    def _sum(self, rows: Iterable[Row], u: Expr, v: Expr) -> ufl.Form:
        return sum((row.form(self.field, u, v) for row in rows), ufl.Form([]))

    def _linearised(self, sink: Sink) -> list[Row]:
        rows = sink.linearised(self.domain).rows
        self._of_losses += rows
        return rows

    def _volume_rows(self) -> list[Row]:
        problem = self.problem
        stated = [Row(term, x, self.dx) for term, x in problem.coefficients.items()] + self._own
        rows = self._linearised(self.losses[0])
        for row in stated:
            if problem.is_manufactured and not row.term.in_matrix:
                row = row._replace(coefficient=manufactured.left_over(problem, row.coefficient))
            if row.term in (reaction, source) or is_zero(row.coefficient):
                continue
            rows.append(row)
            if self._newton:
                rows += self._newton.rows_for(row)
        if problem.is_manufactured:
            in_cells = [row for row in stated if row.measure.measure.integral_type() == "cell"]
            rows += manufactured.source_rows(problem, in_cells, self.dx)
        return rows

    def _side_rows(self) -> tuple[list[Row], list[Row]]:
        """Those of the conditions, and the user's own. One form's facets share a numbering."""
        problem, domain = self.problem, self.domain
        for patch in problem.patches:
            manufactured.require_no_own_term(problem, patch)
        # The flux of a manufactured source cancels that of a manufactured side, so both are left
        # out. Along the field, either may be so large that its rounding would swamp the rest.
        cancelled = [x for x in problem.patches if manufactured.cancels_source(problem, x)]
        outer = domain.boundary
        for patch in cancelled:
            outer = outer[~among(outer, patch.facets)]
        patches = [x for x in problem.patches if x.side not in {c.side for c in cancelled}]
        parts = [outer, *(patch.facets for patch in patches)]
        parts += [domain.sides[side] for side, _ in domain.collapsed]
        parts += [domain.facets(term.side) for term in problem.terms if term.side]
        ds, *others = domain.facet_measures(parts, self.quadrature)
        measures = iter(others)
        rows = []
        for (side, condition, _), measure in zip(patches, measures, strict=False):
            if not isinstance(condition, Value):
                self.losses.append(Sink(*_as_sink(condition), measure, side))
                rows += self._linearised(self.losses[-1])
        for side, angle in domain.collapsed:
            rows.append(tie_row(problem, side, angle, next(measures)))
        if problem.is_manufactured:
            rows.append(Row(source, exact_outflow(problem), ds))
        own = [own_row(domain, x, next(measures) if x.side else self.dx) for x in problem.terms]
        return rows, own


def _as_sink(condition: Condition) -> tuple[Expr | None, Expr]:
    """The rate and the gain of an outflow of rate φ − gain."""
    if isinstance(condition, Transfer):
        return condition.transfer, condition.transfer * condition.ambient
    assert isinstance(condition, Flux)
    return None, -condition.flux
