"""Derivatives of a solution's figures: by a tangent solve for each parameter, by one transposed
solve for a whole field, or by differences of whole solves where the forms do not tell."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from apfem.drivers.derivatives.adjoint import Adjoint
from apfem.drivers.derivatives.differences import (
    SOLVED_STEP,
    Direction,
    Figures,
    by_solving,
    noise_of,
    reach,
    shifted,
    values_of,
    warn_if_rough,
)
from apfem.drivers.derivatives.jacobian import Jacobian
from apfem.drivers.derivatives.tangent import NOISE, Tangent
from apfem.drivers.run import Run
from apfem.drivers.solutions import Solutions
from apfem.errors import AccuracyWarning
from apfem.fem.state import States
from apfem.fem.variation import moves_a_jump
from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs
from apfem.model.restate import original, settable
from apfem.post.figures import Functional, at_extremes
from apfem.post.solution import Solution
from apfem.runtime.parallel import total

type Measure = Callable[[Solution], Figures]


class Solves(Protocol):
    def solve(self, near: Solution | None = None) -> Solution: ...


class Derivatives:
    """Those of the last solve of one run. `another` makes a second solver of its problem, and
    `solves` counts what that has made."""

    def __init__(self, run: Run, solutions: Solutions, another: Callable[[], Solves]) -> None:
        self.run = run
        self.solves = 0
        self._solutions = solutions
        self._another = another
        self._tangents: dict[tuple[Expr, ...], Tangent] = {}
        self._adjoints: dict[Any, Adjoint] = {}

    def along(
        self, solution: Solution, directions: Mapping[str, Direction], measure: Measure
    ) -> dict[str, dict[str, float]]:
        """By each direction, whose name stands for it in warnings, and then by figure."""
        with warnings.catch_warnings(action="ignore"):  # the caller's own reading gives them
            base = measure(solution)
        directions = {name: self._with_copies(x) for name, x in directions.items()}
        symbols = [x for each in directions.values() if not self.obstacle(each) for x in each]
        functionals = [x.functional for x in base.values() if x.functional]
        integrands = [x.integrand for x in functionals if x.integrand is not None]
        measured = _Measured(self.run, self._solutions, solution, measure, base)
        slopes = {}
        for name, direction in directions.items():
            self.warn_of_jumps(name, direction, integrands)
            if self.obstacle(direction):
                solved = partial(self._solved, solution, direction, measure)
                step = SOLVED_STEP * np.nan_to_num(reach(direction), posinf=1)
                slopes[name] = by_solving(self.run.comm, name, solved, step, base)
            else:
                change = self._tangent(tuple(dict.fromkeys(symbols))).solve(direction)
                found, is_rough = change.checked(measured, measured.noise, measured.at_rest)
                is_rough &= [x.is_watched for x in base.values()]  # others may be rounded zeros
                warn_if_rough(name, np.compress(is_rough, list(base)).tolist())
                slopes[name] = dict(zip(base, found.tolist(), strict=True))
        return slopes

    def adjoint(self, functional: Functional, by: list[Expr]) -> Adjoint | None:
        """Solved, if the transpose gives the derivatives by these functions or arrays."""
        self._jacobian.update()
        key = functional.unknown, functional.integrand, functional.side
        if key not in self._adjoints:
            self._adjoints[key] = Adjoint(self._jacobian, functional)
        adjoint = self._adjoints[key]
        if not all(map(adjoint.suits, by)):
            return None
        adjoint.solve(functional.weights())
        return adjoint

    def obstacle(self, symbols: Mapping[Expr, Any]) -> str:
        """Why the problem's forms do not give the derivative by these, or nothing."""
        problem = self.run.problem
        if problem.time:
            return "it is transient"
        for linear in self.run.linears:
            if not linear.scheme.has_derivatives or linear.scheme.settings.forms:
                return f"'{linear.scheme.name}' has its own forms"
            geometry = inputs([linear.discrete.terms.b, *problem.domain.position])
            if geometry & {*symbols, *problem.domain.unknowns}:
                return "the field or the map moves"
        return ""

    def warn_of_jumps(self, name: str, symbols: Mapping[Expr, Any], integrands: list[Expr]) -> None:
        problem = self.run.problem
        moving = [*self._with_copies(symbols), *problem.domain.unknowns]
        if moves_a_jump([*problem.expressions(), *integrands], moving):
            warnings.warn(
                f"{name}: it moves the place where a condition holds, directly or through φ. If a "
                "coefficient or an integrand jumps there, the derivative lacks that; write the "
                "step with tanh",
                AccuracyWarning,
                stacklevel=3,
            )

    def _with_copies(self, direction: Direction) -> Direction:
        """A problem on another mesh has constants of its own."""
        terms = settable(self.run.problem.expressions())
        copies = {x: direction[original(x)] for x in terms if original(x) in direction}
        return {**direction, **copies}

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.run)

    @cached_property
    def _solver(self) -> Solves:
        return self._another()

    def _tangent(self, symbols: tuple[Expr, ...]) -> Tangent:
        if symbols not in self._tangents:
            self._jacobian.update()
            self._tangents[symbols] = Tangent(self._jacobian, symbols)
        return self._tangents[symbols]

    def _solved(
        self, near: Solution, direction: Direction, measure: Measure, step: float
    ) -> Figures:
        self.solves += 1
        with shifted(direction, step):
            return measure(self._solver.solve(near))


class _Measured:
    """The figures of states near a solution, whose extremes stay at that solution's nodes."""

    def __init__(
        self, run: Run, solutions: Solutions, solution: Solution, measure: Measure, base: Figures
    ) -> None:
        self._run = run
        self._solutions = solutions
        self._measure = measure
        self._base = base
        self._extremes = [[at_extremes(x, 0, 1), at_extremes(x, 1, 0)] for x in solution.parts]

    @cached_property
    def noise(self) -> np.ndarray:
        return noise_of(self._base, NOISE)

    @cached_property
    def at_rest(self) -> np.ndarray:
        return self(self._run.converged)

    def __call__(self, states: States) -> np.ndarray:
        run = self._run
        with warnings.catch_warnings(action="ignore"):
            moved = self._solutions.unchecked(run.finished(states))
            for part, weights in zip(moved.parts, self._extremes, strict=True):
                part.min, part.max = (total(run.comm, x * part.state.phi) for x in weights)
            return values_of(self._measure(moved), self._base)
