"""The plot of a sweep."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

MARKERS = "os^vDx+*"


def draw_sweep(
    path: Path, rows: Sequence[Mapping[str, Any]], varied: list[str], refining: list[str]
) -> None:
    """The error, or else the largest φ, against one key, with a curve for each set of the rest."""
    numeric = [key for key in varied if all(isinstance(row[key], int | float) for row in rows)]
    key = max(numeric or varied, key=lambda k: (len({str(row[k]) for row in rows}), k in refining))
    column, label = ("l2", "root-mean-square error") if "l2" in rows[0] else ("max", "largest φ")
    curves: dict[str, list[tuple[Any, float]]] = {}
    for row in rows:
        if row["status"] == "ok":
            name = ", ".join(f"{other} = {row[other]}" for other in varied if other != key)
            x = row[key] if numeric else _plain(row[key])
            curves.setdefault(_plain(name), []).append((x, row[column]))

    figure = Figure(figsize=(6.4, 4.4), layout="constrained", dpi=150)
    panel = figure.add_subplot(xlabel=_plain(key), ylabel=label)
    for i, (name, curve) in enumerate(curves.items()):
        style = {"marker": MARKERS[i % len(MARKERS)], "mfc": "none", "ls": "-" if numeric else ""}
        panel.plot(*zip(*(sorted(curve) if numeric else curve), strict=True), label=name, **style)
    xs, ys = ([point[i] for curve in curves.values() for point in curve] for i in range(2))
    if numeric and xs and min(xs) > 0 and (key in refining or max(xs) > 30 * min(xs)):
        panel.set_xscale("log")
    if key in refining and numeric:
        panel.set_xticks(sorted(set(xs)), [f"{x:g}" for x in sorted(set(xs))])
        panel.xaxis.set_minor_locator(NullLocator())
    if ys and min(ys) > 0 and (column == "l2" or max(ys) > 30 * min(ys)):
        panel.set(yscale="log", ylim=(min(ys) / 3, max(ys) * 3))
    if failed := sum(row["status"] != "ok" for row in rows):
        panel.set_title(f"{failed} of {len(rows)} points failed, and are not shown")
    if len(varied) > 1 and 0 < len(curves) <= 12:
        panel.legend(fontsize="small")
    panel.grid(color="0.9")
    figure.savefig(path)


def _plain(text: object) -> str:
    """Matplotlib would take what lies between dollar signs for TeX."""
    return str(text)[:80].replace("$", r"\$")
