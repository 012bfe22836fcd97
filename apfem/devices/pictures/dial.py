"""Polar dials of potential, current and Joule heating, with noon at the top."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apfem.devices.pictures.parts import add_bar, closed, local_components, profiles, signed_map
from apfem.fem.nodes import cell_centres
from apfem.geometry.grid import Grid
from apfem.post.pictures import Style
from apfem.post.solution import Solution
from apfem.runtime.parallel import gathered

LEAST_SPANS = np.radians([5, 90])  # of latitude and longitude, for a dial to show anything


def painter(solution: Solution) -> Callable[[Style], Figure] | None:
    grid = solution.domain
    assert isinstance(grid, Grid)
    latitude, longitude, *_ = grid.axes.values()
    if (np.array([np.ptp(latitude.points), np.ptp(longitude.points)]) < LEAST_SPANS).any():
        return None
    data, upward = solution.to_xarray(), _upward(solution, grid)
    return lambda style: _figure(grid, data, upward, style)


def _upward(solution: Solution, grid: Grid) -> np.ndarray:
    """The current along the field above each cell, that a shell's source or a cap's top takes."""
    if grid.dim == 3:
        top = solution.side(f"{grid.along}_max")
        centres = np.column_stack([top[name] for name in grid.names[:2]])
        upward, sine = top["flux"], top["Z"] / np.linalg.norm([top[x] for x in "XYZ"], axis=0)
    else:
        at = solution.workspace()
        parts = -at.fluxes.cell_means(at.problem.source), cell_centres(grid)
        upward, centres = (gathered(grid.comm, x) for x in parts)
        sine = np.sin(centres[:, 0])
    axes = list(grid.axes.values())[:2]
    table = np.zeros([axis.cells for axis in axes])
    cells = [np.searchsorted(axis.points, x) - 1 for axis, x in zip(axes, centres.T, strict=True)]
    table[*cells] = upward * np.sqrt(1 + 3 * sine**2) / (2 * np.abs(sine))
    return table


def _figure(grid: Grid, data: Any, upward: np.ndarray, style: Style) -> Figure:
    latitude, longitude, *_ = grid.axes.values()
    figure = Figure(figsize=(4.4 * (grid.dim + 1), 5.9), layout="constrained", dpi=150)
    figure.get_layout_engine().set(wspace=0.06)
    dials = [figure.add_subplot(1, grid.dim + 1, i + 1, projection="polar") for i in range(3)]
    phi, heating, where = data.phi.values, data.dissipation.values, ""
    if grid.dim == 3:
        phi, where = phi[..., -1], " at the top"
        radius = np.sqrt(data.X**2 + data.Y**2 + data.Z**2).min().item()
        areas = radius**2 * np.outer(np.diff(np.sin(latitude.points)), np.diff(longitude.points))
        heating = (data.dissipation * data.cell_volume).values.sum(axis=2) / areas
        _column(figure.add_subplot(1, 4, 4), grid, data, heating)

    angles, phi = closed(data[grid.names[1]].values, phi, longitude.periodic)
    signed_map(dials[0], angles, _from_pole(data[grid.names[0]].values), phi, style.label)
    edges, peak = (longitude.points, _from_pole(latitude.points)), 1e6 * np.abs(upward).max() or 1
    image = dials[1].pcolormesh(*edges, 1e6 * upward, cmap="RdBu_r", vmin=-peak, vmax=peak)
    add_bar(dials[1], image, "µA/m², upwards")
    add_bar(dials[2], dials[2].pcolormesh(*edges, 1e3 * heating, cmap="Oranges", vmin=0), "mW/m²")
    titles = f"Potential{where}", f"Field-aligned current{where}", "Joule heating"
    for dial, title in zip(dials, titles, strict=True):
        _label(dial, title, latitude.points)
    return figure


def _column(panel: Any, grid: Grid, data: Any, heating: np.ndarray) -> None:
    """The currents along the line that is heated most."""
    i, j = np.unravel_index(heating.argmax(), heating.shape)
    latitude, longitude, altitude = (data[f"{name}_cell"].values for name in grid.names)
    currents = local_components(data.flux.values[i, j], latitude[i], longitude[j])
    hours = (12 + np.degrees(longitude[j]) / 15) % 24
    profiles(panel, altitude, currents, f"At {np.degrees(latitude[i]):.0f}°, {hours:.1f} MLT")


def _from_pole(latitudes: np.ndarray) -> np.ndarray:
    return 90 - np.degrees(np.abs(latitudes))


def _label(dial: Any, title: str, latitudes: np.ndarray) -> None:
    rim = _from_pole(latitudes).max()
    rings = [x for x in MaxNLocator(5, steps=[1, 2, 5]).tick_values(0, rim) if 0 < x < rim]
    dial.set(theta_offset=np.pi / 2, title=title, rlim=(0, rim), rlabel_position=135)
    dial.set_xticks(np.radians([0, 90, 180, 270]), ["12", "18", "00", "06"])
    dial.set_yticks(
        rings, [f"{np.sign(latitudes[0]) * (90 - x):g}°" for x in rings], fontsize="small"
    )
    dial.grid(True, color="0.6", linewidth=0.4)
