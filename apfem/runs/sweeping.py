"""Solve a case for each combination of the values of some keys."""

import functools
import hashlib
import json
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from apfem.case.case import Case, as_path
from apfem.case.document import Document, changed, check_parameters, read_document
from apfem.case.record import data_digest, record_names, write_case
from apfem.drivers.solver import Solver
from apfem.errors import AccuracyWarning, InputError, OptionWarning, SolveError, suggests_keywords
from apfem.geometry.grid import Grid
from apfem.io.folder import ResultsFolder, write_csv
from apfem.io.journal import JOURNAL, TABLE, Entry, Journal, write_journal
from apfem.io.ownership import SWEEP
from apfem.io.results import FORMAT_VERSION, versions
from apfem.io.text import printable
from apfem.post.solution import Solution
from apfem.runs.job import require_accuracy, settings_for
from apfem.runs.kept_profiles import packed_profiles
from apfem.runs.points import Point, add_orders, combinations, refining_keys, results_of, table
from apfem.runs.reporting import Progress, WarningLog, silent
from apfem.runs.sweep_files import SweepFiles, checked_figures, file_names
from apfem.runtime.parallel import on_root


@suggests_keywords
def sweep(
    case: str | Path,
    vary: Mapping[str, Iterable[Any]],
    output: str | Path | None = None,
    changes: Mapping[str, Any] | None = None,
    *,
    plot: bool = True,
    figures: Iterable[str] = (),
    resume: bool = False,
    progress: Progress | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> list[dict[str, Any]]:
    """Do all that `apfem sweep` does, and return the rows of `sweep.csv`.

    A point that fails has the `status` "failed" and a `message`, and the sweep goes on. An empty
    cell of the table is `None`. The other arguments are those of `run`.

    Args:
        vary: The values of each dotted key. Every combination is solved.
        figures: The columns of the table to plot, in place of the main ones.
        resume: Keep the points that are finished in the folder `output`.

    Examples:
        >>> rows = apfem.sweep(apfem.examples.case("paper"), {"grid.*.cells": [20, 40]})
        >>> round(rows[1]["order_l2"], 1)
        2.0
    """
    if resume and output is None:
        raise InputError("resume: it needs `output`, the folder of the sweep to go on with")
    figures = checked_figures(figures, is_drawn=plot and output is not None)
    path = as_path("case", case)
    points = combinations(vary)
    original = on_root(comm, lambda: read_document(path))
    document = changed(original, changes or {})
    with WarningLog(comm) as log:
        check_parameters(original, ({**(changes or {}), **point.values} for point in points))
        if output is None:
            Sweep(document, path, points, comm).solve(log, progress or silent)
            return table(points)
        with ResultsFolder(comm, as_path("output", output), SWEEP, [path]) as folder:
            folder.require_place_for([TABLE, JOURNAL, "swept.toml"])
            stored = StoredSweep(document, path, points, folder, plot)
            if resume:
                stored.resume()
            stored.solve(log, progress or silent)
            stored.publish(figures)
    return table(points)


class Sweep:
    """Solves the points that are not yet solved, and fills in their results."""

    def __init__(self, document: Document, path: Path, points: list[Point], comm: MPI.Comm) -> None:
        self._document = document
        self._path = path
        self._points = points
        self._comm = comm
        self._last: Solution | None = None  # that the next point starts from
        self._first: Case | None = None  # that could be read
        self._digests: dict[str, str] = {}  # of the data files, by their names

    def solve(self, log: WarningLog, progress: Progress) -> None:
        points = self._points
        for i, point in enumerate(points):
            log.flush()
            text = ", ".join(f"{key} = {value}" for key, value in point.values.items())
            progress(text, i / len(points))
            if not point.is_solved:
                self._try(point)
                continue
            if not self._first:
                self._case(point)
            for message in point.warnings:  # whose own category was not stored
                warnings.warn(message, AccuracyWarning, stacklevel=1)
        refusals = [x.failure for x in points if isinstance(x.failure, InputError)]
        if len(refusals) == len(points):
            raise refusals[0]
        add_orders(points, refining_keys(points))

    def _begin(self, first: Case) -> None:
        self._first = first

    def _keep(self, point: Point, case: Case, solution: Solution) -> None:
        """A sweep without a folder keeps a solved point in memory only."""

    def _case(self, point: Point) -> Case | None:
        try:
            case = Case(changed(self._document, point.values), self._path.parent, self._comm)
        except InputError as error:
            point.fail(error)
            return None
        if not self._first:
            self._begin(case)
        return case

    def _try(self, point: Point) -> None:
        case = self._case(point)
        if not case:
            return
        point.files = on_root(self._comm, lambda: self._files(case))
        case.sources.require_unchanged()
        self._require_same_data(point)
        try:
            solution = _solve(case, point, self._last)
        except (InputError, SolveError) as error:
            point.fail(error)
            return
        self._last = solution if case.problem.is_nonlinear and not case.problem.time else None
        self._keep(point, case, solution)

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
        files = {}
        home = self._path.parent
        for key, path in case.files.items():
            name = path.relative_to(home) if path.is_relative_to(home) else path
            files[key] = [str(name), data_digest(key, path)]
        return files


class StoredSweep(Sweep):
    """A kept point is known by its whole case and its data, so it can never stand for another."""

    def __init__(
        self, document: Document, path: Path, points: list[Point], folder: ResultsFolder, plot: bool
    ) -> None:
        super().__init__(document, path, points, folder.comm)
        self._folder = folder
        self._plot = plot
        self._journal = Journal(folder.path)
        self._earlier: list[Entry] = []  # all that `resume` found, used or not
        on_root(self._comm, self._journal.require_place)

    def resume(self) -> None:
        kept, self._earlier = on_root(self._comm, self._kept)
        for point, entry in zip(self._points, kept, strict=True):
            if entry:
                point.results = dict(entry["results"])
                point.cells = tuple(entry["cells"])
                point.warnings = entry["warnings"]
                point.files = entry["files"]
                point.profiles = entry.get("profiles")  # which earlier releases did not keep
                self._require_same_data(point)
        if not any(kept):
            message = f"--resume: {self._folder.path} has no point of this sweep, so all are solved"
            warnings.warn(message, OptionWarning, stacklevel=2)

    def publish(self, figures: list[str]) -> None:
        assert self._first
        points = self._points
        entries = self._earlier + [self._entry(point) for point in points if point.is_solved]
        rows = table(points)
        index = {"format_version": FORMAT_VERSION, "versions": versions()}
        with self._folder.publishing(index) as staging:
            write_case(staging, self._first, "swept")
            on_root(self._comm, lambda: write_csv(staging / TABLE, rows))
            on_root(self._comm, lambda: write_journal(staging / JOURNAL, entries))
            files = SweepFiles(points, self._first, printable(self._path.stem))
            on_root(self._comm, lambda: files.write(staging))
            if self._plot:
                on_root(self._comm, lambda: files.draw(staging, figures))
        on_root(self._comm, self._journal.remove)

    def _begin(self, first: Case) -> None:
        super()._begin(first)
        self._folder.require_place_for(record_names(first, "swept") + file_names(first, self._plot))
        with self._folder.writing():
            write_case(self._folder.staging, first, "swept")

    def _keep(self, point: Point, case: Case, solution: Solution) -> None:
        point.profiles = packed_profiles(solution, case.outputs)
        rows = table([other for other in self._points if other.results])
        with self._folder.writing():
            on_root(self._comm, lambda: self._journal.add(self._entry(point), rows))

    def _entry(self, point: Point) -> Entry:
        return {
            "case": self._digest(point),
            "files": point.files,
            "results": point.results,
            "cells": point.cells,
            "warnings": point.warnings,
            "profiles": point.profiles,
        }

    def _digest(self, point: Point) -> str:
        """The keys stay in their order, which for a grid's axes has a meaning."""
        document = changed(self._document, point.values)
        document.pop("plot", None)
        return hashlib.sha256(json.dumps(document, default=str).encode()).hexdigest()[:32]

    def _kept(self) -> tuple[list[Entry | None], list[Entry]]:
        """The entry of each point that has one, and all entries."""
        digest_of = functools.cache(data_digest)
        unfinished = self._journal.unfinished()
        earlier = self._journal.finished() + unfinished
        entries = {}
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


def _solve(case: Case, point: Point, last: Solution | None) -> Solution:
    with WarningLog(case.comm) as log:
        solution = Solver(case.problem, **settings_for(case)).solve(near=last)
        results = case.comm.bcast(results_of(solution, case.outputs))  # the ranks' seconds differ
        point.warnings = log.shared()
    point.results = {"status": "ok"} | results | {"message": "; ".join(point.warnings)}
    # An order means nothing between grids that refinement has graded.
    if isinstance(solution.domain, Grid) and not case.keys.solver.accuracy:
        point.cells = tuple(axis.cells for axis in solution.domain.axes.values())
    require_accuracy(solution)
    return solution
