"""One run of a Krylov method from zero, on a system that is preconditioned already."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy.linalg import blas, lapack

from apfem.linalg.options import Options, OptionValue, reason_name
from apfem.runtime.parallel import norm

RESTART = 100
PRESETS: dict[str, OptionValue] = {
    "ksp_type": "gmres",
    "pc_type": "none",
    "ksp_rtol": 0.0,
    "ksp_gmres_restart": RESTART,
    "ksp_max_it": 2**30,
}
# PETSc would read these, but the iteration has a test of its own.
WITHHELD = ("pc_", "mat_", "ksp_atol", "ksp_divtol", "ksp_min_it", "ksp_convergence_test")

type Multiply = Callable[[np.ndarray, np.ndarray], None]


class Test(Protocol):
    """Whether to stop after a step, given its residual, its Ritz values and its solution."""

    def __call__(
        self, residual: float, ritz: np.ndarray, solution: Callable[[], np.ndarray], /
    ) -> bool: ...


class KrylovError(Exception):
    """With PETSc's name for the reason."""


def gmres(comm: MPI.Comm, multiply: Multiply, load: np.ndarray, is_done: Test) -> np.ndarray:
    """For at most RESTART steps. The solution takes the place of the load.

    PETSc's would fill twice the vectors that a short run uses, which takes a third as long as the
    run itself.
    """
    start = norm(comm, load)
    load /= start
    basis = [load]
    H = np.zeros((RESTART + 1, RESTART))  # Arnoldi's Hessenberg matrix
    z = np.eye(RESTART + 1, 1).ravel()  # with zᵀH = 0, along which the least residual lies

    def add(weights: np.ndarray, vectors: list[np.ndarray], to: np.ndarray) -> np.ndarray:
        if len(to):  # BLAS refuses the empty vectors of a rank without lines
            for weight, vector in zip(weights, vectors, strict=False):
                blas.daxpy(vector, to, a=weight)
        return to

    def solution(k: int, out: np.ndarray | None = None) -> np.ndarray:
        weights = np.linalg.lstsq(H[: k + 1, :k], start * np.eye(k + 1)[0], rcond=0)[0]
        return add(weights[1:], basis[1:], np.multiply(weights[0], load, out=out))

    for k in range(1, RESTART + 1):
        new = np.empty_like(load)
        multiply(basis[-1], new)
        H[:k, k - 1] = comm.allreduce(np.array([vector @ new for vector in basis]))
        add(-H[:k, k - 1], basis, new)
        length = norm(comm, new)
        H[k, k - 1] = length
        if not np.isfinite(length):
            return np.full_like(load, np.nan)
        z[k] = -float(z[:k] @ H[:k, k - 1]) / length if length else np.inf
        residual = start / math.hypot(*z[: k + 1])
        real, imaginary, *_ = lapack.dgeev(H[:k, :k], compute_vl=False, compute_vr=False)
        if is_done(residual, real + 1j * imaginary, partial(solution, k)) or not length:
            break
        basis.append(np.multiply(new, 1 / length, out=new))
    return solution(k, out=load)


def by_petsc(
    options: Options, comm: MPI.Comm, multiply: Multiply, load: np.ndarray, is_done: Test
) -> np.ndarray:
    """By whichever method the user's options ask for."""

    def converged(ksp: PETSc.KSP, count: int, residual: float) -> int:
        if count == 0:
            return 0
        ritz = ksp.computeEigenvalues() if ksp.getType() == "gmres" else np.zeros(0)
        is_over = is_done(residual, ritz, lambda: ksp.buildSolution().array.copy())
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if is_over else 0

    size = (load.size, PETSc.DECIDE)
    matrix = PETSc.Mat().createPython((size, size), _Shell(multiply), comm=comm)
    y, b = matrix.createVecs()
    b.array[:] = load
    ksp = PETSc.KSP().create(comm)
    prefix = Options.new_prefix()
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setComputeEigenvalues(True)
    with options.applied(prefix, PRESETS, WITHHELD):
        ksp.setFromOptions()
        ksp.setConvergenceTest(converged)
        ksp.solve(b, y)
    failure = reason_name(ksp) if ksp.getConvergedReason() < 0 else None
    solution = y.array.copy()
    for petsc_object in (ksp, matrix, y, b):
        petsc_object.destroy()
    # After a breakdown the true residual decides whether there is more to do.
    if failure and failure != "DIVERGED_BREAKDOWN":
        raise KrylovError(failure)
    return solution


@dataclass
class _Shell:
    multiply: Multiply

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x.array_r, y.array_w)
