"""Points and directions on a sphere, as arrays whose last axis has X, Y and Z. In radians."""

import numpy as np

EARTH_RADIUS = 6.3712e6  # metres


def unit(latitude: np.ndarray | float, longitude: np.ndarray | float) -> np.ndarray:
    cos = np.cos(latitude)
    parts = cos * np.cos(longitude), cos * np.sin(longitude), np.sin(latitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def angles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The latitude, and the longitude from −π to π."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)


def local_axes(latitude: np.ndarray | float, longitude: np.ndarray | float) -> np.ndarray:
    """Matrices whose rows are east, north and up."""
    east = unit(0 * latitude, longitude + np.pi / 2)
    return np.stack([east, unit(latitude + np.pi / 2, longitude), unit(latitude, longitude)], -2)


def normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def dipole(points: np.ndarray) -> np.ndarray:
    """The field of a dipole along Z: downwards in the north, and 1 on the Earth's equator."""
    r = np.linalg.norm(points, axis=-1, keepdims=True)
    up = points / r
    return (EARTH_RADIUS / r) ** 3 * ([0, 0, 1] - 3 * up[..., 2:] * up)


def mercator(latitude: np.ndarray) -> np.ndarray:
    """w, for which a dipole's line has r = apex / cosh² w."""
    return np.arcsinh(np.tan(latitude))


def from_mercator(w: np.ndarray) -> np.ndarray:
    return np.arctan(np.sinh(w))
