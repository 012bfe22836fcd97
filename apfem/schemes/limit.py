"""The paper's L-model: the equation integrated along field lines, which is right as ε → 0."""

from dataclasses import dataclass

import numpy as np
import ufl

from apfem.errors import InputError
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.lines import LineState, LineSystem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.linalg.direct import Factors
from apfem.linalg.iteration import Iteration
from apfem.linalg.options import Options
from apfem.linalg.pairs import PairOperator
from apfem.linalg.smoother import LineSmoother
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings


class Limit(Scheme):
    name = "limit"
    solves_whole_problem = False
    has_derivatives = False
    factors_whole_grid = False
    reaches_limit = True
    takes_tangent = False

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete, self.name)
        if any(self.system.line.fixed_ends):
            raise InputError(
                "solver.scheme: 'limit' cannot take a value at the end of the field lines; "
                "'multigrid' solves this problem"
            )
        W = self.system.grid.line_space(discrete.degree)
        self.form = self.terms.picard.non_parallel(ufl.TrialFunction(W), ufl.TestFunction(W))
        self.wall_weights = self.terms.most_across * discrete.v * self.terms.dx

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        return LimitOperator(self, problem)


class LimitOperator(Operator[Limit]):
    factors: Factors

    def __init__(self, scheme: Limit, problem: LinearProblem) -> None:
        super().__init__(scheme, problem)
        fixed = scheme.system.by_line(problem.pinned).any(axis=1)
        matrix = scheme.assembler.matrix(scheme.form)
        options = scheme.options.of_matrix("A")
        self.factors = Factors(matrix, fixed, options, problem.is_symmetric, 2)

    def _solve(self, load: Load, transpose: bool) -> State:
        system = self.scheme.system
        totals = system.by_line(load.nodal).sum(axis=1)
        mean = self.factors.solve(totals, self._on_walls(load.given), transpose)
        return LimitState(scheme=self.scheme.name, phi=np.repeat(mean, system.line.nodes))

    def _on_walls(self, given: np.ndarray) -> np.ndarray:
        """In the limit a line beside a wall feels the wall's values by how well each conducts."""
        discrete, by_line = self.problem.discrete, self.scheme.system.by_line
        if not discrete.given.patches:
            return by_line(given)[:, 0]
        weights = by_line(discrete.assembler.vector(self.scheme.wall_weights, discrete.V))
        return (by_line(given) * weights).sum(axis=1) / weights.sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class LimitState(State):
    def parallel_conduction(self, discrete: Discretization) -> Expr:
        """φ has no slope in the limit, but a flux remains: what evens out each line's sources."""
        assert self.point
        problem = discrete.linearised(self.point)
        system = LineSystem(discrete, self.scheme)
        whole = system.operator(problem)
        values = system.by_line(self.phi)
        pair = np.stack([values, np.zeros_like(values)])
        b = system.load(problem.balanced(problem.load()), whole) - whole(pair)

        whole.A.bands[:] = 0
        A = PairOperator(whole.A, whole.C, system.line)
        M = LineSmoother(A, ~system.walls, has_nullspace=True).start
        gmres = Iteration(A.comm, lambda x: M(A(x)), A.weights, Options(), Settings.max_iterations)
        _, differences = gmres.solve(lambda x: M(b - A(x)), 0 * pair, Settings.tolerance)
        state = LineState(scheme=self.scheme, phi=self.phi, differences=differences)
        return state.parallel_conduction(discrete)
