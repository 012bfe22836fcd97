"""The International Geomagnetic Reference Field, from ppigrf, in geographic X, Y and Z."""

import warnings
from datetime import date, datetime, time
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

import numpy as np
import scipy

from apfem.devices.earth.sphere import EARTH_RADIUS, angles, local_axes, normalised
from apfem.errors import InputError
from apfem.model.lattice import multilinear

HIGHEST_DEGREE = 13
STEP = np.radians(1)  # of the table of the field's strength
DEPTHS = np.linspace(0, 1, 25)  # √(1 − R/r) in that table, which crowds the levels near the ground


def library(name: str) -> Any:
    """One of those that the extra `ionosphere` installs."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return import_module(name)
    except ImportError as error:
        raise InputError(
            f"ionosphere: it needs {error.name}, of the extra: pip install 'apfem[ionosphere]'"
        ) from None


@cache
def _years() -> tuple[datetime, datetime]:
    dates = library("ppigrf.ppigrf").read_shc()[0].index
    return dates[0], dates[-1]


def require_known(key: str, moment: datetime) -> None:
    first, last = _years()
    if not first <= moment <= last:
        raise InputError(
            f"{key}: IGRF runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, and does not reach "
            f"{moment:%Y-%m-%d}"
        )


def field(moment: datetime, points: np.ndarray, degree: int = HIGHEST_DEGREE) -> np.ndarray:
    """In T, at points in m."""
    require_known("time", moment)
    latitude, longitude = angles(points)
    radius = np.linalg.norm(points, axis=-1) / 1e3
    place = radius, np.clip(90 - np.degrees(latitude), 1e-7, 180 - 1e-7), np.degrees(longitude)
    with warnings.catch_warnings(action="ignore"):
        up, south, east = library("ppigrf").igrf_gc(*place, moment, max_degree=degree)
    local = 1e-9 * np.stack([east[0], -south[0], up[0]], axis=-1)
    return np.einsum("...i,...ij->...j", local, local_axes(latitude, longitude))


@lru_cache
def pole(moment: datetime) -> np.ndarray:
    """The dipole's northern one, where its field points down."""
    upward = field(moment, EARTH_RADIUS * np.eye(3), degree=1).diagonal()
    return -normalised(upward)


def strength(day: date, up: np.ndarray, altitude: np.ndarray) -> np.ndarray:
    """|B| in T, from a table, since the series is slow. `up` is the direction of each point."""
    latitude, longitude = angles(up)
    nearness = EARTH_RADIUS / (EARTH_RADIUS + altitude)
    depth = np.sqrt(np.clip(1 - nearness, 0, 1))
    indices = (latitude + np.pi / 2) / STEP, (longitude + np.pi) / STEP, depth / DEPTHS[1]
    return multilinear(_reduced_strength(day), indices) * nearness**3


@lru_cache(maxsize=2)
def _reduced_strength(day: date) -> np.ndarray:
    """r³ |B| is so smooth that splines through a few values give it."""
    latitudes = np.radians(np.linspace(-90, 90, 25))
    longitudes = np.radians(np.linspace(-180, 180, 37))
    nearness = np.array([0.005, 0.3, 0.55, 0.75, 0.9, 1])  # R / r
    up = local_axes(*np.meshgrid(latitudes, longitudes, indexing="ij"))[..., 2, :]
    points = EARTH_RADIUS * up[:, :, None] / nearness[:, None]
    table = np.linalg.norm(field(datetime.combine(day, time()), points), axis=-1) / nearness**3
    table[:, -1] = table[:, 0]
    spline = scipy.interpolate.CubicSpline
    table = spline(latitudes, table, axis=0)(np.linspace(-np.pi / 2, np.pi / 2, 181))
    table = spline(longitudes, table, axis=1, bc_type="periodic")(np.linspace(-np.pi, np.pi, 361))
    return np.ascontiguousarray(spline(nearness, table, axis=2)(1 - DEPTHS**2))
