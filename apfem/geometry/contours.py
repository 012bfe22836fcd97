"""Triangles in a polygon whose edges follow the contours of a function, crowded at separatrices."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from scipy import ndimage

from apfem.geometry.slicing import Surface
from apfem.geometry.triangulation import triangulated

type Smooth = Callable[..., np.ndarray]  # of rows of points, and the columns to differentiate by

# The finest gap between levels, in layers. The load has a cusp at the first separatrix, and falls
# far faster on its private side.
AT_FIRST, AT_OTHERS = 1 / 100, 1 / 12
GROWTH = 0.6  # of the gap between levels, over their distance from a separatrix
WETTED = np.array([-1, 4])  # layers, between which the outline takes the load
PIECES = 4  # into which each of its edges is split there
WIDEST = 4  # gap, in triangles
REACH = 8  # layers, within which a contour that grazes the outline gets crowded levels too
MOST, RASTER = 6, 300  # saddles, and places where it grazes; points on a side


@dataclass(frozen=True)
class Recipe:
    """The function rises from its minimum at `centre`. `scale` multiplies every size."""

    polygon: shapely.Polygon
    function: Smooth
    centre: np.ndarray
    spacing: float
    layer: float
    scale: float = 1


@dataclass(frozen=True)
class Contours:
    """`edge` is the level of the last closed contour round the centre, and `is_inside` masks the
    nodes within it. `separatrices` has the edges on it, and on others through saddles.
    """

    surface: Surface
    levels: np.ndarray
    edge: float
    is_inside: np.ndarray
    separatrices: np.ndarray
    saddles: np.ndarray
    legs: list[np.ndarray]  # the nodes of each, from the one at which it strikes the outline
    contact: int | None  # the node at which the outline limits the closed contours

    @property
    def strikes(self) -> np.ndarray:
        contact = [] if self.contact is None else [self.contact]
        return np.array([*(leg[0] for leg in self.legs), *contact], dtype=int)


def contours(recipe: Recipe) -> Contours:
    spacing, layer = recipe.scale * recipe.spacing, recipe.scale * recipe.layer
    special = np.vstack([recipe.centre, _saddles(recipe)])
    saddles, polygon = np.arange(1, len(special)), shapely.segmentize(recipe.polygon, spacing / 2)

    def filled(polygon: shapely.Polygon, low: float, high: float) -> tuple[Surface, int, int]:
        """With the node on the last closed contour, and that on the first to touch the outline."""
        nodes, triangles = triangulated(
            polygon,
            spacing,
            special,
            lambda x: np.abs(recipe.function(x) - (low + high) / 2) < (high - low) / 2,
        )
        surface = Surface(nodes, recipe.function(nodes), triangles)
        rim = np.unique(surface.rim)
        return surface, surface.spill(0, np.r_[saddles, rim]), surface.spill(0, rim)

    surface, _, touching = filled(polygon, 0, 0)
    wetted = surface.values[touching] + recipe.layer * WETTED
    surface, last, touching = filled(_split_within(polygon, recipe.function, *wetted), *wetted)
    origins = np.r_[last, touching, saddles, _grazed(surface, touching, REACH * recipe.layer)]
    surface.values[origins] = fixed = _distinct(surface.values[origins], AT_FIRST * layer / 4)
    finest = layer * np.where(np.isin(origins, [last, touching]), AT_FIRST, AT_OTHERS)
    levels = _levels(surface, fixed, finest, recipe.scale * GROWTH)

    surface = surface.snapped(levels).cut(levels)
    on_each = [
        surface.linked(x, surface.values == surface.values[x]) for x in origins[: 2 + len(saddles)]
    ]
    is_on, ends = np.any(on_each, axis=0), surface.values[surface.edges]
    separatrices = surface.edges[is_on[surface.edges].all(axis=1) & (ends[:, 0] == ends[:, 1])]
    is_inside = surface.linked(0, surface.values < fixed[0])
    legs = [leg for saddle in saddles for leg in _legs(surface, int(saddle), saddles)]
    is_limited = touching in surface.rim and not any(touching in leg for leg in legs)
    contact = touching if is_limited else None
    return Contours(
        surface, levels, float(fixed[0]), is_inside, separatrices, saddles, legs, contact
    )


def _legs(surface: Surface, saddle: int, saddles: np.ndarray) -> list[np.ndarray]:
    """The two branches that bound the low ground behind a saddle, if they reach the outline."""
    level, behind = surface.values[saddle], np.zeros(len(surface.nodes), dtype=bool)
    is_low, near = surface.values < level, surface.neighbours(saddle)
    in_front = surface.linked(0, is_low)
    for node in near[is_low[near] & ~in_front[near]][: int(in_front[near].any())]:
        behind = surface.linked(node, is_low)
    is_on, legs = surface.values == level, []
    is_on[saddles] = False
    for node in near[is_on[near]]:
        leg = np.flatnonzero(surface.linked(node, is_on))
        if behind[surface.neighbours(node)].any() and len(ends := np.intersect1d(leg, surface.rim)):
            nearest = np.linalg.norm(surface.nodes[ends] - surface.nodes[saddle], axis=1).argmin()
            legs.append(np.r_[ends[nearest], leg])
    return legs


def _saddles(recipe: Recipe) -> np.ndarray:
    """By Newton's method, from each point of a raster at which the slope is least."""
    polygon, f = recipe.polygon, recipe.function
    low, high = np.reshape(polygon.bounds, (2, 2))
    raster = np.stack(np.meshgrid(*np.linspace(low, high, RASTER).T), axis=-1).reshape(-1, 2)
    slope = np.hypot(f(raster, 0), f(raster, 1)).reshape(RASTER, RASTER)
    points = raster[((slope == ndimage.minimum_filter(slope, 3)) & (slope > 0)).ravel()]
    for _ in range(20):
        gradient = np.stack([f(points, i) for i in range(2)], axis=-1)
        hessian = np.array([[f(points, i, j) for j in range(2)] for i in range(2)]).T
        step = (np.linalg.pinv(hessian) @ gradient[..., None])[..., 0]
        points = (points - step).clip(low, high)
    size = np.hypot(*(high - low))
    points = points[(np.abs(step).max(axis=1) < 1e-9 * size) & (np.linalg.det(hessian) < 0)]
    # One that is all but on the outline needs no node beside those that are there.
    points = points[shapely.contains_xy(polygon.buffer(-1e-5 * size), points)]
    is_repeat = np.tril(np.linalg.norm(points - points[:, None], axis=2) < 1e-4 * size, -1)
    points = points[~is_repeat.any(axis=1)]
    return points[np.argsort(f(points))[:MOST]]


