"""The values of functions on a mesh of planes, at points between the planes."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy
from dolfinx import fem

from apfem.tracing.region import Region

NEIGHBOURS = 12  # the triangles with the nearest centres, of which the best is taken
BATCH = 100_000  # points at a time
ON_WALL = 1e-6  # of the spacing, by which a point may lie beyond the wall


class Search:
    """`corners` are those of this rank's cells. Points are rows of (x, y, angle), on all ranks."""

    def __init__(self, comm: MPI.Comm, region: Region, corners: np.ndarray) -> None:
        self._comm = comm
        self._region = region
        self._corners = corners
        self._trees: dict[int, tuple[np.ndarray, np.ndarray, scipy.spatial.KDTree]] = {}

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each is in the free region, or on its wall."""
        region = self._region
        is_held = np.zeros(len(points), dtype=bool)
        is_finite = np.isfinite(points).all(axis=1)
        points = points[is_finite]
        reach = ON_WALL * np.c_[region.sizes(points), np.zeros(len(points))]
        for way in [1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]:
            is_held[is_finite] |= region.wall.contains(points + reach * way)
        return is_held

    def values(self, functions: Sequence[fem.Function], points: np.ndarray) -> np.ndarray:
        """A row for each function. The lines through the points carry them from the planes."""
        batches = np.array_split(points, len(points) // BATCH + 1)
        return np.concatenate([self._between(functions, batch) for batch in batches], axis=1)

    def _between(self, functions: Sequence[fem.Function], points: np.ndarray) -> np.ndarray:
        region = self._region
        before = np.floor(points[:, 2] / region.gap + 1e-9)
        share = (points[:, 2] / region.gap - before).clip(0)
        sums = np.zeros((len(functions), len(points)))
        weights = np.zeros(len(points))
        for plane, weight in (before, 1 - share), (before + 1, share):
            chosen = np.flatnonzero(weight > 1e-9)
            angles = plane[chosen] * region.gap - points[chosen, 2]
            # A line that meets the wall on its way tells nothing, unless it does so both ways.
            ends, faces = region.tracer.advanced(self._inside(points[chosen], angles), angles)
            weight = weight[chosen] * np.where(faces < 0, 1, 1e-9)
            planes = plane[chosen].astype(int) % len(region.angles)
            sums[:, chosen] += weight * self._in_planes(functions, ends[:, :2], planes)
            weights[chosen] += weight
        return sums / weights

    def _inside(self, points: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """A little further along their lines, since a point on the wall would stop at once."""
        return self._region.tracer._replace(wall=None).advanced(points, 1e-5 * angles)[0]

    def _in_planes(
        self, functions: Sequence[fem.Function], places: np.ndarray, planes: np.ndarray
    ) -> np.ndarray:
        region, comm = self._region, self._comm
        if region.height:
            bottom = region.wall.box[0, 1]
            places = np.c_[places[:, 0], bottom + (places[:, 1] - bottom) % region.height]
        misses = np.full(len(places), np.inf)
        values = np.zeros((len(functions), len(places)))
        for plane in np.unique(planes):
            rows = np.flatnonzero(planes == plane)
            cells, weights, misses[rows] = self._located(int(plane), places[rows])
            for value, function in zip(values, functions, strict=True):
                dofs = function.function_space.dofmap.list
                if len(dofs):
                    value[rows] = (function.x.array[dofs[cells]] * weights).sum(axis=1)
        least = np.empty_like(misses)
        comm.Allreduce(misses, least, MPI.MIN)
        is_best = misses == least
        return comm.allreduce(is_best * values) / comm.allreduce(is_best.astype(float))

    def _located(self, plane: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest of this rank's triangles, the weights of its corners, and its distance."""
        cells, corners, tree = self._tree(plane)
        count = len(places)
        if not len(cells):
            return np.zeros(count, dtype=int), np.zeros((count, 3)), np.full(count, np.inf)
        _, near = tree.query(places, [*range(1, min(NEIGHBOURS, len(cells)) + 1)])
        best = np.zeros(count, dtype=int)
        weights = np.zeros((count, 3))
        misses = np.full(count, np.inf)
        for candidates in near.T:
            rows = np.flatnonzero(misses > 0)
            shares, miss = _nearest_in(corners[candidates[rows]], places[rows])
            is_better = miss < misses[rows]
            rows = rows[is_better]
            best[rows], weights[rows], misses[rows] = (
                candidates[rows],
                shares[is_better],
                miss[is_better],
            )
        return cells[best], weights, misses

    def _tree(self, plane: int) -> tuple[np.ndarray, np.ndarray, scipy.spatial.KDTree]:
        if plane not in self._trees:
            region = self._region
            cells = np.flatnonzero(self._corners[:, 0, 2] == region.angles[plane])
            corners = self._corners[cells, :, :2]
            if region.height:  # a triangle across the seam is sought on both sides of it
                heights = (corners[:, :, 1] - region.wall.box[0, 1]) / region.height
                turns = (heights.min(axis=1) < 0).astype(int) - (heights.max(axis=1) > 1)
                moved = corners + turns[:, None, None] * [0, region.height]
                cells, corners = np.r_[cells, cells[turns != 0]], np.r_[corners, moved[turns != 0]]
            self._trees[plane] = cells, corners, scipy.spatial.KDTree(corners.mean(axis=1))
        return self._trees[plane]


def _nearest_in(corners: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each triangle's corners at about its nearest point, and its distance."""
    offsets = corners - places[:, None]
    one, other = np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1)
    weights = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
    weights *= np.sign(weights.sum(axis=1, keepdims=True))
    is_inside = (weights >= 0).all(axis=1) & weights.any(axis=1)
    weights = weights.clip(0) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    misses = np.linalg.norm((weights[..., None] * offsets).sum(axis=1), axis=1)
    return weights, np.where(is_inside, 0, misses)
