"""The hot branch of a radiating edge, and the flux limit, against one line's own integration."""

import re

import numpy as np
import pytest
import scipy
import ufl
from helpers import WORLD, order
from lines_1d import (
    HEAT,
    LENGTH,
    SHEATH,
    cooling,
    end_of_hot_branch,
    impurity_for,
    line_problem,
    upstream,
)

import apfem
from apfem import AccuracyWarning, Axis, Coupled, Flux, Grid, InputError, Problem, SolveError, Value

LIMIT = 1.5e6  # times T^1.5, which is 1.7 times what the sheath takes


def target_at(share):
    return ((1 - share) * HEAT / SHEATH) ** (2 / 3)


@pytest.mark.ranks
@pytest.mark.parametrize("is_aligned", [True, False])
@pytest.mark.parametrize("share", [0.29, 0.1])
def test_the_hot_solution_is_found_without_a_guess(share, is_aligned):
    """At these impurities the line has a collapsed solution too, and an unstable one."""
    impurity = impurity_for(share)
    solution = apfem.solve(line_problem(impurity, is_aligned=is_aligned))
    assert solution.radiated_share == pytest.approx(share, abs=1e-3)
    assert solution.boundary_flux["z_min"] == pytest.approx((1 - share) * HEAT, rel=2e-3)
    assert solution.max == pytest.approx(upstream(target_at(share), impurity)[0], rel=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("excess", [1.01, 3])
def test_the_end_of_the_hot_branch_is_named(excess):
    share, impurity = end_of_hot_branch()
    with pytest.raises((SolveError, AccuracyWarning), match="hot branch ends") as raised:
        apfem.solve(line_problem(excess * impurity, cells=60), max_iterations=60)
    said = re.search(r"share of (.*)% of the power, with (.*) times", str(raised.value))
    assert float(said[1]) == pytest.approx(100 * share, abs=1)
    assert float(said[2]) == pytest.approx(1 / excess, rel=5e-3)


def well_mixed(impurity):
    """1 = 0.5 T + impurity × L(T), which has three roots for an impurity from 0.95 to 2.6."""
    grid = Grid({"x": Axis(0, 1, 2), "z": Axis(0, 1, 2)}, along="z")
    T = grid.unknown
    loss = impurity * 20 * T / (1 + 100 * T**2)
    return Problem(grid, parallel=1e9, source=1 - loss, boundary={"z_min": apfem.Transfer(0.5)})


def roots_of_well_mixed(impurity):
    roots = np.roots([50, -100, 0.5 + 20 * impurity, -1])
    return np.sort(roots[np.isreal(roots)].real)


def test_a_guess_still_chooses_the_branch():
    cold, _, hot = roots_of_well_mixed(2)
    assert apfem.solve(well_mixed(2)).max == pytest.approx(hot)
    with pytest.warns(AccuracyWarning, match=r"has collapsed: radiation takes 99\.\d+% of"):
        apfem.solve(well_mixed(3), guess=0.01)
    assert apfem.solve(well_mixed(2), guess=0.01).max == pytest.approx(cold)


def test_a_solution_beyond_the_end_is_given_with_a_warning():
    with pytest.warns(AccuracyWarning, match="lies beyond that|has collapsed") as caught:
        solution = apfem.solve(well_mixed(2.7))
    assert "the hot branch ends at a radiated share of 5" in str(caught[0].message)
    assert [solution.max] == pytest.approx(roots_of_well_mixed(2.7))


def test_heating_that_depends_on_the_temperature_is_power_too():
    grid = Grid({"x": Axis(0, 1, 2), "z": Axis(0, 1, 2)}, along="z")

    def gain(T, exp=np.exp):
        return 1000 / (1 + T) ** 0.5 - 180 * exp(-(((T - 30) / 15) ** 2))

    sides = {"z_min": apfem.Transfer(1)}
    problem = Problem(grid, parallel=1e9, source=gain(grid.unknown, ufl.exp), boundary=sides)
    assert gain(30) < 30  # so that there is a cold root too
    hot = scipy.optimize.brentq(lambda T: gain(T) - T, 60, 200)
    assert apfem.solve(problem).max == pytest.approx(hot)


def test_the_end_is_located_where_the_branch_is_lopsided():
    grid = Grid({"x": Axis(0, 1, 2), "z": Axis(0, 1, 2)}, along="z")
    loss = 100 * ufl.exp(-(((grid.unknown - 30) / 40) ** 2))
    problem = Problem(grid, parallel=1e9, source=100 - loss, boundary={"z_min": apfem.Transfer(1)})
    T = np.linspace(60, 100, 4001)
    share = 100 - T[np.argmax((100 - T) * np.exp(((T - 30) / 40) ** 2))]
    with pytest.warns(AccuracyWarning, match="hot branch ends") as caught:
        apfem.solve(problem)
    said = re.search(r"share of ([\d.]+)%", str(caught[0].message))
    assert float(said[1]) == pytest.approx(share, abs=0.3)


def test_radiation_is_found_however_it_is_written_and_an_exchange_is_none():
    share = 0.25
    impurity = impurity_for(share)
    problem = line_problem()
    grid, T = problem.domain, problem.domain.unknown
    problem.reaction = impurity * cooling(T) / T
    assert apfem.solve(problem).radiated_share == pytest.approx(share, abs=1e-3)

    rate = 1e13 / grid.unknown_named("Te") ** 1.5
    problem.reaction = rate
    is_inside = ufl.gt(grid.coordinates[1], -1.0)
    gains = rate * grid.unknown_named("Ti") - impurity * cooling(T)
    problem.source = ufl.conditional(is_inside, 2 * (gains / 2), 0)
    ions = Problem(grid, reaction=rate, source=rate * grid.unknown_named("Te"))
    solution = apfem.solve(Coupled({"Te": problem, "Ti": ions}))
    assert solution.radiated_share == pytest.approx(share, abs=1e-3)


LINE = f"""
[grid]
x = {{ range = [0, 1], cells = 2 }}
z = {{ points = {(LENGTH * np.linspace(0, 1, 61) ** 3).tolist()} }}

[field]
along = "z"

[parameters]
impurity = 0

[equation]
parallel = "2000 * phi^2.5"
source = "-impurity * 1e9 * (phi / 20)^3 / (1 + (phi / 20)^9)"

[boundary]
z_min = {{ transfer = "{SHEATH} * sqrt(phi)" }}
z_max = {{ flux = -{HEAT} }}
"""


@pytest.mark.ranks
def test_a_sweep_starts_each_point_from_the_last_and_never_leaves_the_branch_unseen(shared_path):
    case = shared_path / "line.toml"
    if WORLD.rank == 0:
        case.write_text(LINE)
    WORLD.Barrier()
    shares = [0.2, 0.21, 0.22]
    impurities = [*map(impurity_for, shares), 1.05 * end_of_hot_branch()[1], impurity_for(0.1)]
    changes = {"solver.max_iterations": 60}
    *hot, beyond, back = apfem.sweep(case, {"parameters.impurity": impurities}, changes=changes)
    assert [row["radiated_share"] for row in hot] == pytest.approx(shares, abs=1e-3)
    assert hot[1]["iterations"] <= 0.6 * hot[0]["iterations"]
    assert "the hot branch ends" in beyond["message"]
    assert back["radiated_share"] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("is_aligned", [True, False])
@pytest.mark.parametrize("share", [0, 0.05])
def test_the_two_point_model_with_a_flux_limit(share, is_aligned):
    impurity = impurity_for(share, limit=LIMIT) if share else 0
    exact, _ = upstream(target_at(share), impurity, LIMIT)
    assert exact > 1.05 * upstream(target_at(share), impurity)[0]
    solution = apfem.solve(line_problem(impurity, LIMIT, 60, is_aligned))
    assert solution.max == pytest.approx(exact, rel=3e-4)
    assert solution.min == pytest.approx(target_at(share), rel=3e-4)
    assert solution.iterations <= 15


@pytest.mark.parametrize("scheme", ["multigrid", "relaxed", "fixed-point", "standard"])
@pytest.mark.parametrize("parallel", [1e-3, 3, 1e6])
def test_the_limit_holds_between_given_values(scheme, parallel):
    """φ is the same with any limit, so only the flux shows whether the iteration has ended."""
    grid = Grid({"x": Axis(0, 1, 3), "z": Axis(0, 2, 6)}, along="z")
    sides = {"z_min": Value(0), "z_max": Value(4)}
    solution = apfem.solve(Problem(grid, parallel=parallel, flux_limit=5, boundary=sides), scheme)
    flux = 2 * parallel / (1 + 2 * parallel / 5)
    assert solution.boundary_flux["z_min"] == pytest.approx(flux, rel=1e-7)
    assert solution.parallel_flux.x.array == pytest.approx(-flux, rel=1e-7)
    assert solution.total_dissipation == pytest.approx(4 * flux, rel=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2])
