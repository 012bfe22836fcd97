"""The pieces of the wall that belong to the nodes on it.

The lines' ends stand for the wall, each for the area that its tube wets. Where the field only
grazes the wall, hardly any line ends, and the nodes of the planes' rims stand for it instead.
"""

from typing import NamedTuple

import numpy as np
import scipy

from apfem.tracing.cover import FACE, GAP, Lines
from apfem.tracing.planes import Rim
from apfem.tracing.region import Region

GRAZING = 0.25  # spacings, by which a line nears the wall in a period where the rims begin to count
NEAREST = 16  # contacts, over which a flow is spread

# The columns of a contact. Its area is physical, in all periods, and is a share of a whole piece.
NODE, POINT, AREA, NORMAL, ON_FACE, SHARE = 0, slice(1, 4), 4, slice(5, 8), 8, 9


class _Touch(NamedTuple):
    """How the field meets the wall at some points. `share` is that of the lines' ends."""

    normals: np.ndarray
    incidence: np.ndarray
    share: np.ndarray
    area_per_angle: np.ndarray  # of a unit of length along the wall in a plane

    @classmethod
    def at(cls, region: Region, points: np.ndarray, faces: np.ndarray) -> "_Touch":
        field = region.field_at(points)
        covectors = region.wall.normals(faces, points)
        normals = np.einsum("pi,pij->pj", covectors, field.duals)
        sizes = np.linalg.norm(normals, axis=1)
        incidence = np.abs((normals * field.B).sum(axis=1)) / (sizes * field.strength)
        spacing = np.linalg.norm(covectors[:, :2] * region.sizes(points), axis=1) / sizes
        grazing = GRAZING * spacing / (region.wall.period * field.length_per_angle)
        share = (incidence / np.maximum(incidence, grazing + 1e-300)) ** 2
        in_plane = np.linalg.norm(covectors[:, :2], axis=1) + 1e-300
        return cls(normals / sizes[:, None], incidence, share, field.volume * sizes / in_plane)

    def facing(self, outward: np.ndarray) -> np.ndarray:
        """The normals, on the side of these vectors."""
        return self.normals * np.where((self.normals * outward).sum(axis=1) < 0, -1, 1)[:, None]


def end_contacts(region: Region, lines: Lines, tubes: np.ndarray, first: int) -> np.ndarray:
    """`first` is the number of the lines' first node."""
    nodes = np.flatnonzero(lines.nodes[:, FACE] >= 0)
    points = lines.points[nodes]
    faces = lines.nodes[nodes, FACE].astype(int)
    touch = _Touch.at(region, points, faces)
    field = region.field_at(points)
    whole = lines.on_nodes(tubes)[nodes] / (field.strength * touch.incidence + 1e-200)
    is_last = lines.nodes[nodes, GAP] == 0
    leaving = field.B * (np.sign(field.F[:, 2]) * np.where(is_last, 1, -1))[:, None]
    area = touch.share * whole
    return np.c_[first + nodes, points, area, touch.facing(leaving), faces, touch.share]


def rim_contacts(region: Region, rim: Rim, first: int) -> np.ndarray:
    """Each edge gives half of its area to either end."""
    nodes = rim.edges.T.ravel()
    points = rim.points[nodes]
    faces = np.tile(rim.faces, 2)
    edges = np.tile(np.diff(rim.points[rim.edges], axis=1)[:, 0], (2, 1))
    if region.height:
        edges[:, 1] -= region.height * np.round(edges[:, 1] / region.height)
    touch = _Touch.at(region, points, faces)
    whole = np.linalg.norm(edges, axis=1) / 2 * touch.area_per_angle * region.gap * region.copies
    on_the_right = edges[:, [1, 0, 2]] * [1, -1, 0]  # since the free region is on the left
    outward = np.einsum("pi,pij->pj", on_the_right, region.field_at(points).duals)
    share = 1 - touch.share
    return np.c_[first + nodes, points, share * whole, touch.facing(outward), faces, share]


def spread_flows(region: Region, contacts: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """A held node takes heat whatever its area. It keeps its share, and its neighbours the rest."""
    givers = np.flatnonzero((contacts[:, SHARE] < 1) & (flows != 0))
    takers = np.flatnonzero(contacts[:, AREA] > 0)
    if not len(givers) or not len(takers):
        return flows
    points = contacts[:, POINT]
    places = points / np.r_[np.median(region.sizes(points), axis=0), region.gap / 4]
    parts = region.wall.part_of(contacts[:, ON_FACE].astype(int))
    places = np.c_[places, 1e9 * parts]
    ranks = np.arange(min(NEAREST, len(takers))) + 1
    near = takers[scipy.spatial.KDTree(places[takers]).query(places[givers], ranks)[1]]
    weights = contacts[near, AREA] * np.where(parts[near] == parts[givers, None], 1, 1e-30)
    given = flows * (1 - contacts[:, SHARE])
    taken = given[givers, None] * weights / weights.sum(axis=1, keepdims=True)
    return flows - given + np.bincount(near.ravel(), taken.ravel(), len(flows))
