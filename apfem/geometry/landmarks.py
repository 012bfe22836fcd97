"""Where the contours of a function in a polygon change their shape: at saddles, and at the rim."""

from typing import NamedTuple

import numpy as np
import scipy
import shapely

from apfem.geometry.slicing import Smooth, Surface

MOST_SADDLES, MOST_GRAZED = 6, 10
RASTER = 300  # points on a side


class Leg(NamedTuple):
    """A branch of the contour through a `saddle`, which meets the outline at the node `strike`."""

    saddle: int
    strike: int
    nodes: np.ndarray


def saddles_of(f: Smooth, polygon: shapely.Polygon) -> np.ndarray:
    """By Newton's method, from each point of a raster at which the slope is least."""
    low, high = np.reshape(polygon.bounds, (2, 2))
    raster = np.stack(np.meshgrid(*np.linspace(low, high, RASTER).T), axis=-1).reshape(-1, 2)
    slope = np.hypot(f(raster, 0), f(raster, 1)).reshape(RASTER, RASTER)
    points = raster[((slope == scipy.ndimage.minimum_filter(slope, 3)) & (slope > 0)).ravel()]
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
    return points[np.argsort(f(points))[:MOST_SADDLES]]


def legs_of(surface: Surface, saddle: int, saddles: np.ndarray, last: int) -> list[Leg]:
    """The branches that lead away from the closed contours round node 0, which end at `last`.

    The others bound the ground between those contours and the saddle. That ground is high if the
    saddle is lower than they are. A branch that does not strike the outline is left out.
    """
    level, near = surface.values[saddle], surface.neighbours(saddle)
    if level < surface.values[last]:
        in_front = surface.linked(last, surface.values > level)
    else:
        in_front = surface.linked(0, surface.values < level)
    if not in_front[near].any():
        return []
    is_on, legs = surface.values == level, []
    is_on[saddles] = False
    around = surface.triangles[(surface.triangles == saddle).any(axis=1)]
    for node in np.setdiff1d(near[is_on[near]], around[in_front[around].any(axis=1)]):
        nodes = np.flatnonzero(surface.linked(node, is_on))
        if len(ends := np.intersect1d(nodes, surface.rim)):
            distances = np.linalg.norm(surface.nodes[ends] - surface.nodes[saddle], axis=1)
            legs.append(Leg(saddle, int(ends[distances.argmin()]), nodes))
    return legs


def grazed(surface: Surface, touching: int, reach: float) -> np.ndarray:
    """Nodes of the outline that a contour only grazes, so that they cast a shadow."""
    is_tip, height = np.zeros(len(surface.nodes), bool), surface.values - surface.values[touching]
    for values in height, -height:
        along, anywhere = np.full((2, len(values)), np.inf)
        for least, edges in (along, surface.rim), (anywhere, surface.edges):
            np.minimum.at(least, edges, values[edges[:, ::-1]])
        is_tip |= np.isfinite(along) & (along > values) & (anywhere < values)
    tips = np.flatnonzero(is_tip & (height > 0) & (height < reach))
    return tips[np.argsort(height[tips])[:MOST_GRAZED]]
