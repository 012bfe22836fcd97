"""The field of coils by Biot and Savart, at rows of (R, Z, angle)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy

from apfem.io.coils import Coil
from apfem.runtime.cache import digest
from apfem.runtime.kernels import Kernels

MU_0_OVER_4_PI = 1e-7
CORE = 1e-10  # as in biot_savart.c
STEP = 1e-5  # of the differences that give the curl, in m and in radians

_kernels = Kernels(Path(__file__).parent)


class Coils:
    """Closed polygons, and circles round the Z axis, with a current for each of their groups."""

    def __init__(self, coils: Sequence[Coil], currents: np.ndarray) -> None:
        corners = [np.zeros((0, 3))]
        along: list[float] = []
        circles = []
        for points, turns, group in coils:
            current = turns * currents[group]
            if current and len(points) == 1:
                circles.append([points[0, 0], points[0, 2], current])
            elif current:
                corners.append(points)
                along += [current] * (len(points) - 1) + [0.0]
        self._corners = np.concatenate(corners)
        self._currents = np.array(along)
        self._circles = np.reshape(circles, (-1, 3))
        self.is_axisymmetric = not along
        self.digest = digest(self._corners, self._currents, self._circles)

    def potential(self, points: np.ndarray) -> np.ndarray:
        """As `SplineField` takes it: −(A_R, A_Z, R A_φ), since (R, Z, φ) is left-handed."""
        R, Z, angle = points.T
        A = np.empty((len(points), 3))
        filaments = len(self._corners), self._corners, self._currents
        _kernels.call("filaments_potential", *filaments, len(A), _cartesian(points), A)
        A_R = A[:, 0] * np.cos(angle) + A[:, 1] * np.sin(angle)
        A_phi = A[:, 1] * np.cos(angle) - A[:, 0] * np.sin(angle)
        flux = R * A_phi
        for radius, height, current in self._circles:
            flux += current * _flux_of_circle(radius, R, Z - height)
        return -MU_0_OVER_4_PI * np.c_[A_R, A[:, 2], flux]

    def flux_densities(self, points: np.ndarray) -> np.ndarray:
        """(R B_R, R B_Z, B_φ), with no table."""
        by_R, by_Z, by_angle = (
            (self.potential(points + step) - self.potential(points - step)).T / (2 * STEP)
            for step in STEP * np.eye(3)
        )
        return np.c_[by_Z[2] - by_angle[1], by_angle[0] - by_R[2], by_R[1] - by_Z[0]]

    def clearance(self, points: np.ndarray) -> float:
        """The least distance from a coil to these points, a little overestimated."""
        gaps = [np.hypot(*(points[:, :2] - circle[:2]).T).min() for circle in self._circles]
        starts = np.flatnonzero(self._currents)
        if len(starts):
            first = self._corners[starts]
            steps = self._corners[starts + 1] - first
            size = np.ptp(points[:, :2], axis=0).max()
            pieces = np.clip(20 * np.linalg.norm(steps, axis=1).max() / size, 1, 100)
            shares = np.linspace(0, 1, int(pieces), endpoint=False)
            on_coils = first + shares[:, None, None] * steps
            tree = scipy.spatial.KDTree(_cartesian(points))
            gaps.append(tree.query(on_coils, distance_upper_bound=size)[0].min())
        return min(gaps, default=np.inf)


def _cartesian(points: np.ndarray) -> np.ndarray:
    R, Z, angle = points.T
    return np.stack([R * np.cos(angle), R * np.sin(angle), Z], axis=1)


def _flux_of_circle(radius: float, R: np.ndarray, height: np.ndarray) -> np.ndarray:
    """R A_φ over μ₀ I / 4π, by Maxwell's form in the least and the greatest distance."""
    least = np.sqrt((R - radius) ** 2 + height**2 + CORE)
    greatest = np.sqrt((R + radius) ** 2 + height**2 + CORE)
    m = ((greatest - least) / (greatest + least)) ** 2
    return 2 * (least + greatest) * (scipy.special.ellipk(m) - scipy.special.ellipe(m))
