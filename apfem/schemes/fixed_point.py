"""The paper's scheme: a loop that alternates between the mean and the fluctuation."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign
from apfem.errors import InputError, SolveError
from apfem.forms.paper import PaperForms
from apfem.linalg.direct import Factors, ordering, times
from apfem.linalg.options import Options
from apfem.runtime.parallel import norm
from apfem.schemes.scheme import LineScheme
from apfem.schemes.settings import Settings

ADVICE = "'multigrid' does not split φ into mean and fluctuation, and solves such problems"


class Sweep(NamedTuple):
    mean: np.ndarray
    fluctuation: np.ndarray
    multiplier: np.ndarray


class FixedPoint(LineScheme):
    name = "fixed-point"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.W = self.system.grid.line_space(discrete.degree)
        self.epsilon = fem.Constant(discrete.domain.mesh, 1.0)
        self.paper = PaperForms(self.terms, self.epsilon, self.epsilon * self.system.conductivity)
        self.takes_tangent = settings.acceleration == "krylov"
        self.has_d = settings.formulation == "ap2"
        ap2 = self.paper.ap2 if self.has_d else self.paper.ap2_prime
        self._ap2_form = ap2(discrete.V, self.W)
        self.multiplier = fem.Function(discrete.V, name="multiplier")
        self.state.append(self.multiplier)

    def sweep(self, load: np.ndarray) -> Sweep:
        """One turn of the paper's loop from φ′ = 0."""
        f, parallel_load = load

        # (AP1)   a₂(φ̄, ψ̄) = (f, ψ̄) − c(φ′, ψ̄)
        mean = self._spread(self.ap1.solve(f.sum(axis=1)))

        # (AP2′)  a₀(φ′, ψ′) + ε a₁(φ′, ψ′) + b(P̄, ψ′) = ε (f, ψ′) − ε a₁(φ̄, ψ′)
        g = self.operator.A.times(mean, taken_from=f)
        if self.has_d:
            # (AP2)   a(φ′, ψ′) + b(P̄, ψ′) = ε (f′, ψ′) − ε c(ψ′, φ̄): the same less its mean
            g -= times(self.B, self.mass.solve(g.sum(axis=1))).reshape(g.shape)
        g = float(self.epsilon) * self.system.line.nodal(np.stack([g, parallel_load]))
        constraints = np.zeros(len(g) * (1 + self.has_d))
        unknowns = self.ap2.solve(np.r_[g.ravel(), constraints])
        P = unknowns[g.size : g.size + len(g)]
        return Sweep(mean, unknowns[: g.size].reshape(g.shape), self._spread(P))

    def correction(self, residual: np.ndarray) -> np.ndarray:
        """A sweep on the residual, added to the last state, is the loop's next state.

        The residual carries c(φ′, ψ̄), and P̄ comes out as it would from the whole load.
        """
        mean, fluctuation, multiplier = self.sweep(residual)
        assign(self.multiplier, multiplier)
        return np.stack([mean + fluctuation, self.system.line.steps(fluctuation)])

    def set_up(self, floating: bool) -> None:
        discrete, system, assemble = self.discrete, self.system, self.assembler.matrix
        self.epsilon.value = discrete.survey.ranges["equation.epsilon"][0]
        self.operator = system.operator()
        self.check = system.cycle(self.operator, floating)

        # A line with a fixed node needs no split: all of φ there counts as fluctuation.
        held = system.by_line(discrete.fixed).any(axis=1)
        pinned = system.by_line(discrete.pinned(floating)).any(axis=1)
        if self.has_d:
            phi_mean, psi_mean = ufl.TrialFunction(self.W), ufl.TestFunction(self.W)
            self.B = assemble(self.paper.b(phi_mean, discrete.v))
            self.mass = self._factor(
                assemble(self.paper.b(phi_mean, psi_mean)), held, symmetric=True
            )
        is_symmetric = discrete.problem.hall is None
        a2 = self.operator.A.integrated()  # the sums of a₁ along lines, cheaper than assembling
        self.ap1 = self._factor(a2, pinned, is_symmetric)
        saddle = self.assembler.block_matrix(self._ap2_form)
        fixed = np.r_[discrete.fixed, np.tile(held, 1 + self.has_d)]
        try:
            self.ap2 = self._factor(saddle, fixed, is_symmetric and not self.has_d)
        except SolveError as error:
            raise SolveError(f"{error}; {ADVICE}") from error

    def solve(self, floating: bool) -> list[float]:
        A, tolerance = self.operator, self.settings.tolerance
        load, lifting = self.system.load(A, floating), self.system.lifting(A)
        loop = self.iteration(A, self.correction, self.settings.acceleration == "krylov")

        # Where the split is ill-conditioned, sweeps can stop moving far from the solution.
        # One multigrid cycle does not share that fault, and so measures the true error.
        state, target = lifting, tolerance
        for _ in range(3):
            try:
                state = loop.solve(load, state, target)
            except SolveError as error:
                raise SolveError(f"{error}; {ADVICE}") from error
            error_left = norm(self.comm, A.weights(state) * self.check(load - A(state)))
            if error_left <= tolerance:
                break
            target = loop.history[-1] * tolerance / error_left / 2
        else:
            raise InputError(
                f"solver.scheme: 'fixed-point' cannot get its error below {error_left:.0e} here, "
                f"as happens where the anisotropy varies greatly along a line; {ADVICE}"
            )

        self.store(self.conserving(state, A, load))
        return loop.history

    def _factor(self, matrix: PETSc.Mat, fixed: np.ndarray, symmetric: bool) -> Factors:
        # The loop corrects what lax pivoting loses, and a search for large pivots costs time.
        lax = {"mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 1e-8}
        presets = ordering(self.discrete.domain.dim) | lax
        return Factors(matrix, fixed, self.options, symmetric, presets, withheld=("ksp_",))

    def _spread(self, on_lines: np.ndarray) -> np.ndarray:
        return np.repeat(on_lines[:, None], self.system.line.nodes, axis=1)
