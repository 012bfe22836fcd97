"""Which field lines make the coarser levels, and how they interpolate.

Classical algebraic multigrid decides it on the cross-section alone. That serves any cell
counts, and follows jumps and stretched cells. Every rank does the same small computation,
so the levels do not depend on how the lines are shared out, but for their numbering.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from pyamg.classical.interpolate import classical_interpolation
from pyamg.classical.split import RS
from pyamg.strength import classical_strength_of_connection
from scipy import sparse

# On long cells the corner entries of bilinear elements are up to half of the strong ones.
# If they counted as strong, iterations would grow with the grid near a polar axis.
STRENGTH = 0.55


def section_matrix(conductance: np.ndarray, corners: np.ndarray, size: int) -> sparse.csr_array:
    """The stiffness of linear elements between neighbouring lines.

    `corners` has each element's lines, and `conductance` its tensor in units of its own sides.
    """
    dim = conductance.shape[1]
    slope, mean = np.array([-1.0, 1.0]), np.array([0.5, 0.5])
    mass = np.array([[2.0, 1.0], [1.0, 2.0]]) / 6

    def factor(a: int, b: int, axis: int) -> np.ndarray:
        if axis not in (a, b):
            return mass
        return np.outer(slope if axis == a else mean, slope if axis == b else mean)

    unit = [
        [reduce(np.kron, [factor(a, b, axis) for axis in range(dim)]) for b in range(dim)]
        for a in range(dim)
    ]
    entries = np.einsum("eab,abij->eij", conductance, np.array(unit))
    rows, columns = np.broadcast_arrays(corners[:, :, None], corners[:, None, :])
    where = rows.ravel().astype(np.int32), columns.ravel().astype(np.int32)
    return sparse.coo_array((entries.ravel(), where), shape=(size, size)).tocsr()


def ring_matrix(ring: np.ndarray, conductance: float, size: int) -> sparse.csr_array:
    """The stiffness of links from each of these lines to the next."""
    links = np.c_[ring, np.roll(ring, 1)]
    return section_matrix(np.full((len(ring), 1, 1), conductance), links, size)


def interpolations(
    section: sparse.csr_array, free: np.ndarray, starts: Sequence[int] | np.ndarray
) -> Iterator[tuple[sparse.csr_array, np.ndarray]]:
    """For each coarser level, its interpolation and the first of its lines on each rank."""
    kept = np.flatnonzero(free)
    embedding = sparse.eye_array(len(free), format="csr")[:, kept]
    matrix = section[kept][:, kept]
    while matrix.shape[0] > 1:
        matrix = _with_short_indices(matrix / matrix.diagonal().max())
        strong = classical_strength_of_connection(matrix, STRENGTH, norm="min")
        is_coarse = RS(strong, second_pass=True)
        if not 0 < is_coarse.sum() < len(is_coarse):
            return
        P = classical_interpolation(matrix, strong, is_coarse)
        starts = np.searchsorted(kept[is_coarse == 1], starts)
        P.eliminate_zeros()
        yield sparse.csr_array(embedding @ P), starts
        matrix = P.T @ matrix @ P
        kept, embedding = np.arange(P.shape[1]), sparse.eye_array(P.shape[1], format="csr")


def _with_short_indices(matrix: sparse.sparray) -> sparse.csr_array:
    """PyAMG takes 32-bit indices only."""
    rows = sparse.csr_array(matrix)
    rows.sort_indices()
    csr = rows.data, rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return sparse.csr_array(csr, shape=rows.shape)
