"""The flux of a solution: its mean in each cell, and its total through each side."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.discretization import Discretization
from apfem.domain.domain import WHOLE_BOUNDARY, Expr
from apfem.forms.measures import Measure, facet_measures
from apfem.problem.boundary import Patch, Transfer, Value, among
from apfem.runtime.parallel import anywhere, total


class Fluxes:
    """Fluxes from `phi`, and from what is `conducted` along the field, (parallel / ε) ∇∥φ."""

    def __init__(self, discrete: Discretization, phi: fem.Function) -> None:
        self.discrete, self.phi, self.comm = discrete, phi, discrete.comm
        self.domain, self.terms = discrete.domain, discrete.terms
        self.assembler = discrete.assembler
        self._measures: dict[object, Measure] = {}

    def cell_means(self, value: Expr) -> np.ndarray:
        """Means, unlike values at the centres, are right where a coefficient jumps in a cell."""
        space, dx = self.domain.cell_constants, self.terms.dx
        w = ufl.TestFunction(space)
        return self.assembler.vector(value * w * dx, space) / self.assembler.vector(w * dx, space)

    def through_sides(self, conducted: Expr, parallel_loss: np.ndarray) -> dict[str, float]:
        """The outward total of each side. They balance the sources as well as the solve does.

        `parallel_loss` is what each node loses along the field, by the scheme's own equations.
        """
        patches = self.discrete.problem.patches
        held = [patch for patch in patches if self._is_held(patch)]
        totals = dict.fromkeys(self._sides, 0.0)
        if held:
            totals = self._through_held(held, conducted, parallel_loss)
        for patch in patches:
            for side, facets in self._sides.items():
                shared = facets[among(facets, patch.facets)]
                if patch.side not in {h.side for h in held} and anywhere(
                    self.comm, len(shared) > 0
                ):
                    outflow = self.terms.outflow(patch.condition, self.phi)
                    ds = self._measure((side, patch.side), shared)
                    totals[side] += self.assembler.scalar(outflow * ds)
        return totals

    def _is_held(self, patch: Patch) -> bool:
        """By a value, or by a transfer so strong that φ − ambient is lost to rounding."""
        if not isinstance(patch.condition, Transfer):
            return isinstance(patch.condition, Value)
        transfer, ambient = patch.condition.transfer, patch.condition.ambient
        ds = self._measure(patch.side, patch.facets)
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
            if name in named or not any(facets is other for other in named.values())
        }
        return left | named or {WHOLE_BOUNDARY: domain.boundary}

    def _through_held(
        self, held: list[Patch], conducted: Expr, parallel_loss: np.ndarray
    ) -> dict[str, float]:
        """What leaves at a held node is what its equation lacks.

        Where sides share a node, each gets its own integral of J·n there, and a share of the
        little that those integrals leave over.
        """
        discrete = self.discrete
        valued = np.concatenate([patch.facets for patch in held])
        names = tuple(patch.side for patch in held)
        parts = {side: facets[among(facets, valued)] for side, facets in self._sides.items()}
        everyone = np.maximum(discrete.facets_at_nodes(valued), 1)
        shares = {side: discrete.facets_at_nodes(part) / everyone for side, part in parts.items()}
        outward = ufl.dot(self.terms.flux(self.phi, conducted), self.domain.surface()[0])

        def integral(name: str | None, facets: np.ndarray) -> np.ndarray:
            form = outward * discrete.v * self._measure((name, names), facets)
            return self.assembler.vector(form, discrete.V)

        lacking, totals = self._residual(names, parallel_loss), {}
        for side, share in shares.items():
            totals[side] = total(self.comm, share * lacking)
            if anywhere(self.comm, is_shared := (share > 0) & (share < 1)):
                excess = integral(side, parts[side]) - share * integral(None, valued)
                totals[side] += total(self.comm, excess[is_shared])
        return totals

    def _residual(self, held: tuple[str, ...], parallel_loss: np.ndarray) -> np.ndarray:
        discrete, terms, v = self.discrete, self.terms.without(held), self.discrete.v
        lacking = self.assembler.vector(terms.load(v) - terms.slow(self.phi, v), discrete.V)
        along = self.domain.along
        # The parallel flux cancels over a whole line, and leaving it out keeps its rounding out.
        if not along or {f"{along}_min", f"{along}_max"} & set(held):
            return lacking - parallel_loss
        return lacking

    def _measure(self, key: object, facets: np.ndarray) -> Measure:
        """Kept, so that the forms of one time step are recognised at the next."""
        if key not in self._measures:
            (self._measures[key],) = facet_measures(self.domain, self.terms.quadrature, [facets])
        return self._measures[key]
