"""From one saved time to the next, in steps that are chosen for a tolerance."""

import math
import warnings
from contextlib import suppress
from copy import copy
from fractions import Fraction

import numpy as np

from apfem.drivers.run import Run
from apfem.drivers.stepping import EqualSteps, PulseAwareSteps, Resumption, SteadyStates, Stepper
from apfem.drivers.tableau import GAMMA3, SDIRK3, Stage
from apfem.drivers.tally import Tally
from apfem.errors import InputError, OptionWarning, SolveError, held_warnings
from apfem.fem.functions import owned
from apfem.fem.state import States, StepControl, stacked
from apfem.model.time import Time
from apfem.runtime.parallel import log, smallest

FADED = 1e-3  # of its peak, below which the range of φ no longer sets the scale of errors
CONSTANT = 1e-7  # of the size of φ: the range that the iterations leave of a constant
MOST_HALVINGS = 120
MOST_FAILURES = 12
MOST_DAMPINGS = 10
NOISE = 30  # in an estimate, over the tolerance of the solves that it is made of
RUNAWAY = 1e-2  # of the time so far: an e-folding time below which a blow-up is looked for
ROUGH = 0.03  # the tolerance of that search
HORIZON = 10  # its length, in e-folding times


class BlowUpError(SolveError):
    """The steps have shrunk to the rounding of t."""


