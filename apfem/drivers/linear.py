"""One linear solve: choose the scheme, and keep its set-up for as long as it is valid."""

import warnings
from dataclasses import replace

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.drivers.added_terms import AddedTerms
from apfem.errors import InputError, OptionWarning, SolveError, naming
from apfem.fem.assembler import Assembler
from apfem.fem.discretization import Discretization
from apfem.fem.functions import Snapshot
from apfem.fem.point import Load, Point
from apfem.fem.state import State
from apfem.linalg import direct
from apfem.linalg.options import Options
from apfem.model.field import SheetField, TracedField
from apfem.model.problem import Problem
from apfem.runtime import clock, garbage, machine
from apfem.runtime.parallel import log
from apfem.schemes import SCHEMES, surfaces
from apfem.schemes.relaxed.inverse import suits_modes
from apfem.schemes.scheme import Operator
from apfem.schemes.settings import Settings, require_choice

OTHER_MEMORY = ("pc_type", "mat_mumps_icntl_22")  # another solver, or factors on the disk
MARGIN = 0.8  # lest a problem be refused that would just fit
BYTES_BY_MODES = 60  # for each entry of the matrix, all told


def best_scheme(problem: Problem, degree: int) -> str:
    if problem.field.is_aligned and degree <= 2:
        return "multigrid"
    if isinstance(problem.field, TracedField):
        return "traced"
    if isinstance(problem.field, SheetField):
        return "sheet"
    return "surfaces" if surfaces.suits(problem) else "relaxed"


class LinearSolver:
    """A scheme at work on one problem: the linear solves that every kind of solver is made of.

    `name` is that of its unknown, if there are several, and `ramps` is for `Discretization`.
    """

    def __init__(
        self, problem: Problem, scheme: str, settings: Settings, name: str = "", ramps: bool = False
    ) -> None:
        self.name = name
        domain = problem.domain
        require_choice("solver.scheme", scheme, ["auto", *SCHEMES])
        degree = settings.degree or problem.field.least_degree
        self._is_auto = scheme == "auto"
        if scheme == "auto":
            scheme = "fixed-point" if settings.forms else best_scheme(problem, degree)
        if settings.forms and not SCHEMES[scheme].takes_forms:
            raise InputError(f"forms: they are those of 'fixed-point', and not of '{scheme}'")
        if isinstance(problem.field, TracedField) and scheme != "traced":
            raise InputError(f"solver.scheme: a mesh of field lines needs 'traced', not '{scheme}'")
        nodes = domain.count_nodes(degree)
        machine.require_memory_for_nodes(domain.comm, "grid", nodes, domain.dim, degree)
        if SCHEMES[scheme].factors_whole_grid and not any(
            x.endswith(OTHER_MEMORY) for x in settings.petsc
        ):
            _require_memory_for_factors(problem, degree, scheme)

        self.discrete = Discretization(problem, degree, settings.lower_bound, ramps)
        self.options = Options(settings.petsc)
        self.scheme = SCHEMES[scheme](self.discrete, settings, self.options)
        self._added = AddedTerms(self.discrete)
        self.set_ups = 0
        self.operator: Operator | None = None
        self._prepared_at: Snapshot | None = None

    def solve(self, point: Point) -> State:
        with naming(self.name):
            return self._solve_by_any(point)

    def respond(self, nodal: np.ndarray, goal: float, transpose: bool = False) -> np.ndarray:
        """What a further load adds to φ, by the operator of the last solve."""
        assert self.operator
        point = replace(self.operator.problem.point, goal=goal)
        load = Load(nodal, 0 * nodal, (), point, is_correction=True)
        with clock.phase("solve"):
            return self.operator.solve(load, transpose).phi

    def _solve_by_any(self, point: Point) -> State:
        try:
            return self._solve(point)
        except SolveError:
            # Its smoother knows no convection along the field, and nothing indefinite.
            if not (
                self._is_auto and self.scheme.name == "multigrid" and self.discrete.terms.added
            ):
                raise
        log(self.discrete.comm, "'multigrid' has failed, and 'fixed-point' takes over")
        self.operator = None
        self.scheme = SCHEMES["fixed-point"](self.discrete, self.scheme.settings, self.options)
        return self._solve(point)

    def _solve(self, point: Point) -> State:
        discrete = self.discrete
        with clock.phase("solve"):
            problem = self.scheme.linearised(point)
            with discrete.at(problem.point), self._added.named_in_failures(self.scheme.name):
                load = problem.load()
                if not self.operator or discrete.assembler.is_stale(self._prepared_at):
                    self.operator = None  # first, lest two be held at once
                    self._added.require_finite()
                    self.operator = self.scheme.prepare(problem, load)
                    self._prepared_at = discrete.matrix_snapshot(*self.scheme.own_forms)
                    self.set_ups += 1
                    log(discrete.comm, "Set-up %d of '%s'", self.set_ups, self.scheme.name)
                state = self.operator.solve(load)
                garbage.collect(discrete.comm)
                problem.level.warn_if_lost(load.nodal, state.phi)
        return state

    def require_above_rounding(self) -> None:
        """For the operator of the last solve."""
        if self.operator:
            with self.discrete.at(self.operator.problem.point), clock.phase("solve"):
                self._added.require_above_rounding(self.operator)

    def matrices(self) -> dict[str, PETSc.Mat]:
        operator, discrete = self.operator, self.discrete
        with discrete.at(operator.problem.point if operator else Point()):
            if not operator or discrete.assembler.is_stale(self._prepared_at):
                raise InputError("matrices: the problem has not been solved as it is now")
        return operator.matrices()

    def report_unused_options(self) -> None:
        unused = self.options.unused()
        if unused:
            message = f"solver.petsc: nothing in '{self.scheme.name}' used {', '.join(unused)}"
            warnings.warn(message, OptionWarning, stacklevel=3)


def _require_memory_for_factors(problem: Problem, degree: int, scheme: str) -> None:
    """First by a low bound, and then by MUMPS's estimate for degree 1, which is quick to get."""
    domain, comm, dim = problem.domain, problem.domain.comm, problem.domain.dim
    nodes = domain.count_nodes(degree)
    what = f"the factors that '{scheme}' makes of {nodes:,} nodes"
    entries = nodes * (degree + 2) ** dim
    is_symmetric = problem.is_symmetric and not problem.is_nonlinear
    if scheme == "relaxed" and is_symmetric and suits_modes(domain, degree):
        # It may never need the factors of the whole grid.
        machine.require_memory(comm, "solver.scheme", what, MARGIN * BYTES_BY_MODES * entries)
        return
    least = 800.0 * nodes
    if dim == 3:
        least += 50 * nodes * domain.cut_size(degree) ** 0.5
    machine.require_memory(comm, "solver.scheme", what, least)
    if degree == 1 or direct.surely_fits(comm, nodes, entries, dim):
        return
    V = domain.space(1)
    dx = ufl.dx(domain.ufl_domain, degree=2)
    pattern = Assembler(domain, 1, 2, {}).matrix(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx)
    # Factors grow as the square of the nodes on a cut.
    size = direct.estimated_bytes(pattern, problem.is_symmetric, dim) * degree ** (2 * dim - 2)
    pattern.destroy()
    size = MARGIN * (size + 2 * machine.BYTES_PER_ENTRY * entries)
    machine.require_memory(comm, "solver.scheme", f"by MUMPS's estimate, {what}", size)
