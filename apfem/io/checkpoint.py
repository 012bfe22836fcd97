"""The φ of one time step, stored cell by cell so that any number of ranks can read it."""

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


def write_checkpoint(path: Path, solution: Solution, fingerprint: str) -> None:
    domain, phi, draft = solution.domain, solution.phi, path.with_name(f".{path.name}")
    values = phi.x.array[phi.function_space.dofmap.list[domain.cells]]
    count = domain.comm.allreduce(len(values))

    def lay_out(file: h5py.File) -> None:
        file.attrs.update(format_version=FORMAT_VERSION, case=fingerprint)
        file.attrs.update(step=solution.step, time=solution.time)
        hdf5.reserve(file, "cells", (count,), np.int64)
        hdf5.reserve(file, "phi", (count, values.shape[1]), np.float64)

    hdf5.edit(domain.comm, draft, "w", lay_out)
    hdf5.fill(domain.comm, draft, {"cells": _cell_numbers(domain), "phi": values})
    domain.comm.Barrier()
    on_root(domain.comm, lambda: draft.replace(path))


def read_checkpoint(path: Path, domain: Domain, phi: fem.Function, fingerprint: str) -> int:
    """Fill this rank's part of φ, and return the step."""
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
        return int(file.attrs["step"])


def _cell_numbers(domain: Domain) -> np.ndarray:
    """Cells keep these numbers, and the order of their nodes, on any number of ranks."""
    return np.array(domain.mesh.topology.original_cell_index[domain.cells], dtype=np.int64)
