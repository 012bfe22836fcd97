"""Multilinear interpolation in an array with a coordinate for each of its dimensions."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from apfem.errors import InputError
from apfem.model.extent import Extent, Rules
from apfem.runtime.kernels import Kernels

CHUNK = 2**16  # points at a time, which bounds the memory
NEGLIGIBLE = 1e-6  # of a weight: a point on a node does not use the nodes beside it

_kernels = Kernels(Path(__file__).parent)


class Lattice:
    """Coordinates may rise, fall or wrap. A value that is missing matters only where it is used."""

    def __init__(self, label: str, axes: Mapping[str, np.ndarray], rules: Rules) -> None:
        given = [_checked(label, name, x, name in rules.period) for name, x in axes.items()]
        self.extent = Extent(label, list(axes), given, rules)
        self._is_log = rules.is_log
        self.shape = tuple(map(len, given))
        self._axes = [self._sorted(x, i) for i, x in enumerate(given)]

    def _sorted(self, x: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The rising nodes of an axis, and the index of each in the array."""
        nodes, indices = np.unique(self.extent.wrapped(x, axis), return_index=True)
        end = self.extent.high[axis]
        if end > nodes[-1]:
            return np.r_[nodes, end], np.r_[indices, indices[0]]
        return nodes, indices

    def __call__(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, dtype=float)
        values = np.ascontiguousarray(values, dtype=float)
        axes = [_kernels.struct("LatticeAxis", *axis) for axis in self._in_c]
        result = np.empty(len(points))
        _kernels.call(
            "interpolate", len(axes), axes, values, self._is_log, len(points), points, result
        )
        special = np.flatnonzero(np.isnan(result))
        for start in range(0, len(special), CHUNK):
            rows = special[start : start + CHUNK]
            result[rows] = self._interpolate(points[rows], values)
        return result

    @cached_property
    def _in_c(self) -> list[tuple]:
        """The fields of a `LatticeAxis`, for each."""
        extent = self.extent
        starts = (extent.low + extent.high - extent.periods) / 2
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        fields = []
        for i, (nodes, indices) in enumerate(self._axes):
            offsets = (indices * strides[i]).astype(np.int32)
            limits = extent.low[i], extent.high[i], extent.periods[i], starts[i]
            fields.append((len(nodes), nodes, offsets, *limits))
        return fields

    def prepared(self, given: np.ndarray, values: np.ndarray) -> Callable[[], np.ndarray]:
        """For points that stay, while the values change in place."""
        points, covered = self.extent.place(given)
        indices, weights = zip(*self._corners(points), strict=True)
        columns = np.array([np.ravel_multi_index(index, self.shape) for index in indices]).T
        starts = len(indices) * np.arange(len(points) + 1)
        entries = np.transpose(weights).ravel(), columns.ravel(), starts
        matrix = sparse.csr_array(entries, shape=(len(points), values.size))

        def interpolate() -> np.ndarray:
            if self._is_log or not np.isfinite(values).all():
                return self(given, values)
            return self.extent.filled(matrix @ values.ravel(), covered)

        return interpolate

    def transposed(self, given: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The derivative by each value, of a weighted sum of what is interpolated at the points."""
        points, covered = self.extent.place(given)
        weights = weights * (covered | (self.extent.outside == "edge"))
        if self._is_log:
            weights = weights * self(given, values)
        result = np.zeros(self.shape)
        for index, share in self._corners(points):
            np.add.at(result, index, weights * share)
        return (
            np.divide(result, values, out=0 * result, where=values > 0) if self._is_log else result
        )

    def _corners(self, points: np.ndarray) -> Iterator[tuple[tuple, np.ndarray]]:
        """The index and the weight of each of the nodes round the points."""
        ends = []
        for (nodes, indices), x in zip(self._axes, points.T, strict=True):
            after = np.searchsorted(nodes, x).clip(1, len(nodes) - 1)
            share = (x - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
            ends.append([(indices[after - 1], 1 - share), (indices[after], share)])
        for corner in itertools.product(*ends):
            index, shares = zip(*corner, strict=True)
            yield index, np.prod(shares, axis=0)

    def _interpolate(self, given: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The same with the rules for the outside, and for missing values."""
        points, covered = self.extent.place(given)
        needed = covered | (self.extent.outside == "edge")
        result, weights = np.zeros((2, len(points)))
        for index, weight in self._corners(points):
            value = values[index]
            is_valid = np.isfinite(value) & ((value > 0) | (not self._is_log))
            if not is_valid.all():
                self._refuse(needed & ~is_valid & (weight > NEGLIGIBLE), value, given)
                value = np.where(is_valid, value, 1)
                weight = np.where(is_valid, weight, 0)
            result += weight * (np.log(value) if self._is_log else value)
            weights += weight
        result /= np.where(weights > 0, weights, 1)
        return self.extent.filled(np.exp(result) if self._is_log else result, covered)

    def _refuse(self, is_bad: np.ndarray, values: np.ndarray, points: np.ndarray) -> None:
        if is_bad.any():
            value = values[is_bad.argmax()]
            place = self.extent.describe(points[is_bad.argmax()])
            fault = "has a fill value, or one that is not finite,"
            if np.isfinite(value):
                fault = f"holds {value:g}, where log interpolation needs a positive value,"
            raise InputError(f"{self.extent.label}: it {fault} next to {place}")


def multilinear(table: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
    """At fractional indices that broadcast. Beyond its edges a table keeps its last values."""
    flat = table.ravel()
    strides = np.cumprod([1, *table.shape[:0:-1]])[::-1]
    inside = [np.clip(x, 0, size - 1) for x, size in zip(indices, table.shape, strict=True)]
    below = [np.fmin(x, size - 2).astype(int) for x, size in zip(inside, table.shape, strict=True)]
    first = sum(index * stride for index, stride in zip(below, strides, strict=True))

    def between(axis: int, offset: int) -> np.ndarray:
        if axis == table.ndim:
            return flat[offset:].take(first)
        low = between(axis + 1, offset)
        high = between(axis + 1, offset + strides[axis])
        return low + (inside[axis] - below[axis]) * (high - low)

    return between(0, 0)


def _checked(label: str, name: str, given: np.ndarray, wraps: bool) -> np.ndarray:
    x = np.asarray(given)
    if x.dtype.kind not in "iuf" or x.ndim != 1 or not len(x):
        raise InputError(f"{label}: the coordinate '{name}' must be a list of plain numbers")
    x = x.astype(float)
    if not np.isfinite(x).all():
        raise InputError(f"{label}: the coordinate '{name}' has a fill value, or is not finite")
    # An axis that wraps may come back to where it began.
    distinct = len(x) - 1 if wraps and x[0] == x[-1] else len(x)
    if 1 < len(np.unique(x)) < distinct:
        raise InputError(f"{label}: the coordinate '{name}' has the same value twice")
    return x
