"""The main figures of a transient run against time."""

from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from apfem.post.names import Names
from apfem.post.pictures.labels import (
    ELECTRIC,
    OF_AN_UNKNOWN,
    figure_label,
    main_targets,
    target_of,
    unknown_label,
)
from apfem.post.pictures.panels import add_legend, label_panel, save, set_scale, tiled
from apfem.post.pictures.style import Style
from apfem.post.pictures.units import with_unit

OF_TARGETS = "power", "peak", "peak_energy"
MOST_INTEGRALS = 4

type Columns = Mapping[str, np.ndarray]


class Group(NamedTuple):
    """The curves of a panel, by their names."""

    label: str
    curves: Columns
    is_unknown: bool = False


def draw_history(path: Path, columns: Columns, style: Style) -> None:
    """A panel to each unknown, to each main figure of the targets, and to some integrals."""
    electric = [Group(figure_label(x, style), {"": columns[x]}) for x in ELECTRIC if x in columns]
    totals = electric or _targets(columns, style) or _sides(columns, style)
    groups = _unknowns(columns, style) + totals
    integrals = [name for name in columns if name.startswith("integrals.")][:MOST_INTEGRALS]
    groups += [Group(figure_label(name, style), {"": columns[name]}) for name in integrals]
    figure, panels = tiled(len(groups), style.heading(f"{style.quantity} in time"))
    for panel, group in zip(panels, groups, strict=True):
        lines = against_time(panel, columns["time"], group.curves, style)
        add_legend(panel, lines, list(group.curves))
        if group.is_unknown:
            set_scale(panel, style)
        label_panel(panel, "", group.label)
    save(figure, path)


def against_time(panel: Any, times: np.ndarray, curves: Columns, style: Style) -> list[Any]:
    """With the time axis labelled, by the date if there is one."""
    dashes = cycle(["-", "--", "-.", ":"])  # curves often coincide
    if style.date:
        times = np.datetime64(style.date) + (1e6 * times).astype("timedelta64[us]")
    lines = [panel.plot(times, x, next(dashes))[0] for x in curves.values()]
    if style.date:
        locator = AutoDateLocator(minticks=2, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
        panel.set_xlabel(f"UT, from {style.date:%Y-%m-%d %H:%M}")
    label_panel(panel, "" if style.date else with_unit("t", style.time_unit), "")
    return lines


def _under(prefix: str, columns: Columns) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): x for name, x in columns.items() if name.startswith(prefix)}


def _unknowns(columns: Columns, style: Style) -> list[Group]:
    """Of several, the first is also φ, and has its label unless it has one of its own."""
    names = dict.fromkeys(found[1] for found in map(OF_AN_UNKNOWN.fullmatch, columns) if found)
    groups = []
    label = style.label
    values = _values(columns)
    for name in names:
        own = _values(_under(f"unknowns.{name}.", columns))
        if own and all(np.array_equal(x, values.get(key, [])) for key, x in own.items()):
            label = unknown_label(name, True, style)
        elif own:
            groups.append(Group(unknown_label(name, False, style), own, True))
    return [Group(label, values, True), *groups]


def _values(columns: Columns) -> dict[str, np.ndarray]:
    """The range of an unknown, and its probes."""
    probes = _under("probes.", columns)
    names = Names(probes)
    words = {"max": "largest", "min": "least"}
    return {names.claim(word): columns[x] for x, word in words.items() if x in columns} | probes


def _targets(columns: Columns, style: Style) -> list[Group]:
    targets = main_targets(columns)
    groups = []
    for key in OF_TARGETS:
        names = [f"targets.{target}.{key}" for target in targets]
        curves = {target_of(name): columns[name] for name in names if name in columns}
        if curves:
            groups.append(Group(figure_label(names[0], style), curves))
    return groups


def _sides(columns: Columns, style: Style) -> list[Group]:
    fluxes = {side: x for side, x in _under("flux_", columns).items() if np.nan_to_num(x).any()}
    return [Group(with_unit("outward flux", style.total_unit), fluxes)] if fluxes else []
