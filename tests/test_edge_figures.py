"""Eich's fit, the flux along the field, the midplane, and averages over flux surfaces."""

import netCDF4
import numpy as np
import pytest
from equilibria import R0
from helpers import ROOT, WORLD, case, summary_in
from scipy.optimize import curve_fit
from scipy.special import erfc
from tokamaks import RADIUS, heated, round_tokamak

import apfem
from apfem.case.wall_targets import measure_targets, target_names
from apfem.devices.eich import fit_to_facets, parallel_flux
from apfem.runtime.parallel import on_root

DIVERTOR = apfem.examples.case("divertor").with_suffix(".geqdsk")
X_POINT = [1.45, -0.95]
LINEAR = {"equation.parallel": 1e8, "boundary.wall.transfer": "1e6 * incidence"}
CUT = LINEAR | {"mesh.spacing": 0.12, "mesh.layer": 0.02}
IN_3D = CUT | {"solver.scheme": "traced", "mesh.periods": 6, "mesh.planes": 4, "mesh.layer": 0.05}


@pytest.fixture(scope="module", params=[CUT, IN_3D], ids=["cut", "3D"])
def solved(request):
    return apfem.solve(case(request.param, "divertor"), estimate=False)


def eich(x, height, lambda_q, S, start=0):
    x = np.maximum(x - start, -20 * S)
    ratio = S / (2 * lambda_q)
    return height / 2 * np.exp(ratio**2 - x / lambda_q) * erfc(ratio - x / S)


def upstream(wall):
    """Each facet's distance from the separatrix at the outer midplane."""
    equilibrium = apfem.Equilibrium(DIVERTOR)
    R = np.linspace(equilibrium.axis[0], 2.4, 5000)
    psi = equilibrium.normalised_flux(np.c_[R, np.full(len(R), equilibrium.axis[1])])
    own = equilibrium.normalised_flux(np.c_[wall["R"], wall["Z"]])
    return np.interp(own, psi, R) - np.interp(1, psi, R)


def table(path):
    return on_root(WORLD, lambda: np.genfromtxt(path, delimiter=",", names=True))


@pytest.mark.parametrize("S", [3e-4, 2e-3, 8e-3])
@pytest.mark.parametrize("height", [1e8, -1e-9])
def test_the_fit_finds_a_decay_that_has_been_spread(S, height):
    """The convolution is a sum, and the spans grow so wide that their means matter."""
    step = 1e-5
    x = step * (np.arange(-6000, 6000) + 0.5)
    gaussian = np.exp(-((step * np.arange(-4000, 4001) / S) ** 2))
    load = np.convolve(height * (x > 0) * np.exp(-x / 3e-3), gaussian / gaussian.sum(), "same")
    outwards = np.unique(np.geomspace(1, 6000, 20).astype(int))
    rows = 6000 + np.r_[-outwards[::-1], 0, outwards]
    edges = step * (rows - 6000)
    means = np.add.reduceat(load, rows[:-1]) / np.diff(rows)
    fit = fit_to_facets(np.c_[edges[:-1], edges[1:]], means, 0, False)
    assert fit.function[:3] == pytest.approx((height, 3e-3, S), rel=1e-3)
    assert fit.misfit < 1e-3


@pytest.mark.parametrize("is_limiter", [False, True])
@pytest.mark.parametrize("load", [np.zeros(30), np.ones(30), np.r_[3, 2, 1, [np.nan] * 27]])
def test_no_load_or_no_decay_or_too_few_facets_give_no_fit(load, is_limiter):
    assert fit_to_facets(np.c_[0:30, 1:31] / 1000, load, 0, is_limiter) is None


def test_a_grazed_facet_has_no_parallel_flux():
    facets = {"area": np.ones(3), "flux": np.array([10, 4, 0.1])}
    found = parallel_flux(facets | {"incidence": np.array([0.1, 0.02, 1e-4])})
    assert found == pytest.approx([100, 200, np.nan], nan_ok=True)


@pytest.mark.ranks
def test_a_given_load_gives_back_its_figures(solved):
    wall = dict(solved.side("wall"))
    is_low = wall["Z"] < -0.95
    wall["flux"] = is_low * wall["incidence"] * eich(upstream(wall), 1e8, 0.012, 0.004)
    wall["energy"] = 3 * wall["flux"]
    targets = measure_targets(solved.domain, wall)
    peak = eich(np.linspace(0, 0.02, 1000), 1e8, 0.012, 0.004).max()
    for name in "lower_inner", "lower_outer":
        figures, profile = targets[name].figures, targets[name].profile
        assert figures["eich.lambda_q"] == pytest.approx(0.012, rel=0.02)
        assert figures["eich.S"] == pytest.approx(0.004, rel=0.03)
        assert figures["peak_parallel"] == pytest.approx(peak, rel=0.01)
        assert figures["energy"] == pytest.approx(3 * figures["power"])
        assert figures["peak_energy"] == pytest.approx(3 * figures["peak"])
        x = upstream(profile)
        assert np.abs(profile["midplane_distance"] - x)[x < 0.05].max() < 5e-4
        assert np.nanmax(np.abs(profile["eich_fit"] - profile["parallel_flux"])) < 0.02 * peak


