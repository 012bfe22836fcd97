"""A problem on its finite element space, and the linear problems that it gives."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import Name
from apfem.fem.assembler import Assembler
from apfem.fem.checks import DataChecks
from apfem.fem.flux_limit import Limiter, space_of_excess
from apfem.fem.functions import Snapshot, assign
from apfem.fem.given import GivenValues
from apfem.fem.integrals import Integrals
from apfem.fem.level import Level
from apfem.fem.point import Load, Point
from apfem.fem.radiation import find_radiation
from apfem.fem.rows import Newton
from apfem.fem.subcell.assembled import AssembledData
from apfem.fem.terms import Ramped, Stage, Terms, quadrature_degree
from apfem.geometry.domain import Expr
from apfem.linalg.direct import Factors
from apfem.linalg.options import Options, OptionValue
from apfem.model.coefficients import inputs
from apfem.model.factors import floored
from apfem.model.problem import Problem
from apfem.model.terms.equation import LIMIT
from apfem.runtime import garbage, native
from apfem.runtime.parallel import largest

# Of the range of φ. A coefficient such as φ^2.5 is taken this far above a bound, lest it vanish.
CLEARANCE = 1e-6


class Discretization:
    """Forms are compiled once, so they hold symbols for the time, the stage and the iterate.

    Those take their values from a `Point`, through `at`. `others` are those of the other unknowns.
    No coefficient sees an unknown below the `lower_bound`. One that `ramps` looks for `radiation`.
    """

    def __init__(
        self, problem: Problem, degree: int, lower_bound: float | None = None, ramps: bool = False
    ) -> None:
        self.stated = problem = problem.mirrored()
        self.domain = domain = problem.domain
        self.comm = domain.comm
        self.degree = degree
        self.lower_bound = lower_bound
        self.field = problem.field
        self.V = domain.space(degree)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.pieces = domain.pieces_of_nodes(degree)
        garbage.collect(self.comm)
        for comm in domain.comm, domain.mesh.comm:
            garbage.watch(comm, self)

        self.time = domain.time
        self._stage = self._newton = None
        if problem.time:
            self.time = self._constant()
        if problem.time and problem.is_transient:
            self._stage = Stage(self._constant(), native.function(self.V), problem.time.end)
        symbols = {domain.time: self.time}
        self._epsilon = None
        if isinstance(problem.epsilon, fem.Constant) and self.field.is_aligned:
            self._epsilon = symbols[problem.epsilon] = self._constant()
            self._follow_epsilon()
        if problem.is_nonlinear:
            self._iterate = symbols[domain.unknown] = native.function(self.V)
            resolved = native.function(domain.cell_constants)
            self._newton = Newton(domain.unknown, self._constant(), resolved)
        used = inputs(problem.expressions())
        self.others = {x: native.function(self.V) for x in domain.unknowns[1:] if x in used}
        symbols |= self.others
        self.floors: dict[Expr, fem.Constant] = {}
        if lower_bound is not None and problem.is_nonlinear:
            self.floors = {x: self._constant() for x in (domain.unknown, *self.others)}
            problem = floored(problem, self.floors)
        self._held: Point | None = None  # whose values the symbols have
        self._current: Point | None = None  # that of the innermost `at`

        quadrature = quadrature_degree(domain, degree)
        self.assembler = Assembler(domain, degree, quadrature, symbols)
        self._integrals = Integrals(self.assembler, problem.expressions())
        self._integrals.update()
        self.data = AssembledData(problem, self.assembler.evaluate, degree)
        self.problem = self.data.problem
        self.radiation = find_radiation(problem, symbols) if ramps else None
        self._spared = self._constant()
        radiation = None if self.radiation is None else Ramped(self.radiation, self._spared)
        self.limiter = None
        if problem.flux_limit is not None:
            excess = native.function(space_of_excess(domain, degree))
            self.limiter = Limiter(problem.flux_limit, excess, is_tangent=not domain.is_lumped)
        parts = self._stage, self._newton, self.limiter, radiation
        self.terms = Terms(self.problem, quadrature, *parts)
        self.checks = DataChecks(problem, self.assembler)
        self.given = GivenValues(problem, self.assembler, self.V)
        self.non_parallel_form = self.terms.non_parallel(self.u, self.v)
        self.load_form = self.terms.load(self.v)
        # What a solve depends on, besides its point and the problem's constants and functions.
        self.derived: list[Expr] = [self.checks.peak_conductivity, *self.data.functions]
        if not problem.time:
            self.derived.append(self.time)
        self._level: Level | None = None
        self._level_at: Snapshot | None = None
        self._functions: dict[Hashable, fem.Function] = {}
        self._kept: dict[Hashable, Any] = {}

    @cached_property
    def whole_form(self) -> ufl.Form:
        return self.terms.whole(self.u, self.v)

    @property
    def is_limit(self) -> bool:
        """Whether ε is 0."""
        epsilon = self.stated.epsilon
        return isinstance(epsilon, fem.Constant) and float(epsilon) == 0

    @contextmanager
    def at(self, point: Point) -> Iterator[None]:
        """Within the block, all that is assembled or evaluated is at this point."""
        outer = self._current
        self.hold(point)
        try:
            yield
        finally:
            self._current = outer
            if outer:
                self.hold(outer)

    def hold(self, point: Point) -> None:
        """The same from now on, for a discretization that only one user has."""
        self._current = point
        self._follow_epsilon()
        if not (self._held and point.has_values_of(self._held)):
            self._take(point)
        self._integrals.update()

    def _take(self, point: Point) -> None:
        self._held = point
        self._spared.value = 1 - point.ramp
        if self.limiter:
            _assign_or_clear(self.limiter.excess, point.excess)
        for name, symbol in self.domain.named_unknowns.items():
            if symbol in self.others:
                _assign_or_clear(self.others[symbol], point.named.get(name))
        if self.stated.time:
            self.time.value = point.time
        if self._stage:
            self._stage.rate.value = point.rate
            _assign_or_clear(self._stage.base, point.base)
        if self._newton:
            _assign_or_clear(self._iterate, point.iterate)
            _assign_or_clear(self._newton.resolved, point.resolved)
            self._newton.weight.value = point.resolved is not None
        for symbol, floor in self.floors.items():
            assert self.lower_bound is not None
            height = largest(self.comm, self.assembler.symbols[symbol].x.array) - self.lower_bound
            floor.value = self.lower_bound + CLEARANCE * max(height, 0)

    def linearised(self, point: Point) -> "LinearProblem":
        """The problem at a point, once its coefficients have passed their checks there."""
        if self.is_limit:
            self.field.aligned(f"{Name('epsilon')}: the limit ε = 0")
        with self.at(point):
            self.checks.update()
            self.data.update()
            level = self.level()
        if level.has_nullspace and point.resolved is not None:
            # With Newton's terms, the null space would not be just the constants.
            point = replace(point, resolved=None)
        return LinearProblem(self, point, level)

    def level(self) -> Level:
        if self._level is None or self.assembler.is_stale(self._level_at):
            self._level = Level(self.terms, self.assembler, self.v, self.given.fixed)
            rates = [row.coefficient for row in self.terms.sinks]
            self._level_at = self.assembler.snapshot([*rates, self.domain.volume])
        return self._level

    def matrix_snapshot(self, *forms: ufl.Form) -> Snapshot:
        """Of all that the left side depends on, and these forms."""
        terms = self.terms
        along = terms.conductivity, terms.b, terms.flux_tangent
        return self.assembler.snapshot([self.non_parallel_form, *along, *forms])

    def function(self, name: str, space: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
        """One function to a name, used again and again so that its forms are compiled once."""
        if name not in self._functions:
            self._functions[name] = native.function(space)
        assign(self._functions[name], values)
        return self._functions[name]

    def detached(self, expression: Expr, copies: dict[fem.Function, fem.Function]) -> Expr:
        """With `copies` in the place of those functions, so that it outlasts their next use."""
        for function in inputs([expression]).intersection(self._functions.values()):
            if function not in copies:
                copies[function] = native.function(function.function_space)
            copies[function].x.array[:] = function.x.array
        return ufl.replace(expression, copies)

    def kept[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """A form or an expression. UFL would number the indices of a new one anew, and it would
        then be analysed again for every state."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _follow_epsilon(self) -> None:
        if self._epsilon is not None:
            self._epsilon.value = float(self.stated.epsilon) or LIMIT

    def _constant(self) -> fem.Constant:
        return fem.Constant(self.domain.ufl_domain, 0.0)


