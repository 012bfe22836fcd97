"""The files that `apfem solve` writes of its last state."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from apfem.case.case import Case
from apfem.case.record import record_names, write_case
from apfem.cli import loading
from apfem.devices.targets import Target
from apfem.drivers.solver import Solver
from apfem.errors import InputError, OptionWarning, SolveError
from apfem.geometry.contour_mesh import SIDE
from apfem.io import stored
from apfem.io.folder import write_csv
from apfem.io.format import Output, formats
from apfem.io.ownership import HISTORY, SERIES
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root
from apfem.schemes import SCHEMES
from apfem.schemes.settings import require_choice

PICTURE, HISTORY_PLOT = "solution.png", "history.png"
LAST_STATE, NETCDF = "last_state.vtkhdf", "solution.nc"


class Files:
    def __init__(self, case: Case, title: str, plot: bool) -> None:
        self._case, self._title, self._plot = case, title, plot
        self._is_transient = case.problem.time is not None
        if plot and case.keys.plot.compare is not None:
            require_choice("plot.compare", case.keys.plot.compare, ["auto", *SCHEMES])

    def names(self) -> list[str]:
        case, plot = self._case, self._plot
        names = [*formats(Output), *record_names(case), *[PICTURE] * plot]
        names += [HISTORY, LAST_STATE, *[HISTORY_PLOT] * plot] * self._is_transient
        names += [
            f"{stem}.{end}" for stem in case.outputs.stems for end in ("csv", "png")[: 1 + plot]
        ]
        return names + [NETCDF] * case.keys.output.netcdf

    def write(
        self,
        folder: Path,
        solution: Solution,
        summary: Mapping[str, Any],
        targets: Mapping[str, Target],
    ) -> None:
        """A transient run's series and history are there already."""
        case, comm = self._case, self._case.comm
        write_case(folder, case)
        for kind in formats(Output).values():
            if not (self._is_transient and kind.name == SERIES):
                kind.write(folder / kind.name, solution)
            elif solution.is_assessed and solution.estimate:
                kind.write(folder / LAST_STATE, solution)
        profiles = list(case.outputs.profiles(solution))
        for stem, _, columns in profiles:
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            table = [dict(zip(columns, row, strict=True)) for row in rows]
            on_root(comm, partial(write_csv, folder / f"{stem}.csv", table))
        if case.keys.output.netcdf:
            about = dict(summary, title=self._title)
            stored.save(folder / NETCDF, solution, about, case.keys.plot.label)
        if self._plot:
            self._draw(folder, solution, profiles, targets)

    def _draw(
        self, folder: Path, solution: Solution, profiles: list[tuple], targets: Mapping[str, Target]
    ) -> None:
        with loading.for_good():
            from apfem.post import pictures  # Matplotlib is slow to load

        keys, comm = self._case.keys.plot, self._case.comm
        look = {"title": self._title, "label": keys.label, "scale": keys.scale}
        solution.plot(folder / PICTURE, *self._comparisons(solution), **look)
        style = pictures.Style(**look, time=solution.time if solution.step else None)
        for stem, name, columns in profiles:
            draw = partial(pictures.draw_profile, folder / f"{stem}.png", name, columns, style)
            parts = {name: target.profile for name, target in targets.items()}
            if any(parts.values()) and stem == f"side_{SIDE}":
                draw = partial(pictures.draw_targets, folder / f"{stem}.png", parts, style)
            on_root(comm, draw)
        if self._is_transient:
            path, style = folder / HISTORY_PLOT, style._replace(time=None)
            on_root(comm, lambda: pictures.draw_history(path, stored.history(folder), style))

    def _comparisons(self, solution: Solution) -> list[Solution]:
        """The scheme that is drawn beside is there to be seen failing, so it need not warn."""
        if (scheme := self._case.keys.plot.compare) is None:
            return []
        plain = {"degree": solution.degree, "estimate": False, "accuracy": None, "accuracy_of": ()}
        try:
            with warnings.catch_warnings(action="ignore"):
                return [Solver(solution.problem, scheme, **plain).solve()]
        except (InputError, SolveError) as error:
            message = f"plot.compare: '{scheme}' failed, and is not in the picture: {error}"
            warnings.warn(message, OptionWarning, stacklevel=2)
            return []
