"""The fast scheme: GMRES and line multigrid, on the values and differences along field lines."""

import numpy as np

from apfem.fem.discretization import Discretization
from apfem.fem.lines import LineSystem
from apfem.fem.state import State
from apfem.linalg.iteration import Iteration
from apfem.linalg.options import Options
from apfem.runtime.parallel import total
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings


class Multigrid(Scheme):
    name = "multigrid"
    factors_whole_grid, is_uniform = False, True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete, self.name)

    def set_up(self, floating: bool) -> None:
        self.operator = self.system.operator()
        self.cycle = self.system.cycle(self.operator, floating)

    def solve(self, floating: bool) -> State:
        A, M, settings = self.operator, self.cycle, self.settings
        b, lifting = self.system.load(A, floating), self.system.lifting(A)
        limits = self.options, settings.max_iterations
        work = np.empty_like(b)  # fresh memory costs as much as a product
        gmres = Iteration(
            self.comm, lambda x: M(A(x, work), x), A.weights, *limits, monitor=self.monitor()
        )
        walls, outflow = self.system.walls, 0.0
        exchange = total(self.comm, np.abs(A.A.diagonal()[walls] * lifting[0][walls]))

        def correct(x: np.ndarray) -> np.ndarray:
            nonlocal outflow
            outflow = total(self.comm, np.abs((residual := A(x, work, taken_from=b))[0][walls]))
            return M(residual)

        def contrast(x: np.ndarray) -> float:
            """A good conductor at a wall carries its flux on a very small change of φ."""
            return min(A.contrast(x), 100 * outflow / exchange if exchange else 1)

        x = gmres.solve(correct, lifting, settings.tolerance, contrast)
        return self.system.state(x, A, b, gmres.history)
