"""The values of functions on a mesh of planes, at points between the planes.

A point is traced to a plane. The lines of the triangle there give its value, each at its angle.
"""

from collections.abc import Sequence
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy
from dolfinx import fem

from apfem.geometry.transfer import as_function
from apfem.runtime.parallel import everywhere
from apfem.tracing.cover import GAP, Lines
from apfem.tracing.region import Region

NEIGHBOURS = range(1, 4), range(4, 25)  # triangles by the nearness of their centres, tried in turn
BATCH = 200_000  # points at a time
ON_WALL = 1e-6  # of the spacing, by which a point may lie beyond the wall
NO_PLANE = -1

type Tree = tuple[np.ndarray, np.ndarray, scipy.spatial.KDTree]


class Search:
    """`corners` are those of this rank's cells, and `contacts` the numbers of those on the wall.

    Points are rows of (x, y, angle), and are the same on all ranks.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        region: Region,
        lines: Lines,
        corners: np.ndarray,
        contacts: np.ndarray,
    ) -> None:
        self._comm = comm
        self._region = region
        self._lines = lines
        self._corners = corners
        self._contacts = contacts
        self._trees: dict[int, Tree] = {}

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each is in the free region, or on its wall."""
        region = self._region
        is_held = region.wall.contains(points)
        rows = np.flatnonzero(~is_held & np.isfinite(points).all(axis=1))
        reach = ON_WALL * np.c_[region.sizes(points[rows]), np.zeros(len(rows))]
        for way in [1, 1, 0], [1, -1, 0], [-1, 1, 0], [-1, -1, 0]:
            is_held[rows] |= region.wall.contains(points[rows] + reach * way)
        return is_held

    def values(self, functions: Sequence[fem.Function], points: np.ndarray) -> np.ndarray:
        """A row for each function."""
        links = [self._links(function) for function in functions]
        found = []
        for batch in np.array_split(points, len(points) // BATCH + 1):
            own = np.array_split(batch, self._comm.size)[self._comm.rank]
            planes, places, offsets = (everywhere(self._comm, x) for x in self._on_planes(own))
            cells, weights = self._located(planes, places)
            rows = np.flatnonzero(cells >= 0)
            for function, link in zip(functions, links, strict=True):
                values = np.zeros(len(batch))
                values[rows] = _carried(function, *link, cells[rows], weights[rows], offsets[rows])
                found.append(self._comm.allreduce(values))
        return np.array([np.concatenate(found[i :: len(functions)]) for i in range(len(functions))])

    def _links(self, function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
        """From each node to the next and to the last: the change of a function, and the angle."""
        space, lines = function.function_space, self._lines
        if space.ufl_element().discontinuous:
            return np.zeros((2, len(function.x.array))), np.ones((2, len(function.x.array)))
        values = function.x.array[: len(lines.nodes)]
        gaps = lines.nodes[:, GAP]
        changes = np.where(gaps > 0, values[lines.following] - values, 0)
        previous = np.argsort(lines.following)
        both = [changes, -changes[previous]], [gaps + 1e-300, gaps[previous] + 1e-300]
        changes, gaps = (np.array([as_function(space, x).x.array.copy() for x in y]) for y in both)
        return changes, gaps

    def _on_planes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest plane that each point's line reaches, its place there, and the angle back."""
        region = self._region
        turns = points[:, 2] / region.gap
        nearer = np.rint(turns)
        planes = np.full(len(points), NO_PLANE)
        places = points.copy()
        offsets = np.zeros(len(points))
        for plane in nearer, nearer + np.where(turns < nearer, -1, 1):
            rows = np.flatnonzero(planes == NO_PLANE)
            angles = (plane - turns)[rows].round(9) * region.gap
            # A little further first, since a point on the wall would stop at once.
            starts, _ = region.tracer._replace(wall=None).advanced(points[rows], 1e-5 * angles)
            ends, faces = region.tracer.advanced(starts, (1 - 1e-5) * angles)
            rows, is_free = rows[faces < 0], faces < 0
            planes[rows] = plane[rows] % len(region.angles)
            places[rows] = ends[is_free]
            offsets[rows] = -angles[is_free]
        if region.height:
            bottom = region.wall.box[0, 1]
            places[:, 1] = bottom + (places[:, 1] - bottom) % region.height
        return planes, places, offsets

    def _located(self, planes: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest cell and the weights of its corners, on the rank that has it; else -1."""
        cells = np.full(len(places), -1)
        weights = np.full((len(places), 3), 1 / 3)
        misses = np.full(len(places), np.inf)
        comm, least = self._comm, misses.copy()
        rows = np.flatnonzero(planes == NO_PLANE)
        if len(self._contacts) and len(rows):  # their lines run from wall to wall between planes
            misses[rows], nearest = self._wall_tree.query(self._in_space(places[rows]))
            cells[rows] = self._contacts[nearest]
        for tried in NEIGHBOURS:
            is_sought = (least > 0) & (planes != NO_PLANE)  # by any rank
            for plane in np.unique(planes[is_sought]):
                rows = np.flatnonzero(is_sought & (planes == plane))
                found = self._in_plane(plane, places[rows, :2], tried)
                is_better = found[2] < misses[rows]
                for known, new in zip((cells, weights, misses), found, strict=True):
                    known[rows[is_better]] = new[is_better]
            comm.Allreduce(misses, least, MPI.MIN)
        holders = np.where(misses == least, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, holders, MPI.MIN)
        return np.where(holders == comm.rank, cells, -1), weights

    @cached_property
    def _wall_tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self._in_space(self._corners[self._contacts, 0]))

    def _in_space(self, points: np.ndarray) -> np.ndarray:
        """Roughly, with the angle in the first period."""
        wall = self._region.wall
        tangents = self._region.tangents(np.append(wall.box.mean(axis=0), 0)[None])[0]
        return np.c_[points[:, :2], points[:, 2] % wall.period] * np.linalg.norm(tangents, axis=0)

    def _in_plane(self, plane: int, places: np.ndarray, tried: range) -> tuple[np.ndarray, ...]:
        """The nearest of this rank's triangles, the weights of its corners, and its distance."""
        cells, corners, tree = self._tree(plane)
        best = np.full(len(places), -1)
        weights = np.zeros((len(places), 3))
        misses = np.full(len(places), np.inf)
        if not len(cells):
            return best, weights, misses
        rows = np.arange(len(places))
        _, near = tree.query(places, np.minimum(tried, len(cells)))
        while near.size:
            shares, miss = _nearest_in(corners[near[:, 0]], places[rows])
            is_better = miss < misses[rows]
            best[rows[is_better]] = cells[near[is_better, 0]]
            weights[rows[is_better]] = shares[is_better]
            misses[rows[is_better]] = miss[is_better]
            rows, near = rows[miss > 0], near[miss > 0, 1:]
        return best, weights, misses

    def _tree(self, plane: int) -> Tree:
        if plane not in self._trees:
            region = self._region
            cells = np.flatnonzero(self._corners[:, 0, 2] == region.angles[plane])
            corners = self._corners[cells, :, :2]
            if region.height:  # a triangle across the seam is sought on both sides of it
                heights = (corners[:, :, 1] - region.wall.box[0, 1]) / region.height
                turns = (heights.min(axis=1) < 0).astype(int) - (heights.max(axis=1) > 1)
                moved = corners + turns[:, None, None] * [0, region.height]
                cells, corners = np.r_[cells, cells[turns != 0]], np.r_[corners, moved[turns != 0]]
            tree = scipy.spatial.KDTree(corners.mean(axis=1), balanced_tree=False)
            self._trees[plane] = cells, corners, tree
        return self._trees[plane]


def _carried(
    function: fem.Function,
    changes: np.ndarray,
    gaps: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """From places in cells, through angles along the field, by the mean slope of the corners."""
    dofs = function.function_space.dofmap.list[cells]
    way = (offsets[:, None] < 0).astype(int)
    starts, changes, gaps = function.x.array[dofs], changes[way, dofs], gaps[way, dofs]
    reach = weights * np.minimum(np.abs(offsets[:, None]), gaps)  # a line may end sooner
    slopes = (reach / gaps * changes).sum(axis=1) / (reach.sum(axis=1) + 1e-200)
    values = (weights * starts).sum(axis=1) + slopes * np.abs(offsets)
    known = np.c_[starts, starts + changes]
    return values.clip(known.min(axis=1), known.max(axis=1))


def _nearest_in(corners: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each triangle's corners at about its nearest point, and its distance."""
    offsets = corners - places[:, None]
    one, other = np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1)
    weights = one[..., 0] * other[..., 1] - one[..., 1] * other[..., 0]
    is_inside = (weights >= 0).all(axis=1) & weights.any(axis=1)
    weights = weights.clip(0) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    misses = np.linalg.norm(np.einsum("pk,pkx->px", weights, offsets), axis=1)
    return weights, np.where(is_inside, 0, misses)
