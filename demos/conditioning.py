"""Condition numbers of the standard and AP matrices against ε, estimated in the 1-norm."""

from collections.abc import Sequence
from functools import cache

from mpi4py import MPI
from petsc4py import PETSc

import common
import numpy as np
import ufl
from common import Row, select
from dolfinx import fem
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, onenormest

from apfem import gallery

EPSILONS = [float(f"1e{power}") for power in range(0, -17, -2)]
STYLES = {
    "standard": {"label": "standard", "color": common.RED, "marker": "x", "ls": "--"},
    "unconstrained": {"label": "AP without its constraint", "color": common.ORANGE, "marker": "^"},
    "fixed-point": {"label": "AP", "color": common.BLUE, "marker": "o"},
}


@cache
def blocks(cells: int) -> list[sparse.csr_array]:
    """A₀, A₁, B, C and the mass matrix M of the line space, without the walls."""
    problem = gallery.paper(cells, 1, comm=MPI.COMM_SELF)
    grid, A_perp, A_z = problem.domain, problem.perpendicular, problem.parallel
    V = fem.functionspace(grid.mesh, ("Lagrange", 1))
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), grid.dx(degree=5)
    x, z = V.tabulate_dof_coordinates()[:, :2].round(9).T
    inside = np.lexsort([z, x])[cells + 1 : -cells - 1]  # line after line
    # Without the constraint φ′ may have a mean, so c must take that of A⊥ out, as the paper does.
    A_prime = A_perp - (10 + grid.coordinates[0] * 100 / 3)
    across = u.dx(0) * v.dx(0)
    A0, A1, c, mass = (
        sparse.csr_array(fem.assemble_matrix(fem.form(integrand * dx)).to_scipy())[inside][
            :, inside
        ]
        for integrand in (A_z * u.dx(1) * v.dx(1), A_perp * across, A_prime * across, u * v)
    )
    # A function of W has one value all along a line.
    W = sparse.kron(sparse.eye_array(cells - 1), np.ones((cells + 1, 1)), format="csr")
    B, C, M = mass @ W, W.T @ c, W.T @ mass @ W
    # The unit of P̄ is free, so the constraint is given the size of the rest.
    scale = abs(A0).sum(axis=0).max() / abs(B).sum(axis=0).max()
    return [A0, A1, scale * B, C, scale * M]


def system(scheme: str, cells: int, epsilon: float) -> tuple[sparse.csr_array, int]:
    """A sparse matrix, and the size of the scheme's own once χ̄, which comes last, is eliminated."""
    A0, A1, B, C, M = blocks(cells)
    if scheme == "standard":
        return A0 / epsilon + A1, A0.shape[0]
    rows = [[A0 + epsilon * A1, B, -epsilon * B], [B.T, None, None], [-C, None, M]]
    if scheme == "unconstrained":
        rows = [row[::2] for row in rows[::2]]
    matrix = sparse.block_array(rows, format="csr")
    return matrix, matrix.shape[0] - M.shape[0]


def inverse(matrix: sparse.csr_array, size: int) -> LinearOperator:
    """The leading block of the inverse, which is the inverse of the Schur complement."""
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    whole = PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=MPI.COMM_SELF)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(whole)
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    mumps = ksp.pc.getFactorMatrix()
    # QAMD, room for pivoting, and an answer even where rounding has cancelled a pivot.
    for control, value in (7, 6), (14, 400), (24, 1):
        mumps.setMumpsIcntl(control, value)
    mumps.setMumpsCntl(3, -1e-300)

    def apply(load: np.ndarray, transpose: bool = False) -> np.ndarray:
        x, b = whole.createVecs()
        b.array[:size] = load.ravel()
        (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        return x.array[:size].copy()

    return LinearOperator((size, size), apply, lambda load: apply(load, transpose=True))


def condition(_: MPI.Comm, scheme: str, cells: int, epsilon: float) -> Row:
    matrix, n = system(scheme, cells, epsilon)
    schur = aslinearoperator(matrix[:n, :n])
    if (rest := matrix.shape[0] - n) > 0:
        above, below = aslinearoperator(matrix[:n, n:]), aslinearoperator(matrix[n:, :n])
        schur -= above @ inverse(matrix[n:, n:], rest) @ below
    np.random.seed(0)  # noqa: NPY002 - the estimator draws from the global generator
    # The estimator is poor at the norm of a stencil, whose largest columns are easy to guess.
    largest = np.argsort(abs(matrix[:n, :n]).sum(axis=0))[-8:]
    guessed = np.abs(schur @ sparse.eye_array(n, format="csc")[:, largest].toarray()).sum(axis=0)
    estimate = max(onenormest(schur, t=4), guessed.max()) * onenormest(inverse(matrix, n), t=4)
    return {"scheme": scheme, "cells": cells, "epsilon": epsilon, "condition": float(estimate)}


def plot(rows: Sequence[Row]) -> Figure:
    grids = list(dict.fromkeys(select(rows, "cells")))
    figure, panels = common.figure(len(grids), sharey=True)
    for panel, cells in zip(panels, grids, strict=True):
        for scheme, style in STYLES.items():
            panel.loglog(EPSILONS, select(rows, "condition", scheme=scheme, cells=cells), **style)
        panel.axhline(1e15, color="0.4", lw=0.8, label="the limit of double precision")
        panel.set(title=f"{cells} × {cells} cells", xlabel=r"anisotropy parameter $\varepsilon$")
    panels[0].set_ylabel("condition number")
    common.legend(figure, panels[0])
    return figure


def main() -> None:
    options = common.arguments(__doc__, cells=[50, 200])
    tasks = [(s, n, epsilon) for n in options.cells for s in STYLES for epsilon in EPSILONS]
    rows = common.run_all("Matrices", condition, tasks, nodes=0)
    lines = [
        [s, n, *select(rows, "condition", scheme=s, cells=n)] for n in options.cells for s in STYLES
    ]
    common.show("Condition number", ["ε =", "cells", *(f"{e:g}" for e in EPSILONS)], lines)
    common.save(options.output / "conditioning", rows, plot)


if __name__ == "__main__":
    main()
