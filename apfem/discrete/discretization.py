"""A problem on its finite element space, with its boundary values and its load."""

import warnings
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.assembler import Assembler, Snapshot
from apfem.discrete.checks import Survey
from apfem.discrete.functions import facet_nodes, nodal_sum, side_nodes
from apfem.discrete.places import refuse_where
from apfem.domain.domain import Expr
from apfem.errors import AccuracyWarning, CoefficientError, InputError
from apfem.forms.tangent import Tangent
from apfem.forms.terms import Stage, Terms
from apfem.problem.boundary import Patch, Value
from apfem.problem.coefficients import inputs
from apfem.problem.problem import Problem
from apfem.runtime.parallel import anywhere, together, total


class Discretization:
    """`iterate` stands for the unknown in a nonlinear problem, and `time` for t in a stage."""

    def __init__(self, problem: Problem, degree: int) -> None:
        self.problem, self.domain, self.degree = problem, problem.domain, degree
        self.comm = self.domain.comm
        self.V = self.domain.space(degree)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        stage = None
        if problem.time:
            stage = Stage(
                fem.Constant(self.domain.mesh, 1.0), fem.Function(self.V), problem.time.end
            )
        self.terms = Terms(problem, degree, stage)

        self.iterate = fem.Function(self.V) if problem.is_nonlinear else None
        self.time = fem.Constant(self.domain.mesh, 0.0) if stage else self.domain.time
        symbols = {self.domain.time: self.time}
        if self.iterate is not None:
            symbols[self.domain.unknown] = self.iterate
        self.assembler = Assembler(self.domain, degree, self.terms.quadrature, symbols)
        self.survey = Survey(problem, self.assembler)
        trust = fem.Function(self.domain.cell_constants) if problem.is_nonlinear else 0
        self.tangent = Tangent(self.terms, fem.Constant(self.domain.mesh, 0.0), trust)

        self.valued = [patch for patch in problem.patches if isinstance(patch.condition, Value)]
        self.patch_nodes = {p.side: self.facets_at_nodes(p.facets) > 0 for p in self.valued}
        self.fixed = np.zeros(self.V.dofmap.index_map.size_local, dtype=bool)
        for nodes in self.patch_nodes.values():
            self.fixed |= nodes
        self.slow_form = self.terms.slow(self.u, self.v)
        self._load_form = self.terms.load(self.v)

    @property
    def is_newton(self) -> bool:
        """Whether the present linear problem has Newton's terms."""
        return bool(self.tangent.weight.value) and not self.tangent.is_zero

    @property
    def is_symmetric(self) -> bool:
        return self.problem.hall is None and not self.is_newton

    def snapshot(self, state: list[fem.Function]) -> Snapshot:
        """A scheme's state, with everything that it was computed from."""
        data = [*self.problem.data.values(), *self.domain.position, self.survey.peak_conductivity]
        return self.assembler.snapshot([*state, *data, self.time, self.slow_form, self._load_form])

    def facets_at_nodes(self, facets: np.ndarray) -> np.ndarray:
        """How many of these facets, whichever rank holds them, meet at each owned node."""
        return nodal_sum(self.V, self.V.dofmap.list[facet_nodes(self.V.ufl_element(), facets)], 1.0)

    def boundary_values(self) -> np.ndarray:
        """The given values at the fixed nodes, and zero elsewhere."""
        values = np.zeros(len(self.fixed))
        for patch in self.valued:
            values[self.patch_nodes[patch.side]] = self._values_on(patch)
        return values

    def _values_on(self, patch: Patch) -> np.ndarray | float:
        assert isinstance(patch.condition, Value)
        value, element = patch.condition.value, self.V.ufl_element()
        points, (cells, on_side) = element.basix_element.points, side_nodes(element, patch.facets)
        values = self.assembler.evaluate(value, points, cells)
        with together(self.comm):
            key, bad = f"boundary.{patch.side}.value", on_side & ~np.isfinite(values)
            refuse_where(self.domain, key, bad, values, cells, points)
        if isinstance(value, fem.Constant):
            return float(value)
        dofs, first = np.unique(self.V.dofmap.list[cells][on_side], return_index=True)
        sums, counts = (nodal_sum(self.V, dofs, x) for x in (values[on_side][first], 1.0))
        return sums[counts > 0] / counts[counts > 0]

    def interpolate(self, key: str, value: Expr) -> np.ndarray:
        """A starting state, at the nodes that this rank owns."""
        if self.domain.unknown in inputs([value]):
            raise InputError(f"{key}: it cannot depend on phi")
        values = self.assembler.evaluate.at_nodes(value, self.V)
        if anywhere(self.comm, ~np.isfinite(values)):
            points = self.V.element.interpolation_points
            in_cells = self.assembler.evaluate(value, points)
            with together(self.comm):
                bad = ~np.isfinite(in_cells)
                refuse_where(self.domain, key, bad, in_cells, self.domain.cells, points)
        return values

    def is_floating(self) -> bool:
        """Whether nothing sets the level of φ, so that a constant can be added to it."""
        slopes = [abs(s.slope) * s.measure for s in self.terms.sinks if s.slope is not None]
        return not (self.valued or self.terms.stage or any(map(self.assembler.scalar, slopes)))

    def pinned(self, floating: bool) -> np.ndarray:
        """The fixed nodes, or the very first node where a direct solver needs one held."""
        first = self.V.dofmap.index_map.local_range[0] + np.arange(len(self.fixed)) == 0
        return first if floating else self.fixed

    @cached_property
    def _volume_form(self) -> ufl.Form:
        return self.v * self.terms.dx

    def node_volumes(self) -> np.ndarray:
        return self.assembler.vector(self._volume_form, self.V)

    def node_sinks(self) -> np.ndarray:
        """What each node loses when φ is 1 everywhere."""
        sinks = [s.slope * self.v * s.measure for s in self.terms.sinks if s.slope is not None]
        return self.assembler.vector(sum(sinks, ufl.Form([])), self.V)

    def load(self, floating: bool) -> np.ndarray:
        """The load without its parallel part, in exact balance if the level floats."""
        load = self.assembler.vector(self._load_form, self.V)
        self.require_finite(load)
        if not floating:
            return load
        net, gross = total(self.comm, load), total(self.comm, np.abs(load))
        if abs(net) > 1e-10 * gross:
            self._require_balance(net, gross)
        volumes = self.node_volumes()
        return load - net * volumes / total(self.comm, volumes)

    def require_finite(self, load: np.ndarray) -> None:
        if anywhere(self.comm, ~np.isfinite(load)):
            self.survey.check_loads()
            raise CoefficientError(
                "equation.source: the source, or a flux through the boundary, is not finite"
            )

    def _require_balance(self, net: float, gross: float) -> None:
        """Tell a source that does not balance from the error of integrating one that does."""
        finer = total(self.comm, self.assembler.vector(self.finer.load(self.v), self.V))
        if abs(finer) > max(1e-7 * gross, 4 * abs(finer - net)):
            raise InputError(
                f"boundary: no solution exists. With no value, transfer or reaction anywhere, "
                f"equation.source must balance the boundary fluxes, but {finer:.6g} is left over"
            )
        if abs(net) > 1e-3 * gross:
            warnings.warn(
                f"equation.source: on this grid it balances only to {abs(net) / gross:.1%}; "
                "the rest was taken out evenly",
                AccuracyWarning,
                stacklevel=2,
            )

    @cached_property
    def finer(self) -> Terms:
        """The terms with three more Gauss points on each axis."""
        return Terms(self.problem, self.degree, quadrature=self.terms.quadrature + 6)
