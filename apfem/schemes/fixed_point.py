"""The paper's loop, run to its fixed point: as it is, or accelerated by GMRES."""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from apfem.errors import InputError, SolveError
from apfem.fem.discretization import Discretization
from apfem.fem.lines import LineSystem
from apfem.fem.state import State
from apfem.linalg.direct import Factors, ordering
from apfem.linalg.iteration import Iteration
from apfem.linalg.options import Options
from apfem.runtime.parallel import norm
from apfem.schemes.paper import PaperForms, PaperLoop
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

ADVICE = "'multigrid' does not split φ into mean and fluctuation, and solves such problems"
MOST_RUNS = 3


class FixedPoint(Scheme):
    name = "fixed-point"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete, self.name)
        epsilon = fem.Constant(discrete.domain.ufl_domain, 1.0)
        self.forms = PaperForms(discrete, epsilon, epsilon * self.system.conductivity)
        self.takes_tangent = self._is_accelerated = settings.acceleration == "krylov"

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
        presets = ordering(discrete.domain.dim) | {"mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 1e-8}

        def factor(matrix: PETSc.Mat, spaces: str, symmetric: bool) -> Factors:
            return Factors(matrix, fixed[spaces], self.options, symmetric, presets, ("ksp_",))

        try:
            self.loop = PaperLoop(self.forms, self.settings.formulation == "ap2", factor)
        except SolveError as error:
            raise SolveError(f"{error}; {ADVICE}") from error
        self._operator = system.operator()
        self._check = system.cycle(self._operator, floating)

    def solve(self, floating: bool) -> State:
        """Where the split is ill-conditioned, rounding moves the loop's fixed point.

        One multigrid cycle does not share that fault, and so measures the true error. If that is
        too large, the loop runs again on what is left of the load.
        """
        A, tolerance, history = self._operator, self.settings.tolerance, list[float]()
        load, pair = self.system.load(A, floating), self.system.lifting(A)
        left, target = load - A(pair), tolerance
        for _ in range(MOST_RUNS):
            try:
                pair, multiplier = self.run(left, pair, target, history)
            except SolveError as error:
                raise SolveError(f"{error}; {ADVICE}") from error
            left = load - A(pair)
            if (missed := norm(self.comm, A.weights(pair) * self._check(left))) <= tolerance:
                return replace(self.system.state(pair, A, load, history), multiplier=multiplier)
            target = max(history[-1] * tolerance / missed / 2, tolerance / 100)
        raise InputError(
            f"solver.scheme: 'fixed-point' cannot get its error below {missed:.0e} here, "
            f"as happens where the anisotropy varies greatly along a line; {ADVICE}"
        )

    def run(
        self, load: np.ndarray, start: np.ndarray, tolerance: float, history: list[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The start with the loop's fixed point for this load added, and P̄ at each node.

        The unknown is (φ, Dφ′, φ′). A sweep needs the last, and the error is that of the others.
        """
        line, multipliers = self.system.line, list[np.ndarray]()
        f, along = load[0], line.nodal(np.stack([0 * load[0], load[1]]))

        def swept(x: np.ndarray, f: np.ndarray, along: np.ndarray | float) -> np.ndarray:
            mean, fluctuation, multiplier = self.loop.sweep(x[2], f, along)
            multipliers[:] = [multiplier]
            return np.stack([mean + fluctuation, line.differences(fluctuation), fluctuation])

        def weights(x: np.ndarray) -> np.ndarray:
            of_values, of_differences = self._operator.weights(start + x[:2])
            return np.stack([of_values, of_differences, of_values / 100])

        limits = self.options, self.settings.max_iterations, self._is_accelerated
        monitor = self.monitor(start[0])
        loop = Iteration(
            self.comm, lambda x: x - swept(x, 0 * f, 0), weights, *limits, monitor, history
        )
        x = loop.solve(lambda x: swept(x, f, along) - x, np.zeros((3, *f.shape)), tolerance)
        return start + x[:2], np.repeat(multipliers[0], line.nodes)
