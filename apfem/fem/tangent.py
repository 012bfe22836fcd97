"""Newton's terms: how the flux changes with φ through the conductivities and the drive.

A scheme adds them for its unknown to the left side, and for the last iterate to the right.
"""

from dataclasses import dataclass
from functools import cached_property

import ufl

from apfem.fem.terms import Terms
from apfem.geometry.domain import Expr
from apfem.model.coefficients import derivative, inputs


@dataclass(frozen=True)
class Tangent:
    """`weight` is 1 for Newton's method and 0 for Picard's.

    `trust` is the share of the iterate's slope along the field that is real. The rest is
    rounding or the mesh's error, which carries no flux.
    """

    terms: Terms
    weight: Expr
    trust: Expr

    @cached_property
    def growth(self) -> Expr:
        """What a unit of φ adds to the slope that drives the parallel flux."""
        terms, drive = self.terms, self.terms.parallel_drive
        slope = self.trust * terms.field.slope(terms.domain.unknown)
        change = self._derivative(terms.conductivity) * slope
        return (change if drive is None else change - self._derivative(drive)) / terms.conductivity

    def whole(self, u: Expr, v: Expr) -> ufl.Form:
        return self.across(u, v) + self.along(u, self.terms.field.slope(v))

    def along(self, u: Expr, dv: Expr) -> ufl.Form:
        return self.terms.parallel(self.growth * u, dv)

    def across(self, u: Expr, v: Expr) -> ufl.Form:
        return u * ufl.dot(self._change_across, self.terms.domain.grad(v)) * self.terms.dx

    @cached_property
    def is_zero(self) -> bool:
        return all(isinstance(x, ufl.classes.Zero) for x in (self.growth, self._change_across))

    @cached_property
    def _change_across(self) -> Expr:
        problem, b = self.terms.problem, self.terms.b
        gradient = problem.domain.grad(problem.domain.unknown)
        change = self._derivative(problem.perpendicular) * gradient
        if problem.hall is not None:
            change += self._derivative(problem.hall) * ufl.cross(b, gradient)
        if problem.drive is not None and not problem.is_manufactured:
            change -= ufl.as_vector([self._derivative(x) for x in problem.drive])
        return problem.field.across(change)

    def _derivative(self, coefficient: Expr) -> Expr:
        phi = self.terms.domain.unknown
        if phi not in inputs([coefficient]):
            return ufl.zero()
        slope = derivative(coefficient, phi)
        return self.weight * ufl.conditional(ufl.lt(abs(slope), 1e300), slope, 0)
