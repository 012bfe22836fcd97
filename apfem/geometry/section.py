"""The cross-section of a grid: which rank owns each field line, and how lines are numbered."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from apfem.geometry.axis import Axis
from apfem.runtime import native


class Tiling:
    """The cross-section's cells cut into one tile per rank. Surplus ranks get empty tiles."""

    def __init__(self, comm: MPI.Comm, axes: Sequence[Axis]) -> None:
        self.comm, self.axes = comm, axes
        self.shape = tuple(axis.cells for axis in axes)
        self.pieces = _squarest(comm.size, self.shape)
        self.cuts = [
            -(-np.arange(pieces + 1) * cells // pieces)
            for pieces, cells in zip(self.pieces, self.shape, strict=True)
        ]
        tile = np.unravel_index(comm.rank, self.pieces)
        ranges = [np.arange(*cuts[i : i + 2]) for cuts, i in zip(self.cuts, tile, strict=True)]
        # A column is the row of cells along the field over one cell of the cross-section.
        self.columns = np.stack(np.meshgrid(*ranges, indexing="ij")).reshape(len(axes), -1)

    def owner(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        tile = [
            np.searchsorted(cuts, index, side="right") - 1
            for cuts, index in zip(self.cuts, columns, strict=True)
        ]
        return np.ravel_multi_index(tile, self.pieces)


class Lines:
    """The field lines through the nodes of one degree, numbered rank by rank.

    A rank's local lines are those it owns, followed by its ghosts.
    """

    def __init__(self, tiling: Tiling, degree: int, periodic: bool = True) -> None:
        self.tiling, self.degree = tiling, degree
        rank = tiling.comm.rank
        self.shape = tuple(
            axis.nodes(degree) if periodic else degree * axis.cells + 1 for axis in tiling.axes
        )
        nodes = np.indices(self.shape).reshape(len(self.shape), -1)
        owners = tiling.owner(np.minimum(nodes // degree, np.array(tiling.shape)[:, None] - 1))
        by_owner = np.argsort(owners, kind="stable")
        self._number = np.argsort(by_owner).reshape(self.shape)
        self.starts = np.searchsorted(owners[by_owner], np.arange(tiling.comm.size + 1))

        owned = np.arange(*self.starts[rank : rank + 2])
        every_offset = np.indices((degree + 1,) * len(self.shape)).reshape(len(self.shape), -1)
        self.owned = len(owned)
        self._ghosts = np.setdiff1d(self.number(self._nodes(every_offset)), owned)
        self._ghost_owners = owners[by_owner[self._ghosts]]
        self._local = np.r_[owned, self._ghosts]
        self.indices = nodes[:, by_owner[self._local]]

    def number(self, nodes: np.ndarray) -> np.ndarray:
        """The global numbers of the lines with these indices on the cross-section's axes."""
        return self._number.ravel()[np.ravel_multi_index(tuple(nodes), self.shape, mode="wrap")]

    def through(self, offsets: np.ndarray) -> np.ndarray:
        """For each local column, the local lines at these offsets from its first node."""
        order = np.argsort(self._local)
        return order[np.searchsorted(self._local[order], self.number(self._nodes(offsets)))]

    def index_map(self, per_line: int) -> native.IndexMap:
        ghosts = (self._ghosts[:, None] * per_line + np.arange(per_line)).ravel()
        owners = np.repeat(self._ghost_owners, per_line)
        return native.index_map(self.tiling.comm, self.owned * per_line, ghosts, owners)

    def _nodes(self, offsets: np.ndarray) -> np.ndarray:
        return self.degree * self.tiling.columns[:, :, None] + offsets[:, None, :]


def _squarest(ranks: int, cells: tuple[int, ...]) -> tuple[int, ...]:
    """How many pieces to cut each axis into, so that the largest tile has the fewest nodes."""
    if len(cells) == 1:
        return (ranks,)
    options = [(n, ranks // n) for n in range(ranks, 0, -1) if ranks % n == 0]
    return min(options, key=lambda pieces: np.prod(np.ceil(np.divide(cells, pieces)) + 1))
