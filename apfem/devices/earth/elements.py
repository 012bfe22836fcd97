"""Biot and Savart's law for a grid: the field at a point, for a unit of each of its currents.

In a cell, the current's east, north and up have their means, and slope as those of its neighbours
in latitude and longitude do. What feeds a cell, or a facet of a side, comes down the field lines
from the magnetic equator. Cells are cut into ever smaller boxes towards the point, so that it may
lie among the currents.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apfem.devices.earth.sphere import angles, local_axes
from apfem.geometry.axis import Axis
from apfem.geometry.grid import Grid
from apfem.runtime.kernels import Kernels

NANOTESLA = 100  # μ₀ / 4π, in nT m/A
OPENING = 0.2  # the most that a box may measure, over its distance
NEAREST = 100.0  # in m. What is nearer is left out, since it cancels on opposite sides.
SHARES = 1 - np.linspace(0, 1, 25) ** 2  # of a line's corners, which crowd towards its foot

kernels = Kernels(Path(__file__).parent)


class Boxes(NamedTuple):
    """In the grid's coordinates. Each is a `share` of the cell or facet with that `number`."""

    numbers: np.ndarray
    shares: np.ndarray
    centres: np.ndarray
    widths: np.ndarray

    def halved(self, is_long: np.ndarray) -> "Boxes":
        """Those with a long axis, cut in two across each such axis."""
        rows = np.flatnonzero(is_long.any(axis=1))
        boxes = self
        for axis in range(is_long.shape[1]):
            cut = np.flatnonzero(is_long[rows, axis])
            order = np.r_[np.arange(len(rows)), cut]
            boxes = Boxes(*(x[rows[order] if axis == 0 else order] for x in boxes))
            for halves, sign in (cut, -1), (slice(len(rows), None), 1):
                boxes.shares[halves] /= 2
                boxes.widths[halves, axis] /= 2
                boxes.centres[halves, axis] += sign * boxes.widths[halves, axis] / 2
            rows = rows[order]
        return boxes


class Placed(NamedTuple):
    """Boxes in space. `lengths` are along each axis, and `parts` what a kind of source needs."""

    points: np.ndarray
    lengths: np.ndarray
    parts: np.ndarray


class Neighbours(NamedTuple):
    """Of each cell or facet on an axis, and how far apart the two are. At an end, one is itself."""

    axis: int
    before: np.ndarray
    after: np.ndarray
    gaps: np.ndarray


