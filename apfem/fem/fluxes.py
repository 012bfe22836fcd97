"""The flux of a solution: its mean in each cell, and what passes through sides and facets."""

from collections.abc import Hashable, Iterator
from functools import cached_property, partial

import numpy as np
import ufl

from apfem.fem.discretization import Discretization
from apfem.fem.functions import facet_nodes, facets_at_nodes, from_values, nodal_sum
from apfem.fem.state import State
from apfem.geometry.domain import WHOLE_BOUNDARY, Expr, among, magnitude
from apfem.geometry.metric import Measure
from apfem.model.boundary import Patch, Transfer, Value
from apfem.model.flux import outflow, total_flux
from apfem.runtime.parallel import anywhere, total


class Fluxes:
    """Those of one state. They hold until another state is put on the same discretization."""

    def __init__(self, discrete: Discretization, state: State) -> None:
        self.discrete = discrete
        self.state = state
        self.comm = discrete.comm
        self.domain = discrete.domain
        self.terms = discrete.terms
        self.assembler = discrete.assembler
        self.phi = state.function(discrete)

    @cached_property
    def conduction(self) -> Expr:
        """(parallel / ε) ∇∥φ, within the flux limit."""
        return self.by_slope + self.terms.limiter.offset

    @cached_property
    def by_slope(self) -> Expr:
        """The part of that which the scheme has taken as conduction, and not as a drive."""
        return self.state.parallel_conduction(self.discrete)

    @property
    def J(self) -> Expr:
        return total_flux(self.terms.problem, self.phi, self.conduction)

    def cell_means(self, value: Expr) -> np.ndarray:
        """Means, unlike values at the centres, are right where a coefficient jumps in a cell."""
        return self.in_cells(value) / self.in_cells(ufl.as_ufl(1))

    def in_cells(self, value: Expr) -> np.ndarray:
        """Its integral over each."""
        space, dx = self.domain.cell_constants, self.terms.dx
        form = self.discrete.kept(("in cells", value), lambda: value * ufl.TestFunction(space) * dx)
        return self.assembler.vector(form, space)

    def through_sides(self) -> dict[str, float]:
        """The outward total of each side. They balance the sources as well as the solve does."""
        totals = {}
        for side, facets in self.sides.items():
            totals[side] = total(self.comm, self._consistent_flux(facets))
            for density, ds in self.outflows_through(side):
                totals[side] += self.assembler.scalar(density * ds)
        return totals

    def outflows_through(self, side: str) -> Iterator[tuple[Expr, Measure]]:
        """The integrals that give a side's total, where φ is not held."""
        facets = self.sides[side]
        for key, covered, density in self._outflows:
            shared = facets[among(facets, covered)]
            if anywhere(self.comm, len(shared) > 0):
                yield density, self.terms.on_facets((side, key), shared)

    def held_share(self, side: str) -> np.ndarray:
        """The side's, of what leaves at each node where φ is held."""
        facets = self.sides[side]
        return self._share(facets[among(facets, self._dirichlet_facets)])

    def through_facets(self, side: str, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The area of each of a side's facets, and its part of that side's total."""
        areas = self._over_facets(1, (side,), facets)
        flows = np.zeros(len(facets))
        for key, covered, density in self._outflows:
            on_it = among(facets, covered)
            if anywhere(self.comm, on_it):
                flows[on_it] += self._over_facets(density, (side, key), facets[on_it])
        on_it = among(facets, self._dirichlet_facets)
        if anywhere(self.comm, on_it):
            flows[on_it] += self._from_nodes(side, facets[on_it], areas[on_it])
        return areas, flows

    def _from_nodes(self, side: str, facets: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """What leaves at each Dirichlet node, shared among the facets there by their areas."""
        V = self.discrete.V
        left = self._consistent_flux(facets)
        flows = np.zeros(len(facets))
        # J·n shows how the flux slopes at a side's ends, but off the grid it also has noise.
        if self.discrete.field.is_aligned:
            flows = self._over_facets(self._outward, (side, self._dirichlet_sides), facets)
            left = left - self._at_nodes(facets)
        if not self.discrete.field.may_end_on(self._dirichlet_sides):
            left = left - self._share(facets) * self._parallel_loss
        nodes = V.dofmap.list[facet_nodes(V.ufl_element(), facets)]
        weights = areas[:, None] + 1e-300
        density = from_values(V, left / (nodal_sum(V, nodes, weights) + (left == 0)))
        flows = flows + (density.x.array[nodes] * weights).sum(axis=1)
        return self.domain.over_facets(facets, flows)

    def _over_facets(self, value: Expr, key: tuple, facets: np.ndarray) -> np.ndarray:
        """The integral over each."""
        space, ds = self.domain.cell_constants, self.terms.on_facets(key, facets)
        form = value * ufl.TestFunction(space) * ds
        return self.assembler.by_facet(form, space, len(facets))[:, 0]

    @cached_property
    def _outflows(self) -> list[tuple[Hashable, np.ndarray, Expr]]:
        """What leaves through some facets by a condition, or by a term of the user's on them."""
        domain = self.domain
        outflows: list[tuple[Hashable, np.ndarray, Expr]] = [
            (patch.side, patch.facets, self.terms.outflow(patch.condition, self.phi))
            for patch in self._natural
        ]
        for number, term in enumerate(self.discrete.problem.terms):
            if term.side:
                outflows.append((number, domain.facets(term.side), term.outflow(domain, self.phi)))
        return outflows

    @cached_property
    def _natural(self) -> list[Patch]:
        return [patch for patch in self.discrete.problem.patches if not self._is_dirichlet(patch)]

    @cached_property
    def _dirichlet_sides(self) -> tuple[str, ...]:
        natural = {patch.side for patch in self._natural}
        return tuple(p.side for p in self.discrete.problem.patches if p.side not in natural)

    @cached_property
    def _dirichlet_facets(self) -> np.ndarray:
        dirichlet = [
            p.facets for p in self.discrete.problem.patches if p.side in self._dirichlet_sides
        ]
        return np.concatenate([np.zeros((0, 2), np.int32), *dirichlet])

    def _is_dirichlet(self, patch: Patch) -> bool:
        """By a value, or by a transfer so strong that φ − ambient is lost to rounding."""
        if not isinstance(patch.condition, Transfer):
            return isinstance(patch.condition, Value)
        transfer, ambient = patch.condition.transfer, patch.condition.ambient
        ds = self.terms.on_facets(patch.side, patch.facets)
        flow = self.assembler.scalar(transfer * abs(self.phi - ambient) * ds)
        level = self.assembler.scalar(transfer * magnitude(ambient) * ds)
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

    def _consistent_flux(self, facets: np.ndarray) -> np.ndarray:
        """What leaves at a Dirichlet node is what its equation lacks.

        Where sides share a node, each gets its own integral of J·n there, and a share of the
        little that those integrals leave over.
        """
        everywhere = self._dirichlet_facets
        part = facets[among(facets, everywhere)]
        if not anywhere(self.comm, len(part) > 0):
            return np.zeros(1)
        share = self._share(part)
        flow = share * self._residual
        is_shared = (share > 0) & (share < 1)
        if anywhere(self.comm, is_shared):
            flow += is_shared * (self._at_nodes(part) - share * self._at_nodes(everywhere))
        return flow

    def _share(self, facets: np.ndarray) -> np.ndarray:
        """Of the Dirichlet facets at each node."""
        V = self.discrete.V
        return facets_at_nodes(V, facets) / self._held_at_nodes

    @cached_property
    def _held_at_nodes(self) -> np.ndarray:
        return np.maximum(facets_at_nodes(self.discrete.V, self._dirichlet_facets), 1)

    @property
    def _outward(self) -> Expr:
        make = partial(outflow, self.terms.problem, self.phi, self.conduction)
        return self.discrete.kept(("outflow", self.conduction), make)

    def _at_nodes(self, facets: np.ndarray) -> np.ndarray:
        """∮ J·n v, over some of the Dirichlet facets."""
        V = self.discrete.V
        chosen = among(self._dirichlet_facets, facets)
        return nodal_sum(
            V, V.dofmap.list[self._dirichlet_facets[chosen, 0]], self._by_facet[chosen]
        )

    @cached_property
    def _by_facet(self) -> np.ndarray:
        facets, discrete = self._dirichlet_facets, self.discrete
        ds = self.terms.on_facets((None, self._dirichlet_sides), facets)
        return self.assembler.by_facet(self._outward * discrete.v * ds, discrete.V, len(facets))

    @cached_property
    def _residual(self) -> np.ndarray:
        dirichlet = self._dirichlet_sides
        discrete, v = self.discrete, self.discrete.v
        terms = self.terms.picard.only(lambda row: row.side not in dirichlet)
        load, loss = discrete.kept(
            ("residual", dirichlet), lambda: (terms.load(v), terms.non_parallel(self.phi, v))
        )
        residual = self.assembler.vector(load, discrete.V)
        residual -= self.assembler.vector(loss, discrete.V)
        residual -= self.state.further_loss
        # The parallel flux cancels over a whole line, and leaving it out keeps its rounding out.
        if discrete.field.may_end_on(dirichlet):
            return residual - self._parallel_loss
        return residual

    @property
    def _parallel_loss(self) -> np.ndarray:
        return self.state.parallel_loss(self.discrete, self.by_slope)
