"""A dipole grid's potential and currents by latitude and local time, and over the equator."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from apfem.devices.pictures.parts import (
    add_bar,
    closed,
    in_kilovolts,
    layouts,
    profiles,
    shown,
    signed_map,
)
from apfem.fem.functions import rows_of
from apfem.geometry.grid import Grid
from apfem.post.layout import OnAxes, Spread
from apfem.post.pictures import Style
from apfem.post.solution import Solution

ROWS = 121  # of latitude


class Meridian(NamedTuple):
    """The radius and the latitude that the cells have at every longitude, and where noon is."""

    r: np.ndarray
    latitude: np.ndarray
    noon: float


def painter(solution: Solution, radius: Any, noon: float) -> Callable[[Style], Figure] | None:
    """Only for whole lines, all round the planet. The sun is at the longitude `noon`."""
    grid = solution.domain
    assert isinstance(grid, Grid)
    foot, s, *longitude = grid.axes.values()
    is_round = longitude and longitude[0].periodic and longitude[0].end - longitude[0].start > 6.28
    is_round = is_round and isinstance(radius, Real | fem.Constant)
    if not (is_round and (s.start, s.end) == (-1, 1) and foot.start > 0):
        return None
    nodes, cells, points = layouts(solution)
    feet = shown(nodes.shape[0])
    angles = shown(nodes.shape[2])
    ends = Spread(nodes, rows_of(solution.phi)).part(feet, [0, -1], angles)
    foot_latitudes = np.r_[-nodes.levels[0][feet[::-1]], nodes.levels[0][feet]]
    phi = np.r_[ends[::-1, 0], ends[:, 1]]
    r, latitude = _in_meridian(Spread(nodes, points), nodes, cells)
    meridian = Meridian(r, latitude, noon)
    stream = _current_function(solution, grid, cells, meridian)
    at_noon = _over_equator(solution, cells, meridian, float(radius))

    def figure(style: Style) -> Figure:
        figure = Figure(figsize=(15, 5.6), layout="constrained", dpi=150)
        potential, current, column = figure.subplots(1, 3, width_ratios=[3, 3, 2])
        label, unit = in_kilovolts(style.label)
        _map(potential, nodes.levels[2][angles] - noon, foot_latitudes, phi / unit, label)
        potential.set_title("Potential at the lowest altitude")
        _map(current, *stream, "kA, anticlockwise round a peak")
        current.set_title("Height-integrated current function")
        profiles(column, *at_noon, "Over the equator at noon")
        figure.suptitle(style.heading("potential and currents"), fontsize="x-large")
        return figure

    return figure


def _in_meridian(points: Spread, nodes: OnAxes, cells: OnAxes) -> np.ndarray:
    """The radius and the latitude of each cell. A dipole's line has cos² in proportion to r."""
    r = np.linalg.norm(points.part(slice(None), slice(None), [0])[:, :, 0], axis=2)
    cosine = np.cos(nodes.levels[0])[:, None] * np.sqrt(r / r[:, :1])
    latitude = np.sign(nodes.levels[1]) * np.arccos(cosine.clip(max=1))
    at = RegularGridInterpolator(nodes.levels[:2], np.stack([r, latitude], axis=-1))
    return at(tuple(np.meshgrid(*cells.levels[:2], indexing="ij"))).transpose(2, 0, 1)


def _current_function(
    solution: Solution, grid: Grid, cells: OnAxes, meridian: Meridian
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kA that flow east to the south of each latitude, less a share of the net current."""
    i, j, k = cells.indices
    r, latitude, noon = meridian
    foot, _, around = grid.axes.values()
    widths = (r * np.cos(latitude))[i, j] * np.diff(around.points)[k]
    eastward = rows_of(solution.current)[:, 0] * rows_of(solution.cell_volume) / widths

    # A row lies between two cells in their order from the south, so only the sums to those count.
    rows = np.linspace(-foot.end, foot.end, ROWS)
    order = np.argsort(latitude.ravel())
    places = np.interp(rows, latitude.ravel()[order], np.arange(len(order)))
    marks = np.union1d(np.floor(places), np.ceil(places))
    bands = np.searchsorted(marks, np.argsort(order)).reshape(latitude.shape)
    sums = np.zeros((len(marks) + 1, around.cells))
    np.add.at(sums, (bands[i, j], k), eastward)
    sums = grid.comm.allreduce(sums)[:-1].cumsum(axis=0)
    stream = np.column_stack([np.interp(places, marks, x) for x in sums.T])
    stream -= np.outer(np.linspace(0, 1, ROWS), stream[-1])
    return cells.levels[2] - noon, rows, stream / 1e3


def _over_equator(
    solution: Solution, cells: OnAxes, meridian: Meridian, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The altitudes, and the currents there at noon."""
    _, s, longitude = cells.levels
    sunward = np.cos(longitude - meridian.noon)
    at_noon = np.flatnonzero(sunward > sunward.max() - 1e-9)
    at_apex = np.flatnonzero(np.abs(s) < np.abs(s).min() + 1e-9)
    currents = Spread(cells, rows_of(solution.current)).part(slice(None), at_apex, at_noon)
    return meridian.r[:, np.abs(s).argmin()] - radius, currents.mean(axis=(1, 2))


def _map(
    panel: Any, longitude: np.ndarray, latitude: np.ndarray, values: np.ndarray, label: str
) -> None:
    from_midnight = (longitude + np.pi) % (2 * np.pi)
    order = np.argsort(from_midnight)
    angles, values = closed(from_midnight[order], values[:, order], True)
    angles = np.r_[angles[-2] - 2 * np.pi, angles]
    values = np.c_[values[:, -2], values]
    add_bar(panel, signed_map(panel, angles * 12 / np.pi, np.degrees(latitude), values), label)
    panel.set(xlabel="magnetic local time (h)", ylabel="magnetic latitude (°)", xlim=(0, 24))
    panel.set_xticks(range(0, 25, 6))
