"""The time span of a transient problem."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Literal

from apfem.errors import InputError
from apfem.model.coefficients import Coefficient

MOST_STEPS = 10**7
LEAST_TOLERANCE = 1e-14  # below it, rounding would choose the steps


@dataclass(frozen=True)
class Time:
    """The time span of a transient problem.

    Args:
        end: The last time, in s. The first is 0.
        steps: The number of equal steps, or with `tolerance` of the equally spaced results.
        initial: φ at t = 0, or `"steady"` for the steady solution at that time. By default it is
            the problem's `exact`, or else 0.
        save_every: The steps from one field that the command line saves to the next.
        tolerance: Choose the steps, for an error of about this share of the range of φ.
        steady: Solve the steady problem at each time, t = 0 included. The capacity, `initial` and
            `tolerance` are then not used.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> problem = apfem.Problem(grid, source=2, time=apfem.Time(end=3, steps=4, initial=1))
        >>> round(apfem.solve(problem).max, 6)
        7.0
    """

    end: float
    steps: int
    initial: Coefficient | Literal["steady"] | None = None
    save_every: int = 1
    tolerance: float | None = None
    steady: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.end, Real) and 0 < self.end < math.inf):
            raise InputError(f"time.end: it must be a positive number, not {self.end!r}")
        for key, count in ("steps", self.steps), ("save_every", self.save_every):
            if not (isinstance(count, Integral) and 1 <= count <= MOST_STEPS):
                raise InputError(f"time.{key}: it must be a whole number from 1 to {MOST_STEPS:,}")
        if self.steady not in (True, False):
            raise InputError(f"time.steady: it is true or false, not {self.steady!r}")
        is_share = isinstance(self.tolerance, Real) and LEAST_TOLERANCE <= self.tolerance < 1
        if self.tolerance is not None and not is_share:
            raise InputError(
                f"time.tolerance: it is at least {LEAST_TOLERANCE:g}, since rounding allows no "
                f"less, and below 1, not {self.tolerance!r}"
            )

    @property
    def starts_steady(self) -> bool:
        return self.steady or (isinstance(self.initial, str) and self.initial == "steady")

    @property
    def has_chosen_steps(self) -> bool:
        return bool(self.tolerance) and not self.steady

    @property
    def has_given_start(self) -> bool:
        return not (self.initial is None or self.starts_steady)

    def at(self, step: int) -> float:
        return self.end * (step / self.steps)

    def with_tolerance(self, tolerance: float) -> "Time":
        """The same, for that tolerance or the nearest one that is possible."""
        return replace(self, tolerance=min(max(tolerance, LEAST_TOLERANCE), 0.5))

    @property
    def saved_steps(self) -> list[int]:
        return [*range(0, self.steps, self.save_every), self.steps]
