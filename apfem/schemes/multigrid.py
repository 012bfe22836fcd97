"""The fast scheme: GMRES and line multigrid, on the values and differences along field lines."""

import numpy as np

from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.lines import LineMatrices, LineSystem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.linalg.iteration import Iteration
from apfem.linalg.options import Options
from apfem.runtime.parallel import total
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings


class Multigrid(Scheme):
    name = "multigrid"
    factors_whole_grid = False
    is_uniform = True
    reaches_limit = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete, self.name)

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        return MultigridOperator(self, problem)


class MultigridOperator(Operator[Multigrid]):
    def __init__(self, scheme: Multigrid, problem: LinearProblem) -> None:
        super().__init__(scheme, problem)
        self._cycles = LineMatrices(scheme.system, problem)

    def _solve(self, load: Load, transpose: bool) -> State:
        scheme, system = self.scheme, self.scheme.system
        A, M = self._cycles.transposed if transpose else self._cycles.forward
        b = system.load(load, A)
        lifting = system.lifting(A, load.given)
        work = np.empty_like(b)  # fresh memory costs as much as a product
        walls = system.walls
        exchange = total(scheme.comm, np.abs(A.A.diagonal()[walls] * lifting[0][walls]))
        outflow = 0.0

        def preconditioned(x: np.ndarray) -> np.ndarray:
            return M(A(x, work), x)

        def correction(x: np.ndarray) -> np.ndarray:
            nonlocal outflow
            residual = A(x, work, taken_from=b)
            outflow = total(scheme.comm, np.abs(residual[0][walls]))
            return M(residual)

        def contrast(x: np.ndarray) -> float:
            """A good conductor at a wall carries its flux on a very small change of φ."""
            return min(A.contrast(x), 100 * outflow / exchange if exchange else 1)

        limits = scheme.options, scheme.settings.max_iterations, scheme.monitor()
        gmres = Iteration(scheme.comm, preconditioned, A.weights, *limits, goal=self.goal(load))
        x = gmres.solve(correction, lifting, scheme.settings.tolerance, contrast)
        return system.state(x, A, b, gmres.history)
