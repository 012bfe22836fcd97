"""The pieces of the wall that belong to the nodes on it.

The lines' ends stand for the wall, each for the area that its tube wets. But the mesh has hardly
any of the lines that are short, or that never leave the wall's side. Where those end, the nodes of
the planes' rims stand for the wall instead.
"""

import numpy as np
import scipy

from apfem.tracing.cover import FACE, GAP, Lines
from apfem.tracing.planes import Rim
from apfem.tracing.region import Region

PERIODS = 4  # or a whole turn, within which a line must get clear of the wall for its end to count
NUDGE = 0.1  # of the spacing, since a rim lies only near the wall
SIDES = [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]
STEEPEST = 0.3  # the cosine of a face against a plane, below which a rim tells nothing of its area
NEAREST = 16  # contacts, over which a flow is spread

# The columns of a contact. Its area is physical, in all periods, and is a share of a whole piece.
NODE, POINT, AREA, NORMAL, ON_FACE, SHARE = 0, slice(1, 4), 4, slice(5, 8), 8, 9


def end_contacts(region: Region, lines: Lines, tubes: np.ndarray, first: int) -> np.ndarray:
    """`first` is the number of the lines' first node."""
    nodes = np.flatnonzero(lines.nodes[:, FACE] >= 0)
    points = lines.points[nodes]
    faces = lines.nodes[nodes, FACE].astype(int)
    field = region.field_at(points)
    is_last = lines.nodes[nodes, GAP] == 0
    leaving = field.B * (np.sign(field.F[:, 2]) * np.where(is_last, 1, -1))[:, None]
    covectors, normals = _outward(region, points, faces, leaving)
    through = np.abs((normals * field.B).sum(axis=1))
    share = _share_of_ends(region, points, covectors)
    area = share * lines.on_nodes(tubes)[nodes] / (through + 1e-200)
    return np.c_[first + nodes, points, area, normals, faces, share]


def rim_contacts(region: Region, rim: Rim, first: int) -> np.ndarray:
    """Each edge gives half of its area to either end."""
    nodes = rim.edges.T.ravel()
    faces = np.tile(rim.faces, 2)
    edges = np.diff(rim.points[rim.edges], axis=1)[:, 0]
    if region.height:
        edges[:, 1] -= region.height * np.round(edges[:, 1] / region.height)
    middles = rim.points[rim.edges[:, 0]] + edges / 2
    field = region.field_at(middles)
    on_the_right = edges[:, [1, 0, 2]] * [1, -1, 0]  # since the free region is on the left
    outward = np.einsum("pi,pij->pj", on_the_right, field.duals)
    covectors, normals = _outward(region, middles, rim.faces, outward)
    # The covectors have unit length in space, and the wall may slope away from the plane.
    widths = field.volume / (np.linalg.norm(covectors[:, :2], axis=1) + 1e-100)
    in_plane = np.einsum("pi,pij->pj", covectors[:, :2], field.duals[:, :2])
    widths[np.linalg.norm(in_plane, axis=1) < STEEPEST] = 0
    whole = np.linalg.norm(edges, axis=1) * widths * region.gap * region.copies
    share = 1 - _share_of_ends(region, middles, covectors)
    area, normals, share = (np.r_[x, x] for x in (share * whole / 2, normals, share))
    return np.c_[first + nodes, rim.points[nodes], area, normals, faces, share]


def _outward(
    region: Region, points: np.ndarray, faces: np.ndarray, towards: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unit normals on the side of some vectors: as covectors, and in space."""
    covectors = region.wall.normals(faces, points)
    normals = np.einsum("pi,pij->pj", covectors, region.field_at(points).duals)
    signs = np.where((normals * towards).sum(axis=1) < 0, -1, 1)
    factors = (signs / np.linalg.norm(normals, axis=1))[:, None]
    return factors * covectors, factors * normals


def _share_of_ends(region: Region, points: np.ndarray, outward: np.ndarray) -> np.ndarray:
    """It is 0 if the line from a point stays within half a spacing of the wall, and 1 beyond one.

    The line is looked at after each gap, so one that is shorter than that has none.
    """
    sizes = np.c_[region.sizes(points), np.full(len(points), region.gap / 100)]
    scaled = outward * sizes
    starts = points - NUDGE * sizes * scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
    clearances = np.zeros(len(points))
    for way in 1, -1:
        going, places = np.arange(len(points)), starts
        for _ in range(max(PERIODS, region.copies) * len(region.angles)):
            is_wanted = clearances[going] < 1
            places, faces = region.tracer.advanced(places[is_wanted], way * region.gap)
            going, places = going[is_wanted][faces < 0], places[faces < 0]
            probes = (places + sizes[going] * side for side in SIDES)
            clear = np.min([region.wall.crossing(places, probe)[0] for probe in probes], axis=0)
            clearances[going] = np.maximum(clearances[going], clear)
    return (2 * clearances - 1).clip(0, 1)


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
