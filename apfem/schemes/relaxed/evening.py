"""Share the parallel flux out among the cells as the true conductivity would.

The nodes' equations fix only the divergence of the flux j. The rest of it follows the conductivity
in the matrix, which changes with the shape of each cell. Unless given values drive a flow from side
to side, the true flux is k ∇∥w for a w that is zero on those sides. So solve for that w.
"""

import numpy as np

from apfem.fem.discretization import Discretization
from apfem.fem.rule import TINY
from apfem.geometry.domain import Expr
from apfem.linalg.direct import Factors, times
from apfem.linalg.options import Options
from apfem.runtime.parallel import largest, total

SHIFT = 1e-13  # of the diagonal, since a line may leave a constant of w open
SOLVES = 3
MOST_LOST = 1e-3  # of the divergence
MARGIN = 10  # within which the power of a true flow matches its dissipation


def evened(discrete: Discretization, phi: np.ndarray, j: Expr, divergence: np.ndarray) -> Expr:
    """`divergence` is what each node loses by j."""
    terms, slope, comm = discrete.terms, discrete.field.slope, discrete.comm
    assembler, fixed = discrete.assembler, discrete.given.fixed
    matrix = assembler.matrix(terms.parallel(slope(discrete.u), slope(discrete.v)))
    shifted, diagonal = matrix.copy(), matrix.getDiagonal()
    shifted.setDiagonal((1 + SHIFT) * diagonal)
    is_zero = fixed | (diagonal.array < TINY)
    factors = Factors(shifted, is_zero, Options(), True, discrete.domain.dim)
    w, left = 0 * divergence, divergence
    for _ in range(SOLVES):
        w = w + factors.solve(left)
        left = divergence - times(matrix, w)
    if total(comm, np.abs(left[~fixed])) > MOST_LOST * total(comm, np.abs(divergence)):
        return j  # k changes so much along a line that rounding has spoilt w
    even = terms.conductivity * slope(discrete.function("potential", discrete.V, w))
    power = total(comm, left[fixed] * (phi[fixed] - largest(comm, phi[fixed])))
    dissipation = assembler.scalar((j - even) ** 2 / terms.conductivity * terms.dx)
    return j if dissipation / MARGIN < power < dissipation * MARGIN else even
