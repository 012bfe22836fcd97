"""The boundary of the free region: a vessel, less solid plates.

Its faces are strips, which are segments whose ends move linearly with the angle between two cuts,
and caps, the flat ends of a solid. A chord is straight in (x, y, angle). It meets a face when it
comes within 1e-10 times the wall's largest coordinate, so one that starts on a face meets it.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import ArrayLike

from apfem.tracing import kernels
from apfem.tracing.wall_bodies import CAP, FRONT, OPEN, Body, tube
from apfem.tracing.wall_tables import TOLERANCE, Tables


class Unrolled(NamedTuple):
    """Places on a part's front. A point on another face gets a place beside it."""

    angle: np.ndarray  # in the range of the part as it was given, before any copy was made
    distance: np.ndarray  # along the cut from its first point; interpolated between cuts


class Wall:
    """The bodies repeat with the period. Those that are not solid must cover it without a step."""

    def __init__(
        self,
        bodies: Sequence[Body],
        names: Sequence[str],
        period: float,
        is_y_periodic: bool = False,
    ) -> None:
        self.bodies = tuple(bodies)
        self.names = tuple(names)
        self.period = float(period)
        self.is_y_periodic = is_y_periodic
        points = np.concatenate([b.loops.reshape(-1, 2) for b in bodies if not b.is_solid])
        self.box = np.array([points.min(axis=0), points.max(axis=0)])
        self._tables = Tables(self.bodies, self.period, self.box, is_y_periodic)
        self._faces = self._tables.faces

    @classmethod
    def extruded(cls, outline: ArrayLike, period: float, name: str = "wall") -> "Wall":
        """The same polygon at every angle."""
        ring = shapely.get_coordinates(shapely.LinearRing(outline))
        return cls(
            [tube(0, np.array([0.0, period]), np.stack([ring, ring]), False)], [name], period
        )

    @classmethod
    def slab(cls, box: ArrayLike, period: float, names: Sequence[str]) -> "Wall":
        """Flat walls at x0, x1, y0 and y1, with these names. With only two names, y is periodic.

        Distances along the walls are from y0 or x0.
        """
        (x0, y0), (x1, y1) = np.asarray(box, dtype=float)
        corners = np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]])
        cuts = np.stack([corners, corners])
        parts = np.array([[2, 1, 3, 0]])
        width = x1 - x0
        height = y1 - y0
        distances = [[0, width], [0, height], [width, 0], [height, 0]]
        fronts = [cuts[:, ends] for ends in ([0, 3], [1, 2], [0, 1], [3, 2])]
        body = replace(
            tube(0, np.array([0.0, period]), cuts[:, [0, 1, 2, 3, 0]], False),
            distances=np.broadcast_to(distances, (2, 1, 4, 2)),
            parts=parts,
            kinds=np.where(parts < len(names), FRONT, OPEN),
            fronts=dict(enumerate(fronts[: len(names)])),
        )
        return cls([body], names, period, is_y_periodic=len(names) == 2)

    @functools.cached_property
    def in_c(self) -> Any:
        """The pointer that C takes, valid for as long as this wall is kept."""
        return self._tables.struct()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "in_c"}

    def crossing(self, p: ArrayLike, q: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The share of each chord at which it first meets a face, and that face; or 2 and -1."""
        p, q = _rows(p, q)
        shares = np.empty(len(p))
        faces = np.empty(len(p), np.int32)
        kernels.call("wall_crossings", self.in_c, len(p), p, q, shares, faces)
        return shares, faces

    def is_near(self, p: ArrayLike, q: ArrayLike, margin: float = 0.0) -> np.ndarray:
        """False only if no face is within the margin, in x and y, of a chord's box."""
        p, q = _rows(p, q)
        answers = np.empty(len(p), np.int32)
        kernels.call("wall_are_near", self.in_c, len(p), p, q, margin, answers)
        return answers.astype(bool)

    def contains(self, points: ArrayLike) -> np.ndarray:
        """Whether each point is in the free region."""
        (points,) = _rows(points)
        answers = np.empty(len(points), np.int32)
        kernels.call("wall_are_free", self.in_c, len(points), points, answers)
        return answers.astype(bool)

    def section(self, angle: float) -> shapely.Geometry:
        """The free region of a plane. It may have holes, and several pieces."""
        slack = TOLERANCE * self.period
        vessels = []
        solids = []
        for body in self.bodies:
            start = body.angles[0] - slack
            first = start + (angle - start) % self.period
            for own in np.arange(first, body.angles[-1] + slack, self.period):
                loops = body.loops_at(own)
                if not body.is_solid:
                    vessels.append(shapely.union_all(self._areas(loops)))
                elif body.fronts:  # a ledge is outside one of the two vessels that it joins
                    solids.extend(self._areas(loops))
        # Rounding leaves cracks between solids that touch. They close on a grid this fine.
        solid = shapely.union_all(solids, grid_size=self._tables.tolerance / 4)
        region = shapely.difference(shapely.intersection_all(vessels), solid)
        pieces = shapely.get_parts(shapely.set_precision(region, 0))
        return shapely.union_all(pieces[~self._is_flat(pieces)])

    def _is_flat(self, shapes: np.ndarray) -> np.ndarray:
        return shapely.area(shapes) < self._tables.tolerance * shapely.length(shapes)

    def _areas(self, loops: np.ndarray) -> list[shapely.Polygon]:
        """A loop with no area still stops chords, so it becomes a slit."""
        shapes = shapely.make_valid(shapely.polygons(loops))
        is_flat = self._is_flat(shapes)
        lines = shapely.convex_hull(shapes[is_flat])
        shapes[is_flat] = shapely.buffer(lines, self._tables.tolerance, quad_segs=1)
        pieces = shapely.get_parts(shapely.get_parts(shapes))
        return list(pieces[shapely.area(pieces) > 0])

    def part_of(self, faces: ArrayLike) -> np.ndarray:
        """Indices into `names`, and -1 for no face."""
        faces = np.asarray(faces)
        return np.where(faces < 0, -1, self._faces.parts[faces])

    def is_front(self, faces: ArrayLike) -> np.ndarray:
        """False for the back, the sides and the ends of a solid."""
        faces = np.asarray(faces)
        return (faces >= 0) & (self._faces.kinds[faces] == FRONT)

    def is_mirrored(self, faces: ArrayLike) -> np.ndarray:
        faces = np.asarray(faces)
        return (faces >= 0) & self._faces.is_mirrored[faces]

    def normals(self, faces: ArrayLike, points: ArrayLike) -> np.ndarray:
        """Covectors in (x, y, angle) that are normal to the faces, of any length and sign."""
        faces = np.asarray(faces)
        across, along = self._place(faces, points)
        ends = self._faces.ends[faces]
        edge = _mix(ends[:, :, 1] - ends[:, :, 0], across)
        motion = _mix(ends[:, 1] - ends[:, 0], along)
        span = np.diff(self._faces.angles[faces], axis=1)
        normals = np.cross(np.c_[edge, np.zeros(len(edge))], np.c_[motion, span])
        normals[self._faces.kinds[faces] == CAP] = [0, 0, 1]
        return normals

    def unrolled(self, faces: ArrayLike, points: ArrayLike) -> Unrolled:
        faces = np.asarray(faces)
        across, along = self._place(faces, points)
        distances = _mix(self._faces.distances[faces], across)
        return Unrolled(_mix(self._faces.own_angles[faces], across), _mix(distances, along))

    def _place(self, faces: np.ndarray, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The share of the way from a face's first cut to its second, and along its edge."""
        if (faces < 0).any():
            raise ValueError("a chord that met no face has no place on the wall")
        x, y, angle = _rows(points)[0].T
        if self.is_y_periodic:
            y0, y1 = self.box[:, 1]
            y = y0 + (y - y0) % (y1 - y0)
        low, high = self._faces.angles[faces].T
        turns = np.round((angle - (low + high) / 2) / self.period)
        across = _share(angle - turns * self.period - low, high - low)
        ends = _mix(self._faces.ends[faces], across)
        edge = ends[:, 1] - ends[:, 0]
        offset = np.c_[x, y] - ends[:, 0]
        return across, _share((offset * edge).sum(axis=1), (edge**2).sum(axis=1))

    def surfaces(self) -> dict[str, list[np.ndarray]]:
        """Each part's fronts in one period, as [cut, point, (x, y, angle)].

        One that crosses the period's end is whole. Cuts and points are in the order given.
        """
        surfaces: dict[str, list[np.ndarray]] = {name: [] for name in self.names}
        for body in self.bodies:
            turns = np.floor(body.angles[[0, -1]].mean() / self.period + TOLERANCE)
            angles = body.angles - turns * self.period
            for part, points in body.fronts.items():
                surface = np.dstack([points, np.broadcast_to(angles[:, None], points.shape[:2])])
                surfaces[self.names[part]].append(surface[::-1] if body.is_mirrored else surface)
        return surfaces


def _rows(*points: ArrayLike) -> list[np.ndarray]:
    arrays = np.broadcast_arrays(*(np.atleast_2d(np.asarray(p, dtype=float)) for p in points))
    if arrays[0].shape[1:] != (3,):
        raise ValueError(f"expected rows of (x, y, angle), but the shape is {arrays[0].shape}")
    return [np.ascontiguousarray(array) for array in arrays]


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0).clip(0, 1)


def _mix(pairs: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate each row between its two entries."""
    shares = shares.reshape(-1, *[1] * (pairs.ndim - 2))
    return pairs[:, 0] + shares * (pairs[:, 1] - pairs[:, 0])
