"""The matrix of the relaxed scheme, for a field that need not follow the mesh.

    slow(φ, v) + ∫ r ∇∥φ ∇∥v + ∫° r° ∇∥φ ∇∥v

∫° is the reduced rule, with one Gauss point fewer on each axis than the element has nodes. It
asks so little of ∇∥φ that φ does not lock. r and r° are what it holds of the conductivity.
"""

import ufl

from apfem.domain.domain import Domain, Expr
from apfem.forms.measures import cell_measure


def reduced_quadrature(domain: Domain, degree: int) -> int:
    """The lowest rule that is exact for a uniform field, but for the modes that would lock."""
    return 2 * degree - (2 if domain.is_simplicial else 1)


def parallel(domain: Domain, quadrature: int, r: Expr, du: Expr, dv: Expr) -> ufl.Form:
    return r * du * dv * cell_measure(domain, quadrature)
