"""Magnetograms, and maps of the magnetic perturbation."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from apfem.devices.earth.magnetometers import COMPONENTS
from apfem.devices.pictures.dial import View
from apfem.devices.pictures.parts import add_bar, signed_map
from apfem.geometry.grid import Grid
from apfem.post.pictures import Style
from apfem.post.pictures.history import against_time
from apfem.post.pictures.panels import DPI, save
from apfem.post.pictures.style import plain

MOST_STATIONS = 12

type Columns = Mapping[str, np.ndarray]


def draw_magnetogram(path: Path, history: Columns, names: list[str], style: Style) -> None:
    """A row to each of the first stations."""
    shown = names[:MOST_STATIONS]
    figure = Figure(figsize=(7.5, 1.5 + 1.2 * len(shown)), layout="constrained", dpi=DPI)
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, shown, strict=True):
        curves = {part: history[f"magnetometers.{name}.{part}"] for part in COMPONENTS}
        lines = against_time(panel, history["time"], curves, style)
        panel.set_ylabel(f"{plain(name)}\n(nT)")
        panel.label_outer()
    figure.legend(lines, COMPONENTS, loc="outside lower center", ncols=3)
    some = f", the first {len(shown)} of {len(names)} stations" if len(shown) < len(names) else ""
    figure.suptitle(style.heading(f"magnetic perturbation{some}"))
    save(figure, path)


def draw_map(path: Path, columns: Columns, grid: Grid, style: Style) -> None:
    """`columns` are by latitude and local time."""
    latitudes = np.radians(columns["latitude"][:, 0])
    longitudes = np.unwrap((columns["mlt"][0] - 12) * np.pi / 12)
    around = list(grid.axes.values())[grid.placement.shape.longitude_axis]
    view = View((latitudes[0], latitudes[-1]), False, around.periodic)
    where = ""
    if latitudes[0] * latitudes[-1] > 0:
        view = View.of(grid)
        where = f", {view.hemisphere}"
    figure = Figure(figsize=(13.2, 5.9), layout="constrained", dpi=150)
    figure.get_layout_engine().set(wspace=0.06)
    peak = max(np.abs(columns[part]).max() for part in COMPONENTS)
    frame = "geographic" if "glat" in columns else "magnetic"
    for i, part in enumerate(COMPONENTS):
        panel = view.panel(figure, 1, 3, i + 1)
        x, y, values = view.of_nodes(latitudes, longitudes, columns[part])
        add_bar(panel, signed_map(panel, x, y, values, peak), "nT")
        view.label(panel, "Up" if part == "up" else f"{part.title()}, {frame}")
    altitude = columns["altitude"].flat[0] / 1e3
    height = f"at {altitude:g} km" if altitude else "on the ground"
    figure.suptitle(style.heading(f"magnetic perturbation {height}{where}"), fontsize="x-large")
    figure.savefig(path, bbox_inches="tight")
