"""Functions of NumPy arrays or of UFL expressions, so that a coefficient is written once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

type Field = Any  # a number, an array or a UFL expression


def _either(numeric: Callable[..., Field], symbolic: Callable[..., Field]) -> Callable[..., Field]:
    def function(*arguments: Field) -> Field:
        if any(isinstance(argument, ufl.core.expr.Expr) for argument in arguments):
            return symbolic(*arguments)
        return numeric(*arguments)

    return function


sin = _either(np.sin, ufl.sin)
cos = _either(np.cos, ufl.cos)
exp = _either(np.exp, ufl.exp)
log = _either(np.log, ufl.ln)
sqrt = _either(np.sqrt, ufl.sqrt)
tanh = _either(np.tanh, ufl.tanh)
maximum = _either(np.maximum, ufl.max_value)
where = _either(np.where, ufl.conditional)


def bump(shape: str, distance: Field, half_width: Field) -> Field:
    """About 1 within the half width and 0 far outside, by "where", "tanh" or "gaussian"."""
    z = distance / half_width
    if shape == "where":
        return where(abs(z) < 1, 1.0, 0.0)
    if shape == "tanh":
        return (tanh(2 * (z + 1)) - tanh(2 * (z - 1))) / 2
    return exp(-(z**2))
