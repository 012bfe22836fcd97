"""A problem on an aligned grid, as a system for the values and differences along its lines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.functions import Snapshot, owned
from apfem.fem.line_assembly import BandAssembler, section_matrix
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.geometry import elements
from apfem.geometry.domain import Expr
from apfem.linalg.coarsening import interpolations
from apfem.linalg.cycle import Transfer, VCycle, transfers
from apfem.linalg.hall import HallCycle
from apfem.linalg.matrices import times
from apfem.linalg.pairs import Line, PairOperator, Tangent
from apfem.model.boundary import Patch, Value
from apfem.model.terms.equation import LIMIT
from apfem.runtime import clock, native
from apfem.runtime.parallel import largest, total

# Where the conductivity jumps inside a cell, its few strong Gauss points alone would make the
# cell's matrix singular to rounding. So no point counts for less than this share of the peak.
LEAST_SHARE_OF_PEAK = 1e-3
NOISE = 1e-13

type Cycle = VCycle | HallCycle


def line_conductivity(discrete: Discretization) -> Expr:
    floor = LEAST_SHARE_OF_PEAK * discrete.checks.peak_conductivity
    floor *= discrete.terms.limiter.derating
    return ufl.max_value(discrete.terms.conductivity, floor)


@dataclass(frozen=True, kw_only=True)
class LineState(State):
    """With the differences of φ from each node of a line to the next."""

    differences: np.ndarray

    def conductivity(self, discrete: Discretization) -> Expr:
        return line_conductivity(discrete)

    def slope(self, discrete: Discretization) -> Expr:
        field = discrete.field.aligned("a line's state")
        space = field.grid.difference_space(discrete.degree)
        g = discrete.function("differences", space, self.differences)
        return field.slope_from_differences(g)

    def offsets(self, nodes_per_line: int) -> np.ndarray:
        return np.c_[np.zeros(len(self.differences)), self.differences[:, :-1].cumsum(axis=1)]


class LineSystem:
    """See `apfem.linalg.pairs` for the states and loads. A wall is a line of fixed nodes."""

    def __init__(self, discrete: Discretization, scheme: str) -> None:
        self.field = discrete.field.aligned(f"solver.scheme: '{scheme}', unlike 'relaxed',")
        if discrete.degree > 2:
            raise InputError(f"solver.degree: '{scheme}' goes up to 2; 'relaxed' goes higher")
        self.discrete = discrete
        self.grid = self.field.grid
        self.comm = discrete.comm
        self._scheme = scheme
        terms, degree, axis = discrete.terms, discrete.degree, self.grid.line_axis

        sides = {patch.side: patch for patch in discrete.given.patches}
        first, last = (sides.pop(f"{self.grid.along}_{end}", None) for end in ("min", "max"))
        self._wall_patches = list(sides.values())
        fixed_ends = first is not None, last is not None
        self.line = Line(axis.nodes(degree), degree, axis.periodic, fixed_ends)
        self.walls = self.by_line(discrete.given.fixed).all(axis=1)

        self._bands = BandAssembler(self.grid, discrete.assembler, terms.is_symmetric)
        self.conductivity = line_conductivity(discrete)
        element = elements.difference_element(self.grid.cell_name, self.grid.line_index, degree)
        S = ufl.FunctionSpace(self.grid.ufl_domain, element)  # bands need no numbering of it
        dg, dw = map(self.field.slope_from_differences, (ufl.TrialFunction(S), ufl.TestFunction(S)))
        self._parallel_form = terms.parallel(dg, dw, self.conductivity)
        self._picard_form = terms.picard.non_parallel(discrete.u, discrete.v)
        self._transfers: list[Transfer] = []
        self._coarsened_at: Snapshot | None = None

    @property
    def S(self) -> fem.FunctionSpace:
        return self.grid.difference_space(self.discrete.degree)

    def by_line(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.line.nodes)

    def operator(self, problem: LinearProblem) -> PairOperator:
        with clock.phase("assemble"):
            A = self._bands.assemble(self._picard_form, "V")
            C = self._bands.assemble(self._parallel_form, "S")
        return PairOperator(A, C, self.line, self._tangent() if problem.is_newton else None)

    def _tangent(self) -> Tangent:
        assemble = self.discrete.assembler.renewed
        across, along = (None if x.empty() else assemble(x) for x in self._tangent_forms)
        return Tangent(across, along)

    @cached_property
    def _tangent_forms(self) -> tuple[ufl.Form, ufl.Form]:
        """Across the field, and along it."""
        u, v = self.discrete.u, self.discrete.v
        newton = self.discrete.terms.only(lambda row: row.is_newton)
        return newton.non_parallel(u, v), newton.parallel_tangent(u, self._test_slope)

    @cached_property
    def _test_slope(self) -> Expr:
        return self.field.slope_from_differences(ufl.TestFunction(self.S))

    def load(self, load: Load, operator: PairOperator) -> np.ndarray:
        nodal = self.by_line(load.nodal)
        pair = np.zeros((2, *nodal.shape))
        pair[0] = nodal
        terms = self.discrete.terms
        drives = [drive for drive in load.parallel if drive not in terms.tangent_drives]
        if drives:
            form = terms.parallel_load(drives, self._test_slope)
            pair[1] = self.by_line(self.discrete.assembler.vector(form, self.S))
            self._drop_circulation(pair[1])
        along = operator.tangent and operator.tangent.along
        for drive in load.parallel:
            if along and drive in terms.tangent_drives:
                # By the operator's own matrix, so that the rounding of the iterate's slope cancels.
                phi = terms.tangent_drives[drive]
                values = owned(self.discrete.assembler.symbols.get(phi, phi))
                pair[1] += self.by_line(times(along, values))
        return pair

    def _drop_circulation(self, drives: np.ndarray) -> None:
        """What a drive sends round a line, or from one fixed end to the other, loads no node.

        It would cancel only to rounding, which may be all that there is of φ.
        """
        if self.line.periodic or all(self.line.fixed_ends):
            along = drives if self.line.periodic else drives[:, :-1]
            along -= np.take_along_axis(along, np.abs(along).argmin(axis=1, keepdims=True), axis=1)

    def cycle(self, operator: PairOperator, problem: LinearProblem) -> Cycle:
        discrete = self.discrete
        if discrete.assembler.is_stale(self._coarsened_at):
            levels = interpolations(section_matrix(discrete, self.grid), ~self.walls)
            self._transfers = transfers(self._bands.pattern, levels)
            across = discrete.problem.perpendicular, *self.grid.position
            self._coarsened_at = discrete.assembler.snapshot(across)
        cycle = VCycle(operator, ~self.walls, self._transfers, problem.has_nullspace)
        if discrete.terms.is_symmetric:
            return cycle
        return HallCycle(operator, self.by_line(problem.pinned), cycle)

    def lifting(self, operator: PairOperator, given: np.ndarray) -> np.ndarray:
        """A state with the boundary values, and no parallel flux that they do not force.

        Any other would have to be cancelled later, at a loss of all the digits of the true flux.
        """
        given = self.by_line(given)
        state = np.zeros((2, *given.shape))
        fixed_first, fixed_last = self.line.fixed_ends
        state[0] = given[:, :1] if fixed_first else given[:, -1:]
        if fixed_first and fixed_last:
            rise = given[:, -1:] - given[:, :1]
            rise[np.abs(rise) < 1e-15 * largest(self.comm, np.abs(given))] = 0
            resistance = 1 / operator.C.diagonal()[:, :-1]
            state[1, :, :-1] = rise * (resistance / resistance.sum(axis=1, keepdims=True))
            state[0, :, 1:] += state[1, :, :-1].cumsum(axis=1)
            state[0, :, -1] = given[:, -1]
        state[0, self.walls] = given[self.walls]
        state[1, self.walls] = self.line.differences(given[self.walls])
        for patch in self._wall_patches:
            self._refine_differences(patch, given, state[1])
        return state

    def state(
        self, pair: np.ndarray, A: PairOperator, load: np.ndarray, history: list[float]
    ) -> LineState:
        """In a time step φ is shifted to balance the total, lest each lose a tolerance of it."""
        values, differences = pair
        if self.discrete.terms.stage and not self.discrete.given.patches:
            constant = np.stack([np.ones_like(values), np.zeros_like(values)])
            storage = total(self.comm, A(constant)[0])
            if storage > 0:  # the parallel fluxes, which are the loads' second part, cancel
                values = values + total(self.comm, A(pair, taken_from=load)[0]) / storage
        return LineState(
            scheme=self._scheme, phi=values.ravel(), differences=differences, history=tuple(history)
        )

    def _refine_differences(self, patch: Patch, given: np.ndarray, differences: np.ndarray) -> None:
        """A wall's differences may be below the rounding of its values: integrate their slope."""
        assert isinstance(patch.condition, Value)
        value = ufl.as_ufl(patch.condition.value)
        i = self.grid.line_index
        if isinstance(value, fem.Constant):
            return
        is_formula = not ufl.algorithms.extract_coefficients(value)
        slope = value.dx(i) * ufl.Jacobian(self.grid.mesh)[i, i] if is_formula else 0
        element = self.S.ufl_element().basix_element
        cells = patch.facets[:, 0]
        axis, _, end = patch.side.rpartition("_")
        on_side = element.points[:, self.grid.names.index(axis)] == (end == "max")
        wanted = np.tile(on_side, (len(cells), 1))
        evaluate = self.discrete.assembler.evaluate
        slopes = evaluate.on_side(ufl.as_ufl(slope), element.points, cells, wanted)
        slopes[:, ~on_side] = 0

        integrated = native.function(self.S)
        integrated.x.array[self.S.dofmap.list[cells]] = slopes @ element.interpolation_matrix.T
        finer = self.by_line(integrated.x.array[: differences.size])
        on_wall = self.by_line(self.discrete.given.nodes[patch.side])
        share = LIMIT**0.5 if self.discrete.is_limit else NOISE  # there, only those of order ε
        noise = share * largest(self.comm, np.abs(given[on_wall]))
        np.copyto(differences, finer, where=on_wall & (np.abs(finer - differences) <= noise))


class LineMatrices:
    """A problem's operator and its multigrid cycle, and the same for its transpose."""

    def __init__(self, system: LineSystem, problem: LinearProblem) -> None:
        self._system = system
        self._problem = problem
        operator = system.operator(problem)
        self.forward = operator, system.cycle(operator, problem)

    @cached_property
    def transposed(self) -> tuple[PairOperator, Cycle]:
        operator, cycle = self.forward
        operator = operator.transposed()
        if not self._system.discrete.terms.is_symmetric:
            cycle = self._system.cycle(operator, self._problem)
        return operator, cycle
