"""The method in time, as a Butcher tableau."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apfem.fem.state import States, stacked

# From (t, rate, base, guess) to the states at t for which ∂φ/∂t = rate (φ − base).
# Arrays have a row to each unknown.
type StageSolver = Callable[[float, float, np.ndarray, np.ndarray], States]


class Stage(NamedTuple):
    t: float
    rate: float
    base: np.ndarray
    states: States

    @property
    def phi(self) -> np.ndarray:
        return stacked(self.states)

    @property
    def slope(self) -> np.ndarray:
        """∂φ/∂t."""
        return self.rate * (self.phi - self.base)


@dataclass(frozen=True)
class Tableau:
    """The rows, up to the diagonal, of an implicit method whose last stage is its result."""

    rows: tuple[tuple[float, ...], ...]

    @property
    def abscissae(self) -> np.ndarray:
        return np.array([sum(row) for row in self.rows])

    def stages(self, solve: StageSolver, phi: np.ndarray, end: float, dt: float) -> list[Stage]:
        """Those of the step from φ to the time `end`."""
        stages: list[Stage] = []
        for *weights, diagonal in self.rows:
            base = phi + sum(a * dt * x.slope for a, x in zip(weights, stages, strict=True))
            t = end - round(1 - sum(weights) - diagonal, 15) * dt
            rate = 1 / (diagonal * dt)
            states = solve(t, rate, base, stages[-1].phi if stages else phi)
            stages.append(Stage(t, rate, base, states))
        return stages


# Alexander's SDIRK: of order 2 and L-stable. Its stages share a matrix.
GAMMA = 1 - 0.5**0.5
SDIRK2 = Tableau(((GAMMA,), (1 - GAMMA, GAMMA)))
# Alexander's method of order 3, likewise. Its diagonal is the root of 6γ³ − 18γ² + 9γ − 1.
GAMMA3 = 0.43586652150845899942
SDIRK3 = Tableau(
    (
        (GAMMA3,),
        ((1 - GAMMA3) / 2, GAMMA3),
        ((-6 * GAMMA3**2 + 16 * GAMMA3 - 1) / 4, (6 * GAMMA3**2 - 20 * GAMMA3 + 5) / 4, GAMMA3),
    )
)
# Of order 1, but it never extrapolates, and so does not overshoot after a sudden change.
TWO_EULER_STEPS = Tableau(((0.5,), (0.5, 0.5)))
