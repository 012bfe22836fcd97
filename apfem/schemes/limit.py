"""The paper's L-model: the equation integrated along field lines, which is right as ε → 0."""

import numpy as np
import ufl

from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign, owned
from apfem.domain.domain import Expr
from apfem.errors import InputError
from apfem.forms.paper import PaperForms
from apfem.linalg.direct import Factors, ordering
from apfem.linalg.iteration import Iteration
from apfem.linalg.options import Options
from apfem.linalg.pairs import PairOperator
from apfem.linalg.smoother import LineSmoother
from apfem.schemes.scheme import LineScheme, Scheme
from apfem.schemes.settings import Settings


class Limit(LineScheme):
    name = "limit"
    factors_whole_grid = False
    takes_tangent = False

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        if any(self.system.line.fixed_ends):
            raise InputError(
                "solver.scheme: 'limit' cannot take a value at the end of the field lines; "
                "'multigrid' solves this problem"
            )
        W = self.system.grid.line_space(discrete.degree)
        paper = PaperForms(self.terms, discrete.problem.epsilon, discrete.problem.parallel)
        self._a2 = paper.a2(ufl.TrialFunction(W), ufl.TestFunction(W))
        self._wall_weights = discrete.problem.perpendicular * discrete.v * self.terms.dx

    def set_up(self, floating: bool) -> None:
        fixed = self.system.by_line(self.discrete.pinned(floating)).any(axis=1)
        matrix, presets = self.assembler.matrix(self._a2), ordering(2)
        self.factors = Factors(matrix, fixed, self.options, self.discrete.is_symmetric, presets)

    def solve(self, floating: bool) -> list[float]:
        by_line = self.system.by_line
        given = by_line(self.discrete.boundary_values())
        if self.discrete.valued:
            # In the limit a line beside a wall feels the wall's values by how well each conducts.
            weights = by_line(self.assembler.vector(self._wall_weights, self.discrete.V))
            given = (given * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1)[:, None]
        mean = self.factors.solve(by_line(self.discrete.load(floating)).sum(axis=1), given[:, 0])
        assign(self.phi, np.repeat(mean, self.system.line.nodes))
        return []

    def offsets(self, nodes_per_line: int) -> np.ndarray:
        return Scheme.offsets(self, nodes_per_line)  # the steps are not those of φ

    def conducted(self) -> Expr:
        """φ has no slope in the limit, but a flux remains: what evens out each line's sources."""
        system, whole = self.system, self.system.operator()
        state = np.stack([system.by_line(owned(self.phi)), self.offsets(system.line.nodes)])
        residual = system.load(whole, self.discrete.is_floating()) - whole(state)

        whole.A.bands[:] = 0
        along = PairOperator(whole.A, whole.C, system.line)
        smoother = LineSmoother(along, ~system.walls, floating=True)
        limit = self.settings.max_iterations
        iteration = Iteration(self.comm, along, smoother, along.weights, Options(), limit)
        assign(self.steps, iteration.solve(residual, 0 * state, self.settings.tolerance)[1])
        return super().conducted()
