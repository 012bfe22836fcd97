"""What a ready-made map provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import ufl

from apfem.geometry.axis import Axis
from apfem.geometry.metric import Expr, Placement

type Size = float | Expr


class Features:
    """What the maker of a domain adds to the problems and the solutions on it.

    `quantities` are as those of `post/quantities/`. If it `is_electric`, φ is a potential.
    `angles` are the numbers of the axes that pictures show in degrees.
    """

    quantities: ClassVar[Sequence[Any]] = ()
    is_electric: ClassVar[bool] = False
    angles: ClassVar[tuple[int, ...]] = ()

    def check(self, problem: Any) -> None:
        """Warn of what is unlikely to be meant here."""

    def figures(self, solution: Any) -> dict[str, float]:
        """What it adds to the summary of a solution."""
        return {}

    def painter(self, solution: Any) -> Callable[..., Any] | None:
        """What makes the figure on the first rank from a style, if it has a picture of its own."""
        return None


class Shape(Features, ABC):
    """A dataclass of sizes, which a case file gives as `geometry.NAME = { size = ... }`.

    `defines` lists methods of the axes, which become names in expressions, and `offers` those that
    give way to the user's own names. One that `is_dated` also takes the date, as `time`.
    """

    name: ClassVar[str]
    defines: ClassVar[tuple[str, ...]] = ()
    offers: ClassVar[tuple[str, ...]] = ()
    has_field: ClassVar[bool] = False
    is_dated: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, first: Expr, second: Expr, third: Expr | None = None, /) -> list[Expr]:
        """The physical position."""

    @classmethod
    def along(cls, axes: Mapping[str, Axis], given: str | None) -> str | None:
        """The axis that the field follows, once these axes are found to suit the shape."""
        return given

    def placement(self, grid: Any) -> Placement:
        return Placement(self(*grid.coordinates), shape=self)

    def names(self, grid: Any) -> dict[str, Expr]:
        """The values of those that it defines and offers."""
        return {x: getattr(self, x)(*grid.coordinates) for x in self.defines + self.offers}


def revolved(section: list[Expr], angle: Expr) -> list[Expr]:
    R, Z = section
    return [R * ufl.cos(angle), R * ufl.sin(angle), Z]
