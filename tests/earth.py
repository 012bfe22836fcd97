"""Small problems round the Earth, and its frames by formulas that apfem does not use."""

from datetime import datetime

import numpy as np
import ppigrf
from helpers import WORLD, everywhere

import apfem
from apfem.case.case import Case
from apfem.fem.functions import rows_of

EARTH, RADIUS, MU_0 = 6.3712e6, 6.5e6, 4e-7 * np.pi
EQUINOX = datetime(2020, 3, 21, 12)
QUIET = {"time": EQUINOX, "f107": 120, "ap": 4}


def polar_axes(cells, north=1, rim=45, around=None):
    """And the name of the rim."""
    ends = sorted(north * np.radians([rim, 90]))
    turn = apfem.Axis(0, 2 * np.pi, around or 2 * cells, periodic=True)
    side = "latitude_min" if north > 0 else "latitude_max"
    return {"latitude": apfem.Axis(*ends, cells), "longitude": turn}, side


def shell_case(folder=None, cells=(8, 12), **sections):
    grid = {
        "latitude": {"range": ["pi/4", "pi/2"], "cells": cells[0]},
        "longitude": {"range": ["-pi", "pi"], "cells": cells[1], "periodic": True},
    }
    return Case({"grid": grid, "geometry": {"shell": {}}} | sections, folder, WORLD).problem


def in_cells(solution, *names):
    """The coordinates of all cells' centres, and these fields there."""
    centres = everywhere(solution.domain.cell_centres()).T
    return centres, *(everywhere(rows_of(getattr(solution, name))) for name in names)


def unit(latitude, longitude):
    """From degrees."""
    a, b = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)], axis=-1)


def east_north_up(points):
    up = points / np.linalg.norm(points, axis=-1, keepdims=True)
    east = np.cross([0, 0, 1], up)
    east /= np.linalg.norm(east, axis=-1, keepdims=True)
    return np.stack([east, np.cross(up, east), up], axis=-2)


def sun(date):
    """Its geographic direction, by Spencer's series (1971), which are good to 0.3°."""
    hours = date.hour + date.minute / 60
    g = 2 * np.pi * (date.timetuple().tm_yday - 1 + (hours - 12) / 24) / 365.25
    waves = np.array([1, *(f(k * g) for k in (1, 2) for f in (np.cos, np.sin))])
    declination = waves @ [0.006918, -0.399912, 0.070257, -0.006758, 0.000907]
    ahead = waves @ [0.000075, 0.001868, -0.032077, -0.014615, -0.040849]
    return unit(np.degrees(declination), 180 - 15 * hours - np.degrees(ahead))


def solar_magnetic(date):
    """The grid's X, Y and Z as rows. The pole is IGRF's for 2020."""
    pole = unit(80.59, -72.68)
    dusk = np.cross(pole, sun(date))
    dusk /= np.linalg.norm(dusk)
    return np.array([np.cross(dusk, pole), dusk, pole])


def igrf(points, date=EQUINOX):
    """In T, at geographic points."""
    r = np.linalg.norm(points, axis=-1)
    place = np.degrees([np.arccos(points[..., 2] / r), np.arctan2(points[..., 1], points[..., 0])])
    up, south, east = (x[0] for x in ppigrf.igrf_gc(r / 1e3, *place, date))
    local = 1e-9 * np.stack([east, -south, up], axis=-1)
    return np.einsum("...i,...ij->...j", local, east_north_up(points))
