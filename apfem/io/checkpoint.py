"""The φ of one time step, stored cell by cell so that any number of ranks can read it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import h5py
import numpy as np
from dolfinx import fem

from apfem.errors import InputError
from apfem.geometry.domain import Domain
from apfem.io import hdf5
from apfem.io.results import FORMAT_VERSION
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root


@dataclass(frozen=True)
class Work:
    """What a run has done so far, which a resumed one adds to."""

    iterations: int = 0
    set_ups: int = 0
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __add__(self, more: "Work") -> "Work":
        return Work(
            self.iterations + more.iterations,
            self.set_ups + more.set_ups,
            {name: self.seconds.get(name, 0) + x for name, x in more.seconds.items()},
            list(dict.fromkeys(self.warnings + more.warnings)),
        )


def write_checkpoint(path: Path, solution: Solution, fingerprint: str, work: Work) -> None:
    domain, phi, draft = solution.domain, solution.phi, path.with_name(f".{path.name}")
    values = phi.x.array[phi.function_space.dofmap.list[domain.cells]]
    count = domain.comm.allreduce(len(values))

    def lay_out(file: h5py.File) -> None:
        file.attrs.update(format_version=FORMAT_VERSION, case=fingerprint)
        file.attrs.update(step=solution.step, time=solution.time, work=json.dumps(asdict(work)))
        hdf5.reserve(file, "cells", (count,), np.int64)
        hdf5.reserve(file, "phi", (count, values.shape[1]), np.float64)

    hdf5.edit(domain.comm, draft, "w", lay_out)
    hdf5.fill(domain.comm, draft, {"cells": _cell_numbers(domain), "phi": values})
    domain.comm.Barrier()
    on_root(domain.comm, lambda: draft.replace(path))


def read_checkpoint(
    path: Path, domain: Domain, phi: fem.Function, fingerprint: str
) -> tuple[int, Work]:
    """Fill this rank's part of φ, and return the step and the work that led to it."""
    with h5py.File(path, "r", locking=False) as file:
        if file.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(f"--resume: {path} was written by a newer apfem")
        if file.attrs["case"] != fingerprint:
            raise InputError(
                f"--resume: {path} belongs to another case, or to other --set changes or "
                "data; leave out --resume to start again"
            )
        rows, stored = np.argsort(file["cells"][:])[_cell_numbers(domain)], file["phi"]
        mapped = np.memmap(path, stored.dtype, "r", stored.id.get_offset(), stored.shape)
        phi.x.array[phi.function_space.dofmap.list[domain.cells]] = mapped[rows]
        return int(file.attrs["step"]), Work(**json.loads(file.attrs.get("work", "{}")))


def _cell_numbers(domain: Domain) -> np.ndarray:
    """Cells keep these numbers, and the order of their nodes, on any number of ranks."""
    return np.array(domain.mesh.topology.original_cell_index[domain.cells], dtype=np.int64)
