"""A dimensionless problem in a box, with its true answer, and the draws that make one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

# A formula takes the parameters and x and y: numbers and arrays, or constants and coordinates.
# In a box with three ranges, formulas, probes and the true φ take z too.
Parameters = SimpleNamespace
type Formula = Callable[..., dict[str, Any]]

SIDES = ("x_min", "x_max", "y_min", "y_max")


class Setup(NamedTuple):
    """All that decides which forms are compiled. An aligned grid has its field along y."""

    variant: str
    cell: str = "grid"
    scheme: str = "auto"
    degree: int = 2
    is_aligned: bool = False

    @property
    def is_grid(self) -> bool:
        return self.cell in ("grid", "grid3")

    @property
    def dim(self) -> int:
        return 3 if self.cell in ("grid3", "tetrahedron", "hexahedron") else 2

    @property
    def is_traced(self) -> bool:
        return self.scheme == "traced"


def traced_setups(variants: Iterable[str]) -> list[Setup]:
    return [Setup(variant, "grid3", "traced", degree=1) for variant in variants]


class Truth(NamedTuple):
    """φ(x, y), its integral, and the total outward flux through some sides, per unit of z."""

    phi: Callable[..., np.ndarray]
    integral: float
    fluxes: dict[str, float]


@dataclass
class Model:
    """`terms` gives keywords of `apfem.Problem`, and `boundary` the conditions of the sides."""

    parameters: Parameters
    terms: Formula
    boundary: Formula
    truth: Truth
    probes: dict[str, tuple[float, ...]]
    box: tuple[tuple[float, float], ...] = ((0, 1), (0, 1))
    periodic: str = ""  # the names of the periodic axes
    aspect: int = 1  # how many times more cells x has than y
    time: tuple[float, int] | None = None  # the end and the steps; formulas get `parameters.t`
    accuracy: float = 1e-6  # of the truth, as a share of the range of φ


@dataclass
class Sampler:
    """The random numbers of one trial. `is_resolved` asks for features that the mesh resolves."""

    rng: np.random.Generator
    setup: Setup
    is_resolved: bool = field(init=False)
    cells: int = field(init=False)
    planes: int = field(init=False)  # only for `traced`

    def __post_init__(self) -> None:
        self.is_resolved = self.chance(0.55)
        if self.setup.is_traced:
            self.cells = self.integer(32, 42) if self.is_resolved else self.integer(24, 36)
            self.planes = self.integer(8, 10) if self.is_resolved else self.integer(6, 10)
        elif self.setup.dim == 3:
            self.cells = self.integer(12, 16) if self.is_resolved else self.integer(8, 12)
        elif self.setup.degree == 3:
            self.cells = self.integer(16, 22) if self.is_resolved else self.integer(8, 18)
        else:
            self.cells = self.integer(20, 32) if self.is_resolved else self.integer(8, 28)

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def integer(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high, endpoint=True))

    def uniform(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def choice[T](self, options: Sequence[T]) -> T:
        return options[self.integer(0, len(options) - 1)]

    def scale(self, resolved: tuple[float, float], hostile: tuple[float, float]) -> float:
        """Log-uniform in one range or the other."""
        return self.log_uniform(*(resolved if self.is_resolved else hostile))

    def ratio(self, low: float = 1e2) -> float:
        """The anisotropy. One in eight is above 1e16."""
        if self.chance(1 / 8):
            return self.log_uniform(1e16, 1e30)
        return self.log_uniform(low, 1e16)

    def on_edge(self, position: float) -> float:
        """The nearest cell edge of the unit interval."""
        return round(position * self.cells) / self.cells

    def guide(self) -> float:
        """A field along z. It would cross the insulated ends of an extruded mesh."""
        if self.setup.is_traced:
            return self.log_uniform(1, 10)
        has_ends = self.setup.dim == 3 and not self.setup.is_grid
        if has_ends or self.setup.is_aligned or self.chance(0.6):
            return 0.0
        return self.uniform(0.3, 3)


class Kind(NamedTuple):
    """A family of problems, and the set-ups that it takes in turn."""

    model: Callable[[Sampler], Model]
    setups: list[Setup]

    def lifted(self) -> "Kind":
        """For `traced`, in 3D. Nothing depends on z, and the truth allows for the field along z."""
        variants = dict.fromkeys(setup.variant for setup in self.setups)
        return Kind(self.model, traced_setups(variants))
