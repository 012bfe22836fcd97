"""The forms of Degond, Deluzet and Negulescu, under their names.

With φ = φ̄ + φ′, a mean φ̄ that is constant along lines and a fluctuation φ′ of zero mean:

    (AP1)   a₂(φ̄, ψ̄) = (f, ψ̄) − c(φ′, ψ̄)
    (AP2)   a(φ′, ψ′) + b(P̄, ψ′) = ε (f′, ψ′) − ε c(ψ′, φ̄),      b(Q̄, φ′) = 0

Every integral is over the whole domain, which absorbs the paper's factors 1/L_z.
"""

from dataclasses import dataclass

import ufl
from dolfinx import fem

from apfem.domain.domain import Expr
from apfem.forms.terms import Terms


@dataclass(frozen=True)
class PaperForms:
    """`epsilon` is a constant: any variation of the anisotropy belongs to `A_z`."""

    terms: Terms
    epsilon: Expr
    A_z: Expr

    def a0(self, phi: Expr, psi: Expr) -> ufl.Form:
        """∫ A_z ∂zφ ∂zψ."""
        return self.terms.parallel(self.terms.slope(phi), self.terms.slope(psi), self.A_z)

    def a1(self, phi: Expr, psi: Expr) -> ufl.Form:
        """∫ A⊥ ∇⊥φ·∇⊥ψ, and with it any other term that does not grow as 1/ε."""
        return self.terms.slow(phi, psi)

    def a2(self, phi_mean: Expr, psi_mean: Expr) -> ufl.Form:
        """∫ Ā⊥ ∇⊥φ̄·∇⊥ψ̄. On functions that are constant along lines, a₁ averages A⊥ itself."""
        return self.a1(phi_mean, psi_mean)

    def b(self, P: Expr, psi: Expr) -> ufl.Form:
        """∫ P̄ ψ′."""
        return P * psi * self.terms.dx

    def c(self, phi: Expr, psi_mean: Expr) -> ufl.Form:
        """∫ A⊥′ ∇⊥φ′·∇⊥ψ̄. The mean of A⊥ adds nothing, since φ′ has none."""
        return self.a1(phi, psi_mean)

    def d(self, chi: Expr, psi: Expr) -> ufl.Form:
        """The non-local d(φ′, ψ′), kept sparse through the χ̄ with b(χ̄, w̄) = c(φ′, w̄)."""
        return self.b(chi, psi)

    def a(self, phi: Expr, chi: Expr, psi: Expr) -> ufl.Form:
        """a₀ + ε a₁ − ε d."""
        return self.a0(phi, psi) + self.epsilon * (self.a1(phi, psi) - self.d(chi, psi))

    def ap2(self, V: fem.FunctionSpace, W: fem.FunctionSpace) -> ufl.Form:
        """The left side of (AP2), for (φ′, P̄, χ̄)."""
        mixed = ufl.MixedFunctionSpace(V, W, W.clone())
        (phi, P, chi), (psi, Q, w) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        constraint = self.b(P, psi) + self.b(Q, phi)
        return self.a(phi, chi, psi) + constraint + self.b(chi, w) - self.c(phi, w)

    def ap2_prime(self, V: fem.FunctionSpace, W: fem.FunctionSpace) -> ufl.Form:
        """The left side of (AP2′), for (φ′, P̄): without d, and so symmetric."""
        mixed = ufl.MixedFunctionSpace(V, W)
        (phi, P), (psi, Q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
        constraint = self.b(P, psi) + self.b(Q, phi)
        return self.a0(phi, psi) + self.epsilon * self.a1(phi, psi) + constraint