class Elements(ABC):
    """`mask` marks them among the cells, of which each axis has one more of no width at both ends:
    a facet of that side. `indices` lists them in order of longitude."""

    def __init__(self, grid: Grid, mask: np.ndarray) -> None:
        self._chart = grid.chart()
        self._shape = grid.placement.shape
        self._along = grid.line_index if grid.along else None
        indices = np.array(np.nonzero(mask))
        indices = indices[:, np.argsort(indices[self._shape.longitude_axis], kind="stable")]
        self.indices = tuple(indices)
        axes = list(grid.axes.values())
        edges = [np.r_[axis.start, axis.points, axis.end] for axis in axes]
        low = np.stack([x[i] for x, i in zip(edges, indices, strict=True)], axis=1)
        high = np.stack([x[i + 1] for x, i in zip(edges, indices, strict=True)], axis=1)
        self._boxes = Boxes(np.arange(len(low)), np.ones(len(low)), (low + high) / 2, high - low)
        numbers = np.zeros(mask.shape, dtype=int)
        numbers[self.indices] = self._boxes.numbers
        self._neighbours = [self._beside(numbers, i, axes[i]) for i in self._shape.angles]

    def weights(self, point: np.ndarray) -> np.ndarray:
        """The field in nT, by the cell or facet, the parts of its current, and X, Y and Z."""
        boxes = self._boxes
        total, is_long = self._far_fields(point, boxes, self._whole)
        while is_long.any():
            boxes = boxes.halved(is_long)
            fields, is_long = self._far_fields(point, boxes, self._placed(boxes))
            np.add.at(total, boxes.numbers, fields)
            offsets = boxes.centres - self._boxes.centres[boxes.numbers]
            for axis, before, after, gaps in self._neighbours:
                by_slope = fields * (offsets[:, axis] / gaps[boxes.numbers])[:, None, None]
                np.add.at(total, after[boxes.numbers], by_slope)
                np.add.at(total, before[boxes.numbers], -by_slope)
        return NANOTESLA * total

    def _far_fields(
        self, point: np.ndarray, boxes: Boxes, placed: Placed
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the boxes that are small enough, and a mask of the others' long axes."""
        with np.errstate(all="ignore"):
            fields, distances = self._fields(point, boxes, placed)
        is_long = placed.lengths > OPENING * distances.clip(NEAREST)
        fields[is_long.any(axis=1) | (distances < NEAREST).any(axis=1)] = 0
        return fields, is_long

    def _beside(self, numbers: np.ndarray, index: int, axis: Axis) -> Neighbours:
        own = self.indices[index]
        is_facet = (own == 0) | (own > axis.cells)
        sides = []
        for cells in own - 2, own:  # counted from 0
            cells = cells % axis.cells if axis.periodic else cells.clip(0, axis.cells - 1)
            others = np.where(is_facet, own, cells + 1)
            sides.append(numbers[*self.indices[:index], others, *self.indices[index + 1 :]])
        centres = self._boxes.centres[:, index]
        span = axis.end - axis.start
        gaps = (centres - centres[sides[0]]) % span + (centres[sides[1]] - centres) % span
        return Neighbours(index, sides[0], sides[1], np.where(gaps > 0, gaps, np.inf))

    @cached_property
    def _whole(self) -> Placed:
        return self._placed(self._boxes)

    def _placed(self, boxes: Boxes) -> Placed:
        points, tangents = self._chart(boxes.centres)
        edges = tangents * boxes.widths[:, None]
        return Placed(points, np.linalg.norm(edges, axis=1), self._parts(boxes, points, edges))

    @abstractmethod
    def _parts(self, boxes: Boxes, points: np.ndarray, edges: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _fields(self, point: np.ndarray, boxes: Boxes, at: Placed) -> tuple[np.ndarray, np.ndarray]:
        """And for each axis, the distance that its length is held against."""


class Currents(Elements):
    """For a unit density eastwards, northwards and upwards in each cell."""

    def _parts(self, boxes: Boxes, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
        normals = np.cross(edges[..., 0], edges[..., 1])
        if edges.shape[2] == 3:
            volumes = np.abs((normals * edges[..., 2]).sum(axis=1))
        else:
            volumes = np.linalg.norm(normals, axis=1)
        return volumes[:, None, None] * local_axes(*angles(points))

    def _fields(self, point: np.ndarray, boxes: Boxes, at: Placed) -> tuple[np.ndarray, np.ndarray]:
        gaps = point - at.points
        distances = np.linalg.norm(gaps, axis=1, keepdims=True)
        return np.cross(at.parts, (gaps / distances**3)[:, None]), distances


class Feeds(Elements):
    """For a unit current that comes down the field into each box, for each unit of its `sizes`."""

    @cached_property
    def sizes(self) -> np.ndarray:
        """In the grid's coordinates."""
        return np.where(self._boxes.widths > 0, self._boxes.widths, 1).prod(axis=1)

    def _parts(self, boxes: Boxes, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self._shape.lines_from(boxes.centres, points, SHARES))

    def _fields(self, point: np.ndarray, boxes: Boxes, at: Placed) -> tuple[np.ndarray, np.ndarray]:
        upward = np.empty_like(at.points, order="C")
        to_lines = np.empty(len(upward))
        kernels.call("fields_of_lines", point, *at.parts.shape[:2], at.parts, upward, to_lines)
        distances = np.repeat(to_lines[:, None], at.lengths.shape[1], axis=1)
        if self._along is not None:  # along the field, only a line's end moves
            distances[:, self._along] = np.linalg.norm(point - at.points, axis=1)
        sizes = boxes.shares * self.sizes[boxes.numbers]
        return -(sizes[:, None] * upward)[:, None], distances
