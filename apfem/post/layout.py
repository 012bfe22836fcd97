"""Arrays whose rows are spread over the ranks, and reach the first rank a piece at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from apfem.runtime.parallel import everywhere, gathered, sharing_errors

PIECE = 2**22  # bytes, at 8 to a number or an index


class Layout:
    """`places` has the flat index of each of this rank's rows, in an array of this shape."""

    def __init__(self, comm: MPI.Comm, shape: Sequence[int], places: np.ndarray) -> None:
        self.comm, self.shape, self.places = comm, tuple(shape), places

    @cached_property
    def order(self) -> np.ndarray:
        return np.argsort(self.places, kind="stable")

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return np.unravel_index(self.places, self.shape)


class InTurn(Layout):
    """Each rank's rows after those of the rank before."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        end = MPI.Intracomm(comm).scan(count)
        super().__init__(comm, [comm.allreduce(count)], np.arange(end - count, end))


class OnAxes(Layout):
    """The nodes or the cells of a grid, by their coordinates. `levels` has those of each axis."""

    def __init__(self, comm: MPI.Comm, coordinates: np.ndarray) -> None:
        self.levels = [_levels(comm, x) for x in coordinates.T]
        pairs = zip(self.levels, coordinates.T, strict=True)
        indices = tuple(np.searchsorted(levels, x, side="right") - 1 for levels, x in pairs)
        shape = [len(levels) for levels in self.levels]
        super().__init__(comm, shape, np.asarray(np.ravel_multi_index(indices, shape)))

    @cached_property
    def transposed(self) -> Layout:
        shape = self.shape[::-1]
        return Layout(self.comm, shape, np.asarray(np.ravel_multi_index(self.indices[::-1], shape)))


def _levels(comm: MPI.Comm, x: np.ndarray) -> np.ndarray:
    """The distinct values of a coordinate, but for rounding."""
    values = np.unique(everywhere(comm, np.unique(x)))
    return values[np.diff(values, prepend=-np.inf) > 1e-14 * np.abs(values).max()]


class Spread(NamedTuple):
    """An array, of which this rank has these rows. Its methods are collective."""

    layout: Layout
    rows: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape + self.rows.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    def stream(self, take: Callable[[slice, np.ndarray], object]) -> None:
        """The first rank is given one range of the first index after another, with its values."""
        layout, layer = self.layout, math.prod(self.layout.shape[1:])
        for span in spans(self.shape):
            ends = [layer * span.start, layer * span.stop]
            chosen = layout.order[slice(*np.searchsorted(layout.places, ends, sorter=layout.order))]
            shape = span.stop - span.start, *layout.shape[1:]
            piece = self._assembled(shape, layout.places[chosen] - ends[0], chosen)
            with sharing_errors(layout.comm):
                if layout.comm.rank == 0:
                    take(span, piece)

    def whole(self) -> np.ndarray:
        """On the first rank. The others get an empty array."""
        return self._assembled(self.layout.shape, self.layout.places, slice(None))

    def part(self, *kept: slice | Sequence[int] | np.ndarray) -> np.ndarray:
        """On every rank, with only these indices of each of the layout's axes, none twice."""
        layout, shape, indices = self.layout, [], []
        for size, wanted, index in zip(layout.shape, kept, layout.indices, strict=True):
            renumbered = np.full(size, -1)
            shape.append(len(renumbered[wanted]))
            renumbered[wanted] = np.arange(shape[-1])
            indices.append(renumbered[index])
        chosen = np.flatnonzero(np.all([index >= 0 for index in indices], axis=0))
        places = np.ravel_multi_index(tuple(index[chosen] for index in indices), shape)
        return layout.comm.bcast(self._assembled(shape, np.asarray(places), chosen))

    def _assembled(
        self, shape: Sequence[int], places: np.ndarray, chosen: np.ndarray | slice
    ) -> np.ndarray:
        places, rows = (gathered(self.layout.comm, x) for x in (places, self.rows[chosen]))
        if self.layout.comm.rank > 0:
            return rows
        result = np.empty_like(rows, order="C")
        result[places] = rows
        return result.reshape(*shape, *rows.shape[1:])


def spans(shape: Sequence[int]) -> Iterator[slice]:
    """Ranges of an array's first index that each hold a piece, or else a single index."""
    step = max(PIECE // (8 * math.prod(shape[1:])), 1)
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))
