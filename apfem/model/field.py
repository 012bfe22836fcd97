"""The field along which conduction is strong."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import ClassVar

import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.geometry.as_grid import grid_advice
from apfem.geometry.domain import Domain, Expr, length
from apfem.geometry.grid import Grid


class Field(ABC):
    """`b` is its unit vector, and `least_degree` the lowest degree that does not lock on it."""

    is_aligned: ClassVar[bool]
    least_degree: ClassVar[int]
    b: Expr

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    @property
    def crosses_mesh(self) -> bool:
        """Whether its lines run through the cells, and not along their edges."""
        return False

    @abstractmethod
    def slope(self, u: Expr) -> Expr:
        """∇∥u."""

    @abstractmethod
    def in_cell(self) -> Expr:
        """∇∥ξ, for the coordinates ξ of the reference cell."""

    @abstractmethod
    def may_end_on(self, sides: Collection[str]) -> bool: ...

    @abstractmethod
    def aligned(self, needed_by: str) -> "AlignedField":
        """The field itself, for work that goes line by line."""

    def along(self, vector: Expr) -> Expr:
        return ufl.dot(self.b, vector)

    def driving(self, flux: Expr) -> Expr:
        """The part of a flux that a weak form multiplies by ∇∥ψ."""
        return self.along(flux)

    def across(self, vector: Expr) -> Expr:
        return (ufl.Identity(3) - ufl.outer(self.b, self.b)) * vector


class AlignedField(Field):
    """Along an axis of a grid. A slope then has no part across lines, not even from rounding."""

    is_aligned = True
    least_degree = 1

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.grid = grid
        self._axis = grid.line_index
        self._length = grid.placement.sense * length(grid.tangents[self._axis])
        self.b = grid.tangents[self._axis] / self._length

    def slope(self, u: Expr) -> Expr:
        return u.dx(self._axis) / self._length

    def slope_from_differences(self, g: Expr) -> Expr:
        """∇∥u, from the function that holds the differences of u from node to node."""
        return g / (ufl.Jacobian(self.grid.ufl_domain)[self._axis, self._axis] * self._length)

    def in_cell(self) -> Expr:
        return ufl.unit_vector(self._axis, self.grid.dim) * self.slope_from_differences(1)

    def may_end_on(self, sides: Collection[str]) -> bool:
        return any(f"{self.grid.along}_{end}" in sides for end in ("min", "max"))

    def aligned(self, needed_by: str) -> "AlignedField":
        return self


class GeneralField(Field):
    """In any direction. Where that vanishes b is zero, and conduction is the same all round."""

    is_aligned = False
    least_degree = 2

    def __init__(self, domain: Domain, direction: Expr) -> None:
        super().__init__(domain)
        self._direction = direction
        self.b = direction / ufl.max_value(length(direction), 1e-150)

    @property
    def crosses_mesh(self) -> bool:
        return not self.domain.follows_field

    def slope(self, u: Expr) -> Expr:
        return ufl.dot(self.b, self.domain.grad(u))

    def in_cell(self) -> Expr:
        return self.domain.cell_gradients() * self.b

    def may_end_on(self, sides: Collection[str]) -> bool:
        return True

    def aligned(self, needed_by: str) -> AlignedField:
        fault = f"{needed_by} needs a field along an axis of the grid (field.along)"
        if self.domain.is_structured or self.domain.follows_field:
            raise InputError(fault)
        raise InputError(f"{fault}. {grid_advice(self.domain, self._only_axis())}")

    def _only_axis(self) -> str | None:
        """The coordinate axis that it runs along, if its other components are plain zeros."""
        is_zero = [
            isinstance(x, ufl.classes.Zero) or (isinstance(x, fem.Constant) and x.value == 0)
            for x in self._direction
        ]
        if is_zero.count(False) != 1:
            return None
        return dict(enumerate(self.domain.names)).get(is_zero.index(False))


class SheetField(GeneralField):
    """Through a thin layer, over which the equation is integrated. φ has no slope along it."""

    least_degree = 1
    crosses_mesh = False

    def slope(self, u: Expr) -> Expr:
        return ufl.zero()

    def along(self, vector: Expr) -> Expr:
        return ufl.zero()

    def may_end_on(self, sides: Collection[str]) -> bool:
        return False


class TracedField(SheetField):
    """Through the planes of a traced mesh. Only its scheme knows the slope along the lines."""

    def along(self, vector: Expr) -> Expr:
        return ufl.dot(self.b, vector)

    def driving(self, flux: Expr) -> Expr:
        """All that passes through the planes, since their gradient has no slope along the lines."""
        normal = self.domain.surface_normal
        return ufl.dot(flux, normal) / ufl.dot(self.b, normal)

    def may_end_on(self, sides: Collection[str]) -> bool:
        return True


def field_on(domain: Domain, direction: Expr | None) -> Field:
    depth = domain.placement.depth
    if depth is not None:
        if direction is not None:
            raise InputError("field: this geometry has its own, so leave the direction out")
        return (TracedField if domain.is_lumped else SheetField)(domain, ufl.as_vector(depth))
    if direction is None and not domain.is_structured:
        advice = grid_advice(domain, domain.names[-1])
        raise InputError(f"field: give its direction, since only a Grid has along. {advice}")
    if (direction is None) == (domain.along is None):
        raise InputError("field: give either the axis that it runs along, or its direction")
    if direction is None and isinstance(domain, Grid):
        return AlignedField(domain)
    return GeneralField(domain, direction)
