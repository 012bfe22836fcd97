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

    def between(self, start: int, stop: int) -> np.ndarray | slice:
        """This rank's rows with places in this range."""
        return self.order[slice(*np.searchsorted(self.places, [start, stop], sorter=self.order))]

    def arranged(self, rows: np.ndarray, chosen: np.ndarray | slice, start: int) -> np.ndarray:
        """On the first rank, all ranks' chosen rows in the order of their places, from `start`."""
        return _placed(self.comm, self.places[chosen] - start, rows[chosen])

    @property
    def indices(self) -> tuple[np.ndarray, ...]:
        return np.unravel_index(self.places, self.shape)


class InTurn(Layout):
    """Each rank's rows after those of the rank before."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        end = MPI.Intracomm(comm).scan(count)
        super().__init__(comm, [comm.allreduce(count)], np.arange(end - count, end))

    def between(self, start: int, stop: int) -> slice:
        return slice(*np.searchsorted(self.places, [start, stop]))

    def arranged(self, rows: np.ndarray, chosen: np.ndarray | slice, start: int) -> np.ndarray:
        return np.ascontiguousarray(gathered(self.comm, rows[chosen]))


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
            start = layer * span.start
            rows = layout.arranged(self.rows, layout.between(start, layer * span.stop), start)
            piece = self._shaped([span.stop - span.start, *layout.shape[1:]], rows)
            with sharing_errors(layout.comm):
                if layout.comm.rank == 0:
                    take(span, piece)

    def whole(self) -> np.ndarray:
        """On the first rank. The others get an empty array."""
        return self._shaped(self.layout.shape, self.layout.arranged(self.rows, slice(None), 0))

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
        rows = _placed(layout.comm, np.asarray(places), self.rows[chosen])
        return layout.comm.bcast(self._shaped(shape, rows))

    def _shaped(self, shape: Sequence[int], rows: np.ndarray) -> np.ndarray:
        return rows if self.layout.comm.rank else rows.reshape(*shape, *rows.shape[1:])


def _placed(comm: MPI.Comm, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """On the first rank."""
    places, rows = (gathered(comm, x) for x in (places, rows))
    result = np.empty_like(rows, order="C")
    result[places] = rows
    return result


def spans(shape: Sequence[int]) -> Iterator[slice]:
    """Ranges of an array's first index that each hold a piece, or else a single index."""
    step = max(PIECE // (8 * math.prod(shape[1:])), 1)
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))
