"""How to solve a problem."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, NamedTuple

from dolfinx import fem

from apfem.errors import InputError, OptionWarning, nearest, require_keywords, suggestion
from apfem.linalg.options import OptionValue
from apfem.model.coefficients import Coefficient
from apfem.schemes.paper import PaperForms

HIGHEST_DEGREE = 6
# For a further solve on the same mesh, which nobody watches or checks.
PLAIN: dict[str, Any] = {"estimate": False, "accuracy": None, "accuracy_of": (), "monitor": None}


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
    forms: type[PaperForms] | None = None
    guess: Coefficient | Mapping[str, Coefficient] | None = None
    lower_bound: float | None = None
    petsc: Mapping[str, OptionValue] = field(default_factory=dict)
    monitor: Callable[[Iterate], None] | None = None
    estimate: bool | None = None
    accuracy: float | None = None
    accuracy_of: Sequence[str] = ()
    figures: Callable[[Any], Mapping[str, Any]] | None = None
    max_nodes: int = 2_000_000

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Settings":
        """From a user's keywords, out of which `scheme` has been taken."""
        require_keywords("the solver", keywords, KEYWORDS)
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.degree is not None:
            object.__setattr__(self, "degree", _checked_degree(self.degree))
        object.__setattr__(self, "petsc", _checked_options(self.petsc or {}))
        _require_fraction("tolerance", self.tolerance)
        if self.accuracy is not None:
            _require_fraction("accuracy", self.accuracy)
        for key in "max_iterations", "max_nodes":
            object.__setattr__(self, key, _checked_count(key, getattr(self, key)))
        self._check_estimate()
        is_number = isinstance(self.lower_bound, Real) and math.isfinite(self.lower_bound)
        if not (self.lower_bound is None or is_number):
            raise InputError(f"solver.lower_bound: expected a number, not {self.lower_bound!r:.60}")
        require_choice("solver.acceleration", self.acceleration, ["krylov", "none"])
        require_choice("solver.formulation", self.formulation, ["ap2", "ap2-prime"])
        is_class = isinstance(self.forms, type) and issubclass(self.forms, PaperForms)
        if not (is_class or self.forms is None):
            raise InputError(f"forms: expected a subclass of PaperForms, not {self.forms!r:.60}")

    def _check_estimate(self) -> None:
        if self.estimate not in (None, True, False):
            raise InputError(f"solver.estimate: it is true or false, not {self.estimate!r}")
        if self.accuracy and not self.estimate and self.estimate is not None:
            raise InputError("solver.accuracy: it needs the estimate, but solver.estimate is false")
        names = self.accuracy_of
        if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
            raise InputError('solver.accuracy_of: expected a list of names, as in ["probes.edge"]')
        if names and not self.accuracy:
            raise InputError("solver.accuracy_of: it needs solver.accuracy, the share to reach")
        if not (self.figures is None or callable(self.figures)):
            raise InputError("figures: expected a function from a solution to numbers by name")

    @property
    def least(self) -> float:
        """The least φ that is allowed."""
        return -math.inf if self.lower_bound is None else self.lower_bound

    def loosened(self) -> "Settings":
        """PETSc's options win, so a coarser `ksp_rtol` takes the tolerance's place."""
        return replace(self, tolerance=max(self.tolerance, float(self.petsc.get("ksp_rtol") or 0)))


KEYWORDS = ["scheme", *(setting.name for setting in fields(Settings))]


def warn_if_setting(attribute: str) -> None:
    """For an attribute that is assigned to a solver, which takes its settings only once."""
    meant = nearest(attribute, KEYWORDS)
    if meant:
        message = f"solver.{attribute}: assigning it has no effect; pass {meant}= to a new Solver"
        warnings.warn(message, OptionWarning, stacklevel=3)


def _checked_degree(degree: int) -> int:
    if isinstance(degree, bool) or degree not in range(1, HIGHEST_DEGREE + 1):
        raise InputError(
            f"solver.degree: it is a whole number from 1 to {HIGHEST_DEGREE}, not {degree!r}"
        )
    return int(degree)


def _require_fraction(key: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"solver.{key}: it lies between 0 and 1, not {value!r}")


def _checked_count(key: str, count: object) -> int:
    if not (isinstance(count, Real) and float(count) >= 1 and float(count).is_integer()):
        raise InputError(f"solver.{key}: it must be a whole number of at least 1")
    return int(float(count))


def _checked_options(options: Mapping[str, OptionValue]) -> dict[str, OptionValue]:
    if not isinstance(options, Mapping):
        raise InputError("solver.petsc: expected a table of options and their values")
    checked = {str(name).lstrip("-"): value for name, value in options.items()}
    for name, value in checked.items():
        if not isinstance(value, str | Real | None):
            raise InputError(f"solver.petsc.{name}: expected a number, a word, true or false")
    with suppress(ValueError):
        if 0 <= float(checked.get("ksp_rtol") or 0) < 1:
            return checked
    raise InputError(f"solver.petsc.ksp_rtol: it lies between 0 and 1, not {checked['ksp_rtol']}")


def require_choice(key: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise InputError(f"{key}: unknown '{value}'; {suggestion(str(value), choices)}")
