"""A grid's map as a function of any coordinates, on one rank."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl

from apfem.geometry.domain import Expr
from apfem.runtime import compiler, native


class Chart:
    def __init__(self, position: Sequence[Expr], dim: int) -> None:
        self.dim, vector = dim, ufl.as_vector(position)
        rows = [[x, *(vector.dx(i)[k] for i in range(dim))] for k, x in enumerate(position)]
        self._map = compiler.expression(MPI.COMM_SELF, ufl.as_matrix(rows), np.zeros((1, dim)))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position and the Jacobian. Each point is made the corner of a cell of its own."""
        numbers = np.arange(len(x))
        cell_name = "quadrilateral" if self.dim == 2 else "hexahedron"
        cells = np.repeat(numbers[:, None], 2**self.dim, axis=1)
        vertices = native.index_map(MPI.COMM_SELF, len(x))
        mesh = native.mesh(MPI.COMM_SELF, cell_name, vertices, x, cells, numbers)
        values = np.nan_to_num(self._map.eval(mesh, numbers)[:, 0], posinf=0, neginf=0)
        return values[:, :, 0], values[:, :, 1:]
