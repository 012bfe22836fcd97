"""`time.tolerance` chooses the steps."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import ufl
from helpers import case, cli, difference, nodal, python, read_csv, read_vtk, summary_in

import apfem
from apfem import examples
from apfem.drivers.tableau import SDIRK2, SDIRK3
from apfem.errors import OptionWarning
from apfem.fem.state import State


def slab(known, **terms):
    grid = known.box([16, 2], along="y")
    made = {name: term(grid) if callable(term) else term for name, term in terms.items()}
    return apfem.Problem(grid, parallel=1e12, **made)


def pulse(known, start, time):
    """It heats evenly for a thousandth of the run, and a loss takes the heat away."""

    def source(grid):
        phase = (grid.time - start) / 1e-3
        return ufl.conditional(abs(phase - 0.5) < 0.5, 2e3 * ufl.sin(ufl.pi * phase) ** 2, 0)

    return slab(known, source=source, reaction=2, time=time)


@pytest.mark.parametrize("start", [0, 0.4137])
def test_a_short_pulse_takes_a_tenth_of_the_equal_steps(start, known):
    def worst(states):
        ages = [(state.time - start - 5e-4, state.max) for state in states]
        return max(abs(phi - (age > 0) * np.exp(-2 * age)) for age, phi in ages)

    states = list(apfem.Solver(pulse(known, start, apfem.Time(1, 4, tolerance=1e-3))).steps())
    assert [state.time for state in states] == [0.25, 0.5, 0.75, 1]
    assert worst(states) < 1e-3
    equal = apfem.Time(1, 10 * states[-1].steps_taken)
    assert worst([apfem.solve(pulse(known, start, equal), estimate=False)]) > 1e-3


@pytest.mark.ranks
def test_a_late_pulse_is_found_by_all_ranks(known):
    solution = apfem.solve(pulse(known, 0.4137, apfem.Time(1, 1, tolerance=0.03)))
    assert solution.max == pytest.approx(np.exp(-2 * (1 - 0.4142)), rel=0.03)


def test_the_error_follows_the_tolerance_and_the_factors_are_kept(known):
    """Against the exact decay of the grid's own mode."""
    rate = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
    problem, _ = known.decay(16, 2, 0.2)
    for tolerance in 1e-2, 1e-4, 1e-6:
        problem.time = replace(problem.time, tolerance=tolerance)
        solution = (solver := apfem.Solver(problem)).solve()
        assert tolerance / 30 < abs(solution.max * np.exp(0.2 * rate) - 1) < 1.5 * tolerance
    assert solver.set_ups < 10 and 100 < solution.steps_taken < 200


def test_a_start_that_varies_along_strong_lines_is_not_followed_into_its_layer():
    keys = {"grid.*.cells": 12, "equation.parallel": 1, "time.steps": 2}
    keys["solver.lower_bound"] = None
    chosen = apfem.solve(case(keys | {"time.tolerance": 1e-5}, "spitzer"))
    equal = apfem.solve(case(keys | {"time.steps": 400}, "spitzer"))
    assert difference(chosen.phi, equal.phi) < 1e-5 and chosen.steps_taken < 400


def test_what_a_lower_bound_repairs_does_not_shorten_the_steps():
    keys = {"grid.*.cells": 12, "equation.parallel": 1, "time.steps": 2, "time.tolerance": 1e-5}
    last = apfem.solve(case(keys, "spitzer"))
    assert last.steps_taken < 400
    free = apfem.solve(case(keys | {"solver.lower_bound": None}, "spitzer"))
    assert last.bound_moved > 0 and last.min == 1
    assert last.integral == pytest.approx(free.integral, rel=1e-4)


def test_a_step_whose_iteration_fails_is_tried_shorter(known):
    """φ′ = φ² has no implicit step of this length from φ = 1.

    It takes thousands of linear solves. `limit` is exact for a uniform φ, and the quickest.
    """
    terms = {"source": lambda grid: grid.unknown**2}
    with pytest.raises(apfem.SolveError):
        apfem.solve(slab(known, time=apfem.Time(0.9, 1, initial=1), **terms), "limit")
    problem = slab(known, time=apfem.Time(0.9, 1, 1, tolerance=1e-4), **terms)
    assert nodal(apfem.solve(problem, "limit").phi) == pytest.approx(10, rel=2e-3)


def test_the_default_scheme_goes_on_after_a_failed_step(known):
    terms = {"source": lambda grid: grid.unknown**2}
    with pytest.raises(apfem.SolveError):
        apfem.solve(slab(known, time=apfem.Time(0.75, 1, initial=1), **terms), max_iterations=20)
    problem = slab(known, time=apfem.Time(0.75, 1, 1, tolerance=1e-2), **terms)
    assert nodal(apfem.solve(problem, max_iterations=20).phi) == pytest.approx(4, rel=1e-2)


def test_a_blow_up_is_an_error_that_gives_its_time(known):
    """It magnifies rounding into a range in space, which must not set the steps. Nor are fine
    steps taken all the way, which would be over 700."""
    time, solves, reached = apfem.Time(2, 1, 1, tolerance=1e-3), count(), []

    def monitor(_):
        assert next(solves) < 10_000

    problem = slab(known, source=lambda grid: grid.unknown**2, time=time)
    solver = apfem.Solver(problem, "limit", monitor=monitor)
    with pytest.raises(apfem.SolveError, match=r"t = (0\.999|1\.000).*blow up"):
        list(solver.resumed(None, progress=lambda t, taken: reached.append(t)))
    assert 100 < len(reached) < 350 and reached == sorted(reached)


