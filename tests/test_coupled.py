"""Several unknowns, against closed forms and against one equation that holds them both."""

import numpy as np
import pytest
import scipy
import ufl
from dolfinx import fem
from helpers import WORLD, order

import apfem
from apfem import Axis, Coupled, Grid, InputError, Problem, Time, Value

WALLS = {"x_min": Value(0), "x_max": Value(0)}


def square(cells=16, kind="aligned"):
    """With the field along z, and the keywords that say so."""
    axes = {"x": Axis(0, 1, cells), "z": Axis(0, 1, cells)}
    if kind == "aligned":
        return Grid(axes, along="z"), {}
    return Grid(axes), {"direction": [0, 1]}


def two_fluids(cells, rate, kind="aligned", as_reaction=False, time=None):
    """The first is heated, in one mode that is constant along the field and one that is not."""
    grid, field = square(cells, kind)
    x, z = grid.coordinates
    Te, Ti = grid.unknown_named("Te"), grid.unknown_named("Ti")
    rate = fem.Constant(grid.ufl_domain, float(rate))
    heating = ufl.sin(np.pi * x) * (1 + 5 * ufl.cos(np.pi * z))
    first = {"source": heating - rate * (Te - Ti)}
    second = {"source": rate * (Te - Ti)}
    if as_reaction:
        first = {"source": heating + rate * Ti, "reaction": rate}
        second = {"source": rate * Te, "reaction": rate}
    common = {"boundary": WALLS, "time": time, **field}
    electrons = Problem(grid, parallel=1e9, **first, **common)
    ions = Problem(grid, parallel=2, perpendicular=3, capacity=2, **second, **common)
    return Coupled({"Te": electrons, "Ti": ions})


def two_fluids_exactly(rate, points, time=None):
    x, z = np.transpose(points)
    found = 0
    for waves, heating in (0, 1), (1, 5):
        along = np.array([1e9, 2]) * waves**2
        A = np.pi**2 * np.diag(np.array([1, 3]) + along) + rate * np.array([[1, -1], [-1, 1]])
        amplitudes = np.linalg.solve(A, [heating, 0])
        if time:
            amplitudes -= scipy.linalg.expm(-time * A / [[1], [2]]) @ amplitudes
        found = found + np.outer(amplitudes, np.sin(np.pi * x) * np.cos(waves * np.pi * z))
    return found


POINTS = [[0.5, 0.0], [0.25, 0.5], [0.75, 1.0]]


def error_of(solution, rate, time=None):
    exact = two_fluids_exactly(rate, POINTS, time)
    found = [solution[name](POINTS) for name in ("Te", "Ti")]
    return np.max(np.abs(found - exact) / exact.max(axis=1, keepdims=True))


@pytest.mark.ranks
def test_two_linear_equations_converge_to_their_exact_solution():
    coarse, fine = (error_of(apfem.solve(two_fluids(cells, 30)), 30) for cells in (8, 16))
    assert fine < 1e-3
    assert order(coarse, fine) > 1.9


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "as_reaction"), [("aligned", False), ("aligned", True), ("oblique", False)]
)
def test_the_work_is_bounded_however_strong_the_exchange_is(kind, as_reaction):
    solves = []
    for rate in 1, 1e3, 1e6, 1e9, 1e12:
        solution = apfem.solve(two_fluids(16, rate, kind, as_reaction))
        assert error_of(solution, rate) < (np.pi / 16) ** 2 / 12  # that of the elements
        assert solution.iterations <= 6
        leaving = sum(sum(part.boundary_flux.values()) for part in solution.parts)
        assert leaving == pytest.approx(2 / np.pi, rel=1e-4)
        solves.append(solution.linear_solves)
    assert max(solves) <= 1.5 * solves[0]


def test_an_exchange_beyond_double_precision_is_refused():
    with pytest.raises((InputError, apfem.SolveError), match="beyond double precision"):
        apfem.solve(two_fluids(8, 1e17), guess=1)


@pytest.mark.parametrize("rate", [1e2, 1e5, 1e8, 1e11])
def test_a_strong_exchange_with_a_value_for_one_unknown_alone(rate):
    """The ions leave through a layer of the width √(k / rate), which the grid is graded for."""
    points = np.r_[0, np.geomspace(1e-7, 1, 150)]
    grid = Grid({"x": Axis(0, 1, 3), "z": Axis(points=points)}, along="z")
    exchange = rate * (grid.unknown - grid.unknown_named("b"))
    free = Problem(grid, parallel=100, source=1 - exchange)
    held = Problem(
        grid, source=rate * (grid.unknown_named("a") - grid.unknown), boundary={"z_min": Value(0)}
    )
    solution = apfem.solve(Coupled({"a": free, "b": held}))
    decay = np.sqrt(rate * 1.01)
    difference = 1 / (rate * 101) + 1 / (decay * np.tanh(decay))
    assert solution([[0.5, 0]])[0] == pytest.approx(difference, rel=2e-3)
    assert solution.linear_solves < 150


