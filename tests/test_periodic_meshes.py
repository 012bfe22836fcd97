"""Gmsh meshes whose sides $Periodic pairs."""

import re

import numpy as np
import pytest
import ufl
from boxes import Box, boxes
from dolfinx import fem
from helpers import ROOT, WORLD, case, everywhere, order, read_vtk
from ufl import pi, sin

import apfem
from apfem.fem.functions import owned
from apfem.io.checkpoint import Work, read_checkpoint, write_checkpoint
from apfem.io.formats.npz import write_npz
from apfem.io.formats.paraview import write_paraview

MESHES, CASE = ROOT / "tests/data/meshes", ROOT / "tests/data/inputs/periodic_mesh.toml"
WALLS = {"x_min": apfem.Value(0), "x_max": apfem.Value(0)}


def wave(domain):
    """It has a slope at every side, so an insulated one would show."""
    return ufl.product([2 + sin(2 * pi * x + i + 1) for i, x in enumerate(domain.coordinates)])


def without_walls(domain):
    exact = wave(domain)
    source = exact - ufl.div(ufl.grad(exact))
    return apfem.Problem(domain, direction=[1, 2, 3], reaction=1, source=source, exact=exact)


def wavy_lines(domain, drift=0.0, epsilon=1e-10):
    """Without a drift, each line closes through the seam at y = 0."""
    x, y = domain.coordinates
    psi = x + 0.1 * sin(pi * x) * sin(2 * pi * y)
    direction = [fem.Constant(domain.mesh, drift) - psi.dx(1), psi.dx(0)]
    exact = sin(pi * psi)
    source = -ufl.div(ufl.grad(exact))
    return apfem.Problem(
        domain, direction=direction, epsilon=epsilon, source=source, exact=exact, boundary=WALLS
    )


@pytest.mark.ranks
@pytest.mark.checked
def test_a_case_file_joins_the_sides_that_have_no_condition():
    solution = apfem.solve(case(example=CASE))
    assert solution.errors.l2 < 6e-5 and solution.nodes == 17 * 16
    assert solution.errors.linf / 2 < solution.estimate.phi < 3 * solution.errors.linf
    assert set(solution.boundary_flux) == {"left", "right"}
    with pytest.raises(apfem.InputError, match=r"output\.sides.*joined to its periodic partner"):
        case({"output": {"sides": ["top"]}}, CASE)


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["41_binary", "41", "22", "22_binary"])
def test_every_format_is_joined(name):
    """Nothing varies along x but the source, whose mean there is zero."""
    mesh = apfem.read_mesh(MESHES / f"periodic_{name}.msh")
    x, y = mesh.coordinates
    sides = {"bottom": apfem.Value(0), "top": apfem.Value(1)}
    source = sin(2 * pi * x) * y
    solution = apfem.solve(apfem.Problem(mesh, direction=[0, 1], source=source, boundary=sides))
    left, right = solution([[0, 0.4], [1, 0.4]])
    assert left == pytest.approx(right, abs=1e-13) and left == pytest.approx(0.4, abs=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [3, 2, 5])
@pytest.mark.parametrize("name", ["cube_tetrahedra", "cube_hexahedra"])
def test_the_nodes_that_are_one_lie_whole_periods_apart(name, degree):
    """And no others do, whichever way their faces and edges are turned."""
    domain = apfem.Problem(apfem.read_mesh(MESHES / f"{name}.msh"), direction=[1, 0, 0]).domain
    V = domain.space(degree)
    places = domain.coordinates_in(domain.cells, V.element.interpolation_points).reshape(-1, 3)
    places = everywhere(np.rint(places * 999_983 * degree) % (999_983 * degree))
    nodes = everywhere(V.dofmap.index_map.local_to_global(V.dofmap.list.ravel()))
    count = V.dofmap.index_map.size_global
    assert len(np.unique(nodes)) == count and not domain.sides
    first = places[np.unique(nodes, return_index=True)[1]]
    assert np.abs(places - first[nodes]).max() <= 1
    assert len(np.unique(first, axis=0)) == count


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "cells", "degree", "ceiling"),
    [("triangle", 8, 3, 3e-5), ("quadrilateral", 8, 2, 1e-3), ("tetrahedron", 3, 2, 0.1)],
)
def test_the_order_with_every_direction_periodic(kind, cells, degree, ceiling, shared_path):
    meshes = (boxes(shared_path, Box(n, "xyz"), kind=kind) for n in (cells, 2 * cells))
    errors = [apfem.solve(without_walls(x), degree=degree).error_norms()[0] for x in meshes]
    assert order(*errors) > degree + 0.6 and errors[1] < ceiling


