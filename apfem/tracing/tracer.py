"""Follow field lines through given angles, as far as the wall lets them go."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from apfem.tracing import kernels
from apfem.tracing.faces import Wall
from apfem.tracing.field import SplineField


class Tracer(NamedTuple):
    """By the classical Runge–Kutta method, with steps of at most `step` in the angle."""

    field: SplineField
    wall: Wall | None
    step: float

    @property
    def in_c(self) -> Any:
        wall = self.wall.in_c if self.wall else None
        return kernels.struct("Tracer", self.field.in_c, wall, self.step)

    def advanced(self, points: ArrayLike, angles: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Where the lines through these points are after signed angles, and the faces that stopped
        them, or -1. Neither the angle nor a periodic y is wrapped."""
        points = np.array(points, dtype=float, order="C").reshape(-1, 3)
        angles = np.ascontiguousarray(np.broadcast_to(angles, len(points)), dtype=float)
        faces = np.empty(len(points), np.int32)
        kernels.call("lines_advance", self.in_c, len(points), points, angles, faces)
        return points, faces

    def paths(self, points: ArrayLike, angle: float, count: int) -> np.ndarray:
        """[point, place, coordinate], at the start and after each of `count` such angles.

        A line's last place is on the wall, if it gets there, and those after it are NaN.
        """
        points = np.array(points, dtype=float).reshape(-1, 3)
        paths = np.full((len(points), count + 1, 3), np.nan)
        paths[:, 0] = points
        going = np.arange(len(points))
        for place in range(count):
            paths[going, place + 1], faces = self.advanced(paths[going, place], angle)
            going = going[faces < 0]
            if not len(going):
                break
        return paths
