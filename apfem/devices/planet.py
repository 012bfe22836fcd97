"""What the maps round a magnetised planet share. Z is its dipole's axis, and X points sunwards."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from datetime import datetime
from numbers import Real
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem

from apfem.devices.earth import sphere
from apfem.devices.earth.frame import Frame, OfPlace
from apfem.devices.earth.observables import OBSERVABLES
from apfem.devices.earth.sphere import EARTH_RADIUS
from apfem.errors import InputError, Name, OptionWarning
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Expr, length
from apfem.geometry.grid import Grid
from apfem.geometry.shape import Shape, Size
from apfem.model.problem import Problem
from apfem.model.sampled import Columnwise, Sampled
from apfem.model.tagged import Tagged, seconds_since

GEOGRAPHIC = "glat", "glon", "slt", "zenith_angle"  # methods of `Frame`
TOKEN_CAPACITY = 1e-15  # one below this stands for none


class Planetary(Shape):
    """Its methods on arrays take the field for the dipole's, and the grid as fixed to the sun."""

    offers: ClassVar[tuple[str, ...]] = ("dip", "mlt")
    quantities = tuple(OBSERVABLES)
    is_electric = True
    is_axisymmetric: ClassVar[bool] = True
    longitude_axis: ClassVar[int]
    radius: Size

    @abstractmethod
    def spherical(self, *coordinates: Expr) -> tuple[Expr, Expr, Expr]:
        """The magnetic latitude, the longitude eastwards from noon, and the altitude."""

    @abstractmethod
    def footprint(self, grid: Grid, count: int) -> np.ndarray:
        """About so many magnetic latitudes, over those where the grid is lowest."""

    @property
    def is_earth(self) -> bool | None:
        """By its radius, if that is a number."""
        if not isinstance(self.radius, Real | fem.Constant):
            return None
        return 0.98 < float(self.radius) / EARTH_RADIUS < 1.2

    def require_own_field(self, grid: Grid) -> None:
        """That the grid's field is the Earth's, and not its reverse."""

    def check(self, problem: Problem) -> None:
        """The potential follows its currents at once, which no capacity can say."""
        capacity = problem.capacity
        if not (problem.is_transient and isinstance(capacity, fem.Constant)):
            return
        if isinstance(capacity, Tagged) and float(capacity) == 1:
            fault = "it is 1 by default, and the ionosphere would hardly charge"
        elif 0 < float(capacity) < TOKEN_CAPACITY:
            fault = "even one this small delays φ in large cells, and leaves it at 0 at t = 0"
        else:
            return
        message = f"{Name('capacity')}: {fault}. For a steady solve at each time, set time.steady"
        warnings.warn(message, OptionWarning, stacklevel=4)

    def dip(self, *coordinates: Expr) -> Expr:
        """|sin I|, for the field's inclination I, from the axes' coordinates."""
        sine = ufl.sin(self.spherical(*coordinates)[0])
        return 2 * abs(sine) / ufl.sqrt(1 + 3 * sine**2)

    def mlt(self, *coordinates: Expr) -> Expr:
        """The magnetic local time, from 0 to 24 h, from the axes' coordinates."""
        return local_time(self.spherical(*coordinates)[1])

    def place(self, grid: Grid) -> tuple[Expr, Expr, Expr]:
        """The latitude and the longitude of a point's own X, Y and Z, and its altitude."""
        return self.spherical(*grid.coordinates)

    def direction(self, grid: Grid) -> Expr:
        """The unit vector of the planet's field."""
        B = dipole_field(*self.place(grid)[:2])
        return B / length(B)

    def frame(self, date: datetime) -> Frame:
        return Frame(date)

    def noon(self, grid: Grid, date: datetime) -> Expr | float:
        """The longitude at which the sun is."""
        return 0

    def geographic(self, grid: Grid, date: datetime, function: OfPlace) -> Expr:
        """A method of `Frame`, as a coefficient."""
        arguments = [*map(ufl.as_ufl, self.place(grid)[:2]), seconds_since(grid, date)]
        return Sampled(grid, arguments, Columnwise(self.frame(date).by_angles(function)))

    def up_at(self, latitude: np.ndarray, mlt: np.ndarray, t: float) -> np.ndarray:
        """The direction of a place that is given in magnetic coordinates."""
        return sphere.unit(latitude, (mlt - 12) * np.pi / 12)

    def directions_at(self, points: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        """Of the field, at points of the grid with these tangents."""
        return sphere.normalised(sphere.dipole(points))

    def lines_from(
        self, coordinates: np.ndarray, points: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """The field line of each point of the grid, from 1 there to 0 over the equator."""
        latitude, longitude = sphere.angles(points[:, None])
        start = sphere.mercator(latitude)
        r = (
            np.linalg.norm(points[:, None], axis=2)
            * (np.cosh(start) / np.cosh(start * shares)) ** 2
        )
        return r[..., None] * sphere.unit(sphere.from_mercator(start * shares), longitude)


def local_time(from_noon: Expr) -> Expr:
    return 12 + 12 / np.pi * ufl.atan2(ufl.sin(from_noon), ufl.cos(from_noon))


def frame(latitude: Expr, longitude: Expr) -> tuple[Expr, Expr, Expr]:
    """The unit vectors east, north and up."""
    cos = ufl.cos(longitude)
    sin = ufl.sin(longitude)
    outward = ufl.as_vector([cos, sin, 0])
    polar = ufl.as_vector([0, 0, 1])
    north = ufl.cos(latitude) * polar - ufl.sin(latitude) * outward
    up = ufl.cos(latitude) * outward + ufl.sin(latitude) * polar
    return ufl.as_vector([-sin, cos, 0]), north, up


def dipole_field(latitude: Expr, longitude: Expr) -> Expr:
    """Downwards in the north, and of size 1 at the equator."""
    _, north, up = frame(latitude, longitude)
    return ufl.cos(latitude) * north - 2 * ufl.sin(latitude) * up


def require_polar(kind: str, axes: Mapping[str, Axis], names: list[str]) -> None:
    """That the axes are these, and lie in one hemisphere."""
    if len(axes) != len(names):
        raise InputError(f"geometry.{kind}: it takes the axes {', '.join(names)}, in this order")
    (first, latitude), (second, longitude), *_ = axes.items()
    if first.lower().startswith(("lon", "mlt", "colat")) or second.lower().startswith("lat"):
        raise InputError(f"grid.{first}: geometry.{kind} takes {', '.join(names)}, in this order")
    if max(-latitude.start, latitude.end) > np.pi / 2 + 1e-12 or latitude.periodic:
        raise InputError(
            f"grid.{first}: with geometry.{kind} it is the latitude in radians, and may not pass "
            '"pi/2", as even 1.5708 does'
        )
    if latitude.start <= 0 <= latitude.end:
        raise InputError(
            f"grid.{first}: it reaches the equator, where the field lies flat and geometry.{kind} "
            "does not hold. Keep to one hemisphere, or use geometry.dipole"
        )
    turns = (longitude.end - longitude.start) / (2 * np.pi)
    if turns > 1.001:
        raise InputError(f"grid.{second}: it is the longitude in radians, and spans 2*pi at most")
    if turns > 0.999 and not longitude.periodic:
        raise InputError(f"grid.{second}: it goes all round, so it needs periodic = true")
