"""What a transient run writes as it goes: a time series, a history, and a checkpoint."""

import bisect
import math
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

from dolfinx import fem

from apfem.errors import InputError, OptionWarning
from apfem.io import results
from apfem.io.checkpoint import read_checkpoint, write_checkpoint
from apfem.io.folder import write_csv
from apfem.io.formats.paraview import PARAVIEW, ParaViewFile
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root, sharing_errors

SERIES, HISTORY, CHECKPOINT = PARAVIEW.name, "history.csv", "checkpoint.h5"
UNFINISHED = "unfinished"


class Series:
    """The files go into the results' folder, or beside finished results into a folder within it."""

    def __init__(self, results_folder: Path, initial: Solution, fingerprint: str) -> None:
        assert initial.problem.time
        self.comm, self._initial, self._fingerprint = initial.domain.comm, initial, fingerprint
        self._time, self._saved = initial.problem.time, initial.problem.time.saved_steps
        is_taken = on_root(self.comm, (results_folder / "summary.json").exists)
        self.folder = results_folder / UNFINISHED if is_taken else results_folder
        self._series = ParaViewFile(self.folder / SERIES, initial.domain, initial.degree)
        self.last_saved: int | None = None
        self._is_resumed = False

    def record(self, solution: Solution) -> None:
        assert solution.step
        if self.last_saved is None:
            self._begin(solution)
        elif self._is_resumed:
            self._series.take_over(results.fields(solution), len(self._saved))
        self._is_resumed = False
        row = _row(solution, solution.boundary_flux)
        on_root(self.comm, lambda: write_csv(self.folder / HISTORY, [row], append=True))
        if self._saved[slot := bisect.bisect_left(self._saved, solution.step)] == solution.step:
            self._series.write(results.fields(solution), slot, solution.time)
            # The last step leaves the checkpoint before it, from which its results can be redone.
            if solution.step < self._time.steps:
                write_checkpoint(self.folder / CHECKPOINT, solution, self._fingerprint)
            self.last_saved = solution.step

    def resume(self) -> tuple[int, fem.Function] | None:
        """The last saved step and its φ. The history is cut back to that step."""
        path, domain = self.folder / CHECKPOINT, self._initial.domain
        if not on_root(self.comm, path.exists):
            message = f"--resume: {self.folder} has no checkpoint, so the run starts from t = 0"
            warnings.warn(message, OptionWarning, stacklevel=2)
            return None
        phi = self._initial.phi.copy()
        with sharing_errors(self.comm):
            try:
                step = read_checkpoint(path, domain, phi, self._fingerprint)
                if not all((self.folder / name).is_file() for name in (SERIES, HISTORY)):
                    raise FileNotFoundError(f"{SERIES} or {HISTORY} is missing")
            except (OSError, KeyError, IndexError) as error:
                raise InputError(f"--resume: {path} cannot be used: {error}") from None
        on_root(self.comm, lambda: self._keep_history_to(step))
        self.last_saved, self._is_resumed = step, True
        return step, phi

    def hand_over(self, staging: Path) -> None:
        """Offer the files for publishing, and keep them until that has succeeded."""

        def link() -> None:
            for name in (SERIES, HISTORY):
                try:
                    (staging / name).hardlink_to(self.folder / name)
                except OSError:
                    shutil.copyfile(self.folder / name, staging / name)

        on_root(self.comm, link)

    def clean_up(self, results_folder: Path) -> None:
        def remove() -> None:
            (self.folder / CHECKPOINT).unlink(missing_ok=True)
            if self.folder != results_folder:
                for name in (SERIES, HISTORY):
                    (self.folder / name).unlink()
                with suppress(OSError):
                    self.folder.rmdir()

        on_root(self.comm, remove)

    def _begin(self, first: Solution) -> None:
        """Only once a step has been solved, so that bad input overwrites nothing."""
        initial, at_start = self._initial, {"phi": self._initial.phi}
        for quantity in first.stored("nodes", "cells"):
            source = first if quantity.needs_flux else initial
            at_start[quantity.name] = getattr(source, quantity.name).copy()
            if quantity.needs_flux:
                at_start[quantity.name].x.array[:] = math.nan
        row = _row(initial, dict.fromkeys(first.boundary_flux, math.nan))

        def clear() -> None:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / CHECKPOINT).unlink(missing_ok=True)
            write_csv(self.folder / HISTORY, [row])

        on_root(self.comm, clear)
        self._series.create(at_start, len(self._saved))
        self._series.write(at_start, 0, 0.0)
        self.last_saved = 0

    def _keep_history_to(self, step: int) -> None:
        with (self.folder / HISTORY).open("r+b") as file:
            file.truncate(sum(map(len, file.readlines()[: step + 2])))


def _row(solution: Solution, fluxes: dict[str, float]) -> dict[str, float | None]:
    row = {name: getattr(solution, name) for name in ("step", "time", "integral", "min", "max")}
    return row | {f"flux_{side}": flux for side, flux in fluxes.items()}
