"""The flux of a solution: its mean in each cell, and its total through each side."""

from functools import cached_property

import numpy as np
import ufl

from apfem.fem.discretization import Discretization
from apfem.fem.functions import facets_at_nodes
from apfem.fem.state import State
from apfem.geometry.domain import WHOLE_BOUNDARY, Expr
from apfem.model.boundary import Patch, Transfer, Value, among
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
        patches = self.discrete.problem.patches
        held = [patch for patch in patches if self._is_held(patch)]
        totals = self._through_held(held) if held else dict.fromkeys(self._sides, 0.0)
        for patch in (p for p in patches if p.side not in {h.side for h in held}):
            for side, facets in self._sides.items():
                shared = facets[among(facets, patch.facets)]
                if anywhere(self.comm, len(shared) > 0):
                    outflow = self.terms.outflow(patch.condition, self.phi)
                    ds = self.terms.on_facets((side, patch.side), shared)
                    totals[side] += self.assembler.scalar(outflow * ds)
        return totals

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
    def _sides(self) -> dict[str, np.ndarray]:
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

    def _through_held(self, held: list[Patch]) -> dict[str, float]:
        """What leaves at a held node is what its equation lacks.

        Where sides share a node, each gets its own integral of J·n there, and a share of the
        little that those integrals leave over.
        """
        discrete = self.discrete
        on_held = np.concatenate([patch.facets for patch in held])
        names = tuple(patch.side for patch in held)
        parts = {side: facets[among(facets, on_held)] for side, facets in self._sides.items()}
        everyone = np.maximum(facets_at_nodes(discrete.V, on_held), 1)
        shares = {
            side: facets_at_nodes(discrete.V, part) / everyone for side, part in parts.items()
        }
        outward = ufl.dot(self.J, self.domain.normal)

        def integral(name: str | None, facets: np.ndarray) -> np.ndarray:
            form = outward * discrete.v * self.terms.on_facets((name, names), facets)
            return self.assembler.vector(form, discrete.V)

        lacking, totals = self._residual(names), {}
        for side, share in shares.items():
            totals[side] = total(self.comm, share * lacking)
            if anywhere(self.comm, is_shared := (share > 0) & (share < 1)):
                excess = integral(side, parts[side]) - share * integral(None, on_held)
                totals[side] += total(self.comm, excess[is_shared])
        return totals

    def _residual(self, held: tuple[str, ...]) -> np.ndarray:
        discrete, terms, v = self.discrete, self.terms.without(held), self.discrete.v
        lacking = self.assembler.vector(terms.load(v) - terms.non_parallel(self.phi, v), discrete.V)
        # The parallel flux cancels over a whole line, and leaving it out keeps its rounding out.
        if discrete.field.may_end_on(held):
            return lacking - self.state.parallel_loss(discrete, self.conduction)
        return lacking
