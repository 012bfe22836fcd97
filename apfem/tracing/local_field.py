"""The field at some points, with the metric of their coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from apfem.tracing.field import SplineField

type AtPoints = Callable[[np.ndarray], np.ndarray]  # of rows of (x, y, angle)


class LocalField(NamedTuple):
    """`duals` has the gradients of x, y and the angle as its rows."""

    F: np.ndarray
    B: np.ndarray
    volume: np.ndarray  # of a unit of the coordinates
    duals: np.ndarray

    @classmethod
    def at(cls, field: SplineField, tangents: AtPoints, points: np.ndarray) -> "LocalField":
        """`tangents` gives the derivatives of the position, as [point, component, coordinate]."""
        F = field(points)
        basis = tangents(points)
        x, y, angle = basis.transpose(2, 0, 1)
        normals = np.stack([np.cross(y, angle), np.cross(angle, x), np.cross(x, y)], axis=1)
        jacobian = (x * normals[:, 0]).sum(axis=1)
        B = np.einsum("pij,pj->pi", basis, F) / np.abs(jacobian)[:, None]
        return cls(F, B, np.abs(jacobian), normals / jacobian[:, None, None])

    @property
    def strength(self) -> np.ndarray:
        return np.linalg.norm(self.B, axis=1)

    @property
    def length_per_angle(self) -> np.ndarray:
        return self.strength * self.volume / np.abs(self.F[:, 2])

    @property
    def conduction(self) -> np.ndarray:
        """The 2 × 2 tensor by which a plane conducts, if φ is constant along the lines."""
        slopes = self.F[:, :2] / self.F[:, 2:]
        across = self.duals[:, :2] - slopes[:, :, None] * self.duals[:, 2:]
        return across @ across.transpose(0, 2, 1)
