"""From what a user gives for a row of the table, to its coefficient in UFL."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import ufl

from apfem.errors import InputError, Name
from apfem.geometry.domain import Domain, Expr, vector
from apfem.model.across import rows_of_tensor
from apfem.model.coefficients import Coefficient, as_expression, inputs
from apfem.model.components import listed
from apfem.model.terms import Term


class Taken(NamedTuple):
    """`argument` states the coefficient again, and `data` has each scalar in it."""

    coefficient: Expr | None
    argument: Expr | list | dict | None
    data: dict[Name, Expr]


def taken(domain: Domain, term: Term, value: Any, b: Expr | None) -> Taken:
    """`b` is the field's unit vector, once that is known."""
    key = str(Name(term.name))
    data: dict[Name, Expr] = {}

    def scalar(given: Coefficient, component: int | tuple[int, int] | None = None) -> Expr:
        name = Name(term.name, component=component)
        data[name] = as_expression(domain, str(name), given)
        if domain.incidence in inputs([data[name]]):
            raise InputError(f"{name}: incidence has a value only in a boundary condition")
        return data[name]

    if term.is_left_out(value):
        return Taken(None, None, data)
    if term.is_vector:
        components = [scalar(x, i) for i, x in enumerate(listed(domain, key, value, b))]
        if isinstance(value, Mapping) and "parallel" in value:  # which must follow a new field
            named = {name: as_expression(domain, key, x) for name, x in value.items()}
            return Taken(vector(components), named, data)
        return Taken(vector(components), components, data)
    if term.may_be_tensor and (rows := rows_of_tensor(domain, key, value)):
        entries = [[scalar(x, (i, j)) for j, x in enumerate(row)] for i, row in enumerate(rows)]
        return Taken(ufl.as_matrix(entries), entries, data)
    coefficient = scalar(value)
    return Taken(coefficient, coefficient, data)