@dataclass(frozen=True)
class LinearProblem:
    """What a scheme prepares an operator for."""

    discrete: Discretization
    point: Point
    level: Level

    @property
    def has_nullspace(self) -> bool:
        return self.level.has_nullspace

    @property
    def is_newton(self) -> bool:
        return self.point.resolved is not None

    @property
    def is_symmetric(self) -> bool:
        return self.discrete.terms.is_symmetric and not self.is_newton

    @property
    def pinned(self) -> np.ndarray:
        """The fixed nodes, or the very first node if that must take out the null space."""
        fixed = self.discrete.given.fixed
        if not self.has_nullspace:
            return fixed
        first = self.discrete.V.dofmap.index_map.local_range[0]
        return first + np.arange(len(fixed)) == 0

    def is_conservative(self, transpose: bool) -> bool:
        """Whether Newton's terms, if it has any, cancel in the sum of all equations."""
        return not (transpose and self.is_newton)

    def balanced(self, load: Load) -> Load:
        """Its projection on the range of the operator."""
        return replace(load, nodal=self.level.balanced(load.nodal))

    def load(self) -> Load:
        """The problem's own right side."""
        discrete = self.discrete
        with discrete.at(self.point):
            nodal = discrete.assembler.vector(discrete.load_form, discrete.V)
            discrete.checks.require_finite(nodal)
            if self.has_nullspace:
                self.level.require_balance(nodal)
            given = discrete.given.values()
            if discrete.is_limit and discrete.problem.is_manufactured:
                discrete.given.require_constant_along_lines(Name("exact"), discrete.problem.exact)
        if discrete.is_limit:
            given = discrete.given.constant_along_lines(given)
        return Load(nodal, given, discrete.terms.parallel_drives, self.point)

    def factors(
        self, matrix: PETSc.Mat, options: Options, presets: Mapping[str, OptionValue] | None = None
    ) -> Factors:
        """Of a matrix with a row to each node."""
        dim = self.discrete.domain.dim
        return Factors(matrix, self.pinned, options.of_matrix("A"), self.is_symmetric, dim, presets)


def _assign_or_clear(function: fem.Function, values: np.ndarray | None) -> None:
    if values is None:
        function.x.array[:] = 0
    else:
        assign(function, values)
