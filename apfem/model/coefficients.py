"""What a coefficient can be, and what it depends on."""

from collections.abc import Iterable
from numbers import Real

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type, strip_variables

from apfem.errors import InputError
from apfem.geometry.domain import Domain, Expr
from apfem.model.sampled import Sampled, sampled_in, with_chain_rule

type Coefficient = float | Expr


def as_expression(domain: Domain, key: str, value: Coefficient) -> Expr:
    """Numbers become constants, so that changing one compiles nothing."""
    if isinstance(value, Real | ufl.classes.ScalarValue | ufl.classes.Zero):
        return fem.Constant(domain.ufl_domain, float(value))
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
        raise InputError(f"{key}: expected a number or a scalar UFL expression, not {value!r:.60}")
    if any(mesh != domain.ufl_domain for mesh in ufl.domain.extract_domains(value)):
        raise InputError(f"{key}: it is defined on another grid or mesh")
    return with_chain_rule(value)


def inputs(expressions: Iterable[Expr | ufl.Form]) -> set[Expr]:
    """The constants and functions that these depend on, through sampled data too."""
    found: set[Expr] = set()
    for expression in expressions:
        found |= extract_type(expression, (ufl.Constant, ufl.Coefficient))
    arguments = [term.arguments_at for term in found if isinstance(term, Sampled)]
    return found | inputs(arguments) if arguments else found


def substituted(expression: Expr, domain: Domain, mapping: dict[Expr, Expr]) -> Expr:
    """With symbols replaced, inside sampled data too. The mapping learns what became of those."""
    for term in sampled_in(expression):
        if term not in mapping:
            mapping[term] = term.at(domain, list(substituted(term.arguments_at, domain, mapping)))
    return ufl.replace(expression, mapping)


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
