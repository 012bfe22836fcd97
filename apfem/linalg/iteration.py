"""Iterate a preconditioned linear system until its error, not its residual, is small."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from mpi4py import MPI

import numpy as np

from apfem.errors import SolveError
from apfem.linalg.krylov import KrylovError, by_petsc, gmres
from apfem.linalg.options import Options
from apfem.runtime import clock
from apfem.runtime.parallel import log, norm

type Operator = Callable[[np.ndarray], np.ndarray]
type Contrast = Callable[[np.ndarray], float]
type Monitor = Callable[[int, float, Callable[[], np.ndarray]], None]

STALLED_AFTER = 4  # corrections without a new smallest one
DIVERGING = 1e-2  # a correction, relative to x, that is far above any rounding
FINEST_GOAL = 1e-13
MOST_REDUCTION = 1e-11  # in one Krylov run: past this its basis and its Ritz values are noise


@dataclass
class Iteration:
    """Solves A x = b by corrections M (b − A x), plain or accelerated by a Krylov method.

    A correction is M A times the error, so it bounds the error once it is divided by the
    smallest eigenvalue of M A, which the iteration estimates as it goes. `weights(x)` scales
    the unknowns so that x has a norm of about 1. `history` gets the estimated relative error
    after each use of M. `MA` may overwrite its argument. `goal` is an error to reach beyond the
    tolerance, if rounding lets it.
    """

    comm: MPI.Comm
    MA: Operator
    weights: Operator
    options: Options
    max_iterations: int
    monitor: Monitor | None = None
    history: list[float] = field(default_factory=list)
    goal: float = 1.0
    _least_eigenvalue: float = 1.0
    _is_run_by_petsc: bool = False

    def solve(
        self, correct: Operator, x: np.ndarray, tolerance: float, contrast: Contrast = lambda _: 1.0
    ) -> np.ndarray:
        """By a Krylov method. It reaches a finer goal, if rounding lets it, for the user's
        `ksp_rtol`, and where the `contrast` of x, its range over its size, is low."""
        self._is_run_by_petsc = self.options.changes("ksp_")
        sizes: list[float] = []
        with self._counted("gmres"):
            while True:
                correction = correct(x)
                improved = x + correction
                weights = self.weights(improved)
                goal = self._goal(tolerance, contrast(improved))
                scaled = np.multiply(weights, correction, out=correction)
                sizes.append(norm(self.comm, scaled))
                if self._has_converged(improved, sizes, tolerance, goal):
                    return improved
                del improved  # whose memory the basis needs
                x = self._krylov(x, scaled.ravel(), sizes[-1], weights, goal)

    def follow(
        self, iterates: Iterator[np.ndarray], tolerance: float, contrast: Contrast
    ) -> np.ndarray:
        """The first of a plain iteration's that is as near to its limit."""
        sizes: list[float] = []
        x: np.ndarray | float = 0.0
        previous = None
        with self._counted("richardson"):
            while True:
                improved = next(iterates)
                correction = improved - x
                weights = self.weights(improved)
                sizes.append(norm(self.comm, weights * correction))
                if previous is not None:
                    before = norm(self.comm, weights * previous)
                    self._observe_contraction(sizes[-1], before, tolerance)
                goal = self._goal(tolerance, contrast(improved))
                if self._has_converged(improved, sizes, tolerance, goal):
                    return improved
                x = improved
                previous = correction

    @contextmanager
    def _counted(self, method: str) -> Iterator[None]:
        clock.count("linear_solves")
        earlier = len(self.history)
        try:
            yield
        except SolveError:
            self._view_end(method, len(self.history) - earlier, converged=False)
            raise
        self._view_end(method, len(self.history) - earlier, converged=True)

    def _goal(self, tolerance: float, contrast: float) -> float:
        rtol = min(float(self.options.given.get("ksp_rtol") or 1), self.goal)
        return min(tolerance, max(rtol, 1e-15), max(10 * contrast * tolerance, FINEST_GOAL))

    def _has_converged(
        self, x: np.ndarray, sizes: list[float], tolerance: float, goal: float
    ) -> bool:
        """Raises if it will not. `sizes` are those of the corrections so far."""
        self._record(sizes[-1], x.copy)
        is_at_limit = len(self.history) >= self.max_iterations
        is_stalled = min(sizes[-STALLED_AFTER:]) > min(sizes)
        if self.history[-1] <= (tolerance if is_at_limit or is_stalled else goal):
            return True
        if not np.isfinite(sizes[-1]):
            raise SolveError("the iteration diverged: it reached values that are not finite")
        if is_at_limit:
            raise self._failure(tolerance, "it reached solver.max_iterations")
        if is_stalled and sizes[-1] > DIVERGING:
            raise self._failure(tolerance, "its corrections do not shrink")
        if is_stalled:
            raise self._failure(tolerance, "it stalled, as it does at the level of rounding")
        return False

    def _observe_contraction(self, size: float, previous: float, tolerance: float) -> None:
        """The rate creeps up to its limit, hence the margin; near rounding it means nothing."""
        if 1e-3 * tolerance < size < previous:
            self._least_eigenvalue = (1 - size / previous) / 2

    def _krylov(
        self, x: np.ndarray, load: np.ndarray, start: float, weights: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """One run on the weighted system, from a residual whose norm is `start`."""

        def moved(y: np.ndarray) -> np.ndarray:
            """x with a weighted step added, in that step's memory."""
            step = y.reshape(x.shape)
            step /= weights
            step += x
            return step

        def is_done(residual: float, ritz: np.ndarray, solution: Callable[[], np.ndarray]) -> bool:
            self._least_eigenvalue = np.abs(ritz).min(initial=self._least_eigenvalue)
            self._record(residual, lambda: moved(solution()))
            if len(self.history) >= self.max_iterations - 1 or not np.isfinite(residual):
                return True
            return residual <= max(MOST_REDUCTION * start, tolerance * self._least_eigenvalue)

        def multiply(y: np.ndarray, product: np.ndarray) -> None:
            out = np.divide(y.reshape(x.shape), weights, out=product.reshape(x.shape))
            np.multiply(weights, self.MA(out), out=out)

        if len(self.history) >= self.max_iterations - 1:
            return x
        method = partial(by_petsc, self.options) if self._is_run_by_petsc else gmres
        try:
            return moved(method(self.comm, multiply, load, is_done))
        except KrylovError as reason:
            raise self._failure(tolerance, f"PETSc reported {reason}") from None

    def _record(self, residual: float, iterate: Callable[[], np.ndarray]) -> None:
        error = residual / self._least_eigenvalue
        self.history.append(float(error))
        log(self.comm, "iteration %d: estimated error %.2e", len(self.history), error)
        if not self._is_run_by_petsc:
            self.options.view_step(self.comm, len(self.history) - 1, residual)
        if self.monitor:
            self.monitor(len(self.history), error, iterate)

    def _view_end(self, method: str, count: int, converged: bool) -> None:
        if not self._is_run_by_petsc:
            self.options.view_end(self.comm, method, count, converged)

    def _failure(self, tolerance: float, cause: str) -> SolveError:
        return SolveError(
            f"the solve did not converge: {cause}. After {len(self.history)} iterations the "
            f"error is about {self.history[-1]:.1e}, and the tolerance is {tolerance:.1e}"
        )
