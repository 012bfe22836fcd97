"""The triangles of one plane, between the nodes of the lines and further nodes on the wall."""

from typing import NamedTuple

import numpy as np
import shapely

from apfem.tracing.region import Region
from apfem.tracing.triangles import delaunay

STRAIGHT = 0.05  # of the spacing, by which the rim may leave the wall
OVERLAP = 8  # spacings, by which a periodic y is continued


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
        bottom, top = region.wall.box[:, 1]
        places[np.isclose(places[:, 1], top, 0, 1e-9 * region.height), 1] = bottom
    points, numbers = np.unique(places, axis=0, return_inverse=True)
    return Rim(_at(points, angle), numbers.reshape(2, -1).T, faces[faces >= 0])


def _pieces(region: Region, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of pieces of the region's outline, none longer than the spacing."""
    section = region.wall.section(angle)
    least = region.sizes(_at(shapely.get_coordinates(section), angle)).min()
    section = shapely.simplify(section, STRAIGHT * least)
    polygons = shapely.get_parts(shapely.orient_polygons(section))
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)]
    starts = np.concatenate([ring[:-1] for ring in rings])
    ends = np.concatenate([ring[1:] for ring in rings])
    random = np.random.default_rng(round(1000 * region.scale))
    while True:  # unevenly, lest two meshes see the same of data that jump
        middles = starts + random.uniform(0.4, 0.6, (len(starts), 1)) * (ends - starts)
        is_long = np.linalg.norm((ends - starts) / region.sizes(_at(middles, angle)), axis=1) > 1
        if not is_long.any():
            return starts, ends
        starts = np.r_[starts, middles[is_long]]
        ends = np.r_[np.where(is_long[:, None], middles, ends), ends[is_long]]


def triangles_of(
    region: Region, points: np.ndarray, on_lines: int
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of each triangle, and how many periods of y to add to each corner.

    The first points are on lines, and the others on the rim.
    """
    numbers = np.arange(len(points))
    turns = np.zeros(len(points), dtype=int)
    conduction = region.field_at(points).conduction
    if region.height:
        numbers, turns = _with_overlap(region, points)
    places = points[numbers] + turns[:, None] * [0, region.height, 0]
    triangles = delaunay(places[:, :2], conduction[numbers])
    triangles = triangles[_is_free(region, places[triangles])]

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
    low, high = corners.min(axis=1), corners.max(axis=1)
    is_free = np.abs(areas(corners)) > 1e-10 * (high - low).max(axis=1) ** 2
    near = np.flatnonzero(is_free & region.wall.is_near(low, high))
    centres = corners[near].mean(axis=1)
    is_free[near] = region.wall.contains(centres)
    for corner in corners[near].transpose(1, 0, 2):
        is_free[near] &= region.wall.crossing(centres, (centres + 3 * corner) / 4)[1] < 0
    return is_free
