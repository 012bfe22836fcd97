"""Integrals over physical space, on a mesh that stays in its own coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
import ufl

from apfem.domain.domain import Domain, Expr


@dataclass(frozen=True)
class Measure:
    """A UFL measure that carries the metric, so that forms need not."""

    weight: Expr
    measure: ufl.Measure

    def __rmul__(self, integrand: Expr) -> ufl.Form:
        if isinstance(integrand, ufl.classes.Zero):
            return ufl.Form([])
        return integrand * self.weight * self.measure


def quadrature_degree(domain: Domain, degree: int) -> int:
    """Exact for the mass matrix, with one more Gauss point in 2D, where it costs little."""
    quadrature = 2 * degree + (3 if domain.dim == 2 else 1)
    # Some rules for tetrahedra have a negative weight, which a steep conductivity would bring out.
    weights = basix.make_quadrature(domain.mesh.basix_cell(), quadrature)[1]
    return quadrature + int(weights.min() < 0)


def cell_measure(domain: Domain, quadrature: int) -> Measure:
    return Measure(domain.volume, ufl.dx(domain.mesh, degree=quadrature))


def facet_measures(domain: Domain, quadrature: int, parts: Sequence[np.ndarray]) -> list[Measure]:
    """One measure for each array of facets, all of which can share a form."""
    data = [(i, facets.ravel()) for i, facets in enumerate(parts)]
    ds = ufl.Measure(
        "ds", domain.mesh, subdomain_data=data, metadata={"quadrature_degree": quadrature}
    )
    area = domain.surface()[1]
    return [Measure(area, ds(i)) for i in range(len(parts))]
