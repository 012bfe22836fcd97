"""The paper's split of φ into a mean and a fluctuation, on a mesh cut along flux surfaces.

The mean is constant on each surface, so the parallel term acts on the fluctuation alone, and is
never added to what decides the mean. One factorisation then holds at any anisotropy.
"""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.errors import InputError
from apfem.fem.contour_basis import ContourBasis
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.evaluator import Evaluator
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Expr, length
from apfem.linalg.direct import Factors
from apfem.linalg.matrices import times
from apfem.linalg.options import Options
from apfem.model.coefficients import inputs
from apfem.model.problem import Problem
from apfem.runtime.parallel import anywhere
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings

UNSUITED = "solver.scheme: 'surfaces' needs a mesh that is cut along this field's flux surfaces"


def suits(problem: Problem) -> bool:
    """Whether the field follows the contours of its mesh, and will go on doing so."""
    mesh = problem.domain
    b = problem.field.b
    if not isinstance(mesh, ContourMesh) or inputs([b]) & {*mesh.unknowns, mesh.time}:
        return False
    gradient = mesh.grad(mesh.interpolant)
    excess = abs(ufl.dot(b, gradient)) - 1e-12 * length(gradient)
    return not anywhere(mesh.comm, Evaluator(mesh, {})(excess, np.array([[0.3, 0.4]])) > 0)


@dataclass(frozen=True, kw_only=True)
class SplitState(State):
    fluctuation: np.ndarray

    def slope(self, discrete: Discretization) -> Expr:
        return discrete.field.slope(discrete.function("fluctuation", discrete.V, self.fluctuation))


class Surfaces(Scheme):
    name = "surfaces"
    is_uniform = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self._bases: dict[bool, ContourBasis] = {}
        self._checked_at = self.assembler.snapshot([self.terms.b])
        if not suits(discrete.problem):
            raise InputError(UNSUITED)
        dv = discrete.field.slope(discrete.v)
        self.along = self.terms.parallel(discrete.field.slope(discrete.u), dv)
        self.tangent = self.terms.parallel_tangent(discrete.u, dv)

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        discrete = self.discrete
        if self.assembler.is_stale(self._checked_at) and not suits(discrete.problem):
            raise InputError(UNSUITED)
        if problem.has_nullspace not in self._bases:
            assert isinstance(discrete.domain, ContourMesh)
            basis = ContourBasis(discrete.domain, discrete.V, problem.pinned)
            self._bases[problem.has_nullspace] = basis
        return SurfacesOperator(self, problem, self._bases[problem.has_nullspace])


class SurfacesOperator(Operator[Surfaces]):
    """With T for the basis and F for its fluctuations: Tᵀ across T + F tangent T + F along F."""

    factors: Factors

    def __init__(self, scheme: Surfaces, problem: LinearProblem, basis: ContourBasis) -> None:
        super().__init__(scheme, problem)
        assemble = scheme.assembler.renewed
        self._T = basis.matrix
        self._is_fluctuation = ~basis.is_pin
        self._across = assemble(problem.discrete.non_parallel_form)
        F = self._across.createVecLeft()
        F.array[:] = self._is_fluctuation

        self._from_nodes = self._T.transpose(PETSc.Mat()).matMult(self._across)
        if problem.is_newton and not scheme.tangent.empty():
            tangent = assemble(scheme.tangent)
            tangent.diagonalScale(F)
            self._from_nodes.axpy(1, tangent)
        along = assemble(scheme.along)
        along.diagonalScale(F, F)
        matrix = self._from_nodes.matMult(self._T)
        matrix.axpy(1, along)
        self.factors = scheme.refactored(problem, matrix)

    def _solve(self, load: Load, transpose: bool) -> State:
        given = self.problem.discrete.given
        b = times(self._T, load.nodal, transpose=True)
        b += self._is_fluctuation * self.scheme.parallel_load(load)

        # One value all round is taken out, since its slope would be zero only to rounding.
        level = given.middle(load.given)
        if transpose:
            b -= times(self._T, times(self._across, level, transpose=True), transpose=True)
        else:
            b -= times(self._from_nodes, level)
        x = self.factors.solve(b, np.where(given.fixed, load.given - level, 0), transpose)
        phi = level + times(self._T, x)
        if self.problem.is_conservative(transpose):
            phi += self.problem.level.correction(load.nodal, phi)
        return SplitState(scheme=self.scheme.name, phi=phi, fluctuation=self._is_fluctuation * x)
