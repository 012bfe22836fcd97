"""Solve a problem, steady or transient, linear or not."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from apfem.discrete.functions import assign, owned
from apfem.errors import InputError, SolveError
from apfem.forms.terms import Stage
from apfem.problem.coefficients import as_expression
from apfem.problem.problem import Problem
from apfem.runtime import clock
from apfem.schemes.settings import Settings
from apfem.solution import Solution
from apfem.solvers.engine import Engine
from apfem.solvers.nonlinear import Newton, linear_tolerance

# Alexander's two-stage SDIRK: of order 2, L-stable and stiffly accurate. Its stages share a matrix.
GAMMA = 1 - 0.5**0.5


class Solver:
    """Solves a problem again and again, as its constants and functions change.

    Matrices and factors are kept until a coefficient that they depend on has changed, and
    `set_ups` counts how often they were made. `scheme` is `auto`, `multigrid`, `fixed-point`,
    `relaxed`, `micro-macro`, `standard` or `limit`. The settings are `degree`, `tolerance`,
    `max_iterations`, `acceleration`, `formulation`, `guess`, `petsc` and `monitor`.
    """

    def __init__(self, problem: Problem, scheme: str | None = None, **settings: Any) -> None:
        self.problem, settings = problem, problem.settings | settings
        default = settings.pop("scheme", "auto")
        self._settings = linear = Settings(**settings)
        if problem.is_nonlinear:
            linear = replace(linear, tolerance=linear_tolerance(linear.tolerance), monitor=None)
        self._engine = Engine(problem, scheme or default, linear)
        self._discrete = self._engine.discrete
        self._newton = Newton(self._engine, self._settings) if problem.is_nonlinear else None

    @property
    def set_ups(self) -> int:
        return self._engine.set_ups

    def solve(self) -> Solution:
        """The steady solution, or the last state of a transient problem."""
        if self.problem.time:
            return last_of(self.steps())
        stopwatch, guess = clock.Stopwatch(), None
        if self._newton and self._settings.guess is not None:
            given = as_expression(self.problem.domain, "solver.guess", self._settings.guess)
            guess = self._discrete.interpolate("solver.guess", given)
        return self._solution(self._solve(guess), stopwatch)

    def initial(self) -> Solution:
        """The state of a transient problem at time 0. It has φ and its mean, but no fluxes."""
        discrete, stopwatch = self._discrete, clock.Stopwatch()
        self._stage()
        discrete.time.value = 0.0
        self._engine.scheme.start_from(discrete.interpolate("time.initial", self.problem.initial))
        return Solution(self._engine.scheme, [], stopwatch.read(), step=0)

    def steps(self, start: tuple[int, fem.Function] | None = None) -> Iterator[Solution]:
        """The solution after each time step, from the initial state or from (step, φ)."""
        stage, time = self._stage(), self.problem.time
        assert time
        done, function = start or (0, self.initial().phi)
        phi, dt = owned(function).copy(), time.end / time.steps
        stage.rate.value = 1 / (GAMMA * dt)

        def implicit(t: float, base: np.ndarray, guess: np.ndarray) -> np.ndarray:
            self._discrete.time.value = t
            assign(stage.base, base)
            history.extend(self._solve(guess))
            return owned(self._engine.scheme.phi).copy()

        for step in range(done + 1, time.steps + 1):
            stopwatch, t, history = clock.Stopwatch(), time.at(step), list[float]()
            try:
                first = implicit(t - dt + GAMMA * dt, phi, phi)
                phi = implicit(t, phi + (1 - GAMMA) / GAMMA * (first - phi), first)
            except (InputError, SolveError) as error:
                if isinstance(error, InputError) and step == 1 and not history:
                    raise
                raise SolveError(f"step {step} of {time.steps}, t = {t:g}: {error}") from error
            yield self._solution(history, stopwatch, step)

    def _stage(self) -> Stage:
        if (stage := self._discrete.terms.stage) is None:
            raise InputError("time: a steady problem has no steps")
        return stage

    def _solve(self, guess: np.ndarray | None) -> list[float]:
        return self._newton.solve(guess) if self._newton else self._engine.solve()

    def _solution(
        self, history: list[float], stopwatch: clock.Stopwatch, step: int | None = None
    ) -> Solution:
        if step in (None, 1):
            self._engine.report_unused_options()
        return Solution(self._engine.scheme, history, stopwatch.read(), step)

    def __repr__(self) -> str:
        discrete = self._discrete
        return (
            f"<Solver by {self._engine.scheme.name}: degree {discrete.degree}, "
            f"{discrete.V.dofmap.index_map.size_global:,} nodes on {discrete.comm.size} rank(s)>"
        )


def last_of(steps: Iterator[Solution], visit: Callable[[Solution], None] | None = None) -> Solution:
    """The last of the steps, with the iterations and the seconds of them all."""
    iterations, seconds = 0, Counter[str]()
    for solution in steps:
        if visit:
            visit(solution)
        iterations += solution.iterations
        seconds.update(solution.seconds)
    solution.iterations, solution.seconds = iterations, dict(seconds)
    return solution


def solve(problem: Problem, scheme: str | None = None, **settings: Any) -> Solution:
    """Solve a problem once. The arguments are those of `Solver`."""
    return Solver(problem, scheme, **settings).solve()
