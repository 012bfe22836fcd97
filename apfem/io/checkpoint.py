"""The φ of one time step, stored cell by cell so that any number of ranks can read it."""

import json
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import h5py
import numpy as np
from dolfinx import fem

from apfem.drivers.stepping import Resumption
from apfem.drivers.tally import Tally
from apfem.errors import InputError
from apfem.fem.functions import from_values, owned
from apfem.fem.state import StepControl
from apfem.geometry.domain import Domain
from apfem.io import hdf5
from apfem.io.results import FORMAT_VERSION
from apfem.post.layout import spans
from apfem.post.solution import Solution
from apfem.runtime import native
from apfem.runtime.parallel import on_root


@dataclass(frozen=True)
class Work:
    """What a run has done so far, which a resumed one adds to. `counts` are a solution's."""

    iterations: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __add__(self, more: "Work") -> "Work":
        return Work(
            self.iterations + more.iterations,
            dict(Counter(self.counts) + Counter(more.counts)),
            {name: self.seconds.get(name, 0) + x for name, x in more.seconds.items()},
            list(dict.fromkeys(self.warnings + more.warnings)),
        )


def write_checkpoint(
    path: Path, solution: Solution, fingerprint: str, work: Work, checksums: dict[str, int]
) -> None:
    """`checksums` are those of the run's other files up to this step, by their names."""
    domain = solution.domain
    draft = path.with_name(f".{path.name}")
    control = solution.state.control
    values: dict[str, np.ndarray] = {}
    for i, part in enumerate(solution.parts):
        values |= {_of_unknown(name, i): rows for name, rows in _by_cell(part, i).items()}
    count = domain.comm.allreduce(len(domain.cells))

    def lay_out(file: h5py.File) -> hdf5.Places:
        file.attrs.update(format_version=FORMAT_VERSION, case=fingerprint)
        file.attrs.update(step=solution.step, time=solution.time, work=json.dumps(asdict(work)))
        file.attrs.update(checksums=json.dumps(checksums))
        places = hdf5.reserve(file, "cells", (count,), np.int64)
        for name, rows in values.items():
            places |= hdf5.reserve(file, name, (count, rows.shape[1]), np.float64)
        if control and "slope" in values:
            peak = control.peak.squeeze()
            file["slope"].attrs.update(peak=peak, taken=control.taken, level=control.level)
        file.attrs.update(moved=[part.state.moved for part in solution.parts])
        return places

    places = hdf5.edit(domain.comm, draft, "w", lay_out)
    hdf5.fill(domain.comm, draft, places, {"cells": _cell_numbers(domain), **values})
    domain.comm.Barrier()
    on_root(domain.comm, lambda: draft.replace(path))


def _by_cell(solution: Solution, unknown: int) -> dict[str, np.ndarray]:
    state, V = solution.state, solution.space
    functions = {"phi": solution.phi}
    if state.control and state.control.slope is not None:
        functions["slope"] = from_values(V, state.control.slope[unknown])
    nodes = V.dofmap.list[solution.domain.cells]
    values = {name: function.x.array[nodes] for name, function in functions.items()}
    return values if state.passed is None else values | {"passed": state.passed}


def _of_unknown(name: str, number: int) -> str:
    return f"{name}_{number + 1}" if number else name


def read_checkpoint(
    path: Path, initial: Solution, fingerprint: str
) -> tuple[Resumption, Work, dict[str, int]]:
    """This rank's part of the state, the work that led to it, and the checksums."""
    domain, V = initial.domain, initial.space
    with h5py.File(path, "r", locking=False) as file:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"--resume: {path} was written by a newer apfem")
        if file.attrs["case"] != fingerprint:
            raise InputError(
                f"--resume: {path} belongs to another case, or to other --set changes or "
                "data; leave out --resume to start again"
            )
        rows = _rows_of(_cell_numbers(domain), file["cells"])

        def function(stored: h5py.Dataset) -> fem.Function:
            result = native.function(V)
            result.x.array[V.dofmap.list[domain.cells]] = hdf5.take(stored, rows)
            return result

        def of_all(name: str) -> list[h5py.Dataset]:
            return [file[_of_unknown(name, i)] for i in range(len(initial.parts))]

        control = None
        if "slope" in file:
            numbers = file["slope"].attrs
            slope = np.array([owned(function(stored)) for stored in of_all("slope")])
            counts = int(numbers["taken"]), int(numbers["level"])
            control = StepControl(np.atleast_1d(numbers["peak"]), *counts, slope)
        passed = None  # which earlier releases did not tally, so that it stays unknown
        if "passed" in file:
            passed = np.array([hdf5.take(stored, rows) for stored in of_all("passed")])
        tally = Tally(file.attrs.get("moved", np.zeros(1)), passed)
        start = Resumption(int(file.attrs["step"]), [*map(function, of_all("phi"))], control, tally)
        work = json.loads(file.attrs.get("work", "{}"))
        if "set_ups" in work:  # the only count that earlier releases kept
            work["counts"] = {"set_ups": work.pop("set_ups")}
        return start, Work(**work), json.loads(file.attrs.get("checksums", "{}"))


def is_of_other_mesh(path: Path, fingerprint: str, cells: int) -> bool:
    """Whether this very case had other cells then. A damaged file is for the reader to refuse."""
    with suppress(OSError, KeyError), h5py.File(path, "r", locking=False) as file:
        return file.attrs["case"] == fingerprint and len(file["cells"]) != cells
    return False


def _rows_of(numbers: np.ndarray, stored: h5py.Dataset) -> np.ndarray:
    """Where each number is stored, or -1."""
    order = np.argsort(numbers)
    rows = np.full(len(numbers), -1)
    for span in spans(stored.shape) if len(numbers) else ():
        piece = stored[span]
        nearest = order[np.searchsorted(numbers, piece, sorter=order).clip(max=len(order) - 1)]
        found = np.flatnonzero(numbers[nearest] == piece)
        rows[nearest[found]] = span.start + found
    return rows


def _cell_numbers(domain: Domain) -> np.ndarray:
    """Cells keep these numbers, and the order of their nodes, on any number of ranks."""
    return np.array(domain.mesh.topology.original_cell_index[domain.cells], dtype=np.int64)
