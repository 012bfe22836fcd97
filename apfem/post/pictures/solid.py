"""Paint a cutaway in a 3D panel, with its grid lines and the axes of space."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from apfem.post.pictures.colours import lit
from apfem.post.pictures.cutaway import ELEVATION, Cutaway, View
from apfem.post.pictures.style import Style, tick_text

WIDTH = 5  # in inches, with the labels
LEAST_SIDE = 0.25  # of the box, as a share of its longest, to leave room for the ticks
MARGIN = 0.04  # likewise, to part the ticks of two axes where they meet


def add_solids(
    figure: Figure, solid: Cutaway, names: list[str], colours: ScalarMappable, style: Style
) -> None:
    """Widen the figure by a column on the left, with a panel for each function.

    They go into `figure.artists`, so that `figure.axes` is the same with a map as without.
    """
    figure.set_figwidth(figure.get_figwidth() + WIDTH)
    share = WIDTH / figure.get_figwidth()
    figure.set_layout_engine("compressed", rect=(share, 0, 1 - share, 1))
    height = 1 / len(names)
    for i, name in enumerate(names):
        panel = Axes3D(figure, (0, 1 - (i + 0.89) * height, 0.88 * share, 0.75 * height))
        figure.artists.append(panel)  # `add_artist` would reset its projection
        _paint(panel, solid, i, colours)
        _frame(panel, solid.corners.reshape(-1, 3), solid.view, style)
        panel.set_title("\n".join(filter(None, [name, _caption(solid.view)])), pad=12)


def _caption(view: View) -> str:
    names = " and ".join(name for name, x in zip("XYZ", view.stretch, strict=True) if x > 1)
    stretched = f",\nwith {names} stretched {view.stretch.max():g} times" if names else ""
    return "the domain, cut open" + stretched


def _paint(panel: Any, solid: Cutaway, index: int, colours: ScalarMappable) -> None:
    """Matplotlib hides nothing: it paints polygons from far to near, by their centres."""
    eye, stretch = solid.view.eye, solid.view.stretch
    shown = solid.corners * stretch
    normals = np.cross(shown[:, 2] - shown[:, 0], shown[:, 3] - shown[:, 1])
    is_seen = normals @ eye > 0
    patches = solid.corners[is_seen]
    fill = lit(colours, solid.values[index][is_seen].mean(axis=1), normals[is_seen])

    # Each piece of a line slides along the line of sight, to just in front of its own patch.
    patch, corner = np.nonzero(solid.is_line[is_seen])
    lines = patches[patch[:, None], (corner[:, None] + [0, 1, 1, 0]) % 4]
    behind = (patches[patch] - lines).mean(axis=1) * stretch @ eye
    behind += 1e-6 * np.ptp(shown @ eye)
    lines = lines + behind[:, None, None] * eye / stretch
    is_dark = fill[patch] @ [0.3, 0.6, 0.1] < 0.5
    ink = (fill[patch] + is_dark[:, None]) / 2

    rgb = np.vstack([fill, ink])
    polygons = np.vstack([patches, lines])
    look = {"facecolors": rgb, "edgecolors": rgb, "linewidths": 0.5, "rasterized": True}
    panel.add_collection3d(Poly3DCollection(polygons, **look)).set_in_layout(False)


def _frame(panel: Any, points: np.ndarray, view: View, style: Style) -> None:
    low, high = points.min(axis=0), points.max(axis=0)
    sides = (high - low) * view.stretch
    sides = sides.clip(LEAST_SIDE * sides.max()) + MARGIN * sides.max()
    reach = sides / view.stretch / 2
    limits = np.c_[(low + high) / 2 - reach, (low + high) / 2 + reach]
    panel.set(xlim=limits[0], ylim=limits[1], zlim=limits[2])
    panel.set_box_aspect(sides)
    panel.set_proj_type("ortho")
    panel.view_init(ELEVATION, view.azimuth)
    for name, side, ends in zip("xyz", sides, limits, strict=True):
        panel.locator_params(axis=name, nbins=max(2, round(5 * side / sides.max())))
        _label(getattr(panel, f"{name}axis"), name.upper(), np.abs(ends).max(), style)
    panel.tick_params(axis="z", pad=6)
    panel.zaxis.labelpad = 10
    panel.grid(False)


def _label(axis: Any, name: str, largest: float, style: Style) -> None:
    """A power of ten goes into the label, since Matplotlib would print the two over each other."""
    power = 0 if 0.01 < largest < 1e4 else int(np.floor(np.log10(largest)))
    axis.set_label_text(style.length(f"{name} / 1e{power}" if power else name))
    axis.set_major_formatter(lambda x, _: tick_text(x / 10**power))
