"""The connected pieces of a cut surface between one level and the next."""

from typing import NamedTuple

import numpy as np

from apfem.geometry.pieces import components
from apfem.geometry.slicing import Surface


class Bands(NamedTuple):
    """`limits` has each band's least and greatest value, and `contours` the numbers of the
    connected contours on which it takes them.
    """

    of_triangle: np.ndarray
    limits: np.ndarray
    contours: np.ndarray


def bands(surface: Surface, levels: np.ndarray) -> Bands:
    triangles, size = surface.triangles, len(surface.nodes)
    values = surface.values[triangles]
    first, second = np.sort([triangles, np.roll(triangles, 1, axis=1)], axis=0).astype(np.int64)
    is_open = (values != np.roll(values, 1, axis=1)) | ~np.isin(values, levels)
    _, edge = np.unique((first * size + second)[is_open], return_inverse=True)
    count = len(triangles)
    links = np.c_[np.nonzero(is_open)[0], count + edge]
    _, band = np.unique(components(links, 4 * count)[:count], return_inverse=True)

    limits = np.full((band.max() + 1, 2), [np.inf, -np.inf])
    np.minimum.at(limits[:, 0], band, values.min(axis=1))
    np.maximum.at(limits[:, 1], band, values.max(axis=1))
    triangle, corner, end = np.nonzero(values[:, :, None] == limits[band][:, None])
    links = np.c_[2 * band[triangle] + end, limits.size + triangles[triangle, corner]]
    _, contours = np.unique(
        components(links, limits.size + size)[: limits.size], return_inverse=True
    )
    return Bands(band, limits, contours.reshape(-1, 2))
