"""Pages of panels with curves. They are small in inches, so that their text is large on a slide."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from apfem.post.pictures.style import DECADES, Style, label_axis, plain
from apfem.post.pictures.units import split

DPI = 200
MOST_NAMED = 12  # curves in a legend
LONGEST_LINE = 26  # letters of a label beside a panel
SEPARATRIX = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


class Key(NamedTuple):
    """A legend for curves in the colours of `hues`."""

    title: str
    names: Sequence[str]


UNNAMED = Key("", [""])  # of one curve


def page(rows: int, columns: int, heading: str, **shared: Any) -> tuple[Figure, Any]:
    size = max(1 + 3.1 * columns, 5.4), max(1.1 + 2.1 * rows, 3.8)
    figure = Figure(figsize=size, layout="constrained", dpi=DPI)
    figure.get_layout_engine().set(wspace=0.05)
    figure.suptitle(heading, wrap=True)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def tiled(count: int, heading: str) -> tuple[Figure, list[Any]]:
    """So many panels, on a page that is wider than high."""
    rows = 1 if count <= 3 else max(2, -(-count // 3))
    figure, panels = page(rows, -(-count // rows), heading)
    for spare in panels.ravel()[count:]:
        spare.remove()
    return figure, list(panels.ravel()[:count])


def hues(count: int) -> list[Any]:
    """For the points of a sweep, from dark to light in their order."""
    if count == 1:
        return ["C0"]
    return list(colormaps["plasma"](np.linspace(0, 0.85, count)))


def label_panel(panel: Any, x: str, y: str) -> None:
    """Once its curves are drawn. An empty label leaves its axis as it is."""
    panel.grid(color="0.9")
    if x:
        label_axis(panel.xaxis, x)
    if y:
        label_axis(panel.yaxis, y)
        text = panel.get_ylabel()
        name, unit = split(text)
        if unit and len(text) > LONGEST_LINE:
            panel.set_ylabel(f"{name}\n({unit})")


def set_scale(panel: Any, style: Style) -> None:
    """Once its curves are drawn."""
    top = panel.yaxis.get_data_interval()[1]
    if style.scale == "log" and top > 0:
        panel.set_yscale("log")
        panel.set_ylim(bottom=max(panel.get_ylim()[0], top / 10**DECADES))


def add_legend(panel: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    if any(names):
        panel.legend(lines[:MOST_NAMED], map(plain, names[:MOST_NAMED]), fontsize="small")


def add_patches(panel: Any, corners: np.ndarray, fills: np.ndarray) -> None:
    """Many flat polygons, with no seams between them."""
    look = {"linewidths": 0, "antialiased": False, "rasterized": True}
    patches = PolyCollection(corners, facecolors=fills, **look)
    patches.set_in_layout(False)  # which would visit each patch
    panel.add_collection(patches, autolim=False)
    panel.update_datalim(corners.reshape(-1, 2))


def add_key(figure: Figure, key: Key) -> None:
    """Beside the page. Of many curves it names some, evenly from the first to the last."""
    if not any(key.names):
        return
    colours = hues(len(key.names))
    shown = np.unique(np.linspace(0, len(colours) - 1, MOST_NAMED).round().astype(int))
    lines = [Line2D([], [], color=colours[i]) for i in shown]
    names = [plain(key.names[i]) for i in shown]
    title = "\n".join(map(plain, key.title.splitlines()))
    legend = figure.legend(lines, names, title=title, loc="outside right center")
    figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)


def save(figure: Figure, path: Path) -> None:
    figure.align_ylabels()
    figure.savefig(path)
