"""HDF5 files that all ranks write at once, with the ordinary, serial h5py.

One rank lays the file out with room for each array, and MPI-IO fills that room.
"""

import contextlib
import errno
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

from apfem.io.deferred import DeferredFile
from apfem.post.layout import spans
from apfem.runtime.parallel import on_root, sharing_errors

CHECKSUMS = 2**64
LARGEST_WRITE = 2**30  # bytes; counts end at 2³¹ before MPI 4


type Places = dict[str, tuple[int, np.dtype]]  # where in its file each array begins, and its type


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: type) -> Places:
    """Room for an array, in one piece and not yet written."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    stored = group.create_dataset(name, shape, dtype, dcpl=layout, fill_time="never")
    return {name: (stored.id.get_offset(), stored.dtype)}


def edit[T](comm: MPI.Comm, path: Path, mode: str, work: Callable[[h5py.File], T]) -> T:
    """Open the file on the first rank for some work, and share its result."""

    def opened() -> T:
        with path.open({"r": "rb", "r+": "r+b", "w": "w+b"}[mode]) as disk:
            deferred = DeferredFile(disk)
            with h5py.File(deferred, mode) as file:
                result = work(file)
            deferred.commit()
        return result

    return on_root(comm, opened)


def checksum(values: np.ndarray) -> int:
    """Of the numbers in any order, so that those of parts add up, modulo `CHECKSUMS`."""
    numbers = np.nan_to_num(np.asarray(values, dtype=float)) + 0.0  # which makes -0 plain 0
    return int(numbers.view(np.uint64).sum())


def take(stored: h5py.Dataset, rows: np.ndarray) -> np.ndarray:
    """`stored[rows]`, for rows in any order, with no more than a piece of the others in memory."""
    wanted, position = np.unique(rows, return_inverse=True)
    if len(wanted) and not 0 <= wanted[0] <= wanted[-1] < len(stored):
        raise IndexError(f"{stored.name} lacks some of its rows")
    found = np.empty((len(wanted), *stored.shape[1:]), stored.dtype)
    for span in spans(stored.shape):
        within = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        if len(part := wanted[within]):
            found[within] = stored[part[0] : part[-1] + 1][part - part[0]]
    return found[position.reshape(rows.shape)]


def _write(file: MPI.File, offset: int, data: np.ndarray) -> None:
    for start in range(0, len(data), LARGEST_WRITE):
        part, status = data[start : start + LARGEST_WRITE], MPI.Status()
        file.Write_at(offset + start, part, status)
        if status.Get_count() < len(part):  # which is all that Open MPI tells of a full disk
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def fill(
    comm: MPI.Comm, path: Path, places: Places, arrays: Mapping[str, np.ndarray], slot: int = 0
) -> None:
    """Write each rank's rows, in order of rank, as the `slot`-th copy in each reserved array."""
    counts = np.array(comm.allgather([len(rows) for rows in arrays.values()]))
    firsts = slot * counts.sum(axis=0) + counts[: comm.rank].sum(axis=0)
    # MPI-IO would take anything before a colon in a path for the name of a file system.
    with contextlib.chdir(path.parent):
        file = MPI.File.Open(MPI.Intracomm(comm), path.name, MPI.MODE_WRONLY)
    try:
        with sharing_errors(comm):
            for (name, rows), first in zip(arrays.items(), firsts, strict=True):
                offset, dtype = places[name]
                row_size = math.prod(rows.shape[1:]) * dtype.itemsize
                data = np.ascontiguousarray(rows, dtype).reshape(-1).view(np.uint8)
                _write(file, offset + first * row_size, data)
    except MPI.Exception as error:
        raise OSError(f"{path.name} could not be written: {error}") from None
    finally:
        file.Close()
