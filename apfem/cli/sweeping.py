"""`apfem sweep`."""

import functools
import hashlib
import itertools
import json
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from apfem.case.case import Case
from apfem.case.document import Document, changed, literal, overlap, read_document
from apfem.case.parameters import check_parameters
from apfem.case.record import data_digest, record_names, write_case
from apfem.cli import terminal
from apfem.cli.points import COLUMNS, Point, add_orders, refining_keys, table
from apfem.cli.solving import assignment, parse_changes, require_accuracy, settings_for
from apfem.cli.terminal import WORLD
from apfem.drivers.solver import solve
from apfem.errors import InputError, OptionWarning, SolveError
from apfem.geometry.grid import Grid
from apfem.io.folder import ResultsFolder, write_csv
from apfem.io.journal import JOURNAL, TABLE, Entry, Journal, write_journal
from apfem.io.ownership import SWEEP
from apfem.io.results import FORMAT_VERSION, versions
from apfem.io.text import printable
from apfem.post.figures import ERROR_OF, with_error
from apfem.runtime.parallel import on_root

MOST_POINTS = 10_000
PICTURE = "sweep.png"
SHOWN = ("status", "iterations", "max", "estimate_phi", "l2", "order_l2")


def run(
    path: Path,
    output: Path,
    changes: list[str],
    vary: list[str],
    plot: bool,
    quiet: bool,
    resume: bool,
) -> None:
    varied, fixed = _parse_varied(vary), parse_changes(changes)
    original = on_root(WORLD, lambda: read_document(path))
    points = [Point(dict(zip(varied, v, strict=True))) for v in itertools.product(*varied.values())]
    check_parameters(original, (fixed | point.values for point in points))
    with ResultsFolder(WORLD, output, SWEEP, [path]) as folder:
        folder.require_place_for([TABLE, JOURNAL, "swept.toml", *([PICTURE] if plot else [])])
        sweep = Sweep(changed(original, fixed), path, points, folder)
        if resume:
            sweep.resume()
        with terminal.progress(quiet, len(points)) as tell:
            sweep.solve(tell)
        sweep.publish(plot)
    if not quiet:
        _show(table(points), list(varied))
        print(f"Results are in {output}")
    if failures := [point.failure for point in points if point.failure]:
        raise SolveError(
            f"{len(failures)} of {len(points)} points failed; the first: {failures[0]}"
        )


