"""Solve a problem, steady or transient, linear or not."""

import warnings
from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from apfem.drivers.doubts import GrowthCheck, warn_if_zero
from apfem.drivers.engine import Engine
from apfem.drivers.nonlinear import Newton, linear_tolerance
from apfem.drivers.tableau import SDIRK2, TWO_EULER_STEPS, StageSolver
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.functions import assign, owned
from apfem.fem.state import State
from apfem.model.coefficients import as_expression
from apfem.model.problem import Problem
from apfem.model.time import Time
from apfem.post.replica import Replica
from apfem.post.solution import Solution
from apfem.runtime import clock
from apfem.schemes.settings import Settings


class Solver:
    """Solves a problem again and again, as its constants, functions and attributes change.

    Matrices and factors are kept until a coefficient that they depend on has changed.

    Args:
        problem: What to solve.
        scheme: `auto`, `multigrid`, `fixed-point`, `relaxed`, `micro-macro`, `standard` or `limit`.
        **settings: The other keys of a case file's `[solver]`, and `monitor`: a function that is
            given each iteration's `.number`, `.error` and `.phi()`.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> power = fem.Constant(grid.mesh, 0.0)
        >>> problem = apfem.Problem(grid, source=power, boundary={"x_min": apfem.Value(0)})
        >>> solver = apfem.Solver(problem)
        >>> for power.value in (2, 4):
        ...     print(round(solver.solve().max, 6), solver.set_ups)
        1.0 1
        2.0 1
    """

    def __init__(self, problem: Problem, scheme: str | None = None, **settings: Any) -> None:
        self.problem, self._scheme, self._given = problem, scheme, settings
        self._earlier_set_ups = 0
        self._build()

    @property
    def set_ups(self) -> int:
        """How often the matrices were assembled and prepared."""
        return self._earlier_set_ups + self._engine.set_ups

    def solve(self) -> Solution:
        """The steady solution, or the last state of a transient problem."""
        if self.problem.time:
            return last_of(self.steps())
        stopwatch, guess = clock.Stopwatch(), None
        self._follow_problem()
        if self._newton and self._settings.guess is not None:
            given = as_expression(self.problem.domain, "solver.guess", self._settings.guess)
            guess = self._discrete.given.start("solver.guess", given)
        return self._solution(self._solve(guess), stopwatch)

    def initial(self) -> Solution:
        """The state of a transient problem at time 0. It has φ and its mean, but no fluxes."""
        stopwatch, _ = clock.Stopwatch(), self._time()
        self._discrete.time.value = 0.0
        phi = self._discrete.given.start("time.initial", self.problem.initial)
        return self._solution(State(scheme=self._engine.scheme.name, phi=phi), stopwatch, step=0)

    def steps(self, start: tuple[int, fem.Function] | None = None) -> Iterator[Solution]:
        """The solution after each time step.

        Args:
            start: A step's number and its φ, to go on from there.
        """
        time = self._time()
        done, function = start or (0, self.initial().phi)
        phi, history = owned(function).copy(), list[float]()
        if function.function_space is not self._discrete.V:
            phi = self._discrete.given.start(
                "start", as_expression(self.problem.domain, "start", function)
            )

        def solve_stage(t: float, rate: float, base: np.ndarray, guess: np.ndarray) -> State:
            stage = self._discrete.terms.stage
            assert stage
            self._discrete.time.value, stage.rate.value = t, rate
            assign(stage.base, base)
            history.extend((state := self._solve(guess)).history)
            return state

        for step in range(done + 1, time.steps + 1):
            stopwatch, t, history = clock.Stopwatch(), time.at(step), []
            if (now := self._time()).end != time.end or now.steps != time.steps:
                raise InputError("time: it cannot change while the steps are being taken")
            try:
                state = self._step(solve_stage, phi, t, time.end / time.steps)
            except (InputError, SolveError) as error:
                if isinstance(error, InputError) and step == 1 and not history:
                    raise
                raise SolveError(f"step {step} of {time.steps}, t = {t:g}: {error}") from error
            phi = state.phi
            yield self._solution(replace(state, history=tuple(history)), stopwatch, step)

    def _step(self, solve: StageSolver, phi: np.ndarray, t: float, dt: float) -> State:
        try:
            return SDIRK2.stages(solve, phi, t, dt)[-1]
        except SolveError:
            if not self._newton:
                raise
        state = TWO_EULER_STEPS.stages(solve, phi, t, dt)[-1]
        warnings.warn(
            "time.steps: a step was too sudden for the method of order 2, and was taken at order 1",
            AccuracyWarning,
            stacklevel=3,
        )
        return state

    def _build(self) -> None:
        problem, settings = copy(self.problem), self.problem.settings | self._given
        default = settings.pop("scheme", "auto")
        self._settings = given = Settings(**settings)
        linear = given.loosened()
        if problem.is_nonlinear:
            linear = replace(given, tolerance=linear_tolerance(given.tolerance), monitor=None)
        self._engine = Engine(problem, self._scheme or default, linear)
        self._discrete, self._replica = self._engine.discrete, Replica(self._engine.discrete)
        self._growth = GrowthCheck(self._discrete)
        self._newton = Newton(self._engine, self._settings) if problem.is_nonlinear else None

    def _follow_problem(self) -> None:
        if self.problem.arguments is not self._discrete.problem.arguments:
            set_ups = self.set_ups
            self._build()
            self._earlier_set_ups = set_ups

    def _time(self) -> Time:
        self._follow_problem()
        if self.problem.time is None:
            raise InputError("time: a steady problem has no steps")
        return self.problem.time

    def _solve(self, guess: np.ndarray | None) -> State:
        if self._newton:
            return self._newton.solve(guess)
        self._growth.check()
        return self._engine.solve()

    def _solution(self, state: State, watch: clock.Stopwatch, step: int | None = None) -> Solution:
        if step in (None, 1):
            self._engine.report_unused_options()
        solution = Solution(self.problem, self._discrete, self._replica, state, watch.read(), step)
        if step == (self.problem.time and self.problem.time.steps):
            warn_if_zero(solution)
        return solution

    def __repr__(self) -> str:
        discrete = self._discrete
        return (
            f"<Solver by {self._engine.scheme.name}: degree {discrete.degree}, "
            f"{discrete.V.dofmap.index_map.size_global:,} nodes on {discrete.comm.size} rank(s)>"
        )


def last_of(steps: Iterator[Solution]) -> Solution:
    """The last of the steps, with the iterations and the seconds of them all."""
    iterations, seconds = 0, Counter[str]()
    for solution in steps:
        iterations += solution.iterations
        seconds.update(solution.seconds)
    solution.iterations, solution.seconds = iterations, dict(seconds)
    return solution


def solve(problem: Problem, scheme: str | None = None, **settings: Any) -> Solution:
    """Solve a problem once.

    Args:
        problem: What to solve.
        scheme: As for `Solver`.
        **settings: As for `Solver`.

    Examples:
        >>> solution = apfem.solve(apfem.gallery.paper(50, epsilon=1e-16), "fixed-point")
        >>> round(solution.errors.linf, 6)
        0.000815
    """
    return Solver(problem, scheme, **settings).solve()
