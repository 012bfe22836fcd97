"""Plots of a sweep, a profile and a history."""

import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from apfem.post.figures import ERROR_OF
from apfem.post.names import Names
from apfem.post.pictures.colours import linear
from apfem.post.pictures.style import DECADES, Style, plain, without_offset
from apfem.post.profiles import Profile

MARKERS = "os^vDx+*"
WATCHED = re.compile(r"(probes|integrals)\..*|targets\..*\.peak")
MOST_PANELS = 3  # for those
FAINT = 0.01  # of a target's peak


def draw_sweep(
    path: Path,
    rows: Sequence[Mapping[str, Any]],
    varied: list[str],
    refining: list[str],
    style: Style,
) -> None:
    """The error or the largest φ, and the user's first figures, against one key.

    Each set of the other keys has a curve.
    """
    numeric = [key for key in varied if all(isinstance(row[key], int | float) for row in rows)]
    key = max(numeric or varied, key=lambda k: (len({str(row[k]) for row in rows}), k in refining))
    labels = {"l2": "root-mean-square error"} if "l2" in rows[0] else {}
    labels = labels or {"max": f"largest {style.label}"}
    labels |= {name: name for name in list(filter(WATCHED.fullmatch, rows[0]))[:MOST_PANELS]}
    solved = [row for row in rows if row["status"] == "ok"]
    curves: dict[str, list[Mapping[str, Any]]] = {}
    for row in sorted(solved, key=lambda row: row[key]) if numeric else solved:
        name = ", ".join(f"{other} = {row[other]}" for other in varied if other != key)
        curves.setdefault(plain(name), []).append(row)

    figure, panels = _stack(len(labels), style.heading(next(iter(labels.values()))))
    for panel, (column, label) in zip(panels, labels.items(), strict=True):
        panel.set_ylabel(plain(label))
        _draw_curves(panel, curves, key, column, bool(numeric))
    first, last, xs = panels[0], panels[-1], [row[key] for row in solved]
    last.set_xlabel(plain(key))
    if numeric and xs and min(xs) > 0 and (key in refining or max(xs) > 30 * min(xs)):
        last.set_xscale("log")
    if not numeric:
        last.tick_params(axis="x", labelrotation=30)
    if key in refining and numeric:
        last.set_xticks(sorted(set(xs)), [f"{x:g}" for x in sorted(set(xs))])
        last.xaxis.set_minor_locator(NullLocator())
    if failed := len(rows) - len(solved):
        first.set_title(f"{failed} of {len(rows)} points failed, and are not shown")
    if len(varied) > 1 and 0 < len(curves) <= 12:
        first.legend(fontsize="small")
    _finish(figure, panels, path)


def _draw_curves(
    panel: Any, curves: Mapping[str, list[Mapping[str, Any]]], key: str, column: str, joined: bool
) -> None:
    """With a bar for each estimated error."""
    values = []
    for (name, rows), marker in zip(curves.items(), cycle(MARKERS)):
        rows = [row for row in rows if row[column] != ""]
        x = [row[key] if joined else plain(row[key]) for row in rows]
        y = [row[column] for row in rows]
        errors = [row.get(ERROR_OF + column) or np.nan for row in rows]
        look = {"marker": marker, "mfc": "none", "ls": "-" if joined else "", "capsize": 3}
        panel.errorbar(x, y, errors if np.isfinite(errors).any() else None, label=name, **look)
        values += y
    if values and min(values) > 0 and (column == "l2" or max(values) > 30 * min(values)):
        panel.set(yscale="log", ylim=(min(values) / 3, max(values) * 3))


def draw_profile(path: Path, name: str, columns: Profile, style: Style) -> None:
    """Along a line or a side. A side in 3D has no order, so its facets are shown from its front."""
    places, shown = columns.position + columns.axes, {"phi": style.label}
    if "flux" in columns and "flux" not in places:
        shown["flux"] = "outward flux per area"
    figure, panels = _stack(len(shown), style.heading(f"{style.label} along {name}"))
    for panel, (key, label) in zip(panels, shown.items(), strict=True):
        values = columns[key]
        if columns.is_curve:
            x = _abscissa(columns, places)
            panel.plot(columns[x], values, marker="." * (len(values) < 40) or None)
            panel.set_ylabel(plain(label))
            _scale(panel, values, style)
        else:
            x, y = _across(columns, columns.axes[:3])
            norm = linear(values.min(), values.max(), "viridis").norm
            size = min(4e4 / len(values), 200)
            dots = panel.scatter(columns[x], columns[y], size, values, norm=norm)
            without_offset(figure.colorbar(dots, label=plain(label)).ax.yaxis)
            panel.set_ylabel(plain(y))
    panels[-1].set_xlabel(plain(x))
    _finish(figure, panels, path)


