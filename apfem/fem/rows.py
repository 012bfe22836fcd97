"""The rows of a weak form, and those that follow from others: Newton's, and the ties at a pole."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from apfem.geometry.domain import Domain, Expr, length, magnitude
from apfem.geometry.grid import Grid
from apfem.geometry.metric import Measure
from apfem.model.across import principal_values
from apfem.model.coefficients import derivative, inputs
from apfem.model.factors import derivative_of_factors
from apfem.model.field import Field
from apfem.model.own_terms import OwnTerm
from apfem.model.problem import Problem
from apfem.model.terms.equation import Term, reaction, source

TIE = 1e6  # times the conductivity across the field, round an axis or a pole
FINITE = 1e300  # a comparison with this, unlike min, also discards what is not a number


class Row(NamedTuple):
    """A term with its coefficient, over the domain or over the `side` whose condition it is."""

    term: Term
    coefficient: Expr
    measure: Measure
    side: str | None = None
    is_newton: bool = False

    def integrand(self, field: Field, u: Expr, v: Expr) -> Expr:
        assert self.term.integrand
        return self.term.integrand(field, self.coefficient, u, v)

    def form(self, field: Field, u: Expr, v: Expr) -> ufl.Form:
        return self.integrand(field, u, v) * self.measure


class Newton(NamedTuple):
    """The symbols in Newton's terms, which say how a term changes with φ through its coefficient.

    `weight` is 1 for Newton's method and 0 for Picard's. `resolved` is, in each cell, the share of
    the iterate's slope along the field that carries a flux. The rest of it is rounding, or the
    mesh's error.
    """

    iterate: Expr
    weight: Expr
    resolved: Expr

    def derivative(self, coefficient: Expr, by: Expr | None = None) -> Expr:
        """By the iterate, or by another unknown."""
        by = self.iterate if by is None else by
        if coefficient.ufl_shape:
            parts = np.ndindex(coefficient.ufl_shape)
            slopes = [self.derivative(coefficient[i], by) for i in parts]
            is_vector = len(coefficient.ufl_shape) == 1
            return ufl.as_tensor(slopes if is_vector else [slopes[:3], slopes[3:6], slopes[6:]])
        if by not in inputs([coefficient]):
            return ufl.zero()
        slope = derivative(coefficient, by)
        arguments = ufl.algorithms.extract_type(slope, ufl.Argument)  # as a user's terms have
        size = magnitude(ufl.replace(slope, dict.fromkeys(arguments, self.iterate)))
        return self.weight * ufl.conditional(ufl.lt(size, FINITE), slope, 0)

    def rows_for(self, row: Row, by: Expr | None = None) -> list[Row]:
        """A coefficient c(φ) becomes c + c′ (φ − iterate): a row in the matrix, and a load."""
        slope = self.derivative(row.coefficient, by)
        if is_zero(slope):
            return []
        term = row.term
        sign = 1 if term.in_matrix else -1

        def tangent(field: Field, slope: Expr, phi: Expr, psi: Expr) -> Expr:
            assert term.integrand
            return sign * term.integrand(field, slope * phi, self.iterate, psi)

        def at_iterate(field: Field, slope: Expr, phi: Expr, psi: Expr) -> Expr:
            return tangent(field, slope, self.iterate, psi)

        terms = Term(term.name, tangent), Term(term.name, at_iterate, in_matrix=False)
        return [Row(x, slope, row.measure, row.side, is_newton=True) for x in terms]


def is_zero(expression: Expr) -> bool:
    """Whether it is so by its very form, whatever values its symbols have."""
    return isinstance(expression, ufl.classes.Zero)


class Sink(NamedTuple):
    """A loss of rate φ − gain, over the domain or over a side. `radiation` is a part of it."""

    rate: Expr | None
    gain: Expr
    measure: Measure
    side: str | None = None
    radiation: Expr = ufl.zero()

    def loss(self, phi: Expr) -> Expr:
        return -self.gain if self.rate is None else self.rate * phi - self.gain

    def slope(self, by: Expr, domain: Domain) -> Expr:
        """The derivative by an unknown.

        In an exchange, that of its rate may not undo more than half of the coupling. Where the
        rate is singular, it would else reverse the flow.
        """
        loss = self.loss(domain.unknown)
        if not inputs([loss]) & {*domain.named_unknowns.values()}:
            return derivative(loss, by)
        whole = derivative(loss - self.radiation, by)
        plain = derivative_of_factors(loss - self.radiation, by, domain)
        if not is_zero(plain):
            whole = ufl.conditional(ufl.lt(whole * plain, plain**2 / 2), plain / 2, whole)
        return whole + derivative(self.radiation, by)

    def linearised(self, domain: Domain) -> "Sink":
        """As a whole, and only where that raises the rate, which keeps the matrix definite."""
        phi = domain.unknown
        if phi not in inputs([self.gain] if self.rate is None else [self.rate, self.gain]):
            return self
        tangent = self.slope(phi, domain)
        floor = 0 if self.rate is None else self.rate
        is_usable = ufl.And(ufl.gt(tangent, floor), ufl.lt(tangent, FINITE))
        tangent = ufl.conditional(is_usable, tangent, floor)
        if is_zero(tangent):
            return self
        return self._replace(rate=tangent, gain=tangent * phi - self.loss(phi))

    @property
    def rows(self) -> list[Row]:
        load = Row(source, self.gain, self.measure, self.side)
        if self.rate is None:
            return [load]
        return [Row(reaction, self.rate, self.measure, self.side), load]


def own_row(domain: Domain, term: OwnTerm, measure: Measure) -> Row:
    """A user's integrand already has the metric's weight."""
    plain = Measure(ufl.as_ufl(1), measure.measure)
    return Row(term.as_term(domain), term.integrand, plain(degree=term.degree))


def tie_row(problem: Problem, side: str, angle: int, ds: Measure) -> Row:
    """Where nodes coincide, conduction between them is infinite. Gauss's rule misses that."""
    grid = problem.domain
    _, k = principal_values(problem.field, problem.perpendicular)
    assert isinstance(grid, Grid)
    others = set(range(grid.dim)) - {angle, grid.names.index(side.rpartition("_")[0])}
    depth = sum(length(grid.tangents[i]) for i in others) if others else grid.revolution
    span = fem.Constant(grid.ufl_domain, np.ptp(grid.axes[grid.names[angle]].points))
    conductance = TIE * ufl.conditional(ufl.lt(k, FINITE), k, 0) * depth * span / (2 * np.pi)

    def round_the_pole(field: Field, conductance: Expr, phi: Expr, psi: Expr) -> Expr:
        return conductance * phi.dx(angle) * psi.dx(angle)

    term = Term("tie", round_the_pole, is_symmetric=True, is_diffusive=True)
    return Row(term, conductance, Measure(ufl.as_ufl(1), ds.measure))  # the side has no area
