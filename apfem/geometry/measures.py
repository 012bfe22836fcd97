"""Integrals over physical space, on a mesh that stays in its own coordinates."""

from dataclasses import dataclass

import ufl

type Expr = ufl.core.expr.Expr


@dataclass(frozen=True)
class Measure:
    """A UFL measure that carries the metric, so that forms need not."""

    weight: Expr
    measure: ufl.Measure

    def __call__(self, *, degree: int) -> "Measure":
        """With the Gauss rule that is exact to this degree."""
        return Measure(self.weight, self.measure(metadata={"quadrature_degree": degree}))

    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        if isinstance(integrand, ufl.classes.Zero):
            return ufl.Form([])
        return integrand * self.weight * self.measure
