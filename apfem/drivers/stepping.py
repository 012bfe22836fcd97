"""From one saved time to the next, in steps of a given length."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from apfem.drivers.forcing import Forcing
from apfem.drivers.run import Near, Run
from apfem.drivers.tableau import SDIRK2, TWO_EULER_STEPS, Stage, Tableau
from apfem.drivers.tally import Tally
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.state import States, StepControl, stacked
from apfem.runtime.parallel import largest, log, spread

MOST_MISSED = 0.1  # of how a datum varies over the run, by one step

type Start = fem.Function | Mapping[str, fem.Function]
type Progress = Callable[[float, int], None]


class Resumption(NamedTuple):
    """A state that a run of this very problem has reached, with a φ to each unknown."""

    step: int
    phi: list[fem.Function]
    control: StepControl | None = None
    tally: Tally | None = None

    @classmethod
    def given(cls, step: int, phi: Start, unknowns: list[str]) -> "Resumption":
        named = phi if isinstance(phi, Mapping) else {"": phi}
        if named.keys() != set(unknowns):
            raise InputError("start: expected a φ, or one for each unknown by its name")
        return cls(step, [named[name] for name in unknowns])


def at_start(run: Run) -> States:
    if not run.problem.is_transient:
        return run.initial()
    return Tally.empty([linear.discrete for linear in run.linears]).put_on(run.initial())


class Stepper(ABC):
    """`phi` is the last state, with a row to each unknown, and `control` and `tally` what else is
    needed to go on from it.

    `progress` is told the time that has been reached between saved times, and the steps tried.
    """

    def __init__(
        self,
        run: Run,
        phi: np.ndarray,
        control: StepControl | None = None,
        tally: Tally | None = None,
    ) -> None:
        assert run.problem.time
        self.run = run
        self.time = run.problem.time
        self.phi = phi
        self.progress: Progress | None = None
        self.control = control or StepControl(peak=self._spreads(phi))
        self._discretes = [linear.discrete for linear in run.linears]
        self.tally = tally or Tally.empty(self._discretes)
        self._initial = phi
        if control:  # a run that began from a given state may have no valid one at t = 0
            with suppress(InputError):
                self._initial = stacked(run.initial())

    def advance(self, step: int) -> States:
        time = self.time
        self.run.history = []
        try:
            states = self._advance(step)
        except (InputError, SolveError) as error:
            if (
                isinstance(error, InputError)
                and step == 1
                and not (self.run.history or time.steady)
            ):
                raise
            raise SolveError(
                f"step {step} of {time.steps}, t = {time.at(step):g}: {error}"
            ) from error
        log(self.run.comm, "Step %d of %d: t = %g", step, time.steps, time.at(step))
        return self._reported(states)

    def _reported(self, states: States) -> States:
        history = tuple(self.run.history)
        states = self.tally.put_on(states)
        return [replace(state, history=history, control=self.control) for state in states]

    @abstractmethod
    def _advance(self, step: int) -> States: ...

    def _accept(self, tableau: Tableau, stages: list[Stage], dt: float) -> States:
        self.phi = stages[-1].phi
        self.control = self.control._replace(peak=self._peak_with(self.phi))
        self.tally = self.tally.after(self._discretes, tableau, stages, dt)
        return stages[-1].states

    def _peak_with(self, phi: np.ndarray) -> np.ndarray:
        return np.max([self.control.peak, self._spreads(phi), self._change(phi)], axis=0)

    def _spreads(self, phi: np.ndarray) -> np.ndarray:
        return np.array([spread(self.run.comm, row) for row in phi])

    def _sizes(self, phi: np.ndarray) -> np.ndarray:
        return np.array([largest(self.run.comm, np.abs(row)) for row in phi])

    def _change(self, phi: np.ndarray) -> np.ndarray:
        return self._sizes(phi - self._initial)

    def _step(self, t: float, dt: float) -> States:
        try:
            return self._accept(SDIRK2, SDIRK2.stages(self.run.stage, self.phi, t, dt), dt)
        except SolveError:
            if not (self.run.problem.is_nonlinear or self.run.settings.lower_bound is not None):
                raise
        stages = TWO_EULER_STEPS.stages(self.run.stage, self.phi, t, dt)
        warnings.warn(
            "time.steps: a step was too sudden for the method of order 2, and was taken at order 1",
            AccuracyWarning,
            stacklevel=3,
        )
        return self._accept(TWO_EULER_STEPS, stages, dt)

    @cached_property
    def _forcing(self) -> Forcing:
        return Forcing(self.run.problem, self._discretes, self.phi)


class EqualSteps(Stepper):
    def _advance(self, step: int) -> States:
        start, dt = self.time.at(step - 1), self.time.end / self.time.steps
        states = self._step(self.time.at(step), dt)
        # The estimate is of the last state, which may have forgotten a pulse.
        is_checked = self.run.settings.estimate is not False
        if is_checked and self._forcing.missed(SDIRK2, start, dt) > MOST_MISSED:
            warnings.warn(
                "time.steps: the data change within a step in a way that it does not see, so the "
                "history misses much of a pulse. Take more steps, or set time.tolerance",
                AccuracyWarning,
                stacklevel=3,
            )
        return states


class SteadyStates(Stepper):
    """Each is that of the data at its time. The one before is only a start for Newton's method."""

    _radiated: float | None = None

    def _advance(self, step: int) -> States:
        states = self.run.steady(near=Near(self.phi, self._radiated), time=self.time.at(step))
        if not states[0].is_past_fold:
            self.phi = stacked(states)
            self._radiated = states[0].radiated
        return states

    def _reported(self, states: States) -> States:
        return states


class PulseAwareSteps(Stepper):
    """Equal steps, but that one is cut in four if it would miss a share `allowed` of the data."""

    def __init__(
        self, run: Run, phi: np.ndarray, allowed: float = 1e-3, forcing: Forcing | None = None
    ) -> None:
        super().__init__(run, phi)
        self._allowed = allowed
        if forcing:
            self._forcing = forcing

    def _advance(self, step: int) -> States:
        return self.cross(self.time.at(step - 1), self.time.end / self.time.steps)

    def cross(self, start: float, dt: float) -> States:
        if self._forcing.missed(SDIRK2, start, dt) <= self._allowed:
            self.control = self.control._replace(taken=self.control.taken + 1)
            return self._step(start + dt, dt)
        for quarter in range(4):
            states = self.cross(start + quarter * dt / 4, dt / 4)
        return states
