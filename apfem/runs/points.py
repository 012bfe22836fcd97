"""The points of a sweep, and the table that they make."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from apfem.case.document import as_toml, overlap
from apfem.case.outputs import Outputs
from apfem.errors import InputError
from apfem.io.results import errors
from apfem.post.figures import ERROR_OF
from apfem.post.solution import Solution

MOST_POINTS = 10_000
NORMS = ("l2", "linf", "l2_norm", "h1_norm")
COLUMNS = [
    "status",
    "scheme",
    "nodes",
    "iterations",
    "min",
    "max",
    "estimate_phi",
    "estimate_flux",
    *NORMS,
    *(f"order_{norm}" for norm in NORMS),
    "seconds",
    "message",
]


@dataclass
class Point:
    """`values` are those of the varied keys, and `files` has each data file's name and digest.

    The `orders` depend on the other points, so they are not kept with the `results`. Only a
    sweep with a folder keeps `profiles`, which are packed for its journal.
    """

    values: dict[str, Any]
    results: dict[str, Any] = field(default_factory=dict)
    orders: dict[str, float] = field(default_factory=dict)
    cells: tuple[int, ...] = ()
    warnings: list[str] = field(default_factory=list)
    files: dict[str, list[str]] = field(default_factory=dict)
    profiles: dict[str, Any] | None = None
    failure: Exception | None = None

    @property
    def is_solved(self) -> bool:
        return self.results.get("status") == "ok"

    def fail(self, error: Exception) -> None:
        self.failure = type(error)(str(error))  # without the frames that hold its arrays
        self.results |= {"status": "failed", "message": str(error)}


def combinations(vary: Mapping[str, Iterable[Any]]) -> list[Point]:
    if not (isinstance(vary, Mapping) and vary):
        raise InputError('vary: expected lists by dotted keys, as in {"grid.*.cells": [10, 20]}')
    for key, values in vary.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"vary: {key} needs a list of values, not {values!r:.60}")
    for key, other in itertools.combinations(vary, 2):
        if overlap(key, other):
            raise InputError(
                f"--vary: {key} and {other} overlap, so one would undo the other and the rows "
                "would be mislabelled; vary keys that name different places"
            )
    lists = [as_toml(list(values)) for values in vary.values()]
    count = math.prod(map(len, lists))
    if not 0 < count <= MOST_POINTS:
        raise InputError(f"--vary: a sweep has from 1 to {MOST_POINTS:,} points, not {count:,}")
    return [Point(dict(zip(vary, values, strict=True))) for values in itertools.product(*lists)]


def results_of(solution: Solution, outputs: Outputs) -> dict[str, Any]:
    """The figures of a row."""
    results = {
        name: getattr(solution, name) for name in ("scheme", "nodes", "iterations", "min", "max")
    }
    if solution.errors:
        results |= errors(solution)
    results |= outputs.columns(solution)
    targets = list(outputs.targets(solution).items())
    if outputs.device:  # it has many, and the plot and the terminal show only the first
        targets.sort(key=lambda pair: -abs(pair[1].figures["power"]))
    for name, target in targets:
        results |= {f"targets.{name}.{key}": x for key, x in target.figures.items()}
    estimate = solution.estimate if solution.is_assessed else None
    if estimate:
        results |= {ERROR_OF + name: x for name, x in estimate.figures.items() if name in results}
        results |= {"estimate_phi": estimate.phi, "estimate_flux": estimate.flux}
    results["seconds"] = round(solution.seconds["assemble"] + solution.seconds["solve"], 4)
    return results


def table(points: list[Point]) -> list[dict[str, Any]]:
    """A row to each point. The case's own figures come before the seconds and the message."""
    rows = [point.results | point.orders for point in points]
    found = dict.fromkeys(column for row in rows for column in row)
    asked = [column for column in found if column not in COLUMNS]
    columns = [c for c in [*COLUMNS[:-2], *asked, *COLUMNS[-2:]] if c in found]
    return [
        point.values | {column: row.get(column) for column in columns}
        for point, row in zip(points, rows, strict=True)
    ]


def refining_keys(points: list[Point]) -> list[str]:
    """The varied keys that change the grid when nothing else changes."""

    def refines(key: str) -> bool:
        grids = {(_others(point, [key]), point.cells) for point in points if point.cells}
        return len(grids) > len({others for others, _ in grids})

    return list(filter(refines, points[0].values))


def add_orders(points: list[Point], refining: list[str]) -> None:
    """Compare each point with the finest one like it that is coarser on every varied axis."""
    solved = [point for point in points if point.cells and "l2" in point.results]
    counts = zip(*(point.cells for point in solved), strict=False)
    axes = [i for i, on_axis in enumerate(counts) if len(set(on_axis)) > 1]
    for point in solved if axes else ():
        coarser = [
            other
            for other in solved
            if _others(other, refining) == _others(point, refining)
            and all(other.cells[i] < point.cells[i] for i in axes)
        ]
        if coarser:
            other = max(coarser, key=lambda p: math.prod(p.cells))
            refinement = math.log(math.prod(point.cells) / math.prod(other.cells)) / len(axes)
            for norm in NORMS:
                coarse, fine = other.results.get(norm, 0), point.results.get(norm, 0)
                if coarse > 0 and fine > 0:
                    point.orders[f"order_{norm}"] = math.log(coarse / fine) / refinement


def _others(point: Point, keys: list[str]) -> str:
    return repr([value for key, value in point.values.items() if key not in keys])
