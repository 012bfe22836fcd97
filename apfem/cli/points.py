"""The points of a sweep, and the table that they make."""

import math
from dataclasses import dataclass, field
from typing import Any

COLUMNS = [
    "status",
    "scheme",
    "nodes",
    "iterations",
    "min",
    "max",
    "estimate_phi",
    "estimate_flux",
    "l2",
    "linf",
    "order_l2",
    "order_linf",
    "seconds",
    "message",
]


@dataclass
class Point:
    """`values` are those of the varied keys, and `files` has each data file's name and digest."""

    values: dict[str, Any]
    results: dict[str, Any] = field(default_factory=dict)
    cells: tuple[int, ...] = ()
    warnings: list[str] = field(default_factory=list)
    files: dict[str, list[str]] = field(default_factory=dict)
    failure: Exception | None = None

    @property
    def is_solved(self) -> bool:
        return self.results.get("status") == "ok"

    def fail(self, error: Exception) -> None:
        self.failure = type(error)(str(error))  # without the frames that hold its arrays
        self.results |= {"status": "failed", "message": str(error)}


def table(points: list[Point]) -> list[dict[str, Any]]:
    """A row to each point. The case's own figures come before the seconds and the message."""
    found = dict.fromkeys(column for point in points for column in point.results)
    asked = [column for column in found if column not in COLUMNS]
    columns = [c for c in [*COLUMNS[:-2], *asked, *COLUMNS[-2:]] if c in found]
    return [point.values | {c: point.results.get(c, "") for c in columns} for point in points]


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
            for norm in ("l2", "linf"):
                if min(errors := (other.results[norm], point.results[norm])) > 0:
                    point.results[f"order_{norm}"] = math.log(errors[0] / errors[1]) / refinement


def _others(point: Point, keys: list[str]) -> str:
    return repr([value for key, value in point.values.items() if key not in keys])