def test_a_runaway_that_levels_off_is_no_blow_up(known):
    """A flame, φ′ = φ² − φ³, smoulders until t = 1000 and then rises to 1."""
    time = apfem.Time(2000, 1, 1e-3, tolerance=1e-2)
    problem = slab(known, source=lambda grid: grid.unknown**2 - grid.unknown**3, time=time)
    assert nodal(apfem.solve(problem, "limit").phi) == pytest.approx(1, rel=time.tolerance)


def test_a_tolerance_below_the_noise_of_the_solves_is_warned_of(known):
    problem = slab(known, source=1, time=apfem.Time(1, 1, tolerance=1e-10))
    with pytest.warns(OptionWarning, match=r"3e-07.*solver\.tolerance"):
        apfem.Solver(problem)
    assert apfem.solve(problem, tolerance=1e-12).max == pytest.approx(1)


def test_a_source_with_a_pole_is_not_passed_in_silence(known):
    time = apfem.Time(1, 1, tolerance=0.05)
    problem = slab(known, source=lambda grid: 1 / (0.7 - grid.time) ** 2, time=time)
    with pytest.raises((apfem.SolveError, apfem.AccuracyWarning), match=r"blow up|estimated"):
        apfem.solve(problem, estimate=True)


@pytest.mark.parametrize("tolerance", [0, -1, 1e-30, 2, "tight", np.nan])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(apfem.InputError, match="tolerance"):
        apfem.Time(1, 1, tolerance=tolerance)


def test_a_killed_run_resumes_with_the_same_steps(tmp_path):
    keys = "grid.*.cells=16", "time.steps=4", "time.tolerance=1e-3", "equation.parallel=1"
    keys += ("time.initial=1 + y*(1 - y)",)
    command = ["solve", examples.case("spitzer"), "--no-plot"]
    command += [word for key in keys for word in ("--set", key)]
    whole, parts = tmp_path / "whole", tmp_path / "parts"
    assert cli(*command, "-o", whole).returncode == 0
    killed = (
        "import os, apfem.cli, apfem.io.series as s\n"
        "record = s.Series.record\n"
        "s.Series.record = lambda self, x, w: (record(self, x, w), x.step == 2 and os._exit(9))\n"
        "apfem.cli.main()"
    )
    assert python("-c", killed, *command, "-o", parts).returncode == 9
    assert cli(*command, "-o", parts, "--resume", ranks=3).returncode == 0
    one, other = summary_in(whole), summary_in(parts)
    assert other["steps_taken"] == one["steps_taken"] > 4
    figures = other["estimate"].pop("figures")
    assert figures == pytest.approx(one["estimate"].pop("figures"), rel=1e-3, abs=1e-10)
    assert other["estimate"] == pytest.approx(one["estimate"], rel=1e-3)
    rows = read_csv(whole / "history.csv")[1:]
    assert read_csv(parts / "history.csv")[1:] == [pytest.approx(x, 1e-6, 1e-9) for x in rows]
    assert read_vtk(parts / "last_state.vtkhdf").PointData["estimated_error"].max() > 0


def test_a_long_decay_to_one_saved_time_keeps_to_the_tolerance(known):
    problem = slab(known, reaction=1, time=apfem.Time(6, 1, 1000, tolerance=1e-3))
    assert apfem.solve(problem).max == pytest.approx(1000 * np.exp(-6), rel=2e-3)


@pytest.mark.parametrize("scheme", ["multigrid", "relaxed"])
def test_an_offset_does_not_loosen_it(scheme, known):
    def rise(offset):
        wall, time = {"x_min": apfem.Value(offset)}, apfem.Time(0.3, 1, offset, tolerance=1e-4)
        return apfem.solve(slab(known, source=0.02, boundary=wall, time=time), scheme).max - offset

    assert rise(300) == pytest.approx(rise(0), rel=1e-4)


def test_a_pulse_and_a_slow_decay_take_few_steps(known):
    time = apfem.Time(2, 4, lambda x: x[0], tolerance=1e-4)
    terms = {"source": lambda grid: 300 * ufl.exp(-300 * grid.time), "reaction": 1}
    last = apfem.solve(slab(known, time=time, **terms), estimate=False)
    assert last.steps_taken <= 300
    assert last.integral == pytest.approx((1 / 2 + 300 / 299) * np.exp(-2), rel=2e-5)


@pytest.mark.parametrize(("tableau", "order"), [(SDIRK2, 2), (SDIRK3, 3)])
def test_the_methods_have_their_orders_and_damp_what_is_stiff(tableau, order):
    def after(rate_of_decay, dt):
        def solve(t, rate, base, guess):
            return [State(scheme="", phi=rate * base[0] / (rate + rate_of_decay))]

        return tableau.stages(solve, np.ones((1, 1)), dt, dt)[-1].phi.item()

    errors = [abs(after(1, dt) - np.exp(-dt)) for dt in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.05)
    assert abs(after(1e12, 1)) < 1e-11


def test_a_rejected_step_warns_of_nothing(known):
    problem = slab(known, reaction=-5, time=apfem.Time(1, 1, lambda x: x[0], tolerance=1e-3))
    assert apfem.solve(problem).integral == pytest.approx(np.exp(5) / 2, rel=1e-2)
