"""What a ready-made map provides."""

from abc import ABC, abstractmethod
from typing import ClassVar

import ufl

from apfem.geometry.domain import Expr

type Size = float | Expr


class Shape(ABC):
    """A dataclass of sizes, which a case file gives as `geometry.NAME = { size = ... }`.

    `defines` lists methods of the first two axes, which become names in expressions.
    """

    name: ClassVar[str]
    defines: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def __call__(self, first: Expr, second: Expr, third: Expr | None = None, /) -> list[Expr]:
        """The physical position."""


def revolved(section: list[Expr], angle: Expr) -> list[Expr]:
    R, Z = section
    return [R * ufl.cos(angle), R * ufl.sin(angle), Z]
