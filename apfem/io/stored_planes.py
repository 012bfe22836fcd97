"""Stored values on the planes of a traced mesh, at any points of its region."""

import warnings

import numpy as np
import scipy

from apfem.errors import AccuracyWarning
from apfem.geometry.cell_search import CellSearch
from apfem.geometry.domain import Domain
from apfem.geometry.traced_mesh import TracedMesh
from apfem.geometry.traced_search import ON_WALL
from apfem.io.stored_array import StoredArray
from apfem.tracing.region import Region

ROUNDING = 1e-11  # of the extent on each axis
TINY = 1e-5  # of the largest triangle, below which a cell stands for a node on the wall
ALONG = 0.1  # how much a distance along the field counts, against one across it


class StoredPlanes:
    """Inside, points are rows of (x, y, angle), with the angle from the first plane.

    `periods` has those of the domain's axes, with 0 for one that is not periodic.
    """

    def __init__(self, stored: StoredArray, periods: np.ndarray) -> None:
        corners = stored.coordinates[stored.cells]
        sizes = np.ptp(corners, axis=1)
        self.extent = np.ptp(stored.coordinates, axis=0)
        angle = int((sizes.max(axis=0) / self.extent).argmin())
        x, y = sorted({0, 1, 2} - {angle}, key=lambda i: periods[i] > 0)
        self._order = [x, y, angle]
        self._height = periods[y]
        self._largest = sizes.max(axis=0)[[x, y]]
        is_tiny = (sizes[:, [x, y]] < TINY * self._largest).all(axis=1)

        angles = corners[~is_tiny, 0, angle]
        gaps = np.count_nonzero(np.diff(np.sort(angles)) > ROUNDING * self.extent[angle])
        self._gap = np.ptp(angles) / gaps
        self._origin = np.array([0, 0, angles.min()])
        self._nodes = stored.coordinates[:, self._order] - self._origin
        self._values = stored.values
        triangles = stored.cells[~is_tiny]
        planes = np.rint(self._nodes[triangles[:, 0], 2] / self._gap)
        self._planes = [self._plane(triangles[planes == i]) for i in range(gaps + 1)]
        self._on_wall = np.unique(stored.cells[is_tiny, 0])
        self._wall_trees: dict[int, tuple[np.ndarray, scipy.spatial.KDTree]] = {}

        self.periodic_axes = np.array([i == angle or periods[i] > 0 for i in range(3)])
        self.extent[angle] = self._gap * len(self._planes)
        if self._height and self._repeats_in_y():
            self.extent[y] = self._height
        self._scales = 1 / self.extent[self._order]
        boxes = np.array([0, self._height, self.extent[angle]])
        self._node_tree = _periodic_tree(self._nodes * self._scales, boxes * self._scales)

    def values(self, domain: Domain, coordinates: np.ndarray) -> np.ndarray:
        """Those of a stored node as they are, and any others from the two planes beside them."""
        points = coordinates[:, self._order] - self._origin
        gaps, nearest = self._node_tree.query(points * self._scales, distance_upper_bound=ROUNDING)
        is_node = np.isfinite(gaps)
        found = np.empty(len(points))
        found[is_node] = self._values[nearest[is_node]]
        if is_node.all():
            return found
        if isinstance(domain, TracedMesh) and list(domain.recipe.order) == self._order:
            found[~is_node] = self._along_field(domain.region, points[~is_node])
        else:
            found[~is_node] = self._straight(points[~is_node])
        return found

    def is_outside(self, coordinates: np.ndarray) -> np.ndarray:
        """Roughly, since the wall may move from plane to plane, and triangles fall short of it."""
        boxes = np.array([0, self._height]) / self._largest
        tree = _periodic_tree(self._nodes[:, :2] / self._largest, boxes)
        return tree.query(coordinates[:, self._order[:2]] / self._largest)[0] > 1

    def _along_field(self, region: Region, points: np.ndarray) -> np.ndarray:
        """Linear along each point's field line, between the planes or walls on its two sides."""
        starts = _off_the_wall(region, points)
        turns = self._turns(points)
        values, ways = [], []
        for planes in np.floor(turns), np.ceil(turns):
            ends, faces = region.tracer.advanced(starts, (planes - turns) * self._gap)
            is_free = faces < 0
            found = np.empty(len(points))
            found[is_free] = self._on_planes(planes[is_free], ends[is_free])
            found[~is_free] = self._at_wall(region, ends[~is_free])
            values.append(found)
            ways.append(np.abs(ends[:, 2] - starts[:, 2]) + 1e-200)
        share = ways[0] / (ways[0] + ways[1])
        return (1 - share) * values[0] + share * values[1]

    def _straight(self, points: np.ndarray) -> np.ndarray:
        before, share = np.divmod(self._turns(points), 1)
        if share.any():
            warnings.warn(
                "stored results of the scheme 'traced' are interpolated straight from plane to "
                "plane, and not along the field, since this mesh has no such planes",
                AccuracyWarning,
                stacklevel=2,
            )
        first, second = (self._on_planes(planes, points) for planes in (before, before + 1))
        return (1 - share) * first + share * second

    def _turns(self, points: np.ndarray) -> np.ndarray:
        """The angle in gaps between planes, which is a whole number on a plane."""
        return (points[:, 2] / self._gap).round(9)

    def _on_planes(self, planes: np.ndarray, points: np.ndarray) -> np.ndarray:
        x, y, _ = points.T
        places = np.c_[x, y % self._height if self._height else y]
        found = np.empty(len(points))
        for number, (search, values) in enumerate(self._planes):
            is_here = planes % len(self._planes) == number
            if is_here.any():
                found[is_here] = search.interpolate(values, places[is_here])
        return found

    def _at_wall(self, region: Region, points: np.ndarray) -> np.ndarray:
        """The value of the nearest stored node on the wall, which may be far along the field."""
        planes = np.rint(self._turns(points)).astype(int) % len(self._planes)
        found = np.empty(len(points))
        for plane in np.unique(planes):
            if plane not in self._wall_trees:
                is_near = np.abs(self._angles_to(plane, self._nodes[self._on_wall])) <= self._gap
                nodes = self._on_wall[is_near]
                places = self._field_aligned(region, plane, self._nodes[nodes])
                boxes = np.array([0, self._height, 0]) * self._lengths(region)
                self._wall_trees[plane] = nodes, _periodic_tree(places, boxes)
            nodes, tree = self._wall_trees[plane]
            _, nearest = tree.query(self._field_aligned(region, plane, points[planes == plane]))
            found[planes == plane] = self._values[nodes[nearest]]
        return found

    def _field_aligned(self, region: Region, plane: int, points: np.ndarray) -> np.ndarray:
        """Where each line would cross the plane if there were no wall, and how far off that is."""
        angles = self._angles_to(plane, points)
        ends, _ = region.tracer._replace(wall=None).advanced(points, angles)
        return np.c_[ends[:, :2], ALONG * angles] * self._lengths(region)

    def _angles_to(self, plane: int, points: np.ndarray) -> np.ndarray:
        period = self._gap * len(self._planes)
        return (plane * self._gap - points[:, 2] + period / 2) % period - period / 2

    @staticmethod
    def _lengths(region: Region) -> np.ndarray:
        """Roughly, the physical length of a unit of each coordinate."""
        middle = np.append(region.wall.box.mean(axis=0), 0)
        return np.linalg.norm(region.tangents(middle[None])[0], axis=0)

    def _plane(self, triangles: np.ndarray) -> tuple[CellSearch, np.ndarray]:
        """A periodic y is taken from 0. The triangles across its seam are put on both sides."""
        corners = self._nodes[triangles, :2]
        if self._height:
            turns = np.floor(corners[:, :, 1] / self._height)
            first, last = turns.min(axis=1), turns.max(axis=1)
            chosen = np.r_[np.arange(len(turns)), np.flatnonzero(last > first)]
            shifts = np.r_[first, last[last > first]] * self._height
            triangles = triangles[chosen]
            corners = corners[chosen] - shifts[:, None, None] * [0, 1]
        cells = np.arange(triangles.size).reshape(-1, 3)
        search = CellSearch("triangle", 1, corners.reshape(-1, 2), cells)
        return search, self._values[triangles.ravel()]

    def _repeats_in_y(self) -> bool:
        """Whether the domain's period is the stored one. The nodes at its seam are stored twice."""
        extent = self.extent[self._order]
        tree = scipy.spatial.KDTree(self._nodes / extent, balanced_tree=False)
        shifted = (self._nodes + np.array([0, self._height, 0])) / extent
        return bool(np.isfinite(tree.query(shifted, distance_upper_bound=ROUNDING)[0]).any())


def _off_the_wall(region: Region, points: np.ndarray) -> np.ndarray:
    """Moved by a hair into the free region, since a line that starts on the wall stops at once."""
    hair = ON_WALL * np.c_[region.sizes(points), np.zeros(len(points))]
    moved = points.copy()
    rows = np.arange(len(points))
    for way in [1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]:
        moved[rows] = points[rows] + way * hair[rows]
        rows = rows[~region.wall.contains(moved[rows])]
    return moved


def _periodic_tree(points: np.ndarray, periods: np.ndarray) -> "scipy.spatial.KDTree":
    """An axis with the period 0 is not periodic."""
    points = points.copy()
    for i in np.flatnonzero(periods):
        points[:, i] = points[:, i] % periods[i] % periods[i]  # the first may round up to it
    return scipy.spatial.KDTree(points, boxsize=periods, balanced_tree=False)
