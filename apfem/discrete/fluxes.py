"""The flux of a solution: its mean in each cell, and its total through each side."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.discretization import Discretization
from apfem.domain.domain import WHOLE_BOUNDARY, Expr
from apfem.forms.measures import Measure, facet_measures
from apfem.problem.boundary import Value, among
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

    def through_sides(self, conducted: Expr) -> dict[str, float]:
        """The outward total of each side. They balance the sources as well as the solve does."""
        totals = dict.fromkeys(self._sides, 0.0)
        if self.discrete.valued:
            totals = self._through_values(conducted)
        for patch in self.discrete.problem.patches:
            for side, facets in self._sides.items():
                shared = facets[among(facets, patch.facets)]
                if not isinstance(patch.condition, Value) and anywhere(self.comm, len(shared) > 0):
                    outflow = self.terms.outflow(patch.condition, self.phi)
                    ds = self._measure((side, patch.side), shared)
                    totals[side] += self.assembler.scalar(outflow * ds)
        return totals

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

    def _through_values(self, conducted: Expr) -> dict[str, float]:
        """What leaves at a fixed node is what its equation lacks.

        Where sides share a node, each gets its own integral of J·n there, and a share of the
        little that those integrals leave over.
        """
        discrete = self.discrete
        valued = np.concatenate([patch.facets for patch in discrete.valued])
        parts = {side: facets[among(facets, valued)] for side, facets in self._sides.items()}
        everyone = np.maximum(discrete.facets_at_nodes(valued), 1)
        shares = {side: discrete.facets_at_nodes(part) / everyone for side, part in parts.items()}
        outward = ufl.dot(self.terms.flux(self.phi, conducted), self.domain.surface()[0])

        def integral(name: str | None, facets: np.ndarray) -> np.ndarray:
            form = outward * discrete.v * self._measure(name, facets)
            return self.assembler.vector(form, discrete.V)

        lacking, totals = self._residual(conducted), {}
        for side, share in shares.items():
            totals[side] = total(self.comm, share * lacking)
            if anywhere(self.comm, is_shared := (share > 0) & (share < 1)):
                excess = integral(side, parts[side]) - share * integral(None, valued)
                totals[side] += total(self.comm, excess[is_shared])
        return totals

    def _residual(self, conducted: Expr) -> np.ndarray:
        discrete, terms, v = self.discrete, self.terms, self.discrete.v
        form = terms.load(v) - terms.slow(self.phi, v)
        along = self.domain.along
        # The parallel flux cancels over a whole line, and leaving it out keeps its rounding out.
        if not along or {f"{along}_min", f"{along}_max"} & {p.side for p in discrete.valued}:
            form -= conducted * terms.slope(v) * terms.dx
            form += terms.parallel_load(terms.slope(v)) or 0
        return self.assembler.vector(form, discrete.V)

    def _measure(self, key: object, facets: np.ndarray) -> Measure:
        """Kept, so that the forms of one time step are recognised at the next."""
        if key not in self._measures:
            (self._measures[key],) = facet_measures(self.domain, self.terms.quadrature, [facets])
        return self._measures[key]
