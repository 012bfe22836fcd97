"""Measurements, beside the model that was fitted to them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apfem.post.compared import Compared
from apfem.post.figures import plus_minus
from apfem.post.pictures.panels import SEPARATRIX, label_panel, save, tiled
from apfem.post.pictures.style import Style, plain
from apfem.post.pictures.units import split, with_unit

MOST_PANELS = 9
MOST_FIGURES = 20
DATA = {"fmt": "o", "color": "0.25", "markersize": 2.5, "elinewidth": 0.7, "label": "measured"}
MODEL = {"color": "C3", "label": "fitted", "zorder": 3}
ANGLES = {"latitude": "°", "glat": "°", "glon": "°", "mlt": "h", "altitude": "m"}


def draw_fit(path: Path, sets: Sequence[Compared], fit: Mapping[str, Any], style: Style) -> None:
    found = [f"{x} = {plus_minus(y['value'], y['error'])}" for x, y in fit["parameters"].items()]
    quality = "χ² = {chi_square:.4g} for {points} points".format(**fit)
    heading = f"{style.heading(quality)}\n{', '.join(map(plain, found))}"
    figure, panels = tiled(min(len(sets), MOST_PANELS), heading)
    for panel, each in zip(panels, sets, strict=False):
        if each.kind == "figures":
            _draw_figures(panel, each)
        else:
            _draw_rows(panel, each, style)
    save(figure, path)


def _draw_rows(panel: Any, each: Compared, style: Style) -> None:
    """Against the coordinate in which they spread most."""
    name = max(each.position, key=lambda x: np.ptp(each.position[x]) * (x != "altitude"))
    x = each.position[name]
    panel.errorbar(x, each.value, each.error, **DATA)
    if each.curve:
        panel.set_xlim(panel.get_xlim())
        panel.plot(*each.curve, **MODEL)
        panel.axvline(0, **SEPARATRIX)
        panel.set_title(plain(each.subject.replace("_", " ")))
        y_label = with_unit("parallel flux", split(style.flux_label)[1])
        label_panel(panel, "distance at the midplane (m)", y_label)
    else:
        order = np.argsort(x)
        look = "-" if _is_line(each.position) else "_"
        panel.plot(x[order], each.model[order], look, **MODEL)
        if each.kind == "magnetometer":
            label_panel(panel, with_unit(name, ANGLES[name]), f"{each.subject} (nT)")
        else:
            label_panel(
                panel,
                style.length(name),
                style.labels.get(each.subject, each.subject) or style.label,
            )
    panel.legend(fontsize="small")


def _is_line(position: Mapping[str, np.ndarray]) -> bool:
    points = np.column_stack([*position.values()])
    first, *others = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return len(points) > 2 and max(others, default=0) < 0.05 * first


def _draw_figures(panel: Any, each: Compared) -> None:
    """They have different units, so each is shown in its own errors. The worst come first."""
    rows = np.argsort(-np.abs(each.residuals))[:MOST_FIGURES][::-1]
    names = [
        plain(name).replace(".", ".\n", name.count(".") > 1)
        for name in each.position["figure"][rows]
    ]
    panel.axvspan(-1, 1, color="0.9")
    panel.plot(each.residuals[rows], names, "o", **MODEL)
    reach = 1.1 * max(3, np.nanmax(np.abs(each.residuals)))
    panel.set(xlim=(-reach, reach), ylim=(-0.5, len(rows) - 0.5))
    panel.tick_params(axis="y", labelsize="small")
    label_panel(panel, "fitted − measured, in errors", "")
