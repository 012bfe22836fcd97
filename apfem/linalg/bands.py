"""Matrices on whole field lines: sparse across the field, and banded along it.

They need no index for each number, and their coarse versions are sums of whole bands.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from apfem.linalg import kernels
from apfem.linalg.rows import Combination, Halo

SKEW_SHARE = 0.35  # of the diagonal, up to which a skew entry needs no upwinding


class Pattern:
    """Which lines are coupled. Every rank knows all of it, which is as large as a cross-section.

    Its entries are numbered row by row, and belong to the rank that owns their row's line.
    """

    def __init__(self, comm: MPI.Comm, couplings: sparse.csr_array, starts: np.ndarray) -> None:
        couplings.sort_indices()
        self.comm, self.couplings, self.starts = comm, couplings, starts
        self.entry_starts = couplings.indptr[starts]
        self.size = couplings.shape[0]
        self._row_of = np.repeat(np.arange(self.size), np.diff(couplings.indptr))

        self.mine = slice(*starts[comm.rank : comm.rank + 2])
        rows = couplings[self.mine]
        self.halo = Halo(comm, starts, rows.indices)
        self.row_starts, self.columns = rows.indptr.astype(np.int32), self.halo.local(rows.indices)
        self.rows = np.repeat(np.arange(self.halo.owned), np.diff(rows.indptr))
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    def entry(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        keys = self._row_of * self.size + self.couplings.indices
        return np.searchsorted(keys, rows.astype(np.int64) * self.size + columns)

    def transposed(self, entries: np.ndarray) -> np.ndarray:
        """For each of this rank's entries (i, j), the row of the array that belongs to (j, i)."""
        mine = slice(*self.entry_starts[self.comm.rank : self.comm.rank + 2])
        mirrors = self.entry(self.couplings.indices[mine], self._row_of[mine])
        halo = Halo(self.comm, self.entry_starts, mirrors)
        return np.concatenate([entries, halo.gather(entries)])[halo.local(mirrors)]

    def coarsened(self, P: sparse.csr_array, starts: np.ndarray) -> tuple["Pattern", Combination]:
        """The pattern of PᵀAP, and the sums that make its entries from those of A."""
        couplings = sparse.csr_array(abs(P).T @ abs(self.couplings) @ abs(P))
        couplings.data[:] = 1
        coarse, count = Pattern(self.comm, couplings, starts), self.couplings.nnz

        entries = np.ones(count), np.arange(count), self.couplings.indptr
        left = (P.T.tocsr()[coarse.mine] @ sparse.csr_array(entries, (self.size, count))).tocoo()
        right = P[self.couplings.indices[left.col]].tocoo()
        first, end = coarse.entry_starts[self.comm.rank : self.comm.rank + 2]
        target = coarse.entry(coarse.mine.start + left.row[right.row], right.col) - first
        terms = left.data[right.row] * right.data, (target, left.col[right.row])
        sums = sparse.csr_array(terms, shape=(end - first, count))
        return coarse, Combination(self.comm, sums, self.entry_starts)


class BandMatrix:
    """`bands[entry, width + shift, k]` joins node k of one line to node k + shift of another."""

    def __init__(self, pattern: Pattern, bands: np.ndarray) -> None:
        self.pattern, self.bands, self.width = pattern, bands, bands.shape[1] // 2
        rows = pattern.row_starts, pattern.columns
        self.in_c = kernels.struct("Bands", *rows, bands, self.width, *self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """Of this rank's part of a vector: lines, and nodes on a line."""
        return self.pattern.halo.owned, self.bands.shape[2]

    def times(
        self, x: np.ndarray, out: np.ndarray | None = None, taken_from: np.ndarray | None = None
    ) -> np.ndarray:
        """The product with x, or what is left of `taken_from` after it."""
        out = np.empty(self.shape) if out is None else out
        sign = 1 if taken_from is None else -1
        kernels.call("multiply", self.in_c, sign, x, self.pattern.halo.gather(x), taken_from, out)
        return out

    def own_band(self, shift: int) -> np.ndarray:
        """One band of the symmetric part of each line's own block."""
        if shift > self.width:
            return np.zeros(self.shape)
        upper = self.bands[self.pattern.diagonal, self.width + shift]
        if shift == 0:
            return upper
        upper += np.roll(self.bands[self.pattern.diagonal, self.width - shift], -shift, axis=1)
        return np.multiply(upper, 0.5, out=upper)

    def upwinded(self) -> "BandMatrix":
        """With diffusion added between lines wherever the skew part would upset Gauss–Seidel."""
        pattern, lumped = self.pattern, self.bands.sum(axis=1)
        diagonal = np.abs(lumped[pattern.diagonal])
        diagonal = np.concatenate([diagonal, pattern.halo.gather(diagonal)])
        allowed = SKEW_SHARE * np.minimum(diagonal[pattern.rows], diagonal[pattern.columns])
        diffusion = (np.abs(lumped - pattern.transposed(lumped)) / 2 - allowed).clip(0)
        if not diffusion.any():
            return self
        bands = self.bands.copy()
        bands[:, self.width] -= diffusion
        bands[pattern.diagonal, self.width] += np.add.reduceat(diffusion, pattern.row_starts[:-1])
        return BandMatrix(pattern, bands)

    def integrated(self) -> PETSc.Mat:
        """The matrix between functions that are constant along lines."""
        rows, size = self.pattern.couplings[self.pattern.mine], (self.shape[0], self.pattern.size)
        where = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        csr = *where, self.bands.sum(axis=(1, 2))
        return PETSc.Mat().createAIJ((size, size), csr=csr, comm=self.pattern.comm)

    def remote_share(self) -> np.ndarray:
        """How much of each line's coupling to other lines reaches other ranks."""
        pattern, lines = self.pattern, self.shape[0]
        if not len(pattern.halo.ghosts):
            return np.zeros(lines)
        strength = np.abs(self.bands[:, self.width].sum(axis=1))
        strength[pattern.diagonal] = 0
        remote = np.bincount(pattern.rows, strength * (pattern.columns >= lines), lines)
        return remote / np.maximum(np.bincount(pattern.rows, strength, lines), 1e-300)
