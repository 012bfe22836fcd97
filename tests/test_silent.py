"""Problems that can fool a scheme and a finer mesh alike. Each is right, or is warned of."""

import re

import hostile_problems
import numpy as np
import pytest
import ufl
from helpers import ROOT, WORLD, case, cli, nodal, summary_in, textbook

import apfem

pytestmark = pytest.mark.checked
ranks = pytest.mark.ranks

DRIFTING = 0.001383  # the right max of `slow_drift`, and of any with k δ² = 100


def warned_of(problem, **settings):
    with pytest.warns(apfem.AccuracyWarning) as caught:
        solution = apfem.solve(problem, **settings)
    return solution, "\n".join(str(x.message) for x in caught)


@ranks
def test_lines_that_drift_slowly_to_a_wall():
    solution = apfem.solve(textbook("slow_drift"))
    assert solution.scheme == "galerkin"
    assert solution.max == pytest.approx(DRIFTING, rel=1e-3)
    assert solution.boundary_flux == pytest.approx({"x_min": 0.5, "x_max": 0.5})
    assert 1 < solution.estimate.figures["max"] / abs(solution.max - DRIFTING) < 10


def test_a_drift_of_a_millionth():
    problem = textbook("slow_drift", {"parameters.delta": 1e-6, "equation.parallel": 1e14})
    assert apfem.solve(problem).max == pytest.approx(DRIFTING, rel=0.01)


@ranks
def test_a_drift_that_no_mesh_can_show_is_found_by_tracing():
    keys = {"parameters.delta": 1e-9, "equation.parallel": 1e20, "grid.*.cells": 12}
    with pytest.warns(apfem.AccuracyWarning, match="misses its start by 1..e-09"):
        apfem.solve(textbook("slow_drift", keys))


@pytest.mark.parametrize(("delta", "k"), [(0.0, 1e30), (1e-4, 1e4)])
def test_closed_lines_and_a_drift_that_does_not_matter_are_left_alone(delta, k):
    keys = {"parameters.delta": delta, "equation.parallel": k, "grid.*.cells": 16}
    solution = apfem.solve(textbook("slow_drift", keys))
    assert (solution.scheme, solution.max) == ("relaxed", pytest.approx(0.10367, rel=1e-3))


@pytest.mark.parametrize("choice", [{"scheme": "relaxed"}, {"degree": 2}])
def test_a_choice_of_the_users_stands_and_is_warned_of(choice):
    with pytest.warns(apfem.AccuracyWarning, match="estimated error|degrees of 'galerkin' agree"):
        solution = apfem.solve(textbook("slow_drift"), **choice)
    assert solution.estimate.figures["max"] > solution.max - DRIFTING > 0.1


@pytest.mark.parametrize("k", ["1e16", "1e14 * (1 + 9 * z)"])
def test_a_flow_beyond_the_second_methods_reach_is_not_disputed(k):
    keys = {"grid.*": {"range": [0, 1], "cells": 16}, "field": {"direction": [0, 1]}}
    keys["boundary"] = {"z_min": {"value": 1}, "z_max": {"value": 0}}
    solution = apfem.solve(case(keys | {"equation": {"parallel": k}}))
    right = 1e16 if k == "1e16" else 9e14 / np.log(10)
    assert solution.scheme == "relaxed"
    assert solution.boundary_flux["z_max"] == pytest.approx(right, rel=1e-3)


def test_the_checks_can_be_left_out():
    solution = apfem.solve(textbook("slow_drift"), estimate=False)
    assert solution.seconds["estimate"] == 0 and solution.scheme == "relaxed"


def test_lines_that_just_miss_their_start():
    solution = apfem.solve(textbook("nearly_closed"))
    assert [solution.min, solution.max] == pytest.approx([0.001965, 0.001973], rel=5e-4)


@ranks
@pytest.mark.parametrize("strong", [1e5, 1e9])
def test_a_strong_load_leaves_a_weak_one_elsewhere_alone(strong):
    problem = textbook("two_loads", {"equation.source": f"A + {strong} * B"})
    assert apfem.solve(problem, estimate=False)([0.5, 0]) == pytest.approx(1, rel=5e-3)


