"""A dipole grid's potential and currents by latitude and local time, and over the equator."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from apfem.devices.pictures.parts import closed, local_components, profiles, signed_map
from apfem.geometry.grid import Grid
from apfem.post.pictures import Style
from apfem.post.solution import Solution

ROWS = 121  # of latitude


def painter(solution: Solution, radius: Any) -> Callable[[Style], Figure] | None:
    """Only for whole lines, all round the planet."""
    grid = solution.domain
    assert isinstance(grid, Grid)
    foot, s, *longitude = grid.axes.values()
    is_round = longitude and longitude[0].periodic and longitude[0].end - longitude[0].start > 6.28
    is_round = is_round and isinstance(radius, Real | fem.Constant)
    if not (is_round and (s.start, s.end) == (-1, 1) and foot.start > 0):
        return None
    data, surface = solution.to_xarray(), float(radius)
    return lambda style: _figure(grid, data, surface, style)


def _figure(grid: Grid, data: Any, surface: float, style: Style) -> Figure:
    figure = Figure(figsize=(15, 5.6), layout="constrained", dpi=150)
    potential, current, column = figure.subplots(1, 3, width_ratios=[3, 3, 2])
    foot, s, longitude = (data[name].values for name in grid.names)
    ends = np.r_[data.phi.values[::-1, 0], data.phi.values[:, -1]]
    _map(potential, longitude, np.r_[-foot[::-1], foot], ends, style.label)
    potential.set_title("Potential at the lowest altitude")

    *centres, longitude = (data[f"{name}_cell"].values for name in grid.names)
    R, Z = np.hypot(data.X, data.Y).values[..., 0], data.Z.values[..., 0]
    to_cells = RegularGridInterpolator((foot, s), np.stack([np.hypot(R, Z), np.arctan2(Z, R)], -1))
    r, latitude = to_cells(tuple(np.meshgrid(*centres, indexing="ij"))).transpose(2, 0, 1)
    J = local_components(data.flux.values, latitude[..., None], longitude)
    widths = (r * np.cos(latitude))[..., None] * np.diff(grid.axes[grid.names[2]].points)
    rows = np.linspace(-foot[-1], foot[-1], ROWS)
    stream = _current_function(rows, latitude, J["eastward"] * data.cell_volume.values / widths)
    _map(current, longitude, rows, stream / 1e3, "kA, anticlockwise round a peak")
    current.set_title("Height-integrated current function")

    middle, noon = np.abs(centres[1]).argmin(), np.cos(longitude).argmax()
    at_noon = np.cos(longitude) > np.cos(longitude[noon]) - 1e-9
    at_apex = np.abs(centres[1]) < abs(centres[1][middle]) + 1e-9
    over = {name: x[:, at_apex][..., at_noon].mean(axis=(1, 2)) for name, x in J.items()}
    profiles(column, r[:, middle] - surface, over, "Over the equator at noon")
    return figure


def _current_function(rows: np.ndarray, latitude: np.ndarray, eastward: np.ndarray) -> np.ndarray:
    """The current that flows east to the south of each latitude, less a share of the net one."""
    order = np.argsort(latitude.ravel())
    sums = eastward.reshape(len(order), -1)[order].cumsum(axis=0)
    stream = np.column_stack([np.interp(rows, latitude.ravel()[order], x) for x in sums.T])
    return stream - np.outer(np.linspace(0, 1, len(rows)), stream[-1])


def _map(
    panel: Any, longitude: np.ndarray, latitude: np.ndarray, values: np.ndarray, label: str
) -> None:
    order = np.argsort(from_midnight := (longitude + np.pi) % (2 * np.pi))
    angles, values = closed(from_midnight[order], values[:, order], True)
    angles, values = np.r_[angles[-2] - 2 * np.pi, angles], np.c_[values[:, -2], values]
    signed_map(panel, angles * 12 / np.pi, np.degrees(latitude), values, label)
    panel.set(xlabel="magnetic local time (h)", ylabel="magnetic latitude (°)", xlim=(0, 24))
    panel.set_xticks(range(0, 25, 6))
