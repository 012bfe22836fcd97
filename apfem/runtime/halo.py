"""Arrays whose rows are shared out among the ranks, in order. PETSc moves them.

`starts` has each rank's first row, and then the number of all rows.
"""

import math
from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np


def starts_of(comm: MPI.Comm, owned: int) -> np.ndarray:
    return np.cumsum([0, *comm.allgather(owned)])


def owners_of(starts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.searchsorted(starts, rows, side="right") - 1


def delivered(comm: MPI.Comm, ranks: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """Send each row of a table to a rank, and return the columns of the rows that arrive."""
    table = np.column_stack(columns).astype(float)
    if comm.size == 1:
        return table.T
    forest = _forest(comm, 1, ranks, 0 * ranks)
    arrived = np.empty((forest.computeDegree()[0], len(columns)))
    row = _row_type(len(columns))
    forest.gatherBegin(row, table, arrived)
    forest.gatherEnd(row, table, arrived)
    forest.destroy()
    return arrived.T


class Halo:
    """The rows that this rank needs and does not own, its ghosts.

    The rows of a pair of arrays, which have the `axis` 1, travel in one message.
    """

    def __init__(self, comm: MPI.Comm, starts: np.ndarray, needed: np.ndarray) -> None:
        self.comm = comm
        self.starts = starts
        self.first, end = map(int, starts[comm.rank : comm.rank + 2])
        self.owned = end - self.first
        self.ghosts = np.unique(needed[(needed < self.first) | (needed >= end)])
        self.owners = owners_of(starts, self.ghosts)
        self._forests: dict[int, PETSc.SF] = {}

    @cached_property
    def rows(self) -> np.ndarray:
        """The owned rows followed by the ghosts."""
        return np.r_[self.first + np.arange(self.owned), self.ghosts]

    def local(self, rows: np.ndarray) -> np.ndarray:
        """The places of global rows in that order."""
        places = (rows - self.first).astype(np.int32)
        is_ghost = (places < 0) | (places >= self.owned)
        places[is_ghost] = self.owned + np.searchsorted(self.ghosts, rows[is_ghost])
        return places

    def gather(self, owned: np.ndarray, axis: int = 0) -> np.ndarray:
        ghosts = np.empty((*owned.shape[:axis], len(self.ghosts), *owned.shape[axis + 1 :]))
        if self.comm.size > 1:
            forest, row = self._route(owned, axis)
            forest.bcastBegin(row, owned, ghosts, MPI.REPLACE)
            forest.bcastEnd(row, owned, ghosts, MPI.REPLACE)
        return ghosts

    def with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        ghosts = self.gather(np.ascontiguousarray(owned, dtype=float))
        return np.concatenate([owned, ghosts.astype(owned.dtype)])

    def add_to_owners(self, owned: np.ndarray, ghosts: np.ndarray, axis: int = 0) -> np.ndarray:
        if self.comm.size > 1:
            forest, row = self._route(owned, axis)
            forest.reduceBegin(row, ghosts, owned, MPI.SUM)
            forest.reduceEnd(row, ghosts, owned, MPI.SUM)
        return owned

    def folded(self, local: np.ndarray) -> np.ndarray:
        """The owned rows of an array, once the ghosts at its end are added to their owners."""
        return self.add_to_owners(local[: self.owned], local[self.owned :])

    def _route(self, array: np.ndarray, axis: int) -> tuple[PETSc.SF, MPI.Datatype]:
        parts = math.prod(array.shape[:axis])
        if parts not in self._forests:
            first = self.starts[self.owners]
            counts = np.diff(self.starts)[self.owners]
            places = self.ghosts - first + np.arange(parts)[:, None] * counts
            owners = np.tile(self.owners, parts)
            self._forests[parts] = _forest(self.comm, parts * self.owned, owners, places.ravel())
        return self._forests[parts], _row_type(math.prod(array.shape[axis + 1 :]))


def _forest(comm: MPI.Comm, roots: int, ranks: np.ndarray, places: np.ndarray) -> PETSc.SF:
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.c_[ranks, places].astype(PETSc.IntType).ravel())
    return forest


# PETSc can add rows of several numbers, but does not see through a row of one.
_row_types: dict[int, MPI.Datatype] = {1: MPI.DOUBLE}


def _row_type(length: int) -> MPI.Datatype:
    if length not in _row_types:
        _row_types[length] = MPI.DOUBLE.Create_contiguous(length).Commit()
    return _row_types[length]
