"""The scheme `traced` on periodic grids, against closed forms, and what its checks must see."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy
import ufl
from dolfinx import fem
from helpers import WORLD, nodal, order, textbook

import apfem
from apfem.tracing.planes import areas
from apfem.tracing.triangles import delaunay

pytestmark = pytest.mark.ranks

COLD = {"x_min": apfem.Value(0), "x_max": apfem.Value(0)}
TAU = 2 * np.pi


def slab(cells=24, planes=4, comm=WORLD, has_walls_in_y=False):
    axes = {
        "x": apfem.Axis(0, 1, cells),
        "y": apfem.Axis(0, 1, cells, periodic=not has_walls_in_y),
        "z": apfem.Axis(0, 1, planes, periodic=True),
    }
    return apfem.Grid(axes, comm=comm)


def solve(problem, estimate=False, **settings):
    return apfem.solve(problem, "traced", estimate=estimate, **settings)


def error(solution, exact):
    misses = solution.at_nodes(abs(solution.domain.unknown - exact))
    return solution.domain.comm.allreduce(misses.max(initial=0), MPI.MAX)


def wavy(grid, parallel):
    """Lines on the surfaces of ψ, which wind in y and z. φ = sin πψ at any anisotropy."""
    x, y, z = grid.coordinates
    psi = x + 0.2 * x * (1 - x) * ufl.sin(TAU * (y - z))
    direction = [-0.1 * psi.dx(1) * psi, 0.1 * psi.dx(0) * psi + 1, 1]
    exact = ufl.sin(np.pi * psi)
    source = -ufl.div(ufl.grad(exact))
    terms = {"direction": direction, "parallel": parallel, "source": source}
    return apfem.Problem(grid, **terms, boundary=COLD), exact


@pytest.mark.parametrize("parallel", [1e16, 1e8, 1e4])
def test_it_converges_on_winding_surfaces_in_a_few_iterations(parallel):
    errors = []
    for cells in 16, 48:
        problem, exact = wavy(slab(cells, 6), parallel)
        solution = solve(problem)
        assert solution.iterations <= 14
        errors.append(np.sqrt(solution.integrate((problem.domain.unknown - exact) ** 2)))
    assert errors[1] < 2e-3
    assert order(*errors, 3) > 1.5


def oblique(grid, parallel, **terms):
    """Straight lines from wall to wall, and the conductivity that they give in x."""
    direction = np.array([0.1, 0.05, 1])
    share = direction[0] ** 2 / (direction @ direction)
    return apfem.Problem(grid, direction=list(direction), parallel=parallel, **terms), share


@pytest.mark.parametrize("parallel", [1e16, 1e4])
def test_lines_from_a_hot_wall_to_a_cold_one(parallel):
    walls = {"x_min": apfem.Value(3), "x_max": apfem.Value(1)}
    problem, share = oblique(slab(), parallel, boundary=walls)
    solution = solve(problem)
    flux = 2 * (parallel * share + 1 - share)
    assert solution.boundary_flux["x_max"] == pytest.approx(flux, rel=0.01)
    assert sum(solution.boundary_flux.values()) == pytest.approx(0, abs=1e-7 * flux)
    points = [[0.37, 0.5, 0.11], [0.99, 0.2, 0.6]]
    assert solution(points) == pytest.approx([2.26, 1.02], abs=0.005)


def test_a_drive_is_stopped_by_an_insulated_wall():
    problem, share = oblique(slab(), 1e10, drive=[2, 3, 5], boundary={"x_min": apfem.Value(0)})
    assert solve(problem).integral == pytest.approx(0.5 * 2 / (1e10 * share), rel=0.02)


def test_spitzer_conduction_to_a_sheath():
    """The two-point model: each line takes its own heat to its ends."""
    grid = slab(planes=8)
    sheath = apfem.Transfer(2 * grid.incidence * ufl.sqrt(grid.unknown))
    terms = {"perpendicular": 1e-6, "source": 10, "boundary": {"x_min": sheath, "x_max": sheath}}
    problem, share = oblique(grid, 0.1 * grid.unknown**2.5, **terms)
    solution = solve(problem)
    half = 0.5 / share**0.5
    target = (10 * half / 2) ** (2 / 3)
    upstream = (target**3.5 + 3.5 * 10 * half**2 / (2 * 0.1)) ** (2 / 7)
    assert solution([[0.5, 0.3, 0.2], [0.5, 0.7, 0.9]]) == pytest.approx([upstream] * 2, rel=0.01)
    wall = solution.side("x_max")
    if WORLD.rank == 0:
        assert wall["phi"] @ wall["area"] == pytest.approx(target, rel=0.002)
        assert wall["phi"] == pytest.approx(target, rel=0.02)
    assert sum(solution.boundary_flux.values()) == pytest.approx(solution.integrate(10), rel=1e-6)


def test_a_mode_decays_in_time():
    grid = slab()
    x = grid.coordinates[0]
    time = apfem.Time(0.1, steps=8, initial=ufl.sin(np.pi * x))
    problem = apfem.Problem(grid, direction=[0, x, 1], parallel=1e12, boundary=COLD, time=time)
    solution = solve(problem, estimate=True)
    found = error(solution, ufl.sin(np.pi * x) * np.exp(-(np.pi**2) * 0.1)) / solution.max
    assert found < solution.estimate.phi < 0.02


@pytest.mark.parametrize("parallel", [1e3, 1e9, 1e16])
def test_it_keeps_the_heat_and_never_undershoots(parallel):
    grid = slab(16, 6)
    x, y, z = grid.coordinates
    direction = [0.05 * ufl.sin(TAU * y) + 0.05 * ufl.sin(TAU * (y - z)), x, 1]
    spot = ufl.conditional(ufl.lt((x - 0.5) ** 2 + (y - 0.5) ** 2, 0.01), 1, 0)
    boundary = {"x_min": apfem.Value(0), "x_max": apfem.Transfer(3)}
    terms = {"direction": direction, "parallel": parallel, "source": spot, "boundary": boundary}
    solution = solve(apfem.Problem(grid, **terms))
    assert solution.min >= 0
    assert sum(solution.boundary_flux.values()) == pytest.approx(solution.integrate(spot), rel=1e-6)


def test_runs_repeat_exactly_and_ranks_find_the_same_lines():
    first, second = (solve(wavy(slab(12), 1e10)[0]) for _ in range(2))
    assert np.array_equal(nodal(first.phi), nodal(second.phi))
    alone = solve(wavy(slab(12, comm=MPI.COMM_SELF), 1e10)[0])
    assert nodal(first.phi) == pytest.approx(nodal(alone.phi), abs=1e-7)
    assert len(first.domain.network.lines.nodes) < 1.5 * alone.nodes / WORLD.size


def test_a_solver_follows_a_constant_and_keeps_its_lines():
    grid = slab(12)
    power = fem.Constant(grid.mesh, 8.0)
    x = grid.coordinates[0]
    problem = apfem.Problem(grid, direction=[0, x, 1], parallel=1e9, source=power, boundary=COLD)
    solver = apfem.Solver(problem, "traced", estimate=False)
    first = solver.solve()
    power.value = 16
    second = solver.solve()
    assert second.domain is first.domain
    assert (first.max, second.max) == pytest.approx((1, 2), rel=0.02)


def test_a_cylinder_of_twisted_lines():
    """In a mapped grid with four walls, whose axes come in another order."""
    axes = {"s": apfem.Axis(1, 3, 4, periodic=True)}
    axes |= {"theta": apfem.Axis(0, TAU, 60, periodic=True), "r": apfem.Axis(1, 2, 16)}
    grid = apfem.Grid(axes, map=lambda s, theta, r: [r * ufl.cos(theta), r * ufl.sin(theta), s])
    X, Y, _ = grid.position
    r = grid.coordinates[2]
    walls = {"r_min": apfem.Value(1), "r_max": apfem.Value(0)}
    problem = apfem.Problem(grid, direction=[-Y * r, X * r, 5], parallel=1e14, boundary=walls)
    solution = solve(problem)
    assert solution.boundary_flux["r_max"] == pytest.approx(2 * TAU / np.log(2), rel=0.005)
    assert solution([0, 1.5, 1.7]) == pytest.approx(1 - np.log2(1.5), abs=0.003)


@pytest.mark.parametrize(
    ("name", "grid", "fluxes"),
    [
        ("thin_island", (100, 40, 4, 20), {1e6: 1.0158, 1e8: 1.0608, 1e10: 1.0743}),
        ("overlapping_islands", (40, 40, 16, 1), {1e3: 1.0903, 1e4: 1.2747, 1e5: 1.488}),
    ],
)
def test_the_flux_through_islands(name, grid, fluxes):
    x, y, z, length = grid
    changes = {"grid.x.cells": x, "grid.y.cells": y, "solver": {}}
    changes["grid.z"] = {"range": [0, length], "cells": z, "periodic": True}
    for k, flux in fluxes.items():
        solution = solve(textbook(name, changes | {"parameters.k": k}))
        assert solution.boundary_flux["x_max"] / length == pytest.approx(flux, rel=0.01)


def test_refinement_reaches_an_accuracy():
    problem, exact = wavy(slab(8, 6), 1e10)
    solution = solve(problem, estimate=True, accuracy=0.01)
    assert error(solution, exact) < 0.01 < error(solve(problem), exact)


@pytest.mark.parametrize(
    ("direction", "parallel"),
    [
        (lambda x: [1e-4, 0, 1], 1e10),
        (lambda x: [1e-7, 0.3 + x, 1], 1e16),
        (lambda x: [0, 1e-3, 1], 1e12),
        (lambda x: [0, 0.5 + 1e-7, 1], 1e16),
    ],
    ids=["to the wall", "to the wall with shear", "round", "round a rational surface"],
)
def test_a_drift_that_the_mesh_discards_is_named(direction, parallel):
    grid = slab()
    x, y, _ = grid.coordinates
    terms = {"source": 1 + ufl.sin(2 * TAU * y), "boundary": COLD, "direction": direction(x)}
    with pytest.warns(apfem.AccuracyWarning, match="takes the field lines for closed"):
        solve(apfem.Problem(grid, parallel=parallel, **terms), estimate=True)


@pytest.mark.parametrize(("drift", "parallel"), [(0, 1e16), (1e-7, 1e10)])
def test_no_drift_that_matters_gives_no_warning(drift, parallel):
    grid = slab(32)
    x = grid.coordinates[0]
    terms = {"direction": [drift, 0.3 + x, 1], "source": 8, "boundary": COLD}
    solution = solve(apfem.Problem(grid, parallel=parallel, **terms), estimate=True)
    assert error(solution, 4 * x * (1 - x)) < solution.estimate.phi < 0.02


def test_a_source_between_the_planes_is_named():
    grid = slab()
    x, _, z = grid.coordinates
    source = 1 + 50 * ufl.exp(-(((z - 0.13) / 0.02) ** 2))
    problem = apfem.Problem(grid, direction=[0, x, 1], parallel=1e8, source=source, boundary=COLD)
    with pytest.warns(apfem.AccuracyWarning, match="source: it varies too quickly between"):
        solve(problem, estimate=True)


@pytest.mark.checked
def test_a_low_ratio_in_an_oblique_field_is_named():
    grid = slab(16, 16)
    problem = apfem.Problem(grid, direction=[1, 0, 1], parallel=2, source=1, boundary=COLD)
    with pytest.warns(apfem.AccuracyWarning, match="leaves out a term"):
        apfem.solve(problem, "traced")


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (lambda x, y: {"direction": [1, ufl.sin(TAU * x), x - 0.5]}, "always advances along"),
        (lambda x, y: {"direction": [0.1 * x, 0, 1]}, "free of divergence"),
        (lambda x, y: {"direction": [0, abs(x - 0.47), 1]}, "a smoother field"),
        (lambda x, y: {"direction": [0, x, 1], "hall": 1}, "hall: 'traced' does not take"),
    ],
)
def test_what_it_cannot_solve_is_refused(terms, cause):
    grid = slab(8)
    with pytest.raises(apfem.InputError, match=cause):
        solve(apfem.Problem(grid, **terms(*grid.coordinates[:2]), source=1, boundary=COLD))


@pytest.mark.parametrize("seed", range(3))
def test_the_triangles_are_qhull_s_in_the_metric(seed):
    random = np.random.default_rng(seed)
    places = np.r_[random.random((500, 2)), [[0, 0], [1, 0], [0, 1], [1, 1]]].clip(0.01, 0.99)
    places[-4:] = places[-4:].round()
    root = random.normal(size=(2, 2)) + 2 * np.eye(2)
    ours = delaunay(places, np.tile(root @ root.T, (len(places), 1, 1)))
    assert areas(places[ours]).sum() == pytest.approx(1)
    places[:-4] += 1e-6 * random.random((500, 2))  # off the lines that the clip has made
    ours = delaunay(places, np.tile(root @ root.T, (len(places), 1, 1)))
    theirs = scipy.spatial.Delaunay(places @ np.linalg.inv(root).T).simplices
    assert {*map(frozenset, ours.tolist())} == {*map(frozenset, theirs.tolist())}
