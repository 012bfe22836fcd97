"""What the operators and functions of the expression language do, on numbers and in UFL."""

import math
import operator
from typing import Any

import numpy as np
import ufl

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
