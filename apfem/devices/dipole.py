"""The field lines of a planet's dipole."""

from dataclasses import dataclass

import ufl

from apfem.geometry.domain import Expr
from apfem.geometry.shape import Shape, Size, revolved

EARTH_RADIUS = 6.3712e6  # metres


@dataclass(frozen=True)
class Dipole(Shape):
    """A map whose second axis runs along dipole field lines.

    The axes are the latitude at which a line ends, in radians; the place along it, from −1 in the
    south to 1 in the north; and the longitude. Without the last it gives the (R, Z) plane.

    Args:
        radius: The planet's, in m.
        base: The altitude at which lines end, in m.
        stretch: A greater one puts more cells near the ends.

    Examples:
        >>> round(float(apfem.Dipole().altitude(np.radians(20), 0.0)) / 1e3)
        935
    """

    name, defines = "dipole", ("altitude", "latitude")
    radius: Size = EARTH_RADIUS
    base: Size = 80e3
    stretch: Size = 2.0

    def __call__(self, foot: Expr, s: Expr, longitude: Expr | None = None) -> list[Expr]:
        r, latitude = self.radius + self.altitude(foot, s), self.latitude(foot, s)
        section = [r * ufl.cos(latitude), r * ufl.sin(latitude)]
        return section if longitude is None else revolved(section, longitude)

    def latitude(self, foot: Expr, s: Expr) -> Expr:
        """In radians."""
        return foot * ufl.tanh(self.stretch * s) / ufl.tanh(self.stretch)

    def altitude(self, foot: Expr, s: Expr) -> Expr:
        """In m."""
        shape = ufl.cos(self.latitude(foot, s)) / ufl.cos(foot)
        return (self.radius + self.base) * shape**2 - self.radius