class ChosenSteps(Stepper):
    """Each is the interval between saved times, halved `level` times. So most reuse the factors.

    The control is of the error that a method of order 2 would make in one step. That goes as dt³,
    and so does the error of the whole run, whose method has order 3.
    """

    def __init__(
        self, run: Run, phi: np.ndarray, control: StepControl | None, tally: Tally | None
    ) -> None:
        super().__init__(run, phi, control, tally)
        assert self.time.tolerance
        self._tolerance = self.time.tolerance
        self._has_looked_ahead = control is not None
        self._finite_until = 0.0  # the time up to which a blow-up has been looked for

    def _advance(self, step: int) -> States:
        start = self.time.at(step - 1)
        interval = self.time.end / self.time.steps
        coming = np.zeros(1) if self._has_looked_ahead else self._look_ahead(start, interval)
        return self._cross(start, interval, self.time.at(step), coming)

    def _cross(self, start: float, interval: float, stop: float, coming: np.ndarray) -> States:
        """`stop` is `start + interval`, but for rounding."""
        done = Fraction(0)
        level = self.control.level
        failures = 0
        while done < 1:
            # A rough figure, which only serves a rise.
            coming = np.where(self._range(self.phi) >= coming, 0, coming)
            level = max(level, done.denominator.bit_length() - 1)  # so as to end on the saved time
            t = start + interval * float(done)
            dt = interval / 2**level
            if level > MOST_HALVINGS or t + dt / 16 == t:
                raise BlowUpError(
                    f"time.tolerance: no step is short enough at t = {t:.9g}. φ may blow up there"
                )
            if self._forcing.missed(SDIRK3, t, dt) > max(self._tolerance, 1e-4):
                level += 1
                continue
            self.control = self.control._replace(taken=self.control.taken + 1)
            end = done + Fraction(1, 2**level)
            time = stop if end == 1 else t + dt
            try:
                stages, error = self._tried(time, dt, coming, int((1 - done) * 2**level))
            except SolveError:
                failures += 1
                if not self.run.problem.is_nonlinear or failures > MOST_FAILURES:
                    raise
                level += 2
                continue
            halvings = math.ceil(math.log(max(error, 1e-4) / 0.7, 8))
            if error > 1:
                level += min(halvings, 4)
                continue
            before = self.phi
            states = self._accept(SDIRK3, stages, dt)
            done = end
            failures = 0
            level = max(level + min(halvings, 0), 0)
            self.control = self.control._replace(level=level, slope=stages[-1].slope)
            log(self.run.comm, "Accepted a step of %g, to t = %g", dt, time)
            if self.progress:
                self.progress(time, self.control.taken)
            self._require_no_blow_up(before, time, dt)
        return states

    def _tried(
        self, time: float, dt: float, coming: np.ndarray, steps_left: int
    ) -> tuple[list[Stage], float]:
        """With its error. A step that is rejected has nothing to warn of."""
        with held_warnings() as held:
            error = math.inf
            try:
                stages = SDIRK3.stages(self.run.stage, self.phi, time, dt)
                error = self._error(stages, dt, coming, steps_left)
            finally:
                if error > 1:
                    held.clear()
        return stages, error

    def _require_no_blow_up(self, before: np.ndarray, t: float, dt: float) -> None:
        """Fine steps would take very long to reach one, so rough ones go ahead of a runaway.

        A runaway that levels off, as an ignition does, passes.
        """
        old, new = self._sizes(before), self._sizes(self.phi)
        grows = (old > 0) & (new > old)
        if t < self._finite_until or self._tolerance >= ROUGH or not grows.any():
            return
        e_folding = dt * np.min(old[grows] / (new - old)[grows])
        span = HORIZON * e_folding
        if e_folding > RUNAWAY * t or t + span > self.time.end:
            return
        self._finite_until = t + span
        rough = copy(self)
        rough._tolerance = ROUGH
        rough.control = self.control._replace(level=math.ceil(math.log2(max(span / dt, 1))))
        with self.run.roughly(ROUGH**2), warnings.catch_warnings(action="ignore"):
            try:
                rough._cross(t, span, t + span, np.zeros(1))
            except BlowUpError:
                raise
            except (InputError, SolveError):
                return  # the fine steps will find out

    def _look_ahead(self, start: float, interval: float) -> np.ndarray:
        """The range at the next saved time, roughly, and its peak. From rest there is no scale."""
        rough = PulseAwareSteps(self.run, self.phi, 0.1, self._forcing)
        coming = np.zeros(1)
        rest = self.time.end - start - interval
        with warnings.catch_warnings(action="ignore"), suppress(SolveError):
            coming = self._range(stacked(rough.cross(start, interval)))
            if rest > interval / 2:
                for third in range(3):
                    rough.cross(start + interval + third * rest / 3, rest / 3)
        self.control = rough.control
        self._has_looked_ahead = True
        return coming

    def _error(self, stages: list[Stage], dt: float, coming: np.ndarray, steps_left: int) -> float:
        """Over what is allowed. With the slope from the step before, a switch shows in full."""
        first, middle, last = stages
        phi = last.phi
        errors = [GAMMA3 * dt * (first.slope - 2 * middle.slope + last.slope)]
        if self.control.slope is not None:
            at_start = (first.slope - GAMMA3 * last.slope) / (1 - GAMMA3)
            errors.append(GAMMA3 * dt * (self.control.slope - at_start))
        # The first stir from rest has no scale but its own, however short the step.
        peak = np.where(self.control.peak, self.control.peak, self._peak_with(phi))
        self.control = self.control._replace(peak=peak)
        scale = np.maximum(np.maximum(self._range(phi), coming), FADED * peak)
        known_to = np.maximum(self._spreads(phi), 1e-3 * self._sizes(phi))
        noise = NOISE * self.run.settings.tolerance * known_to
        # What a lower bound repairs is the mesh's error, which no shorter step would lessen.
        noise += NOISE * np.max([[x.raised for x in stage.states] for stage in stages], axis=0)
        allowed = self._tolerance * scale + noise + 1e-300
        worst = 0.0
        for error in errors:
            if worst <= 1:
                worst = max(worst, self._lasting(error, last, allowed, steps_left))
        return worst

    def _range(self, phi: np.ndarray) -> np.ndarray:
        """A φ that is the same everywhere has one only in time."""
        size = self._sizes(phi)
        in_space = self._spreads(phi)
        in_time = np.minimum(size, self._change(phi))
        in_either = np.maximum(in_space, in_time * self._is_only_out_of_step(in_space))
        return np.where(in_space <= CONSTANT * size, in_time, in_either)

    def _is_only_out_of_step(self, in_space: np.ndarray) -> np.ndarray | bool:
        """A runaway magnifies rounding into a range, which every node crosses in an instant."""
        if self.control.slope is None or not self.run.problem.is_nonlinear:
            return False
        slowest = np.array([smallest(self.run.comm, np.abs(row)) for row in self.control.slope])
        return in_space < slowest * CONSTANT * self.time.end

    def _lasting(self, error: np.ndarray, stage: Stage, allowed: np.ndarray, steps: int) -> float:
        """Over what is allowed, after so many steps. What varies along strong lines fades."""
        size = max(self._sizes(error) / allowed)
        before = math.inf
        for _ in range(min(steps, MOST_DAMPINGS)):
            if size <= 1 or size > 0.7 * before:
                break
            error = self._damped(error, stage)
            before = size
            size = max(self._sizes(error) / allowed)
        return size

    def _damped(self, error: np.ndarray, stage: Stage) -> np.ndarray:
        """What one stage leaves of it."""
        phi = stage.phi
        return stacked(self.run.stage(stage.t, stage.rate, stage.base + error, phi)) - phi


def warn_if_too_tight(time: Time | None, solver_tolerance: float) -> None:
    floor = NOISE * solver_tolerance
    if time and not time.steady and (time.tolerance or 1) < floor / 10:
        message = (
            f"time.tolerance: the steps are chosen for about {floor:g} at best, which is "
            f"{NOISE} times solver.tolerance; lower that too"
        )
        warnings.warn(message, OptionWarning, stacklevel=4)


def stepper_for(
    run: Run, phi: np.ndarray, control: StepControl | None = None, tally: Tally | None = None
) -> Stepper:
    time = run.problem.time
    assert time
    if time.steady:
        return SteadyStates(run, phi)
    return (ChosenSteps if time.tolerance else EqualSteps)(run, phi, control, tally)


def stepper_from(run: Run, start: Resumption | None) -> Stepper:
    """Or from t = 0."""
    if start is None:
        return stepper_for(run, stacked(run.initial()))
    assert run.problem.time
    if all(x.function_space is run.discrete.V for x in start.phi):
        phi = np.array([owned(x) for x in start.phi])
    else:
        phi = run.start("start", start.phi, run.problem.time.at(start.step))
    return stepper_for(run, phi, start.control, start.tally)
