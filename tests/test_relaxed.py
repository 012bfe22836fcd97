"""The relaxed scheme on smooth problems whose fields cross the mesh."""

import manufactured
import numpy as np
import pytest
import ufl
import unaligned
from dolfinx import mesh as meshes
from helpers import WORLD, case, difference, everywhere, nodal, order

import apfem

pytestmark = pytest.mark.ranks

# L² errors on 40² cells at ε = 1e-10, from a separate code for the micro-macro scheme.
REFERENCE = {"curved": 4.5e-6, "sovinec": 2.6e-6, "island": 2.4e-5}


def error(*problem):
    return apfem.solve(unaligned.problem(*problem)).error_norms()[0]


@pytest.mark.parametrize("name", REFERENCE)
def test_the_benchmarks_at_any_epsilon(name):
    assert max(error(name, 40, epsilon) for epsilon in (1e-6, 1e-30)) < 1.1 * REFERENCE[name]
    for epsilon in 1, 1e-10:
        assert order(error(name, 10, epsilon), fine := error(name, 20, epsilon)) > 2.9
        assert fine < 2e-4


def test_the_standard_scheme_locks_and_says_so():
    with pytest.warns(apfem.AccuracyWarning, match="lock"):
        solution = apfem.solve(unaligned.problem("curved", 10, 1e-8), "standard")
    assert solution.errors.l2 > 0.3


def test_a_rapidly_curving_field_converges():
    coarse, fine = (
        error("curved", n, 1e-10, {"parameters.m": 10, "grid.x.cells": 3 * n}) for n in (20, 40)
    )
    assert fine < min(coarse / 7, 4e-5)


def test_degree_3_is_more_accurate():
    assert error("island", 10, 1e-12, {"solver.degree": 3}) < error("island", 10, 1e-12) / 3


ALL_ROUND = {"boundary": {"boundary": {"value": unaligned.CURVED}}}
BY_TRANSFER = {"boundary": {"boundary": {"transfer": 1e20, "ambient": unaligned.CURVED}}}


@pytest.mark.parametrize(
    ("epsilon", "changes", "ceiling"),
    [(1, {}, 0.01), (1e-30, {}, 0.01), (1e-16, ALL_ROUND, 0.02), (1e-16, BY_TRANSFER, 0.02)],
)
def test_a_parallel_flux_of_order_1_converges(epsilon, changes, ceiling):
    def misfit(cells):
        solution = apfem.solve(unaligned.problem("curved", cells, epsilon, changes))
        x, y = np.pi * everywhere(solution.problem.domain.cell_centres()).T
        B = 2 * (2 * y / np.pi - 1) * np.cos(x) + np.pi, 2 * (y * y / np.pi - y) * np.sin(x)
        slope = np.pi * (-2 * np.sin(2 * x) * np.sin(y) * B[0] + np.cos(2 * x) * np.cos(y) * B[1])
        return np.abs(nodal(solution.parallel_flux) + slope / np.hypot(*B)).mean()

    assert misfit(32) < min(misfit(16) / 2.5, ceiling)


def test_a_parallel_flux_of_order_1_over_epsilon_converges():
    """φ = x + y solves it, since k makes the flux a multiple of B, which has no divergence."""

    def misfit(cells):
        Bx, By = "(2*(2*y - 1)*cos(pi*x) + 2*pi)", "2*pi*(y^2 - y)*sin(pi*x)"
        parallel = f"({Bx}^2 + ({By})^2) / ({Bx} + {By})"
        keys = {"field.direction": [Bx, By], "boundary": {"boundary": {"value": "x + y"}}}
        keys["equation"] = {"epsilon": 1e-14, "parallel": parallel}
        solution = apfem.solve(unaligned.problem("curved", cells, 1e-14, keys))
        x, y = everywhere(solution.problem.domain.cell_centres()).T
        B = (
            2 * (2 * y - 1) * np.cos(np.pi * x) + 2 * np.pi,
            2 * np.pi * (y * y - y) * np.sin(np.pi * x),
        )
        return np.abs(1e-14 * nodal(solution.parallel_flux) / np.hypot(*B) + 1).max()

    assert misfit(32) < min(misfit(16) / 3.5, 2e-4)


def test_units_and_the_way_of_giving_the_anisotropy_do_not_matter():
    def solved(metre, siemens, epsilon):
        keys = {"epsilon": epsilon, "parallel": 1e12 * epsilon * siemens, "perpendicular": siemens}
        keys["source"] = f"{siemens / metre**2} * (1 + x / {metre})"
        field = [f"{1 / metre} * (y - {metre / 2})", f"0.3 * sin(6 * x / {metre})"]
        changes = {"grid.*.range": [0, metre], "equation": keys, "field.direction": field}
        return apfem.solve(unaligned.problem("island", 12, 1, changes)).phi

    assert difference(solved(1e6, 1e-9, 1.0), solved(1.0, 1.0, 1e-12)) < 1e-7
    assert difference(solved(1e-5, 1e8, 1e-3), solved(1.0, 1.0, 1e-12)) < 1e-7


