"""The operator A + DᵀCD, with its two parts never added, since rounding would destroy A.

D takes the differences from each node of a line to the next. A state is the pair (φ, g = Dφ), in
which the differences keep their own tiny scale. A load is a pair (r, j) that stands for r + Dᵀj, in
which the parallel fluxes j cancel exactly over a line. Both are arrays of shape
(2, lines, nodes on a line); an open line leaves its last difference at zero.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apfem.linalg import kernels
from apfem.linalg.bands import BandMatrix
from apfem.linalg.matrices import times
from apfem.runtime.parallel import largest, norm, spread


@dataclass(frozen=True)
class Line:
    """What all the lines of a grid have in common."""

    nodes: int
    degree: int
    periodic: bool
    fixed_ends: tuple[bool, bool]

    def differences(self, values: np.ndarray) -> np.ndarray:
        """Dφ."""
        differences = np.empty_like(values)
        np.subtract(values[:, 1:], values[:, :-1], out=differences[:, :-1])
        differences[:, -1] = values[:, 0] - values[:, -1] if self.periodic else 0
        return differences

    def nodal(self, load: np.ndarray) -> np.ndarray:
        """r + Dᵀj."""
        r, j = load
        return r + (np.roll(j, 1, axis=1) - j)


@dataclass(frozen=True)
class Tangent:
    """Newton's terms, from the values to each part of a load. A cycle leaves them to GMRES."""

    across: PETSc.Mat | None
    along: PETSc.Mat | None
    is_transposed: bool = False

    def __call__(self, state: np.ndarray) -> np.ndarray:
        load = np.zeros_like(state)
        for part, matrix in enumerate((self.across, self.along)):
            if matrix is None:
                continue
            source, target = (part, 0) if self.is_transposed else (0, part)
            product = times(matrix, state[source], self.is_transposed)
            load[target] += product.reshape(state.shape[1:])
        return load


@dataclass(frozen=True)
class PairOperator:
    A: BandMatrix
    C: BandMatrix
    line: Line
    tangent: Tangent | None = None

    @property
    def comm(self) -> MPI.Comm:
        return self.A.pattern.comm

    def __call__(
        self, state: np.ndarray, out: np.ndarray | None = None, taken_from: np.ndarray | None = None
    ) -> np.ndarray:
        """The load that a state answers, or what is left of another after it."""
        load = np.empty_like(state) if out is None else out
        sign = 1 if taken_from is None else -1
        ghosts = self.A.pattern.halo.gather(state, axis=1)
        for i, matrix in enumerate((self.A, self.C)):
            given = None if taken_from is None else taken_from[i]
            kernels.call("multiply", matrix.in_c, sign, state[i], ghosts[i], given, load[i])
        return load + sign * self.tangent(state) if self.tangent else load

    def transposed(self) -> "PairOperator":
        tangent = self.tangent
        if tangent:
            tangent = replace(tangent, is_transposed=not tangent.is_transposed)
        return replace(self, A=self.A.transposed(), tangent=tangent)

    def contrast(self, state: np.ndarray) -> float:
        """The range of the values, over their size."""
        return spread(self.comm, state[0]) / (largest(self.comm, np.abs(state[0])) or 1)

    def weights(self, state: np.ndarray) -> np.ndarray:
        """Scales under which the values and the parallel fluxes each have a norm of about 1."""
        values, differences = state
        weights = np.empty_like(state)  # whose first half is workspace until it is set
        # A parallel flux far below those across the field need not be known to its own digits.
        across = np.multiply(self.A.diagonal(), values, out=weights[0])
        floor = norm(self.comm, across) / self.line.nodes**0.5
        weights[1] = self.C.diagonal()
        along = np.multiply(weights[1], differences, out=weights[0])
        flux = max(norm(self.comm, along), floor)
        weights[0] = 1 / (norm(self.comm, values) or 1)
        is_closing = weights[1] == 0  # the last difference of an open line
        weights[1] /= flux or 1
        weights[1, is_closing] = 1
        return weights
