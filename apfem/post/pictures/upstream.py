"""Profiles on the outer midplane and averages on flux surfaces, of one solution or of a sweep."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from apfem.post.pictures.labels import unknown_label
from apfem.post.pictures.panels import (
    SEPARATRIX,
    UNNAMED,
    Key,
    add_key,
    add_legend,
    hues,
    label_panel,
    page,
    save,
    set_scale,
)
from apfem.post.pictures.style import Style
from apfem.post.pictures.units import split, with_unit

NOT_UNKNOWNS = "R", "psi_norm", "volume"
CLOSE = np.array([-0.02, 0.05])  # the close view about the separatrix, in minor radii

type Columns = Mapping[str, np.ndarray]


def draw_upstream(
    path: Path, tables: Sequence[Columns], edges: Sequence[float], style: Style, key: Key = UNNAMED
) -> None:
    """A table with `R` is of the midplane, which also gets a close view of the separatrix.

    `edges` has each one's psi_norm at the last closed surface. Unknowns share a panel only if
    their labels have one unit.
    """
    first = tables[0]
    is_midplane = "R" in first
    groups = _grouped(first, style)
    separatrices = list(map(_separatrix, tables, edges))
    has_close_view = is_midplane and None not in separatrices
    subject = "the outer midplane" if is_midplane else "averages on flux surfaces"
    shape = (len(groups), 2) if has_close_view else (1, len(groups))
    figure, panels = page(*shape, style.heading(subject))
    rows = panels if has_close_view else panels.T
    x = "R" if is_midplane else "psi_norm"
    for (whole, *close), (label, names) in zip(rows, groups.items(), strict=True):
        _plot(whole, tables, [table[x] for table in tables], names)
        if is_midplane:
            _mark(whole, set(separatrices) - {None}, "separatrix")
        else:
            _mark(whole, set(edges), "last closed surface")
        add_legend(whole, *whole.get_legend_handles_labels())
        set_scale(whole, style)
        label_panel(whole, "", label)
        whole.set_xlabel("R (m)" if is_midplane else "normalised flux, psi_norm")
        for panel in close:
            _close_view(panel, tables, np.array(separatrices), names)
            set_scale(panel, style)
            label_panel(panel, "from the separatrix (m)", label)
    add_key(figure, key)
    save(figure, path)


def _grouped(table: Columns, style: Style) -> dict[str, dict[str, str]]:
    """By each panel's label, the legend's names for its columns."""
    unknowns = [column for column in table if column not in NOT_UNKNOWNS]
    is_phi = {x: np.array_equal(table[x], table.get("phi", []), equal_nan=True) for x in unknowns}
    if sum(is_phi.values()) > 1:
        unknowns.remove("phi")  # the first of several has its own name too
    by_unit: dict[str, dict[str, str]] = {}
    for column in unknowns:
        label = unknown_label(column, is_phi[column], style)
        by_unit.setdefault(split(label)[1] or label, {})[column] = label
    groups = {}
    for unit, labels in by_unit.items():
        if len(labels) == 1:
            ((column, label),) = labels.items()
            groups[label] = {column: ""}
        else:
            groups[with_unit(", ".join(labels), unit)] = {column: column for column in labels}
    return groups


def _separatrix(table: Columns, edge: float) -> float | None:
    """R where the midplane first passes this psi_norm, if it does."""
    if "R" not in table or "psi_norm" not in table:
        return None
    psi = np.maximum.accumulate(table["psi_norm"])
    return float(np.interp(edge, psi, table["R"])) if psi[0] < edge < psi[-1] else None


def _plot(
    panel: Any, tables: Sequence[Columns], places: Sequence[np.ndarray], names: Mapping[str, str]
) -> None:
    """Colours tell the tables apart, or else the unknowns."""
    dashes = cycle(["-", "--", "-.", ":"])
    for i, (column, name) in enumerate(names.items()):
        colours = hues(len(tables)) if len(tables) > 1 else [f"C{i}"]
        dash = next(dashes)
        lines = [
            panel.plot(x, table[column], dash, color=colour)[0]
            for table, x, colour in zip(tables, places, colours, strict=True)
            if column in table
        ]
        lines[0].set_label(name)


def _mark(panel: Any, places: Iterable[Any], name: str) -> None:
    for i, place in enumerate(places):
        panel.axvline(place, **SEPARATRIX, label="" if i else name)


def _close_view(
    panel: Any, tables: Sequence[Columns], separatrices: np.ndarray, names: Mapping[str, str]
) -> None:
    low, high = CLOSE * (separatrices[0] - tables[0]["R"][0])
    parts = []
    places = []
    for table, separatrix in zip(tables, separatrices, strict=True):
        x = table["R"] - separatrix
        is_near = (low <= x) & (x <= high)
        parts.append({column: values[is_near] for column, values in table.items()})
        places.append(x[is_near])
    _plot(panel, parts, places, names)
    panel.axvline(0, **SEPARATRIX)