@pytest.mark.parametrize("name", ["curved", "island"])
@pytest.mark.parametrize(
    ("exponent", "ceiling"), [("0.5 * S", 7e-5), ("S - 10", 1e-5), ("-16 * S", 5e-4)]
)
def test_an_anisotropy_that_varies_along_the_lines(name, exponent, ceiling):
    epsilon = f"10^({exponent})".replace("S", "sin(pi*x)^2")
    coarse, fine = error(name, 20, epsilon), error(name, 40, epsilon)
    assert order(coarse, fine) > 2.9 and fine < ceiling


@pytest.mark.parametrize(
    ("name", "ceiling"), [("curved", 3e-5), ("sovinec", 3e-5), ("island", 6e-5)]
)
def test_triangles_converge_almost_as_fast(name, ceiling):
    coarse, fine = (apfem.solve(unaligned.on_triangles(name, n)).error_norms()[0] for n in (20, 40))
    assert order(coarse, fine) > 2.6 and fine < ceiling


def test_tetrahedra_converge():
    def solved(cells):
        domain = apfem.Mesh(meshes.create_unit_cube(WORLD, cells, cells, cells))
        x, y, z = domain.coordinates
        psi = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)
        keys = {"direction": [psi.dx(1), -psi.dx(0), 2 + z], "epsilon": 1e-14, "exact": psi}
        outflow = apfem.Flux(-ufl.dot(ufl.grad(psi), ufl.FacetNormal(domain.mesh)))
        keys |= {"reaction": 1, "source": (2 * ufl.pi**2 + 1) * psi}
        return apfem.solve(apfem.Problem(domain, boundary={"boundary": outflow}, **keys))

    micro_macro = 2.3e-3  # its error on 8³ cubes; simplices lock a little
    assert solved(8).error_norms()[0] < min(solved(4).error_norms()[0] / 4.5, 2.5 * micro_macro)


@pytest.mark.parametrize("name", ["sheared", "torus"])
def test_every_term_on_a_mapped_grid(name):
    coarse, fine = (
        apfem.solve(manufactured.problem(name, n, 1e-14), "relaxed", degree=2) for n in (4, 8)
    )
    assert order(coarse.errors.l2, fine.errors.l2) > 2.7 and fine.errors.l2 < 2e-3


def test_a_3d_helical_field_with_a_hall_term_converges():
    def solved(cells):
        mesh = meshes.create_unit_cube(WORLD, cells, cells, cells, meshes.CellType.hexahedron)
        domain = apfem.Mesh(mesh)
        x, y, z = domain.coordinates
        psi = ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)
        B = ufl.as_vector([psi.dx(1), -psi.dx(0), 2 + x])
        b = B / ufl.sqrt(ufl.dot(B, B))
        J = -ufl.grad(psi) - 0.5 * ufl.cross(b, ufl.grad(psi))
        outflow = apfem.Flux(ufl.dot(J, ufl.FacetNormal(mesh)))
        terms = {"hall": 0.5, "reaction": 1 + z, "source": ufl.div(J) + (1 + z) * psi}
        problem = apfem.Problem(
            domain, direction=B, epsilon=1e-14, **terms, exact=psi, boundary={"boundary": outflow}
        )
        return apfem.solve(problem).error_norms()[0]

    assert solved(6) < min(solved(3) / 5, 2e-3)


def test_a_tagged_dolfinx_mesh_with_ghost_cells():
    mesh = meshes.create_unit_square(WORLD, 5, 4, ghost_mode=meshes.GhostMode.shared_facet)
    top = meshes.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[1], 1))
    domain = apfem.Mesh(mesh, meshes.meshtags(mesh, 1, top, 7), {"lid": 7})
    exact = (1 - domain.coordinates[1] ** 2) / 2
    problem = apfem.Problem(
        domain, direction=[1, 0], epsilon=1e-15, source=1, exact=exact, boundary={7: apfem.Value(0)}
    )
    solution = apfem.solve(problem, degree=3)
    assert solution.errors.linf < 1e-9 and solution.boundary_flux == pytest.approx({"7": 1})
    assert solution([[0.33, 0.5], [1, 0]]) == pytest.approx([0.375, 0.5])


def test_the_side_boundary_has_the_flux_that_no_other_side_has():
    walls = {"boundary": {"value": "2 * x + 3 * z"}, "x_max": {"flux": -2}}
    keys = {"grid.*.cells": 4, "field": {"direction": [0, 1]}, "equation": {}, "boundary": walls}
    solution = apfem.solve(case(keys))
    assert solution.boundary_flux == pytest.approx({"boundary": 20, "x_max": -20})


@pytest.mark.parametrize("degree", [3, 5])
def test_tetrahedra_whose_usual_rules_have_a_negative_weight(degree, known):
    box = known.box(1, "tetrahedron", 3)
    x, y, _ = box.coordinates
    problem = known.held(box, x**3 + y, *box.sides, parallel=1e12, source=-6 * x)
    solution = apfem.solve(problem, degree=degree)
    assert solution.errors.linf < 1e-8
    assert solution.boundary_flux["y_min"] == pytest.approx(1e12, rel=1e-6)
