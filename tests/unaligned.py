"""Benchmarks whose fields ignore the grid."""

import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from helpers import WORLD, case
from ufl import cos, pi, sin

import apfem

CURVED = "sin(pi*y + alpha*(y^2 - y)*cos(m*pi*x)) + epsilon*cos(2*pi*x)*sin(pi*y)"
SOVINEC = {
    "grid.*.range": [-0.5, 0.5],
    "field.direction": ["cos(pi*x)*sin(pi*y)", "-sin(pi*x)*cos(pi*y)"],
    "equation.exact": "cos(pi*x)*cos(pi*y)",
    "equation.source": "2*pi^2*cos(pi*x)*cos(pi*y)",
    "boundary": {"boundary": {"value": 0}},
}


def problem(name, cells, epsilon, changes=None):
    keys = {"grid.*.cells": cells, "equation.epsilon": epsilon} | (changes or {})
    return case(SOVINEC | keys, "curved") if name == "sovinec" else case(keys, name)


def on_triangles(name, cells):
    """The same three problems at ε = 1e-10, on squares cut in two."""
    mesh = meshes.create_unit_square(WORLD, cells, cells)
    walls = meshes.locate_entities_boundary(mesh, 1, lambda x: abs(x[1] - 0.5) > 0.5 - 1e-9)
    domain, epsilon = apfem.Mesh(mesh, {1: walls}), fem.Constant(mesh, 1e-10)
    x, y = domain.coordinates
    psi, profile = {
        "curved": (pi * y + 2 * (y * y - y) * cos(pi * x), sin),
        "sovinec": (sin(pi * x) * sin(pi * y), ufl.as_ufl),
        "island": (
            (y - 0.5) ** 2 / 2 + 0.05 * sin(pi * y) ** 2 * cos(2 * pi * x),
            lambda psi: sin(10 * (psi - 1 / 8)),
        ),
    }[name]
    return apfem.Problem(
        domain,
        direction=[psi.dx(1), -psi.dx(0)],
        epsilon=epsilon,
        exact=profile(psi) + epsilon * cos(2 * pi * x) * sin(pi * y),
        source="manufactured",
        boundary={"boundary" if name == "sovinec" else 1: apfem.Value(0)},
    )
