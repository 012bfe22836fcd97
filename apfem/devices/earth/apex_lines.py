"""IGRF's lines in a grid's frame, as their offset in direction from those of its dipole.

A line is named by its highest point: by that one's longitude, and by the `foot` latitude at which
the dipole's line of the same height ends. Along it runs the quasi-dipole latitude, which is the
latitude that the dipole's line has at the same altitude (Richmond, J. Geomag. Geoelectr. 47, 191,
1995). Lines are followed in `share`: the Mercator coordinate of that latitude, over the foot's.
"""

from datetime import datetime
from functools import lru_cache

import numpy as np
import scipy

from apfem.devices.earth import igrf
from apfem.devices.earth.frame import Frame
from apfem.devices.earth.sphere import from_mercator, mercator, normalised, unit
from apfem.errors import InputError

LONGITUDES = 2 * np.pi * np.arange(35) / 35  # an odd number, so that each mode has two phases
FOOT_STEP = np.radians(3)
MERCATOR_STEP = 0.3  # of the feet, which takes over near the pole
STEP = 0.07  # along a line, in the Mercator coordinate
MARGIN = np.radians(3)  # by which the feet may be extrapolated


class Offsets:
    """By the Mercator coordinate of the foot, the share from −1 to 1, and the longitude."""

    def __init__(self, feet: np.ndarray, shares: np.ndarray, offsets: np.ndarray) -> None:
        self._feet = feet[0] - MARGIN, feet[-1] + MARGIN
        modes = np.fft.rfft(offsets, axis=2) / len(LONGITUDES)
        modes[:, :, 1:] *= 2
        values = np.concatenate([modes.real, -modes.imag], axis=2)
        first = scipy.interpolate.make_interp_spline(mercator(feet), values, k=5)
        second = scipy.interpolate.make_interp_spline(shares, first.c, k=5, axis=1)
        coefficients = second.c.swapaxes(0, 1)
        self._splines = [
            scipy.interpolate.NdBSpline((first.t, second.t), coefficients[..., i].copy(), 5)
            for i in range(3)
        ]

    def __call__(
        self, axis: int, foot: np.ndarray, share: np.ndarray, longitude: np.ndarray, *by: int
    ) -> np.ndarray:
        """A Cartesian component, or its derivative by these of the three other arguments."""
        # A grid's points share few places in the meridian, and few longitudes.
        places, place = _distinct(foot + 1j * share)
        longitudes, angle = _distinct(np.asarray(longitude))
        self._require_traced(from_mercator(places.real))
        orders = by.count(0), by.count(1)
        modes = self._splines[axis](np.c_[places.real, places.imag], nu=orders)
        m = np.arange(modes.shape[1] // 2)
        waves = (1j * m) ** by.count(2) * np.exp(1j * np.outer(longitudes, m))
        waves = np.c_[waves.real, waves.imag]
        if len(places) * len(longitudes) <= 8 * np.broadcast(place, angle).size:
            return (modes @ waves.T)[place, angle]
        return np.einsum("...m,...m->...", modes[place], waves[angle])

    def _require_traced(self, feet: np.ndarray) -> None:
        for foot in feet[(feet < self._feet[0]) | (feet > self._feet[1])][:1]:
            raise InputError(
                f"geometry.apex: the line from {np.degrees(foot):.3g}° is beyond the grid's"
            )


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, index = np.unique(np.round(values, 13), return_inverse=True)
    return distinct, index.reshape(np.shape(values))


@lru_cache(maxsize=4)
def traced(date: datetime, degree: int, base: float, first: float, last: float) -> Offsets:
    """The lines between these feet, down to the radius `base`."""
    feet = _spread(first, last)
    shares = np.linspace(0, 1, 1 + max(10, round(mercator(feet[-1]) / STEP)))
    lines = _Lines(date, degree, base, feet)
    south, north = lines.directions(shares)
    directions = np.concatenate([south[:, :0:-1], north], axis=1)
    shares = np.r_[-shares[:0:-1], shares]
    latitudes = from_mercator(np.outer(mercator(feet), shares))
    return Offsets(feet, shares, directions - unit(latitudes[..., None], LONGITUDES))


def _spread(first: float, last: float) -> np.ndarray:
    feet = np.linspace(first, last, 1000)
    steps = feet / FOOT_STEP + mercator(feet) / MERCATOR_STEP
    return np.interp(np.linspace(steps[0], steps[-1], 7 + int(np.ptp(steps))), steps, feet)


class _Lines:
    """Arrays are by foot and longitude, and where they are followed, by hemisphere before that."""

    def __init__(self, date: datetime, degree: int, base: float, feet: np.ndarray) -> None:
        self._date = date
        self._degree = degree
        self._axes = Frame(date).axes(0)
        self._ends = mercator(feet)[:, None]
        self._heights = base / np.cos(feet[:, None]) ** 2

    def directions(self, shares: np.ndarray) -> np.ndarray:
        """By hemisphere, foot, share and longitude."""
        points = [np.stack([self._apices()] * 2)]
        reached = [np.zeros(points[0].shape[:-1])]
        stretch = np.ones(reached[0].shape)  # of the last step's length over the dipole's
        for share in shares[1:]:
            wanted = share * self._ends - reached[-1]
            w = reached[-1] + wanted / 2
            length = self._heights * np.sqrt(1 + 3 * np.tanh(w) ** 2) / np.cosh(w) ** 2 * wanted
            points.append(self._step(points[-1], stretch * length))
            reached.append(np.arccosh(np.sqrt(self._heights / np.linalg.norm(points[-1], axis=-1))))
            stretch *= wanted / (reached[-1] - reached[-2])
        found = np.stack(reached, axis=-1) / self._ends[..., None]
        ups = normalised(np.stack(points, axis=-2))
        result = np.empty_like(ups)
        for line in np.ndindex(stretch.shape):
            result[line] = scipy.interpolate.make_interp_spline(found[line], ups[line], 5)(shares)
        return normalised(result).swapaxes(2, 3)

    def _b(self, points: np.ndarray) -> np.ndarray:
        return normalised(igrf.field(self._date, points @ self._axes, self._degree) @ self._axes.T)

    def _apices(self) -> np.ndarray:
        """Where the field is level, by the secant method in latitude."""

        def slope(latitude: np.ndarray) -> np.ndarray:
            up = unit(latitude, LONGITUDES)
            return np.tan(np.arcsin((self._b(self._heights[..., None] * up) * up).sum(axis=-1)))

        latitude = np.zeros((len(self._heights), len(LONGITUDES)))
        value = slope(latitude)
        gradient = np.full_like(value, -2)  # the dipole's
        while np.abs(value).max() > 1e-9:
            step = -value / gradient
            latitude = latitude + step
            value, before = slope(latitude), value
            np.divide(value - before, step, out=gradient, where=np.abs(step) > 1e-9)
        return self._heights[..., None] * unit(latitude, LONGITUDES)

    def _step(self, x: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Runge and Kutta's, against the field in the south and with it in the north."""
        h = (np.array([-1, 1])[:, None, None] * length)[..., None]
        k1 = self._b(x)
        k2 = self._b(x + h / 2 * k1)
        k3 = self._b(x + h / 2 * k2)
        k4 = self._b(x + h * k3)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
