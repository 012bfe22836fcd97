"""One problem on one mesh, by one scheme, linear or not."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from apfem.drivers.doubts import GrowthCheck
from apfem.drivers.engine import Engine
from apfem.drivers.nonlinear import Newton, linear_tolerance
from apfem.fem.functions import assign
from apfem.fem.state import State
from apfem.model.coefficients import as_expression
from apfem.model.problem import Problem
from apfem.model.restate import array_of
from apfem.schemes.settings import Settings


class Run:
    """`history` collects that of every stage."""

    def __init__(self, problem: Problem, scheme: str, settings: Settings) -> None:
        linear = settings.loosened()
        if problem.is_nonlinear:
            linear = replace(settings, tolerance=linear_tolerance(settings.tolerance), monitor=None)
        self.problem, self.settings, self.history = problem, settings, list[float]()
        self.engine = Engine(problem, scheme, linear)
        self.discrete, self.comm = self.engine.discrete, problem.domain.comm
        self._growth = GrowthCheck(self.discrete)
        self._newton = Newton(problem, self.engine, settings) if problem.is_nonlinear else None

    def steady(self, guess: np.ndarray | None = None) -> State:
        if guess is None and self._newton and self.settings.guess is not None:
            given = as_expression(self.problem.domain, "solver.guess", self.settings.guess)
            guess = self.discrete.given.start("solver.guess", given)
        return self._solve(guess)

    def initial(self) -> np.ndarray:
        self.discrete.time.value = 0.0
        return self.discrete.given.start("time.initial", self.problem.initial)

    def stage(self, t: float, rate: float, base: np.ndarray, guess: np.ndarray) -> State:
        stage = self.discrete.terms.stage
        assert stage
        self.discrete.time.value, stage.rate.value = t, rate
        assign(stage.base, base)
        self.history.extend((state := self._solve(guess)).history)
        return state

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Afterwards all is as the last solve left it, which that state's fluxes need."""
        arrays = [array_of(term) for term in self.discrete.variables]
        copies = [array.copy() for array in arrays]
        try:
            yield
        finally:
            for array, values in zip(arrays, copies, strict=True):
                array[...] = values

    @contextmanager
    def roughly(self, change: float) -> Iterator[None]:
        """Meanwhile a nonlinear iteration ends once φ changes by less than this share."""
        if not self._newton:
            yield
            return
        target = self._newton.target
        self._newton.target = max(target, change)
        try:
            yield
        finally:
            self._newton.target = target

    def _solve(self, guess: np.ndarray | None) -> State:
        if self._newton:
            return self._newton.solve(guess)
        self._growth.check()
        return self.engine.solve()
