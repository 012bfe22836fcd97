"""Reach the hot solution of a problem whose radiation grows as φ falls.

The radiation starts at nothing. In each stage it is scaled so that it takes a larger share of the
power, until it needs no scaling. Where the scale falls again, the hot branch has ended.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apfem.drivers.nonlinear import NEAR, Newton
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.fluxes import Fluxes
from apfem.fem.point import Point
from apfem.fem.radiation import heating
from apfem.fem.state import States
from apfem.model.boundary import Flux
from apfem.runtime.parallel import log

STRIDE = 0.3  # of the power that still reaches the sides, which the next stage radiates
SHORTEST = STRIDE / 5
WARM = 0.1  # the relative change at which φ without radiation is above any collapsed solution
SETTLED = 0.02  # of the radiated power, as its change in one step
MOST_STEPS = 20  # in a stage
STEPS_BEYOND = 40  # in which to find a collapsed solution
CLOSER_LOOKS = 8  # at the end of the branch, until its share lies between two that differ by
LOCATED = 0.06
COLLAPSED = 0.99  # of the power, as radiation


class Stage(NamedTuple):
    """`ramp` is the factor on the radiation at which it takes `radiated` of the `power`."""

    radiated: float
    power: float
    ramp: float
    phi: np.ndarray

    @property
    def share(self) -> float:
        return self.radiated / self.power

    def further(self, stride: float) -> float:
        return self.radiated + stride * (self.power - self.radiated)


class HotBranch:
    def __init__(self, newton: Newton) -> None:
        self._newton = newton
        self._coupling = newton.coupling
        self._comm = newton.equations[0].discrete.comm

    def solve(self, points: Sequence[Point], near: np.ndarray | None, most: float) -> States:
        """`near` is on the hot branch of a like problem, where it radiates the share `most`."""
        try:
            return self.with_share(self._follow(points, near, most))
        finally:
            self._coupling.cap.most = np.inf

    def with_share(self, states: States) -> States:
        """It warns if next to nothing reaches the sides."""
        points = [state.point or Point() for state in states]
        power = self._power(states)
        if not power > 0:
            return states
        share = self._coupling.cap.radiated(points) / power
        problems = [self._newton.equations[i].problem for i in self._coupling.cap.radiating]
        has_outlet = any(not isinstance(p.condition, Flux) for x in problems for p in x.patches)
        if share > COLLAPSED and has_outlet:
            warnings.warn(
                f"the edge has collapsed: radiation takes {share:.2%} of the power, and next to "
                "nothing reaches the sides. Lower the radiation, or raise the power",
                AccuracyWarning,
                stacklevel=2,
            )
        return [replace(state, radiated=share) for state in states]

    def _follow(self, points: Sequence[Point], near: np.ndarray | None, most: float) -> States:
        newton = self._newton
        if near is not None and self._reaches_from(points, near, most):
            return newton.result()
        first = self._without_radiation(points)
        if first is None:
            self._coupling.cap.most = np.inf
            return newton.solve(points, None)
        stages = [first]
        stride = STRIDE
        while stages[-1].share < COLLAPSED and stride >= SHORTEST and not newton.is_spent():
            stage = self._stage(stages[-1].further(stride))
            if stage is None:
                stride /= 2
                newton.return_to(stages[-1].phi)
            elif stage.ramp == 1:
                return newton.result()
            else:
                stages.append(stage)
                if stage.ramp < stages[-2].ramp:
                    return self._at_the_end(stages)
        return self._beyond(stages, "could not be followed beyond")

    def _reaches_from(self, points: Sequence[Point], near: np.ndarray, most: float) -> bool:
        try:
            with self._newton.explaining():
                self._newton.begin(points, near)
        except SolveError:
            return False
        power = self._power(self._newton.states)
        self._newton.return_to(near)
        stage = self._stage(Stage(most * power, power, 1, near).further(STRIDE))
        return stage is not None and stage.ramp == 1

    def _without_radiation(self, points: Sequence[Point]) -> Stage | None:
        """None if there is no such solution, or no power for the radiation to take a share of."""
        newton = self._newton
        self._coupling.cap.most = 0
        try:
            with newton.explaining():
                newton.begin(points, None)
                for _ in range(MOST_STEPS):
                    if newton.change > WARM:
                        newton.advance()
        except (InputError, SolveError):
            return None
        power = self._power(newton.states)
        return Stage(0, power, 0, newton.iterate) if power > 0 and newton.change <= WARM else None

    def _stage(self, radiated: float) -> Stage | None:
        """None if it fails. It converges roughly, but fully if it is the last."""
        newton = self._newton
        self._coupling.cap.most = radiated
        try:
            with newton.explaining():
                for _ in range(MOST_STEPS):
                    newton.advance()
                    stage = self._if_settled(radiated)
                    if stage or newton.is_spent():
                        break
                if stage and stage.ramp == 1:
                    newton.converge()
                    stage = self._if_settled(radiated) if newton.has_converged() else None
        except SolveError:
            return None
        if stage:
            log(self._comm, "%.3g of the radiation takes %.1f%%", stage.ramp, 100 * stage.share)
        return stage

    def _if_settled(self, most: float) -> Stage | None:
        newton = self._newton
        if newton.change > NEAR:
            return None
        phi = newton.iterate + newton.step
        now, wanted = (
            self._coupling.cap.radiated(newton.points(x))
            for x in (newton.iterate, newton.iterate + newton.wanted)
        )
        if not abs(wanted - now) <= SETTLED * max(now, most):
            return None
        power = self._power(newton.states)
        return Stage(min(most, wanted), power, min(most / (wanted or most), 1), phi)

    def _at_the_end(self, stages: list[Stage]) -> States:
        """The stated radiation may yet be reached between two stages."""
        for _ in range(CLOSER_LOOKS):
            share = _next_look(stages)
            stage = None if share is None else self._stage(share * stages[-1].power)
            if stage is None:
                break
            if stage.ramp == 1:
                return self._newton.result()
            stages = sorted([*stages, stage], key=lambda stage: stage.share)
        return self._beyond(stages, "ends at")

    def _beyond(self, stages: list[Stage], fate: str) -> States:
        share, ramp = _peak_of(stages)
        message = (
            f"the hot branch {fate} a radiated share of {share:.1%} of the power, with {ramp:.3g} "
            "times the stated radiation"
        )
        newton = self._newton
        self._coupling.cap.most = np.inf
        newton.allow(STEPS_BEYOND)
        try:
            with newton.explaining():
                newton.return_to(stages[-1].phi)
                newton.advance()
                newton.converge()
            states = newton.result()
        except SolveError:
            raise SolveError(
                f"{message}. With more, the edge collapses, and the iteration did not converge "
                "there. Lower the radiation, raise the power, or follow the collapse in time"
            ) from None
        message = (
            f"{message}. This solution lies beyond that: all or part of the edge has collapsed"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
        return [replace(state, is_past_fold=True) for state in states]

    def _power(self, states: States) -> float:
        """What heats the radiating unknowns, and those that they exchange with."""
        power = 0.0
        for i in self._coupling.heated_with_radiating():
            discrete, state = self._newton.equations[i].discrete, states[i]
            assert state.point
            with discrete.at(state.point):
                power += discrete.assembler.scalar(heating(discrete.problem) * discrete.terms.dx)
                power -= sum(min(x, 0) for x in Fluxes(discrete, state).through_sides().values())
        return power


def _around_peak(stages: list[Stage]) -> list[Stage]:
    """That of the greatest ramp, and its neighbours."""
    best = max(range(len(stages)), key=lambda i: stages[i].ramp)
    return stages[max(best - 1, 0) : best + 2]


def _next_look(stages: list[Stage]) -> float | None:
    """The share that halves the wider gap beside the greatest ramp. None if both are narrow."""
    shares = [stage.share for stage in _around_peak(stages)]
    if shares[-1] - shares[0] < LOCATED:
        return None
    wider = np.argmax(np.diff(shares))
    return (shares[wider] + shares[wider + 1]) / 2


def _peak_of(stages: list[Stage]) -> tuple[float, float]:
    """The share and the ramp where that is greatest, by a parabola if it has two neighbours."""
    around = _around_peak(stages)
    if len(around) < 3:
        best = max(around, key=lambda stage: stage.ramp)
        return best.share, best.ramp
    shares, ramps = np.array([(x.share, x.ramp) for x in around]).T
    parabola = np.polynomial.Polynomial.fit(shares, ramps, 2)
    (share,) = parabola.deriv().roots()
    return float(share), float(parabola(share))
