"""How a grid lies on the Earth. Its Z is the dipole's axis, and the sun is in its (X, Z) plane."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

import numpy as np

from apfem.devices.earth import igrf
from apfem.devices.earth.sphere import angles, local_axes, normalised, unit

JULIAN_2000 = 2451544.5  # at the start of that year

type OfPlace = Callable[["Frame", float, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Frame:
    """`start` is the date at t = 0, in UT.

    The Earth turns beneath the grid. One that `corotates` has the sun in its plane only at t = 0.
    """

    start: datetime
    corotates: bool = False

    def date(self, t: float) -> datetime:
        return self.start + timedelta(seconds=t)

    def sun(self, t: float) -> np.ndarray:
        """Its geographic direction."""
        day = JULIAN_2000 + (self.date(t) - datetime(2000, 1, 1)) / timedelta(days=1)
        longitude, latitude = igrf.library("PyIRI").main_library.subsolar_point(day)
        return unit(np.radians(latitude), np.radians(longitude))

    def axes(self, t: float) -> np.ndarray:
        """The grid's X, Y and Z, as rows of geographic components."""
        pole = igrf.pole(self.start)
        dusk = normalised(np.cross(pole, self.sun(0 if self.corotates else t)))
        return np.array([np.cross(dusk, pole), dusk, pole])

    def noon(self, t: float) -> float:
        """The longitude on the grid at which the sun is."""
        return float(angles(self.axes(t) @ self.sun(t))[1])

    def glat(self, t: float, up: np.ndarray) -> np.ndarray:
        """The geographic latitude in degrees, of these directions on the grid."""
        return np.degrees(angles(up @ self.axes(t))[0])

    def glon(self, t: float, up: np.ndarray) -> np.ndarray:
        """The east longitude, from 0 to 360°."""
        return np.degrees(angles(up @ self.axes(t))[1]) % 360

    def slt(self, t: float, up: np.ndarray) -> np.ndarray:
        """The solar local time in hours. The sun is highest at 12."""
        return (12 + (self.glon(t, up) - np.degrees(angles(self.sun(t))[1])) / 15) % 24

    def zenith_angle(self, t: float, up: np.ndarray) -> np.ndarray:
        """The sun's, in degrees."""
        return np.degrees(np.arccos(np.clip(up @ self.axes(t) @ self.sun(t), -1, 1)))

    def geographic_axes(self, t: float, up: np.ndarray) -> np.ndarray:
        """Matrices whose rows are geographic east, north and up, on the grid."""
        axes = self.axes(t)
        return local_axes(*angles(up @ axes)) @ axes.T

    def declination(self, t: float, up: np.ndarray) -> np.ndarray:
        """The angle by which the grid's north lies east of geographic north, in radians."""
        east, north, _ = np.moveaxis(local_axes(*angles(up)) @ self.axes(t)[:, 2], -1, 0)
        return np.arctan2(-east, north)

    def by_angles(self, function: OfPlace) -> Callable[..., np.ndarray]:
        """One of the methods above, for columns of latitude, longitude and time."""
        return partial(_by_angles, function, self)


def the_time(column: np.ndarray | float) -> float:
    """All points that are looked up together have the same."""
    return float(np.ravel(column)[0]) if np.size(column) else 0.0


def _by_angles(
    function: OfPlace, frame: Frame, latitude: np.ndarray, longitude: np.ndarray, t: np.ndarray
) -> np.ndarray:
    return function(frame, the_time(t), unit(latitude, longitude))
