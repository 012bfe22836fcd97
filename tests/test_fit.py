"""Sensitivities of a case's figures, and fits, against closed forms and made-up data."""

import json
import re
import shutil
import warnings

import netCDF4
import numpy as np
import pytest
import tomli_w
from earth import polar_axes
from helpers import PUBLIC, WORLD, cli, demo, needs_public_data, read_csv, summary_in

import apfem
from apfem.case.formula import CONDITIONS
from apfem.case.operations import ON_NUMBERS, PARTIALS
from apfem.post.figures import every_figure

# φ = wall + s x (2 − x) / (2 chi), at any ratio, which elements of degree 2 hold exactly.
SLAB = """
grid = { x = { range = [0, 1], cells = 4 }, z = { range = [0, "length"], cells = 2 } }
field.along = "z"
parameters = { chi = 5, s = 4, wall = 0, length = 1, k = "chi / 2 + chi / 2" }
equation = { parallel = 1e12, perpendicular = "k", source = "s" }
boundary.x_min.value = "wall"
solver = { degree = 2, estimate = false }
output = { probes.edge = [0.5, 0.5], integrals.heat = "chi * phi" }

[fit]
parameters = { chi = [0.01, 100], wall = [-5, 5] }

[[fit.data]]
file = "data.csv"
position = ["X (m)", "z"]
value = "T"
error = "dT"
"""
X = np.linspace(0.05, 0.95, 10)
COARSE = {"mesh.spacing": 0.12, "mesh.layer": 0.03, "solver.estimate": False}


def profile(chi=1, wall=0.5):
    return wall + 2 * X * (2 - X) / chi


def slab(folder, values=None, error=0.02):
    if WORLD.rank == 0:
        rows = zip(X, profile() if values is None else values, strict=True)
        text = "".join(f"{x},0.5,{value},{error}\n" for x, value in rows)
        (folder / "data.csv").write_text("X (m),z,T,dT\n" + text)
        (folder / "slab.toml").write_text(SLAB)
    WORLD.Barrier()
    return folder / "slab.toml"


def fitted(path, changes=None, **more):
    return apfem.fit(path, changes=changes, **more).summary["fit"]


def values_of(fit, key="value"):
    return {name: x[key] for name, x in fit["parameters"].items()}


@pytest.mark.ranks
@pytest.mark.parametrize("more", [{}, {"time": {"end": 1, "steps": 1, "steady": True}}])
def test_sensitivities_follow_parameters_through_others_and_into_the_grid(shared_path, more):
    changes = more | {"output.sensitivities": ["chi", "k", "wall", "length"]}
    found = apfem.run(slab(shared_path), changes=changes).summary["sensitivities"]
    edge = {"chi": -1.5 / 25, "k": -1.5 / 25, "wall": 1, "length": 0}
    assert found["probes.edge"] == pytest.approx(edge, rel=1e-5, abs=1e-7)
    heat = {"chi": 0, "k": -4 / 15, "wall": 5, "length": 4 / 3}
    assert found["integrals.heat"] == pytest.approx(heat, rel=1e-5, abs=1e-7)
    assert found["boundary_flux.x_min"]["length"] == pytest.approx(4)


def test_sensitivities_on_a_refined_mesh_and_through_a_table(tmp_path):
    changes = {"solver": {"accuracy": 1e-4}, "equation.source": "s * cos(9 * x) * t"}
    (tmp_path / "line.csv").write_text("a,t\n0,0\n1,2\n")
    changes["table"] = [{"file": "line.csv", "at": {"a": "shift"}}]
    changes |= {"parameters.shift": 0.5, "output.sensitivities": ["chi", "s", "shift"]}
    result = apfem.run(slab(tmp_path), changes=changes)
    found, heat = result.summary["sensitivities"], result.summary["integrals"]["heat"]
    assert result.solution.nodes > 45
    assert found["integrals.heat"]["s"] == pytest.approx(heat / 4, rel=1e-6)
    assert abs(found["integrals.heat"]["chi"]) < 1e-7 * abs(heat)
    assert found["boundary_flux.x_min"]["shift"] == pytest.approx(8 * np.sin(9) / 9, rel=1e-3)


def test_the_radiated_share_moves_too(tmp_path):
    """φ is uniform, and s = φ + chi / φ."""
    changes = {"equation.source": "s - chi / phi", "equation.reaction": 1, "parameters.chi": 1.75}
    changes |= {"boundary": {}, "output.sensitivities": ["chi"]}
    found = apfem.run(slab(tmp_path), changes=changes).summary["sensitivities"]
    assert found["max"]["chi"] == pytest.approx(-1 / 3)
    assert found["radiated_share"]["chi"] == pytest.approx(1 / 12)


