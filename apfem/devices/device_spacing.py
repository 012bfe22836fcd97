"""The distance between the lines of a tokamak in 3D, which is least at its separatrix."""

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import scipy

from apfem.errors import InputError
from apfem.tracing.local_field import AtPoints
from apfem.tracing.region import LEAST_PLANES

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

LAYER = 1e-3
FINEST = 1 / 8  # of the spacing
GRADING = 0.1  # by how much the spacing grows with the distance from the separatrix, outside it
INSIDE = 3  # times as quickly, since no line there carries power to the wall
MOST_PIXELS = 2000  # along a side of the table of distances
FEWEST_ACROSS = 5  # spacings, across the wall
MOST_PLANES = 1000


def require_sizes(box: np.ndarray, spacing: float, layer: float, planes: int | None) -> None:
    width = np.ptp(box, axis=0).min()
    if not 0 < spacing <= width / FEWEST_ACROSS:
        raise InputError(
            f"mesh.spacing: it must be a positive length, and at most {width / FEWEST_ACROSS:.2g} "
            f"m in a wall that is {width:.2g} m wide, not {spacing:g}"
        )
    if not 0 < layer <= 1:
        raise InputError(f"mesh.layer: it must be above 0 and at most 1, not {layer:g}")
    if planes is None:
        return
    if not (isinstance(planes, Integral) and LEAST_PLANES <= planes <= MOST_PLANES):
        raise InputError(f"mesh.planes: expected {LEAST_PLANES} to {MOST_PLANES}, not {planes}")


def separatrix_spacing(
    equilibrium: "Equilibrium", box: np.ndarray, spacing: float, layer: float
) -> AtPoints:
    """At the separatrix it is the width of `layer` where that is thinnest, or the finest."""
    pixel = max(FINEST * spacing / 2, np.ptp(box, axis=0).max() / MOST_PIXELS)
    R, Z = (np.arange(low, high, pixel) for low, high in box.T)
    points = np.stack(np.meshgrid(R, Z, indexing="ij"), axis=-1)
    flux = equilibrium.normalised_flux(points.reshape(-1, 2)).reshape(points.shape[:2])
    distances_in = scipy.ndimage.distance_transform_edt
    distance = pixel * (distances_in(flux > 1) + INSIDE * distances_in(flux <= 1))
    steepest = np.hypot(*np.gradient(flux, pixel))[distance < 2 * pixel].max(initial=1e-300)
    least = np.clip(layer / steepest, FINEST * spacing, spacing)
    table = (GRADING * distance).clip(least, spacing)

    def sizes(points: np.ndarray) -> np.ndarray:
        pixels = np.rint((points[:, :2] - box[0]) / pixel).astype(int)
        i, j = pixels.clip(0, np.subtract(table.shape, 1)).T
        return np.tile(table[i, j, None], 2)

    return sizes
