"""A surface of separate quadrilaterals, as a VTKHDF file for ParaView."""

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from apfem.io import hdf5
from apfem.io.formats.paraview import CELL_TYPES


def write_surface(path: Path, corners: np.ndarray, data: Mapping[str, np.ndarray]) -> None:
    """`corners` is [cell, corner, (X, Y, Z)], and `data` has a value to each. One rank calls it."""
    count = len(corners)

    def write(file: h5py.File) -> None:
        root = file.create_group("VTKHDF")
        root.attrs["Version"] = (2, 2)
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = root["NumberOfConnectivityIds"] = [4 * count]
        root["NumberOfCells"] = [count]
        root["Points"] = corners.reshape(-1, 3)
        root["Connectivity"] = np.arange(4 * count)
        root["Offsets"] = 4 * np.arange(count + 1)
        root["Types"] = np.full(count, CELL_TYPES["quadrilateral"][0], np.uint8)
        for name, values in data.items():
            root[f"CellData/{name}"] = values

    hdf5.edit(MPI.COMM_SELF, path, "w", write)
