"""A straight, twisted tube."""

from dataclasses import dataclass

import ufl

from apfem.geometry.domain import Expr
from apfem.geometry.shape import Shape, Size


@dataclass(frozen=True)
class Cylinder(Shape):
    """A map for the axes radius, angle and height. Without the last it gives the (X, Y) plane.

    Args:
        twist: The angle through which a line along the height turns, in rad/m.

    Examples:
        >>> apfem.Cylinder(twist=np.pi)(2.0, 0.0, 1.0)[0]
        -2.0
    """

    name = "cylinder"
    twist: Size = 0.0

    def __call__(self, r: Expr, theta: Expr, z: Expr | None = None) -> list[Expr]:
        if z is None:
            return [r * ufl.cos(theta), r * ufl.sin(theta)]
        return [*self(r, theta + self.twist * z), z]