def test_three_unknowns_in_other_units_with_unequal_exchanges():
    grid, _ = square(24)
    x, _ = grid.coordinates
    rates = np.array([[2e9, -1e-3, 0], [-2e21, 1e9 + 3e4, -3e4], [0, -1e4, 1e4]])
    unknowns = [grid.unknown_named(name) for name in "abc"]
    problems = {}
    for name, row, heating in zip("abc", rates, [1, 0, 0], strict=True):
        loss = sum(float(rate) * unknown for rate, unknown in zip(row, unknowns, strict=True))
        problems[name] = Problem(grid, source=heating * ufl.sin(np.pi * x) - loss, boundary=WALLS)
    solution = apfem.solve(Coupled(problems))
    exact = np.linalg.solve(np.pi**2 * np.eye(3) + rates, [1, 0, 0])
    assert [solution[name].max for name in "abc"] == pytest.approx(exact, rel=1e-3)
    assert solution.linear_solves < 150


@pytest.mark.ranks
def test_a_temperature_and_a_neutral_density_couple_through_any_coefficient():
    """Along one line, against SciPy's collocation."""
    grid = Grid({"x": Axis(0, 1, 3), "z": Axis(0, 1, 200)}, along="z")
    T, n = grid.unknown_named("T"), grid.unknown_named("n")
    heat = Problem(
        grid,
        parallel=T**2.5 / (1 + n / 1e18),
        source=30 - 2e-17 * n * T,
        boundary={"z_min": apfem.Transfer(5 * ufl.sqrt(T))},
    )
    gas = Problem(
        grid, parallel=T, reaction=20 * T**2, boundary={"z_min": Value(1e18 * ufl.sqrt(T))}
    )
    solution = apfem.solve(Coupled({"T": heat, "n": gas}))

    def slopes(_, y):
        T, q, n, flow = y
        return [q * (1 + n) / T**2.5, 20 * n * T - 30, flow / T, 20 * T**2 * n]

    def ends(a, b):
        return [a[1] - 5 * a[0] ** 1.5, a[2] - a[0] ** 0.5, b[1], b[3]]

    z = np.linspace(0, 1, 101)
    line = scipy.integrate.solve_bvp(slopes, ends, z, np.outer([2, 5, 0.3, 0], 1 + 0 * z), tol=1e-8)
    points = np.c_[0 * z, z][:30:10]
    assert solution["T"](points) == pytest.approx(line.sol(points[:, 1])[0], rel=1e-3)
    assert solution["n"](points) == pytest.approx(1e18 * line.sol(points[:, 1])[2], rel=2e-3)


@pytest.mark.ranks
def test_time_steps_are_of_order_two():
    errors = []
    for steps in 4, 8:
        problem = two_fluids(64, 30, time=Time(0.05, steps))
        errors.append(error_of(apfem.solve(problem), 30, 0.05))
    assert errors[1] < 2e-3
    assert order(*errors) > 1.6


def test_chosen_steps_follow_the_smaller_unknown_too():
    grid, _ = square(2)
    time = Time(1, 1, tolerance=1e-3)
    large = Problem(grid, source=1e18, time=time)
    small = Problem(grid, source=ufl.cos(9e-18 * grid.unknown_named("n")), time=time)
    solution = apfem.solve(Coupled({"n": large, "T": small}))
    assert solution["T"].max == pytest.approx(np.sin(9) / 9, abs=3e-4)


@pytest.mark.ranks
def test_each_unknown_has_its_own_estimate_and_the_worst_is_reported():
    grid, _ = square(12)
    smooth = Problem(grid, source=1, boundary=WALLS)
    layered = Problem(grid, source=1e4, reaction=1e4, boundary=WALLS)
    with pytest.warns(apfem.AccuracyWarning, match="b: the estimated error is"):
        solution = apfem.solve(Coupled({"a": smooth, "b": layered}), estimate=True)
    overshoot = 1 - 1 / solution["b"].max
    assert solution["b"].estimate.phi == solution.estimate.phi > overshoot > 0.1
    errors = solution.estimate.figures
    assert errors["unknowns.a.max"] == errors["max"] < 1e-6
    assert errors["unknowns.b.boundary_flux.x_min"] > solution["b"].boundary_flux["x_min"] - 100

    refined = apfem.solve(Coupled({"a": smooth, "b": layered}), accuracy=0.01)
    assert refined["b"].boundary_flux["x_min"] == pytest.approx(100, rel=0.01)


def test_a_solver_follows_a_change_to_one_problem():
    coupled = two_fluids(8, 0)
    solver = apfem.Solver(coupled)
    with pytest.warns(apfem.OptionWarning, match="is 0 everywhere"):
        assert solver.solve()["Ti"].max == 0
    coupled["Ti"].source = 24
    assert solver.solve()["Ti"].max == pytest.approx(1)