@ranks
@pytest.mark.parametrize(
    "barrier",
    [
        "where(abs(sqrt(x^2 + y^2) - 0.581) < 0.005, 0.02, 1)",
        "1 / (1 + 490 / sqrt(pi) * exp(-((sqrt(x^2 + y^2) - 0.581) / 0.001)^2))",
    ],
)
def test_a_thin_barrier_keeps_its_resistance(barrier):
    """Beside the barrier φ is smeared, which is what the warning is of."""
    with pytest.warns(apfem.AccuracyWarning, match="estimated error"):
        solution = apfem.solve(textbook("thin_barrier", {"equation.perpendicular": barrier}))
    assert solution.max == pytest.approx(0.04986, rel=0.01)
    assert 1 < solution.estimate.figures["max"] / abs(solution.max - 0.04986) < 20


@pytest.mark.parametrize("key", ["parallel", "perpendicular"])
def test_a_slanted_barrier_that_no_gauss_point_meets_is_warned_of(key, known):
    """On a grid that follows the field. It has as much resistance as all the rest."""
    grid = known.box(8, along="x" if key == "parallel" else "y")
    x, y = grid.coordinates
    barrier = {key: ufl.conditional(abs(x - 0.41 - 0.13 * y) < 5e-4, 1e-3, 1)}
    others = {"perpendicular" if key == "parallel" else "parallel": 1e-3}
    sides = {"x_min": apfem.Value(0), "x_max": apfem.Value(1)}
    with pytest.warns(apfem.AccuracyWarning, match="estimated error"):
        solution = apfem.solve(apfem.Problem(grid, boundary=sides, **barrier, **others))
    flux = solution.boundary_flux["x_min"]
    assert solution.estimate.figures["boundary_flux.x_min"] > abs(flux - 0.5)


@ranks
def test_a_source_that_no_gauss_point_meets_is_warned_of(known):
    grid = known.box(8)
    x, y = grid.coordinates
    spot = ufl.exp(-((x - 0.37) ** 2 + (y - 0.61) ** 2) / 1e-6) / (np.pi * 1e-6)
    terms = {"direction": [1, 2], "source": 1 + spot, "boundary": {"boundary": apfem.Value(0)}}
    with pytest.warns(apfem.AccuracyWarning, match="estimated error"):
        solution = apfem.solve(apfem.Problem(grid, **terms))
    miss = abs(solution.boundary_flux["boundary"] - 2)
    assert 1 < solution.estimate.figures["boundary_flux.boundary"] / miss < 10


@ranks
@pytest.mark.parametrize(
    "condition",
    [
        {"value": "where(abs(y - 0.5137) < 1e-4, 1e3, 0) + 1e-3"},
        {"flux": "where(abs(y - 0.5137) < 1e-4, -1e3 * (1 + phi), 0) - 1e-3"},
        {"transfer": "where(abs(y - 0.5137) < 1e-4, 1e6, 0)", "ambient": 1},
    ],
)
def test_a_patch_that_cannot_be_integrated_is_named(condition):
    keys = {"boundary.x_min": condition, "grid.*.cells": 8, "equation.parallel": 10}
    problem = textbook("boundary_patch", keys)
    assert re.search(r"boundary\.x_min.*near x = 0.0625, y = 0.5625", warned_of(problem)[1])


@pytest.mark.parametrize("key", ["field.direction", "equation.source"])
def test_a_narrow_kink_of_the_field_and_a_spot_that_acts_early_are_named(key, known):
    grid = known.box(6, along=None if key == "field.direction" else "y")
    x, y = grid.coordinates
    ridge = ufl.exp(-(((x - 0.4037) / 3e-4) ** 2))
    if key == "field.direction":
        terms = {"direction": [1 - ridge, ridge], "parallel": 1e6}
    else:
        source = x + ufl.conditional(grid.time < 0.2, 1e4 * y * ridge, 0)
        terms = {"source": source, "time": apfem.Time(1, 5)}
    sides = {"x_min": apfem.Value(0), "x_max": apfem.Value(1)}
    assert re.search(
        f"{key}.*too narrow", warned_of(apfem.Problem(grid, boundary=sides, **terms))[1]
    )


