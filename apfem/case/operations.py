"""What the operators and functions of the expression language do, on numbers and in UFL."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from apfem.case.formula import Tree
from apfem.geometry.domain import magnitude

ARITHMETIC: dict[str, Any] = {
    "+": operator.add, "*": operator.mul, "/": operator.truediv, "**": operator.pow,
    "negative": operator.neg, "abs": magnitude,
}  # fmt: skip
SAME_NAME = [
    "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp", "sqrt",
]  # fmt: skip
ON_NUMBERS: dict[str, Any] = ARITHMETIC | {name: getattr(np, name) for name in SAME_NAME} | {
    "log": np.log, "log10": np.log10, "min": np.minimum, "max": np.maximum,
    "erf": lambda x: np.float64(math.erf(x)),
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal,
    "!=": np.not_equal, "and": np.logical_and, "or": np.logical_or,
    "where": lambda condition, a, b: a if condition else b,
}  # fmt: skip
ON_UFL: dict[str, Any] = ARITHMETIC | {name: getattr(ufl, name) for name in SAME_NAME} | {
    "log": ufl.ln, "log10": lambda x: ufl.ln(x) / np.log(10), "erf": ufl.erf,
    # Plain min and max would swallow a value that is not a number.
    "min": lambda a, b: ufl.conditional(ufl.Or(ufl.lt(a, b), ufl.ne(a, a)), a, b),
    "max": lambda a, b: ufl.conditional(ufl.Or(ufl.gt(a, b), ufl.ne(a, a)), a, b),
    "<": ufl.lt, "<=": ufl.le, ">": ufl.gt, ">=": ufl.ge, "==": ufl.eq, "!=": ufl.ne,
    "and": ufl.And, "or": ufl.Or, "where": ufl.conditional,
}  # fmt: skip
# By each of the arguments. A condition has none.
PARTIALS: dict[str, Callable[..., list]] = {
    "+": lambda a, b: [1, 1], "negative": lambda a: [-1], "abs": lambda a: [np.sign(a)],
    "*": lambda a, b: [b, a], "/": lambda a, b: [1 / b, -a / b / b],
    "**": lambda a, b: [b and b * a ** (b - 1), a and a**b * np.log(a)],
    "sqrt": lambda a: [0.5 / np.sqrt(a)], "exp": lambda a: [np.exp(a)],
    "log": lambda a: [1 / a], "log10": lambda a: [1 / a / np.log(10)],
    "sin": lambda a: [np.cos(a)], "cos": lambda a: [-np.sin(a)], "tan": lambda a: [np.cos(a) ** -2],
    "asin": lambda a: [(1 - a**2) ** -0.5], "acos": lambda a: [-((1 - a**2) ** -0.5)],
    "atan": lambda a: [1 / (1 + a**2)],
    "atan2": lambda a, b: [b / (a**2 + b**2), -a / (a**2 + b**2)],
    "sinh": lambda a: [np.cosh(a)], "cosh": lambda a: [np.sinh(a)],
    "tanh": lambda a: [np.cosh(a) ** -2], "erf": lambda a: [2 * np.exp(-(a**2)) / np.pi**0.5],
    "min": lambda a, b: [a <= b, a > b], "max": lambda a, b: [a >= b, a < b],
    "where": lambda condition, a, b: [0, condition, not condition],
}  # fmt: skip


def slope(tree: Tree, value: Callable[[Tree], Any], of_name: Callable[[str], float]) -> float:
    """That of a number, by the chain rule. Differences would lose a small part of a large sum."""
    if isinstance(tree, str):
        return of_name(tree)
    if isinstance(tree, float) or tree.operation not in PARTIALS:
        return 0.0
    with np.errstate(all="ignore"):
        partials = PARTIALS[tree.operation](*map(value, tree.arguments))
        pairs = zip(partials, tree.arguments, strict=True)
        terms = [(outer, slope(x, value, of_name)) for outer, x in pairs if outer]
        return float(sum(outer * inner for outer, inner in terms if inner))
