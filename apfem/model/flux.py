"""The flux J of an equation: for any φ, and for the exact solution, which may manufacture data."""

from typing import Protocol

import ufl

from apfem.geometry.domain import Domain, Expr, length, magnitude
from apfem.model.across import conducted
from apfem.model.coefficients import derivative, inputs, substituted
from apfem.model.field import Field
from apfem.model.own_terms import conormal_flux
from apfem.model.sampled import with_chain_rule
from apfem.model.terms.equation import LIMIT

ROUNDING = 1e-14


class Equation(Protocol):
    """The part of a `Problem` that makes up its flux."""

    domain: Domain
    field: Field
    epsilon: Expr
    parallel: Expr
    flux_limit: Expr | None
    perpendicular: Expr
    hall: Expr | None
    drive: Expr | None
    exact: Expr | None

    @property
    def added_integrands(self) -> list[Expr]: ...


def conduction_across(equation: Equation, gradient: Expr) -> Expr:
    """K∇φ without its parallel part."""
    field = equation.field
    flux = conducted(field, equation.perpendicular, gradient)
    return flux if equation.hall is None else flux + equation.hall * ufl.cross(field.b, gradient)


def total_flux(equation: Equation, phi: Expr, conduction: Expr) -> Expr:
    """J, given the conduction along the field, (parallel / ε) ∇∥φ."""
    domain = equation.domain
    J = -conduction * equation.field.b - conduction_across(equation, domain.grad(phi))
    return domain.within(J if equation.drive is None else J + equation.drive)


def outflow(equation: Equation, phi: Expr, conduction: Expr) -> Expr:
    """What a `Flux` sets: J·n, and the flux of any added term that is integrated by parts."""
    domain = equation.domain
    added = (conormal_flux(domain, integrand, phi) for integrand in equation.added_integrands)
    return sum(added, ufl.dot(total_flux(equation, phi, conduction), domain.normal))


def exact_conduction(equation: Equation) -> Expr:
    """(parallel / ε) ∇∥ of the exact solution, within the flux limit."""
    f = equation.parallel / equation.epsilon * _exact_slope(equation)
    q = equation.flux_limit
    return at_exact(equation, f if q is None else f / (1 + magnitude(f) / q))


def exact_outflow(equation: Equation) -> Expr:
    flux = outflow(equation, equation.exact, exact_conduction(equation))
    return with_chain_rule(at_exact(equation, flux))


def at_exact(equation: Equation, expression: Expr) -> Expr:
    domain = equation.domain
    if domain.unknown not in inputs([expression]):
        return expression
    return substituted(expression, domain, {domain.unknown: equation.exact})


def _exact_slope(equation: Equation) -> Expr:
    """∇∥ of the exact solution, which will be divided by ε.

    Where the slope of its limit cancels only to rounding, that noise would swamp the true
    slope, so the slope of the part that is linear in ε stands in for it.
    """
    exact, field = equation.exact, equation.field
    direct = field.slope(exact)
    linear_part = derivative(exact, equation.epsilon) * equation.epsilon
    has_linear_part = not isinstance(linear_part, ufl.classes.Zero)
    linear = field.slope(linear_part) if has_linear_part else 0
    noise = ROUNDING * length(equation.domain.grad(exact))
    if field.is_aligned and not has_linear_part:  # it may have a real slope below that noise
        noise = ufl.conditional(ufl.le(equation.epsilon, LIMIT), noise, 0)
    return ufl.conditional(ufl.le(abs(direct - linear), noise), linear, direct)
