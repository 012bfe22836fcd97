"""A rank's part of a grid in boxes of cells, small enough for their values to stay in the cache.

Values have the axes (cells across, points across, points along the line, cells along it), and the
length 1 on any with which they do not vary. So sin(x) costs as much as one axis has points.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np

from apfem.fem.evaluator import CORNERS, Batch
from apfem.fem.tensor.graph import Scalar, Step, steps_of
from apfem.geometry.grid import Grid

POINTS = 2**16  # in a box


@dataclass(frozen=True)
class Box(Batch):
    """By the grid's axes: `indices` of its cells, and `place`, the first of them."""

    indices: dict[int, np.ndarray]
    place: dict[int, int]

    def on_axis(self, axis: int, values: np.ndarray) -> np.ndarray:
        """From an array (cells of that axis, points in a cell)."""
        shape, i = [1] * len(self.shape), list(self.indices).index(axis)
        if i == len(self.indices) - 1:
            return np.ascontiguousarray(values.T).reshape(*shape[2:], *values.T.shape)
        shape[i], shape[self.point_axes[i]] = values.shape
        return values.reshape(shape)


class Boxes:
    """With the points of a Gauss rule, or with CORNERS."""

    def __init__(self, grid: Grid, rule: int) -> None:
        self.order = order = [*grid.across, grid.line_index]
        points, self.weights = basix.make_quadrature(basix.CellType.interval, max(rule, 1))
        self.abscissae = np.array([0.0, 1.0]) if rule == CORNERS else points[:, 0]
        product = np.array(list(itertools.product(self.abscissae, repeat=grid.dim)))
        self.points = np.ascontiguousarray(product[:, np.argsort(order)])

        self._ranges = [*grid.tiling.ranges, np.arange(grid.line_axis.cells)]
        self._pieces: list[list[np.ndarray]] = []
        capacity = POINTS // len(self.points)
        for cells in reversed(self._ranges):
            local = np.arange(len(cells), dtype=np.int32)
            if rule == CORNERS:
                local = local[(local % 2 == 0) | (local == len(cells) - 1)]
            count = math.ceil(len(local) / max(capacity, 1)) if self._pieces else 1
            self._pieces.insert(0, np.array_split(local, count) if count else [])
            capacity //= max(len(local), 1)

    def __iter__(self) -> Iterator[Box]:
        if self._only:
            return iter([self._only])
        return map(self._box, itertools.product(*self._pieces))

    @cached_property
    def _only(self) -> Box | None:
        """A small grid is scanned thousands of times in a run, as one box."""
        is_one = all(len(pieces) == 1 for pieces in self._pieces)
        return self._box(tuple(pieces[0] for pieces in self._pieces)) if is_one else None

    def _box(self, local: tuple[np.ndarray, ...]) -> Box:
        (*across, along), dim, cells = map(len, local), len(local), np.zeros(1, np.int32)
        for whole, part in zip(self._ranges, local, strict=True):
            cells = (cells[:, None] * len(whole) + part).ravel()
        shape = *across, *[len(self.abscissae)] * dim, along
        indices = {i: r[x] for i, r, x in zip(self.order, self._ranges, local, strict=True)}
        place = {axis: int(index[0]) for axis, index in indices.items()}
        return Box(cells, self.points, shape, tuple(range(dim - 1, 2 * dim - 1)), indices, place)


class Program:
    """Evaluates some scalars box by box. A leaf's function is given the box."""

    def __init__(self, scalars: list[Scalar], boxes: Boxes) -> None:
        self.steps, self._scalars, self._boxes = steps_of(scalars), scalars, boxes
        # A step is done again only when the box has moved along an axis with which it varies.
        *outer, inner, _ = boxes.order
        self._often = [step for step in self.steps if inner in step.varies]
        self._seldom = [s for s in self.steps if inner not in s.varies and s.varies & {*outer}]
        self._once = [step for step in self.steps if not step.varies & {*outer, inner}]
        last_use = {x: step for step in self._often for x in step.operands}
        self._spent: dict[Step, list[Step]] = {step: [] for step in self.steps}
        for step in set(self._often) - set(scalars):
            self._spent[last_use[step]].append(step)

    def __iter__(self) -> Iterator[tuple[Box, list[np.ndarray]]]:
        values: dict[Scalar, Any] = {}
        slab = None
        for box in self._boxes:
            previous, slab = slab, list(box.place.values())[:-2]
            steps = self._once * (previous is None) + self._seldom * (slab != previous)
            with np.errstate(all="ignore"):
                for step in steps + self._often:
                    operands = [values.get(x, x) for x in step.operands]
                    values[step] = step.function(*operands) if operands else step.function(box)
                    for spent in self._spent[step]:
                        del values[spent]
            results = (values.get(x, x) for x in self._scalars)
            yield box, [np.array(x, copy=None, ndmin=len(box.shape)) for x in results]
