"""The drift, the electric field and the current in each cell, as east, north and up."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from apfem.devices.earth import igrf
from apfem.devices.earth.frame import Frame
from apfem.devices.earth.sphere import EARTH_RADIUS, angles, dipole, local_axes, normalised
from apfem.errors import InputError
from apfem.geometry.grid import Grid
from apfem.model.problem import Problem
from apfem.model.restate import array_of, settable
from apfem.post.quantities.flux import flux, gradient
from apfem.post.quantity import Quantity
from apfem.post.replica import Workspace

EQUATORIAL_FIELD = 2.98e-5  # in T, of IGRF's dipole in 2020
GEOGRAPHIC_FIELDS = (
    *("drift_geographic", "electric_field_geographic", "current_geographic"),
    *("glat", "glon"),
)


class Centres(NamedTuple):
    """Of this rank's cells. `axes` has the grid's east, north and up as rows."""

    points: np.ndarray
    axes: np.ndarray
    b: np.ndarray


def kept_for_map[T](grid: Grid, name: object, make: Callable[[], T]) -> T:
    """For as long as the constants in the grid's map keep their values."""
    values = [array_of(term).tobytes() for term in settable(grid.position)]
    return grid.kept((name, *values), make)


def centres(at: Workspace) -> Centres:
    grid = at.domain
    assert isinstance(grid, Grid)

    def make() -> Centres:
        points, tangents = grid.chart()(grid.cell_centres())
        points = _in_space(at, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
        b = grid.placement.shape.directions_at(points, tangents)
        return Centres(points, local_axes(*angles(points)), b)

    return kept_for_map(grid, "centres", make)


def frame_of(problem: Problem) -> Frame:
    if problem.date is None:
        raise InputError(
            "a geographic place or direction needs a date: give time.start or [ionosphere], or in "
            "Python the problem's `date`"
        )
    igrf.require_known("time.start", problem.date)
    return problem.domain.placement.shape.frame(problem.date)


def _in_space(at: Workspace, vectors: np.ndarray) -> np.ndarray:
    """A section lies at noon, and its components are R, Z and west."""
    return vectors[:, [0, 2, 1]] * [1, -1, 1] if len(at.domain.position) == 2 else vectors


def _current(at: Workspace) -> np.ndarray:
    return _in_space(at, flux.compute(at))


def _electric_field(at: Workspace) -> np.ndarray:
    return -_in_space(at, gradient.compute(at))


def _drift(at: Workspace) -> np.ndarray:
    """E × B / B². Without a date, B is that of the dipole."""
    points, axes, b = centres(at)
    if not at.domain.placement.shape.is_earth:
        raise InputError("drift: it needs the Earth's field, and so its radius in m")
    if at.system.date is None:
        B = EQUATORIAL_FIELD * np.linalg.norm(dipole(points), axis=1)
    else:
        frame = frame_of(at.system)
        up = axes[:, 2] @ frame.axes(float(at.discrete.time))
        altitude = np.linalg.norm(points, axis=1) - EARTH_RADIUS
        B = igrf.strength(frame.start.date(), up, altitude)
    return np.cross(_electric_field(at), b) / B[:, None]


def _magnetic(vectors: Callable[[Workspace], np.ndarray], at: Workspace) -> np.ndarray:
    return np.einsum("cij,cj->ci", centres(at).axes, vectors(at))


def _geographic(vectors: Callable[[Workspace], np.ndarray], at: Workspace) -> np.ndarray:
    return np.einsum("cij,cj->ci", _of_place(Frame.geographic_axes, at), vectors(at))


def _of_place(function: Callable[..., np.ndarray], at: Workspace) -> np.ndarray:
    return function(frame_of(at.system), float(at.discrete.time), normalised(centres(at).points))


def _is_earth(problem: Problem) -> bool:
    return bool(problem.domain.placement.shape.is_earth)


def _quantity(
    name: str, compute: Callable[[Workspace], np.ndarray], needs_flux: bool = True
) -> Quantity:
    is_stored = (lambda _: False) if name in GEOGRAPHIC_FIELDS else _is_earth
    return Quantity(name, compute, "cells", is_stored, needs_flux, name)


VECTORS = {"drift": _drift, "electric_field": _electric_field, "current": _current}
OBSERVABLES = [
    *(_quantity(name, partial(_magnetic, x)) for name, x in VECTORS.items()),
    *(_quantity(f"{name}_geographic", partial(_geographic, x)) for name, x in VECTORS.items()),
    *(_quantity(x.__name__, partial(_of_place, x), False) for x in (Frame.glat, Frame.glon)),
]
