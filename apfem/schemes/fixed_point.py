"""The paper's loop, run to its fixed point: as it is, or accelerated by GMRES."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from apfem.errors import InputError, SolveError
from apfem.fem.checks import CONDUCTIVITY
from apfem.fem.discretization import Discretization
from apfem.fem.lines import LineSystem
from apfem.fem.state import State
from apfem.linalg.direct import Factors
from apfem.linalg.iteration import Iteration, Operator
from apfem.linalg.options import Options
from apfem.runtime.parallel import norm
from apfem.schemes.paper import PaperForms, PaperLoop
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

ADVICE = "'multigrid' does not split φ into mean and fluctuation, and solves such problems"
MOST_REFINEMENTS = 2
ROUNDING = 1e-5  # the most that factors of a uniform conductivity leave; more is not refined away


class FixedPoint(Scheme):
    name = "fixed-point"
    is_uniform = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete, self.name)
        epsilon = fem.Constant(discrete.domain.ufl_domain, 1.0)
        self.forms = PaperForms(discrete, epsilon, epsilon * self.system.conductivity)
        self.takes_tangent = self._is_accelerated = settings.acceleration == "krylov"
        self._history: list[float] = []

    def set_up(self, floating: bool) -> None:
        discrete, system, given = self.discrete, self.system, self.discrete.given
        self.forms.epsilon.value = discrete.checks.ranges["equation.epsilon"][0]
        # A line with a fixed node needs no split: all of φ there counts as fluctuation.
        held, pinned = (
            system.by_line(x).any(axis=1) for x in (given.fixed, given.pinned(floating))
        )
        fixed = {"mean": pinned, "W": held, "VW": np.r_[given.fixed, held]}
        fixed["VWW"] = np.r_[fixed["VW"], held]
        # The loop's check sees what lax pivoting loses, and a search for large pivots costs time.
        presets, dim = {"mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 1e-8}, discrete.domain.dim

        def factor(matrix: PETSc.Mat, spaces: str, symmetric: bool) -> Factors:
            return Factors(matrix, fixed[spaces], self.options, symmetric, dim, presets, ("ksp_",))

        try:
            self.loop = PaperLoop(self.forms, self.settings.formulation == "ap2", factor)
        except SolveError as error:
            raise SolveError(f"{error}; {ADVICE}") from error
        self._operator = system.operator()
        self._cycle = system.cycle(self._operator, floating)

    def solve(self, floating: bool) -> State:
        """Run the loop as far as rounding lets it go, and check its answer by other means."""
        A, tolerance, self._history = self._operator, self.settings.tolerance, []
        load, pair = self.system.load(A, floating), self.system.lifting(A)
        least, most = self.discrete.checks.ranges[CONDUCTIVITY]
        reachable = max(tolerance, 1e-16 * most / least * self.system.line.nodes**2)

        def error() -> float:
            """By one multigrid cycle, which the split's conditioning does not mislead."""
            return norm(self.comm, A.weights(pair) * self._cycle(load - A(pair)))

        try:
            pair, multiplier = self.run(load - A(pair), pair, reachable)
            for _ in range(MOST_REFINEMENTS):
                if not tolerance < (missed := error()) <= max(100 * reachable, ROUNDING):
                    break
                pair = self._refined(load, pair, tolerance / 2)
            else:
                missed = error()
        except SolveError as fault:
            raise SolveError(f"{fault}; {ADVICE}") from fault
        if not missed <= tolerance:
            raise InputError(
                f"solver.scheme: 'fixed-point' cannot get its error below {missed:.0e} here, "
                f"as happens where the anisotropy varies greatly along a line; {ADVICE}"
            )
        return replace(self.system.state(pair, A, load, self._history), multiplier=multiplier)

    def run(
        self, load: np.ndarray, start: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The start with the loop's fixed point for this load added, and P̄ at each node."""
        multiplier = np.zeros(0)

        def change(x: np.ndarray) -> np.ndarray:
            nonlocal multiplier
            swept, multiplier = self._sweep(x[2], load)
            return swept - x

        def weights(x: np.ndarray) -> np.ndarray:
            of_values, of_differences = self._operator.weights(start + x[:2])
            return np.stack([of_values, of_differences, of_values / 100])

        loop = self._iteration(lambda x: x - self._sweep(x[2], 0 * load)[0], weights, start[0])
        x, contrast = np.zeros((3, *start[0].shape)), self._operator.contrast
        x = loop.solve(change, x, tolerance, lambda x: contrast(start + x[:2]))
        return start + x[:2], np.repeat(multiplier, self.system.line.nodes)

    def _sweep(self, fluctuation: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(φ, Dφ′, φ′) and P̄. The next sweep needs φ′, and the error is that of the first two."""
        line, (f, fluxes) = self.system.line, load
        mean, fluctuation, P = self.loop.sweep(
            fluctuation, f, line.nodal(np.stack([0 * f, fluxes]))
        )
        return np.stack([mean + fluctuation, line.differences(fluctuation), fluctuation]), P

    def _refined(self, load: np.ndarray, pair: np.ndarray, tolerance: float) -> np.ndarray:
        """Take out rounding, by sweeps on a residual that has none."""
        A = self._operator

        def swept(residual: np.ndarray) -> np.ndarray:
            return self._sweep(0 * pair[0], residual)[0][:2]

        loop = self._iteration(lambda x: swept(A(x)), A.weights, 0.0)
        return loop.solve(lambda x: swept(load - A(x)), pair, tolerance, A.contrast)

    def _iteration(self, MA: Operator, weights: Operator, start: np.ndarray | float) -> Iteration:
        limits = self.options, self.settings.max_iterations, self._is_accelerated
        return Iteration(self.comm, MA, weights, *limits, self.monitor(start), self._history)
