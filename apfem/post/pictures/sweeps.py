"""A sweep's figures against one of its keys."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from apfem.post.figures import ERROR_OF
from apfem.post.pictures.labels import figure_label, main_targets, target_of
from apfem.post.pictures.panels import Key, add_key, add_legend, hues, label_panel, save, tiled
from apfem.post.pictures.style import Style, plain
from apfem.post.pictures.units import prefixed, split

MARKERS = "os^vDx+*"
MOST_PANELS = 6  # unless the user names the figures
WIDE = 30  # the ratio of values beyond which an axis is logarithmic

type Row = Mapping[str, Any]  # with None in an empty cell


def draw_sweep(
    path: Path,
    rows: Sequence[Row],
    varied: list[str],
    refining: list[str],
    style: Style,
    figures: Sequence[str] = (),
) -> None:
    """A panel to each of `figures`, or else to the main ones, against the key with most values.

    Each set of the other keys has a curve.
    """
    numeric = [key for key in varied if all(isinstance(row[key], int | float) for row in rows)]
    key = max(numeric or varied, key=lambda k: (len({str(row[k]) for row in rows}), k in refining))
    solved = [row for row in rows if row["status"] == "ok"]
    others = [other for other in varied if other != key]
    legend = key_of(solved, others, style)
    curves: dict[str, list[Row]] = {}
    for name, row in zip(legend.names, solved, strict=True):
        curves.setdefault(name, []).append(row)

    groups = [[name] for name in figures] or _main_figures(solved)
    x_label = style.labels.get(key, key)
    heading = style.heading(f"a sweep of {split(x_label)[0]}")
    if len(solved) < len(rows):
        heading += f"\n{len(rows) - len(solved)} of {len(rows)} points failed, and are not shown"
    figure, panels = tiled(len(groups), heading)
    for panel, columns in zip(panels, groups, strict=True):
        _draw_curves(panel, list(curves.values()), key, columns, bool(numeric))
        _scale_figures(panel, solved, columns)
        if numeric:
            _scale_key(panel, [row[key] for row in solved], key in refining)
        else:
            panel.tick_params(axis="x", labelrotation=30)
        label_panel(panel, x_label, figure_label(columns[0], style))
    add_key(figure, Key(legend.title, list(curves)))
    save(figure, path)


def key_of(rows: Sequence[Row], keys: Sequence[str], style: Style) -> Key:
    """Its title has the keys, and it names each row by its values of those."""
    labels = [split(style.labels.get(key, key)) for key in keys]
    units = [unit for _, unit in labels]
    names = [", ".join(map(_value_text, [row[key] for key in keys], units)) for row in rows]
    return Key(",\n".join(name for name, _ in labels), names)


def _value_text(value: Any, unit: str) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    unit, factor = prefixed(unit, abs(value))
    number = float(f"{value / factor:.14g}")
    text = f"{number:g}"
    if float(text) != number:  # two points must not get one name
        text = repr(number)
    return f"{text} {unit}".rstrip()


def _main_figures(rows: Sequence[Row]) -> list[list[str]]:
    """The columns of each panel."""
    columns = list(rows[0]) if rows else []
    of_targets = filter(target_of, columns)
    targets = main_targets({x: [row[x] or 0.0 for row in rows] for x in of_targets})
    groups = [[f"targets.{name}.{key}" for name in targets] for key in ("power", "peak") if targets]
    groups.append(["l2" if "l2" in columns else "max"])
    groups += [[name] for name in columns if name.startswith(("probes.", "integrals."))]
    return groups[:MOST_PANELS]


def _draw_curves(
    panel: Any, curves: Sequence[list[Row]], key: str, columns: list[str], is_numeric: bool
) -> None:
    """With a bar for each estimated error. Colours tell the curves apart, or else the columns."""
    samples = []
    for i, column in enumerate(columns):
        look = {"marker": MARKERS[i], "mfc": "none", "ls": "-" if is_numeric else ""}
        colours = hues(len(curves)) if len(curves) > 1 else [f"C{i}"] * len(curves)
        for curve, colour in zip(curves, colours, strict=True):
            rows = [row for row in curve if row[column] is not None]
            if is_numeric:
                rows.sort(key=lambda row: row[key])
            x = [row[key] if is_numeric else plain(row[key]) for row in rows]
            y = [row[column] for row in rows]
            errors = [row.get(ERROR_OF + column) or np.nan for row in rows]
            bars = errors if np.isfinite(errors).any() else None
            panel.errorbar(x, y, bars, color=colour, capsize=3, **look)
        samples.append(Line2D([], [], color="0.3" if len(curves) > 1 else f"C{i}", **look))
    add_legend(panel, samples, [target_of(column) for column in columns])


def _scale_figures(panel: Any, rows: Sequence[Row], columns: list[str]) -> None:
    """The first column is the main one, whose range alone may call for a logarithmic scale."""
    table = np.array([[row[column] for row in rows] for column in columns], dtype=float)
    main, values = table[0, np.isfinite(table[0])], table[np.isfinite(table)]
    if len(main) and values.min() > 0 and (columns == ["l2"] or main.max() > WIDE * main.min()):
        panel.set(yscale="log", ylim=(values.min() / 3, values.max() * 3))


def _scale_key(panel: Any, values: list[float], is_refining: bool) -> None:
    if values and min(values) > 0 and (is_refining or max(values) > WIDE * min(values)):
        panel.set_xscale("log")
    if is_refining:
        ticks = sorted(set(values))
        panel.set_xticks(ticks, [f"{x:g}" for x in ticks])
        panel.xaxis.set_minor_locator(NullLocator())
