"""Boundary data with features that are narrower than a facet are integrated rightly."""

import pytest
import ufl
import xarray
from dolfinx import fem
from helpers import textbook

import apfem

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    ("flux", "total"),
    [
        ("where(0.493 < y < 0.528, -1, 0)", 0.035),
        ("where(abs(y - 0.51) < 1e-4, -1, 0)", 2e-4),
        ("-exp(-((y - 0.51) / 1e-4)^2) / sqrt(pi)", 1e-4),
        ("tanh((y - 0.5102) / 1e-5) - tanh((y - 0.51) / 1e-5)", 4e-4),
        ("-1 / sqrt(y)", 2),
    ],
)
def test_a_narrow_flux(flux, total):
    solution = apfem.solve(textbook("boundary_patch", {"boundary.x_min.flux": flux}))
    assert solution.boundary_flux["x_max"] == pytest.approx(total, rel=2e-4)
    side = solution.side("x_min")
    assert solution.domain.comm.bcast(side["area"] @ side["flux"]) == pytest.approx(-total, 2e-4)


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_patch_round_a_corner_of_any_cell(kind, known):
    dim = 2 if kind in ("triangle", "quadrilateral") else 3
    domain = known.box(2, kind, dim)
    flux = ufl.conditional(sum(domain.coordinates) < 0.11, -1, 0)
    sides = {"x_max": apfem.Value(0), "boundary": apfem.Flux(flux)}
    solution = apfem.solve(apfem.Problem(domain, direction=[1, 2, 3], boundary=sides))
    area = 2 * 0.11 if dim == 2 else 3 * 0.11**2 / 2
    assert solution.boundary_flux["x_max"] == pytest.approx(area, rel=1e-3)


@pytest.mark.parametrize("scheme", ["multigrid", "fixed-point", "relaxed"])
def test_a_narrow_transfer(scheme, known):
    """The lines carry the patch's conductance of 1 to the whole side."""
    grid = known.box(6, along="y")
    on_patch = abs(grid.coordinates[1] - 0.41) < 0.005
    patch = apfem.Transfer(ufl.conditional(on_patch, 100, 0), ufl.conditional(on_patch, 3, -50))
    sides = {"x_min": patch, "x_max": apfem.Value(1)}
    solution = apfem.solve(apfem.Problem(grid, parallel=1e10, boundary=sides), scheme)
    assert solution.boundary_flux["x_max"] == pytest.approx(1, rel=1e-4)
    assert solution.max == pytest.approx(2, rel=1e-4)


def test_a_spike_in_a_table(known):
    spike = xarray.DataArray([0, 0, -500.0, 0, 0], coords={"y": [0, 0.41, 0.412, 0.414, 1]})
    sides = {"x_min": apfem.Flux(spike), "x_max": apfem.Value(0)}
    solution = apfem.solve(apfem.Problem(known.box(6, along="y"), boundary=sides))
    assert solution.boundary_flux["x_max"] == pytest.approx(1, rel=1e-3)


def test_a_patch_that_moves_and_changes(known):
    grid = known.box(6, along="y")
    width = fem.Constant(grid.mesh, 0.0)
    patch = ufl.conditional(abs(grid.coordinates[1] - 0.2 - grid.time / 2) < width, -1, 0)
    problem = apfem.Problem(grid, boundary={"x_min": apfem.Flux(patch)}, time=apfem.Time(1, 5))
    solver, kept = apfem.Solver(problem, estimate=False), []
    for width.value in 0.01, 0.003:
        kept.append(solver.solve())
    assert [x.integral for x in kept] == pytest.approx([0.02, 0.006], rel=1e-4)
    assert [x.boundary_flux["x_min"] for x in kept] == pytest.approx([-0.02, -0.006], rel=1e-4)


def test_a_jump_on_the_faces_of_tetrahedra(known):
    box = known.box(2, "tetrahedron", 3)
    k = ufl.conditional(box.coordinates[0] < 0.5, 1, 1000)
    sides = {"x_min": apfem.Value(0), "x_max": apfem.Value(1)}
    problem = apfem.Problem(box, direction=[0, 1, 1], perpendicular=k, boundary=sides)
    assert apfem.solve(problem).boundary_flux["x_min"] == pytest.approx(1 / 0.5005)
