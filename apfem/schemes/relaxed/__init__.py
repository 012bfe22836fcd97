"""The scheme for any field: one unknown, one definite matrix, and a few solves with its factors.

`relaxation` solves the problem at a given stiffness, and `stiffness` chooses that.
"""

import warnings
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.geometry.mesh import Mesh
from apfem.linalg.options import Options
from apfem.schemes.relaxed.redistribution import redistributed
from apfem.schemes.relaxed.relaxation import Relaxation, Result, SampledLoad
from apfem.schemes.relaxed.stiffness import Stiffness
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings

MOST_FACTORISATIONS = 50  # twice as many as a flux of order k takes at a ratio of 1e30


@dataclass(frozen=True, kw_only=True)
class FluxState(State):
    """With the parallel conduction less the drive, as a polynomial in each cell, and its loss."""

    net: np.ndarray
    loss: np.ndarray
    needs_redistribution: bool = False

    def slope(self, discrete: Discretization) -> Expr:
        conductivity = discrete.terms.conductivity
        return ufl.conditional(ufl.gt(conductivity, 0), self._net(discrete) / conductivity, 0)

    def parallel_conduction(self, discrete: Discretization) -> Expr:
        drive = discrete.terms.parallel_drive
        return self._net(discrete) if drive is None else self._net(discrete) + drive

    def _net(self, discrete: Discretization) -> Expr:
        return discrete.function("net", discrete.domain.polynomial_space(discrete.degree), self.net)

    def conduction_in_cells(self, discrete: Discretization) -> Expr:
        conduction = self.parallel_conduction(discrete)
        if self.needs_redistribution:
            return redistributed(discrete, self.phi, conduction, self.loss)
        return conduction

    def parallel_loss(self, discrete: Discretization, conduction: Expr) -> np.ndarray:
        return self.loss


class Relaxed(Scheme):
    name = "relaxed"
    is_uniform = True
    reaches_limit = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if discrete.degree < discrete.field.least_degree:
            raise InputError("solver.degree: this field needs 2 or more, since degree 1 locks")
        super().__init__(discrete, settings, options)
        self.relaxation = Relaxation(discrete, options)
        self.stiffness = Stiffness(self.relaxation)

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        self.relaxation.update(problem)
        self.stiffness.update(problem.point.is_near)
        return RelaxedOperator(self, problem, load)


class RelaxedOperator(Operator[Relaxed]):
    """Each load chooses the stiffness, and the factors are made again if it needs another.

    The transpose and a correction take the operator as the last load left it.
    """

    def __init__(self, scheme: Relaxed, problem: LinearProblem, load: Load) -> None:
        super().__init__(scheme, problem)
        self._first: Load | None = load  # until a load has chosen

    def _solve(self, load: Load, transpose: bool) -> State:
        may_choose = not (transpose or load.is_correction)
        if self._first and not may_choose:
            self.solve(self._first)
        self._first = None
        relaxation = self.scheme.relaxation
        sampled = relaxation.sampled(load)
        if may_choose:
            result = self._at_its_stiffness(sampled, bool(load.point and load.point.is_near))
        else:
            result = relaxation.solve(sampled, transpose=transpose)
        return flux_state(self.scheme.name, relaxation, sampled, result)

    def _matrices(self) -> dict[str, PETSc.Mat]:
        return self.scheme.relaxation.matrices()

    def _at_its_stiffness(self, load: SampledLoad, is_near: bool) -> Result:
        relaxation, stiffness = self.scheme.relaxation, self.scheme.stiffness
        stiffness.begin(load.given, is_near)
        for _ in range(MOST_FACTORISATIONS):
            result = relaxation.solve(load)
            if not stiffness.rise_for(result):
                break
        else:
            raise SolveError("'relaxed' found no stiffness that suits this problem")
        if stiffness.is_limited_by_rounding:
            warnings.warn(
                "double precision does not suffice here, so the answer may be far off. Cells may "
                "be too thin, or field lines may drift across the domain at too small an angle",
                AccuracyWarning,
                stacklevel=2,
            )
        return result


def flux_state(scheme: str, relaxation: Relaxation, load: SampledLoad, result: Result) -> FluxState:
    discrete, rule = relaxation.discrete, relaxation.full
    problem = relaxation.problem
    net = -load.circulation
    for part, flow in zip(relaxation.parts, result.flows, strict=True):
        j = flow.j
        if problem.is_newton and not load.is_correction:  # whose terms are no part of the flux
            j = j - part.k * part.rule.tangent(result.phi - problem.point.iterate)
        net = net + part.rule.resampled(j, rule)
    # A grid's cells change smoothly, and what a drive sends round a line has no potential.
    is_uneven = relaxation.is_capped and isinstance(discrete.domain, Mesh)
    return FluxState(
        scheme=scheme,
        phi=result.phi,
        net=rule.fitted(np.asarray(net), discrete.domain.polynomial_space(discrete.degree)),
        loss=result.loss - rule.divergence(load.circulation),
        needs_redistribution=is_uneven and discrete.terms.parallel_drive is None,
    )
