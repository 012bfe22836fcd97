"""The equation, a row to each coefficient. Its weak form is

    ∫ (parallel / ε) ∇∥φ ∇∥ψ + Σ ∫ (terms in the matrix) = Σ ∫ (loads) + ∫ (b·drive) ∇∥ψ.

`fem/terms.py` adds the two integrals along the field, the boundary conditions, the time
derivative and Newton's terms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ufl import cross, dot

from apfem.geometry.domain import Expr
from apfem.model.across import conducted
from apfem.model.field import Field

# What stands for ε = 0. φ is then its limit to the last digit, and φ′ / ε gives the limit's flux.
LIMIT = 1e-50

BUILT_IN = {"perpendicular", "hall", "reaction", "tie"}  # the terms that the schemes were made for

type Integrand = Callable[[Field, Expr, Expr, Expr], Expr]


@dataclass(frozen=True)
class Term:
    """One row of the table.

    Attributes:
        name: That of the coefficient, as an argument of `Problem` and in a case's `[equation]`.
        integrand: A function of (field, coefficient, φ, ψ) that is linear in the coefficient. A
            coefficient without one only enters other terms.
        default: The coefficient's value if none is given. `None` leaves the term out.
        is_vector: The coefficient has three physical components.
        may_be_tensor: It may also be a symmetric tensor, whose part across the field acts.
        is_positive: The coefficient is refused where it is zero or negative.
        in_matrix: The term is linear in φ. Otherwise it is a load, on the right side.
        is_symmetric: φ and ψ may change places.
        is_diffusive: It has no product of φ or ψ with the slope of the other, as convection has.
    """

    name: str
    integrand: Integrand | None = None
    default: float | None = None
    is_vector: bool = False
    may_be_tensor: bool = False
    is_positive: bool = False
    in_matrix: bool = True
    is_symmetric: bool = False
    is_diffusive: bool = False

    def is_left_out(self, coefficient: object) -> bool:
        """A term that need not be in the matrix is left out if it is plainly zero, too."""
        if self.default is not None:
            return False
        is_zero = isinstance(coefficient, Real) and coefficient == 0
        may_vanish = self.in_matrix and not (self.is_vector or self.is_positive)
        return coefficient is None or (is_zero and may_vanish)


def term(**properties: Any) -> Callable[[Integrand], Term]:
    """Make an integrand a row, under its own name."""
    return lambda integrand: Term(integrand.__name__, integrand, **properties)


epsilon = Term("epsilon", default=1.0, is_positive=True)
parallel = Term("parallel", default=1.0, is_positive=True)
flux_limit = Term("flux_limit", is_positive=True)


@term(default=1.0, may_be_tensor=True, is_positive=True, is_symmetric=True, is_diffusive=True)
def perpendicular(field: Field, k: Expr, phi: Expr, psi: Expr) -> Expr:
    grad = field.domain.grad
    return dot(conducted(field, k, grad(phi)), grad(psi))


capacity = Term("capacity", default=1.0, is_positive=True)


@term(is_diffusive=True)
def hall(field: Field, k: Expr, phi: Expr, psi: Expr) -> Expr:
    grad = field.domain.grad
    return dot(k * cross(field.b, grad(phi)), grad(psi))


@term(is_symmetric=True)
def reaction(field: Field, rate: Expr, phi: Expr, psi: Expr) -> Expr:
    return rate * phi * psi


@term(is_vector=True, in_matrix=False)
def drive(field: Field, flux: Expr, phi: Expr, psi: Expr) -> Expr:
    return dot(field.across(flux), field.domain.grad(psi))


direction = Term("direction", is_vector=True)
exact = Term("exact", in_matrix=False)


@term(default=0.0, in_matrix=False)
def source(field: Field, density: Expr, phi: Expr, psi: Expr) -> Expr:
    return density * psi
