"""What the pictures of the ionosphere share. They take all but φ to be in SI."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator

from apfem.fem.nodes import Nodes, cell_centres
from apfem.post.layout import OnAxes
from apfem.post.pictures.sheets import MOST_ON_AN_AXIS
from apfem.post.pictures.style import plain, without_offset
from apfem.post.solution import Solution


def layouts(solution: Solution) -> tuple[OnAxes, OnAxes, np.ndarray]:
    """Those of a grid's nodes and of its cells, and the position of this rank's nodes."""
    grid = solution.domain
    nodes = Nodes(grid, solution.phi.function_space)
    return OnAxes(grid.comm, nodes.coordinates), OnAxes(grid.comm, cell_centres(grid)), nodes.points


def shown(count: int) -> np.ndarray:
    """As many of so many indices as a picture can show, with the first and the last."""
    return np.r_[0 : count - 1 : 1 + count // MOST_ON_AN_AXIS, count - 1]


def closed(
    longitudes: np.ndarray, values: np.ndarray, periodic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """With the first column again at the end, if the longitude goes all round."""
    if not periodic:
        return longitudes, values
    return np.r_[longitudes, longitudes[0] + 2 * np.pi], np.c_[values, values[:, :1]]


def local_components(
    vectors: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
) -> dict[str, np.ndarray]:
    outward = (vectors[..., 0] + 1j * vectors[..., 1]) * np.exp(-1j * longitude)
    upward = (outward.real + 1j * vectors[..., 2]) * np.exp(-1j * latitude)
    return {"eastward": outward.imag, "northward": upward.imag, "upward": upward.real}


def signed_map(panel: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str) -> None:
    """Red and blue, with contours that are dashed below zero."""
    peak = np.abs(values).max() or 1
    levels = np.linspace(-peak, peak, 22)
    image = panel.contourf(x, y, values, levels, cmap="RdBu_r", norm=CenteredNorm())
    panel.contour(x, y, values, levels[1:-1:2], colors="0.2", linewidths=0.5)
    add_bar(panel, image, label).locator = MaxNLocator(4, symmetric=True)


def add_bar(panel: Any, image: Any, label: str) -> Any:
    bar = panel.figure.colorbar(image, ax=panel, label=plain(label), location="bottom", shrink=0.85)
    without_offset(bar.ax.xaxis)
    return bar


def profiles(panel: Any, altitude: np.ndarray, currents: dict[str, np.ndarray], title: str) -> None:
    """Up to where the currents across the field have died away."""
    for name, current in currents.items():
        panel.plot(1e6 * current, altitude / 1e3, label=name)
    horizontal = np.abs(currents["eastward"]) + np.abs(currents["northward"])
    top = altitude[horizontal >= 0.05 * horizontal.max()].max()
    top = min(altitude.max(), top + max(top - altitude.min(), 50e3) / 2)
    panel.set(xlabel="current density (µA/m²)", ylabel="altitude (km)", title=title)
    panel.set_ylim(altitude.min() / 1e3 - 1, top / 1e3 + 1)
    panel.grid(color="0.9")
    panel.legend()
