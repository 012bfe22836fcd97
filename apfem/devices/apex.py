"""The field lines of IGRF, in the coordinates of those of a dipole."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import ufl

from apfem.devices.dipole import Dipole
from apfem.devices.earth import apex_lines, igrf
from apfem.devices.earth.frame import Frame, the_time
from apfem.devices.earth.sphere import from_mercator, mercator, normalised, unit
from apfem.devices.planet import local_time
from apfem.errors import InputError
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Expr, length
from apfem.geometry.grid import Grid
from apfem.geometry.metric import Placement
from apfem.geometry.shape import Size, revolved
from apfem.model.sampled import Columnwise, Sampled
from apfem.model.tagged import in_ut, seconds_since
from apfem.runtime.parallel import on_root

LAST_FOOT = np.radians(89.001)  # the line from a pole has no highest point
DIFFERENCE = 1e-6  # of the coordinates, for the chart's tangents


@dataclass(frozen=True)
class Apex(Dipole):
    """A `Dipole` whose second axis runs along the lines of IGRF. It needs the extra `ionosphere`.

    The first axis is the modified apex latitude, with `base` as the reference height. The last is
    the apex longitude, eastwards from noon at t = 0. The grid turns with the Earth.

    Args:
        radius: The Earth's, in m.
        base: The altitude at which lines end, in m.
        stretch: A greater one puts more cells near the ends.
        degree: The highest of IGRF's degrees that is used. 1 leaves its dipole.
        time: The date at t = 0, in UT unless it has a time zone.

    Examples:
        >>> from datetime import datetime
        >>> axes = {"foot": apfem.Axis(0.1, 0.2, 2), "s": apfem.Axis(-1, 1, 8)}
        >>> earth = apfem.Apex(time=datetime(2020, 3, 21, 12))
        >>> apfem.Grid(axes | {"longitude": apfem.Axis(0, 1, 2)}, map=earth).along
        's'
    """

    name = "apex"
    has_field = True
    is_dated = True
    is_axisymmetric = False
    degree: Size = float(igrf.HIGHEST_DEGREE)
    time: datetime = field(repr=False, kw_only=True)
    _offsets: Any = field(default=None, repr=False, kw_only=True, compare=False)  # the grid sets it

    @classmethod
    def along(cls, axes: Mapping[str, Axis], given: str | None) -> str:
        if len(axes) != 3 or given not in (None, list(axes)[1]):
            raise InputError(
                "geometry.apex: it takes the axes foot, s and longitude in this order, and its "
                "field runs along the second"
            )
        (foot, feet), (s, along), _ = axes.items()
        if not 0 < feet.start < feet.end <= LAST_FOOT:
            raise InputError(
                f"grid.{foot}: with geometry.apex it is in radians, above 0 and to 89°"
            )
        if along.start < -1 or along.end > 1:
            raise InputError(f"grid.{s}: with geometry.apex it runs from −1 to 1 at most")
        return s

    def placement(self, grid: Grid) -> Placement:
        date = in_ut("time", self.time)
        igrf.require_known("geometry.apex", date)
        degree, base = float(self.degree), float(self.base)
        if degree not in range(1, igrf.HIGHEST_DEGREE + 1):
            raise InputError(
                f"geometry.apex.degree: it is a whole number from 1 to 13, not {degree:g}"
            )
        if not (self.is_earth and base >= 0 and float(self.stretch) > 0):
            raise InputError(
                "geometry.apex: it needs the Earth's radius in m, a base above the ground, and a "
                "positive stretch"
            )
        feet = next(iter(grid.axes.values()))
        lines = date, int(degree), float(self.radius) + base, feet.start, feet.end
        offsets = on_root(grid.comm, partial(apex_lines.traced, *lines))
        placed = replace(self, time=date, _offsets=offsets)
        return Placement(placed._position(grid), chart=placed._chart, shape=placed)

    def names(self, grid: Grid) -> dict[str, Expr]:
        """`latitude` is the quasi-dipole latitude."""
        dip = abs(ufl.dot(self.direction(grid), _up(grid)))
        mlt = local_time(grid.coordinates[2] - self.noon(grid, self.time))
        return super().names(grid) | {"dip": dip, "mlt": mlt}

    def place(self, grid: Grid) -> tuple[Expr, Expr, Expr]:
        x, y, z = _up(grid)
        return (
            ufl.atan2(z, ufl.sqrt(x**2 + y**2)),
            ufl.atan2(y, x),
            self.altitude(*grid.coordinates),
        )

    def direction(self, grid: Grid) -> Expr:
        return grid.tangents[1] / length(grid.tangents[1])

    def frame(self, date: datetime) -> Frame:
        if date != self.time:
            raise InputError(f"geometry.apex: its date is {self.time}, and not {date}")
        return Frame(date, corotates=True)

    def noon(self, grid: Grid, date: datetime) -> Expr:
        rule = Columnwise(lambda t: np.full(np.shape(t), self.noon_at(the_time(t))))
        return Sampled(grid, [seconds_since(grid, self.frame(date).start)], rule)

    def noon_at(self, t: float) -> float:
        return self.frame(self.time).noon(t)

    def up_at(self, latitude: np.ndarray, mlt: np.ndarray, t: float) -> np.ndarray:
        """That of the place at the height of `base`."""
        longitude = (mlt - 12) * np.pi / 12 + self.noon_at(t)
        return self._up(mercator(np.abs(latitude)), np.sign(latitude), longitude)

    def directions_at(self, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        return normalised(tangents[..., 1])

    def lines_from(
        self, coordinates: np.ndarray, points: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        foot, s, longitude = coordinates.T[..., None]
        return self._points(foot, self._share(foot, s) * shares, longitude)

    def _position(self, grid: Grid) -> list[Expr]:
        foot, s, longitude = grid.coordinates
        latitude = self.latitude(foot, s)
        arguments = [_mercator(foot), _mercator(latitude) / _mercator(foot), longitude]
        rules = [Columnwise(partial(self._offsets, axis)) for axis in range(3)]
        offset = ufl.as_vector([Sampled(grid, arguments, x, is_smooth=True) for x in rules])
        up = ufl.as_vector(revolved([ufl.cos(latitude), ufl.sin(latitude)], longitude)) + offset
        return list((self.radius + self.altitude(foot, s)) * up / length(up))

    def _share(self, foot: np.ndarray, s: np.ndarray) -> np.ndarray:
        stretch = float(self.stretch)
        return mercator(foot * np.tanh(stretch * s) / np.tanh(stretch)) / mercator(foot)

    def _up(self, end: np.ndarray, share: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        offset = np.stack([self._offsets(i, end, share, longitude) for i in range(3)], axis=-1)
        return normalised(unit(from_mercator(end * share), longitude) + offset)

    def _points(self, foot: np.ndarray, share: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        end = mercator(foot)
        r = (float(self.radius) + float(self.base)) * (np.cosh(end) / np.cosh(end * share)) ** 2
        return r[..., None] * self._up(end, share, longitude)

    def _chart(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def points(x: np.ndarray) -> np.ndarray:
            foot, s, longitude = x.T
            return self._points(foot, self._share(foot, s), longitude)

        steps = DIFFERENCE * np.eye(3)
        changes = [points(coordinates + step) - points(coordinates - step) for step in steps]
        return points(coordinates), np.stack(changes, axis=-1) / (2 * DIFFERENCE)


def _mercator(latitude: Expr) -> Expr:
    return ufl.ln((1 + ufl.sin(latitude)) / ufl.cos(latitude))


def _up(grid: Grid) -> Expr:
    position = ufl.as_vector(grid.position)
    return position / length(position)