@pytest.mark.ranks
def test_a_split_strike_line_is_warned_of(solved):
    wall = dict(solved.side("wall"))
    x = upstream(wall)
    peaks = eich(x, 1, 0.003, 0.002) + eich(x, 1, 0.003, 0.002, 0.02)
    wall["flux"] = (wall["Z"] < -0.95) * wall["incidence"] * peaks
    with pytest.warns(apfem.AccuracyWarning, match="eich: Eich's function misses the profile"):
        measure_targets(solved.domain, wall)


@pytest.mark.ranks
def test_named_targets_have_the_same_figures_however_cold(solved):
    names = target_names(solved.domain)
    assert {
        "lower_inner",
        "lower_outer",
        "rest",
        *measure_targets(solved.domain, solved.side("wall")),
    } <= {*names}
    wall = solved.side("wall")
    wall["energy"] = wall["flux"]
    hot = measure_targets(solved.domain, wall, names, with_fit=False)
    cold = measure_targets(solved.domain, wall | {"flux": 0 * wall["flux"]}, names, with_fit=False)
    assert list(hot) == list(cold) == names
    for name in names:
        assert list(hot[name].figures) == list(cold[name].figures)
        assert cold[name].figures["power"] == cold[name].figures["peak_parallel"] == 0
        assert cold[name].figures["energy"] == pytest.approx(hot[name].figures["power"])
        assert np.isfinite(list(cold[name].figures.values())).all()
    fewer = measure_targets(solved.domain, wall, ["lower_outer", "rest"], with_fit=False)
    for targets in hot, fewer:
        power = sum(target.figures["power"] for target in targets.values())
        assert power == pytest.approx(solved.boundary_flux["wall"])


@pytest.mark.ranks
def test_the_saved_figures_agree_with_the_saved_tables(solved, shared_path):
    solved.problem.reported.netcdf = True
    apfem.save(solved, shared_path, plot=False)
    summary = on_root(WORLD, lambda: summary_in(shared_path))
    assert np.array(summary["x_points"]) == pytest.approx(np.array([X_POINT]), abs=1e-6)
    attributes = on_root(WORLD, lambda: apfem.open(shared_path).attrs)
    assert attributes["x_points"] == pytest.approx(X_POINT)

    def in_netcdf():
        with netCDF4.Dataset(shared_path / "solution.nc") as file:
            return file.targets_lower_outer_eich_lambda_q

    fit = summary["targets"]["lower_outer"]["eich"]
    assert on_root(WORLD, in_netcdf) == fit["lambda_q"]

    wall = table(shared_path / "side_wall.csv")
    wall = wall[(wall["Z"] < -0.95) & (wall["R"] > X_POINT[0]) & (wall["incidence"] > 0.02)]
    wall = wall[np.argsort(upstream(wall))]
    x = np.linspace(-0.02, 0.04, 2000)
    load = np.interp(x, upstream(wall), wall["flux"] / wall["incidence"])
    own, _ = curve_fit(eich, x, load, [load.max(), 0.005, 0.002, 0])
    assert fit["lambda_q"] == pytest.approx(own[1], rel=0.05)
    if solved.scheme == "surfaces":  # in 3D, only three of these few lines end on the rise
        assert fit["S"] == pytest.approx(own[2], rel=0.05)

    midplane = table(shared_path / "midplane.csv")
    assert midplane["R"][0] == summary["axis"][0] and np.isfinite(midplane["phi"]).all()
    on_separatrix = np.interp(1, midplane["psi_norm"], midplane["phi"])
    assert summary["separatrix_phi"] == pytest.approx(on_separatrix, rel=1e-3)
    surfaces = table(shared_path / "surfaces.csv")
    plasma = apfem.Equilibrium(DIVERTOR).plasma(solved.domain)
    heat = solved.integrate(plasma * solved.domain.unknown)
    assert surfaces["volume"] @ surfaces["phi"] == pytest.approx(heat)
    assert surfaces["volume"].sum() == pytest.approx(solved.integrate(plasma))


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["cut", "grid"])
def test_the_midplane_and_the_surfaces_of_a_round_plasma(kind, shared_path):
    """With no conduction to speak of, φ is R, whose mean on a surface is R₀ + r² / 2R₀."""
    box = np.array([[1.05, -0.65], [2.35, -0.65], [2.35, 0.65], [1.05, 0.65]])
    equilibrium = apfem.Equilibrium(round_tokamak(shared_path, box if kind == "grid" else None))
    axes = {"R": apfem.Axis(1.05, 2.35, 40), "Z": apfem.Axis(-0.65, 0.65, 40)}
    mesh = equilibrium.mesh(0.03, 0.05) if kind == "cut" else apfem.Grid(axes, axisymmetric=True)
    terms = {"parallel": 1e-12, "perpendicular": 1e-12, "reaction": 1, "boundary": {}}
    problem = heated(equilibrium, mesh, **terms, source=mesh.coordinates[0])
    solution = apfem.solve(problem, "standard", estimate=False)

    figures = equilibrium.figures(solution)
    assert figures["axis"] == pytest.approx([R0, 0], abs=1e-6) and figures["x_points"] == []
    assert figures["separatrix_phi"] == pytest.approx(R0 + RADIUS, abs=1e-3)
    midplane = equilibrium.midplane(solution)
    assert midplane["R"][[0, -1]] == pytest.approx([R0, 2.3 if kind == "cut" else 2.35], abs=1e-5)
    assert midplane["phi"] == pytest.approx(midplane["R"], rel=1e-5)
    assert midplane["psi_norm"] == pytest.approx((midplane["R"] - R0) ** 2 / RADIUS**2, abs=2e-3)
    surfaces = equilibrium.surfaces(solution)
    shift = surfaces["psi_norm"] * RADIUS**2 / (2 * R0)
    assert surfaces["phi"] - R0 == pytest.approx(shift, abs=0.1 * shift.max())
    assert surfaces["volume"].sum() == pytest.approx(2 * np.pi**2 * R0 * RADIUS**2, rel=3e-3)


