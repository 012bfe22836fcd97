"""The load over each of a tokamak's targets, and the parallel flux with Eich's fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from apfem.post.pictures.panels import (
    SEPARATRIX,
    Key,
    add_key,
    hues,
    label_panel,
    page,
    save,
    set_scale,
)
from apfem.post.pictures.style import Style, plain
from apfem.post.pictures.units import split, with_unit

FAINT = 0.01  # of a target's peak
POOR_FIT = 0.1  # the misfit beyond which the legend states it
ALONG = "from the strike point (m)"
UPSTREAM = "R − Rsep at the midplane (m)"
# The abscissa of each column that is shown.
AGAINST = {"flux": "distance", "phi": "distance", "parallel_flux": "midplane_distance"}

type Columns = Mapping[str, np.ndarray]
type Figures = Mapping[str, float]


def draw_targets(
    path: Path,
    targets: Mapping[str, Columns],
    style: Style,
    figures: Mapping[str, Figures] | None = None,
) -> None:
    """One with no strike point has no columns, and is only named. `figures` have the fits."""
    shown = {name: [profile] for name, profile in targets.items() if profile}
    figure, panels = _targets_figure(shown, style)
    for name, (profile,) in shown.items():
        if figures and "eich_fit" in profile:
            add_fit(panels[name, "parallel_flux"], profile, figures[name])
    others = [plain(name.replace("_", " ")) for name in targets if name not in shown]
    if others:
        figure.supxlabel(f"Also loaded, but not shown: {', '.join(others)}", fontsize="medium")
    save(figure, path)


def draw_swept_targets(
    path: Path, targets: Mapping[str, Sequence[Columns]], key: Key, style: Style
) -> None:
    """Each target has columns for each name of `key`, which are empty where it had no load."""
    figure, _ = _targets_figure(targets, style)
    add_key(figure, key)
    save(figure, path)


def _targets_figure(
    targets: Mapping[str, Sequence[Columns]], style: Style
) -> tuple[Figure, dict[tuple[str, str], Any]]:
    """A row to each target. The panels are returned by the target and the column."""
    every = [profile for profiles in targets.values() for profile in profiles]
    columns = [y for y, x in AGAINST.items() if any(x in profile for profile in every)]
    figure, rows = page(len(targets), len(columns), style.heading("the load on each target"))
    panels = {}
    for row, (name, profiles) in zip(rows, targets.items(), strict=True):
        for panel, column in zip(row, columns, strict=True):
            panel.set_title(plain(name.replace("_", " ")))
            draw_load(panel, profiles, column, style)
            panels[name, column] = panel
    return figure, panels


def draw_load(panel: Any, profiles: Sequence[Columns], column: str, style: Style) -> None:
    """As far from the separatrix as the load reaches."""
    x = AGAINST[column]
    is_parallel = column == "parallel_flux"
    ends = [0.0]
    for profile, colour in zip(profiles, hues(len(profiles)), strict=True):
        if x not in profile:
            continue
        # In 3D the pieces of a target have no order, and those at other angles share a distance.
        size = np.clip(100 / np.sqrt(len(profile[x])), 1, 5)
        look = {} if "distance" in profile else {"ls": "", "marker": ".", "ms": size}
        panel.plot(profile[x], profile[column], color=colour, **look)
        load = np.abs(np.nan_to_num(profile[column if is_parallel else "flux"]))
        loaded = profile[x][load > FAINT * load.max()]
        ends += [loaded.min(initial=0), loaded.max(initial=0)]
    if not panel.lines:
        panel.set_axis_off()
        panel.set_title("")
        return
    margin = 0.1 * np.ptp(ends) + 1e-9
    panel.set_xlim(min(ends) - margin, max(ends) + margin)
    panel.axvline(0, **SEPARATRIX)
    panel.locator_params(axis="x", nbins=5)
    set_scale(panel, style)
    parallel = with_unit("parallel flux", split(style.flux_label)[1])
    labels = {"flux": style.flux_label, "phi": style.label, "parallel_flux": parallel}
    label_panel(panel, UPSTREAM if is_parallel else ALONG, labels[column])


def add_fit(panel: Any, profile: Columns, figures: Figures) -> None:
    """That at a limiter has no S."""
    order = np.argsort(profile["midplane_distance"])
    x = profile["midplane_distance"][order]
    lines = ["Eich's fit"]
    for symbol, key in ("λq", "eich.lambda_q"), ("S", "eich.S"):
        if key in figures:
            number = f"{1e3 * figures[key]:#.3g}".removesuffix(".")
            lines.append(f"{symbol} = {number} mm")
    if figures.get("eich.misfit", 0) > POOR_FIT:
        lines.append(f"misses by {figures['eich.misfit']:.0%}")
    panel.plot(x, profile["eich_fit"][order], "--", color="C3", label="\n".join(lines))
    panel.legend(loc="best", handlelength=1.5)
