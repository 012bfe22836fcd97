"""What a coefficient can be, and what it depends on."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import cast

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type, strip_variables

from apfem.errors import InputError, under
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.symbols import Unknown
from apfem.model.callables import Function, from_function, is_function
from apfem.model.gridded import gridded
from apfem.model.sampled import Sampled, sampled_in, with_chain_rule
from apfem.model.tagged import DEFAULT, Default, Tagged

type Coefficient = float | Expr  # or an array or a function, until `as_expression` has seen it


def as_expression(domain: Domain, key: str, value: Coefficient) -> Expr:
    """Numbers become constants, so that changing one compiles nothing."""
    if isinstance(value, Default):
        return Tagged(domain, value, DEFAULT)
    if isinstance(value, Real | ufl.classes.ScalarValue | ufl.classes.Zero):
        return fem.Constant(domain.ufl_domain, float(value))
    if hasattr(value, "__array__") and hasattr(value, "ndim"):
        with under(key):
            data = gridded(domain, value) if value.ndim else np.asarray(value).item()
        return as_expression(domain, key, data)
    if is_function(value):
        return from_function(domain, key, cast(Function, value))
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
        raise InputError(
            f"{key}: expected a number or a scalar UFL expression, or an array or a function of "
            f"the coordinates, not {value!r:.60}"
        )
    if any(mesh != domain.ufl_domain for mesh in ufl.domain.extract_domains(value)):
        raise InputError(f"{key}: it is defined on another grid or mesh")
    return with_chain_rule(value)


class Integral(fem.Constant):
    """That of `integrand` over the domain. A discretization gives it its value."""

    def __init__(self, domain: Domain, integrand: Expr, value: float = np.nan) -> None:
        super().__init__(domain.ufl_domain, value)
        self.integrand = integrand


def integral(domain: Domain, integrand: Coefficient) -> Expr:
    """The integral over the domain, as a factor in a coefficient.

    Each solve takes it anew, by the rule that it assembles with. So a source that is divided by its
    own integral gives exactly the stated power, on any mesh.

    Args:
        domain: A `Grid` or a `Mesh`.
        integrand: A coefficient. It may use `domain.time`, but no unknown.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> shape = ufl.exp(-20 * grid.coordinates[0] ** 2)
        >>> source = 3e6 * shape / apfem.integral(grid, shape)
        >>> problem = apfem.Problem(grid, source=source, boundary={"x_max": apfem.Value(0)})
        >>> round(apfem.solve(problem).boundary_flux["x_max"])
        3000000
    """
    integrand = as_expression(domain, "integral", integrand)
    if has_unknown([integrand]) or domain.incidence in inputs([integrand]):
        raise InputError("integral: what it integrates may use t, but no unknown and no incidence")
    return Integral(domain, integrand)


def inputs(expressions: Iterable[Expr | ufl.Form]) -> set[Expr]:
    """The constants and functions that these depend on, through sampled data and integrals too."""
    found: set[Expr] = set()
    for expression in expressions:
        found |= extract_type(expression, (ufl.Constant, ufl.Coefficient))
    sampled = [term for term in found if isinstance(term, Sampled)]
    found |= {term.values for term in sampled if term.values is not None}
    inner = [term.arguments_at for term in sampled]
    inner += [term.integrand for term in found if isinstance(term, Integral)]
    return found | inputs(inner) if inner else found


def has_unknown(expressions: Iterable[Expr | ufl.Form]) -> bool:
    """φ, or any other of several unknowns."""
    return any(isinstance(term, Unknown) for term in inputs(expressions))


def integrals_in(expressions: Iterable[Expr]) -> list[Integral]:
    """Each after those that are inside it."""
    found = [term for term in inputs(expressions) if isinstance(term, Integral)]
    return sorted(found, key=lambda term: term.count())


def substituted(expression: Expr, domain: Domain, mapping: dict[Expr, Expr]) -> Expr:
    """With symbols replaced, inside sampled data and integrals too. The mapping learns of those."""
    for term in sorted(extract_type(expression, Integral), key=lambda term: term.count()):
        if term not in mapping:
            integrand = substituted(term.integrand, domain, mapping)
            is_same = integrand == term.integrand
            mapping[term] = term if is_same else Integral(domain, integrand, float(term.value))
    for term in sampled_in(expression):
        if term not in mapping:
            arguments = list(substituted(term.arguments_at, domain, mapping))
            mapping[term] = term.at(domain, arguments, mapping.get(term.values, term.values))
    return ufl.replace(expression, mapping)


def piecewise(pieces: Sequence[tuple[Expr, Expr]], elsewhere: Expr) -> Expr:
    """From (indicator, value) pairs. The data in a value need cover only its own cells."""

    def confined(value: Expr, indicator: Expr) -> Expr:
        return ufl.replace(value, {term: term.only_where(indicator) for term in sampled_in(value)})

    result = confined(elsewhere, 1 - sum(indicator for indicator, _ in pieces))
    for indicator, value in pieces:
        result = ufl.conditional(ufl.gt(indicator, 0.5), confined(value, indicator), result)
    return result


def derivative(expression: Expr, part: Expr) -> Expr:
    """The derivative with respect to a part of the expression, through sampled data too."""
    result = _partial(expression, part)
    for term in sampled_in(expression):
        for i, argument in enumerate(term.arguments_at):
            if part in inputs([argument]):
                result += _partial(expression, term) * term.slopes[i] * derivative(argument, part)
    return result


def _partial(expression: Expr, part: Expr) -> Expr:
    variable = ufl.variable(part)
    result = expand_derivatives(ufl.diff(ufl.replace(expression, {part: variable}), variable))
    # A variable's serial number would enter the signature, and force a new compilation.
    return strip_variables(result)
