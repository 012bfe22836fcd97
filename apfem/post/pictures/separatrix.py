"""The separatrices of a contour mesh's own smooth function. Its edges zigzag near a saddle."""

import numpy as np
import shapely
from matplotlib.figure import Figure

from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.contours import Recipe
from apfem.geometry.landmarks import saddles_of

RASTER = 250  # points on a side
CLOSER = np.geomspace(0.01, 1, 8)  # offsets of more from a saddle, in cells of the raster


def separatrices(mesh: ContourMesh) -> list[np.ndarray]:
    """Lines of points within the wall: the contours through saddles, and a limited last one."""
    recipe = mesh.recipe
    contours = mesh.contours
    anchors = list(saddles_of(recipe.function, recipe.polygon))
    if contours.contact is not None:
        anchors.append(contours.surface.nodes[contours.contact])
    return [line for anchor in anchors for line in _contour_through(recipe, anchor)]


def _contour_through(recipe: Recipe, point: np.ndarray) -> list[np.ndarray]:
    """The raster is finer about the point, so that branches meet in it."""
    low, high = np.reshape(recipe.polygon.bounds, (2, 2))
    offsets = np.outer(np.r_[-CLOSER, 0, CLOSER], (high - low) / RASTER)
    ticks = np.vstack([np.linspace(low, high, RASTER), (point + offsets).clip(low, high)])
    x, y = np.meshgrid(*map(np.unique, ticks.T))
    values = recipe.function(np.c_[x.ravel(), y.ravel()]).reshape(x.shape)
    (pieces,) = Figure().add_subplot().contour(x, y, values, recipe.function(point[None])).allsegs
    whole = shapely.MultiLineString([piece for piece in pieces if len(piece) > 1])
    within = shapely.get_parts(shapely.intersection(whole, recipe.polygon))
    within = within[shapely.length(within) > 0]
    # The same level is met again elsewhere, as in the private region of another saddle.
    linked = shapely.get_parts(shapely.union_all(shapely.buffer(within, offsets.max() / 2)))
    own = min(linked, key=shapely.Point(point).distance, default=None)
    return [shapely.get_coordinates(part) for part in within[shapely.intersects(within, own)]]