def test_every_figure_of_a_divertor_against_central_differences():
    path, chi = apfem.examples.case("divertor"), 1
    changes = COARSE | {"solver.tolerance": 1e-10}
    with warnings.catch_warnings(action="ignore", category=apfem.AccuracyWarning):
        result = apfem.run(path, changes=changes | {"output.sensitivities": ["chi"]})
        sides = []
        for step in 2e-4, -2e-4:
            problem = apfem.load(path, changes | {"parameters.chi": chi * (1 + step)})
            sides.append(every_figure(apfem.Solver(problem).solve(result.solution), None))
    found = result.summary["sensitivities"]
    names = [x for x in sides[0] if "lower_outer." in x or x == "max"]
    assert {"targets.lower_outer.eich.lambda_q", "targets.lower_outer.peak"} <= set(names)
    for name in names:
        ahead, behind = (x[name].value for x in sides)
        expected = pytest.approx((ahead - behind) / 4e-4, rel=1e-5, abs=1e-6 * abs(ahead))
        assert chi * found[name]["chi"] == expected, name


@pytest.mark.ranks
def test_a_fit_has_the_values_and_the_covariance_of_linear_least_squares(shared_path):
    noisy = profile() + 0.02 * np.random.default_rng(0).normal(size=len(X))
    trials = []
    fit = fitted(slab(shared_path, noisy), monitor=trials.append)
    design = np.c_[2 * X * (2 - X), np.ones(len(X))] / 0.02
    (inverse, wall), (chi_square,), *_ = np.linalg.lstsq(design, noisy / 0.02)
    covariance = np.linalg.inv(design.T @ design)
    errors = np.sqrt(np.diag(covariance))
    assert values_of(fit) == pytest.approx({"chi": 1 / inverse, "wall": wall}, rel=3e-4)
    expected = {"chi": errors[0] / inverse**2, "wall": errors[1]}
    assert values_of(fit, "error") == pytest.approx(expected, rel=1e-3)
    assert fit["correlation"]["chi"]["wall"] == pytest.approx(-covariance[0, 1] / errors.prod())
    assert (fit["chi_square"], fit["points"]) == (pytest.approx(chi_square, rel=1e-4), 10)
    assert fit["solves"] == len(trials) + 1 <= 10


def test_the_truth_is_within_one_error_in_two_of_three_draws(tmp_path):
    changes = {"parameters.chi": 1.2, "parameters.wall": 0.4, "output": None}
    hits = np.zeros(2)
    for noise in 0.02 * np.random.default_rng(1).normal(size=(100, len(X))):
        with warnings.catch_warnings(action="ignore", category=apfem.AccuracyWarning):
            found = fitted(slab(tmp_path, profile() + noise), changes)["parameters"].values()
        hits += [abs(x["value"] - y) < x["error"] for x, y in zip(found, (1, 0.5), strict=True)]
    assert ((hits >= 58) & (hits <= 78)).all(), hits


def test_a_figure_a_parameter_of_the_grid_and_one_of_the_data(tmp_path):
    changes = {"fit.figures": {"boundary_flux.x_min": [6, 0.1]}, "fit.parameters.length": [0.6, 3]}
    changes |= {"fit.data[0].value": "T - offset", "parameters.offset": 0}
    changes |= {"fit.parameters.wall": None, "fit.parameters.offset": [-1, 1]}
    expected = {"chi": 1, "length": 1.5, "offset": 0.5}
    assert values_of(fitted(slab(tmp_path), changes)) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"fit.parameters.chi": [1.01, 9]}, r"fit\.parameters\.chi: it ends on its lower bound"),
        ({"fit.parameters.wall": [-1, 0.49]}, r"parameters\.wall: it ends on its upper bound"),
        ({"fit.parameters.s": [0.1, 99]}, "cannot tell chi and s apart"),
        ({"fit.parameters.length": [0.6, 9]}, "length: the data hardly determine it"),
        ({"equation.source": "s * x^4"}, "the model does not fit the data"),
        (
            {"solver": {"degree": 1}, "fit.data[0].error": 0.01, "grid.x.cells": 5},
            "the mesh's error is not small beside the data's, and may shift",
        ),
    ],
)
def test_a_fit_that_cannot_be_trusted_says_why(tmp_path, changes, fault):
    with warnings.catch_warnings(record=True, action="always"):
        summary = apfem.fit(slab(tmp_path), None, changes).summary
    (message,) = [x for x in summary["warnings"] if x.startswith("fit")]
    assert re.search(fault, message)
    json.dumps(summary, allow_nan=False)


