"""The first-order change of an expression, as symbols in it move."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type, strip_variables

from apfem.fem.rows import FINITE, is_zero
from apfem.geometry.domain import Expr, magnitude
from apfem.geometry.metric import Measure
from apfem.model.coefficients import inputs
from apfem.model.sampled import Data, Sampled, sampled_in, with_chain_rule

type Directions = Mapping[Expr, Expr]  # in which each symbol moves


def variation(expression: Expr, directions: Directions, phi: Expr) -> Expr:
    """It is 0 where it has no value, as that of √φ at 0. `phi` stands for test functions there."""
    expression = with_chain_rule(ufl.as_ufl(expression))
    used = inputs([expression])
    total = ufl.zero()
    for symbol, direction in directions.items():
        change = _along(expression, symbol, direction) if symbol in used else ufl.zero()
        if not is_zero(change):
            arguments = extract_type(change, ufl.Argument)
            size = ufl.replace(change, {x: _filled(x.ufl_shape, phi) for x in arguments})
            total += ufl.conditional(ufl.lt(magnitude(size), FINITE), change, 0)
    return total


def varied(
    integrands: Iterable[tuple[Expr, Measure]], directions: Directions, phi: Expr
) -> ufl.Form:
    """That of a sum of integrals."""
    return sum((variation(x, directions, phi) * dx for x, dx in integrands), ufl.Form([]))


def _filled(shape: tuple[int, ...], value: Expr) -> Expr:
    return ufl.as_tensor([_filled(shape[1:], value)] * shape[0]) if shape else value


def _along(expression: Expr, symbol: Expr, direction: Expr) -> Expr:
    moves = {symbol: direction}
    for term in sampled_in(expression):
        if term is not symbol and symbol in inputs([term]):
            moves[term] = _of_data(term, symbol, direction)
    distance = ufl.Constant(ufl.domain.extract_unique_domain(symbol))
    variable = ufl.variable(distance)
    moved = ufl.replace(expression, {x: x + variable * move for x, move in moves.items()})
    slope = strip_variables(expand_derivatives(ufl.diff(moved, variable)))
    return ufl.replace(slope, {distance: ufl.zero()})


def _of_data(term: Sampled, symbol: Expr, direction: Expr) -> Expr:
    """Through the place where they are looked up, or through the array that holds them."""
    arguments = list(term.arguments_at)
    if term.values is symbol:
        rule = partial(_by_values, term.rule, symbol)
        return Sampled(term.domain, arguments, rule, values=direction)
    moving = [i for i, x in enumerate(arguments) if symbol in inputs([x])]
    return sum(
        (term.slopes[i] * _along(arguments[i], symbol, direction) for i in moving), ufl.zero()
    )


def _by_values(rule: Data, table: fem.Constant, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` are the change of the table, of which the largest is 1."""
    step = 1e-4 * (np.abs(np.nan_to_num(table.value * values)).max() or 1)
    ahead, behind = (rule(rows, values=table.value + x * values) for x in (step, -step))
    return (ahead - behind) / (2 * step)


def moves_a_jump(expressions: Iterable[Expr], symbols: Iterable[Expr]) -> bool:
    """Whether any decides between two values, other than by choosing the larger or the smaller."""
    moving = set(symbols)
    for expression in expressions:
        for choice in extract_type(expression, ufl.classes.Conditional):
            condition, *values = choice.ufl_operands
            compared = set(ufl.corealg.traversal.unique_pre_traversal(condition))
            is_continuous = compared.issuperset(values)
            if not is_continuous and moving & inputs([condition]):
                return True
        for ratio in extract_type(expression, ufl.classes.Division):  # a sign, as in x / |x|
            parts = ratio.ufl_operands
            has_abs = any(isinstance(x, ufl.classes.Abs) for x in parts)
            if has_abs and all(moving & inputs([x]) for x in parts):
                return True
    return False
