"""The paper's loop as a scheme. The forms and the loop itself are in `schemes/paper.py`."""

from dataclasses import replace
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from apfem.errors import InputError, SolveError, UnsuitedSchemeError
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.level import Level
from apfem.fem.lines import LineMatrices, LineState, LineSystem
from apfem.fem.point import Load, Point
from apfem.fem.state import State
from apfem.linalg.options import Options
from apfem.linalg.pairs import PairOperator
from apfem.runtime.parallel import largest
from apfem.schemes.fixed_point.assembly import LoopForms, LoopMatrices
from apfem.schemes.fixed_point.sweeps import Sweeps
from apfem.schemes.paper import PaperForms
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings

ADVICE = "'multigrid' does not split φ into mean and fluctuation, and solves such problems"
ROUNDING = 1e-5  # the most that factors of a uniform conductivity leave; more is not refined away


class FixedPoint(Scheme):
    name = "fixed-point"
    is_uniform = True
    takes_forms = True
    reaches_limit = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete, self.name)
        self.takes_tangent = settings.acceleration == "krylov"
        has_d = settings.formulation == "ap2"
        self.forms = LoopForms(self.system, settings.forms or PaperForms, has_d)
        if settings.forms:
            self.own_forms = self.forms.all

    def linearised(self, point: Point) -> LinearProblem:
        """A user's forms may set the level of φ where the problem does not."""
        problem = super().linearised(point)
        if not (self.settings.forms and problem.has_nullspace):
            return problem
        discrete = self.discrete
        with discrete.at(problem.point):
            sinks = self.assembler.vector(self.forms.sinks(), discrete.V)
            level = Level(self.terms, self.assembler, discrete.v, discrete.given.fixed, sinks)
        if level.has_nullspace and not self.forms.conserves:
            raise InputError(
                "forms: with these the level of φ must be set, by a value, a transfer or a reaction"
            )
        return replace(problem, level=level)

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        self.forms.epsilon.value, _ = self.discrete.checks.range("epsilon")
        is_diffusion = not (self.settings.forms or self.terms.added)  # as the multigrid needs
        return CheckedLoop(self, problem) if is_diffusion else LoopAlone(self, problem)


class LoopOperator(Operator[FixedPoint]):
    """`advice` ends the message of a failure."""

    advice: str

    def __init__(self, scheme: FixedPoint, problem: LinearProblem, is_symmetric: bool) -> None:
        super().__init__(scheme, problem)
        parts = scheme.forms, scheme.system, problem, scheme.options
        try:
            self.factored = LoopMatrices(*parts, is_symmetric)
        except SolveError as error:
            raise SolveError(f"{error}; {self.advice}") from error
        self.loop = self.factored.loop
        least, most = problem.discrete.checks.range("conductivity")
        rounding = 1e-16 * most / least * scheme.system.line.nodes**2
        self._reachable = max(scheme.settings.tolerance, rounding)

    def _matrices(self) -> dict[str, PETSc.Mat]:
        return self.factored.by_name

    def _sweeps(self, A: PairOperator, transpose: bool) -> Sweeps:
        loop = self.factored.transposed_loop if transpose else self.loop
        return Sweeps(self.scheme, self.scheme.system, loop, A)


class CheckedLoop(LoopOperator):
    """Runs the loop as far as rounding lets it go, and holds its answer to the problem."""

    advice = ADVICE

    def __init__(self, scheme: FixedPoint, problem: LinearProblem) -> None:
        super().__init__(scheme, problem, problem.is_symmetric)
        self._check = LineMatrices(scheme.system, problem)

    def _solve(self, load: Load, transpose: bool) -> State:
        system = self.scheme.system
        A, cycle = self._check.transposed if transpose else self._check.forward
        sweeps = self._sweeps(A, transpose)
        b = system.load(load, A)
        pair = system.lifting(A, load.given)
        try:
            pair = sweeps.fixed_point(sweeps.data(b - A(pair)), pair, self._reachable)
            pair, error = sweeps.refined(b, pair, cycle, max(100 * self._reachable, ROUNDING))
        except SolveError as fault:
            raise SolveError(f"{fault}; {self.advice}") from fault
        if not error <= self.scheme.settings.tolerance:
            raise UnsuitedSchemeError(
                f"solver.scheme: 'fixed-point' cannot get its error below {error:.0e} here, "
                f"as happens where the anisotropy varies greatly along a line; {ADVICE}"
            )
        return replace(system.state(pair, A, b, sweeps.history), multiplier=sweeps.multiplier)


class LoopAlone(LoopOperator):
    """For a user's forms or terms. Each solve checks its residual, and so does the loop."""

    advice = "with these forms the loop may have no fixed point, or reach it only by GMRES"

    def __init__(self, scheme: FixedPoint, problem: LinearProblem) -> None:
        super().__init__(scheme, problem, is_symmetric=False)
        self._A = scheme.system.operator(problem)

    def _solve(self, load: Load, transpose: bool) -> State:
        scheme, discrete = self.scheme, self.problem.discrete
        sweeps = self._sweeps(self._A, transpose)
        b = scheme.system.load(load, self._A)
        mean, fluctuation = self._split(scheme.system.lifting(self._A, load.given))
        data = sweeps.data(b)._replace(mean=mean, fluctuation=fluctuation)
        try:
            phi, differences = sweeps.fixed_point(data, np.zeros_like(b), self._reachable)
        except SolveError as fault:
            raise SolveError(f"{fault}; {self.advice}") from fault
        error = max(self._reachable, self._rounding)
        if error > max(ROUNDING, scheme.settings.tolerance):
            key = "forms" if scheme.settings.forms else "solver.scheme"
            raise UnsuitedSchemeError(
                f"{key}: rounding may change φ by {min(error, 1):.0e} of itself. The matrices are "
                "nearly singular: nothing may set the level of φ, or the anisotropy may vary "
                "greatly along a line"
            )
        return LineState(
            scheme=scheme.name,
            phi=phi.ravel(),
            differences=differences,
            history=tuple(sweeps.history),
            multiplier=sweeps.multiplier,
            further_loss=scheme.forms.change_of_a1(discrete.function("phi", discrete.V, phi)),
            has_other_fluxes=not scheme.forms.change_a1_alone,
        )

    def _split(self, lifting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """φ̄ and φ′ of the values on the sides. φ′ keeps its own scale, from the differences."""
        system = self.scheme.system
        values, differences = lifting
        offsets = np.c_[np.zeros(len(values)), differences[:, :-1].cumsum(axis=1)]
        volumes = system.by_line(self.problem.level.volumes)
        shift = (offsets * volumes).sum(axis=1) / volumes.sum(axis=1)
        return values[:, 0] + shift, offsets - shift[:, None]

    @cached_property
    def _rounding(self) -> float:
        on_nodes = self.factored.saddle.rounding()[: self.problem.discrete.given.fixed.size]
        return largest(self.scheme.comm, np.abs(np.r_[self.factored.A2.rounding(), on_nodes]))