@pytest.mark.ranks
def test_a_trial_that_fails_is_survived(shared_path):
    trials = []
    changes = {"parameters.k": "chi - 3", "parameters.chi": 30, "parameters.wall": 0.5}
    fit = fitted(slab(shared_path), changes, monitor=trials.append)
    assert values_of(fit) == pytest.approx({"chi": 4, "wall": 0.5}, rel=1e-3)
    assert any("equation.perpendicular" in trial["message"] for trial in trials)


def test_a_fit_goes_on_from_its_best_trial(tmp_path):
    path, out = slab(tmp_path), tmp_path / "out"

    def stop(trial):
        if trial["trial"] == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        apfem.fit(path, out, monitor=stop)
    before = read_csv(out / "unfinished-fit/fit_trials.csv")
    with pytest.raises(apfem.InputError, match="belong to another case"):
        apfem.fit(path, out, {"parameters.s": 5}, resume=True)
    fit = fitted(path, output=out, resume=True, plot=False)
    rows = read_csv(out / "fit_trials.csv")
    assert rows[:3] == before and not (out / "unfinished-fit").exists()
    assert rows[3]["chi_square"] == pytest.approx(min(row["chi_square"] for row in before))
    assert values_of(fit) == pytest.approx({"chi": 1, "wall": 0.5}, rel=1e-3)
    assert fit["solves"] == len(rows) + 1


def test_the_command_on_two_ranks_leaves_results_that_run_again(tmp_path):
    slab(tmp_path)
    more = "--set=solver.estimate=true", "--set=fit.figures={max = [2.5, 0.1]}"
    run = cli("fit", "slab.toml", "-o", "out", *more, cwd=tmp_path, ranks=2)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.count("trial 1: chi = 5, wall = 0: chi square") == 1
    assert "fitted chi" in run.stdout
    out = tmp_path / "out"
    summary, rows = summary_in(out), read_csv(out / "fit_data.csv")
    assert {"fit.png", "solution.png"} <= set(summary["files"])
    assert not [name for name in summary["estimate"]["figures"] if name.startswith("fit")]
    assert [row["model"] for row in rows] == pytest.approx([*profile(), 2.5], rel=1e-3)
    (tmp_path / "data.csv").unlink()
    assert apfem.run(out / "solved.toml").summary["max"] == pytest.approx(summary["max"])
    assert fitted(out / "solved.toml")["solves"] == 2


def test_rows_of_a_netcdf_group_with_gaps_for_one_of_two_unknowns(tmp_path):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        group = file.createGroup("probe")
        group.createDimension("shot", 2)
        group.createDimension("x", len(X))
        group.createVariable("x", float, "x")[:] = 100 * X
        values = np.ma.masked_array([3 * profile()] * 2)
        values[0, 3], values[:, 0] = np.ma.masked, 99
        group.createVariable("T", float, ("shot", "x"))[:] = values
    data = {"file": "data.nc", "group": "probe", "position": ["x / 100", 0.5], "where": "x > 6"}
    data |= {"value": "T", "error": "0.02 * T", "unknown": "b"}
    first = {"perpendicular": "k", "source": "s", "boundary": {"x_min": {"value": "wall"}}}
    changes = {"equation": None, "boundary": None, "fit.data": [data]}
    changes["unknown"] = {"a": first, "b": {"reaction": 1e9, "source": "3e9 * a"}}
    with pytest.warns(apfem.OptionWarning, match=r"1 row\(s\) of data.nc lack a value"):
        fit = fitted(slab(tmp_path), changes)
    assert (values_of(fit), fit["points"]) == (pytest.approx({"chi": 1, "wall": 0.5}, rel=1e-3), 17)


@pytest.mark.ranks
def test_magnetometers_give_the_hall_conductance(shared_path):
    axes, rim = polar_axes(8)
    grid = apfem.Grid(axes, map=apfem.Shell())
    problem = apfem.Problem(
        grid, perpendicular=5, hall=9, source=1e-7, boundary={rim: apfem.Value(0)}
    )
    latitudes = np.array([55.0, 65, 75])
    north = apfem.magnetic_field(apfem.solve(problem), latitude=latitudes, mlt=3)[:, 1]
    data = {"file": "b.csv", "magnetometer": "north", "value": "b", "error": 1}
    case = {
        "grid": {
            x: {"range": [y.start, y.end], "cells": y.cells, "periodic": y.periodic}
            for x, y in axes.items()
        },
        "geometry": {"shell": {}},
        "parameters": {"hall": 2},
        "equation": {"perpendicular": 5, "hall": "hall", "source": 1e-7},
        "boundary": {rim: {"value": 0}},
        "solver": {"estimate": False},
        "fit": {
            "parameters": {"hall": [1, 50]},
            "data": [data | {"position": {"latitude": "lat", "mlt": 3}}],
        },
    }
    if WORLD.rank == 0:
        np.savetxt(shared_path / "b.csv", np.c_[latitudes, north], header="lat b", comments="")
        (shared_path / "c.toml").write_text(tomli_w.dumps(case))
    WORLD.Barrier()
    fit = fitted(shared_path / "c.toml", output=shared_path / "out")
    assert values_of(fit) == pytest.approx({"hall": 9}, rel=1e-3)


