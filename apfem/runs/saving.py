"""The summary and the files of one solution."""

import json
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from apfem.case.case import as_path
from apfem.case.outputs import Outputs
from apfem.devices.targets import figures_of
from apfem.errors import FolderError, InputError, suggests_keywords
from apfem.geometry.contour_mesh import SIDE
from apfem.io import ownership, results, stored
from apfem.io.folder import ResultsFolder, write_columns
from apfem.io.format import Output, formats
from apfem.io.ownership import HISTORY, SERIES, SUMMARY
from apfem.post.solution import Solution
from apfem.runs.earth_files import EarthFiles, pictures_of_series
from apfem.runs.reporting import WarningLog
from apfem.runs.styling import edge_of, style_of
from apfem.runs.wall_files import IN_SPACE, SURFACE, WallFiles
from apfem.runtime.parallel import on_root

PICTURE = "solution.png"
HISTORY_PLOT = "history.png"
LAST_STATE = "last_state.vtkhdf"
NETCDF = "solution.nc"
WALL = f"side_{SIDE}"


@suggests_keywords
def save(solution: Solution, folder: str | Path, *, plot: bool = True) -> None:
    """Write a solution as results, which `open` reads. All ranks call this.

    Earlier results in the folder are replaced, but no other file is. A solution of a problem from
    `load` also gets what the case's `[output]` asks for.

    Args:
        solution: A steady solution, or the state at any time step.
        folder: Where to write. It is made if it is not there.
        plot: Whether to draw pictures too.

    Examples:
        >>> import tempfile
        >>> solution = apfem.solve(apfem.gallery.paper(8, 1e-8))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     apfem.save(solution, folder, plot=False)
        ...     apfem.open(folder).phi.shape
        (9, 9)
    """
    if not isinstance(solution, Solution):
        raise InputError(f"save: expected a Solution first, not {solution!r:.60}")
    path = as_path("folder", folder)
    comm = solution.domain.comm
    outputs = Outputs.of(solution)
    log = WarningLog(comm)

    def all_warnings() -> list[str]:
        return list(dict.fromkeys(solution.warnings + log.shared()))

    with log, ResultsFolder(comm, path, SUMMARY, []) as destination:
        destination.require_place_for(file_names(outputs, plot, has_series=False))
        on_root(comm, lambda: _require_inputs_kept(path, outputs.inputs))
        summary: dict[str, Any] = {}
        with destination.publishing(summary) as staging:
            report = Report(solution, outputs)
            destination.fault = report.fault
            report.write(staging, all_warnings())
            if plot:
                report.draw(staging)
            summary |= report.summary | {"warnings": all_warnings()}


def _require_inputs_kept(folder: Path, inputs: Sequence[Path]) -> None:
    """`save` writes no copy of the case, so it would remove that of the earlier results."""
    earlier = {(folder / name).resolve() for name in ownership.finished(folder, SUMMARY)}
    for path in inputs:
        if path.resolve() in earlier:
            raise FolderError(
                f"{path} would go with the earlier results, but this problem was loaded from it. "
                "Choose another folder"
            )


def file_names(outputs: Outputs, plot: bool, has_series: bool) -> list[str]:
    """All that a `Report` may write, and the history of a series."""
    names = [*formats(Output), *(f"{stem}.csv" for stem in outputs.stems), *outputs.table_names]
    pictures = [PICTURE, *(f"{stem}.png" for stem in outputs.stems)]
    pictures += map(_picture_of, outputs.unknowns[1:])
    pictures += [f"{Path(name).stem}.png" for name in outputs.table_names]
    if has_series:
        names += [HISTORY, LAST_STATE]
        pictures += [HISTORY_PLOT, *pictures_of_series(outputs)]
    if outputs.device:
        names.append(SURFACE)
        pictures.append(IN_SPACE)
    if outputs.netcdf:
        names.append(NETCDF)
    return names + pictures if plot else names


def as_json(comm: MPI.Comm, summary: dict[str, Any]) -> dict[str, Any]:
    """As the first rank writes it to a file, on every rank."""
    return on_root(comm, lambda: json.loads(json.dumps(summary)))


