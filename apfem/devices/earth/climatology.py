"""The Earth's ionosphere from PyIRI, NRLMSISE-00 and IGRF, on a lattice that follows the sun.

The models are slow. So they run once for each hour from t = 0, and only for one polar cap if no
more is needed. Tables hold logarithms, by magnetic latitude, longitude from noon, and altitude.
"""

import warnings
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy
from scipy.constants import Boltzmann, atomic_mass, g

from apfem.devices.earth import igrf
from apfem.devices.earth.conductivity import Air, per_electron
from apfem.devices.earth.frame import Frame, the_time
from apfem.devices.earth.sphere import EARTH_RADIUS, angles, unit
from apfem.errors import InputError
from apfem.model.lattice import multilinear

LATITUDES = np.radians(np.linspace(-90, 90, 73))
LONGITUDES = np.radians(np.linspace(0, 360, 73))
ALTITUDES = 1e3 * np.r_[60:140:2, np.geomspace(140, 1000, 33)[:-1], np.geomspace(1000, 1e6, 24)]
LAYER = (ALTITUDES >= 80e3) & (ALTITUDES < 1001e3)  # over which conductances are taken
THINNING = 3  # of the lattice's columns, for the neutral air, which varies slowly
SOUTH, NORTH, GLOBE = range(22), range(51, 73), range(73)  # rows of the lattice
HOUR = 3600.0
MASSES = 28, 32, 16, 4, 1  # of the air's gases
TEMPERATURES = 50, 2900  # in K. Beyond them the model has failed, and so do the collision rates.


class Conditions(NamedTuple):
    """All that the models depend on, besides the time and the place."""

    start: datetime
    f107: float
    ap: float


class Climatology:
    def __init__(self, conditions: Conditions) -> None:
        self._conditions = conditions
        self._rows: range | None = None

    def __call__(
        self,
        name: str,
        t: np.ndarray,
        latitude: np.ndarray,
        longitude: np.ndarray,
        altitude: np.ndarray | None = None,
    ) -> np.ndarray:
        """One of the tables of `models`, at places that broadcast."""
        row = (np.asarray(latitude) - LATITUDES[0]) / (LATITUDES[1] - LATITUDES[0])
        rows = self._rows_with(row)
        indices = [row - rows.start, np.asarray(longitude) % (2 * np.pi) / LONGITUDES[1]]
        if altitude is not None:
            indices.append(_levels(np.asarray(altitude)))
        return np.exp(multilinear(_table(self._conditions, rows, name, the_time(t)), indices))

    def _rows_with(self, row: np.ndarray) -> range:
        if row.size:
            needed = GLOBE
            for cap in SOUTH, NORTH:
                if cap[0] - 1e-9 <= row.min() and row.max() <= cap[-1] + 1e-9:
                    needed = cap
            self._rows = needed if self._rows in (None, needed) else GLOBE
        return self._rows or NORTH


def _levels(altitude: np.ndarray) -> np.ndarray:
    outside = altitude[~((altitude > ALTITUDES[0] - 1e-3) & (altitude < ALTITUDES[-1]))]
    if len(outside):
        raise InputError(
            f"ionosphere: the models run from {ALTITUDES[0] / 1e3:g} to {ALTITUDES[-1] / 1e3:g}"
            f" km, and the grid reaches {outside[0] / 1e3:g} km. Are its lengths in m?"
        )
    return np.interp(altitude, ALTITUDES, np.arange(len(ALTITUDES)))


@lru_cache(maxsize=8)
def _table(conditions: Conditions, rows: range, name: str, t: float) -> np.ndarray:
    return _between_hours(partial(_without_jump, conditions, rows, name), t, 0.0)


@lru_cache(maxsize=80)
def _without_jump(conditions: Conditions, rows: range, name: str, t: float) -> np.ndarray:
    """The models take the season from whole days. So a day's last hour leads over to the next."""

    def logarithm(t: float) -> np.ndarray:
        return np.log(models(conditions, rows, t)[name].clip(1e-100), order="C")

    date = Frame(conditions.start).date(t)
    if date.hour < 23:
        return logarithm(t)
    past = date - date.replace(minute=0, second=0, microsecond=0)
    return _between_hours(logarithm, t, t - past.total_seconds())


