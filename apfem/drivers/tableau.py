"""The method in time, as a Butcher tableau."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apfem.fem.state import State

# From (t, rate, base, guess) to the state at t for which ∂φ/∂t = rate (φ − base).
type StageSolver = Callable[[float, float, np.ndarray, np.ndarray], State]


@dataclass(frozen=True)
class Tableau:
    """The rows, up to the diagonal, of an implicit method whose last stage is its result."""

    rows: tuple[tuple[float, ...], ...]

    def stages(self, solve: StageSolver, phi: np.ndarray, end: float, dt: float) -> list[State]:
        """Those of the step from φ to the time `end`."""
        states: list[State] = []
        changes: list[np.ndarray] = []  # dt ∂φ/∂t
        for *weights, diagonal in self.rows:
            base = phi + sum(a * change for a, change in zip(weights, changes, strict=True))
            t = end - (1 - sum(weights) - diagonal) * dt
            states.append(solve(t, 1 / (diagonal * dt), base, states[-1].phi if states else phi))
            changes.append((states[-1].phi - base) / diagonal)
        return states


# Alexander's SDIRK: of order 2 and L-stable. Its stages share a matrix.
GAMMA = 1 - 0.5**0.5
SDIRK2 = Tableau(((GAMMA,), (1 - GAMMA, GAMMA)))
# Of order 1, but it never extrapolates, and so does not overshoot after a sudden change.
TWO_EULER_STEPS = Tableau(((0.5,), (0.5, 0.5)))
