"""The vessels and solids that a wall is made of.

Each is given by cuts at increasing angles, and its points move linearly from one cut to the next.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely

# The kinds of face, as in faces.c. An open face bounds a periodic side, and stops nothing.
FRONT, BACK, SIDE, CAP, OPEN = range(5)


@dataclass(frozen=True, eq=False)
class Body:
    """Closed loops of edges. The free region is outside them if they are solid, and else inside."""

    angles: np.ndarray
    loops: np.ndarray  # [cut, loop, edge, (x, y)], where each edge starts
    distances: np.ndarray  # [cut, loop, edge, end], along the front
    parts: np.ndarray  # [loop, edge]
    kinds: np.ndarray  # [loop, edge]
    is_solid: bool
    fronts: dict[int, np.ndarray]  # each part's [cut, point, (x, y)]
    own_angles: np.ndarray  # as they were before it was turned or mirrored
    is_mirrored: bool = False

    def turned(self, angle: float) -> "Body":
        return replace(self, angles=self.angles + angle)

    def mirrored(self) -> "Body":
        """The image under y -> -y and angle -> -angle."""
        return replace(
            self,
            angles=-self.angles[::-1],
            loops=self.loops[::-1] * [1, -1],
            distances=self.distances[::-1],
            fronts={part: points[::-1] * [1, -1] for part, points in self.fronts.items()},
            own_angles=self.own_angles[::-1],
            is_mirrored=not self.is_mirrored,
        )

    def loops_at(self, angle: float) -> np.ndarray:
        place = np.interp(angle, self.angles, np.arange(len(self.angles)))
        if abs(place - round(place)) < 1e-12:
            return self.loops[round(place)]
        cut = int(place)
        return self.loops[cut] + (place - cut) * (self.loops[cut + 1] - self.loops[cut])


def tube(part: int, angles: np.ndarray, points: np.ndarray, is_solid: bool) -> Body:
    """A vessel, or a solid that is all front. Each cut's last point repeats its first."""
    along = _lengths_along(points)
    edges = (1, points.shape[1] - 1)
    return Body(
        angles=angles,
        loops=points[:, None, :-1],
        distances=np.stack([along[:, :-1], along[:, 1:]], axis=-1)[:, None],
        parts=np.full(edges, part),
        kinds=np.full(edges, FRONT),
        is_solid=is_solid,
        fronts={part: points},
        own_angles=angles,
    )


def plate(part: int, angles: np.ndarray, front: np.ndarray, back: np.ndarray) -> Body:
    """A quadrilateral behind each segment of the front. They may overlap, where it folds."""
    along = _lengths_along(front)
    corners = np.stack([along[:, :-1], along[:, 1:], along[:, 1:], along[:, :-1]], axis=-1)
    segments = front.shape[1] - 1
    return Body(
        angles=angles,
        loops=np.stack([front[:, :-1], front[:, 1:], back[:, 1:], back[:, :-1]], axis=2),
        distances=np.stack([corners, np.roll(corners, -1, axis=-1)], axis=-1),
        parts=np.full((segments, 4), part),
        kinds=np.tile([FRONT, SIDE, BACK, SIDE], (segments, 1)),
        is_solid=True,
        fronts={part: front},
        own_angles=angles,
    )


def ledge(angles: np.ndarray, before: np.ndarray, after: np.ndarray) -> Body:
    """The thin solid that seals a step in the vessel, from one outline to another."""
    step = shapely.symmetric_difference(shapely.Polygon(before), shapely.Polygon(after))
    triangles = shapely.constrained_delaunay_triangles(step)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    along = shapely.line_locate_point(shapely.LineString(before), shapely.points(corners[:, 0]))
    return Body(
        angles=angles,
        loops=np.stack([corners, corners]),
        distances=np.broadcast_to(along[:, None, None], (2, len(corners), 3, 2)),
        parts=np.zeros((len(corners), 3), int),
        kinds=np.full((len(corners), 3), SIDE),
        is_solid=True,
        fronts={},
        own_angles=angles,
    )


def _lengths_along(points: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(np.diff(points, axis=1), axis=-1)
    return np.pad(lengths.cumsum(axis=1), [(0, 0), (1, 0)])