def _split_within(polygon: shapely.Polygon, f: Smooth, low: float, high: float) -> shapely.Polygon:
    """With shorter edges where f has these values. The field's angle to each edge is constant."""
    rings = []
    for ring in map(shapely.get_coordinates, shapely.get_rings(polygon)):
        values, places = f(ring), np.arange((len(ring) - 1) * PIECES) / PIECES
        is_met = (np.maximum(values[:-1], values[1:]) > low) & (
            np.minimum(values[:-1], values[1:]) < high
        )
        places = places[(places % 1 == 0) | np.repeat(is_met, PIECES)]
        rings.append(np.column_stack([np.interp(places, range(len(ring)), x) for x in ring.T]))
    return shapely.Polygon(rings[0], rings[1:])


def _grazed(surface: Surface, touching: int, reach: float) -> np.ndarray:
    """Nodes of the outline that a contour only grazes, so that they cast a shadow."""
    is_tip, height = np.zeros(len(surface.nodes), bool), surface.values - surface.values[touching]
    for values in height, -height:
        along, anywhere = np.full((2, len(values)), np.inf)
        for least, edges in (along, surface.rim), (anywhere, surface.edges):
            np.minimum.at(least, edges, values[edges[:, ::-1]])
        is_tip |= np.isfinite(along) & (along > values) & (anywhere < values)
    tips = np.flatnonzero(is_tip & (height > 0) & (height < reach))
    return tips[np.argsort(height[tips])[:MOST]]


def _distinct(values: np.ndarray, tolerance: float) -> np.ndarray:
    """Each takes the place of those after it that are next to it, as in a balanced double null."""
    values = values.copy()
    for i in range(len(values)):
        values[i:][np.abs(values[i:] - values[i]) < tolerance] = values[i]
    return values


def _levels(surface: Surface, fixed: np.ndarray, finest: np.ndarray, growth: float) -> np.ndarray:
    """From the least value to the greatest, with gaps that widen away from the fixed ones."""
    corners = surface.values[surface.triangles]
    order = np.argsort(means := corners.mean(axis=1))
    change = ndimage.median_filter(np.ptp(corners, axis=1)[order], 101, mode="reflect")
    stops = np.unique(np.r_[corners.min(), fixed, corners.max()])
    levels = [stops[:1]]
    for start, end in pairwise(stops):
        offsets = np.r_[0, np.geomspace(1e-9, 0.5, 500)] * (end - start)
        x = np.r_[start + offsets, end - offsets[-2::-1]]
        near = (finest + growth * np.abs(x[:, None] - fixed)).min(axis=1)
        gaps = np.minimum(near, WIDEST * np.interp(x, means[order], change) + finest.min())
        count = np.r_[0, np.cumsum(np.diff(x) * 2 / (gaps[1:] + gaps[:-1]))]
        between = np.linspace(0, count[-1], max(round(count[-1]), 1) + 1)[1:-1]
        levels += [np.interp(between, count, x), np.array([end])]
    return np.concatenate(levels)
