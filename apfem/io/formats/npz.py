"""NumPy's archive of the nodes, the cells and their fields."""

import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from apfem.fem.functions import owned
from apfem.fem.nodes import Nodes, cell_centres
from apfem.io.format import Output
from apfem.io.results import FORMAT_VERSION, final_fields
from apfem.post.solution import Solution
from apfem.runtime.parallel import gathered, on_root


def write_npz(path: Path, solution: Solution) -> None:
    """One array at a time, so that the first rank never holds them all."""
    comm = solution.domain.comm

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
    nodes = Nodes(solution.domain, solution.phi.function_space)
    yield "coordinates", nodes.coordinates
    yield "points", nodes.points
    yield "cell_coordinates", cell_centres(solution.domain)
    for name, function in final_fields(solution).items():
        yield name, owned(function)


NPZ = Output("solution.npz", write_npz)
