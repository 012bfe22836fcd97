"""Field lines over a 2D picture."""

from typing import Any

import numpy as np
import scipy
from matplotlib.tri import Triangulation

RASTER = 300


def draw_field_lines(panel: Any, mesh: Triangulation, bx: np.ndarray, by: np.ndarray) -> None:
    x, y = (np.linspace(c.min(), c.max(), RASTER) for c in (mesh.x, mesh.y))
    raster = np.stack(np.meshgrid(x, y), axis=-1)
    b = _interpolate(mesh, np.c_[bx, by], raster.reshape(-1, 2)).reshape(raster.shape)
    u, v = np.ma.masked_invalid(b).transpose(2, 0, 1)
    panel.streamplot(x, y, u, v, color="white", linewidth=0.5, density=0.9, arrowsize=0.5)
    panel.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))


def _interpolate(mesh: Triangulation, values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Linear, and NaN outside. Matplotlib's own refuses the doubled nodes of a periodic seam."""
    corners = np.c_[mesh.x, mesh.y][mesh.triangles]
    to_weights = np.linalg.pinv((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))
    count = min(24, len(corners))
    candidates = scipy.spatial.KDTree(corners.mean(axis=1)).query(points, range(1, count + 1))[1]
    result = np.full((len(points), values.shape[1]), np.nan)
    for near in candidates.T[::-1]:
        weights = np.einsum("pij,pj->pi", to_weights[near], points - corners[near, 0])
        weights = np.c_[1 - weights.sum(axis=1), weights]
        inside = (weights > -1e-9).all(axis=1)
        at_corners = values[mesh.triangles[near[inside]]]
        result[inside] = np.einsum("pi,pij->pj", weights[inside], at_corners)
    return result
