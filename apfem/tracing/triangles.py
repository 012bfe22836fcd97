"""Triangles between points, across no edge of which the conductance is negative."""

import numpy as np

from apfem.tracing import kernels

FAR = 100  # times the points' extent, at which three more enclose them
JITTER = 1e-10  # of that extent, so that no three points lie on a line
STACK = 100_000


def delaunay(places: np.ndarray, conduction: np.ndarray) -> np.ndarray:
    """Anticlockwise, in the metric of a 2 × 2 tensor at each place. Qhull has only the plain one.

    Those along the hull may be flat, or missing where they would be nearly so.
    """
    factor = np.linalg.cholesky(conduction.mean(axis=0))
    whitening = np.linalg.inv(factor)
    places = places @ whitening.T
    places = (places - places.mean(axis=0)) / np.ptp(places, axis=0).max()
    places += JITTER * np.random.default_rng(0).normal(size=places.shape)
    order = _near_one_another(places)
    places = np.r_[FAR * np.array([[-1.0, -1], [1, -1], [0, 1]]), places[order]]
    tensors = np.r_[np.tile(np.eye(2), (3, 1, 1)), whitening @ conduction[order] @ whitening.T]

    corners = np.empty((2 * len(places) - 5, 3), np.int32)
    arrays = corners, np.empty_like(corners), np.empty(STACK, np.int32), STACK
    kernels.call("triangles_build", kernels.struct("Triangles", places, None, *arrays), len(places))
    in_metric = kernels.struct("Triangles", places, tensors, *arrays)
    kernels.call("triangles_flip", in_metric, len(corners))
    return order[corners[(corners >= 3).all(axis=1)] - 3]


def _near_one_another(places: np.ndarray) -> np.ndarray:
    """An order in rounds, each eight times as large as the last, that snake through the plane."""
    count = len(places)
    rounds = np.log2(1 + np.random.default_rng(0).permutation(count)) // 3
    strips = np.floor(places[:, 0] * np.sqrt(8**rounds))
    return np.lexsort([np.where(strips % 2, 1, -1) * places[:, 1], strips, rounds])
