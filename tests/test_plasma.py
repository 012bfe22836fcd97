"""The Earth's models through a storm, the user's own plasma, and geographic winds."""

from datetime import datetime, timedelta

import numpy as np
import pytest
import ufl
from earth import EQUINOX, QUIET, RADIUS, polar_axes, shell_case, solar_magnetic, sun, unit
from helpers import ROOT, WORLD, case, everywhere
from scipy.constants import atomic_mass, elementary_charge, epsilon_0

import apfem
from apfem.devices.earth import climatology
from apfem.devices.earth.conductivity import Air, ion_collisions

NIGHT = datetime(2020, 3, 21, 5)
INPUTS = ROOT / "tests/data/ionosphere"


def mean(grid, expression):
    """In the grid's own coordinates, so over height and not over a widening tube."""
    solution = apfem.solve(apfem.Problem(grid, reaction=1, source=1))
    return solution.integrate(expression / grid.volume) / solution.integrate(1 / grid.volume)


def patch(map, **more):
    """At midnight, in the auroral zone."""
    axes = {"latitude": apfem.Axis(1.2, 1.201, 1), "longitude": apfem.Axis(3.14, 3.141, 2)}
    return apfem.Grid(axes | more, map=map)


def test_a_high_ap_is_limited():
    with pytest.warns(apfem.AccuracyWarning) as caught:
        problem = case({}, INPUTS / "high_ap.toml")
    assert ["above 150" in str(caught[0].message), "levels off" in str(caught[1].message)] == [1, 1]
    assert apfem.solve(problem).min == pytest.approx(1.43e-4, rel=0.01)


def test_what_the_model_of_the_air_returns_is_checked():
    with pytest.raises(apfem.InputError, match=r"NRLMSISE-00 fails at 2024-05-11.*from -\d+ to"):
        storm = climatology.Conditions(datetime(2024, 5, 11), 220, 400)
        climatology.models(storm, climatology.NORTH, 0)


@pytest.mark.parametrize("midnight", [datetime(2020, 3, 15), datetime(2021, 1, 1)])
def test_no_conductance_jumps_at_midnight(midnight):
    grid = apfem.Grid(polar_axes(6, north=-1)[0], map=apfem.Shell())
    dates = midnight - timedelta(seconds=1), midnight
    before, after = (apfem.Ionosphere(grid, date, 120, 4).conductance_pedersen for date in dates)
    assert mean(grid, abs(after / before - 1)) < 1e-4
    raw = [
        climatology.models(climatology.Conditions(x, 120, 4), climatology.SOUTH, 0) for x in dates
    ]
    assert np.abs(raw[1]["conductance_pedersen"] / raw[0]["conductance_pedersen"] - 1).mean() > 1e-3


def test_a_polar_cap_of_the_lattice_has_the_values_of_the_globe():
    winter = climatology.Conditions(datetime(2020, 12, 21, 12), 120, 4)
    cap, globe = (climatology.models(winter, x, 0) for x in (climatology.NORTH, climatology.GLOBE))
    assert cap["sigma_pedersen"] == pytest.approx(globe["sigma_pedersen"][51:], rel=1e-6, abs=0)


@pytest.mark.parametrize(("ion", "gas"), [(30, "H"), (32, "H"), (1, "He"), (16, "He")])
def test_collisions_with_light_gases_are_those_of_their_polarisation(ion, gas):
    mass, volume = {"H": (1, 0.667e-30), "He": (4, 0.205e-30)}[gas]
    air = Air(*np.zeros(5), T=1000.0)._replace(**{gas: 1.0})
    reduced = atomic_mass * ion * mass / (ion + mass)
    langevin = np.sqrt(volume * elementary_charge**2 / (4 * np.pi * epsilon_0 * reduced))
    expected = 1e6 * 2.21 * np.pi * mass / (ion + mass) * langevin
    assert ion_collisions(air)[ion] == pytest.approx(expected, rel=0.03, abs=0)


@pytest.mark.ranks
def test_the_geographic_names_follow_the_time():
    names = ["glat", "glon", "slt", "zenith_angle"]
    stated = dict(zip(["perpendicular", "hall", "reaction", "source"], names, strict=True))
    time = {"start": "2020-06-21T18:30:00+02:00", "end": 30000, "steps": 1, "steady": True}
    problem = shell_case(equation=stated, time=time)
    solution = apfem.solve(problem)
    columns = [*(getattr(problem, name) for name in stated), *problem.domain.position]
    glat, glon, slt, zenith, *points = everywhere(solution.at_nodes(ufl.as_vector(columns))).T
    date = datetime(2020, 6, 21, 16, 30) + timedelta(seconds=30000)
    up = np.transpose(points) / RADIUS @ solar_magnetic(date)
    assert unit(glat, glon) == pytest.approx(up, abs=0.005) and 0 <= glon.min() < glon.max() < 360
    assert zenith == pytest.approx(np.degrees(np.arccos(up @ sun(date))), abs=0.4)
    mean_time = date.hour + date.minute / 60 + glon / 15
    assert (slt - mean_time + 12) % 24 - 12 == pytest.approx(-1.9 / 60, abs=0.01)


@pytest.mark.ranks
def test_a_geographic_wind():
    solution = apfem.solve(case({}, INPUTS / "wind_frame.toml"))
    probes = solution([[2738600, 0, 5872900], [-2738600, 0, 5872900]])
    assert probes == pytest.approx([14410, 840], abs=10)


