"""Devices in 3D, against the axisymmetric scheme `surfaces`, which shares no mesh with `traced`."""

import re

import numpy as np
import pytest
import shapely
from helpers import ROOT, case, cli, summary_in
from tokamaks import circle, round_tokamak

import apfem
from apfem.case.outputs import Outputs

PLAIN = {"equation.parallel": 1e6, "mesh.spacing": 0.06, "mesh.layer": 0.03}
IN_3D = {"solver.scheme": "traced", "mesh.periods": 6, "mesh.planes": 4}
COARSE = PLAIN | IN_3D | {"mesh.spacing": 0.2, "mesh.layer": 0.2}
SHEATH = {"boundary.wall": {"transfer": "1e5 * incidence"}}


def solved(changes):
    solution = apfem.solve(case(changes, "divertor"), estimate=False)
    targets = Outputs.of(solution).targets(solution)
    return solution, {name: target.figures for name, target in targets.items()}


@pytest.mark.ranks
@pytest.mark.parametrize("wall", [SHEATH, {"boundary.wall": {"value": 0}}], ids=["sheath", "cold"])
def test_a_tokamak_without_coils_is_axisymmetric(wall):
    right, right_targets = solved(PLAIN | wall | {"mesh.layer": 0.01})
    found, targets = solved(PLAIN | wall | IN_3D)
    assert found.min >= 0
    assert found.integral == pytest.approx(right.integral, rel=0.03)
    assert found.integrate(1) == pytest.approx(right.integrate(1), rel=0.002)
    for name in "lower_inner", "lower_outer":
        assert targets[name]["power"] == pytest.approx(right_targets[name]["power"], rel=0.03)
        assert targets[name]["peak"] == pytest.approx(right_targets[name]["peak"], rel=0.1)
        for key in "peak_parallel", "eich.lambda_q":
            assert targets[name][key] == pytest.approx(right_targets[name][key], rel=0.1)
    power = found.integrate(found.problem.source)
    assert found.boundary_flux["wall"] == pytest.approx(power, rel=1e-6)


def test_the_iterations_do_not_grow_with_the_ratio():
    problem = case(COARSE | SHEATH, "divertor")
    solver = apfem.Solver(problem, estimate=False)
    for problem.parallel in 1e4, 1e10, 1e16:
        solution = solver.solve()
        assert solution.iterations <= 15
        power = solution.integrate(problem.source)
        assert solution.boundary_flux["wall"] == pytest.approx(power, rel=1e-6)


def test_a_run_in_time_resumes_on_other_ranks(tmp_path):
    changes = COARSE | {"boundary.wall.transfer": "1e5 * incidence", "solver.estimate": "false"}
    command = ["solve", apfem.examples.case("divertor"), "--no-plot", "-o", tmp_path / "parts"]
    command += [f"--set={key}={value}" for key, value in changes.items()]
    first = cli(*command, "--set=time={ end = 0.002, steps = 2 }")
    second = cli(*command, "--set=time={ end = 0.004, steps = 4 }", "--resume", ranks=2)
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    whole, _ = solved(COARSE | SHEATH | {"time": {"end": 0.004, "steps": 4}})
    assert summary_in(tmp_path / "parts")["max"] == pytest.approx(whole.max, rel=1e-6)
    assert 0 < whole.integral < 0.004 * whole.integrate(whole.problem.source)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mesh.spacing": 1e-5}, r"mesh.spacing: about [\d,]+ nodes"),
        ({"mesh.spacing": 0}, "mesh.spacing: it must be a positive length"),
        ({"mesh.spacing": 10}, "mesh.spacing: it must be a positive length, and at most"),
        ({"mesh.layer": -1}, "mesh.layer: it must be above 0"),
        ({"mesh.planes": 2}, "mesh.planes: expected 4 to"),
        ({"solver.degree": 2}, "solver.degree: 'traced' has only degree 1"),
    ],
)
def test_bad_sizes_are_named(changes, cause):
    with pytest.raises(apfem.InputError, match=cause):
        solved(COARSE | changes)