@pytest.mark.ranks
def test_a_grid_reports_only_what_it_covers(shared_path):
    """It lies below the midplane, and has the X-point and a private region."""
    grid = {"R": {"range": [1.2, 1.8], "cells": 12}, "Z": {"range": [-1.1, -0.6], "cells": 12}}
    changes = {"grid": grid, "field.geqdsk": str(DIVERTOR), "equation.source": 0}
    changes |= {"equation.epsilon": 1, "boundary.boundary.value": "Z"}
    solution = apfem.solve(case(changes, "tokamak"), estimate=False)
    apfem.save(solution, shared_path, plot=False)
    summary = on_root(WORLD, lambda: summary_in(shared_path))
    assert summary["x_points"][0] == pytest.approx(X_POINT)
    assert "separatrix_phi" not in summary and "midplane.csv" not in summary["files"]
    assert table(shared_path / "surfaces.csv")["phi"].min() > -0.85


def test_the_x_point_that_bounds_the_plasma_comes_first():
    """The other is in the private region, and so has the lower flux."""
    equilibrium = apfem.Equilibrium(ROOT / "tests/data/inputs/geqdsk_snowflake_plus.geqdsk")
    solution = apfem.solve(heated(equilibrium, equilibrium.mesh(0.15, 0.05)), estimate=False)
    points = np.array(equilibrium.figures(solution)["x_points"])
    first, second = equilibrium.normalised_flux(points)
    assert first == pytest.approx(1, abs=1e-4) and second < first
    assert np.abs(equilibrium.field_at(points)[:, :2]).max() < 1e-8


@pytest.mark.ranks
def test_a_stellarator_s_surfaces(shared_path):
    changes = {"equation.parallel": 1e-12, "equation.perpendicular": 1e-12, "equation.reaction": 1}
    changes |= {"equation.source": "1 - psi_norm", "solver.scheme": "standard"}
    changes |= {"grid.theta.cells": 8, "grid.zeta.cells": 4}
    solution = apfem.solve(case(changes, "stellarator"), estimate=False)
    apfem.save(solution, shared_path, plot=False)
    surfaces = table(shared_path / "surfaces.csv")
    assert surfaces["phi"] == pytest.approx(1 - surfaces["psi_norm"], abs=1e-6)
    assert surfaces["volume"].sum() == pytest.approx(solution.integrate(1), rel=1e-4)
    device = apfem.Stellarator(apfem.examples.case("stellarator").with_suffix(".nc"))
    assert device.surfaces(solution)["phi"] == pytest.approx(surfaces["phi"])


@pytest.mark.filterwarnings("ignore::apfem.AccuracyWarning")
def test_the_figures_have_errors():
    errors = apfem.solve(case(CUT, "divertor"), estimate=False).estimate.figures
    names = [f"targets.lower_outer.{key}" for key in ("peak_parallel", "eich.lambda_q", "eich.S")]
    assert all(errors[name] > 0 for name in ["separatrix_phi", *names])
