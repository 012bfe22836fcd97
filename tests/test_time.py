"""Transient and nonlinear problems, with sources derived by SymPy."""

import json

import numpy as np
import pytest
import sympy as sp
from helpers import case, cli, difference, order, python, read_csv, read_vtk

import apfem
from apfem import examples
from apfem.drivers.tableau import SDIRK2, TWO_EULER_STEPS
from apfem.fem.state import State

x, z, t, eps = sp.symbols("x z t epsilon")
FIELDS = {"aligned": {"along": "z"}, "free": {"direction": [0, 1]}}


def manufactured(limit, correction, nonlinear, field, cells, steps, epsilon, pace):
    """The case whose solution is limit + ε correction on the unit square."""

    def coefficients(phi):
        if nonlinear:
            return {"parallel": phi ** sp.Rational(5, 2), "perpendicular": 1 + phi, "reaction": phi}
        return {"parallel": 1 + z + t, "perpendicular": 1 + x * t, "reaction": sp.S(1)}

    exact = limit + eps * correction
    k = coefficients(exact)
    source = (1 + x) * exact.diff(t) + k["reaction"] * exact
    source -= (k["parallel"] * correction.diff(z)).diff(z) + (
        k["perpendicular"] * exact.diff(x)
    ).diff(x)
    equation = coefficients(sp.Symbol("phi")) | {
        "source": source,
        "exact": exact,
        "capacity": 1 + x,
    }
    keys = {"grid.*": {"range": [0, 1], "cells": cells}, "field": FIELDS[field], "solver.degree": 2}
    keys["equation"] = {key: str(value) for key, value in equation.items()} | {"epsilon": epsilon}
    keys["boundary"] = {side: {"value": str(exact)} for side in ("x_min", "x_max")}
    return case(keys | {"time": {"end": 0.5, "steps": steps}, "parameters.pace": pace})


every_kind = pytest.mark.parametrize(
    ("epsilon", "nonlinear", "field"),
    [(e, n, f) for f in FIELDS for n in (False, True) for e in (1, 1e-14)],
)


@pytest.mark.ranks
@every_kind
def test_order_2_in_time_and_3_in_space(epsilon, nonlinear, field):
    def error(cells, steps, pace):
        phase = sp.Symbol("pace") * t
        limit, correction = (
            2 + sp.sin(3 * x) * sp.cos(phase),
            x * (1 - x) * sp.cos(sp.pi * z) * sp.cos(phase),
        )
        problem = manufactured(
            limit, correction, nonlinear, field, cells, steps, epsilon, pace=pace
        )
        return apfem.solve(problem).error_norms()[0]

    assert order(error(16, 8, 6), fine := error(16, 16, 6)) > 1.8 and fine < 6e-4
    assert order(error(4, 1, 0), fine := error(8, 1, 0)) > 2.9 and fine < 4e-4


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["multigrid", "fixed-point", "relaxed", "micro-macro", "limit"])
def test_a_state_that_varies_along_lines_needs_no_small_steps(scheme):
    def error(steps):
        keys = {"grid.*": {"range": [0, 1], "cells": 12}, "solver.degree": 2, "boundary": {}}
        keys["equation"] = {"epsilon": 1e-14, "exact": "1 + cos(pi*x) * exp(-pi^2*t)"}
        keys["time"] = {"end": 0.2, "steps": steps, "initial": "1 + cos(pi*x) + 5*x*cos(pi*z)"}
        return apfem.solve(case(keys), scheme).errors.linf

    assert order(error(4), error(8)) == pytest.approx(2, abs=0.1) and error(8) < 1e-3


@pytest.mark.ranks
@pytest.mark.parametrize("field", [FIELDS["aligned"], {"direction": ["z - 5", "3 - x"]}])
def test_an_insulated_domain_keeps_its_heat_with_one_set_up(field):
    keys = {"grid.*.cells": 8, "field": field, "equation": {"epsilon": 1e-12}, "boundary": {}}
    solver = apfem.Solver(case(keys | {"time": {"end": 5, "steps": 100, "initial": "x * z"}}))
    steps = list(solver.steps())
    assert [steps[i].integral for i in (0, 49, 99)] == pytest.approx([2500] * 3, rel=1e-11)
    assert (solver.set_ups, steps[49].step, steps[49].time) == (1, 50, 2.5)
    assert steps[0].max > steps[49].max > steps[99].max > 25


@pytest.mark.ranks
def test_a_manufactured_source_follows_time_and_phi():
    equation = {
        "epsilon": 1e-14,
        "parallel": "phi^2.5",
        "perpendicular": "phi",
        "source": "manufactured",
    }
    equation["exact"] = "1 + x*(10 - x)/25 * (t + epsilon*cos(k*z))"
    keys = {"grid.*.cells": 4, "solver.degree": 2, "equation": equation, "boundary.*.value": 1}
    assert apfem.solve(case(keys | {"time": {"end": 1, "steps": 2}})).errors.linf < 1e-7


@pytest.mark.ranks
@pytest.mark.parametrize("field", FIELDS)
def test_spitzer_conduction_between_two_temperatures(field):
    equation = {"epsilon": 1e-12, "parallel": "phi^2.5", "exact": "(1 + (2^3.5 - 1)*z/10)^(2/7)"}
    ends = {"z_min": {"value": 1}, "z_max": {"value": 2}}
    keys = {"grid.x.cells": 3, "grid.z.cells": 24, "field": FIELDS[field], "equation": equation}
    solution = apfem.solve(case(keys | {"boundary": ends, "solver.degree": 2}))
    assert solution.errors.linf < 1e-4 and solution.iterations < 25
    assert solution.boundary_flux["z_min"] == pytest.approx(1e12 * (2**3.5 - 1) / 3.5, rel=1e-4)


