"""The ionosphere of one hemisphere: as a thin shell, and as a cap of dipole lines."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from apfem.devices.earth.sphere import EARTH_RADIUS
from apfem.devices.planet import Planetary, dipole_field, frame, require_polar
from apfem.errors import InputError, OptionWarning
from apfem.geometry.axis import Axis
from apfem.geometry.grid import Grid
from apfem.geometry.metric import Expr, Placement
from apfem.geometry.shape import Size, revolved
from apfem.post.solution import Solution
from apfem.runtime.parallel import spread


class Polar(Planetary):
    has_field = True
    offers = ("dip", "mlt", "latitude", "altitude")
    longitude_axis = 1
    angles = 0, 1

    def footprint(self, grid: Grid, count: int) -> np.ndarray:
        latitude = next(iter(grid.axes.values()))
        return np.linspace(latitude.start, latitude.end, count)

    def latitude(self, *coordinates: Expr) -> Expr:
        """In radians."""
        return self.spherical(*coordinates)[0]

    def altitude(self, *coordinates: Expr) -> Expr:
        """In m."""
        return self.spherical(*coordinates)[2]

    def figures(self, solution: Solution) -> dict[str, float]:
        """A cap's is taken at its top."""
        grid = solution.domain
        phi = solution.state.phi
        if grid.dim == 3:
            phi = phi.reshape(-1, grid.line_axis.nodes(solution.degree))[:, -1]  # type: ignore[attr-defined]
        return {"cross_polar_potential": spread(grid.comm, phi)}

    def painter(self, solution: Solution) -> Callable[..., Any] | None:
        from apfem.devices.pictures import dial  # Matplotlib is slow to load

        return dial.painter(solution)

    def _checked_radius(self) -> float:
        radius = float(self.radius)
        if not 0 < radius < np.inf:
            raise InputError(f"geometry.{self.name}.radius: it must be positive, not {radius:g}")
        if 1e3 < radius < 1e5:
            _warn_of_kilometres(f"geometry.{self.name}.radius")
        return radius


@dataclass(frozen=True)
class Shell(Polar):
    """A sphere on which the equation is integrated over height, with a centred dipole's field.

    The axes are the magnetic latitude and the longitude eastwards from noon, in radians.
    `perpendicular` and `hall` are conductances, and `source` is per unit of horizontal area.

    Args:
        radius: The sphere's, in m.

    Examples:
        >>> turn = apfem.Axis(0, 2 * np.pi, 8, periodic=True)
        >>> axes = {"latitude": apfem.Axis(np.radians(80), np.pi / 2, 32), "longitude": turn}
        >>> grid, rim = apfem.Grid(axes, map=apfem.Shell()), {"latitude_min": apfem.Value(0)}
        >>> problem = apfem.Problem(grid, perpendicular=5, source=1e-7, boundary=rim)
        >>> round(apfem.solve(problem).max, -2)
        6400.0
    """

    name = "shell"
    radius: Size = 6.5e6

    def __call__(self, latitude: Expr, longitude: Expr, _: Expr | None = None) -> list[Expr]:
        section = [self.radius * ufl.cos(latitude), self.radius * ufl.sin(latitude)]
        return revolved(section, longitude)

    def spherical(self, *coordinates: Expr) -> tuple[Expr, Expr, Expr]:
        return coordinates[0], coordinates[1], self.radius - EARTH_RADIUS

    @classmethod
    def along(cls, axes: Mapping[str, Axis], given: str | None) -> None:
        require_polar(cls.name, axes, ["latitude", "longitude"])
        if given:
            raise InputError("field.along: a shell has its own field")

    def placement(self, grid: Grid) -> Placement:
        self._checked_radius()
        coordinates = grid.coordinates
        B = dipole_field(*coordinates)
        _, _, up = frame(*coordinates)
        return Placement(self(*coordinates), depth=list(B / abs(ufl.dot(B, up))), shape=self)


@dataclass(frozen=True)
class Cap(Polar):
    """A map whose third axis is the altitude, in m, along the field lines of a centred dipole.

    The first two are the magnetic latitude at the lowest altitude, and the longitude eastwards from
    noon, in radians. The grid's field is the dipole's, downwards in the north.

    Args:
        radius: The planet's, in m.

    Examples:
        >>> axes = {"latitude": apfem.Axis(1.0, 1.2, 4), "longitude": apfem.Axis(0, 1, 4)}
        >>> apfem.Grid(axes | {"altitude": apfem.Axis(80e3, 500e3, 8)}, map=apfem.Cap()).along
        'altitude'
    """

    name = "cap"
    radius: Size = EARTH_RADIUS
    _base: Size = field(default=80e3, repr=False, kw_only=True)  # which the grid sets

    def __call__(self, foot: Expr, longitude: Expr, altitude: Expr = 80e3) -> list[Expr]:
        section = [(self.radius + altitude) * x for x in self._cosine_and_sine(foot, altitude)]
        return revolved(section, longitude)

    def spherical(self, *coordinates: Expr) -> tuple[Expr, Expr, Expr]:
        foot, longitude, altitude = coordinates
        cosine, sine = self._cosine_and_sine(foot, altitude)
        return ufl.atan2(sine, cosine), longitude, altitude

    def _cosine_and_sine(self, foot: Expr, altitude: Expr) -> tuple[Expr, Expr]:
        """Of the latitude. A line keeps cos²(latitude) / r."""
        rise = (altitude - self._base) / (self.radius + self._base)
        cos = ufl.cos(foot)
        sin = ufl.sin(foot)
        return cos * ufl.sqrt(1 + rise), sin * ufl.sqrt(1 - rise * (cos / sin) ** 2)

    @classmethod
    def along(cls, axes: Mapping[str, Axis], given: str | None) -> str:
        require_polar(cls.name, axes, ["latitude", "longitude", "altitude"])
        name = list(axes)[2]
        if given not in (None, name) or axes[name].periodic:
            raise InputError(f"grid.{name}: a cap's field runs along this axis, from end to end")
        return name

    def placement(self, grid: Grid) -> Placement:
        (name, foot), _, (height, altitude) = grid.axes.items()
        radius = self._checked_radius()
        least = min(abs(foot.start), abs(foot.end))
        if radius > 1e6 and altitude.start >= 50 and altitude.end <= 3000:
            _warn_of_kilometres(f"grid.{height}")
        apex = (radius + altitude.start) / np.cos(least) ** 2 - radius
        if apex <= altitude.end:
            raise InputError(
                f"grid.{name}: the line from {np.degrees(least):.3g}° reaches the equator at "
                f"{apex / 1e3:.0f} km, below the cap's top. Lower that, or use geometry.dipole"
            )
        placed = replace(self, _base=fem.Constant(grid.ufl_domain, float(altitude.start)))
        return Placement(placed(*grid.coordinates), sense=-int(np.sign(foot.start)), shape=placed)


def _warn_of_kilometres(key: str) -> None:
    warnings.warn(f"{key}: it is taken in m, but looks as if in km", OptionWarning, stacklevel=4)
