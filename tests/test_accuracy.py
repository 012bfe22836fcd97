"""`solver.accuracy` refines until the true error is below it."""

import pytest
import ufl
from dolfinx import fem
from helpers import ROOT, case, cli, read_vtk, summary_in, true_error

import apfem
from apfem import examples


def flux_error(solution, fluxes):
    misses = (abs(solution.boundary_flux[side] - flux) for side, flux in fluxes.items())
    return max(misses) / max(map(abs, fluxes.values()))


@pytest.mark.ranks
def test_a_thin_layer_takes_a_tenth_of_the_nodes_of_an_even_grid(known):
    problem, fluxes = known.layer(8, 1e-3)
    solution = apfem.solve(problem, accuracy=1e-3)
    assert max(*solution.estimate, true_error(solution), flux_error(solution, fluxes)) < 1e-3
    assert problem.domain.count_nodes(1) == 81
    # Even if that grid is fine across the layer alone.
    even = apfem.solve(known.layer([10 * solution.nodes // 9, 8], 1e-3)[0])
    assert max(true_error(even), flux_error(even, fluxes)) > 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "arguments", "most_nodes"),
    [
        ("layer", (4, 0.02, 1e-12, "triangle"), 10_000),
        ("layer", (4, 0.1, 1e-12, "quadrilateral"), 500),
        ("front", (8, 1e-3), 1000),
        ("scrape_off", (8, 1e-5), 6000),
        ("curved", (4, 2), 6000),
        ("cylinder", (2, 3), 20_000),
        ("spitzer", (4, 0.2), 500),
        ("decay", (4, 2, 0.2), 500),
    ],
)
def test_the_true_error_is_below_it(name, arguments, most_nodes, known):
    problem, fluxes = getattr(known, name)(*arguments)
    solution = apfem.solve(problem, accuracy=2e-3)
    assert true_error(solution) < 2e-3 and solution.nodes < most_nodes
    assert not fluxes or flux_error(solution, fluxes) < 2e-3


def test_a_grid_that_is_good_enough_stays():
    assert apfem.solve(apfem.gallery.paper(50, 1e-16), accuracy=0.01).nodes == 51**2


@pytest.mark.ranks
def test_too_few_nodes_give_the_best_result_and_a_warning(known):
    problem, _ = known.layer(8, 0.05)
    with pytest.warns(apfem.AccuracyWarning, match="not reached.*max_nodes = 400"):
        solution = apfem.solve(problem, accuracy=1e-7, max_nodes=400)
    assert solution.nodes <= 400 and true_error(solution) < true_error(apfem.solve(problem)) / 10


@pytest.mark.parametrize(("most_nodes", "status"), [(10_000, 0), (200, 1)])
def test_the_command_writes_the_refined_result(most_nodes, status, tmp_path):
    keys = "grid.*.cells=4", "solver.accuracy=1e-3", f"solver.max_nodes={most_nodes}"
    changes = [word for key in keys for word in ("--set", key)]
    run = cli("solve", examples.case("paper"), "-o", tmp_path, *changes, ranks=2)
    summary = summary_in(tmp_path)
    assert run.returncode == status and ("was not reached" in run.stderr) == bool(status)
    assert (summary["error"]["linf"] / (summary["max"] - summary["min"]) > 1e-3) == bool(status)
    assert 25 < summary["nodes"] <= most_nodes
    assert read_vtk(tmp_path / "solution.vtkhdf").PointData["phi"].max() == summary["max"]


def test_a_gmsh_mesh_keeps_its_sides(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text(
        f"mesh.file = '{ROOT / 'tests/data/triangles1.msh'}'\nfield.direction = [1, 0]\n"
        "[equation]\nexact = 'sin(9*x + 7*y)'\nsource = 'manufactured'\n"
    )
    values = {f"boundary.{side}.value": "sin(9*x + 7*y)" for side in ("walls", "boundary")}
    problem = case(values, path)
    coarse, fine = apfem.solve(problem), apfem.solve(problem, degree=2, accuracy=1e-3)
    assert true_error(fine) < 1e-3 < true_error(coarse)
    assert list(fine.boundary_flux) == list(coarse.boundary_flux)


@pytest.mark.parametrize(
    "settings", [{"accuracy": 0}, {"accuracy": 2}, {"accuracy": "fine"}, {"max_nodes": -1}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(apfem.InputError, match=next(iter(settings))):
        apfem.solve(apfem.gallery.paper(4, 1), **{"accuracy": 0.1} | settings)


@pytest.mark.ranks
@pytest.mark.parametrize("field", [{"along": "y"}, {"along": "x"}, {}])
@pytest.mark.parametrize("thickness", [2e-4, 0.01027])
def test_a_jump_just_past_a_node_is_seen_and_then_followed(thickness, field):
    """A wall 0.1 m thick, of which a part insulates."""
    grid = apfem.Grid({"x": apfem.Axis(0, 0.1, 10), "y": apfem.Axis(0, 0.1, 2)}, **field)
    k = ufl.conditional(grid.coordinates[0] < fem.Constant(grid.mesh, thickness), 0.1, 400)
    sides = {"x_min": apfem.Value(400), "x_max": apfem.Value(300)}
    terms = {"parallel": k, "perpendicular": k} | ({} if field else {"direction": [1, 1]})
    problem = apfem.Problem(grid, boundary=sides, **terms)
    right = {"x_max": 0.1 * 100 / (thickness / 0.1 + (0.1 - thickness) / 400)}
    with pytest.warns(apfem.AccuracyWarning, match="estimated error"):
        apfem.solve(problem, estimate=True)
    assert flux_error(apfem.solve(problem, accuracy=1e-3), right) < 1e-3
