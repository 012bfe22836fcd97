"""The values that a problem gives at nodes: on its sides, and to start from."""

import numpy as np
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.assembler import Assembler
from apfem.fem.functions import facets_at_nodes, nodal_sum, side_nodes
from apfem.fem.places import refuse_where
from apfem.geometry.domain import Expr
from apfem.model.boundary import Patch, Value
from apfem.model.coefficients import inputs
from apfem.model.problem import Problem
from apfem.runtime.parallel import anywhere, sharing_errors


class GivenValues:
    """`patches` have a `Value`. `nodes` masks those of each, and `fixed` those of any."""

    def __init__(self, problem: Problem, assembler: Assembler, V: fem.FunctionSpace) -> None:
        self._domain, self._evaluate, self._V = problem.domain, assembler.evaluate, V
        self._pieces = problem.domain.pieces_of_nodes(assembler.degree)
        self.patches = [patch for patch in problem.patches if isinstance(patch.condition, Value)]
        self.nodes = {patch.side: facets_at_nodes(V, patch.facets) > 0 for patch in self.patches}
        self.fixed = np.zeros(V.dofmap.index_map.size_local, dtype=bool)
        for nodes in self.nodes.values():
            self.fixed |= nodes

    def values(self) -> np.ndarray:
        """At the fixed nodes, with zero elsewhere."""
        values = np.zeros(len(self.fixed))
        for patch in self.patches:
            values[self.nodes[patch.side]] = self._values_on(patch)
        return values

    def middle(self, values: np.ndarray) -> np.ndarray:
        """At each node, that of the range of these at its piece's fixed nodes, or else 0."""
        fixed, given = self._pieces.only(self.fixed), values[self.fixed]
        low, high = fixed.smallest(given), fixed.largest(given)
        middles = np.add(low, high, out=np.zeros(len(low)), where=low <= high) / 2
        return middles[self._pieces.of]

    def pinned(self, floating: bool) -> np.ndarray:
        """The fixed nodes, or the very first node where a direct solver needs one held."""
        first = self._V.dofmap.index_map.local_range[0] + np.arange(len(self.fixed)) == 0
        return first if floating else self.fixed

    def start(self, key: str, value: Expr) -> np.ndarray:
        """A starting state."""
        domain = self._domain
        if domain.unknown in inputs([value]):
            raise InputError(f"{key}: it cannot depend on phi")
        values = self._evaluate.at_nodes(value, self._V)
        if anywhere(domain.comm, ~np.isfinite(values)):
            points = self._V.element.interpolation_points
            in_cells = self._evaluate(value, points)
            with sharing_errors(domain.comm):
                refuse_where(domain, key, ~np.isfinite(in_cells), in_cells, domain.cells, points)
        return values

    def _values_on(self, patch: Patch) -> np.ndarray | float:
        assert isinstance(patch.condition, Value)
        value, element = patch.condition.value, self._V.ufl_element()
        points, (cells, on_side) = element.basix_element.points, side_nodes(element, patch.facets)
        values = self._evaluate.on_side(value, points, cells, on_side)
        with sharing_errors(self._domain.comm):
            key, bad = f"boundary.{patch.side}.value", on_side & ~np.isfinite(values)
            refuse_where(self._domain, key, bad, values, cells, points)
        if isinstance(value, fem.Constant):
            return float(value)
        dofs, first = np.unique(self._V.dofmap.list[cells][on_side], return_index=True)
        sums, counts = (nodal_sum(self._V, dofs, x) for x in (values[on_side][first], 1.0))
        return sums[counts > 0] / counts[counts > 0]