def draw_targets(path: Path, targets: Mapping[str, Mapping[str, np.ndarray]], style: Style) -> None:
    """A column to each, as far from its strike point as its load reaches.

    One with no strike point has no columns, and is only named.
    """
    others = [name.replace("_", " ") for name, profile in targets.items() if not profile]
    targets = {name: profile for name, profile in targets.items() if profile}
    shown = {"flux": "outward flux per area", "phi": style.label}
    figure = Figure(figsize=(1.5 + 3.4 * len(targets), 6.4), layout="constrained", dpi=150)
    figure.suptitle(style.heading("the load on each target"))
    if others:
        figure.supxlabel(f"Also loaded, but not shown: {', '.join(others)}", fontsize="medium")
    panels = figure.subplots(2, len(targets), sharex="col", sharey="row", squeeze=False)
    for column, (name, profile) in zip(panels.T, targets.items(), strict=True):
        x, load = profile["distance"], np.abs(profile["flux"])
        ends = np.r_[0, x[load >= FAINT * load.max()]]
        low, high = np.array([ends.min(), ends.max()]) + np.ptp(ends) * np.array([-0.1, 0.1])
        column[0].set_title(name.replace("_", " "))
        column[1].set(xlabel="distance from the strike point, m", xlim=(low, high + 1e-9))
        column[1].locator_params(axis="x", nbins=4)
        for panel, key in zip(column, shown, strict=True):
            panel.axvline(0, color="0.5", linewidth=0.8)
            panel.plot(x, profile[key])
    for panel, (key, label) in zip(panels[:, 0], shown.items(), strict=True):
        panel.set_ylabel(plain(label))
        _scale(panel, np.concatenate([profile[key] for profile in targets.values()]), style)
    _finish(figure, panels.ravel(), path)


def _abscissa(columns: Mapping[str, np.ndarray], places: list[str]) -> str:
    """The coordinate that alone varies, if one does."""
    noise = 1e-9 * np.ptp(columns["distance"])
    varying = [key for key in places if np.ptp(columns[key]) > noise]
    return varying[0] if len(varying) == 1 else "distance"


def _across(columns: Mapping[str, np.ndarray], axes: list[str]) -> list[str]:
    """Two of a side's three axes, without one that is constant but for rounding."""
    noise = 1e-12 * max(np.ptp(columns[key]) for key in axes)
    chosen = sorted(axes, key=lambda key: bool(np.ptp(columns[key]) <= noise))[:2]
    return sorted(chosen, key=axes.index)


def draw_history(path: Path, columns: Mapping[str, np.ndarray], style: Style) -> None:
    def named(prefix: str) -> dict[str, np.ndarray]:
        return {k.removeprefix(prefix): x for k, x in columns.items() if k.startswith(prefix)}

    probes = named("probes.")
    names = Names(probes)
    values = {names.claim("largest"): columns["max"], names.claim("least"): columns["min"]}
    fluxes = {side: x for side, x in named("flux_").items() if np.nan_to_num(x).any()}
    groups = [(style.label, values | probes), ("outward flux", fluxes)]
    groups += [(name, {"": x}) for name, x in list(named("integrals.").items())[:4]]
    groups = [group for group in groups if group[1]]
    figure, panels = _stack(len(groups), style.heading(f"{style.label} in time"))
    for panel, (label, curves) in zip(panels, groups, strict=True):
        dashes = cycle(["-", "--", "-.", ":"])  # curves often coincide
        lines = [panel.plot(columns["time"], x, next(dashes))[0] for x in curves.values()]
        panel.set_ylabel(plain(label))
        if any(curves):
            panel.legend(lines[:12], map(plain, curves), fontsize="small")
    _scale(panels[0], columns["max"], style)
    panels[-1].set_xlabel("t")
    _finish(figure, panels, path)


def _stack(count: int, heading: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(6.4, 2 + 2.2 * count), layout="constrained", dpi=150)
    figure.suptitle(heading)
    return figure, figure.subplots(count, sharex=True, squeeze=False)[:, 0]


def _scale(panel: Any, values: np.ndarray, style: Style) -> None:
    if style.scale == "log" and (top := np.nanmax(values)) > 0:
        panel.set_yscale("log")
        panel.set_ylim(bottom=max(panel.get_ylim()[0], top / 10**DECADES))


def _finish(figure: Figure, panels: Sequence[Any], path: Path) -> None:
    for panel in panels:
        panel.grid(color="0.9")
        without_offset(panel.xaxis)
        without_offset(panel.yaxis)
    figure.savefig(path)
