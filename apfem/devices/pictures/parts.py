"""What the pictures of the ionosphere share. They take all but φ to be in SI."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import MaxNLocator

from apfem.fem.nodes import Nodes
from apfem.post.layout import OnAxes
from apfem.post.pictures.sheets import MOST_ON_AN_AXIS
from apfem.post.pictures.style import plain, without_offset
from apfem.post.pictures.units import split
from apfem.post.solution import Solution


def layouts(solution: Solution) -> tuple[OnAxes, OnAxes, np.ndarray]:
    """Those of a grid's nodes and of its cells, and the position of this rank's nodes."""
    grid = solution.domain
    nodes = Nodes(grid, solution.phi.function_space)
    return (
        OnAxes(grid.comm, nodes.coordinates),
        OnAxes(grid.comm, grid.cell_centres()),
        nodes.points,
    )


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


def in_kilovolts(label: str) -> tuple[str, float]:
    """The label of the potential, and its unit in that of φ. With no unit, φ is in V."""
    name, unit = split("potential" if label == "φ" else label)
    return (f"{name} (kV)", 1e3) if unit in ("", "V") else (label, 1)


def signed_map(
    panel: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, peak: float = 0.0
) -> Any:
    """Red and blue, with contours that are dashed below zero."""
    peak = peak or np.abs(values).max() or 1
    levels = np.linspace(-peak, peak, 22)
    image = panel.contourf(x, y, values, levels, cmap="RdBu_r", norm=CenteredNorm())
    panel.contour(x, y, values, levels[1:-1:2], colors="0.2", linewidths=0.5)
    return image


def add_bar(panel: Any, image: Any, label: str) -> None:
    bar = panel.figure.colorbar(image, ax=panel, label=plain(label), location="bottom", shrink=0.85)
    without_offset(bar.ax.xaxis)
    if isinstance(image.norm, CenteredNorm):
        bar.locator = MaxNLocator(4, symmetric=True)


def profiles(panel: Any, altitude: np.ndarray, currents: np.ndarray, title: str) -> None:
    """Up to where the currents across the field have died away. They are east, north and up."""
    for name, current in zip(("eastward", "northward", "upward"), currents.T, strict=True):
        panel.plot(1e6 * current, altitude / 1e3, label=name)
    horizontal = np.abs(currents[:, :2]).sum(axis=1)
    top = altitude[horizontal >= 0.05 * horizontal.max()].max()
    top = min(altitude.max(), top + max(top - altitude.min(), 50e3) / 2)
    panel.set(xlabel="current density (µA/m²)", ylabel="altitude (km)", title=title)
    panel.set_ylim(altitude.min() / 1e3 - 1, top / 1e3 + 1)
    panel.grid(color="0.9")
    panel.legend()