def test_a_flux_limit_keeps_the_order(degree):
    """A unit source sends the flux z towards z = 1, where it is 0.8 of the limit."""

    def error(cells):
        grid = Grid({"x": Axis(0, 1, 3), "z": Axis(0, 1, cells)}, along="z")
        z, q = grid.coordinates[1], 1.25
        exact = q * (z - 1) + q**2 * ufl.ln((q - z) / (q - 1))
        problem = Problem(grid, source=1, flux_limit=q, exact=exact, boundary={"z_max": Value(0)})
        return apfem.solve(problem, degree=degree).error_norms()[0]

    assert error(32) < 2e-3 / 30 ** (degree - 1)
    assert order(error(16), error(32)) > degree + 0.8


def test_a_flux_limit_on_traced_lines():
    """They run obliquely from x = 0 to x = 1, and are √101 long."""
    axes = {
        "x": Axis(0, 1, 12),
        "y": Axis(0, 1, 8, periodic=True),
        "z": Axis(0, 1, 6, periodic=True),
    }
    sides = {"x_min": Value(0), "x_max": Value(1)}
    conduction = {"direction": [0.1, 0, 1], "parallel": 1e8, "boundary": sides}
    free, limited = (
        apfem.solve(Problem(Grid(axes), flux_limit=q, **conduction), "traced").boundary_flux[
            "x_min"
        ]
        for q in (None, 1e7)
    )
    assert limited / free == pytest.approx(1 / (1 + 10 / 101**0.5), rel=1e-4)


