"""The triangles of one plane, between the nodes of the lines and further nodes on the wall."""

from typing import NamedTuple

import numpy as np
import scipy
import shapely

from apfem.tracing.region import Region

STRAIGHT = 0.05  # of the spacing, by which the rim may leave the wall
OVERLAP = 8  # spacings, by which a periodic y is continued
MOST_FLIPS = 200  # rounds of them


class Rim(NamedTuple):
    """Points round a plane's free region, and the edges between them that lie on the wall.

    Each edge has the face at its middle.
    """

    points: np.ndarray
    edges: np.ndarray
    faces: np.ndarray


def rim_of(region: Region, angle: float) -> Rim:
    starts, ends = _pieces(region, angle)
    middles = _at((starts + ends) / 2, angle)
    normals = _at((ends - starts)[:, ::-1] * [1, -1], 0) / 2
    found = [region.wall.crossing(middles - s * normals, middles + s * normals) for s in (1, 0.01)]
    faces = np.where(found[1][1] >= 0, found[1][1], found[0][1])
    places = np.r_[starts, ends].reshape(2, -1, 2)[:, faces >= 0].reshape(-1, 2)
    if region.height:
        bottom = region.wall.box[0, 1]
        places[np.isclose(places[:, 1], bottom + region.height, 0, 1e-9 * region.height), 1] = (
            bottom
        )
    points, numbers = np.unique(places, axis=0, return_inverse=True)
    return Rim(_at(points, angle), numbers.reshape(2, -1).T, faces[faces >= 0])


def _pieces(region: Region, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of pieces of the region's outline, none longer than the spacing."""
    section = region.wall.section(angle)
    least = region.sizes(_at(shapely.get_coordinates(section), angle)).min()
    polygons = shapely.get_parts(
        shapely.orient_polygons(shapely.simplify(section, STRAIGHT * least))
    )
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)]
    starts = np.concatenate([ring[:-1] for ring in rings])
    ends = np.concatenate([ring[1:] for ring in rings])
    while True:
        middles = (starts + ends) / 2
        is_long = np.linalg.norm((ends - starts) / region.sizes(_at(middles, angle)), axis=1) > 1
        if not is_long.any():
            return starts, ends
        starts, ends = (
            np.r_[starts, middles[is_long]],
            np.r_[np.where(is_long[:, None], middles, ends), ends[is_long]],
        )


def triangles_of(
    region: Region, points: np.ndarray, on_lines: int
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each triangle, and how many periods of y to add to each corner.

    The first points are on lines, and the others on the rim. The triangles are Delaunay's in the
    metric by which the plane conducts, so that no two nodes get a negative conductance.
    """
    numbers = np.arange(len(points))
    turns = np.zeros(len(points), dtype=int)
    conduction = region.field_at(points).conduction
    if region.height:
        numbers, turns = _with_overlap(region, points)
    places = points[numbers] + turns[:, None] * [0, region.height, 0]
    whitening = np.linalg.inv(np.linalg.cholesky(conduction.mean(axis=0)))
    triangles = scipy.spatial.Delaunay((places[:, :2] - points[0, :2]) @ whitening.T).simplices
    triangles = triangles[_is_free(region, places[triangles])]
    triangles = _flipped(places[:, :2], conduction[numbers], triangles)

    is_kept = (numbers[triangles] < on_lines).any(axis=1)  # or it may be cut off from all lines
    if region.height:
        heights = places[triangles, 1].mean(axis=1) - region.wall.box[0, 1]
        is_kept &= (heights >= 0) & (heights < region.height)
    return numbers[triangles[is_kept]], turns[triangles[is_kept]]


def areas(corners: np.ndarray) -> np.ndarray:
    """Of triangles, positive if they are anticlockwise."""
    a, b = (corners[:, i, :2] - corners[:, 0, :2] for i in (1, 2))
    return (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2


def _at(places: np.ndarray, angle: float) -> np.ndarray:
    return np.c_[places, np.full(len(places), angle)]


def _with_overlap(region: Region, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    reach = OVERLAP * region.sizes(points)[:, 1].max()
    heights = points[:, 1] - region.wall.box[0, 1]
    parts = {0: heights == heights, 1: heights < reach, -1: heights > region.height - reach}
    numbers = np.concatenate([np.flatnonzero(is_in) for is_in in parts.values()])
    return numbers, np.repeat(list(parts), [is_in.sum() for is_in in parts.values()])


def _is_free(region: Region, corners: np.ndarray) -> np.ndarray:
    """Whether each triangle has an area, and no wall lies between its centre and its corners."""
    centres = corners.mean(axis=1)
    sizes = np.ptp(corners[:, :, :2], axis=1).max(axis=1)
    is_free = (np.abs(areas(corners)) > 1e-10 * sizes**2) & region.wall.contains(centres)
    for corner in corners.transpose(1, 0, 2):
        is_free &= region.wall.crossing(centres, (centres + 3 * corner) / 4)[1] < 0
    return is_free


def _flipped(places: np.ndarray, conduction: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """With each edge of negative conductance turned into its quadrilateral's other diagonal."""
    triangles = triangles.astype(np.int64)
    is_clockwise = areas(places[triangles]) < 0
    triangles[is_clockwise] = triangles[is_clockwise, ::-1]
    active = np.arange(len(triangles))
    for _ in range(MOST_FLIPS):
        one, other, quadrilaterals = _neighbours(triangles[active], len(places))
        one, other = active[one], active[other]
        is_bad = _has_negative_diagonal(places, conduction, quadrilaterals)
        if not is_bad.any():
            break
        one, other, quadrilaterals = one[is_bad], other[is_bad], quadrilaterals[is_bad]
        # A triangle takes part in the last of the flips that want it.
        wanted_by = np.full(len(triangles), -1)
        flips = np.arange(len(one))
        np.maximum.at(wanted_by, np.r_[one, other], np.r_[flips, flips])
        is_chosen = (wanted_by[one] == flips) & (wanted_by[other] == flips)
        a, b, c, d = quadrilaterals[is_chosen].T
        triangles[one[is_chosen]] = np.c_[a, d, c]
        triangles[other[is_chosen]] = np.c_[b, c, d]
        is_touched = np.zeros(len(places), dtype=bool)
        is_touched[quadrilaterals] = True
        active = np.flatnonzero(is_touched[triangles].any(axis=1))
    return triangles


def _neighbours(triangles: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of triangles (a, b, c) and (b, a, d), and the rows (a, b, c, d)."""
    a, b, c = (np.roll(triangles, -i, axis=1).ravel() for i in range(3))
    keys = np.minimum(a, b) * points + np.maximum(a, b)
    order = np.argsort(keys, kind="stable")
    is_pair = keys[order[1:]] == keys[order[:-1]]
    one, other = order[:-1][is_pair], order[1:][is_pair]
    return one // 3, other // 3, np.c_[a[one], b[one], c[one], c[other]]


def _has_negative_diagonal(
    places: np.ndarray, conduction: np.ndarray, quadrilaterals: np.ndarray
) -> np.ndarray:
    """By the cotangents of the two angles that face it, in the mean metric of the four corners."""
    xx, xy, _, yy = conduction.reshape(-1, 4)[quadrilaterals].mean(axis=1).T
    a, b, c, d = places[quadrilaterals].transpose(1, 2, 0)

    def cotangent(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        product = yy * u[0] * v[0] - xy * (u[0] * v[1] + u[1] * v[0]) + xx * u[1] * v[1]
        return product / (u[0] * v[1] - u[1] * v[0])

    return cotangent(a - c, b - c) + cotangent(b - d, a - d) < -1e-6 * (xx + yy)
