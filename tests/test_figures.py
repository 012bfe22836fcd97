"""Each reported figure has its own error."""

import numpy as np
import pytest
from helpers import cli, read_csv, summary_in

import apfem
from apfem.post.figures import with_error

# A hot core at the left, and a faint layer at the right: φ = 1000 (1 − x)⁴ + exp((x − 1) / w).
CASE = """
grid = { x = { range = [0, 1], cells = 40 }, y = { range = [-1, 1], cells = 2 } }
field.along = "y"
parameters = { w = 0.025, core = "1000 * (1 - x)^4" }
equation = { parallel = 1e9, reaction = "1 / w^2", source = "core / w^2 - 12000 * (1 - x)^2" }
boundary = { x_min.value = 1000, x_max.value = 1 }
output.probes = { core = [0.1, 0], edge = [0.9625, 0] }
output.integrals = { heat = "phi", odd = "phi * y" }
"""
TRUE = {
    "probes.core": 1000 * 0.9**4,
    "probes.edge": 1000 * 0.0375**4 + np.exp(-1.5),
    "integrals.heat": 2 * (200 + 0.025),
    "boundary_flux.x_max": -2 / 0.025,
}


@pytest.fixture
def path(shared_path):
    (shared_path / "case.toml").write_text(CASE)
    return shared_path / "case.toml"


def value_in(summary, name):
    kind, key = name.split(".")
    return summary[kind][key]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_faint_figure_is_warned_of_although_phi_is_good(ranks, path, tmp_path):
    run = cli("solve", path, "-o", tmp_path / "out", "--no-plot", ranks=ranks)
    summary = summary_in(tmp_path / "out")
    errors = summary["estimate"]["figures"]
    assert run.returncode == 0 and summary["estimate"]["phi"] < 0.02
    for name, right in TRUE.items():
        assert 1 < errors[name] / abs(value_in(summary, name) - right) < 10, name
    assert {"min", "max", "dissipation"} < errors.keys()
    (warning,) = summary["warnings"]
    assert "probes.edge" in warning and "estimated error" in warning
    assert "odd zero within its error" in run.stdout
    assert f"core {with_error(summary['probes']['core'], errors['probes.core'])}" in run.stdout


@pytest.mark.ranks
def test_refining_for_one_figure(path):
    problem = apfem.load(path, {"solver.accuracy": 2e-3, "solver.accuracy_of": ["probes.edge"]})
    solution = apfem.solve(problem)
    assert solution([0.9625, 0]) == pytest.approx(TRUE["probes.edge"], rel=2e-3)
    assert solution.estimate.figures["probes.edge"] < 2e-3 * TRUE["probes.edge"]
    assert solution.nodes < 3000


def test_a_figure_that_is_zero_needs_no_refining(path):
    changes = {"output.probes": {}, "solver.accuracy": 1e-3}
    solution = apfem.solve(apfem.load(path, changes), accuracy_of=["integrals.odd"])
    assert solution.nodes == 41 * 3


@pytest.mark.ranks
def test_figures_of_ones_own(known):
    problem, _ = known.layer(40, 0.1)
    solution = apfem.solve(problem, estimate=True, figures=lambda s: {"at": {"a": s([0.1, 0.5])}})
    assert 1 < solution.estimate.figures["at.a"] / abs(solution([0.1, 0.5]) - 1 / np.e) < 10
    phi, flux = solution.estimate
    assert (phi, flux) == (solution.estimate.phi, solution.estimate.flux)


def test_an_integrand_that_the_gauss_points_miss_has_that_in_its_error(path):
    integrals = {"window": "1 + where(abs(x - 0.3337) < 1e-5, 1e4, 0)"}
    problem = apfem.load(path, {"output": {"integrals": integrals}})
    with pytest.warns(apfem.AccuracyWarning, match=r"integrals\.window is 2, with an estimated"):
        solution = apfem.solve(problem, estimate=True)
    assert 0.4 < solution.estimate.figures["integrals.window"] < 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"accuracy": 0.1, "accuracy_of": ["probes.egde"]}, "did you mean 'probes.edge'"),
        ({"accuracy": 0.1, "accuracy_of": "max"}, "a list of names"),
        ({"accuracy_of": ["max"]}, "needs solver.accuracy"),
        ({"figures": 3}, "expected a function"),
        ({"estimate": True, "figures": lambda s: {"all": s.phi.x.array}}, "'all' must be one"),
    ],
)
def test_bad_settings_are_named(settings, message, path):
    with pytest.raises(apfem.InputError, match=message):
        apfem.solve(apfem.load(path), **settings)


def test_a_sweep_has_the_error_of_each_column(path, tmp_path):
    run = cli("sweep", path, "-o", tmp_path / "out", "--vary", "grid.x.cells=40,160")
    assert run.returncode == 0 and "±" in run.stdout
    for row in read_csv(tmp_path / "out/sweep.csv"):
        miss = abs(row["probes.edge"] - TRUE["probes.edge"])
        assert 1 < row["estimate.figures.probes.edge"] / miss < 10


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.0501234, 0.00137, "0.0501 ± 0.0014"),
        (-63.312, 0.52, "-63.31 ± 0.52"),
        (1.10234e7, 4e5, "(1.102 ± 0.040)e7"),
        (3541.2, 230, "(3.54 ± 0.23)e3"),
        (0.5, 1e-14, "0.500000 ± 0.000001"),
        (3e-17, 2e-12, "zero within its error of 2e-12"),
        (0.12345678, None, "0.123457"),
    ],
)
def test_only_the_digits_that_mean_something(value, error, text):
    assert with_error(value, error) == text
