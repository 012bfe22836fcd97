"""From one saved time to the next: in one step, or in steps that are chosen on the way."""

import math
import warnings
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from apfem.drivers.run import Run
from apfem.drivers.signals import Signals
from apfem.drivers.tableau import GAMMA, SDIRK2, TWO_EULER_STEPS, Stage
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.functions import assign
from apfem.fem.state import Pace, State
from apfem.runtime.parallel import largest, smallest, spread

FADED = 1e-3  # of its peak, below which the range of φ no longer sets the scale of errors
CONSTANT = 1e-7  # of the size of φ: the range that the iterations leave of a constant
MOST_HALVINGS, MOST_FAILURES, MOST_DAMPINGS = 120, 12, 10
LEEWAY = 2  # by which a smooth step's estimate exceeds the error of the whole run
NOISE = 30  # in an estimate, over the tolerance of the solves that it is made of


class Stepper(ABC):
    """`phi` is the last state, and `pace` what else is needed to go on from it."""

    def __init__(self, run: Run, phi: np.ndarray, pace: Pace | None = None) -> None:
        assert run.problem.time
        self.run, self.time, self.phi = run, run.problem.time, phi
        self.pace, self._initial = pace or Pace(peak=spread(run.comm, phi)), phi
        if pace:  # a run that began from a given state may have no valid one at t = 0
            with run.aside(), suppress(InputError):
                self._initial = run.initial()

    def advance(self, step: int) -> State:
        time, self.run.history = self.time, []
        try:
            state = self._advance(step)
        except (InputError, SolveError) as error:
            if isinstance(error, InputError) and step == 1 and not self.run.history:
                raise
            raise SolveError(
                f"step {step} of {time.steps}, t = {time.at(step):g}: {error}"
            ) from error
        return replace(state, history=tuple(self.run.history), pace=self.pace)

    @abstractmethod
    def _advance(self, step: int) -> State: ...

    def _accept(self, state: State) -> State:
        self.phi, self.pace = state.phi, self.pace._replace(peak=self._peak_with(state.phi))
        return state

    def _peak_with(self, phi: np.ndarray) -> float:
        return max(self.pace.peak, spread(self.run.comm, phi), self._change(phi))

    def _change(self, phi: np.ndarray) -> float:
        return largest(self.run.comm, np.abs(phi - self._initial))

    def _step(self, t: float, dt: float) -> State:
        try:
            return self._accept(SDIRK2.stages(self.run.stage, self.phi, t, dt)[-1].state)
        except SolveError:
            if not self.run.problem.is_nonlinear:
                raise
        state = TWO_EULER_STEPS.stages(self.run.stage, self.phi, t, dt)[-1].state
        warnings.warn(
            "time.steps: a step was too sudden for the method of order 2, and was taken at order 1",
            AccuracyWarning,
            stacklevel=3,
        )
        return self._accept(state)

    def _signals(self) -> Signals:
        if self.run.problem.is_nonlinear:
            assign(self.run.discrete.iterate, self.phi)
        return Signals(self.run.discrete, self.time.end)


class EqualSteps(Stepper):
    def _advance(self, step: int) -> State:
        return self._step(self.time.at(step), self.time.end / self.time.steps)


class WatchfulSteps(Stepper):
    """Equal steps, but that one is cut in four if it would miss a share `allowed` of the data."""

    def __init__(
        self, run: Run, phi: np.ndarray, allowed: float = 1e-3, signals: Signals | None = None
    ) -> None:
        super().__init__(run, phi)
        self._allowed, self._data = allowed, signals or self._signals()

    def _advance(self, step: int) -> State:
        return self.cross(self.time.at(step - 1), self.time.end / self.time.steps)

    def cross(self, start: float, dt: float) -> State:
        if self._data.missed(SDIRK2, start, dt) <= self._allowed:
            self.pace = self.pace._replace(taken=self.pace.taken + 1)
            return self._step(start + dt, dt)
        for quarter in range(4):
            state = self.cross(start + quarter * dt / 4, dt / 4)
        return state