@pytest.mark.ranks
def test_the_example_finds_what_its_data_were_made_from():
    with warnings.catch_warnings(action="ignore", category=apfem.AccuracyWarning):
        fit = fitted(apfem.examples.case("fit"), COARSE | {"mesh.layer": 0.01})
    for found, true in zip(fit["parameters"].values(), (1, 2e6), strict=True):
        assert abs(found["value"] - true) < 2 * found["error"] < 0.12 * true
    assert fit["chi_square"] < fit["points"] == 38 and fit["solves"] <= 8


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"fit": None}, r"no \[fit\] section"),
        ({"fit.data": None}, "it needs something to fit to"),
        ({"fit.parameters.chii": [1, 2]}, "'chii' is not in .*did you mean 'chi'"),
        ({"equation.source": 1, "fit.parameters.s": [1, 9]}, "no expression uses 's'"),
        ({"fit.parameters.chi": [9, 1]}, r"its range is \[least, greatest\]"),
        ({"fit.parameters.chi": [1, 2]}, "its start, 5, is outside its range"),
        ({"fit.data[0].value": "TT"}, r"fit\.data\[0\]\.value: data.csv has no column 'TT'"),
        ({"fit.data[0].error": "dT - 0.02"}, "it must be positive, but is 0 in row 1"),
        ({"fit.data[0].error": "chi"}, "but not the parameter 'chi'"),
        ({"fit.data[0].position": ["100 * x_m", "z"]}, r"\(5, 0.5\), in row 1, lies outside"),
        ({"fit.data[0].position": "z"}, r"expected columns for \[x, z\]"),
        ({"fit.data[0].where": "z > 1"}, "no row of data.csv is left"),
        ({"fit.data[0].unknown": "Ti"}, "there is no unknown 'Ti'"),
        ({"fit.data[0].position": "z", "fit.data[0].target": "a"}, "target: there is no 'a'"),
        ({"fit.figures": {"probes.egde": [1, 1]}}, "did you mean 'probes.edge'"),
        ({"fit.figures": {"max": [1, 0]}}, "with a positive error"),
        ({"parameters.k": "-chi"}, "at the starting values, equation.perpendicular"),
        ({"output.sensitivities": ["x"]}, "output.sensitivities: 'x' is not in"),
    ],
)
def test_bad_input_is_named(tmp_path, changes, fault):
    with pytest.raises(apfem.InputError, match=fault):
        apfem.fit(slab(tmp_path), changes=changes)


def test_positions_off_the_target_are_refused(tmp_path):
    for path in apfem.examples.files("fit"):
        shutil.copy(path, tmp_path)
    changes = COARSE | {"fit.data[0].position": "distance_mm"}
    with pytest.raises(apfem.InputError, match=r"lies off the target, which maps to -0\.0\d+ to"):
        apfem.fit(tmp_path / "fit.toml", changes=changes)


def test_the_demo_recovers_a_map_of_conductance(tmp_path):
    _, rows = demo("conductance_map", tmp_path, "--cells", 12)
    errors = [row["found"] / row["true"] - 1 for row in rows]
    assert np.sqrt(np.mean(np.square(errors))) < 0.05


@needs_public_data
def test_the_demo_of_tcv(tmp_path):
    _, rows = demo("tcv", tmp_path, "--data", PUBLIC / "tcv", "--spacing", 0.07)
    plain, shifted = (summary_in(tmp_path / f"tcv-{i}") for i in range(2))
    assert any("does not fit" in message for message in plain["warnings"])
    assert shifted["fit"]["chi_square"] < plain["fit"]["chi_square"] / 3
    assert len(rows) == 2 * plain["fit"]["points"] == 190


WALLS = {"boundary.x_max.value": "wall", "fit": None}


