"""One figure's derivative, by what a user has at hand: a constant, a function or an array."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.derivatives import Derivatives
from apfem.errors import InputError, suggestion
from apfem.fem.functions import from_values
from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import as_expression
from apfem.model.gridded import Followed
from apfem.model.restate import array_of, moved, original, settable
from apfem.model.sampled import Sampled
from apfem.post.figures import Figure, Figures, every_figure, of_integral
from apfem.post.solution import Solution

MOST_VALUES = 2000  # of a field that takes a solve for each


def derivative(
    derivatives: Derivatives,
    solution: Solution,
    stated_on: Domain,
    figure: str | Expr,
    by: Any,
    figures: Figures | None,
) -> Any:
    """`figures` are the user's own."""
    expressions = derivatives.run.problem.expressions()
    if isinstance(figure, str):
        pick = partial(_named, figure, figures)
    else:
        figure = as_expression(stated_on, "derivative: the figure", figure)
        expressions = [*expressions, figure]
        pick = partial(_integral, figure, stated_on)
    functional = pick(solution).functional
    if functional and functional.integrand is not None:
        expressions = [*expressions, functional.integrand]
    symbols = _symbols(by, expressions)
    adjoint = None
    if isinstance(symbols[0], fem.Function | Followed):
        moving = dict.fromkeys(symbols, 0)
        if obstacle := derivatives.obstacle(moving):
            raise InputError(f"derivative: there is none by a function or an array, as {obstacle}")
        derivatives.warn_of_jumps("derivative", moving, expressions)
        adjoint = derivatives.adjoint(functional, symbols) if functional else None
    total: Any = 0
    for symbol in symbols:
        if adjoint is None:
            slopes = _one_by_one(derivatives, solution, pick, symbol)
        elif isinstance(symbol, fem.Function):
            slopes = adjoint.by_function(symbol)
        else:
            slopes = adjoint.by_table(symbol)
        total = total + (symbol.as_given(slopes) if isinstance(symbol, Followed) else slopes)
    if hasattr(by, "dims"):
        return by.copy(data=total)
    return total if np.ndim(total) else float(total)


def _named(name: str, figures: Figures | None, solution: Solution) -> Figure:
    found = every_figure(solution, figures)
    if name not in found:
        raise InputError(f"derivative: there is no figure '{name}'; {suggestion(name, found)}")
    return found[name]


def _integral(integrand: Expr, stated_on: Domain, solution: Solution) -> Figure:
    if solution.domain.ufl_domain is not stated_on.ufl_domain:
        integrand = moved("derivative", integrand, stated_on, solution.domain)
    return of_integral(solution, integrand, solution.integrate(integrand))


def _symbols(by: Any, expressions: list[Expr]) -> list[Expr]:
    """An array has a copy in each coefficient that uses it."""
    if isinstance(by, Sampled) and by.values is not None:
        by = by.values
    terms = dict.fromkeys(map(original, settable(expressions)))
    found = [x for x in terms if x is by or (isinstance(x, Followed) and x.given is by)]
    if found:
        return found
    is_expression = isinstance(by, ufl.core.expr.Expr)
    if isinstance(by, fem.Constant | fem.Function) or (hasattr(by, "ndim") and not is_expression):
        raise InputError(
            "derivative: the problem as it was solved does not use this. Pass the very object that "
            "it was given. A function or an array must be on the mesh that was solved on"
        )
    raise InputError(f"derivative: expected a Constant, a Function or an array, not {by!r:.60}")


def _one_by_one(
    derivatives: Derivatives, solution: Solution, pick: Callable[[Solution], Figure], symbol: Expr
) -> np.ndarray:
    """A tangent solve for each of its values."""
    slopes = np.zeros_like(array_of(symbol))
    for unit in _unit_directions(symbol):
        found = derivatives.along(solution, {"derivative": {symbol: unit}}, lambda x: {"": pick(x)})
        slopes += found["derivative"][""] * unit
    return slopes


def _unit_directions(symbol: Expr) -> Iterator[np.ndarray]:
    count = array_of(symbol).size
    numbers = np.arange(count).reshape(array_of(symbol).shape)
    if isinstance(symbol, fem.Function):
        nodes, size = symbol.x.index_map, symbol.x.block_size
        count = nodes.size_global * size
        own = np.arange(*np.multiply(nodes.local_range, size), dtype=float)
        numbers = from_values(symbol.function_space, own).x.array
    if count > MOST_VALUES:
        raise InputError(
            f"derivative: no transposed solve gives this one, so each of the {count:,} values "
            f"would take a solve, and the limit is {MOST_VALUES:,}. The manual's page on "
            "derivatives lists the figures and the coefficients that one solve serves"
        )
    return ((numbers == i).astype(float) for i in range(count))
