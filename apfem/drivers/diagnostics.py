"""Warn of problems that can be solved, but are unlikely to be what was meant."""

import warnings
from contextlib import suppress

import ufl

from apfem.drivers.linear import LinearSolver
from apfem.errors import (
    AccuracyWarning,
    InputError,
    MemoryLimitError,
    Name,
    OptionWarning,
    SolveError,
)
from apfem.fem.copies import on_each_copy
from apfem.fem.discretization import Discretization
from apfem.fem.functions import Snapshot
from apfem.fem.point import Point
from apfem.fem.state import State
from apfem.geometry.domain import Expr, magnitude
from apfem.model.boundary import Condition, Transfer
from apfem.model.callables import has_rough_function
from apfem.model.coefficients import substituted
from apfem.model.field import GeneralField, SheetField, TracedField
from apfem.model.problem import Problem
from apfem.model.restate import mapped
from apfem.model.terms import TERMS
from apfem.post.solution import Solution
from apfem.runtime.parallel import anywhere, sharing_errors, smallest
from apfem.schemes.settings import Settings

APERIODIC = 1e-3  # of a datum
STRONG_PLANES = 100  # perpendicular over parallel, from which on degree 1 locks on 10² cells


def warn_if_zero(solution: Solution, discrete: Discretization) -> None:
    """A drive may leave φ at 0, and still carry a flux. Data may end at 0 in a steady series."""
    problem = discrete.problem
    is_meant = problem.drive is not None or (problem.time and problem.time.steady)
    is_zero = solution.min == solution.max == 0 and anywhere(discrete.comm, ~discrete.given.fixed)
    if is_zero and not is_meant:
        message = "φ is 0 everywhere: the problem has no source, and no boundary data other than 0"
        warnings.warn(message, OptionWarning, stacklevel=4)


def warn_if_aperiodic(solution: Solution) -> None:
    """A mesh of one period takes the data of that period for those of all."""
    if solution.domain.copies == 1:
        return
    at = solution.workspace()
    terms = at.discrete.terms
    facets = {patch.side: patch.facets for patch in at.problem.patches}
    for name, datum in at.problem.data.items():
        first, *others = on_each_copy(at.domain, at.own(datum))
        if datum.ufl_shape or not others:
            continue
        measure = terms.on_facets(name.side, facets[name.side]) if name.side else terms.dx
        size = at.discrete.assembler.scalar(magnitude(first) * measure)
        changes = (at.discrete.assembler.scalar(abs(first - x) * measure) for x in others)
        with suppress(InputError):  # a table may cover just one period
            if any(change > APERIODIC * size for change in changes):
                message = (
                    f"{name}: it differs from one period to the next, but that of the first is "
                    f"taken for all {at.domain.copies}. To keep it as it is, set mesh.periods = 1"
                )
                warnings.warn(message, OptionWarning, stacklevel=4)


def may_be_silently_wrong(linear: LinearSolver, state: State) -> bool:
    """Unless it is Galerkin's solution on a grid that follows the field, and nothing can lock it
    or hide from its Gauss points."""
    problem = linear.discrete.problem
    data = {name: x for name, x in problem.data.items() if name != Name("exact")}
    if problem.is_transient and problem.initial is not problem.exact:
        data[Name("initial")] = problem.initial
    rough = [has_rough_function(x, name.side is not None) for name, x in data.items()]
    if any(rough) or state.moved or state.raised:
        return True
    if type(problem.field) in (GeneralField, TracedField) or not linear.scheme.solves_whole_problem:
        return True
    if linear.discrete.terms.added:  # which nothing stabilises
        return True
    assert state.point
    with linear.discrete.at(state.point):
        if has_strong_planes(linear.discrete):
            return True
    return any(ufl.algorithms.extract_type(x, ufl.classes.Conditional) for x in data.values())


def has_strong_planes(discrete: Discretization) -> bool:
    """Whether conduction across the field far exceeds that along it, which no scheme relieves.

    Nor does any relieve a tensor that conducts far better in one direction across than in another.
    """
    discrete.checks.update()
    problem, terms = discrete.problem, discrete.terms
    weakest = terms.conductivity
    if problem.perpendicular.ufl_shape:
        weakest = ufl.min_value(weakest, terms.least_across)
    else:
        _, most_across = discrete.checks.range("perpendicular")
        least_along, _ = discrete.checks.range("conductivity")
        if most_across <= STRONG_PLANES * least_along:
            return False
        # Conduction that grows with φ vanishes at a cold edge, where next to nothing flows.
        if isinstance(problem.field, SheetField) or problem.depends_on_phi(Name("parallel")):
            return False
    scan = discrete.assembler.scan([terms.most_across / weakest], terms.quadrature)
    with sharing_errors(discrete.comm):
        is_strong = any(values.max() > STRONG_PLANES for _, (values,) in scan)
    return anywhere(discrete.comm, is_strong)


class GrowthCheck:
    """Whether a negative reaction gains more than conduction and the walls can take away.

    Let w solve the problem with the gain as its source, and no other data. If the operator is
    definite, w ≥ 0 by the maximum principle. If it is not, 1 + w cannot be positive everywhere.
    """

    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        self._checked_at: Snapshot | None = None

    def check(self, point: Point) -> None:
        discrete = self._discrete
        if discrete.problem.reaction is None:
            return
        with discrete.at(point):
            if not discrete.assembler.is_stale(self._checked_at):
                return
            if self._has_net_gain(point) and self._is_indefinite():
                warnings.warn(self._message(), AccuracyWarning, stacklevel=4)
            self._checked_at = discrete.matrix_snapshot()

    def _has_net_gain(self, point: Point) -> bool:
        checks = self._discrete.checks
        checks.update()
        least_reaction, _ = checks.range("reaction")
        least_capacity, _ = checks.range("capacity")
        return least_reaction + point.rate * least_capacity < 0

    def _message(self) -> str:
        if self._discrete.problem.is_transient:
            return "time.steps: the negative reaction makes φ grow too fast for steps this long"
        return (
            f"{Name('reaction')}: it is so negative that the problem is indefinite. This steady "
            "state is unstable, and in time φ would grow without bound"
        )

    def _is_indefinite(self) -> bool:
        discrete = self._discrete
        try:
            linear = LinearSolver(self._gain_problem(), "auto", Settings(degree=discrete.degree))
            w = linear.solve(Point()).phi
        except MemoryLimitError:
            return False
        except SolveError:  # as the multigrid's does, far past the threshold
            return True
        return smallest(discrete.comm, w) < -0.5

    def _gain_problem(self) -> Problem:
        problem, stage = self._discrete.problem, self._discrete.terms.stage
        assert problem.reaction is not None
        reaction = problem.reaction + (problem.capacity * stage.rate if stage else 0)

        def now(expression: Expr) -> Expr:
            return substituted(expression, problem.domain, dict(self._discrete.assembler.symbols))

        def without_data(given: Condition) -> Condition:
            if isinstance(given, Transfer):
                return Transfer(now(given.transfer))
            return type(given)(0)

        coefficients = {name: getattr(problem, name) for name, x in TERMS.items() if x.in_matrix}
        coefficients |= {"reaction": reaction, "source": ufl.max_value(-reaction, 0)}
        return Problem(
            problem.domain,
            **{name: now(x) for name, x in coefficients.items() if x is not None},
            terms=mapped(problem.terms, now),
            boundary={side: without_data(given) for side, given in problem.boundary.items()},
        )