def test_the_error_of_a_target_s_power_covers_the_chance_in_its_lines():
    problem = case(COARSE | SHEATH | {"equation.parallel": 1e8}, "divertor")
    with pytest.warns(apfem.AccuracyWarning):
        errors = apfem.solve(problem, estimate=True).estimate.figures
    _, found = solved(COARSE | SHEATH | {"equation.parallel": 1e8})
    _, right = solved(SHEATH | {"equation.parallel": 1e8})
    for name in "lower_inner", "lower_outer":
        miss = np.abs(found[name]["power"] - right[name]["power"])
        assert miss < errors[f"targets.{name}.power"] < right[name]["power"] / 2


@pytest.mark.ranks
def test_data_that_do_not_repeat_are_named_and_integrals_go_round_the_torus():
    with pytest.warns(apfem.OptionWarning, match="source: it differs from one period to the next"):
        solution, _ = solved(COARSE | SHEATH | {"equation.source": "1 + cos(6*angle) + X/3"})
    X, Y, _ = solution.domain.position
    assert solution.integrate(X) == pytest.approx(0, abs=1e-10)
    assert solution.integrate(X**2) == pytest.approx(solution.integrate(Y**2))


def test_a_plate_and_its_mirror_image_are_named(tmp_path):
    for name, angles, Z in ("one", (2, 12), 20), ("other", (48, 58), -20):
        cuts = "".join(f"{angle}\n225 0\n225 {Z}\n" for angle in angles)
        (tmp_path / name).write_text(f"A plate\n2 2 6 0 0\n{cuts}")
    equilibrium = apfem.Equilibrium(apfem.examples.case("divertor").with_suffix(".geqdsk"))
    given = {"equilibrium": equilibrium, "plates": sorted(tmp_path.iterdir()), "periods": 6}
    apfem.Device(**given, mirror=False)
    with pytest.warns(apfem.OptionWarning, match="one and other coincide"):
        apfem.Device(**given)


def test_the_manual_s_program(capsys):
    page = (ROOT / "docs/devices.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", page, re.S)[0], {})
    power = 1e6 * np.pi * 0.1**2 / 2 * 2 * np.pi * 3.4
    assert float(re.findall(r"'power': ([\d.]+)", capsys.readouterr().out)[0]) == pytest.approx(
        power, rel=0.05
    )


@pytest.mark.ranks
@pytest.mark.parametrize("corners", [256, 12])
def test_a_wall_that_the_field_runs_along_has_its_whole_area(shared_path, corners):
    """Few lines of the mesh end on it, or none."""
    ring = circle(corners)
    equilibrium = apfem.Equilibrium(round_tokamak(shared_path, ring))
    mesh = apfem.Device(equilibrium=equilibrium, periods=4).mesh(0.1, layer=0.3)
    problem = apfem.Problem(mesh, parallel=1e8, reaction=1, boundary={"wall": apfem.Flux(-1)})
    outline = shapely.LinearRing(ring)
    area = 2 * np.pi * outline.centroid.x * outline.length
    assert apfem.solve(problem).boundary_flux["wall"] == pytest.approx(-area, rel=0.05)


def test_a_plate_may_end_on_a_plane(tmp_path):
    """There a rim runs round the plate's end, which tells nothing of the wall's area."""
    (tmp_path / "plate").write_text(
        "A plate\n2 2 6 0 0\n15\n222 -15\n222 20\n30\n222 -15\n222 20\n"
    )
    changes = {"mesh.plates": [str(tmp_path / "plate")], "mesh.spacing": 0.1, "mesh.mirror": False}
    solution, targets = solved(COARSE | SHEATH | changes)
    power = solution.integrate(solution.problem.source)
    assert solution.boundary_flux["wall"] == pytest.approx(power, rel=1e-6)
    assert targets["plate"]["power"] > 0