@pytest.mark.ranks
def test_a_stiff_source_and_the_guess_that_picks_a_solution():
    keys = {"grid.*.cells": 3, "boundary": {}, "equation": {"source": "1e4 * (4*phi - phi^3)"}}
    for guess, root in (5, 2), ("-3 - x/10", -2):
        solution = apfem.solve(case(keys | {"solver.guess": guess}))
        assert (solution.min, solution.max) == pytest.approx((root, root))


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("equation", "kind", "message"),
    [
        ({"source": "exp(phi)"}, apfem.SolveError, "nonlinear iteration.*solver.guess"),
        (
            {"source": 9, "perpendicular": "1 - phi"},
            apfem.SolveError,
            "perpendicular.*positive.*x = ",
        ),
        ({"source": "phi", "parallel": -1}, apfem.InputError, r"equation\.parallel"),
    ],
)
def test_a_nonlinear_failure_is_named(equation, kind, message):
    with pytest.raises(kind, match=message):
        apfem.solve(case({"grid.*.cells": 4, "equation": equation, "solver.max_iterations": 40}))


@pytest.mark.ranks
def test_the_ring_tends_to_its_late_value():
    def miss(cells):
        keys = {"grid.*.cells": cells, "time.steps": 6, "time.end": 600}
        solution = apfem.solve(case(keys | {"solver.lower_bound": None}, "ring"))
        r, angle = np.meshgrid(np.linspace(0.55, 0.65, 5), np.arange(6))
        assert 9.97 < solution.min < 10
        ring = solution(np.stack([r * np.cos(angle), r * np.sin(angle)], axis=-1))
        return np.abs(ring - (10 + 1 / 6)).mean()

    assert miss(100) < min(miss(15) / 3, 0.008)


SPOT = examples.case("spitzer"), "--set", "grid.*.cells=10", "--set", "time.steps=6", "--no-plot"
SPOT += "--set", "time.save_every=2", "--set", "time.initial=2 + x*y*(1 - y)"
SPOT += "--set", "solver.estimate=false"


def test_a_killed_run_resumes_on_other_ranks(tmp_path):
    def phi(folder):
        arrays = np.load(folder / "solution.npz")
        return arrays["phi"][np.lexsort(arrays["points"].round(9).T)]

    assert cli("solve", *SPOT, "-o", tmp_path).returncode == 0
    whole, history = phi(tmp_path), read_csv(tmp_path / "history.csv")
    counts = json.loads((tmp_path / "summary.json").read_text())
    killed = (
        "import os, apfem.cli, apfem.io.series as s\n"
        "record = s.Series.record\n"
        "s.Series.record = lambda self, x, w: (record(self, x, w), x.step == 3 and os._exit(9))\n"
        "apfem.cli.main()"
    )
    assert python("-c", killed, "solve", *SPOT, "-o", tmp_path, ranks=2).returncode != 0
    assert read_vtk(tmp_path / "unfinished/solution.vtkhdf").steps == 2
    assert read_vtk(tmp_path / "solution.vtkhdf").steps == 4

    other = cli("solve", *SPOT, "-o", tmp_path, "--resume", "--set", "equation.epsilon=1")
    assert other.returncode == 2 and "another case" in other.stderr
    assert cli("solve", *SPOT, "-o", tmp_path, "--resume", ranks=3).stderr == ""
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["ranks"], summary["iterations"]) == (3, counts["iterations"])
    assert summary["set_ups"] == counts["set_ups"]
    assert phi(tmp_path) == pytest.approx(whole, rel=1e-8)
    resumed = read_csv(tmp_path / "history.csv")
    assert resumed[1:] == [pytest.approx(row, rel=1e-6) for row in history[1:]]
    last = read_vtk(tmp_path / "solution.vtkhdf", 3)
    assert (last.time, last.PointData["phi"].max()) == pytest.approx((0.01, whole.max()))
    assert not (tmp_path / "unfinished").exists()


def test_a_failure_gives_the_step_and_place_and_keeps_the_steps(tmp_path):
    run = cli("solve", *SPOT, "-o", tmp_path, "--set", "equation.capacity=1.7 - x*200*t", ranks=2)
    assert run.returncode == 1
    assert "step 6 of 6" in run.stderr and "x = 0.9" in run.stderr
    assert [row["step"] for row in read_csv(tmp_path / "history.csv")] == [0, 1, 2, 3, 4, 5]
    assert read_vtk(tmp_path / "solution.vtkhdf").steps == 3


@pytest.mark.ranks
def test_a_transient_run_settles_to_the_steady_solution():
    keys = {"grid.*.cells": 6, "equation": {"epsilon": 1e-9, "source": "x * z"}}
    late = apfem.solve(case(keys | {"time": {"end": 1e4, "steps": 8}}))
    assert difference(late.phi, apfem.solve(case(keys)).phi) < 1e-6


@pytest.mark.parametrize(("tableau", "expected"), [(SDIRK2, 2), (TWO_EULER_STEPS, 1)])
def test_a_tableau_has_its_order(tableau, expected):
    def stage(t, rate, base, _):  # of φ′ = cos t − φ
        return [State(scheme="", phi=(rate * base[0] + np.cos(t)) / (rate + 1))]

    def error(steps):
        phi = np.array([[0.5]])
        for step in range(1, steps + 1):
            phi = tableau.stages(stage, phi, step / steps, 1 / steps)[-1].phi
        return abs(phi.item() - (np.cos(1) + np.sin(1)) / 2)

    assert order(error(40), error(80)) == pytest.approx(expected, abs=0.05) and error(80) < 2e-3
