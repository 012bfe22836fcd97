"""A vector by the names of its components, or as one function of the coordinates."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl

from apfem.errors import InputError
from apfem.geometry.domain import Domain, Expr
from apfem.model.callables import is_function, split
from apfem.model.coefficients import Coefficient, as_expression

type Components = Sequence[Coefficient] | Mapping[str, Coefficient] | Expr  # or a function


def listed(domain: Domain, key: str, components: Any, b: Expr | None = None) -> Any:
    """The physical components, in whichever way they were given."""
    if isinstance(components, Mapping) or is_function(components):
        components = in_order(domain, key, components, b)
    is_expression = isinstance(components, ufl.core.expr.Expr)
    is_scalar = isinstance(components, Real) or (is_expression and not components.ufl_shape)
    least = len(domain.position)
    if is_scalar or not least <= len(components) <= 3:
        raise InputError(f"{key}: expected {'2 or 3' if least == 2 else '3'} components")
    return components


def in_order(domain: Domain, key: str, named: Any, b: Expr | None = None) -> list[Coefficient]:
    """The physical components, from their names or from a function that returns them all.

    Those that are not named are zero. Given the field's unit vector `b`, one may be `parallel`.
    """
    if not isinstance(named, Mapping):
        return list(split(domain, key, named))
    known = _directions(domain)
    if b is not None:
        known.setdefault("parallel", list(b))
    total: list[Expr] = [0, 0, 0]
    by_lowercase = {name.lower(): unit for name, unit in known.items()}
    for name, value in named.items():
        unit = known.get(name, by_lowercase.get(str(name).lower()))
        if unit is None:
            raise InputError(f"{key}.{name}: the components here are {', '.join(known)}")
        size = as_expression(domain, f"{key}.{name}", value)
        total = [x + size * part for x, part in zip(total, unit, strict=True)]
    return total


def _directions(domain: Domain) -> dict[str, list]:
    """φ runs anticlockwise seen from above, so that (R, φ, Z) is right-handed."""
    e = np.eye(3, dtype=int)
    axes = domain.position_names
    units = dict(zip(axes, e.tolist(), strict=False))
    if domain.axisymmetric:
        return {"R": e[0].tolist(), "phi": (-e[2]).tolist(), "Z": e[1].tolist()} | units
    letters = [name.lower() for name in axes]
    unused = set("xyz") - set(letters)
    if len(axes) == 2 and len(unused) == 1:
        is_right_handed = "".join(letters) in "xyzx"
        units[unused.pop()] = (e[2] * (1 if is_right_handed else -1)).tolist()
    if letters[:2] == ["x", "y"]:
        X, Y, *_ = domain.position
        R = ufl.max_value(ufl.sqrt(X**2 + Y**2), 1e-150)
        units = {"R": [X / R, Y / R, 0], "phi": [-Y / R, X / R, 0]} | units
    return units