@pytest.mark.ranks
def test_the_joule_heating_has_the_wind_and_no_other_drive():
    """With φ held everywhere, E is 0, and the heating is σP (u × B)²."""
    grid = apfem.Grid(polar_axes(1, rim=88, around=8)[0], map=apfem.Shell())
    earth = apfem.Ionosphere(grid, EQUINOX, 120, 4)
    wind = earth.dynamo([100, 0], 5, 8)
    drive = [x + y for x, y in zip(wind, [0.02, 0, 0], strict=True)]
    terms = {"perpendicular": 5, "hall": 8, "reaction": 1e12, "drive": drive}
    solution = apfem.solve(apfem.Problem(grid, **terms))
    expected = solution.integrate(5 * (100 * earth.field_strength) ** 2)
    assert solution.joule_heating == pytest.approx(expected, rel=1e-6)
    assert solution.total_dissipation > 1.05 * expected


def test_a_drive_that_meets_no_field_heats_nothing_and_is_no_cause_for_a_warning():
    summary = apfem.run(INPUTS / "drive_heating.toml").summary
    assert (summary["joule_heating"], summary["warnings"]) == (0, [])
    assert summary["dissipation"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("energy", "ratios"),
    [(1, (1.6, 1.7)), (2, (1.3, 1.6)), (4, (1, 1.2)), (8, (1, 1.1)), (16, (1.2, 1.1))],
)
def test_precipitation_against_robinsons_formulas(energy, ratios):
    pedersen = 40 * energy / (16 + energy**2) * np.sqrt(5)
    robinson = np.array([pedersen, 0.45 * energy**0.85 * pedersen])
    shell = patch(apfem.Shell())
    sunlit = apfem.Ionosphere(shell, NIGHT, 120, 15)
    earth = sunlit.with_electrons(energy_flux=5, mean_energy=energy)
    for name, expected in zip(["conductance_pedersen", "conductance_hall"], robinson, strict=True):
        added = getattr(earth, name) ** 2 - getattr(sunlit, name) ** 2
        assert mean(shell, added) == pytest.approx(expected**2)
    cap = patch(apfem.Cap(), altitude=apfem.Axis(80e3, 400e3, 80))
    earth = apfem.Ionosphere(cap, NIGHT, 120, 15).with_electrons(1, 5, energy)
    integrated = [320e3 * mean(cap, x) for x in (earth.sigma_pedersen, earth.sigma_hall)]
    assert integrated / robinson == pytest.approx(ratios, abs=0.08)


@pytest.mark.parametrize("energy", [2, 10, 40])
def test_the_ionisation_takes_the_energy_that_falls_in(energy):
    """At 35 eV to a pair, but for the few per cent that are scattered back."""
    cap = patch(apfem.Cap(), altitude=apfem.Axis(62e3, 500e3, 219))
    sunlit = apfem.Ionosphere(cap, NIGHT, 120, 15)
    earth = sunlit.with_electrons(1, 3, energy)
    n = earth.sigma_hall / sunlit.sigma_hall * sunlit.model_density
    recombination = 2.5e-12 * ufl.exp(-ufl.min_value(earth.altitude, 200e3) / 51.2e3) * n**2
    power = 438e3 * mean(cap, recombination) * 35 * elementary_charge
    assert 0.9 * 3e-3 < power < 1.02 * 3e-3


@pytest.mark.ranks
def test_a_density_from_a_table_on_a_shell_is_integrated_over_height(shared_path):
    if WORLD.rank == 0:
        (shared_path / "radar.csv").write_text("km,ne\n70,1e9\n110,2e11\n160,3e10\n1100,1e9\n")
    WORLD.Barrier()
    table = [{"file": "radar.csv", "at": {"km": "altitude / 1e3"}, "interpolation": "log"}]
    ionosphere = QUIET | {"electron_density": "ne + 0.5 * model_density"}
    axes = {"latitude": {"range": [1.2, 1.201], "cells": 3}}
    axes["longitude"] = {"range": [0, 0.001], "cells": 1}
    shared = {"table": table, "ionosphere": ionosphere, "grid": axes}
    flat = shell_case(shared_path, **shared, equation={"hall": "conductance_hall"})
    axes["altitude"] = {"range": [80e3, 300e3], "cells": 110}
    thick = shell_case(shared_path, **shared, geometry={"cap": {}}, equation={"hall": "sigma_hall"})
    integrated = 220e3 * mean(thick.domain, thick.hall)
    assert mean(flat.domain, flat.hall) == pytest.approx(integrated, rel=0.01)


def test_the_models_own_density_changes_nothing():
    cap = patch(apfem.Cap(), altitude=apfem.Axis(80e3, 500e3, 40))
    earth = apfem.Ionosphere(cap, EQUINOX, 120, 4)
    same, twice = (earth.with_electrons(x * earth.model_density) for x in (1, 2))
    assert mean(cap, abs(same.sigma_parallel / earth.sigma_parallel - 1)) < 0.01
    assert mean(cap, twice.sigma_pedersen / earth.sigma_pedersen) == pytest.approx(2)
    assert 1.01 < mean(cap, twice.sigma_parallel / earth.sigma_parallel) < 1.9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"electron_density": "-model_density"}, "electron_density: it is negative"),
        ({"electron_density": "sigma_hall"}, "cannot depend on 'sigma_hall'"),
        ({"precipitation": {"energy_flux": 1, "mean_energy": 3000}}, "Is it in eV"),
        ({"precipitation": {"energy_flux": -1, "mean_energy": 3}}, "energy_flux: it is negative"),
        ({"precipitation": {"energy_flux": 1}}, "mean_energy"),
        ({"wind": [1, 0], "wind_frame": "solar"}, "wind_frame"),
        ({"time": None}, "ionosphere.time: it is missing"),
    ],
)
def test_bad_plasma(keys, message):
    equation = {"perpendicular": "conductance_pedersen", "reaction": 1, "source": 1}
    with pytest.raises(apfem.InputError, match=message):
        apfem.solve(shell_case(cells=(2, 4), ionosphere=QUIET | keys, equation=equation))
