"""The time span of a transient problem."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from apfem.errors import InputError
from apfem.problem.coefficients import Coefficient

MOST_STEPS = 10**7


@dataclass(frozen=True)
class Time:
    """Equal steps from t = 0 to `end`. Without `initial`, φ starts as `exact`, or else at 0."""

    end: float
    steps: int
    initial: Coefficient | None = None
    save_every: int = 1

    def __post_init__(self) -> None:
        if not (isinstance(self.end, Real) and 0 < self.end < math.inf):
            raise InputError(f"time.end: it must be a positive number, not {self.end!r}")
        for key, count in ("steps", self.steps), ("save_every", self.save_every):
            if not (isinstance(count, Integral) and 1 <= count <= MOST_STEPS):
                raise InputError(f"time.{key}: it must be a whole number from 1 to {MOST_STEPS:,}")

    def at(self, step: int) -> float:
        return self.end * (step / self.steps)

    @property
    def saved_steps(self) -> list[int]:
        return [*range(0, self.steps, self.save_every), self.steps]
