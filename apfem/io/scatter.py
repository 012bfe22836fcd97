"""Interpolation between points that fill no grid."""

import numpy as np
import scipy

MAX_FRINGE = 0.02  # of the range


class Scatter:
    """Linear interpolation on Delaunay simplices in the unit box, so that units do not matter.

    Samples such as cell centres stop short of the boundary, so the values on their hull also
    hold in a `fringe` beyond it, as wide as the points' mean spacing.
    """

    def __init__(self, points: np.ndarray, slack: np.ndarray) -> None:
        # Points on a lattice share spheres, which gives flat simplices and a very slow search.
        # A slight shear breaks the ties, and keeps linear functions exact.
        shear = np.array([[1, 0.0011, 0.0017], [0, 1, 0.0029], [0, 0, 1]])[
            : len(slack), : len(slack)
        ]
        self.low, self.scale = points.min(axis=0), shear / np.ptp(points, axis=0)[:, None]
        unit = (points - self.low) @ self.scale
        hull = scipy.spatial.ConvexHull(unit)
        facets = np.unique(hull.equations, axis=0)
        self.normals, self.offsets = facets[:, :-1], facets[:, -1]
        self.margins = np.abs(self.normals @ self.scale.T) @ slack
        self.centre = unit.mean(axis=0)
        self.depths = -(self.normals @ self.centre + self.offsets)
        if (self.depths <= self.margins).any():
            raise scipy.spatial.QhullError("flat, but for rounding")
        self.fringe = min((hull.volume / len(points)) ** (1 / len(slack)), MAX_FRINGE)
        self.margins += self.fringe
        self.mesh = scipy.spatial.Delaunay(unit)
        # Qhull leaves out a point that it cannot tell from a neighbour.
        self.stand_ins = np.arange(len(points))
        left_out = self.mesh.coplanar[self.mesh.coplanar[:, 0] < len(points)]
        self.stand_ins[left_out[:, 0]] = left_out[:, 2]

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, from the hull for points beyond it, and which points are covered."""
        unit = (points - self.low) @ self.scale
        # Each search walks from the last point's simplex, so neighbours go together.
        order = np.lexsort((unit * self.mesh.npoints ** (1 / self.mesh.ndim)).astype(np.int16).T)
        simplices = np.empty(len(unit), dtype=int)
        simplices[order] = self.mesh.find_simplex(unit[order], tol=1e-12)
        outside, covered = np.flatnonzero(simplices < 0), np.ones(len(unit), dtype=bool)
        for batch in np.array_split(outside, len(outside) * len(self.normals) // 2**22 + 1):
            covered[batch] = (self._heights(unit[batch]) <= self.margins).all(axis=1)
            unit[batch] = self._onto_hull(unit[batch])
            simplices[batch] = self.mesh.find_simplex(unit[batch], tol=1e-9)
        maps, corners = self.mesh.transform[simplices], values[self.mesh.simplices[simplices]]
        weights = np.einsum("nij,nj->ni", maps[:, :-1], unit - maps[:, -1])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)]).clip(min=0)
        sums = (weights * np.where(weights > 1e-9, corners, np.nan_to_num(corners))).sum(axis=1)
        return np.where(simplices < 0, np.nan, sums / weights.sum(axis=1)), covered

    def is_beyond_hull(self, points: np.ndarray) -> bool:
        """By more than rounding, and more than the step that takes a derivative."""
        batches = np.array_split(points, len(points) * len(self.normals) // 2**22 + 1)
        heights = (self._heights((batch - self.low) @ self.scale) for batch in batches)
        return any((height > self.margins - self.fringe + 1e-6).any() for height in heights)

    def _heights(self, unit: np.ndarray) -> np.ndarray:
        return unit @ self.normals.T + self.offsets

    def _onto_hull(self, unit: np.ndarray) -> np.ndarray:
        """Step straight onto the nearest facet, then towards the centre to get round corners."""
        heights = self._heights(unit)
        unit = unit - heights.max(axis=1)[:, None] * self.normals[heights.argmax(axis=1)]
        reach = 1 + (self._heights(unit) / self.depths).max(axis=1).clip(min=0) + 1e-13
        return self.centre + (unit - self.centre) / reach[:, None]