@pytest.mark.ranks
@pytest.mark.parametrize("cells", [8, WORLD.size])  # even a single cell to the period
def test_closed_lines_across_the_seam_as_on_a_periodic_grid(cells, shared_path):
    axes = {"x": apfem.Axis(0, 1, cells), "y": apfem.Axis(0, 1, cells, periodic=True)}
    mesh = boxes(shared_path, Box(cells, "y"), kind="quadrilateral")
    ours, theirs = (apfem.solve(wavy_lines(x)) for x in (mesh, apfem.Grid(axes)))
    points = np.random.default_rng(0).uniform(size=(20, 2))
    assert ours(points) == pytest.approx(theirs(points), abs=1e-8)
    assert ours.boundary_flux == pytest.approx(theirs.boundary_flux)


@pytest.mark.ranks
def test_the_order_on_closed_lines_and_the_balance(shared_path):
    coarse, fine = (apfem.solve(wavy_lines(boxes(shared_path, Box(n, "y")))) for n in (12, 24))
    assert order(coarse.errors.l2, fine.errors.l2) > 2.5 and fine.errors.linf < 5e-4
    power = fine.integrate(fine.problem.source)
    assert sum(fine.boundary_flux.values()) == pytest.approx(power, rel=1e-9)


def on_circles(domain, side, drift=0.0, epsilon=1e-10):
    """The source's part that varies round a circle has six periods, and leaves φ = 1 − r²."""
    x, y = domain.position
    drift = fem.Constant(domain.mesh, drift)
    source = 4 + 60 * x * y * (3 * x**2 - y**2) * (x**2 - 3 * y**2)
    direction, sides = [drift * x - y, x + drift * y], {side: apfem.Value(0)}
    return apfem.Problem(
        domain, direction=direction, epsilon=epsilon, source=source, boundary=sides
    )


@pytest.mark.ranks
def test_a_rotated_sector_against_the_full_disc():
    sector = apfem.read_mesh(MESHES / "sector.msh")
    axes = {"r": apfem.Axis(0, 1, 12), "angle": apfem.Axis(0, 2 * np.pi, 48, periodic=True)}
    disc = apfem.Grid(axes, map=apfem.Cylinder())
    points = np.array([[0.7, 0], [0.7, 0.2], [0.35, 0.6], [0.1, 0.1]])
    for epsilon in 1, 1e-10:
        part = apfem.solve(on_circles(sector, "rim", epsilon=epsilon))
        whole = apfem.solve(on_circles(disc, "r_max", epsilon=epsilon))
        assert part(points) == pytest.approx(whole(points), abs=1e-3)
        assert 6 * part.boundary_flux["rim"] == pytest.approx(4 * np.pi, rel=1e-5)
    assert part(points) == pytest.approx(1 - (points**2).sum(axis=1), abs=5e-4)


@pytest.mark.ranks
@pytest.mark.checked
@pytest.mark.parametrize("shape", ["square", "sector"])
def test_lines_that_only_nearly_close_across_the_seam_are_found(shape, shared_path):
    def solve(drift):
        if shape == "square":
            return apfem.solve(wavy_lines(boxes(shared_path, Box(12, "y")), drift, 1e-19))
        return apfem.solve(on_circles(apfem.read_mesh(MESHES / "sector.msh"), "rim", drift, 1e-19))

    assert solve(0.0).estimate.phi < 0.01
    with pytest.warns(apfem.AccuracyWarning, match="misses its start"):
        solve(1e-9)


