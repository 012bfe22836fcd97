"""Assembly by the axes of a grid, against the code that FFCx compiles for the same forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from helpers import everywhere
from ufl import conditional, cos, exp, sin

import apfem
from apfem.fem.assembler import Assembler
from apfem.fem.functions import owned
from apfem.fem.line_assembly import BandAssembler
from apfem.fem.tensor import boxes
from apfem.linalg.matrices import times

pytestmark = pytest.mark.ranks

GRIDS = {
    "lines first": ({"x": (5, False), "y": (3, True), "z": (4, False)}, "x"),
    "closed lines": ({"x": (4, False), "y": (3, True), "z": (2, False)}, "y"),
    "plane": ({"x": (7, False), "z": (19, False)}, "z"),
    "one closed cell": ({"x": (3, True), "z": (1, True)}, "z"),
}


@pytest.fixture(autouse=True)
def small_boxes(monkeypatch):
    monkeypatch.setattr(boxes, "POINTS", 250)


def graded(name):
    counts, along = GRIDS[name]
    axes = {
        axis: apfem.Axis(points=np.linspace(1, 2, cells + 1) ** 2 / 4, periodic=periodic)
        for axis, (cells, periodic) in counts.items()
    }
    return apfem.Grid(axes, along)


def coefficient(grid):
    """With every kind of leaf and operation, and parts that vary with each set of axes."""
    x, y, z = (grid.coordinates[i] for i in (0, 1, -1))
    f, c = fem.Function(grid.space(2)), fem.Constant(grid.mesh, [0.7, -1.3])
    f.interpolate(lambda p: 1 + p[0] ** 3)
    f.x.scatter_forward()
    steps = conditional(ufl.And(x < 0.61, ufl.Not(z > 0.83)), ufl.sign(y - 0.52), abs(c[1]) * z)
    smooth = ufl.tanh(y) * ufl.atan2(x, -z) - ufl.sqrt(x) / exp(z) + ufl.ln(y) ** 3 + x**y
    slopes = ufl.div(ufl.as_vector([sin(a * x) * f for a in grid.coordinates]))
    others = ufl.max_value(x, z) * ufl.min_value(y, c[0]) + ufl.erf(x) + ufl.acos(x * y / 2)
    return 3 * sin(x) * (c[0] * cos(y) * (z * steps)) + smooth + slopes + others, c


@pytest.mark.parametrize("degree", [2, 1, 3])
@pytest.mark.parametrize("name", GRIDS)
def test_a_load_follows_its_constants(name, degree):
    grid = graded(name)
    (k, c), v = coefficient(grid), ufl.TestFunction(V := grid.space(degree))
    form = (k * v + k**2 * v.dx(0) - v.dx(grid.dim - 1)) * grid.dx(degree=3)
    assembler = Assembler(grid, degree, 3, {})
    for c.value[0] in 0.7, 0.4:
        expected = fem.Function(V, fem.assemble_vector(assembler.form(form)))
        expected.x.scatter_reverse(la.InsertMode.add)
        found, expected = everywhere(assembler.vector(form, V)), everywhere(owned(expected))
        assert np.abs(found - expected).max() < 1e-13 * np.abs(expected).max()


@pytest.mark.parametrize("skew", [0, 2])
@pytest.mark.parametrize("degree", [2, 1])
@pytest.mark.parametrize("name", GRIDS)
def test_bands_multiply_as_the_matrix_does(name, degree, skew):
    grid = graded(name)
    (k, _), V, last = coefficient(grid), grid.space(degree), grid.dim - 1
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mixed = (1 + skew) * u.dx(0) * v.dx(last) + u.dx(last) * v.dx(0)
    form = (ufl.dot(ufl.grad(u), ufl.grad(v)) + k * (mixed + u * v)) * grid.dx(degree=3)
    assembler = Assembler(grid, degree, 3, {})
    bands = BandAssembler(grid, assembler, not skew).assemble(form, "V")
    x = np.random.default_rng(grid.comm.rank).normal(size=bands.shape)
    found, expected = map(everywhere, (bands.times(x).ravel(), times(assembler.matrix(form), x)))
    assert np.abs(found - expected).max() < 1e-13 * np.abs(expected).max()
