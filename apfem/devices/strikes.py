"""Share a tokamak's wall among its strike points and baffles, by the geometry alone.

So each keeps its name and its extent from one mesh, time or load to the next.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import shapely

from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.landmarks import Leg

# The wall casts a shadow where it comes back by this share of its depth, and by a ripple more.
RETURN = 0.1
RIPPLE = 4e-3
SAME_SURFACE = 1e-4  # in psi_norm, as the ripple is


class Strike(NamedTuple):
    """The facet `first` is just outside it: after it, at `sense` 1."""

    first: int
    sense: int
    point: np.ndarray
    psi_norm: float


class Part(NamedTuple):
    """Facets of the wall. A baffle has no `strike`. One that `is_main` belongs to the divertor
    that bounds the plasma, or lies in its private region.
    """

    name: str
    rows: np.ndarray
    strike: Strike | None = None
    is_main: bool = False
    is_limiter: bool = False


class Wall:
    """The facets with these centres, which run anticlockwise. Each starts at its row's node."""

    def __init__(self, mesh: ContourMesh, centres: np.ndarray) -> None:
        surface = mesh.contours.surface
        middles = surface.nodes[surface.rim].mean(axis=1)
        facets = surface.rim[scipy.spatial.KDTree(middles).query(centres)[1]]
        is_in_order = (facets[:, :1] == np.roll(facets, 1, axis=0)).any(axis=1)
        self.nodes = np.where(is_in_order, facets[:, 0], facets[:, 1])
        self.points = surface.nodes[self.nodes]
        self.psi = surface.values[self.nodes]
        self.centres = centres
        self.size = len(centres)

    def row_of(self, node: int) -> int:
        return int(np.argmax(self.nodes == node))

    def distances(self, row: int, others: list[int]) -> np.ndarray:
        """Along the wall, by the shorter way."""
        steps = np.linalg.norm(self.points - np.roll(self.points, 1, axis=0), axis=1)
        along = np.cumsum(steps)
        one_way = np.abs(along[others] - along[row])
        return np.minimum(one_way, along[-1] - one_way)

    def strike(self, row: int, sense: int) -> Strike:
        return Strike((row - (sense < 0)) % self.size, sense, self.points[row], self.psi[row])

    def receding(self, row: int, sense: int) -> np.ndarray:
        """The facets from a node to where the wall is deepest, before it comes back."""
        nodes = (row + sense * np.arange(self.size)) % self.size
        depth = np.abs(self.psi[nodes] - self.psi[row])
        has_returned = depth < (1 - RETURN) * np.maximum.accumulate(depth) - RIPPLE
        count = depth[: np.r_[has_returned, True].argmax()].argmax()
        return nodes[:count] if sense > 0 else nodes[1 : count + 1]

    def basin(self, row: int) -> np.ndarray:
        """A mask of the facets that recede from a node, either way."""
        return np.isin(np.arange(self.size), np.r_[self.receding(row, 1), self.receding(row, -1)])


def centres_of(mesh: ContourMesh) -> np.ndarray:
    """Of the wall's facets, anticlockwise."""
    surface = mesh.contours.surface
    centres = surface.nodes[surface.rim].mean(axis=1)
    ring = shapely.orient_polygons(mesh.recipe.polygon).exterior
    return centres[np.argsort(shapely.line_locate_point(ring, shapely.points(centres)))]


def parts_of(mesh: ContourMesh, centres: np.ndarray) -> Iterator[Part]:
    """Of the facets with these centres, which run anticlockwise. Earlier parts come first where
    they overlap.
    """
    wall = Wall(mesh, centres)
    is_struck = np.zeros(len(centres), dtype=bool)
    if mesh.contours.contact is not None:
        row = wall.row_of(mesh.contours.contact)
        is_struck = wall.basin(row)
        for sense in 1, -1:
            strike = wall.strike(row, sense)
            name = _side(centres[strike.first] - strike.point)
            yield Part(name, wall.receding(row, sense), strike, is_limiter=True)
    if mesh.contours.legs:
        yield from _divertors(mesh, wall, is_struck)


def _side(offset: np.ndarray) -> str:
    sides = ("inner", "outer") if abs(offset[0]) > abs(offset[1]) else ("lower", "upper")
    return "limiter_" + sides[int(max(offset, key=abs) > 0)]


