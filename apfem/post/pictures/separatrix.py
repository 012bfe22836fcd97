"""The separatrices of a contour mesh's own smooth function. Its edges zigzag near a saddle."""

import numpy as np
import scipy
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
    nodes = contours.surface.nodes
    anchors = list(saddles_of(recipe.function, recipe.polygon))
    if contours.contact is not None:
        anchors.append(nodes[contours.contact])
    lines = [line for anchor in anchors for line in _contour_through(recipe, anchor)]
    # The same level may be met again far away, as behind a coil.
    own = scipy.spatial.KDTree(nodes[np.unique(contours.separatrices)])
    return [x for x in lines if np.median(own.query(x)[0]) < recipe.scale * recipe.spacing]


def _contour_through(recipe: Recipe, point: np.ndarray) -> list[np.ndarray]:
    """All of that level. The raster is finer about the point, so that branches meet in it."""
    low, high = np.reshape(recipe.polygon.bounds, (2, 2))
    offsets = np.outer(np.r_[-CLOSER, 0, CLOSER], (high - low) / RASTER)
    ticks = np.vstack([np.linspace(low, high, RASTER), (point + offsets).clip(low, high)])
    x, y = np.meshgrid(*map(np.unique, ticks.T))
    values = recipe.function(np.c_[x.ravel(), y.ravel()]).reshape(x.shape)
    (pieces,) = Figure().add_subplot().contour(x, y, values, recipe.function(point[None])).allsegs
    whole = shapely.MultiLineString([piece for piece in pieces if len(piece) > 1])
    within = shapely.get_parts(shapely.intersection(whole, recipe.polygon))
    return [shapely.get_coordinates(part) for part in within if part.length]
