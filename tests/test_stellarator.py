"""Grids and fields from VMEC files."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import ufl
import xarray
from equilibria import write_wout
from helpers import (
    PUBLIC,
    ROOT,
    WORLD,
    case,
    cli,
    everywhere,
    integral,
    needs_public_data,
    order,
    summary_in,
)

import apfem
from apfem.io.vmec import read_vmec
from apfem.runtime.parallel import on_root

EXAMPLE = apfem.examples.case("stellarator").with_suffix(".nc")
ROUND = {(0, 0): (3.0, 0), (1, 0): (0.5, -0.5j)}
HELICAL = {(0, 0): (2.0, 0), (0, 1): (0.15, 0.15j), (1, 0): (0.33, -0.33j), (1, 1): (-0.1, -0.1j)}
SMALL = {"grid.rho.cells": 3, "grid.theta.cells": 8, "grid.zeta.cells": 4}


def device_of(folder, periods, modes):
    on_root(WORLD, lambda: write_wout(folder / "wout.nc", periods, modes))
    return apfem.Stellarator(folder / "wout.nc")


def heated(device, cells=(4, 8, 4), periods=1, **changes):
    turn, sector = 2 * np.pi, 2 * np.pi * periods / device.periods
    angles = (
        apfem.Axis(0, turn, cells[1], periodic=True),
        apfem.Axis(0, sector, cells[2], periodic=True),
    )
    grid = device.grid({"rho": apfem.Axis(0, 1, cells[0]), "theta": angles[0], "zeta": angles[1]})
    terms = {"parallel": 1e16, "source": 1, "boundary": {"rho_max": apfem.Value(0)}}
    return apfem.Problem(grid, direction=device.direction(grid), **terms | changes)


@needs_public_data
@pytest.mark.parametrize(
    ("name", "parallel", "volume", "on_axis"),
    [("li383", 1e16, 2.98139, 0.01322), ("w7x", 1e10, 31.5617, 0.04420)],
)
def test_the_limit_from_integrals_over_flux_surfaces(name, parallel, volume, on_axis):
    device = apfem.Stellarator(PUBLIC / "vmec" / f"wout_{name}.nc")
    solution = apfem.solve(heated(device, (8, 16, 8), parallel=parallel))
    assert solution.max == pytest.approx(on_axis, rel=0.01)
    assert solution.boundary_flux["rho_max"] * device.periods == pytest.approx(volume, rel=1e-3)


@needs_public_data
def test_the_field_is_the_one_that_vmec_itself_has_written():
    path = PUBLIC / "vmec" / "wout_li383.nc"
    problem = heated(device := apfem.Stellarator(path), (31, 4, 2), parallel=1)
    grid, solution, file = problem.domain, apfem.solve(problem), xarray.load_dataset(path)
    rho, theta, zeta = solution.at_nodes(ufl.as_vector(grid.coordinates)).T
    row = np.abs(rho - np.sqrt(7.5 / 15)) < 0.008
    waves = np.cos(np.outer(theta[row], file.xm_nyq) - np.outer(zeta[row], file.xn_nyq))
    strength = device.field_strength(grid)
    ours = [strength, *(strength * ufl.dot(problem.field.b, dual) for dual in grid.duals[1:])]
    for expression, name in zip(ours, ["bmnc", "bsupumnc", "bsupvmnc"], strict=True):
        theirs = waves @ file[name].values[8]
        assert row.any() and solution.at_nodes(expression)[row] == pytest.approx(
            theirs, abs=0.04 * theirs.max()
        )


@pytest.mark.ranks
def test_a_round_torus_has_the_parabola_of_a_cylinder(shared_path):
    device = device_of(shared_path, 5, ROUND)
    problem = heated(device, source=16)
    problem.exact = 1 - device.psi_norm(problem.domain)
    solution = apfem.solve(problem)
    assert solution.errors.linf < 1e-4  # `relaxed` leaves some 1e-5 of the slope along the field
    assert solution([[3.25 * np.cos(1), 3.25 * np.sin(1), 0], [3, 0, 0]]) == pytest.approx(
        [0.75, 1], rel=1e-4
    )


def test_the_whole_torus_and_a_turned_one_without_symmetry_agree_with_one_period(tmp_path):
    turn = np.exp(0.5j * np.pi)  # a whole number of cells
    turned = {(m, n): (R * turn**n, Z * turn**n) for (m, n), (R, Z) in HELICAL.items()}
    one = apfem.solve(heated(device := device_of(tmp_path, 3, HELICAL)))
    whole = apfem.solve(heated(device, (4, 8, 12), periods=3))
    other = apfem.solve(heated(device_of(tmp_path, 3, turned)))
    assert [whole.max, other.max] == pytest.approx([one.max] * 2, rel=1e-4)
    assert whole.integrate(1) == pytest.approx(3 * one.integrate(1))
    R = 2 + 0.15 * np.cos(np.pi / 2 - 3 * (zeta := 0.2))
    on_axis = [R * np.cos(zeta), R * np.sin(zeta), -0.15 * np.sin(np.pi / 2 - 3 * zeta)]
    assert other(on_axis) == pytest.approx(other.max, rel=1e-3)


def test_a_solution_that_varies_along_the_field_converges(tmp_path):
    device, errors = device_of(tmp_path, 3, HELICAL), []
    for n in 1, 2:
        problem = heated(device, (3 * n, 8 * n, 4 * n), parallel=10)
        X, Y, Z = problem.domain.position
        problem.exact = exact = ufl.sqrt(X**2 + Y**2) + Z**2
        problem.source, problem.boundary = "manufactured", {"rho_max": apfem.Value(exact)}
        errors.append(apfem.solve(problem).errors.l2)
    assert order(*errors) > 2.7 and errors[1] < 3e-4


@pytest.mark.ranks
@pytest.mark.parametrize("device", ["stellarator", "cylinder"])
def test_an_axis_has_one_value(device):
    if device == "cylinder":
        axes = {"r": apfem.Axis(0, 1, 3), "angle": apfem.Axis(0, 2 * np.pi, 8, periodic=True)}
        grid = apfem.Grid(axes | {"z": apfem.Axis(0, 1, 4)}, "z", map=apfem.Cylinder())
        problem = apfem.Problem(grid, source=1, boundary={"r_max": apfem.Value(grid.position[0])})
    else:
        problem = case(SMALL | {"equation.parallel": 1}, "stellarator")
    solution = apfem.solve(problem)
    radius, _, along = everywhere(solution.at_nodes(ufl.as_vector(problem.domain.coordinates))).T
    ring = everywhere(solution.at_nodes(solution.phi))[(radius == 0) & (along == 0)]
    assert len(ring) >= 8 and np.ptp(ring) < 1e-7 * solution.max


@pytest.mark.parametrize("example", ["stellarator", "torus"])
def test_the_axis_is_no_part_of_the_boundary(example):
    cells, outer = {"grid.*.cells": 4}, "rho_max" if example == "stellarator" else "r_max"
    for condition in {"value": 0}, {"transfer": 3}:
        whole, named = (
            case(cells | {"boundary": {side: condition}}, example) for side in ("boundary", outer)
        )
        assert apfem.solve(whole).max == pytest.approx(apfem.solve(named).max)


def test_the_example_in_one_command_on_three_ranks(tmp_path):
    run = cli("solve", apfem.examples.case("stellarator"), "-o", tmp_path, ranks=3)
    assert (run.returncode, run.stderr) == (0, "")
    assert summary_in(tmp_path)["estimate"]["phi"] < 0.01 and (tmp_path / "solution.png").exists()
    phi = apfem.open(tmp_path).phi
    assert (phi.max(["theta", "zeta"]) - phi.min(["theta", "zeta"])).max() < 1e-3 * phi.max()


def edited(folder, change):
    change(xarray.load_dataset(EXAMPLE)).to_netcdf(folder / "wout.nc")
    return {"field.vmec": str(folder / "wout.nc")}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.assign(ier_flag=2), "did not converge: its ier_flag is 2"),
        (lambda file: file.assign(fsqr=1e-3, ftolv=1e-12), "did not converge: its force residual"),
        (lambda file: file.drop_vars("lmns"), "no variable 'lmns'"),
        (lambda file: file.assign(lasym__logical__=1), "no variable 'rmns'"),
        (lambda file: file.assign(zmns=file.zmns.where(file.zmns > 0)), "'zmns' was not written"),
        (lambda file: file.assign(rmns=file.zmns), "'rmns' shows .* no variable 'zmnc'"),
        (lambda file: file.assign(bmns=file.zmns), "'bmns' shows .* no variable 'rmns'"),
        (lambda file: file.assign(nfp=3), "whole numbers"),
        (lambda file: file.assign(phi=file.phi**2), "not evenly spaced"),
        (lambda file: xarray.Dataset({"a": ("x", [1.0])}), "not a whole wout file of VMEC"),
    ],
)
def test_a_faulty_file_is_refused_by_name(change, message, tmp_path):
    with pytest.raises(apfem.InputError, match=f"field.vmec: wout.nc: .*{message}"):
        case(edited(tmp_path, change), "stellarator")


@pytest.mark.parametrize("flag", [None, 0, 1])
def test_the_coefficients_decide_whether_it_is_symmetric(flag, tmp_path):
    file = xarray.load_dataset(ROOT / "tests/data/inputs/wout_no_lasym.nc")
    (file if flag is None else file.assign(lasym__logical__=flag)).to_netcdf(tmp_path / "wout.nc")
    with warnings.catch_warnings(record=True, action="always") as caught:
        changes = {"field.vmec": str(tmp_path / "wout.nc")}
        grid = case(changes, ROOT / "tests/data/inputs/wout_no_lasym.toml").domain
    assert ["lasym__logical__ is 0" in str(x.message) for x in caught] == [True] * (flag == 0)
    assert integral(1 * grid.dx(degree=6)) == pytest.approx(1.2613, rel=1e-3)


@pytest.mark.parametrize("unused", [0, np.nan, 9.969209968386869e36])
def test_asymmetric_arrays_that_hold_nothing_are_passed_over(unused, tmp_path):
    changes = edited(tmp_path, lambda file: file.assign(rmns=0 * file.rmnc + unused))
    assert np.array_equal(read_vmec(Path(changes["field.vmec"])).R, read_vmec(EXAMPLE).R)


@pytest.mark.parametrize("size", [0, 100, 1500])
def test_a_truncated_file_is_refused_by_name(size, tmp_path):
    (tmp_path / "cut.nc").write_bytes(EXAMPLE.read_bytes()[:size])
    with pytest.raises(apfem.InputError, match=r"field\.vmec: .*cut\.nc"):
        case({"field.vmec": str(tmp_path / "cut.nc")}, "stellarator")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid.zeta.range": [0, "2*pi/5"]}, "grid.zeta: .*whole field periods, of which .* has 4"),
        ({"grid.theta.periodic": False}, "grid.theta: .*must be periodic"),
        ({"grid.rho.range": [0, 1.1]}, "grid.rho: .*from 0 to 1"),
        ({"grid.zeta": None}, "three axes"),
        ({"geometry.axisymmetric": True}, r"leave out \[mesh\] and \[geometry\]"),
    ],
)
def test_a_grid_that_does_not_fit(changes, message):
    with pytest.raises(apfem.InputError, match=message):
        case(changes, "stellarator")