class ChosenSteps(Stepper):
    """Each is the interval between saved times, halved `level` times. So most reuse the factors.

    The control is of the error that a method of order 1 would make in one step. That goes as dt²,
    and so does the error of the whole run.
    """

    def __init__(self, run: Run, phi: np.ndarray, pace: Pace | None = None) -> None:
        super().__init__(run, phi, pace)
        assert self.time.tolerance
        self._tolerance, self._data = self.time.tolerance, self._signals()
        self._has_looked_ahead = pace is not None

    def _advance(self, step: int) -> State:
        start, interval = self.time.at(step - 1), self.time.end / self.time.steps
        coming = 0.0 if self._has_looked_ahead else self._look_ahead(start, interval)
        done, level, failures = Fraction(0), self.pace.level, 0
        while done < 1:
            coming *= self._range(self.phi) < coming  # a rough figure, which only serves a rise
            level = max(level, done.denominator.bit_length() - 1)  # so as to end on the saved time
            t, dt = start + interval * float(done), interval / 2**level
            if level > MOST_HALVINGS or t + dt / 16 == t:
                raise SolveError(
                    f"time.tolerance: no step is short enough at t = {t:.9g}. φ may blow up there"
                )
            if self._data.missed(SDIRK2, t, dt) > max(self._tolerance, 1e-4):
                level += 1
                continue
            self.pace = self.pace._replace(taken=self.pace.taken + 1)
            end = done + Fraction(1, 2**level)
            try:
                time = self.time.at(step) if end == 1 else t + dt
                stages = SDIRK2.stages(self.run.stage, self.phi, time, dt)
                error = self._error(stages, dt, coming, int((1 - done) * 2**level))
            except SolveError:
                failures += 1
                if not self.run.problem.is_nonlinear or failures > MOST_FAILURES:
                    raise
                level += 2
                continue
            halvings = math.ceil(math.log(max(error, 1e-3) / 0.7, 4))
            if error > 1:
                level += min(halvings, 4)
                continue
            state, done, failures = self._accept(stages[-1].state), end, 0
            level = max(level + min(halvings, 0), 0)
            self.pace = self.pace._replace(level=level, slope=stages[-1].slope)
        return state

    def _look_ahead(self, start: float, interval: float) -> float:
        """The range at the next saved time, roughly, and its peak. From rest there is no scale."""
        rough, coming = WatchfulSteps(self.run, self.phi, 0.1, self._data), 0.0
        with warnings.catch_warnings(action="ignore"), suppress(SolveError):
            coming = self._range(rough.cross(start, interval).phi)
            if (rest := self.time.end - start - interval) > interval / 2:
                for third in range(3):
                    rough.cross(start + interval + third * rest / 3, rest / 3)
        self.pace, self._has_looked_ahead = rough.pace, True
        return coming

    def _error(self, stages: list[Stage], dt: float, coming: float, steps_left: int) -> float:
        """Over what is allowed. With the slope from the step before, a switch shows in full."""
        comm, (first, last) = self.run.comm, stages
        phi, late = last.state.phi, GAMMA * dt * (last.slope - first.slope)
        errors = [late / LEEWAY]
        if self.pace.slope is not None:
            errors.append((1 - GAMMA) * dt * (first.slope - self.pace.slope) - late)
        # The first stir from rest has no scale but its own, however short the step.
        self.pace = self.pace._replace(peak=self.pace.peak or self._peak_with(phi))
        scale = max(self._range(phi), coming, FADED * self.pace.peak)
        known_to = max(spread(comm, phi), 1e-3 * largest(comm, np.abs(phi)))
        noise = NOISE * self.run.settings.tolerance * known_to
        allowed, worst = self._tolerance * scale + noise + 1e-300, 0.0
        for error in errors:
            if worst <= 1:
                worst = max(worst, self._lasting(error, last, allowed, steps_left) / allowed)
        return worst

    def _range(self, phi: np.ndarray) -> float:
        """A φ that is the same everywhere has one only in time."""
        size, in_space = largest(self.run.comm, np.abs(phi)), spread(self.run.comm, phi)
        if in_space <= CONSTANT * size:
            return min(size, self._change(phi))
        if self._is_only_out_of_step(in_space):
            return max(in_space, min(size, self._change(phi)))
        return in_space

    def _is_only_out_of_step(self, in_space: float) -> bool:
        """A runaway magnifies rounding into a range, which every node crosses in an instant."""
        if self.pace.slope is None or not self.run.problem.is_nonlinear:
            return False
        slowest = smallest(self.run.comm, np.abs(self.pace.slope))
        return in_space < slowest * CONSTANT * self.time.end

    def _lasting(self, error: np.ndarray, stage: Stage, allowed: float, steps_left: int) -> float:
        """Its size at the saved time. Whatever varies along strong lines fades at every step."""
        size, before = largest(self.run.comm, np.abs(error)), math.inf
        for _ in range(min(steps_left, MOST_DAMPINGS)):
            if size <= allowed or size > 0.7 * before:
                break
            error = self._damped(error, stage)
            size, before = largest(self.run.comm, np.abs(error)), size
        return size

    def _damped(self, error: np.ndarray, stage: Stage) -> np.ndarray:
        """What one stage leaves of it."""
        with self.run.aside():
            phi = stage.state.phi
            return self.run.stage(stage.t, stage.rate, stage.base + error, phi).phi - phi


def stepper_for(run: Run, phi: np.ndarray, pace: Pace | None = None) -> Stepper:
    is_chosen = run.problem.time and run.problem.time.tolerance
    return (ChosenSteps if is_chosen else EqualSteps)(run, phi, pace)
