"""Some cells, with the same points in each, in which expressions have been evaluated."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

CORNERS = -1  # in the place of a Gauss rule's degree: enough cells' corners to have every vertex


@dataclass(frozen=True)
class Batch:
    """Values broadcast to `shape`, whose `point_axes` count points, and the others cells."""

    cells: np.ndarray
    points: np.ndarray
    shape: tuple[int, ...]
    point_axes: tuple[int, ...]

    def table(self, values: np.ndarray) -> np.ndarray:
        """With the shape (cells, points)."""
        whole = np.moveaxis(np.broadcast_to(values, self.shape), self.point_axes, self._last)
        return whole.reshape(len(self.cells), len(self.points))

    def from_table(self, table: np.ndarray) -> np.ndarray:
        points = [self.shape[i] for i in self.point_axes]
        values = table.reshape(*self._cell_shape, *points)
        return np.ascontiguousarray(np.moveaxis(values, self._last, self.point_axes))

    def from_cells(self, values: np.ndarray) -> np.ndarray:
        """From one value in each cell."""
        return np.expand_dims(values.reshape(self._cell_shape), self.point_axes)

    def greatest(self, values: np.ndarray) -> np.ndarray:
        """In each cell."""
        return np.broadcast_to(values.max(axis=self.point_axes), self._cell_shape).ravel()

    @property
    def _cell_shape(self) -> list[int]:
        return [size for i, size in enumerate(self.shape) if i not in self.point_axes]

    @property
    def _last(self) -> range:
        return range(-len(self.point_axes), 0)


type Scan = Iterator[tuple[Batch, list[np.ndarray]]]
