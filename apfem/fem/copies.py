"""An expression in each period of a domain whose mesh covers only the first."""

import numpy as np
import ufl
from dolfinx import fem

from apfem.geometry.domain import Domain, Expr
from apfem.geometry.traced_mesh import TracedMesh
from apfem.model.coefficients import substituted
from apfem.model.sampled import sampled_in


def has_coordinates(expression: Expr) -> bool:
    is_own = bool(ufl.algorithms.extract_type(expression, ufl.SpatialCoordinate))
    return is_own or any(has_coordinates(term.arguments_at) for term in sampled_in(expression))


def on_each_copy(domain: Domain, expression: Expr) -> list[Expr]:
    """The first is the expression itself, and the only one if the others cannot differ."""
    if domain.copies == 1 or not has_coordinates(expression):
        return [expression]
    assert isinstance(domain, TracedMesh)
    x = ufl.SpatialCoordinate(domain.ufl_domain)
    period = domain.region.wall.period * np.eye(3)[domain.recipe.order[2]]
    shifts = (fem.Constant(domain.ufl_domain, k * period) for k in range(1, domain.copies))
    return [expression, *(substituted(expression, domain, {x: x + shift}) for shift in shifts)]
