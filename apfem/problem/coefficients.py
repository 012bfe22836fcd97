"""What a coefficient can be, and what it depends on."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type, strip_variables

from apfem.domain.domain import Domain, Expr
from apfem.errors import InputError

type Coefficient = float | Expr


class Lookup(ufl.Coefficient):
    """A coefficient that NumPy computes from UFL arguments, such as a column of a table.

    `function` takes one row of arguments per point. It is called at the very points where
    the coefficient is needed, so nothing is lost to interpolation on the mesh.
    """

    def __init__(
        self,
        domain: Domain,
        arguments: Sequence[Expr],
        function: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(domain.symbolic_space())
        self.arguments_at, self.function = ufl.as_vector(arguments), function
        self._domain = domain

    def slope(self, index: int) -> "Lookup":
        """The derivative by one argument, as a difference on whichever side the table allows."""

        def difference(rows: np.ndarray) -> np.ndarray:
            step = np.zeros_like(rows)
            step[:, index] = 1e-7 * np.abs(rows[:, index]) + 1e-100
            for signed in step, -step:
                with suppress(InputError):
                    return (self.function(rows + signed) - self.function(rows)) / signed[:, index]
            return np.zeros(len(rows))

        return Lookup(self._domain, list(self.arguments_at), difference)


def as_expression(domain: Domain, key: str, value: Coefficient) -> Expr:
    """Numbers become constants, so that changing one compiles nothing."""
    if isinstance(value, Real | ufl.classes.ScalarValue | ufl.classes.Zero):
        return fem.Constant(domain.mesh, float(value))
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape:
        raise InputError(f"{key}: expected a number or a scalar UFL expression, not {value!r:.60}")
    if any(mesh != domain.mesh.ufl_domain() for mesh in ufl.domain.extract_domains(value)):
        raise InputError(f"{key}: it is defined on another grid or mesh")
    return value


def lookups(expression: Expr) -> list[Lookup]:
    return [term for term in extract_coefficients(expression) if isinstance(term, Lookup)]


def inputs(expressions: Iterable[Expr | ufl.Form]) -> set[Expr]:
    """The constants and functions that these depend on, through lookups too."""
    found: set[Expr] = set()
    for expression in expressions:
        found |= extract_type(expression, (ufl.Constant, ufl.Coefficient))
    arguments = [term.arguments_at for term in found if isinstance(term, Lookup)]
    return found | inputs(arguments) if arguments else found


def substituted(expression: Expr, domain: Domain, symbol: Expr, value: Expr) -> Expr:
    """The expression with a value in place of a symbol, inside lookups too."""
    mapping = {symbol: value}
    for term in lookups(expression):
        if symbol in inputs([term]):
            arguments = substituted(term.arguments_at, domain, symbol, value)
            mapping[term] = Lookup(domain, list(arguments), term.function)
    return ufl.replace(expression, mapping)


def derivative(expression: Expr, part: Expr) -> Expr:
    """The derivative with respect to a part of the expression, through lookups too."""
    result = _partial(expression, part)
    for term in lookups(expression):
        for i, argument in enumerate(term.arguments_at):
            if part in inputs([argument]):
                result += _partial(expression, term) * term.slope(i) * derivative(argument, part)
    return result


def _partial(expression: Expr, part: Expr) -> Expr:
    variable = ufl.variable(part)
    result = expand_derivatives(ufl.diff(ufl.replace(expression, {part: variable}), variable))
    # A variable's serial number would enter the signature, and force a new compilation.
    return strip_variables(result)