def _divertors(mesh: ContourMesh, wall: Wall, is_struck: np.ndarray) -> Iterator[Part]:
    """A target is the wall that recedes from a strike point, and is nearer to its leg than to the
    plasma or to another such leg. A baffle is wall that comes back beyond that, with its tip
    nearer to an X-point than to the axis.
    """
    nodes = mesh.contours.surface.nodes
    sides, legs = zip(*_sides_of_legs(mesh, wall), strict=True)
    rows = [wall.row_of(leg.strike) for leg in legs]
    basins = np.array([wall.basin(row) for row in rows])
    to_legs = np.array([_distances(wall.centres, nodes[leg.nodes]) for leg in legs])
    to_plasma = _distances(wall.centres, nodes[mesh.contours.is_inside])
    nearest = np.vstack([np.where(basins, to_legs, np.inf), to_plasma]).argmin(axis=0)
    for i, (name, row) in enumerate(zip(_numbered(list(sides)), rows, strict=True)):
        sense = 1 if wall.psi[(row + 1) % wall.size] > wall.psi[row - 1] else -1
        is_main = mesh.contours.contact is None and wall.psi[row] <= mesh.contours.edge
        yield Part(name, np.flatnonzero(nearest == i), wall.strike(row, sense), is_main)

    baffles = []
    saddles = nodes[[leg.saddle for leg in legs]]
    for tip, facets in _tips(wall, is_struck | basins.any(axis=0), rows):
        point = wall.points[tip]
        to_strikes = wall.distances(tip, rows)
        if _distances(point, saddles) < np.linalg.norm(point - mesh.recipe.centre):
            leg = int(to_legs[:, tip].argmin())
            height = wall.psi[tip] - wall.psi[rows[leg]]
            place = sides[leg].partition("_")[0]
            is_private = wall.psi[facets].mean() < wall.psi[rows[leg]]
            name = f"{place}_dome" if is_private else f"{sides[leg]}_baffle"
            # Those that reach the separatrix's level are numbered along the wall.
            baffles.append(((max(abs(height), RIPPLE), to_strikes[leg]), name, facets))
    baffles.sort(key=lambda baffle: baffle[0])
    names = _numbered([name for _, name, _ in baffles])
    yield from map(Part, names, [facets for *_, facets in baffles])


def _sides_of_legs(mesh: ContourMesh, wall: Wall) -> Iterator[tuple[str, Leg]]:
    """Such as `lower_inner`. Those of X-points nearer the edge come first, and then the outermost.

    The legs of the nearest X-point lie in equal numbers on the two sides, with all between them.
    """
    contours = mesh.contours
    nodes = mesh.contours.surface.nodes
    for place, sense in ("lower", 1), ("upper", -1):
        is_here = [sense * (mesh.recipe.centre[1] - nodes[x.saddle, 1]) > 0 for x in contours.legs]
        legs = [leg for leg, here in zip(contours.legs, is_here, strict=True) if here]
        if not legs:
            continue
        far_end = np.argmax(sense * wall.points[:, 1])
        legs.sort(key=lambda leg: sense * (wall.row_of(leg.strike) - far_end) % wall.size)
        # The mesh's own values are merged by a tolerance that goes with its size.
        heights = np.abs(mesh.recipe.function(nodes[[x.saddle for x in legs]]) - contours.edge)
        heights = np.maximum(heights - heights.min(), SAME_SURFACE)
        main = np.flatnonzero(heights == SAME_SURFACE)
        offsets = np.arange(len(legs)) - (main[0] + main[-1]) / 2
        for i in np.lexsort([-np.abs(offsets), heights]):
            row = wall.row_of(legs[i].strike)
            rises_outwards = wall.psi[(row + sense) % wall.size] > wall.psi[row]
            is_outer = offsets[i] > 0 if offsets[i] else rises_outwards
            yield f"{place}_{'outer' if is_outer else 'inner'}", legs[i]


def _tips(wall: Wall, is_taken: np.ndarray, strikes: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """The rows at which the wall that is left comes closest to a separatrix, with their facets."""
    is_left = ~is_taken
    heights = np.full(wall.size, np.inf)
    order = np.roll(np.arange(wall.size), -strikes[0])
    gaps, count = scipy.ndimage.label(is_left[order])
    for gap in range(1, count + 1):
        rows = order[gaps == gap]
        ahead = sorted(strikes, key=lambda row: (row - rows[0]) % wall.size)
        heights[rows] = np.abs(wall.psi[rows] - wall.psi[[ahead[0], ahead[-1]]].min())
    while is_left.any():
        tip = int(np.where(is_left, heights, np.inf).argmin())
        is_own = is_left & wall.basin(tip)
        is_own[tip] = True
        is_left &= ~is_own
        yield tip, np.flatnonzero(is_own)


def _numbered(names: list[str]) -> list[str]:
    counts = [names[: i + 1].count(name) for i, name in enumerate(names)]
    return [name if n == 1 else f"{name}_{n}" for name, n in zip(names, counts, strict=True)]


def _distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return scipy.spatial.KDTree(others).query(points)[0]