@pytest.mark.ranks
def test_local_refinement_keeps_the_two_sides_alike(shared_path):
    problem = without_walls(boxes(shared_path, Box(8, "xy")))
    before = apfem.solve(problem, degree=3)
    for _ in range(4):  # in one corner, whose cells are the neighbours of the other three
        mesh = problem.domain
        centres = mesh.coordinates_in(mesh.cells, mesh.vertices).mean(axis=1)
        problem = problem.restated(mesh.bisected(mesh.cells[(centres < [0.2, 0.1]).all(axis=1)]))
    after = apfem.solve(problem, degree=3)
    assert not len(problem.domain.boundary) and after.nodes > 3 * before.nodes
    assert after.error_norms()[0] < before.error_norms()[0]


@pytest.mark.ranks
def test_which_conditions_keep_the_sides_apart(shared_path):
    mesh = boxes(shared_path, Box(4, "xy"))
    problem = apfem.Problem(mesh, direction=[0, 1], source=8, boundary=WALLS)
    solver = apfem.Solver(problem)
    assert (solver.solve().nodes, solver.solve().max) == (9 * 8, pytest.approx(1))
    assert set(problem.domain.sides) == set(WALLS) and len(mesh.sides) == 4

    problem.boundary = WALLS | {"y_min": apfem.Flux(0), "y_max": apfem.Flux(0)}
    assert (solver.solve().nodes, solver.solve().max) == (9 * 9, pytest.approx(1))
    with pytest.raises(apfem.InputError, match=r"side 'y_max' at x = .* no condition.*partner"):
        problem.boundary = WALLS | {"y_min": apfem.Flux(0)}
    with pytest.warns(apfem.AccuracyWarning, match="condition of 'boundary', and are not joined"):
        problem.boundary = {"boundary": apfem.Value(0)}
    plain = problem.restated(boxes(shared_path, Box(4)))
    assert solver.solve().max == pytest.approx(apfem.solve(plain).max)

    problem.boundary = {}
    with pytest.raises(apfem.InputError, match="no solution exists"):
        solver.solve()


@pytest.mark.ranks
def test_sides_whose_facets_do_not_match_are_refused(shared_path):
    def crossed(text):
        """Two nodes change partners."""
        head, links = text.split("$Periodic\n")
        return (
            head + "$Periodic\n" + re.sub(r"(\n5\n\d+) (\d+)\n(\d+) (\d+)", r"\1 \4\n\3 \2", links)
        )

    mesh = boxes(shared_path, Box(4, "y"), edit=crossed)
    with pytest.raises(apfem.InputError, match=r"side 'y_m.*cannot be joined"):
        apfem.Problem(mesh, direction=[0, 1], boundary=WALLS)


@pytest.mark.ranks
def test_the_files_have_both_ends_of_the_period(shared_path):
    solution = apfem.solve(case(example=CASE))
    write_paraview(shared_path / "solution.vtkhdf", solution)
    write_npz(shared_path / "solution.npz", solution)
    dataset, grid = WORLD.bcast(solution.to_xarray()), read_vtk(shared_path / "solution.vtkhdf")
    x, y = grid.Points.T[:2]
    assert grid.PointData["phi"] == pytest.approx(
        np.sin(np.pi * x) * np.sin(2 * np.pi * y), abs=2e-4
    )
    assert len(x) == 17 * 17 and grid.CellData["Area"] == pytest.approx(1 / 64)
    with np.load(shared_path / "solution.npz") as stored:
        assert np.array_equal(stored["points"], np.c_[x, y])
        assert np.array_equal(stored["phi"], grid.PointData["phi"])
    assert np.array_equal(dataset["phi"], grid.PointData["phi"])
    assert np.ptp(dataset["y"].values[dataset["face_nodes"]], axis=1) == pytest.approx(1 / 8)

    solution.step = 1
    write_checkpoint(shared_path / "a.h5", solution, "case", Work(), {})
    start, *_ = read_checkpoint(shared_path / "a.h5", solution, "case")
    assert np.array_equal(owned(start.phi[0]), owned(solution.phi))
