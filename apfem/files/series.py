"""What a transient run writes as it goes: a time series, a history, and a checkpoint."""

import bisect
import hashlib
import json
import math
import shutil
import warnings
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from dolfinx import fem

from apfem.errors import InputError, OptionWarning
from apfem.files import hdf5, results
from apfem.files.case import Case
from apfem.files.folder import write_csv
from apfem.files.paraview import ParaViewFile
from apfem.runtime.parallel import on_root, together
from apfem.solution import Solution

SERIES, HISTORY, CHECKPOINT = "solution.vtkhdf", "history.csv", "checkpoint.h5"
UNFINISHED = "unfinished"


class Series:
    """The files go into the results' folder, or beside finished results into a folder within it."""

    def __init__(self, case: Case, results_folder: Path, initial: Solution) -> None:
        assert case.problem.time
        self.comm, self._case, self._initial = case.comm, case, initial
        self._time, self._saved = case.problem.time, case.problem.time.saved_steps
        is_taken = on_root(self.comm, (results_folder / "summary.json").exists)
        self.folder = results_folder / UNFINISHED if is_taken else results_folder
        self._series = ParaViewFile(self.folder / SERIES, case.domain, initial.degree)
        self._fingerprint = on_root(self.comm, self._describe_case)
        self.last_saved: int | None = None

    def record(self, solution: Solution) -> None:
        assert solution.step
        if self.last_saved is None:
            self._begin(solution)
        row = _row(solution, solution.boundary_flux)
        on_root(self.comm, lambda: write_csv(self.folder / HISTORY, [row], append=True))
        if self._saved[slot := bisect.bisect_left(self._saved, solution.step)] == solution.step:
            self._series.write(results.fields(solution), slot, solution.time)
            # The last step leaves the checkpoint before it, from which its results can be redone.
            if solution.step < self._time.steps:
                self._write_checkpoint(solution)
            self.last_saved = solution.step

    def resume(self) -> tuple[int, fem.Function] | None:
        """The last saved step and its φ. The history is cut back to that step."""
        path, domain = self.folder / CHECKPOINT, self._case.domain
        if not on_root(self.comm, path.exists):
            message = f"--resume: {self.folder} has no checkpoint, so the run starts from t = 0"
            warnings.warn(message, OptionWarning, stacklevel=2)
            return None
        phi = self._initial.phi.copy()
        with together(self.comm):
            try:
                step, values = self._read_checkpoint(path, self._cell_numbers())
                if not all((self.folder / name).is_file() for name in (SERIES, HISTORY)):
                    raise FileNotFoundError(f"{SERIES} or {HISTORY} is missing")
            except (OSError, KeyError, IndexError) as error:
                raise InputError(f"--resume: {path} cannot be used: {error}") from None
        phi.x.array[phi.function_space.dofmap.list[domain.cells]] = values
        on_root(self.comm, lambda: self._keep_history_to(step))
        self.last_saved = step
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
        initial, fields = self._initial, results.fields(first)
        no_flux = fields["parallel_flux"].copy()
        no_flux.x.array[:] = math.nan
        at_start = {n: no_flux if n == "parallel_flux" else getattr(initial, n) for n in fields}
        row = _row(initial, dict.fromkeys(first.boundary_flux, math.nan))

        def clear() -> None:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / CHECKPOINT).unlink(missing_ok=True)
            write_csv(self.folder / HISTORY, [row])

        on_root(self.comm, clear)
        self._series.create(at_start, len(self._saved))
        self._series.write(at_start, 0, 0.0)
        self.last_saved = 0

    def _cell_numbers(self) -> np.ndarray:
        """Cells keep these numbers, and the order of their nodes, on any number of ranks."""
        domain = self._case.domain
        return np.array(domain.mesh.topology.original_cell_index[domain.cells], dtype=np.int64)

    def _write_checkpoint(self, solution: Solution) -> None:
        phi, draft = solution.phi, self.folder / f".{CHECKPOINT}"
        values = phi.x.array[phi.function_space.dofmap.list[self._case.domain.cells]]
        count = self.comm.allreduce(len(values))

        def lay_out(file: h5py.File) -> None:
            file.attrs.update(format_version=results.FORMAT_VERSION, case=self._fingerprint)
            file.attrs.update(step=solution.step, time=solution.time)
            hdf5.reserve(file, "cells", (count,), np.int64)
            hdf5.reserve(file, "phi", (count, values.shape[1]), np.float64)

        hdf5.edit(self.comm, draft, "w", lay_out)
        hdf5.fill(self.comm, draft, {"cells": self._cell_numbers(), "phi": values})
        self.comm.Barrier()
        on_root(self.comm, lambda: draft.replace(self.folder / CHECKPOINT))

    def _read_checkpoint(self, path: Path, cells: np.ndarray) -> tuple[int, np.ndarray]:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs["format_version"] > results.FORMAT_VERSION:
                raise InputError(f"--resume: {path} was written by a newer apfem")
            if file.attrs["case"] != self._fingerprint:
                raise InputError(
                    f"--resume: {path} belongs to another case, or to other --set changes or "
                    "data; leave out --resume to start again"
                )
            rows, stored = np.argsort(file["cells"][:])[cells], file["phi"]
            mapped = np.memmap(path, stored.dtype, "r", stored.id.get_offset(), stored.shape)
            return int(file.attrs["step"]), np.array(mapped[rows])

    def _keep_history_to(self, step: int) -> None:
        with (self.folder / HISTORY).open("r+b") as file:
            file.truncate(sum(map(len, file.readlines()[: step + 2])))

    def _describe_case(self) -> str:
        """All that decides the answer. How hard the solver tries may change between runs."""
        document = {k: v for k, v in self._case.document.items() if k not in ("solver", "plot")}
        digest = hashlib.sha256(
            json.dumps([document, self._initial.degree], sort_keys=True).encode()
        )
        for path in self._case.files.values():
            digest.update(path.read_bytes())
        return digest.hexdigest()


def _row(solution: Solution, fluxes: dict[str, float]) -> dict[str, float | None]:
    row = {name: getattr(solution, name) for name in ("step", "time", "integral", "min", "max")}
    return row | {f"flux_{side}": flux for side, flux in fluxes.items()}
