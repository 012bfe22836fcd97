"""A problem on an aligned grid, as a system for the values and steps along its field lines."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.bands import BandAssembler
from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import owned
from apfem.domain.grid import Grid
from apfem.linalg.coarsening import interpolations, section_matrix
from apfem.linalg.cycle import LimitFirst, VCycle
from apfem.linalg.direct import times
from apfem.linalg.iteration import Operator
from apfem.linalg.pairs import Line, PairOperator
from apfem.problem.boundary import Patch, Value
from apfem.runtime import clock
from apfem.runtime.parallel import largest

# Where the conductivity jumps inside a cell, its few strong Gauss points alone would make the
# cell's matrix singular to rounding. So no point counts for less than this share of the peak.
LEAST_SHARE_OF_PEAK = 1e-3
NOISE = 1e-13


class LineSystem:
    """See `apfem.linalg.pairs` for the states and loads. A wall is a line of fixed nodes."""

    def __init__(self, discrete: Discretization) -> None:
        assert isinstance(discrete.domain, Grid)
        self.discrete, self.grid, self.comm = discrete, discrete.domain, discrete.comm
        terms, degree, axis = discrete.terms, discrete.degree, self.grid.line_axis
        self.S = self.grid.step_space(degree)

        valued = {patch.side: patch for patch in discrete.valued}
        first, last = (valued.pop(f"{self.grid.along}_{end}", None) for end in ("min", "max"))
        self.wall_patches = list(valued.values())
        fixed_ends = first is not None, last is not None
        self.line = Line(axis.nodes(degree), degree, axis.periodic, fixed_ends)
        self.walls = self.by_line(discrete.fixed).all(axis=1)

        self._bands = BandAssembler(self.grid, degree)
        floor = LEAST_SHARE_OF_PEAK * discrete.survey.peak_conductivity
        self.conductivity = ufl.max_value(terms.conductivity, floor)
        dg, dw = map(terms.slope_of_steps, (ufl.TrialFunction(self.S), ufl.TestFunction(self.S)))
        self.parallel_form = terms.parallel(dg, dw, self.conductivity)
        self._parallel_load_form = terms.parallel_load(dw)

    def by_line(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.line.nodes)

    def operator(self) -> PairOperator:
        compile = self.discrete.assembler.form
        with clock.phase("assemble"):
            A = self._bands.assemble(compile(self.discrete.slow_form), steps=False)
            C = self._bands.assemble(compile(self.parallel_form), steps=True)
        return PairOperator(A, C, self.line, self._tangent() if self.discrete.is_newton else None)

    def _tangent(self) -> Operator:
        discrete, dw = self.discrete, self.discrete.terms.slope_of_steps(ufl.TestFunction(self.S))
        forms = (
            discrete.tangent.across(discrete.u, discrete.v),
            discrete.tangent.along(discrete.u, dw),
        )
        matrices = [None if form.empty() else discrete.assembler.matrix(form) for form in forms]
        return lambda values: np.stack(
            [0 * values if M is None else self.by_line(times(M, values)) for M in matrices]
        )

    def load(self, operator: PairOperator, floating: bool) -> np.ndarray:
        discrete = self.discrete
        parallel = discrete.assembler.vector(self._parallel_load_form, self.S)
        load = np.stack([self.by_line(discrete.load(floating)), self.by_line(parallel)])
        if operator.tangent:
            load += operator.tangent(self.by_line(owned(discrete.iterate)))
        return load

    def cycle(self, operator: PairOperator, floating: bool) -> Operator:
        free = ~np.concatenate(self.comm.allgather(self.walls))
        section = section_matrix(*self._section_elements(), len(free))
        levels = interpolations(section, free, operator.A.pattern.starts)
        symmetric = self.discrete.problem.hall is None
        cycle = VCycle(operator, ~self.walls, levels, floating, symmetric)
        if symmetric or any(self.line.fixed_ends):
            return cycle
        return LimitFirst(operator, self.by_line(self.discrete.pinned(floating)).any(axis=1), cycle)

    def lifting(self, operator: PairOperator) -> np.ndarray:
        """A state with the boundary values, and no parallel flux that they do not force.

        Any other would have to be cancelled later, at a loss of all the digits of the true flux.
        """
        given = self.by_line(self.discrete.boundary_values())
        state = np.zeros((2, *given.shape))
        fixed_first, fixed_last = self.line.fixed_ends
        state[0] = given[:, :1] if fixed_first else given[:, -1:]
        if fixed_first and fixed_last:
            rise = given[:, -1:] - given[:, :1]
            rise[np.abs(rise) < 1e-15 * largest(self.comm, np.abs(given))] = 0
            resistance = 1 / operator.diagonals[1][:, :-1]
            state[1, :, :-1] = rise * (resistance / resistance.sum(axis=1, keepdims=True))
            state[0, :, 1:] += state[1, :, :-1].cumsum(axis=1)
            state[0, :, -1] = given[:, -1]
        state[0, self.walls] = given[self.walls]
        state[1, self.walls] = self.line.steps(given[self.walls])
        for patch in self.wall_patches:
            self._refine_steps(patch, state[1])
        return state

    def _refine_steps(self, patch: Patch, steps: np.ndarray) -> None:
        """A wall's steps may be below the rounding of its values: integrate their slope."""
        assert isinstance(patch.condition, Value)
        value, i = ufl.as_ufl(patch.condition.value), self.grid.line_index
        if isinstance(value, fem.Constant):
            return
        is_formula = not ufl.algorithms.extract_coefficients(value)
        slope = value.dx(i) * ufl.Jacobian(self.grid.mesh)[i, i] if is_formula else 0
        element, cells = self.S.ufl_element().basix_element, patch.facets[:, 0]
        both = self.discrete.assembler.evaluate(
            ufl.as_vector([value, slope]), element.points, cells
        )
        noise = NOISE * largest(self.comm, np.abs(both[..., 0][np.isfinite(both[..., 0])]))

        integrated = fem.Function(self.S)
        integrated.x.array[self.S.dofmap.list[cells]] = (
            both[..., 1] @ element.interpolation_matrix.T
        )
        finer = self.by_line(integrated.x.array[: steps.size])
        on_wall = self.by_line(self.discrete.patch_nodes[patch.side])
        np.copyto(steps, finer, where=on_wall & (np.abs(finer - steps) <= noise))

    @cached_property
    def _section_tensor(self) -> ufl.core.expr.Expr:
        """The conductance of a cell between the lines at its corners."""
        grid, J = self.grid, ufl.Jacobian(self.grid.mesh)
        size = np.prod([J[i, i] for i in range(grid.dim)]) * grid.volume
        duals = [grid.duals[i] / J[i, i] for i in grid.across]
        weight = self.discrete.problem.perpendicular * size
        return ufl.as_matrix([[weight * ufl.dot(a, b) for b in duals] for a in duals])

    def _section_elements(self) -> tuple[np.ndarray, np.ndarray]:
        """Linear elements between all neighbouring lines, with conductances summed along them."""
        grid, degree, dim = self.grid, self.discrete.degree, len(self.grid.across)
        centre = self.discrete.assembler.gauss_points.mean(axis=0, keepdims=True)
        in_cells = self.discrete.assembler.evaluate(self._section_tensor, centre)
        in_columns = np.nan_to_num(in_cells, posinf=0, neginf=0)
        in_columns = in_columns.reshape(-1, grid.line_axis.cells, dim, dim).sum(axis=1)
        columns = np.hstack(self.comm.allgather(grid.tiling.columns))
        conductance = np.concatenate(self.comm.allgather(in_columns))

        parts = np.indices((degree,) * dim).reshape(dim, 1, -1, 1)
        corners = np.indices((2,) * dim).reshape(dim, 1, 1, -1)
        lines = grid.lines(degree).number(degree * columns[:, :, None, None] + parts + corners)
        return np.repeat(conductance, degree**dim, axis=0), lines.reshape(-1, 2**dim)
