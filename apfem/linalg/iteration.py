"""Iterate a preconditioned linear system until its error, not its residual, is small."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from apfem.errors import SolveError
from apfem.linalg.options import Options, OptionValue, reason_name
from apfem.runtime.parallel import norm

type Operator = Callable[[np.ndarray], np.ndarray]
type Monitor = Callable[[int, float, Callable[[], np.ndarray]], None]

# The system that PETSc sees is preconditioned already, and so close to the identity.
PRESETS: dict[str, OptionValue] = {"ksp_type": "gmres", "pc_type": "none", "ksp_gmres_restart": 100}
# PETSc would read these, but the iteration has a test of its own.
WITHHELD = ("pc_", "mat_", "ksp_atol", "ksp_divtol", "ksp_min_it", "ksp_convergence_test")
STALLED_AFTER, FINEST_GOAL = 4, 1e-13
MOST_GAIN = 1e-11  # of one Krylov run: past this its basis, and so its Ritz values, are noise


@dataclass
class Iteration:
    """Solves A x = b by corrections M (b − A x), plain or accelerated by a Krylov method.

    A correction is M A times the error, so it bounds the error once it is divided by the
    smallest eigenvalue of M A, which the iteration estimates as it goes. `weights(x)` scales
    the unknowns so that x has a norm of about 1. `history` gets the estimated relative error
    after each use of M.
    """

    comm: MPI.Comm
    MA: Operator
    weights: Operator
    options: Options
    max_iterations: int
    accelerated: bool = True
    monitor: Monitor | None = None
    history: list[float] = field(default_factory=list)
    _gap: float = 1.0

    def solve(
        self,
        correct: Operator,
        x: np.ndarray,
        tolerance: float,
        contrast: Callable[[np.ndarray], float] = lambda _: 1.0,
    ) -> np.ndarray:
        """It reaches a finer goal, if rounding lets it, for the user's `ksp_rtol`, and where the
        `contrast` of x, its range over its size, is low."""
        asked = min(tolerance, max(float(self.options.given.get("ksp_rtol") or 1), 1e-15))
        sizes: list[float] = []
        correction = None
        while True:
            previous, correction = correction, correct(x)
            improved = x + correction
            weights = self.weights(improved)
            goal = min(asked, max(10 * contrast(improved) * tolerance, FINEST_GOAL))
            sizes.append(size := norm(self.comm, weights * correction))
            if not self.accelerated and previous is not None:
                self._observe_contraction(size, norm(self.comm, weights * previous), tolerance)
            self._record(size / self._gap, improved.copy)
            is_spent = len(self.history) >= self.max_iterations
            is_stalled = min(sizes[-STALLED_AFTER:]) > min(sizes)
            if self.history[-1] <= (tolerance if is_spent or is_stalled else goal):
                return improved
            if not np.isfinite(size):
                raise SolveError("the iteration diverged: it reached values that are not finite")
            if is_spent:
                raise self._failure(tolerance, "it reached solver.max_iterations")
            if is_stalled:
                raise self._failure(tolerance, "it stalled, as it does at the level of rounding")
            x = self._krylov(x, correction, weights, goal) if self.accelerated else improved

    def _observe_contraction(self, size: float, previous: float, tolerance: float) -> None:
        """The rate creeps up to its limit, hence the margin; near rounding it means nothing."""
        if 1e-3 * tolerance < size < previous:
            self._gap = (1 - size / previous) / 2

    def _krylov(
        self, x: np.ndarray, correction: np.ndarray, weights: np.ndarray, tolerance: float
    ) -> np.ndarray:
        def unscaled(y: PETSc.Vec) -> np.ndarray:
            return y.array_r.reshape(x.shape) / weights

        def converged(ksp: PETSc.KSP, count: int, residual: float) -> int:
            if count:
                if ksp.getType() == "gmres" and len(ritz := ksp.computeEigenvalues()):
                    self._gap = min(self._gap, np.abs(ritz).min())
                self._record(residual / self._gap, lambda: x + unscaled(ksp.buildSolution()))
            is_done = residual <= MOST_GAIN * start or (count and residual / self._gap <= tolerance)
            is_over = len(self.history) >= self.max_iterations - 1 or not np.isfinite(residual)
            return PETSc.KSP.ConvergedReason.CONVERGED_ITS if is_done or is_over else 0

        def multiply(y: PETSc.Vec, product: PETSc.Vec) -> None:
            np.multiply(weights, self.MA(unscaled(y)), out=product.array_w.reshape(x.shape))

        size = (x.size, PETSc.DECIDE)
        matrix = PETSc.Mat().createPython((size, size), _Shell(multiply), comm=self.comm)
        y, load = matrix.createVecs()
        load.array[:] = (weights * correction).ravel()
        start = load.norm()

        ksp = PETSc.KSP().create(self.comm)
        ksp.setOptionsPrefix(prefix := Options.new_prefix())
        ksp.setOperators(matrix)
        ksp.setComputeEigenvalues(True)
        presets = PRESETS | {"ksp_rtol": 0.0, "ksp_max_it": self.max_iterations}
        with self.options.applied(prefix, presets, WITHHELD):
            ksp.setFromOptions()
            ksp.setConvergenceTest(converged)
            ksp.solve(load, y)
        failure = reason_name(ksp) if ksp.getConvergedReason() < 0 else None
        x = x + unscaled(y)
        for petsc_object in (ksp, matrix, y, load):
            petsc_object.destroy()
        # After a breakdown the true residual decides whether there is more to do.
        if failure and failure != "DIVERGED_BREAKDOWN":
            raise self._failure(tolerance, f"PETSc reported {failure}")
        return x

    def _record(self, error: float, iterate: Callable[[], np.ndarray]) -> None:
        self.history.append(float(error))
        if self.monitor:
            self.monitor(len(self.history), error, iterate)

    def _failure(self, tolerance: float, cause: str) -> SolveError:
        return SolveError(
            f"the solve did not converge: {cause}. After {len(self.history)} iterations the "
            f"error is about {self.history[-1]:.1e}, and the tolerance is {tolerance:.1e}"
        )


@dataclass
class _Shell:
    multiply: Callable[[PETSc.Vec, PETSc.Vec], None]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x, y)
