"""The values that a problem gives at nodes: on its sides, and to start from."""

import numpy as np
from dolfinx import fem

from apfem.errors import InputError, Name
from apfem.fem.assembler import Assembler
from apfem.fem.functions import facets_at_nodes, nodal_sum, side_nodes
from apfem.fem.integrals import Integrals
from apfem.fem.nodes import refuse_where
from apfem.fem.subcell.adaptive import Entities
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.model.boundary import Patch, Value
from apfem.model.coefficients import Coefficient, as_expression, has_unknown, inputs
from apfem.model.gridded import has_cell_values
from apfem.model.problem import Problem
from apfem.runtime.parallel import anywhere, largest, sharing_errors

ROUNDING = 1e-13
NO_LIMIT = (
    "at ε = 0, φ is constant along each field line, but the values on one differ, which would "
    f"drive an infinite flux. Give {Name('epsilon')} a positive value"
)


class GivenValues:
    """`patches` have a `Value`. `nodes` masks those of each, and `fixed` those of any."""

    def __init__(self, problem: Problem, assembler: Assembler, V: fem.FunctionSpace) -> None:
        self._domain = problem.domain
        self._assembler = assembler
        self._evaluate = assembler.evaluate
        self._V = V
        self._degree = assembler.degree
        self._pieces = problem.domain.pieces_of_nodes(assembler.degree)
        self.patches = [patch for patch in problem.patches if isinstance(patch.condition, Value)]
        self.nodes = {patch.side: facets_at_nodes(V, patch.facets) > 0 for patch in self.patches}
        self.fixed = np.zeros(V.dofmap.index_map.size_local, dtype=bool)
        for nodes in self.nodes.values():
            self.fixed |= nodes

    @property
    def expressions(self) -> list[Expr]:
        return [x.condition.value for x in self.patches if isinstance(x.condition, Value)]

    def values(self) -> np.ndarray:
        """At the fixed nodes, with zero elsewhere."""
        values = np.zeros(len(self.fixed))
        for patch in self.patches:
            values[self.nodes[patch.side]] = self._values_on(patch)
        return values

    def constant_along_lines(self, values: np.ndarray) -> np.ndarray:
        """The same without their rounding along each line of a grid, as ε = 0 needs them."""
        constant, varies = self._first_on_each_line(values, self.fixed)
        for side, nodes in self.nodes.items():
            if anywhere(self._domain.comm, varies & nodes):
                raise InputError(f"{Name('value', side)}: {NO_LIMIT}")
        return constant

    def require_constant_along_lines(self, name: Name, given: Expr) -> None:
        values = self._evaluate.at_nodes(given, self._V)
        _, varies = self._first_on_each_line(values, np.isfinite(values))
        if anywhere(self._domain.comm, varies):
            raise InputError(f"{name}: {NO_LIMIT}")

    def _first_on_each_line(
        self, values: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """At the nodes that count, and a mask of those whose own value is another."""
        domain = self._domain
        assert isinstance(domain, Grid)
        shape = -1, domain.line_axis.nodes(self._degree)
        values, counts = np.where(counts, values, 0).reshape(shape), counts.reshape(shape)
        first = np.take_along_axis(values, counts.argmax(axis=1, keepdims=True), axis=1)
        constant = np.where(counts, first, 0)
        varies = np.abs(values - constant) > ROUNDING * largest(domain.comm, np.abs(values))
        return constant.ravel(), varies.ravel()

    def middle(self, values: np.ndarray) -> np.ndarray:
        """At each node, that of the range of these at its piece's fixed nodes, or else 0."""
        fixed = self._pieces.only(self.fixed)
        given = values[self.fixed]
        low, high = fixed.smallest(given), fixed.largest(given)
        middles = np.add(low, high, out=np.zeros(len(low)), where=low <= high) / 2
        return middles[self._pieces.of]

    def start(self, name: Name, given: Coefficient) -> np.ndarray:
        """A starting state."""
        domain = self._domain
        value = as_expression(domain, str(name), given)
        if has_unknown([value]):
            raise InputError(f"{name}: it cannot depend on phi")
        Integrals(self._assembler, [value]).update()
        values = self._evaluate.at_nodes(value, self._V)
        if anywhere(domain.comm, ~np.isfinite(values)):
            points = self._V.element.interpolation_points
            in_cells = self._evaluate(value, points)
            with sharing_errors(domain.comm):
                refuse_where(domain, name, ~np.isfinite(in_cells), in_cells, domain.cells, points)
        if has_cell_values(domain, inputs([value])):
            in_cells = self._evaluate(value, self._V.element.interpolation_points)
            return self._means(domain.cells, in_cells, np.ones(in_cells.shape, dtype=bool))
        return values

    def _means(self, cells: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """At each wanted node, of what its cells give. Weighting by size keeps the integral."""
        sizes = np.broadcast_to(Entities(self._domain, cells).sizes()[:, None], wanted.shape)
        dofs = self._V.dofmap.list[cells][wanted]
        sums = nodal_sum(self._V, dofs, (sizes * values)[wanted])
        weights = nodal_sum(self._V, dofs, sizes[wanted])
        return sums[weights > 0] / weights[weights > 0]

    def _values_on(self, patch: Patch) -> np.ndarray | float:
        assert isinstance(patch.condition, Value)
        value = patch.condition.value
        if isinstance(value, fem.Constant):
            number = float(self._assembler.symbols.get(value, value))
            if np.isfinite(number):
                return number
        element = self._V.ufl_element()
        points = element.basix_element.points
        cells, on_side = side_nodes(element, patch.facets)
        values = self._evaluate.on_side(value, points, cells, on_side)
        with sharing_errors(self._domain.comm):
            bad = on_side & ~np.isfinite(values)
            refuse_where(self._domain, Name("value", patch.side), bad, values, cells, points)
        if has_cell_values(self._domain, inputs([value])):
            return self._means(cells, values, on_side)
        dofs, first = np.unique(self._V.dofmap.list[cells][on_side], return_index=True)
        sums = nodal_sum(self._V, dofs, values[on_side][first])
        counts = nodal_sum(self._V, dofs, 1.0)
        return sums[counts > 0] / counts[counts > 0]