def folded(ratio):
    """φ is constant on folded layers, in which it is `perpendicular` that conducts."""
    psi = "(y + 0.3 * y * (1 - y) * cos(2*pi*x))"
    normal = ["-0.6*pi * y * (1 - y) * sin(2*pi*x)", "1 + 0.3 * (1 - 2*y) * cos(2*pi*x)"]
    equation = {"perpendicular": ratio, "exact": f"sin(pi * {psi})", "source": "manufactured"}
    walls = {"y_min": {"value": 0}, "y_max": {"value": 0}}
    keys = {"grid.*.cells": 16, "field.direction": normal, "equation": equation, "boundary": walls}
    return case(keys, "curved")


def test_strong_planes_that_lock_are_named():
    assert apfem.solve(folded(10), degree=2).errors.linf < 1e-3
    solution, said = warned_of(folded(1e8), degree=2)
    assert solution.errors.linf > 0.5 and re.search("perpendicular far exceeds.*lock", said)


@ranks
def test_an_undershoot_is_judged_beside_nearby_values(known):
    """A cold edge with a layer that is too thin, beside a core that is 300 times hotter."""
    grid = known.box([32, 2], along="y")
    loss = ufl.conditional(grid.coordinates[0] > 0.75, 1e6, 0)
    sides = {"x_min": apfem.Value(300), "x_max": apfem.Value(1)}
    with pytest.warns(apfem.AccuracyWarning) as caught:
        solution = apfem.solve(apfem.Problem(grid, reaction=loss, boundary=sides))
    assert -0.001 * solution.max < solution.min < -0.1
    assert any("undershoots to -0.2" in str(x.message) for x in caught)


def test_a_negative_phi_that_the_data_ask_for_is_no_undershoot(known):
    grid = known.box([32, 2], along="y")
    source = ufl.conditional(grid.coordinates[0] > 0.75, -1, 1)
    sides = dict.fromkeys(["x_min", "x_max"], apfem.Value(0))
    assert apfem.solve(apfem.Problem(grid, source=8 * source - 4, boundary=sides)).min < -0.01


@ranks
@pytest.mark.parametrize("field", [{"along": "z"}, {"direction": [1, 2]}])
def test_a_drive_without_a_divergence_gives_no_alarm(field):
    equation = {"parallel": 1e6, "drive": ["3 * z", "7 * x"]}
    keys = {"grid.*.cells": 6, "field": field, "equation": equation}
    problem = case(keys | {"boundary": {"boundary": {"value": 0}}})
    solution = apfem.solve(problem, estimate=True)
    assert 0 < np.abs(nodal(solution.phi)).max() < 1e-9 and max(solution.estimate) < 1e-3


@ranks
@pytest.mark.parametrize("seed", [51, 3, 4, 17, 19, 24, 41, 46, 337])
def test_a_hostile_problem_is_right_or_warned_of(seed):
    row = hostile_problems.measure(WORLD, seed)
    assert row["error"] < 0.05 or (row["warning"] and np.isfinite(row["error"]))
    assert row["error"] > 0.005 or not row["warning"]


@ranks
@pytest.mark.parametrize("seed", [118, 3], ids=["nearly_rational", "smooth"])
def test_traced_gives_no_alarm_where_it_is_right(seed):
    row = hostile_problems.measure(WORLD, seed, traced=True)
    assert row["error"] < 0.01 and not row["warning"]


@pytest.mark.parametrize(
    ("seed", "cause"),
    [(49, "they drift"), (2564, "oblique"), (19, "between the nodes")],
)
def test_traced_is_right_or_names_the_cause(seed, cause):
    row = hostile_problems.measure(WORLD, seed, traced=True)
    assert np.isfinite(row["error"])
    assert row["error"] < 0.05 or cause in row["warning"]


def test_a_right_answer_is_kept_where_the_second_method_disputes_only_a_flux():
    row = hostile_problems.measure(WORLD, 264)
    assert row["solved_by"] == "relaxed" and row["error"] < 1e-6


def test_the_command_takes_the_second_methods_answer(tmp_path):
    path = ROOT / "tests/data/fields/slow_drift.toml"
    run = cli("solve", path, "-o", tmp_path)
    summary = summary_in(tmp_path)
    assert (run.returncode, run.stderr, summary["warnings"]) == (0, "", [])
    assert (summary["scheme"], summary["max"]) == ("galerkin", pytest.approx(DRIFTING, rel=1e-3))