def test_a_flux_above_the_limit_is_an_error():
    grid = Grid({"x": Axis(0, 1, 2), "z": Axis(0, 1, 4)}, along="z")
    sides = {"z_min": Value(0), "z_max": Flux(-2)}
    with pytest.raises(SolveError, match=r"equation\.flux_limit: the flux has reached it"):
        apfem.solve(Problem(grid, flux_limit=1, boundary=sides))
    with pytest.raises(InputError, match=r"equation\.flux_limit: it must be positive"):
        apfem.solve(Problem(grid, flux_limit=0, boundary=sides))


@pytest.mark.ranks
@pytest.mark.parametrize("direction", [None, [0, -3]])
def test_a_drive_along_the_field_follows_its_sense(direction):
    axes = {"x": Axis(0, 1, 4), "z": Axis(0, 2, 8)}
    grid = Grid(axes) if direction else Grid(axes, along="z")
    drive = {"parallel": 6e9 * grid.coordinates[1]}
    sides = {"z_min": Value(0)}
    problem = Problem(grid, direction=direction, parallel=1e9, drive=drive, boundary=sides)
    assert apfem.solve(problem)([[0.5, 2]]) == pytest.approx(-12 if direction else 12)
    if direction:
        problem.direction = [0, 1]
        assert apfem.solve(problem)([[0.5, 2]]) == pytest.approx(12)
