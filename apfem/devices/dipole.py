"""The field lines of a planet's dipole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from apfem.devices.earth.sphere import EARTH_RADIUS
from apfem.devices.planet import Planetary
from apfem.errors import InputError
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.geometry.shape import Size, revolved
from apfem.post.solution import Solution


@dataclass(frozen=True)
class Dipole(Planetary):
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

    name = "dipole"
    defines = "altitude", "latitude"
    longitude_axis = 2
    angles = 0, 2
    radius: Size = EARTH_RADIUS
    base: Size = 80e3
    stretch: Size = 2.0

    def __call__(self, foot: Expr, s: Expr, longitude: Expr | None = None) -> list[Expr]:
        r = self.radius + self.altitude(foot, s)
        latitude = self.latitude(foot, s)
        section = [r * ufl.cos(latitude), r * ufl.sin(latitude)]
        return section if longitude is None else revolved(section, longitude)

    def latitude(self, foot: Expr, s: Expr, _: Expr | None = None) -> Expr:
        """In radians."""
        return foot * ufl.tanh(self.stretch * s) / ufl.tanh(self.stretch)

    def altitude(self, foot: Expr, s: Expr, _: Expr | None = None) -> Expr:
        """In m."""
        shape = ufl.cos(self.latitude(foot, s)) / ufl.cos(foot)
        return (self.radius + self.base) * shape**2 - self.radius

    def spherical(self, *coordinates: Expr) -> tuple[Expr, Expr, Expr]:
        """A section is at noon."""
        longitude = coordinates[2] if len(coordinates) > 2 else ufl.as_ufl(0.0)
        return self.latitude(*coordinates), longitude, self.altitude(*coordinates)

    def footprint(self, grid: Grid, count: int) -> np.ndarray:
        foot = next(iter(grid.axes.values()))
        feet = np.linspace(foot.start, foot.end, count // 2)
        return np.union1d(-feet, feet)

    def require_own_field(self, grid: Grid) -> None:
        (foot, feet), (s, _), *_ = grid.axes.items()
        if grid.along != s or feet.start <= 0:
            raise InputError(
                f'ionosphere: the field must point north, so it needs field.along = "{s}", and '
                f"grid.{foot} must be the positive latitude of each line's northern end"
            )

    def painter(self, solution: Solution) -> Callable[..., Any] | None:
        from apfem.devices.pictures import chart  # Matplotlib is slow to load

        return chart.painter(solution, self.radius, self.noon_at(solution.time))

    def noon_at(self, t: float) -> float:
        """The longitude at which the sun is."""
        return 0.0