@pytest.mark.parametrize(
    ("source", "s", "slope"),
    [
        ("1e12 + s", 0, 1),
        ("1 + s", 1e-12, 1),
        ("exp(s / 1e-6)", 0, 1e6),
        ("1 + tanh((s - 1e4) / 0.1)", 1e4, 10),
        ("where(s > 1, s^s, sqrt(-s))", 2, 4 * (1 + np.log(2))),
    ],
)
def test_a_parameter_of_any_size_within_a_number_has_its_derivative(tmp_path, source, s, slope):
    changes = {"equation.source": source, "parameters.s": s, "output.sensitivities": ["s"]}
    found = apfem.run(slab(tmp_path), changes=changes | WALLS).summary["sensitivities"]
    assert found["max"]["s"] == pytest.approx(slope / 40, rel=1e-5)


@pytest.mark.parametrize("operation", PARTIALS)
def test_every_operation_has_its_derivative(operation):
    values = np.array([0.4, 0.7, 1.3])[: PARTIALS[operation].__code__.co_argcount]
    steps = 1e-6 * np.eye(len(values))
    apply = ON_NUMBERS[operation]
    expected = [(apply(*values + x) - apply(*values - x)) / 2e-6 for x in steps]
    arguments = [True, *values[1:]] if operation == "where" else values
    found = np.array(PARTIALS[operation](*arguments), float)
    assert found == pytest.approx(expected, rel=1e-8)
    assert set(ON_NUMBERS) - set(PARTIALS) == set(CONDITIONS)


@pytest.mark.ranks
@pytest.mark.parametrize("wall", [300, 1e6])
def test_a_small_rise_on_a_large_offset(shared_path, wall):
    changes = {"parameters.wall": wall, "parameters.s": 0.04, "output.sensitivities": ["s"]}
    changes["output.integrals.cube"] = "(phi - wall)^3"
    found = apfem.run(slab(shared_path), changes=changes | WALLS).summary["sensitivities"]
    assert found["max"]["s"] == pytest.approx(1 / 40, rel=1e-4)
    assert found["integrals.cube"]["s"] == pytest.approx(3 * 0.04**2 / 1000 / 140, rel=2e-2)


def test_the_peak_moves_with_a_small_epsilon(tmp_path):
    changes = {"equation": {"epsilon": "s", "source": "1 + cos(pi * z)"}, "parameters.s": 1e-9}
    changes |= {"grid.z.cells": 8, "grid.x.cells": 8, "output.sensitivities": ["s"]}
    found = apfem.run(slab(tmp_path), changes=changes | WALLS).summary["sensitivities"]
    assert found["max"]["s"] == pytest.approx(np.pi**-2, rel=1e-2)


@pytest.mark.parametrize(
    ("source", "s", "slope"),
    [("2 + tanh((s - t) / 0.2)", 1000, 5), ("2 + sin(s * t)", 2 * np.pi, 1000)],
)
def test_a_step_that_is_too_long_is_shortened(tmp_path, source, s, slope):
    changes = {"equation.source": source, "parameters.s": s, "output.sensitivities": ["s"]}
    changes["time"] = {"end": 1000, "steps": 1, "steady": True}
    found = apfem.run(slab(tmp_path), changes=changes | WALLS).summary["sensitivities"]
    assert found["max"]["s"] == pytest.approx(slope / 40, rel=2e-2)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"output.integrals.hot": "where(phi > 1, 1, 0)"}, "an integrand jumps"),
        ({"equation.source": "(x - s / 10) / abs(x - s / 10)"}, "an integrand jumps"),
        (
            {"equation.source": "1 + s", "parameters.s": 1e-15, "time": {"end": 1, "steps": 1}},
            "moves no figure beyond the solver's noise",
        ),
    ],
)
def test_a_sensitivity_that_cannot_be_trusted_says_why(tmp_path, changes, fault):
    with pytest.warns(apfem.AccuracyWarning, match=fault):
        apfem.run(slab(tmp_path), changes=changes | {"output.sensitivities": ["s"]})


@pytest.mark.parametrize(("chi", "wall"), [(0.01, -5), (100, 5)])
def test_a_fit_leaves_the_bounds_that_it_starts_on(tmp_path, chi, wall):
    fit = fitted(slab(tmp_path), {"parameters.chi": chi, "parameters.wall": wall})
    assert values_of(fit) == pytest.approx({"chi": 1, "wall": 0.5}, rel=1e-3)


def test_a_column_that_hides_a_parameter_is_named(tmp_path):
    with pytest.warns(apfem.OptionWarning, match="'dt' is taken for a column"):
        fitted(slab(tmp_path), {"parameters.dt": 0, "fit.data[0].value": "T - dt"})