class Sweep:
    """A kept point is known by its whole case and its data, so it can never stand for another."""

    def __init__(
        self, document: Document, path: Path, points: list[Point], folder: ResultsFolder
    ) -> None:
        self._document, self._path, self._points, self._folder = document, path, points, folder
        self._journal = Journal(folder.path)
        self._first: Case | None = None  # that could be read
        self._digests: dict[str, str] = {}  # of the data files, by their names
        self._earlier: list[Entry] = []  # all that --resume found, used or not
        on_root(WORLD, self._journal.require_place)

    def resume(self) -> None:
        kept, self._earlier = on_root(WORLD, self._kept)
        for point, entry in zip(self._points, kept, strict=True):
            if entry:
                point.results, point.cells = entry["results"], tuple(entry["cells"])
                point.warnings, point.files = entry["warnings"], entry["files"]
                self._require_same_data(point)
        if not any(kept):
            message = f"--resume: {self._folder.path} has no point of this sweep, so all are solved"
            warnings.warn(message, OptionWarning, stacklevel=2)

    def solve(self, tell: Callable[..., None]) -> None:
        for i, point in enumerate(self._points):
            tell(", ".join(f"{key} = {value}" for key, value in point.values.items()), completed=i)
            if point.is_solved and not self._first:
                self._case(point)
            if not point.is_solved:
                self._try(point)
            for message in point.warnings:
                warnings.warn(message, stacklevel=1)
        refusals = [x.failure for x in self._points if isinstance(x.failure, InputError)]
        if len(refusals) == len(self._points):
            raise refusals[0]

    def publish(self, plot: bool) -> None:
        points, first = self._points, self._first
        assert first
        entries = self._earlier + [self._entry(point) for point in points if point.is_solved]
        refining = refining_keys(points)
        add_orders(points, refining)
        rows, index = table(points), {"format_version": FORMAT_VERSION, "versions": versions()}
        with self._folder.publishing(index) as staging:
            write_case(staging, first, "swept")
            on_root(WORLD, lambda: write_csv(staging / TABLE, rows))
            on_root(WORLD, lambda: write_journal(staging / JOURNAL, entries))
            if plot:
                from apfem.post.pictures import Style, draw_sweep

                style = Style(printable(self._path.stem), first.keys.plot.label)
                parts = rows, list(points[0].values), refining, style
                on_root(WORLD, lambda: draw_sweep(staging / PICTURE, *parts))
        on_root(WORLD, self._journal.remove)

    def _case(self, point: Point) -> Case | None:
        """The first that can be read is recorded."""
        try:
            case = Case(changed(self._document, point.values), self._path.parent, WORLD)
        except InputError as error:
            point.fail(error)
            return None
        if not self._first:
            self._first = case
            self._folder.require_place_for(record_names(case, "swept"))
            with self._folder.writing():
                write_case(self._folder.staging, case, "swept")
        return case

    def _try(self, point: Point) -> None:
        if not (case := self._case(point)):
            return
        point.files = on_root(WORLD, lambda: self._files(case))
        case.sources.require_unchanged()
        self._require_same_data(point)
        try:
            _solve(case, point)
        except (InputError, SolveError) as error:
            point.fail(error)
            return
        rows = table([other for other in self._points if other.results])
        with self._folder.writing():
            on_root(WORLD, lambda: self._journal.add(self._entry(point), rows))

    def _require_same_data(self, point: Point) -> None:
        for key, (name, digest) in point.files.items():
            if self._digests.setdefault(name, digest) != digest:
                raise InputError(
                    f"{key}: {name} has changed during the sweep, whose table would mix the old "
                    "data and the new. To keep the finished points, put the old file back and "
                    "use --resume"
                )

    def _files(self, case: Case) -> dict[str, list[str]]:
        """By names that still hold when the case and its data are moved together."""
        files, home = {}, self._path.parent
        for key, path in case.files.items():
            name = path.relative_to(home) if path.is_relative_to(home) else path
            files[key] = [str(name), data_digest(key, path)]
        return files

    def _entry(self, point: Point) -> Entry:
        return {
            "case": self._digest(point),
            "files": point.files,
            "results": dict(point.results),
            "cells": point.cells,
            "warnings": point.warnings,
        }

    def _digest(self, point: Point) -> str:
        """The keys stay in their order, which for a grid's axes has a meaning."""
        document = changed(self._document, point.values)
        document.pop("plot", None)
        return hashlib.sha256(json.dumps(document, default=str).encode()).hexdigest()[:32]

    def _kept(self) -> tuple[list[Entry | None], list[Entry]]:
        """The entry of each point that has one, and all entries."""
        digest_of, unfinished = functools.cache(data_digest), self._journal.unfinished()
        entries, earlier = {}, self._journal.finished() + unfinished
        for entry in earlier:
            with suppress(OSError):  # a data file has gone
                files = entry["files"].items()
                if all(digest_of(key, self._path.parent / x) == was for key, (x, was) in files):
                    entries[entry["case"]] = entry
        kept: list[Entry | None] = [None] * len(self._points)
        for i, point in enumerate(self._points):
            with suppress(InputError):
                kept[i] = entries.get(self._digest(point))
        if unfinished and not any(kept):
            raise InputError(
                f"--resume: the points in {self._journal.folder} belong to another case, or to "
                "other --set changes, values or data; leave out --resume to start again"
            )
        return kept, earlier


def _show(rows: list[dict[str, Any]], varied: list[str]) -> None:
    columns = [column for column in rows[0] if column not in varied]
    figures = [c for c in columns if c not in COLUMNS and not c.startswith(ERROR_OF)]
    shown = [*varied, *(column for column in columns if column in (*SHOWN, *figures[:3]))]
    terminal.show(([_cell(row, column) for column in shown] for row in rows), shown)


def _cell(row: dict[str, Any], column: str) -> Any:
    error = row.get(ERROR_OF + column)
    return with_error(row[column], error) if error else row[column]


def _parse_varied(options: list[str]) -> dict[str, list[Any]]:
    varied: dict[str, list[Any]] = {}
    for key, text in (assignment("--vary", option) for option in options):
        if key in varied:
            raise InputError(f"--vary: {key} is given twice; list all of its values once")
        for other in varied:
            if overlap(key, other):
                raise InputError(
                    f"--vary: {other} and {key} overlap, so one would undo the other and the rows "
                    "would be mislabelled; vary keys that name different places"
                )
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
    point.warnings = list(dict.fromkeys(itertools.chain(*everyone)))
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
    results["message"] = "; ".join(point.warnings)
    # An order means nothing between grids that refinement has graded.
    grid = solution.domain
    axes = grid.axes.values() if isinstance(grid, Grid) and not case.keys.solver.accuracy else ()
    point.results, point.cells = {"status": "ok"} | results, tuple(axis.cells for axis in axes)
    require_accuracy(case, solution)
