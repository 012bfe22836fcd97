"""The fields of each saved time, read back from a run's time series."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from apfem.io import hdf5
from apfem.post.dataset import unrolled_nodes
from apfem.post.solution import Solution


class SavedSteps:
    """`last` is the run's last state. Each rank reads its own rows, as `arrays_of` gives them."""

    def __init__(self, file: h5py.File, last: Solution) -> None:
        root = file["VTKHDF"]
        self.times: np.ndarray = root["Steps/Values"][: root["Steps"].attrs["NSteps"]]
        self._arrays = {
            name: x for kind in ("PointData", "CellData") for name, x in root[kind].items()
        }
        domain = last.domain
        end = domain.comm.scan(len(domain.cells))
        self._cells = range(end - len(domain.cells), end)
        stored = unrolled_nodes(domain, last.degree)
        dofmap = (last.space if domain.is_structured else stored.space).dofmap
        nodes = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, dtype=int)
        nodes[dofmap.list[domain.cells]] = stored.cells
        self._nodes = nodes[: dofmap.index_map.size_local]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def read(self, name: str, slot: int) -> np.ndarray:
        array = self._arrays[name]
        start = slot * len(array) // len(self.times)
        if "PointData" in array.name:
            return hdf5.take(array, start + self._nodes)
        return array[start + self._cells.start : start + self._cells.stop]


@contextmanager
def saved_steps(path: Path, last: Solution) -> Iterator[SavedSteps]:
    with h5py.File(path, "r", locking=False) as file:
        yield SavedSteps(file, last)
