"""Ready-made maps for `Grid`. Each takes the grid's axes in order, with angles in radians.

With one axis fewer, each gives the section that suits it: the cylinder's (X, Y) plane, and the
(R, Z) plane of the torus and the dipole, for an axisymmetric grid.
"""

from dataclasses import dataclass

import ufl

from apfem.domain.domain import Expr

type Size = float | Expr

EARTH_RADIUS = 6.3712e6  # metres


@dataclass(frozen=True)
class Cylinder:
    """Axes: radius, angle and height. `twist` turns the angle by so much per unit of height."""

    twist: Size = 0.0

    def __call__(self, r: Expr, theta: Expr, z: Expr | None = None) -> list[Expr]:
        if z is None:
            return [r * ufl.cos(theta), r * ufl.sin(theta)]
        return [*self(r, theta + self.twist * z), z]


@dataclass(frozen=True)
class Torus:
    """Axes: minor radius, poloidal angle and toroidal angle.

    A line along the third axis makes `twist` poloidal turns in each toroidal one, and so
    closes if `twist` is a whole number.
    """

    major_radius: Size = 3.0
    twist: Size = 0.0

    def __call__(self, r: Expr, theta: Expr, zeta: Expr | None = None) -> list[Expr]:
        if zeta is None:
            return [self.major_radius + r * ufl.cos(theta), r * ufl.sin(theta)]
        return _revolved(self(r, theta + self.twist * zeta), zeta)


@dataclass(frozen=True)
class Dipole:
    """Dipole field lines that end at the altitude `base`, in metres by default.

    Axes: the latitude at which a line ends, the place along it from −1 in the south to 1 in
    the north, and the longitude. A greater `stretch` puts more cells near the ends.
    """

    radius: Size = EARTH_RADIUS
    base: Size = 80e3
    stretch: Size = 2.0

    def __call__(self, foot: Expr, s: Expr, longitude: Expr | None = None) -> list[Expr]:
        r, latitude = self.radius + self.altitude(foot, s), self.latitude(foot, s)
        section = [r * ufl.cos(latitude), r * ufl.sin(latitude)]
        return section if longitude is None else _revolved(section, longitude)

    def latitude(self, foot: Expr, s: Expr) -> Expr:
        return foot * ufl.tanh(self.stretch * s) / ufl.tanh(self.stretch)

    def altitude(self, foot: Expr, s: Expr) -> Expr:
        shape = ufl.cos(self.latitude(foot, s)) / ufl.cos(foot)
        return (self.radius + self.base) * shape**2 - self.radius


def _revolved(section: list[Expr], angle: Expr) -> list[Expr]:
    R, Z = section
    return [R * ufl.cos(angle), R * ufl.sin(angle), Z]
