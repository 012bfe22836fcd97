"""`apfem sweep`."""

import itertools
import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from apfem.case.case import Case
from apfem.case.document import changed, literal, read_document
from apfem.case.record import record_names, write_case
from apfem.cli import terminal
from apfem.cli.solving import assignment, parse_changes, require_accuracy, settings_for
from apfem.cli.terminal import WORLD
from apfem.drivers.solver import solve
from apfem.errors import InputError, SolveError
from apfem.geometry.grid import Grid
from apfem.io.folder import ResultsFolder, write_csv
from apfem.io.ownership import SWEEP
from apfem.io.results import FORMAT_VERSION, versions
from apfem.post.figures import ERROR_OF, with_error
from apfem.runtime.parallel import on_root

MOST_POINTS = 10_000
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
SHOWN = ("status", "iterations", "max", "estimate_phi", "l2", "order_l2")


@dataclass
class Point:
    values: dict[str, Any]
    results: dict[str, Any] = field(default_factory=dict)
    cells: tuple[int, ...] = ()
    failure: Exception | None = None

    def fail(self, error: Exception) -> None:
        self.failure = type(error)(str(error))  # without the frames that hold its arrays
        self.results |= {"status": "failed", "message": str(error)}


def run(
    path: Path, output: Path, changes: list[str], vary: list[str], plot: bool, quiet: bool
) -> None:
    varied = _parse_varied(vary)
    document = changed(on_root(WORLD, lambda: read_document(path)), parse_changes(changes))
    folder = ResultsFolder(WORLD, output, SWEEP, [path])
    folder.require_place_for(["sweep.csv", "swept.toml", *["sweep.png"] * plot])
    points = [Point(dict(zip(varied, v, strict=True))) for v in itertools.product(*varied.values())]
    first = None
    with terminal.progress(quiet, len(points)) as tell:
        for i, point in enumerate(points):
            tell(", ".join(f"{key} = {value}" for key, value in point.values.items()), completed=i)
            try:
                case = Case(changed(document, point.values), path.parent, WORLD)
            except InputError as error:
                point.fail(error)
                continue
            if first is None:
                folder.require_place_for(record_names(first := case, "swept"))
            try:
                _solve(case, point)
            except (InputError, SolveError) as error:
                point.fail(error)
    failures = [point.failure for point in points if point.failure]
    if first is None or sum(isinstance(f, InputError) for f in failures) == len(points):
        raise failures[0]

    refining = _refining_keys(points)
    _add_orders(points, refining)
    found = dict.fromkeys(column for point in points for column in point.results)
    asked = [column for column in found if column not in COLUMNS]
    columns = [c for c in [*COLUMNS[:-2], *asked, *COLUMNS[-2:]] if c in found]
    rows = [p.values | {c: p.results.get(c, "") for c in columns} for p in points]
    index = {"format_version": FORMAT_VERSION, "versions": versions()}
    with folder.publishing(index) as staging:
        write_case(staging, first, "swept")
        on_root(WORLD, lambda: write_csv(staging / "sweep.csv", rows))
        if plot:
            from apfem.post.pictures import Style, draw_sweep

            parts = rows, list(varied), refining, Style(path.stem, first.keys.plot.label)
            on_root(WORLD, lambda: draw_sweep(staging / "sweep.png", *parts))
    if not quiet:
        figures = [column for column in asked if not column.startswith(ERROR_OF)]
        shown = [*varied, *(column for column in columns if column in (*SHOWN, *figures[:3]))]
        terminal.show(([_cell(row, column) for column in shown] for row in rows), shown)
        print(f"Results are in {output}")
    if failures:
        raise SolveError(
            f"{len(failures)} of {len(points)} points failed; the first: {failures[0]}"
        )


def _cell(row: dict[str, Any], column: str) -> Any:
    error = row.get(ERROR_OF + column)
    return with_error(row[column], error) if error else row[column]


def _parse_varied(options: list[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for key, text in (assignment("--vary", option) for option in options):
        if key in varied:
            raise InputError(f"--vary: {key} is given twice; list all of its values once")
        varied[key] = [literal(value) for value in _split(text) if value.strip()]
    if not 0 < (count := math.prod(map(len, varied.values()))) <= MOST_POINTS:
        raise InputError(f"--vary: a sweep has from 1 to {MOST_POINTS:,} points, not {count:,}")
    return varied


def _split(text: str) -> list[str]:
    """At the commas outside brackets, so that max(x, 1) stays whole."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def _solve(case: Case, point: Point) -> None:
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = solve(case.problem, **settings_for(case))
        targets = case.outputs.targets(solution)
    everyone = WORLD.allgather([str(warning.message) for warning in caught])
    messages = dict.fromkeys(itertools.chain(*everyone))
    for message in messages:
        warnings.warn(message, stacklevel=1)
    results = {
        name: getattr(solution, name) for name in ("scheme", "nodes", "iterations", "min", "max")
    }
    results |= solution.errors._asdict() if solution.errors else {}
    if solution.is_assessed and (estimate := solution.estimate):
        results |= {"estimate_phi": estimate.phi, "estimate_flux": estimate.flux}
    results |= case.outputs.columns(solution)
    for name, target in targets.items():
        results |= {f"targets.{name}.{key}": x for key, x in target.figures.items()}
    if solution.is_assessed and (estimate := solution.estimate):
        results |= {ERROR_OF + name: x for name, x in estimate.figures.items() if name in results}
    results["seconds"] = round(solution.seconds["assemble"] + solution.seconds["solve"], 4)
    results["message"] = "; ".join(messages)
    # An order means nothing between grids that refinement has graded.
    grid = solution.domain
    axes = grid.axes.values() if isinstance(grid, Grid) and not case.keys.solver.accuracy else ()
    point.results, point.cells = {"status": "ok"} | results, tuple(axis.cells for axis in axes)
    require_accuracy(case, solution)


def _refining_keys(points: list[Point]) -> list[str]:
    """The varied keys that change the grid when nothing else changes."""

    def refines(key: str) -> bool:
        grids = {(_others(point, [key]), point.cells) for point in points if point.cells}
        return len(grids) > len({others for others, _ in grids})

    return list(filter(refines, points[0].values))


def _add_orders(points: list[Point], refining: list[str]) -> None:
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
