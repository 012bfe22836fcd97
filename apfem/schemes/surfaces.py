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
from apfem.fem.discretization import Discretization
from apfem.fem.evaluator import Evaluator
from apfem.fem.state import State
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Expr, length
from apfem.linalg.direct import times
from apfem.linalg.options import Options
from apfem.model.coefficients import inputs
from apfem.model.problem import Problem
from apfem.runtime.parallel import anywhere
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

UNSUITED = "solver.scheme: 'surfaces' needs a mesh that is cut along this field's flux surfaces"


def suits(problem: Problem) -> bool:
    """Whether the field follows the contours of its mesh, and will go on doing so."""
    mesh, b = problem.domain, problem.field.b
    if not isinstance(mesh, ContourMesh) or inputs([b]) & {mesh.unknown, mesh.time}:
        return False
    gradient = mesh.grad(mesh.interpolant)
    excess = abs(ufl.dot(b, gradient)) - 1e-12 * length(gradient)
    return not anywhere(mesh.comm, Evaluator(mesh, {})(excess, np.array([[0.3, 0.4]])) > 0)


@dataclass(frozen=True, kw_only=True)
class SplitState(State):
    fluctuation: np.ndarray

    def parallel_conduction(self, discrete: Discretization) -> Expr:
        fluctuation = discrete.function("fluctuation", discrete.V, self.fluctuation)
        return discrete.terms.conductivity * discrete.field.slope(fluctuation)


class Surfaces(Scheme):
    name = "surfaces"
    is_uniform = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self._bases: dict[bool, ContourBasis] = {}
        self._checked_at = self.assembler.snapshot([self.terms.b])
        if not suits(discrete.problem):
            raise InputError(UNSUITED)
        u, v, phi, tangent = discrete.u, discrete.v, discrete.domain.unknown, discrete.tangent
        du, dv = discrete.field.slope(u), discrete.field.slope(v)
        self._across = discrete.non_parallel_form + tangent.across(u, v)
        self._along, self._growth = self.terms.parallel(du, dv), tangent.along(u, dv)
        self._loads = tangent.across(phi, v), tangent.along(phi, dv), self.terms.parallel_load(dv)

    def set_up(self, floating: bool) -> None:
        discrete, fixed = self.discrete, self.discrete.given.pinned(floating)
        if self.assembler.is_stale(self._checked_at) and not suits(discrete.problem):
            raise InputError(UNSUITED)
        if floating not in self._bases:
            assert isinstance(discrete.domain, ContourMesh)
            self._bases[floating] = ContourBasis(discrete.domain, discrete.V, fixed)
        self._basis = basis = self._bases[floating]
        self._factors = None  # first, lest two be held at once

        self._to_tests = basis.matrix.transpose(PETSc.Mat())
        across = self.assembler.matrix(self._across)
        self._on_nodes = self._to_tests.matMult(across)
        self._fluctuating = keep = across.createVecLeft()
        keep.array[:] = ~basis.is_pin
        if discrete.is_newton:
            growth = self.assembler.matrix(self._growth)
            growth.diagonalScale(keep)
            self._on_nodes.axpy(1, growth)
        along = self.assembler.matrix(self._along)
        along.diagonalScale(keep, keep)
        matrix = self._on_nodes.matMult(basis.matrix)
        matrix.axpy(1, along)
        self._factors = discrete.factors(matrix, fixed, self.options)

    def solve(self, floating: bool) -> State:
        discrete = self.discrete
        across, along, drive = (self.assembler.vector(form, discrete.V) for form in self._loads)
        nodal = discrete.load.vector(floating) + across
        load = times(self._to_tests, nodal) + self._fluctuating.array * (along + drive)

        # One value all round is taken out, since its slope would be zero only to rounding.
        given, fixed = discrete.given.values(), discrete.given.fixed
        level = np.full(len(given), discrete.given.middle(given))
        assert self._factors
        x = self._factors.solve(load - times(self._on_nodes, level), fixed * (given - level))
        values = level + times(self._basis.matrix, x)
        values += discrete.load.missing_level(discrete.load.sole_sinks(), nodal, values)
        return SplitState(scheme=self.name, phi=values, fluctuation=self._fluctuating.array * x)
