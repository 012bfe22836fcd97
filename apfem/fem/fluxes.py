"""The flux of a solution: its mean in each cell, and what passes through sides and facets."""

from functools import cached_property

import numpy as np
import ufl

from apfem.fem.discretization import Discretization
from apfem.fem.functions import facet_nodes, facets_at_nodes, from_values, nodal_sum
from apfem.fem.state import State
from apfem.geometry.domain import WHOLE_BOUNDARY, Expr, among
from apfem.model.boundary import Patch, Transfer, Value
from apfem.runtime.parallel import anywhere, total


class Fluxes:
    """Those of one state. They hold until another state is put on the same discretization."""

    def __init__(self, discrete: Discretization, state: State) -> None:
        self.discrete, self.state, self.comm = discrete, state, discrete.comm
        self.domain, self.terms, self.assembler = (
            discrete.domain,
            discrete.terms,
            discrete.assembler,
        )
        self.phi = state.function(discrete)

    @cached_property
    def conduction(self) -> Expr:
        """(parallel / ε) ∇∥φ."""
        return self.state.parallel_conduction(self.discrete)

    @property
    def J(self) -> Expr:
        return self.terms.flux(self.phi, self.conduction)

    def cell_means(self, value: Expr) -> np.ndarray:
        """Means, unlike values at the centres, are right where a coefficient jumps in a cell."""
        space, dx = self.domain.cell_constants, self.terms.dx
        w = ufl.TestFunction(space)
        return self.assembler.vector(value * w * dx, space) / self.assembler.vector(w * dx, space)

    def through_sides(self) -> dict[str, float]:
        """The outward total of each side. They balance the sources as well as the solve does."""
        totals = {side: total(self.comm, self._held_flow(x)) for side, x in self.sides.items()}
        for patch in self._free:
            for side, facets in self.sides.items():
                shared = facets[among(facets, patch.facets)]
                if anywhere(self.comm, len(shared) > 0):
                    outflow = self.terms.outflow(patch.condition, self.phi)
                    ds = self.terms.on_facets((side, patch.side), shared)
                    totals[side] += self.assembler.scalar(outflow * ds)
        return totals

    def through_facets(self, side: str, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The area of each of a side's facets, and its part of that side's total."""
        areas, flows = self._over_facets(1, (side,), facets), np.zeros(len(facets))
        for patch in self._free:
            on_it, outflow = (
                among(facets, patch.facets),
                self.terms.outflow(patch.condition, self.phi),
            )
            if anywhere(self.comm, on_it):
                flows[on_it] = self._over_facets(outflow, (side, patch.side), facets[on_it])
        if anywhere(self.comm, on_it := among(facets, self._held_facets)):
            flows[on_it] = self._from_nodes(side, facets[on_it], areas[on_it])
        return areas, flows

    def _from_nodes(self, side: str, facets: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """What leaves at each held node, shared among the facets there by their areas."""
        V, left, flows = self.discrete.V, self._held_flow(facets), np.zeros(len(facets))
        # J·n shows how the flux slopes at a side's ends, but off the grid it also has noise.
        if self.discrete.field.is_aligned:
            flows = self._over_facets(self._outward, (side, self._held_sides), facets)
            left = left - self._at_nodes(facets)
        if not self.discrete.field.may_end_on(self._held_sides):
            left = left - self._share(facets) * self._parallel_loss
        nodes, weights = (
            V.dofmap.list[facet_nodes(V.ufl_element(), facets)],
            areas[:, None] + 1e-300,
        )
        density = from_values(V, left / (nodal_sum(V, nodes, weights) + (left == 0)))
        return flows + (density.x.array[nodes] * weights).sum(axis=1)

    def _over_facets(self, value: Expr, key: tuple, facets: np.ndarray) -> np.ndarray:
        """The integral over each."""
        space, ds = self.domain.cell_constants, self.terms.on_facets(key, facets)
        form = value * ufl.TestFunction(space) * ds
        return self.assembler.by_facet(form, space, len(facets))[:, 0]

    @cached_property
    def _free(self) -> list[Patch]:
        return [patch for patch in self.discrete.problem.patches if not self._is_held(patch)]

    @cached_property
    def _held_sides(self) -> tuple[str, ...]:
        free = {patch.side for patch in self._free}
        return tuple(p.side for p in self.discrete.problem.patches if p.side not in free)

    @cached_property
    def _held_facets(self) -> np.ndarray:
        held = [p.facets for p in self.discrete.problem.patches if p.side in self._held_sides]
        return np.concatenate([np.zeros((0, 2), np.int32), *held])

    def _is_held(self, patch: Patch) -> bool:
        """By a value, or by a transfer so strong that φ − ambient is lost to rounding."""
        if not isinstance(patch.condition, Transfer):
            return isinstance(patch.condition, Value)
        transfer, ambient = patch.condition.transfer, patch.condition.ambient
        ds = self.terms.on_facets(patch.side, patch.facets)
        flow, level = (
            self.assembler.scalar(transfer * abs(x) * ds) for x in (self.phi - ambient, ambient)
        )
        return flow < 1e-6 * level

    @cached_property
    def sides(self) -> dict[str, np.ndarray]:
        """Those with a condition, as the problem names them, and those that are left."""
        domain = self.domain
        named = {patch.side: patch.facets for patch in self.discrete.problem.patches}
        if WHOLE_BOUNDARY in named:
            return named
        left = {
            name: facets
            for name, facets in domain.sides.items()
            if name in named or not any(facets is domain.side(other) for other in named)
        }
        return left | named or {WHOLE_BOUNDARY: domain.boundary}

    def _held_flow(self, facets: np.ndarray) -> np.ndarray:
        """What leaves at a held node is what its equation lacks.

        Where sides share a node, each gets its own integral of J·n there, and a share of the
        little that those integrals leave over.
        """
        everywhere = self._held_facets
        if not anywhere(self.comm, len(part := facets[among(facets, everywhere)]) > 0):
            return np.zeros(1)
        flow = (share := self._share(part)) * self._residual
        if anywhere(self.comm, is_shared := (share > 0) & (share < 1)):
            flow += is_shared * (self._at_nodes(part) - share * self._at_nodes(everywhere))
        return flow

    def _share(self, facets: np.ndarray) -> np.ndarray:
        """Of the held facets at each node."""
        V = self.discrete.V
        return facets_at_nodes(V, facets) / np.maximum(facets_at_nodes(V, self._held_facets), 1)

    @property
    def _outward(self) -> Expr:
        return ufl.dot(self.J, self.domain.normal)

    def _at_nodes(self, facets: np.ndarray) -> np.ndarray:
        """∮ J·n v, over some of the held facets."""
        V, chosen = self.discrete.V, among(self._held_facets, facets)
        return nodal_sum(V, V.dofmap.list[self._held_facets[chosen, 0]], self._by_facet[chosen])

    @cached_property
    def _by_facet(self) -> np.ndarray:
        facets, discrete = self._held_facets, self.discrete
        ds = self.terms.on_facets((None, self._held_sides), facets)
        return self.assembler.by_facet(self._outward * discrete.v * ds, discrete.V, len(facets))

    @cached_property
    def _residual(self) -> np.ndarray:
        held = self._held_sides
        discrete, terms, v = self.discrete, self.terms.without(held), self.discrete.v
        lacking = self.assembler.vector(terms.load(v), discrete.V)
        lacking -= self.assembler.vector(terms.non_parallel(self.phi, v), discrete.V)
        # The parallel flux cancels over a whole line, and leaving it out keeps its rounding out.
        if discrete.field.may_end_on(held):
            return lacking - self._parallel_loss
        return lacking

    @property
    def _parallel_loss(self) -> np.ndarray:
        return self.state.parallel_loss(self.discrete, self.conduction)
