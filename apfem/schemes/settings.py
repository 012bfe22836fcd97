"""How to solve a problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import NamedTuple

from dolfinx import fem

from apfem.errors import InputError, suggestion
from apfem.linalg.options import OptionValue
from apfem.model.coefficients import Coefficient

HIGHEST_DEGREE = 6


class Iterate(NamedTuple):
    """What a monitor is told after each iteration. Calling `phi` is collective."""

    number: int
    error: float
    phi: Callable[[], fem.Function]


@dataclass(frozen=True, kw_only=True)
class Settings:
    degree: int | None = None
    tolerance: float = 1e-8
    max_iterations: int = 500
    acceleration: str = "krylov"
    formulation: str = "ap2-prime"
    guess: Coefficient | None = None
    petsc: Mapping[str, OptionValue] = field(default_factory=dict)
    monitor: Callable[[Iterate], None] | None = None

    def __post_init__(self) -> None:
        if self.degree is not None and self.degree not in range(1, HIGHEST_DEGREE + 1):
            raise InputError(
                f"solver.degree: it runs from 1 to {HIGHEST_DEGREE}, not {self.degree}"
            )
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise InputError(f"solver.tolerance: it lies between 0 and 1, not {self.tolerance!r}")
        if not (isinstance(self.max_iterations, Integral) and self.max_iterations > 0):
            raise InputError("solver.max_iterations: it must be a whole number of at least 1")
        require_choice("acceleration", self.acceleration, ["krylov", "none"])
        require_choice("formulation", self.formulation, ["ap2", "ap2-prime"])


def require_choice(key: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise InputError(f"solver.{key}: unknown '{value}'; {suggestion(str(value), choices)}")
