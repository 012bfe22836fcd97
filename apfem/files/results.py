"""The files that a solve leaves."""

import json
import platform
import re
import shutil
import zipfile
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import tomli_w
from dolfinx import fem

from apfem.discrete.functions import owned
from apfem.discrete.geometry import Nodes, cell_centres
from apfem.files.case import Case
from apfem.files.document import changed
from apfem.files.paraview import ParaViewFile
from apfem.runtime import machine
from apfem.runtime.parallel import gathered, on_root
from apfem.solution import Solution

FORMAT_VERSION = 1
LIBRARIES = ("apfem", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy")


def fields(solution: Solution) -> dict[str, fem.Function]:
    mean = {"mean": solution.mean} if solution.problem.domain.along else {}
    return {"phi": solution.phi, **mean, "parallel_flux": solution.parallel_flux}


def write_paraview(path: Path, solution: Solution) -> None:
    file = ParaViewFile(path, solution.problem.domain, solution.degree)
    file.create(fields(solution))
    file.write(fields(solution))


def write_npz(path: Path, solution: Solution) -> None:
    """One array at a time, so that the first rank never holds them all."""
    comm = solution.problem.domain.comm

    def append(name: str, array: np.ndarray) -> None:
        with (
            zipfile.ZipFile(path, "a") as zip,
            zip.open(f"{name}.npy", "w", force_zip64=True) as file,
        ):
            np.lib.format.write_array(file, array)

    for name, rows in _arrays(solution):
        on_root(comm, partial(append, name, gathered(comm, rows)))
    on_root(comm, partial(append, "format_version", np.array(FORMAT_VERSION)))


def _arrays(solution: Solution) -> Iterator[tuple[str, np.ndarray]]:
    domain = solution.problem.domain
    nodes = Nodes(domain, solution.phi.function_space)
    yield "coordinates", nodes.coordinates
    yield "points", nodes.points
    yield "cell_coordinates", cell_centres(domain)
    for name, function in fields(solution).items():
        yield name, owned(function)


def write_case(folder: Path, case: Case, stem: str = "solved") -> None:
    """The case with its changes made, and with copies of its data, so that it runs again as is."""
    copies = {
        key: f"{stem}-{i}-{re.sub(rf'^{stem}-[0-9]+-', '', path.name)}"
        for i, (key, path) in enumerate(case.files.items())
    }

    def write() -> None:
        for key, name in copies.items():
            shutil.copyfile(case.files[key], folder / name)
        text = tomli_w.dumps(changed(case.document, copies))
        (folder / f"{stem}.toml").write_text(text, encoding="utf-8")

    on_root(case.comm, write)


def summary(solution: Solution) -> dict[str, Any]:
    comm = solution.problem.domain.comm
    errors = {"error": solution.errors._asdict()} if solution.errors else {}
    boundary_flux, memory = solution.boundary_flux, machine.peak_memory_mb()
    versions = {name: import_module(name).__version__ for name in LIBRARIES}
    return {
        "format_version": FORMAT_VERSION,
        "scheme": solution.scheme,
        "degree": solution.degree,
        "nodes": solution.nodes,
        "ranks": comm.size,
        "iterations": solution.iterations,
        "converged": True,  # a solve that is not raises an error, and leaves no results
        **({"steps": solution.step, "time": solution.time} if solution.step else {}),
        "min": solution.min,
        "max": solution.max,
        **errors,
        "boundary_flux": boundary_flux,
        "seconds": solution.seconds,
        "peak_memory_mb": comm.allreduce(memory, MPI.MAX),
        "total_memory_mb": comm.allreduce(memory),
        "versions": versions | {"python": platform.python_version()},
    }


def write_json(comm: MPI.Comm, path: Path, content: dict[str, Any]) -> None:
    on_root(comm, lambda: path.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8"))
