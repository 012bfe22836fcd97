"""Fields that ignore the mesh."""

import numpy as np
import pytest
import ufl
import unaligned
from dolfinx import mesh as meshes
from helpers import WORLD, case, difference, everywhere, nodal, order

import apfem
from apfem.discrete.geometry import cell_centres

pytestmark = pytest.mark.ranks

# L² errors on 40² cells at ε = 1e-10, from a separate code.
REFERENCE = {"curved": 4.5e-6, "sovinec": 2.6e-6, "island": 2.4e-5}


def error(*problem):
    return apfem.solve(unaligned.problem(*problem)).error_norms()[0]


@pytest.mark.parametrize("name", REFERENCE)
def test_the_benchmarks_at_any_epsilon(name):
    assert max(error(name, 40, epsilon) for epsilon in (1e-6, 1e-16)) < 1.1 * REFERENCE[name]
    assert order(error(name, 10, 1), fine := error(name, 20, 1)) > 2.9 and fine < 2e-4


def test_the_standard_scheme_locks_and_says_so():
    with pytest.warns(apfem.AccuracyWarning, match="lock"):
        solution = apfem.solve(unaligned.problem("curved", 10, 1e-8), "standard")
    assert solution.errors.l2 > 0.3


def test_a_rapidly_curving_field_converges():
    coarse, fine = (
        error("curved", 40, 1e-10, {"parameters.m": 10, "grid.x.cells": n}) for n in (60, 120)
    )
    assert fine < min(coarse / 8, 2e-4)


def test_degree_3_is_more_accurate():
    assert error("island", 10, 1e-12, {"solver.degree": 3}) < error("island", 10, 1e-12) / 3


@pytest.mark.parametrize("epsilon", [1, 1e-16])
def test_the_parallel_flux_converges(epsilon):
    def misfit(cells):
        solution = apfem.solve(unaligned.problem("curved", cells, epsilon))
        x, y = np.pi * everywhere(cell_centres(solution.problem.domain)).T
        B = 2 * (2 * y / np.pi - 1) * np.cos(x) + np.pi, 2 * (y * y / np.pi - y) * np.sin(x)
        slope = np.pi * (-2 * np.sin(2 * x) * np.sin(y) * B[0] + np.cos(2 * x) * np.cos(y) * B[1])
        return np.abs(nodal(solution.parallel_flux) + slope / np.hypot(*B)).mean()

    assert misfit(32) < min(misfit(16) / 2.5, 0.01)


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
@pytest.mark.parametrize("decades", [(0, 0.5), (-10, 1), (0, -16)])
def test_an_anisotropy_that_varies_along_the_lines(name, decades):
    epsilon = "10^({:.1f} + {:.1f} * sin(pi*x)^2)".format(*decades).replace("+ -", "+ 0-")
    coarse, fine = error(name, 20, epsilon), error(name, 40, epsilon)
    assert fine < min(coarse / 2.8, 1e-3)


ENDS = {"z_min": {"value": 1}, "z_max": {"value": 3}}
WALLS = {"x_min": {"value": 0}, "x_max": {"transfer": 2, "ambient": "z"}, "z_max": {"flux": "x"}}


@pytest.mark.parametrize(
    ("parallel", "boundary"),
    [
        ("where(abs(z - 5) < 2, 1, 1e16)", WALLS),
        ("where(abs(z - 5) < 2, 1, 1e16)", ENDS),
        ("1e12 * (1 + z)", WALLS),
        ("1e12 * (1 + z)", ENDS),
    ],
)
def test_it_agrees_with_the_aligned_scheme(parallel, boundary):
    terms = {
        "parallel": parallel,
        "source": "x * z / 100",
        "reaction": 0.1,
        "drive": ["z", "x / 9"],
    }
    keys = {"grid.*.cells": 20, "equation": terms, "boundary": boundary, "solver.degree": 2}
    keys |= {"geometry.axisymmetric": True, "grid.x.range": [1, 10]}
    aligned, free = (
        apfem.solve(case(keys)),
        apfem.solve(case(keys | {"field": {"direction": [0, 2]}})),
    )
    assert (aligned.scheme, free.scheme) == ("multigrid", "micro-macro")
    assert difference(free.phi, aligned.phi) < 1.5e-3  # at walls, where the load is concentrated
    assert difference(free.parallel_flux, aligned.parallel_flux) < 0.02
    assert free.boundary_flux == pytest.approx(aligned.boundary_flux, rel=1e-3)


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