def test_bad_problems_are_named():
    grid, _ = square(4)
    a, b = grid.unknown_named("a"), grid.unknown_named("b")
    first = Problem(grid, source=1 + b - a, boundary=WALLS)
    with pytest.raises(InputError, match="solve it in a Coupled"):
        apfem.solve(first)
    with pytest.raises(InputError, match="the unknown 'b' has no problem"):
        apfem.solve(Coupled({"a": first}))
    with pytest.raises(InputError, match=r"unknown\.b\.perpendicular: it must be positive"):
        apfem.solve(Coupled({"a": first, "b": Problem(grid, perpendicular=-1)}))
    with pytest.raises(InputError, match="same end, steps"):
        apfem.solve(Coupled({"a": first, "b": Problem(grid, time=Time(1, 1))}))
    with pytest.raises(InputError, match="another grid"):
        Coupled({"a": first, "b": Problem(square(4)[0])})
    with pytest.raises(InputError, match=r"unknown\.flux: the results have"):
        Coupled({"flux": first})
    closed = {"a": Problem(grid, source=1 + b - a), "b": Problem(grid, source=a - b)}
    with pytest.raises(InputError, match="nothing sets the level of a and b"):
        apfem.solve(Coupled(closed))


CASE = """
[grid]
x = { range = [0, 1], cells = 32 }
z = { range = [0, 1], cells = 32 }

[field]
along = "z"

[parameters]
exchange = "30 * (Te - Ti)"

[boundary]
x_min = { value = 0 }

[unknown.Te]
epsilon = 1e-9
source = "sin(pi * x) * (1 + 5 * cos(pi * z)) - exchange"
boundary.x_max = { value = 0 }

[unknown.Ti]
parallel = 2
perpendicular = 3
capacity = 2
source = "exchange"
boundary.x_max = { value = 0 }

[output]
probes = { middle = [0.5, 0] }
integrals = { exchanged = "exchange" }
lines = { across = { from = [0, 0], to = [1, 0], points = 3 } }
sides = ["x_min"]
netcdf = true
"""


def columns(path):
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.fixture
def case(shared_path):
    if WORLD.rank == 0:
        (shared_path / "two.toml").write_text(CASE)
    WORLD.Barrier()
    return shared_path / "two.toml"


@pytest.mark.ranks
def test_a_case_reports_each_unknown(case):
    folder = case.parent / "out"
    summary = apfem.run(case, folder).summary
    exact = dict(zip(("Te", "Ti"), two_fluids_exactly(30, POINTS)[:, 0], strict=True))
    stored = apfem.open(folder)
    line = columns(folder / "line_across.csv")
    side = columns(folder / "side_x_min.csv")
    for name, value in exact.items():
        own = summary["unknowns"][name]
        error = summary["estimate"]["figures"][f"unknowns.{name}.probes.middle"]
        assert abs(own["probes"]["middle"] - value) < error < 2e-3 * value
        assert stored[name].sel(x=0.5, z=0, method="nearest") == pytest.approx(
            own["probes"]["middle"]
        )
        assert line[name][1] == pytest.approx(own["probes"]["middle"])
        assert side["area"] @ side[f"flux_{name}"] == pytest.approx(own["boundary_flux"]["x_min"])
    assert summary["probes"] == summary["unknowns"]["Te"]["probes"]
    assert side["area"] @ side["flux"] == pytest.approx(1 / np.pi, rel=1e-5)
    to_ions = sum(summary["unknowns"]["Ti"]["boundary_flux"].values())
    assert summary["integrals"]["exchanged"] == pytest.approx(to_ions)
    assert (folder / "solution_Ti.png").exists()

    changes = {"time": {"end": 1, "steps": 1, "initial": {"result": "out"}}, "grid.*.cells": 20}
    history = apfem.run(case, changes=changes).history
    assert history["unknowns.Ti.probes.middle"] == pytest.approx(exact["Ti"], rel=2e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("tolerance", [1e-2, None])
def test_a_run_resumes_with_all_its_unknowns(case, tolerance):
    time = {"end": 0.05, "steps": 4, "tolerance": tolerance}
    changes = {"time": time, "grid.*.cells": 8, "solver.estimate": False}
    whole = apfem.run(case, case.parent / "whole", changes, plot=False)

    def interrupt(text, share):
        if text.startswith("Step 2"):
            raise KeyboardInterrupt

    folder = case.parent / "parts"
    with pytest.raises(KeyboardInterrupt):
        apfem.run(case, folder, changes, plot=False, progress=interrupt)
    resumed = apfem.run(case, folder, changes, plot=False, resume=True)
    for name in "unknowns.Ti.max", "unknowns.Te.integral":
        assert resumed.history[name] == pytest.approx(whole.history[name], rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equation.source": 1}, r"equation: with \[unknown.NAME\]"),
        ({"unknown.Ti.source": "epsilon"}, "with several unknowns, make it a parameter"),
        ({"unknown.Ti.source": "Tee"}, "did you mean 'Te'"),
        ({"unknown.Ti.initial": 1}, r"unknown.Ti.initial: it needs a \[time\]"),
        ({"unknown.Ti.boundary.top": {"value": 1}}, "no such side"),
        ({"unknown.x": {}}, "the name 'x' is taken"),
        ({"output.load": ["Tii"]}, "output.load: there is no unknown 'Tii'; did you mean 'Ti'"),
    ],
)
def test_bad_cases_are_named(case, changes, message):
    with pytest.raises(InputError, match=message):
        apfem.run(case, changes=changes)
