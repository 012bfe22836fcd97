"""The colours of φ, and the bar that explains them."""

import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.tri import Triangulation

from apfem.errors import InputError, OptionWarning
from apfem.post.pictures.style import DECADES, label_axis
from apfem.runtime.parallel import largest, smallest


def colours_for(comm: MPI.Comm, phi: np.ndarray, scale: str) -> ScalarMappable:
    """Two hues for two signs."""
    low, high = smallest(comm, phi), largest(comm, phi)
    if scale not in ("linear", "log"):
        raise InputError(f'scale: expected "linear" or "log", not {scale!r:.60}')
    if scale == "log" and high > 0:
        low = np.clip(smallest(comm, phi[phi > 0]), high / 10**DECADES, high / 1.01)
        return ScalarMappable(LogNorm(low, high), "viridis")
    if scale == "log":
        message = "plot.scale: φ is nowhere positive, so the scale is linear"
        warnings.warn(message, OptionWarning, stacklevel=4)
    if min(-low, high) > 0.05 * (high - low):
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    return linear(low, high, "viridis")


def colours_of(values: np.ndarray, scale: str) -> ScalarMappable:
    """For values that one rank has. Any that are nowhere positive get a linear scale."""
    return colours_for(MPI.COMM_SELF, values, scale if values.max() > 0 else "linear")


def linear(low: float, high: float, hues: str) -> ScalarMappable:
    """A range that is only rounding shows as one colour."""
    margin = 0 if high - low > 1e-9 * abs(high) else 1e-3 * abs(high) or 1
    return ScalarMappable(Normalize(low - margin, high + margin), hues)


def paint(panel: Any, mesh: Triangulation, values: np.ndarray, colours: ScalarMappable) -> None:
    norm = colours.norm
    values = values.clip(norm.vmin, norm.vmax)
    look = {"shading": "gouraud", "rasterized": True, "cmap": colours.cmap, "norm": norm}
    panel.tripcolor(mesh, values, **look).set_in_layout(False)  # which would visit each triangle


def lit(colours: ScalarMappable, values: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The RGB of faces under a lamp, so that a surface of one colour shows its shape."""
    facing = np.abs(normals @ [0.2, -0.5, 0.84]) / (np.linalg.norm(normals, axis=1) + 1e-300)
    rgb = colours.to_rgba(values.clip(colours.norm.vmin, colours.norm.vmax))[:, :3]
    return rgb * (0.6 + 0.4 * facing[:, None]) + (1 - rgb) * 0.5 * facing[:, None] ** 4


def add_contours(
    panel: Any, mesh: Triangulation, values: np.ndarray, colours: ScalarMappable
) -> None:
    norm = colours.norm
    values, levels = values.clip(norm.vmin, norm.vmax), norm.inverse(np.linspace(0, 1, 14)[1:-1])
    panel.tricontour(mesh, values, levels, colors="0.15", linewidths=0.4, alpha=0.6)


def add_bar(
    panels: Sequence[Any], colours: ScalarMappable, label: str, values: np.ndarray, **place: float
) -> None:
    """An arrow marks an end that the values pass."""
    passes = int(values.min() < colours.norm.vmin) + 2 * int(values.max() > colours.norm.vmax)
    extend = ("neither", "min", "max", "both")[passes]
    bar = panels[0].figure.colorbar(colours, ax=panels, extend=extend, **place)
    label_axis(bar.ax.yaxis, label)