def _between_hours(table: Callable[[float], np.ndarray], t: float, origin: float) -> np.ndarray:
    """From those at whole hours after the origin."""
    hours, share = divmod(round((t - origin) / HOUR, 9), 1)
    before = table(origin + hours * HOUR)
    return before + share * (table(origin + (hours + 1) * HOUR) - before) if share else before


@lru_cache(maxsize=2)
def models(conditions: Conditions, rows: range, t: float) -> dict[str, np.ndarray]:
    """In SI. `air_mass` is the density times the scale height."""
    frame = Frame(conditions.start)
    date = frame.date(t)
    igrf.require_known("time.end", date)
    up = unit(LATITUDES[rows, None], LONGITUDES) @ frame.axes(t)
    sun = frame.sun(t)
    B = igrf.strength(date.date(), up[:, :, None], ALTITUDES)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        n = _electrons(date, conditions.f107, up, sun)
        thin = _air(date, conditions, up[::THINNING, ::THINNING])
    air = Air(*map(_on_all_columns, thin))
    daylight = (1 + np.tanh(3 * up @ sun))[..., None] / 2
    each = per_electron(ALTITUDES, daylight, air, B)

    gravity = g * (EARTH_RADIUS / (EARTH_RADIUS + ALTITUDES)) ** 2
    air_mass = 1e6 * sum(air[:5]) * Boltzmann * air.T / gravity
    density = 1e6 * atomic_mass * sum(mass * x for mass, x in zip(MASSES, air, strict=False))
    return each._asdict() | {
        "model_density": n,
        "field_strength": B,
        "sigma_parallel": 1 / (each.by_air / n + each.by_ions),
        "sigma_pedersen": n * each.pedersen,
        "sigma_hall": n * each.hall,
        "conductance_pedersen": np.trapezoid((n * each.pedersen)[..., LAYER], ALTITUDES[LAYER]),
        "conductance_hall": np.trapezoid((n * each.hall)[..., LAYER], ALTITUDES[LAYER]),
        "air_mass": air_mass,
        "scale_height": air_mass / density,
    }


def _electrons(date: datetime, f107: float, up: np.ndarray, sun: np.ndarray) -> np.ndarray:
    iri = igrf.library("PyIRI")
    hours = np.array([date.hour + date.minute / 60 + date.second / 3600])
    # PyIRI scales its F1 layer by the most sunlit of the points that it is given.
    latitude, longitude = np.degrees(angles(np.vstack([up.reshape(-1, 3), sun])))
    day = date.year, date.month, date.day
    *_, density = iri.main_library.IRI_density_1day(
        *day, hours, longitude, latitude, ALTITUDES / 1e3, f107, iri.coeff_dir
    )
    return density[0].T[:-1].reshape(*up.shape[:2], -1)


def _air(date: datetime, conditions: Conditions, up: np.ndarray) -> np.ndarray:
    """The fields of `Air`. Version 0 is NRLMSISE-00. Given the activity, it downloads nothing."""
    latitude, longitude = np.degrees(angles(up[:, :, None]))
    places = np.broadcast_arrays(longitude, latitude, ALTITUDES / 1e3)
    ones = np.ones(places[0].size)
    moments = np.full(len(ones), np.datetime64(date))
    activity = conditions.f107 * ones, conditions.f107 * ones, np.outer(ones, [conditions.ap] * 7)
    msis = igrf.library("pymsis")
    found = msis.calculate(moments, *(x.ravel() for x in places), *activity, version=0)
    densities = 1e-6 * np.nan_to_num(found[:, 1:6].astype(float).T)  # NaN where a gas is absent
    T = found[:, 10].astype(float)
    if not (densities.min() >= 0 and TEMPERATURES[0] < T.min() and T.max() < TEMPERATURES[1]):
        raise InputError(
            f"ionosphere: NRLMSISE-00 fails at {date:%Y-%m-%d %H:%M}, where it gives temperatures "
            f"from {T.min():.0f} to {T.max():.0f} K. Lower ap or f107"
        )
    return np.vstack([densities, T]).clip(1e-30).reshape(-1, *places[0].shape)


def _on_all_columns(thin: np.ndarray) -> np.ndarray:
    logarithms = np.log(thin)
    for axis in 0, 1:
        known = THINNING * np.arange(thin.shape[axis])
        line = scipy.interpolate.make_interp_spline(known, logarithms, k=1, axis=axis)
        logarithms = line(np.arange(known[-1] + 1))
    return np.exp(logarithms)
