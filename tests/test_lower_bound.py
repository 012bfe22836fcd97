"""`solver.lower_bound`: no node below it, with the balance and the order that there were."""

import numpy as np
import pytest
import ufl
from helpers import order

import apfem
from apfem import AccuracyWarning, Axis, Grid, InputError, Problem, Time, Transfer, Value


@pytest.mark.ranks
def test_the_ring_stays_at_ten_and_keeps_its_heat():
    changes = {"grid.*.cells": 40, "time.steps": 20, "solver.estimate": False}
    result = apfem.run(apfem.examples.case("ring"), changes=changes)
    history = result.history
    assert set(history["min"]) == {10}
    heat = history["integral"] - 40
    assert heat == pytest.approx(heat[0], rel=1e-8)
    assert 0 < history["bound_moved"][1] < result.summary["bound_moved"] < heat[0]
    on_ring = [[0, 0.6], [-0.6, 0], [0.6, 0]]
    assert result.solution(on_ring) == pytest.approx(10 + 1 / 6, abs=0.03)


def spot(kind):
    """A source in one corner, from which φ falls off within a cell."""
    axes = {"x": Axis(0, 1, 10), "z": Axis(0, 1, 10)}
    grid = Grid(axes, along="z") if kind == "multigrid" else Grid(axes)
    x, z = grid.coordinates
    source = 1e4 * ufl.conditional(ufl.And(ufl.lt(x, 0.2), ufl.lt(z, 0.3)), 1, 0)
    direction = None if kind == "multigrid" else [0.4, 1]
    sides = {"x_min": Value(0), "z_min": Transfer(1e3), "z_max": Transfer(1e3)}
    return Problem(
        grid, direction=direction, parallel=1e6, reaction=1e4, source=source, boundary=sides
    )


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["multigrid", "relaxed"])
@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_a_steady_undershoot_goes_and_the_power_still_balances(scheme, is_nonlinear):
    problem = spot(scheme)
    phi = problem.domain.unknown
    loss = 1e4 * phi
    if is_nonlinear:
        problem.source = problem.source - 3e4 * phi**2
        loss += 3e4 * phi**2
    free = apfem.solve(problem)
    assert free.min < -5e-3 * free.max
    assert free.bound_moved is None

    solution = apfem.solve(problem, lower_bound=0)
    assert solution.scheme == scheme
    assert solution.min == 0
    assert solution.max == pytest.approx(free.max, rel=0.05)
    leaving = sum(solution.boundary_flux.values()) + solution.integrate(loss)
    assert leaving == pytest.approx(600, rel=1e-4)
    assert 0 < solution.bound_moved < 60


@pytest.mark.ranks
def test_the_shadow_of_a_wall_is_not_negative():
    changes = {"mesh.spacing": 0.15, "mesh.layer": 0.05, "equation.perpendicular": 0.1}
    problem = apfem.load(apfem.examples.case("divertor"), changes)
    seen = []
    solution = apfem.solve(problem, monitor=lambda x: seen.append(x.phi().x.array.min(initial=0)))
    assert solution.scheme == "surfaces"
    assert solution.min == min(seen) == 0 < solution.bound_moved
    assert solution.boundary_flux["wall"] == pytest.approx(solution.integrate(problem.source), 1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_smooth_solution_that_touches_the_bound_keeps_its_order(degree):
    def solved(cells):
        grid = Grid({"x": Axis(0, 1, cells), "z": Axis(0, 1, cells)}, along="z")
        x, z = grid.coordinates
        exact = (ufl.sin(2 * np.pi * x) * ufl.cos(2 * np.pi * z)) ** 2 * (1 + grid.time)
        problem = Problem(grid, exact=exact, source="manufactured", time=Time(0.1, 4))
        return apfem.solve(problem, degree=degree, lower_bound=0)

    coarse, fine = solved(20), solved(40)
    assert fine.bound_moved > 0 == fine.min
    assert fine.error_norms()[0] < 1e-2 / 20 ** (degree - 1)
    assert order(coarse.error_norms()[0], fine.error_norms()[0]) > degree + 0.8


def test_a_heat_front_runs_into_a_wholly_cold_line():
    """Barenblatt's solution, for a conductivity of φ^2.5 that vanishes ahead of the front."""
    grid = Grid({"x": Axis(0, 1, 2), "z": Axis(0, 2, 80)}, along="z")
    z, t = grid.coordinates[1], 0.05 + grid.time
    exact = t ** (-2 / 9) * ufl.max_value(1 - 5 / 18 * 3.6 * z**2 / t ** (4 / 9), 0) ** 0.4
    problem = Problem(grid, parallel=grid.unknown**2.5 / 3.6, exact=exact, time=Time(0.45, 30))
    solver = apfem.Solver(problem, lower_bound=0)
    heat = solver.initial().integral
    for solution in solver.steps():
        assert 0 <= solution.min < 1e-9
        assert solution.integral == pytest.approx(heat, rel=1e-7)
    assert solution.max == pytest.approx(0.5 ** (-2 / 9), rel=3e-3)


@pytest.mark.parametrize("along", ["z", "x"])
@pytest.mark.parametrize("time", [None, Time(1e4, 2)])
def test_a_bound_that_the_equation_does_not_keep_is_warned_of(along, time):
    grid = Grid({"x": Axis(0, 1, 40), "z": Axis(0, 1, 2)}, along=along)
    source = 10 * ufl.sin(2 * np.pi * grid.coordinates[0]) + 1
    walls = {"x_min": Value(0), "x_max": Value(0)}
    problem = Problem(grid, source=source, boundary=walls, time=time)
    with pytest.warns(AccuracyWarning, match="the data drive φ below 0"):
        apfem.solve(problem, lower_bound=0, estimate=False)


def test_a_bound_that_cannot_hold_is_refused():
    grid = Grid({"x": Axis(0, 1, 4), "z": Axis(0, 1, 2)}, along="z")
    with pytest.raises(InputError, match="it is 1, but a boundary value goes down to 0"):
        apfem.solve(Problem(grid, source=9, boundary={"x_min": Value(0)}), lower_bound=1)
    with pytest.raises(InputError, match=r"it is 1, but time\.initial goes down to 0"):
        apfem.solve(Problem(grid, source=9, time=Time(1, 1)), lower_bound=1)
    with pytest.raises(apfem.SolveError, match="too little heat"):
        apfem.solve(Problem(grid, source=1, reaction=2), lower_bound=1)
    with pytest.raises(InputError, match="nothing sets the level"):
        apfem.solve(Problem(grid, source=grid.coordinates[0] - 0.5), lower_bound=0)
    with pytest.raises(InputError, match="expected a number"):
        apfem.solve(Problem(grid), lower_bound="0")
