"""One problem on one mesh, by one scheme, linear or not, with one unknown or several."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apfem.drivers.coupling import Coupling
from apfem.drivers.diagnostics import GrowthCheck
from apfem.drivers.equation import Equation
from apfem.drivers.hot_branch import HotBranch
from apfem.drivers.linear import LinearSolver
from apfem.drivers.nonlinear import Newton, linear_tolerance
from apfem.errors import InputError, Name, SolveError, naming, suggestion
from apfem.fem.functions import Snapshot
from apfem.fem.lower_bound import bounded, require_above
from apfem.fem.point import Point
from apfem.fem.state import State, States
from apfem.model.coefficients import Coefficient
from apfem.model.problem import Problem
from apfem.model.restate import settable
from apfem.schemes.settings import Settings


class Near(NamedTuple):
    """The solution of a like problem, and the share of the power that it has radiated."""

    phi: np.ndarray
    radiated: float | None = None


class Run:
    """Arrays have a row to each unknown. `linear` and `discrete` are those of the first.

    `history` collects that of every stage. The last solve has `converged` to these states, before
    any was raised to a lower bound.
    """

    def __init__(self, problem: Problem, scheme: str, settings: Settings) -> None:
        linear = settings.loosened()
        if problem.is_nonlinear:
            linear = replace(settings, tolerance=linear_tolerance(settings.tolerance), monitor=None)
        self.problem = problem
        self.settings = settings
        self.history: list[float] = []
        self.converged: States = ()
        self._equations = equations = problem.equations()
        if len(equations) > 1:
            degree = max(x.field.least_degree for x in equations.values())
            linear = replace(linear, degree=linear.degree or degree)
            if settings.forms:
                raise InputError("forms: they are for one unknown")
        self.linears = []
        for name, equation in equations.items():
            with naming(name):
                self.linears.append(LinearSolver(equation, scheme, linear, name, ramps=True))
        self.linear = self.linears[0]
        self.discrete = self.linear.discrete
        self.comm = problem.domain.comm
        self._growth = GrowthCheck(self.discrete)
        self.coupling = Coupling(self.linears, scheme)
        self._newton = None
        if problem.is_nonlinear:
            parts = list(map(Equation, equations.values(), self.linears))
            self._newton = Newton(parts, self.coupling, settings)
        self._steady_start: tuple[Snapshot, States] | None = None

    @property
    def set_ups(self) -> int:
        return sum(linear.set_ups for linear in self.linears) + self.coupling.set_ups

    @property
    def has_guess(self) -> bool:
        own = [equation.settings.get("guess") for equation in self._equations.values()]
        return any(x is not None for x in [self.settings.guess, *own])

    def steady(
        self, guess: np.ndarray | None = None, near: Near | None = None, time: float = 0.0
    ) -> States:
        """A guess decides the branch. What is `near` only saves work, and yields to the user's."""
        points = [Point(time)] * len(self.linears)
        if not self._newton:
            return self._solve(points, None)
        guess = self._stated_guess() if guess is None else guess
        if self.coupling.cap.radiating:
            states = self._radiating(self._newton, points, guess, near)
            return self._bounded(states)
        if guess is None and near:
            with suppress(SolveError):
                return self._solve(points, near.phi)
        return self._solve(points, guess)

    def initial(self) -> States:
        assert self.problem.time
        if self.problem.time.starts_steady:
            return self._steady_initial()
        phi = self.start("initial", [equation.initial for equation in self._equations.values()])
        for linear, row in zip(self.linears, phi, strict=True):
            if self.settings.lower_bound is not None:
                with naming(linear.name):
                    require_above(linear.discrete, Name("initial"), row)
        phi = phi.clip(self.settings.least)
        return [State(scheme=x.scheme.name, phi=y) for x, y in zip(self.linears, phi, strict=True)]

    def start(self, argument: str, values: Sequence[Coefficient], time: float = 0.0) -> np.ndarray:
        """States of the user's, on the nodes."""
        rows = []
        for linear, value in zip(self.linears, values, strict=True):
            with linear.discrete.at(Point(time)), naming(linear.name):
                rows.append(linear.discrete.given.start(Name(argument), value))
        return np.array(rows)

    def stage(self, t: float, rate: float, base: np.ndarray, guess: np.ndarray) -> States:
        states = self._solve([Point(t, rate, row) for row in base], guess)
        self.history.extend(states[0].history)
        return states

    @contextmanager
    def roughly(self, change: float = 0, reduction: float = 0) -> Iterator[None]:
        """Meanwhile a nonlinear iteration ends once φ changes by less than this share of itself,
        or of its first change."""
        newton = self._newton
        if not newton:
            yield
            return
        before = newton.target, newton.reduction
        newton.target, newton.reduction = max(newton.target, change), reduction
        try:
            yield
        finally:
            newton.target, newton.reduction = before

    def _solve(self, points: list[Point], guess: np.ndarray | None) -> States:
        if self._newton:
            return self._bounded(self._newton.solve(points, guess))
        self._growth.check(points[0])
        return self._bounded([self.linear.solve(points[0])])

    def finished(self, states: States) -> States:
        """What `steady` would make of these, had it converged to them."""
        if self._newton and self.coupling.cap.radiating:
            states = HotBranch(self._newton).with_share(states)
        return self._raised(states)

    def _bounded(self, states: States) -> States:
        self.converged = () if self.problem.time else states
        return self._raised(states)

    def _raised(self, states: States) -> States:
        return [bounded(x.discrete, state) for x, state in zip(self.linears, states, strict=True)]

    def _radiating(
        self, newton: Newton, points: list[Point], guess: np.ndarray | None, near: Near | None
    ) -> States:
        branch = HotBranch(newton)
        if guess is not None:
            with suppress(SolveError):
                return branch.with_share(newton.solve(points, guess))
            near = None
        return branch.solve(points, near and near.phi, (near and near.radiated) or 0)

    def _steady_initial(self) -> States:
        if not self._steady_start or self.discrete.assembler.is_stale(self._steady_start[0]):
            self._steady_start = Snapshot(settable(self.problem.expressions())), self.steady()
        return self._steady_start[1]

    def _stated_guess(self) -> np.ndarray | None:
        """An unknown without one, beside others that have one, starts at 1."""
        given = self.settings.guess
        if not isinstance(given, Mapping):
            given = dict.fromkeys(self._equations, given)
        for name in given.keys() - self._equations.keys():
            hint = suggestion(str(name), filter(None, self._equations))
            raise InputError(f"{Name('guess')}: there is no unknown '{name}'; {hint}")
        values = [given.get(name) for name in self._equations]
        if "" not in self._equations:
            own = [equation.settings.get("guess") for equation in self._equations.values()]
            values = [y if x is None else x for x, y in zip(values, own, strict=True)]
        if all(value is None for value in values):
            return None
        return self.start("guess", [1.0 if value is None else value for value in values])
