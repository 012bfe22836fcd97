"""Arrays whose rows are shared out among the ranks, in order. PETSc moves them."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse


class Halo:
    """The rows that this rank needs and does not own. `starts` has each rank's first row."""

    def __init__(self, comm: MPI.Comm, starts: np.ndarray, needed: np.ndarray) -> None:
        self.first, end = starts[comm.rank : comm.rank + 2]
        self.owned, self._is_alone = int(end - self.first), comm.size == 1
        self.ghosts = np.unique(needed[(needed < self.first) | (needed >= end)])
        owners = np.searchsorted(starts, self.ghosts, side="right") - 1
        self._forest = PETSc.SF().create(comm)
        where = np.c_[owners, self.ghosts - starts[owners]].astype(PETSc.IntType)
        self._forest.setGraph(self.owned, None, where.ravel())

    def local(self, rows: np.ndarray) -> np.ndarray:
        """The places of global rows among the owned rows followed by the ghosts."""
        is_owned = (rows >= self.first) & (rows < self.first + self.owned)
        ghost = self.owned + np.searchsorted(self.ghosts, rows)
        return np.where(is_owned, rows - self.first, ghost).astype(np.int32)

    def gather(self, owned: np.ndarray) -> np.ndarray:
        ghosts = np.empty((len(self.ghosts), *owned.shape[1:]))
        if not self._is_alone:
            self._forest.bcastBegin(row := _row_type(owned), owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(row, owned, ghosts, MPI.REPLACE)
        return ghosts

    def add_to_owners(self, local: np.ndarray) -> np.ndarray:
        """Add the ghosts at the end of a local array to their owners, and return the owned rows."""
        owned, ghosts = local[: self.owned], local[self.owned :]
        if not self._is_alone:
            self._forest.reduceBegin(row := _row_type(local), ghosts, owned, MPI.SUM)
            self._forest.reduceEnd(row, ghosts, owned, MPI.SUM)
        return owned


class Combination:
    """This rank's rows of a sparse matrix, to be applied to the rows of an array."""

    def __init__(self, comm: MPI.Comm, matrix: sparse.csr_array, starts: np.ndarray) -> None:
        self._halo = halo = Halo(comm, starts, matrix.indices)
        self._near = matrix[:, halo.first : halo.first + halo.owned]
        far = matrix[:, halo.ghosts]
        self._border = np.flatnonzero(np.diff(far.indptr))
        self._far = far[self._border]

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
        result = self._near @ flat
        result[self._border] += self._far @ self._halo.gather(flat)
        return result.reshape(len(result), *rows.shape[1:])


# PETSc can add rows of several numbers, but does not see through a row of one.
_row_types: dict[int, MPI.Datatype] = {1: MPI.DOUBLE}


def _row_type(array: np.ndarray) -> MPI.Datatype:
    if (length := math.prod(array.shape[1:])) not in _row_types:
        _row_types[length] = MPI.DOUBLE.Create_contiguous(length).Commit()
    return _row_types[length]