class Report:
    """Of one solution. `fault` names the integrals that have no value, which `summary` lacks.

    With `has_series` it is the last state of a run, whose series and history are in the folder.
    """

    def __init__(self, solution: Solution, outputs: Outputs, has_series: bool = False) -> None:
        self._solution = solution
        self._outputs = outputs
        self._has_series = has_series
        self._comm = solution.domain.comm
        numbers = outputs.numbers(solution)
        self.fault = _remove_missing(numbers.get("integrals", {}))
        self.summary = results.summary(solution) | numbers
        self._targets = outputs.targets(solution)
        if self._targets:
            self.summary["targets"] = figures_of(self._targets)
        if solution.unknowns:
            self.summary["unknowns"] = outputs.of_unknowns(solution)
        if outputs.section:
            self.summary |= outputs.section.figures(solution)
        self._tables = outputs.tables(solution)
        field_lines = outputs.field_lines.traced(self._comm)
        if field_lines:
            self.summary["field_lines"] = field_lines
        self.summary["dataset"] = stored.description(solution, outputs.plot.label)
        self._profiles = list(outputs.profiles(solution))
        self._earth = EarthFiles(solution, outputs, has_series)
        self._wall = None
        for stem, _, columns in self._profiles:
            if outputs.device and stem == WALL:
                self._wall = WallFiles(outputs.device.wall, columns, self._targets)

    def write(self, folder: Path, warnings: list[str]) -> None:
        """All but the pictures and the summary."""
        solution = self._solution
        for kind in formats(Output).values():
            if not (self._has_series and kind.name == SERIES):
                kind.write(folder / kind.name, solution)
            elif solution.is_assessed and solution.estimate:
                kind.write(folder / LAST_STATE, solution)
        for stem, _, columns in self._profiles:
            on_root(self._comm, partial(write_columns, folder / f"{stem}.csv", columns))
        for name, table in self._tables.items():
            on_root(self._comm, partial(write_columns, folder / name, table))
        if self._wall:
            on_root(self._comm, partial(self._wall.write, folder))
        self._earth.write(folder)
        if self._outputs.netcdf:
            about = dict(self.summary, warnings=warnings, title=self._outputs.title)
            stored.write_dataset(folder / NETCDF, solution, about, self._outputs.plot.label)

    def draw(self, folder: Path, beside: Sequence[Solution] = ()) -> None:
        from apfem.post import pictures  # Matplotlib is slow to load

        solution = self._solution
        domain = solution.domain
        style = pictures.at_time_of(solution, style_of(self._outputs, domain))
        self._earth.draw(folder, style)
        pictures.draw_solution(solution, beside, style, folder / PICTURE)
        for part in solution.parts[1:]:
            own = style._replace(label=style.labels.get(part.name, part.name))
            pictures.draw_solution(part, (), own, folder / _picture_of(part.name))
        loads = {name: target.profile for name, target in self._targets.items()}
        figures = {name: target.figures for name, target in self._targets.items()}
        for stem, name, columns in self._profiles:
            path = folder / f"{stem}.png"
            if self._wall and stem == WALL:
                draw = partial(self._wall.draw, path, style)
            elif any(loads.values()) and stem == WALL:
                draw = partial(pictures.draw_targets, path, loads, style, figures)
            elif columns.is_curve:
                draw = partial(pictures.draw_profile, path, name, columns, style)
            else:
                corners = pictures.side_corners(domain, name)
                draw = partial(pictures.draw_side, path, name, columns, corners, style)
            on_root(self._comm, draw)
        for name, table in self._tables.items():
            path = (folder / name).with_suffix(".png")
            draw = partial(pictures.draw_upstream, path, [table], [edge_of(domain)], style)
            on_root(self._comm, draw)
        if self._has_series:
            path = folder / HISTORY_PLOT
            style = style._replace(time=None)
            on_root(self._comm, lambda: pictures.draw_history(path, stored.history(folder), style))


def _picture_of(unknown: str) -> str:
    return f"solution_{unknown}.png"


def _remove_missing(integrals: dict[str, float]) -> str:
    """Gives a message about those that have no value, if there are any."""
    missing = [name for name, value in integrals.items() if math.isnan(value)]
    for name in missing:
        del integrals[name]
    return "; ".join(f"output.integrals.{name}: it has no finite value" for name in missing)
