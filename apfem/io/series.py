"""What a transient run writes as it goes: a time series, a history, and a checkpoint."""

import bisect
import itertools
import math
import re
import shutil
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from apfem.drivers.stepping import Resumption
from apfem.errors import AccuracyWarning, InputError, OptionWarning
from apfem.io import hdf5, ownership
from apfem.io.checkpoint import Work, is_of_other_mesh, read_checkpoint, write_checkpoint
from apfem.io.folder import write_csv
from apfem.io.formats.paraview import ParaViewFile, count_steps
from apfem.io.history import MoreColumns, Row, cut_back, initial_row, read_up_to, row_of, unusable
from apfem.io.ownership import CHECKPOINT, HISTORY, SERIES, SUMMARY
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root, sharing_errors

UNFINISHED = "unfinished"
DRAFTS = {f".{SERIES}", f".{CHECKPOINT}"}
# A checkpoint takes longer than a small step. So a run writes so many, and more for each second.
FIRST_CHECKPOINTS = 20
CHECKPOINT_RATE = 2


class Series:
    """The files grow in the results' folder, or within it if they would replace anything there.

    `earlier` is the work of the runs that this one resumes, and `more` adds to the history's rows.
    """

    def __init__(
        self,
        results_folder: Path,
        initial: Solution,
        fingerprint: str,
        more: MoreColumns,
    ) -> None:
        assert initial.problem.time
        self._more = more
        self.comm = initial.domain.comm
        self.earlier = Work()
        self.last_saved: int | None = None
        self._initial = initial
        self._fingerprint = fingerprint
        self._time = initial.problem.time
        self._saved = initial.problem.time.saved_steps
        self._results_folder = results_folder
        self._use(on_root(self.comm, lambda: _free_folder(results_folder)))
        self._is_resumed = False
        self._history_checksum = 0
        self._columns: list[str] = []  # of the history that is resumed
        self._expected: dict[str, int] = {}  # the checkpoint's checksums
        self._unsecured: tuple[Solution, Work, dict[str, int]] | None = None  # the next checkpoint
        self._checkpoints = 0
        self._begun = time.monotonic()

    def _use(self, folder: Path) -> None:
        self.folder = folder
        self._series = ParaViewFile(folder / SERIES, self._initial.domain, self._initial.degree)

    def record(self, solution: Solution, work: Work) -> None:
        """`work` includes `earlier`."""
        assert solution.step
        if self.last_saved is None:
            self._begin(solution)
        row = row_of(solution, self._more)
        if self._is_resumed:
            self._take_over(solution, list(row))
        self._add_to_history({name: row[name] for name in self._columns or row})
        slot = bisect.bisect_left(self._saved, solution.step)
        if self._saved[slot] == solution.step:
            self._series.write(solution.fields(), slot, solution.time)
            self.last_saved = solution.step
            # The last step leaves the checkpoint before it, from which its results can be redone.
            is_last = solution.step == self._time.steps
            if not is_last:
                self._unsecured = solution, work, self._checksums(solution.step)
            allowed = FIRST_CHECKPOINTS + CHECKPOINT_RATE * (time.monotonic() - self._begun)
            if is_last or self.comm.bcast(self._checkpoints < allowed):
                self.secure()

    def secure(self) -> None:
        """Let a reader and a resumed run find all the steps that were saved."""
        if self._is_resumed:  # and has yet to change anything
            return
        self._series.list_steps()
        if self._unsecured:
            solution, work, checksums = self._unsecured
            write_checkpoint(self.folder / CHECKPOINT, solution, self._fingerprint, work, checksums)
            self._unsecured = None
            self._checkpoints += 1

    def _add_to_history(self, row: Row, append: bool = True) -> None:
        on_root(self.comm, lambda: write_csv(self.folder / HISTORY, [row], append))
        self._history_checksum += hdf5.checksum(np.array(list(row.values())))

    def _checksums(self, step: int) -> dict[str, int]:
        """When the history ends with this step, which is a saved one."""
        in_series = self._series.checksum(bisect.bisect_left(self._saved, step))
        return {HISTORY: self._history_checksum % hdf5.CHECKSUMS, SERIES: in_series}

    def _take_over(self, solution: Solution, columns: list[str]) -> None:
        """Only once a step has been solved, so that a run that fails at once changes nothing."""
        self._is_resumed = False
        step = self.last_saved
        assert step
        path = self.folder / HISTORY
        kept = on_root(self.comm, lambda: cut_back(path, step, columns))
        self._columns, self._history_checksum = kept
        self._series.take_over(solution.fields(), len(self._saved))
        for name, found in self._checksums(step).items():
            if self._expected.get(name, found) != found:
                warnings.warn(
                    f"--resume: {name} no longer has the numbers that the run wrote up to step "
                    f"{step}, so do not trust that part of it. The later steps are not affected",
                    AccuracyWarning,
                    stacklevel=2,
                )

    def resume(self) -> Resumption | None:
        """The last saved step and its φ."""
        cells = self.comm.allreduce(len(self._initial.domain.cells))
        folder, fault = on_root(self.comm, lambda: self._best_to_resume(cells))
        if folder is None:
            message = f"--resume: {self._results_folder} has {fault}, so the run starts from t = 0"
            warnings.warn(message, OptionWarning, stacklevel=2)
            return None
        self._use(folder)
        path = folder / CHECKPOINT
        with sharing_errors(self.comm):
            try:
                found = read_checkpoint(path, self._initial, self._fingerprint)
                start, self.earlier, self._expected = found
            except (OSError, KeyError, IndexError) as error:
                raise InputError(f"--resume: {path} cannot be used: {error}") from None
        on_root(self.comm, lambda: self._require_whole_to(start.step))
        self.last_saved = start.step
        self._is_resumed = True
        return start

    def hand_over(self, staging: Path) -> None:
        """Offer the files for publishing, and keep them until that has succeeded."""

        def link() -> None:
            for name in (SERIES, HISTORY):
                try:
                    (staging / name).hardlink_to(self.folder / name)
                except OSError:
                    shutil.copyfile(self.folder / name, staging / name)

        on_root(self.comm, link)

    def _best_to_resume(self, cells: int) -> tuple[Path | None, str]:
        """The run of this case that came farthest, or else any, whose faults can then be told.

        Also what the folder has, if there is none.
        """

        def progress(folder: Path) -> tuple[bool, int]:
            stored = ownership.checkpoint_attributes(folder / CHECKPOINT)
            return stored.get("case") == self._fingerprint, stored.get("step", 0)

        folders = [self._results_folder, *_subfolders(self._results_folder)]
        found = [folder for folder in folders if (folder / CHECKPOINT).exists()]
        usable = found
        if self._initial.domain.follows_field:  # and so is generated
            usable = [
                x for x in found if not is_of_other_mesh(x / CHECKPOINT, self._fingerprint, cells)
            ]
        fault = "a checkpoint on a mesh that another release made" if found else "no checkpoint"
        return max(usable, key=progress, default=None), fault

    def _begin(self, first: Solution) -> None:
        """Only once a step has been solved, so that bad input overwrites nothing."""
        initial = self._initial
        at_start = initial.fields()
        for name, function in first.fields().items():
            if name not in at_start:  # a flux
                at_start[name] = function.copy()
                at_start[name].x.array[:] = math.nan
        row = initial_row(initial, first, self._more)

        on_root(self.comm, lambda: self.folder.mkdir(parents=True, exist_ok=True))
        self._add_to_history(row, append=False)
        self._series.create(at_start, len(self._saved))
        self._series.write(at_start, 0, 0.0)
        self._series.list_steps()
        self.last_saved = 0

    def _require_whole_to(self, step: int) -> None:
        """The checkpoint is written last, so only damage leaves the other files behind it."""
        read_up_to(self.folder / HISTORY, step)
        path = self.folder / SERIES
        wanted = [x for x in self._saved if x <= step]
        try:
            count = count_steps(path)
        except (OSError, KeyError, ValueError):
            raise unusable(path, "it is missing, cut short or damaged") from None
        if count < len(wanted):
            raise unusable(path, f"it lacks some of the steps up to the checkpoint's, {step}")


def remove_unfinished(results_folder: Path) -> None:
    """What failed runs left in subfolders, once a run has succeeded."""
    for folder in _subfolders(results_folder):
        names = ownership.unfinished(folder)
        if names:
            for name in names | DRAFTS:
                (folder / name).unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
    for name in DRAFTS:
        (results_folder / name).unlink(missing_ok=True)


def _subfolders(results_folder: Path) -> list[Path]:
    found = results_folder.glob(f"{UNFINISHED}*/")
    return sorted(path for path in found if re.fullmatch(rf"{UNFINISHED}(-\d+)?", path.name))


def _free_folder(results_folder: Path) -> Path:
    """The first with no results, no checkpoint, and no file of the user's in the way."""

    def is_free(folder: Path) -> bool:
        taken = {n for n in (SERIES, HISTORY, CHECKPOINT, SUMMARY) if (folder / n).exists()}
        return not folder.is_file() and taken <= ownership.unfinished(folder) - {CHECKPOINT}

    further = (f"{UNFINISHED}-{number}" for number in itertools.count(2))
    names = itertools.chain(["", UNFINISHED], further)
    return next(filter(is_free, (results_folder / name for name in names)))
