"""PETSc's matrices, used with the arrays of the rows that a rank owns."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from apfem.runtime.halo import starts_of


def times(matrix: PETSc.Mat, x: np.ndarray, transpose: bool = False) -> np.ndarray:
    """The product of the matrix or its transpose with x, from and to this rank's rows."""
    if transpose:
        product, vector = matrix.createVecs()
        multiply = matrix.multTranspose
    else:
        vector, product = matrix.createVecs()
        multiply = matrix.mult
    vector.array[:] = x.ravel()
    multiply(vector, product)
    result = product.array.copy()
    for each in vector, product:  # on several ranks they would pile up until the next collection
        each.destroy()
    return result


def from_entries(
    comm: MPI.Comm, size: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    """`size` has this rank's share of rows and of columns. Rows are local, and columns global."""
    own = sparse.csr_array((values, (rows, columns)), (size[0], comm.allreduce(size[1])))
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ([(n, None) for n in size], csr=csr, comm=comm)


def off_diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """The conductances between different nodes, without those that are negative."""
    starts, columns, values = matrix.getValuesCSR()
    first, end = matrix.getOwnershipRange()
    rows = np.repeat(np.arange(end - first), np.diff(starts))
    kept = (columns != first + rows) & (values < 0)
    comm = matrix.comm.tompi4py()
    return from_entries(comm, matrix.getLocalSize(), rows[kept], columns[kept], -values[kept])


def free_rows(comm: MPI.Comm, fixed: np.ndarray) -> PETSc.IS:
    """The global numbers of this rank's rows that are not masked."""
    rows = starts_of(comm, len(fixed))[comm.rank] + np.flatnonzero(~fixed)
    return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=comm)


def row_sizes(matrix: PETSc.Mat) -> np.ndarray:
    starts, _, values = matrix.getValuesCSR()
    sums = np.add.reduceat(np.append(np.abs(values, out=values), 0), starts[:-1])
    return np.where(np.diff(starts) > 0, sums, 0) + 1e-300


def column_sizes(matrix: PETSc.Mat) -> np.ndarray:
    _, columns, values = matrix.getValuesCSR()
    sums = matrix.createVecRight()
    sums.setValues(columns, np.abs(values), addv=True)
    sums.assemble()
    sizes = sums.array + 1e-300
    sums.destroy()
    return sizes
