"""NumPy's archive of the nodes, the cells and their fields."""

import zipfile
from functools import partial
from pathlib import Path

import numpy as np

from apfem.io.format import Output
from apfem.io.results import FORMAT_VERSION
from apfem.post.arrays import arrays_of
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

    for name, rows in arrays_of(solution.domain, solution.fields(with_error=True)):
        on_root(comm, partial(append, name, gathered(comm, rows)))
    on_root(comm, partial(append, "format_version", np.array(FORMAT_VERSION)))
    on_root(comm, partial(append, "axes", np.array(solution.domain.names)))


NPZ = Output("solution.npz", write_npz)
