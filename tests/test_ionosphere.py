"""The polar shell and cap, conductivities for a date, and the dynamo."""

import re
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import ufl
import xarray
from earth import EARTH, EQUINOX, RADIUS, polar_axes
from helpers import (
    PUBLIC,
    ROOT,
    WORLD,
    case,
    cli,
    demo,
    difference,
    everywhere,
    needs_public_data,
    order,
    python,
    summary_in,
)

import apfem
from apfem.case.case import Case
from apfem.devices.earth.climatology import ALTITUDES, GLOBE, Conditions, models
from apfem.errors import OptionWarning

SECTOR = {"range": [0.5, 1], "cells": 4}
SMALL = {"grid.latitude.cells": 8, "grid.longitude.cells": 12}


def by_hand(grid, north, pedersen, hall, phi):
    """The height-integrated current southwards and eastwards in the north, and its divergence."""
    latitude, _ = grid.coordinates
    sine = 2 * abs(ufl.sin(latitude)) / ufl.sqrt(1 + 3 * ufl.sin(latitude) ** 2)
    E = north * phi.dx(0) / RADIUS, -phi.dx(1) / (RADIUS * ufl.cos(latitude))
    south = pedersen / sine**2 * E[0] + hall / sine * E[1]
    east = -hall / sine * E[0] + pedersen * E[1]
    divergence = -north * (south * ufl.cos(latitude)).dx(0) + east.dx(1)
    return south, east, divergence / (RADIUS * ufl.cos(latitude))


@pytest.mark.ranks
@pytest.mark.parametrize("north", [1, -1])
def test_the_shell_converges_through_the_pole_to_the_textbook_equation(north):
    errors = []
    for cells in 12, 24:
        axes, rim = polar_axes(cells, north)
        grid = apfem.Grid(axes, map=apfem.Shell(RADIUS))
        x, y, _ = (X / RADIUS for X in grid.position)
        exact, pedersen, hall = 1e4 * (1 + x + ufl.sin(2 * y) * x), 5 + 3 * x, 10 + 12 * y
        _, east, source = by_hand(grid, north, pedersen, hall, exact)
        terms = {"perpendicular": pedersen, "hall": hall, "source": source, "exact": exact}
        solution = apfem.solve(apfem.Problem(grid, **terms, boundary={rim: apfem.Value(exact)}))
        errors.append(solution.errors.linf / 1e4)
    assert solution.scheme == "sheet" and order(*errors) > 1.8 and errors[1] < 3e-3
    at_pole = np.abs(solution.at_nodes(grid.coordinates[0])) > np.pi / 2 - 1e-9
    assert np.ptp(everywhere(solution.at_nodes(solution.phi)[at_pole])) < 1e-3
    X, Y, _ = grid.position
    eastward = (X * solution.flux[1] - Y * solution.flux[0]) / ufl.sqrt(X**2 + Y**2)
    upward = ufl.dot(solution.flux, ufl.as_vector(grid.position)) / RADIUS
    size = solution.integrate(east**2)
    assert solution.integrate((eastward - east) ** 2) < 0.01 * size
    assert solution.integrate(upward**2) < 0.003 * size


def test_a_flux_into_a_shell_is_per_length_of_its_rim():
    axes = {
        "latitude": apfem.Axis(0.4, 0.8, 40),
        "longitude": apfem.Axis(0, 2 * np.pi, 4, periodic=True),
    }
    grid = apfem.Grid(axes, map=apfem.Shell(RADIUS))
    sides = {"latitude_min": apfem.Flux(-1), "latitude_max": apfem.Value(0)}
    solution = apfem.solve(apfem.Problem(grid, perpendicular=2, hall=7, boundary=sides))
    current, x = 2 * np.pi * RADIUS * np.cos(0.4), np.linspace(0.4, 0.8, 1000)
    resistance = np.trapezoid(4 * np.sin(x) ** 2 / (1 + 3 * np.sin(x) ** 2) / np.cos(x), x) / (
        4 * np.pi
    )
    assert solution.boundary_flux["latitude_max"] == pytest.approx(current)
    assert solution.max == pytest.approx(current * resistance, rel=1e-4)
    assert solution.total_dissipation == pytest.approx(current * solution.max)


@needs_public_data
def test_the_shell_gives_what_remix_gave(tmp_path):
    path = PUBLIC / "ionosphere/remix_gamera.nc"
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/ionosphere.md").read_text("utf-8"), re.S)[
        1
    ]
    (tmp_path / "c.toml").write_text(text.replace("remix_gamera.nc", str(path)))
    assert cli("solve", tmp_path / "c.toml", "-o", tmp_path / "out").returncode == 0
    theirs, summary = 1e3 * xarray.load_dataset(path).potential.values, summary_in(tmp_path / "out")
    ours = apfem.open(tmp_path / "out").phi.values[-2::-1]
    assert np.abs(ours - theirs).max() < 0.01 * np.abs(theirs).max()
    assert summary["dissipation"] == pytest.approx(171e9, rel=0.02)
    assert summary["cross_polar_potential"] == pytest.approx(121.5e3, rel=0.01)


@pytest.mark.ranks
@pytest.mark.parametrize(("north", "drive"), [(1, "current"), (-1, "current"), (-1, "potential")])
def test_a_thin_cap_with_strong_lines_is_a_shell(north, drive):
    (axes, rim), thickness = polar_axes(16, north), 2e3
    shell = apfem.Grid(axes, map=apfem.Shell(RADIUS))
    heights = apfem.Axis(RADIUS - EARTH, RADIUS - EARTH + thickness, 2)
    cap = apfem.Grid(axes | {"altitude": heights}, map=apfem.Cap())

    def problem(grid, per):
        x, y, _ = (X / RADIUS for X in grid.position)
        terms = {"perpendicular": (5 + 3 * x) / per, "hall": (10 + 12 * y) / per, "parallel": 1e6}
        return apfem.Problem(grid, **terms, boundary={rim: apfem.Value(0)}), 1e-6 * y * (
            0.5 - x * x - y * y
        )

    (flat, source), (thick, inflow) = problem(shell, 1), problem(cap, thickness)
    flat.source = source
    sheet = apfem.solve(flat)
    top = apfem.Flux(-inflow)
    if drive == "potential":
        phi = WORLD.bcast(sheet.to_xarray()).phi
        top = apfem.Value(apfem.gridded(cap, phi.reset_coords(drop=True)))
    thick.boundary = {rim: apfem.Value(0), "altitude_max": top}
    solution = apfem.solve(thick)
    assert solution.scheme == "multigrid" and solution.iterations <= 12
    ours, theirs = (WORLD.bcast(x.to_xarray()).phi.values for x in (solution, sheet))
    assert np.abs(ours - theirs[..., None]).max() < 0.005 * np.abs(theirs).max()
    assert np.ptp(ours[-1 if north > 0 else 0, :, 0]) < 1e-6 * np.abs(theirs).max()
    assert solution.total_dissipation == pytest.approx(sheet.total_dissipation, rel=0.015)


def test_a_cap_follows_the_dipole_s_lines():
    axes, _ = polar_axes(4, -1, rim=30)
    grid = apfem.Grid(axes | {"altitude": apfem.Axis(80e3, 1500e3, 4)}, map=apfem.Cap())
    solution = apfem.solve(problem := apfem.Problem(grid, reaction=1, source=1))
    x, b = (solution.at_nodes(ufl.as_vector(v)) for v in (grid.position, problem.field.b))
    up = x / np.linalg.norm(x, axis=1, keepdims=True)
    B = [0, 0, 1] - 3 * up[:, 2:] * up
    assert b == pytest.approx(B / np.linalg.norm(B, axis=1, keepdims=True), abs=1e-9)
    assert np.linalg.norm(x, axis=1) == pytest.approx(
        EARTH + solution.at_nodes(grid.coordinates[2])
    )


def test_the_two_polar_examples_agree():
    flat, thick = (apfem.solve(case({}, name)) for name in ("polar-cap", "polar-cap.3d"))
    assert [thick.min, thick.max] == pytest.approx([flat.min, flat.max], rel=0.015)
    assert thick.total_dissipation == pytest.approx(flat.total_dissipation, rel=0.02)
    # Region 1 flows down at dawn, which is positive.
    dawn, dusk = (6.48e6 * np.array([0, y * np.cos(1.26), np.sin(1.26)]) for y in (-1, 1))
    assert flat(dawn) > 1e4 > -1e4 > flat(dusk)


def test_conductances_are_those_of_other_collision_frequencies():
    """Kelley's formulas give these at 45° N, 0° E, which is at 47° of the dipole's latitude."""
    for hour, column, expected, within in (12, 0, [12.7, 14], 0.1), (0, 36, [0.3, 0.46], 0.25):
        tables = models(Conditions(EQUINOX.replace(hour=hour), 120, 4), GLOBE, 0)
        is_layer = (ALTITUDES >= 80e3) & (ALTITUDES <= 1001e3)
        found = [
            np.trapezoid(tables[x][55, column, is_layer], ALTITUDES[is_layer])
            for x in ("sigma_pedersen", "sigma_hall")
        ]
        assert found == pytest.approx(expected, rel=within)


def pole_conductance(time, north):
    axes, _ = polar_axes(2, north, rim=89)
    grid = apfem.Grid(axes, map=apfem.Shell())
    earth = apfem.Ionosphere(grid, time, 120, 4)
    return apfem.solve(apfem.Problem(grid, reaction=1, source=earth.conductance_hall)).max


def test_the_season_and_the_dipole_s_tilt_place_the_grid_on_the_earth():
    """The northern pole lies at 73° W, so it leans towards the sun at 17 UT."""
    june = datetime(2020, 6, 21, 17)
    assert pole_conductance(june, 1) > 10 * pole_conductance(june, -1)
    towards, away = (pole_conductance(EQUINOX.replace(hour=hour), 1) for hour in (17, 5))
    assert towards > 3 * away
    in_zone = EQUINOX.replace(hour=0, tzinfo=timezone(timedelta(hours=-5)))
    assert pole_conductance(in_zone, 1) == away


def test_the_field_strength_has_the_south_atlantic_anomaly():
    import ppigrf

    B = models(Conditions(EQUINOX, 120, 4), GLOBE, 0)["field_strength"]
    B = B[..., np.searchsorted(ALTITUDES, 100e3)]
    row, column = np.unravel_index(B.argmin(), B.shape)
    least = 1e-9 * np.linalg.norm(ppigrf.igrf(-58, -26, 100, EQUINOX))
    assert B.min() == pytest.approx(least, rel=0.01)
    assert -25 < 2.5 * row - 90 < -10 and 285 < 5 * column < 315


@pytest.mark.ranks
def test_the_wind_drives_what_u_cross_b_by_hand_does():
    path, cells = ROOT / "tests/data/wind_by_hand.toml", {"grid.*.cells": 6}
    earth = {
        "ionosphere": {"time": EQUINOX, "f107": 120, "ap": 4},
        "parameters.B": "field_strength",
    }
    by_hand = apfem.solve(case(cells | earth, path))
    blown = earth | {"ionosphere": earth["ionosphere"] | {"wind": ["wind", 0]}}
    problem = case(cells | blown | {"equation.drive": [0, 0, 0]}, path)
    assert difference(apfem.solve(problem).phi, by_hand.phi) < 1e-6


def test_a_wind_from_a_table_on_a_shell(tmp_path):
    """Round a whole band of latitude, the polarisation field must stop the northward current."""
    (tmp_path / "wind.csv").write_text("degrees,east\n40,100\n90,100\n")
    document = {
        "grid": {
            "lat": {"range": [1.0, 1.01], "cells": 4},
            "lon": {"range": [0, 1e-3], "cells": 2, "periodic": True},
        },
        "geometry": {"shell": {}},
        "table": [{"file": "wind.csv", "at": {"degrees": "lat * 180 / pi"}}],
        "ionosphere": {"time": EQUINOX, "f107": 120, "ap": 4, "wind": ["east", 0]},
        "equation": {"perpendicular": 3, "hall": 5, "exact": "100 * field_strength * dip"},
        "boundary": {"lat_min": {"value": 0}},
    }
    problem = Case(document, tmp_path, WORLD).problem
    wind_times_field, problem.exact = problem.exact, None
    solution = apfem.solve(problem)
    emf = solution.integrate(wind_times_field) / solution.integrate(1)
    assert solution.max == pytest.approx(emf * 0.01 * RADIUS, rel=1e-3)


def test_the_dynamo_has_two_vortices_and_an_electrojet(tmp_path):
    coarse = (
        "--set",
        "grid.s.cells=32",
        "--set",
        "grid.longitude.cells=24",
        "--set",
        "solver.estimate=false",
    )
    run = cli("solve", apfem.examples.case("ionosphere"), "-o", tmp_path, *coarse, ranks=2)
    assert (run.returncode, run.stderr) == (0, "") and summary_in(tmp_path)["iterations"] <= 20
    data = apfem.open(tmp_path)
    longitude, foot = data.longitude_cell, data.foot_cell
    eastward = data.flux[..., 1] * np.cos(longitude) - data.flux[..., 0] * np.sin(longitude)
    at_noon = eastward.sel(longitude_cell=0, method="nearest")
    jet = at_noon.sel(s_cell=0, method="nearest")
    apex = (EARTH + 80e3) / np.cos(foot[int(jet.argmax("foot_cell"))]) ** 2 - EARTH
    assert 100e3 < apex < 115e3 and 3e-6 < jet.max() < 3e-5
    volumes = data.cell_volume.sel(longitude_cell=0, method="nearest")
    for half in slice(-1, 0), slice(0, 1):
        current = (at_noon * volumes).sel(s_cell=half).sum("s_cell")
        assert (current[foot < np.radians(15)] > 0).all() and (
            current[foot > np.radians(35)] < 0
        ).all()


def test_the_polar_example_in_one_command_on_three_ranks(tmp_path):
    cells = (
        "--set",
        "grid.foot.cells=20",
        "--set",
        "grid.longitude.cells=12",
        "--set",
        "solver.estimate=false",
    )
    run = cli("solve", apfem.examples.case("polar-cap.3d"), "-o", tmp_path, *cells, ranks=3)
    assert (run.returncode, run.stderr) == (0, "") and (tmp_path / "solution.png").exists()
    top = apfem.open(tmp_path).phi.values[..., -1]
    assert summary_in(tmp_path)["cross_polar_potential"] == np.ptp(top)
    at_dawn = {"foot_cell": np.radians(71), "longitude_cell": -1.5, "altitude_cell": 450e3}
    assert apfem.open(tmp_path).parallel_flux.sel(at_dawn, method="nearest") > 2e-7  # down, along b


def test_where_the_height_integrated_equation_fails(tmp_path):
    _, rows = demo("ionosphere", tmp_path, "--cells", 40, ranks=2)
    for row in rows:
        assert (row["at_bottom"] > 0.95) == (row["width_km"] >= 10)
        assert (row["at_top"] > 1.5) == (row["width_km"] <= 1)


def test_a_coupled_run_compiles_once_and_follows_its_arrays(tmp_path):
    _, rows = demo("coupling", tmp_path, "--cells", 30, "--steps", 6, ranks=2)
    heating = [row["joule_GW"] for row in rows]
    assert not any(row["compile"] for row in rows[1:]) and max(heating) > 3 * heating[0]


@pytest.mark.ranks
def test_a_kept_solver_gives_what_a_new_one_does():
    axes, rim = polar_axes(6)
    grid, rng = apfem.Grid(axes, map=apfem.Shell()), np.random.default_rng(0)
    arrays = dict(zip(["perpendicular", "hall", "source"], np.ones((3, 7, 12)), strict=True))
    solver = apfem.Solver(problem := apfem.Problem(grid, **arrays, boundary={rim: apfem.Value(0)}))
    for _ in range(3):
        for array in arrays.values():
            array[...] = rng.uniform(1, 30, array.shape)
        assert (
            difference(solver.solve().phi, apfem.solve(problem, "standard", estimate=False).phi)
            < 1e-8
        )
    arrays["perpendicular"][3, 3] = np.nan
    with pytest.raises(apfem.InputError, match="not finite"):
        solver.solve()


def test_the_names_and_how_they_give_way():
    problem = case(
        SMALL | {"equation.exact": "mlt", "equation.source": "dip", "equation.hall": "altitude"},
        "polar-cap",
    )
    solution = apfem.solve(problem)
    latitude, longitude, mlt, dip, altitude = solution.at_nodes(
        ufl.as_vector([*problem.domain.coordinates, problem.exact, problem.source, problem.hall])
    ).T
    assert mlt == pytest.approx(12 + np.degrees(longitude) / 15, abs=1e-9)
    assert dip == pytest.approx(np.sin(np.arctan(2 * np.tan(latitude))))
    assert altitude == pytest.approx(0 * dip + 6.48e6 - EARTH)
    mine = {f"parameters.{name}": 2 for name in ("dip", "mlt", "conductance_hall")}
    assert (
        float(
            case(SMALL | mine | {"equation.hall": "dip * mlt * conductance_hall"}, "polar-cap").hall
        )
        == 8
    )


@pytest.mark.parametrize(
    ("example", "changes", "message"),
    [
        ("polar-cap", {"grid.latitude.range": [0, 1]}, "reaches the equator.*geometry.dipole"),
        ("polar-cap", {"grid.latitude.range": [-1, 1]}, "reaches the equator"),
        ("polar-cap", {"grid.latitude.range": [50, 90]}, "latitude in radians"),
        ("polar-cap", {"grid.longitude.range": [0, 24]}, "longitude in radians"),
        ("polar-cap", {"grid.longitude.periodic": False}, "needs periodic"),
        ("polar-cap", {"geometry.shell.radius": 6480}, "Are its lengths in m|radius"),
        ("polar-cap", {"field.direction": [0, 0, 1]}, "has its own field"),
        (
            "polar-cap",
            {"ionosphere.time": datetime(1850, 1, 1)},
            "ionosphere.time: IGRF runs from 1900",
        ),
        ("polar-cap", {"ionosphere.time": datetime(2071, 1, 1)}, "does not reach 2071"),
        ("polar-cap", {"ionosphere.time": "noon"}, "ionosphere.time: expected a date and time"),
        ("polar-cap", {"ionosphere.f107": 0}, "ionosphere.f107: it runs from 60"),
        ("polar-cap", {"ionosphere.ap": -1}, "ionosphere.ap"),
        ("polar-cap.3d", {"grid.foot.range": [0.1, 1]}, "reaches the equator at 145 km.*dipole"),
        (
            "polar-cap.3d",
            {"grid.altitude": {"range": [80, 500], "cells": 2}},
            "Are its lengths in m",
        ),
        ("polar-cap.3d", {"equation.hall": "conductance_hall"}, "on a shell"),
        ("ionosphere", {"grid.foot.range": [-0.8, -0.1]}, "grid.foot must be the positive"),
        ("polar-cap", {"grid": {"longitude": SECTOR, "latitude": SECTOR}}, "in this order"),
        ("paper", {"ionosphere": {"time": EQUINOX, "f107": 99, "ap": 1}}, "needs geometry.shell"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*looks as if in km")
def test_bad_input(example, changes, message):
    with pytest.raises(apfem.InputError, match=message):
        apfem.solve(case(changes, example))


@pytest.mark.parametrize(
    ("shape", "heights", "side", "message"),
    [
        (apfem.Shell(6500), None, "latitude_min", "radius: it is taken in m"),
        (apfem.Cap(), apfem.Axis(80, 500, 2), "latitude_min", "altitude: it is taken in m"),
        (apfem.Shell(), None, "latitude_max", "an axis or a pole"),
    ],
)
def test_a_likely_slip_warns(shape, heights, side, message):
    axes = polar_axes(2)[0] | ({"altitude": heights} if heights else {})
    with pytest.warns(OptionWarning, match=message):
        apfem.Problem(apfem.Grid(axes, map=shape), boundary={side: apfem.Value(0)})


@pytest.mark.ranks
def test_a_point_off_a_shell_is_taken_straight_below_or_above():
    grid = apfem.Grid(polar_axes(16)[0], map=apfem.Shell(RADIUS))
    terms = {"reaction": 1, "source": grid.position[1] / RADIUS}
    solution = apfem.solve(apfem.Problem(grid, **terms))
    chord = RADIUS * np.linspace([0.01, -0.69, 0.72], [0.01, 0.69, 0.72], 7)
    assert solution(chord) == pytest.approx(chord[:, 1] / np.linalg.norm(chord, axis=1), abs=0.01)
    assert solution([0, 0, 1.01 * RADIUS]) == pytest.approx(0, abs=1e-6)
    for outside in [RADIUS, 0, 0.9 * RADIUS], [0, 0, -RADIUS], [1.2, 0.5, 0]:
        with pytest.raises(apfem.InputError, match="outside the domain"):
            solution(outside)


def test_without_the_extra_the_error_says_how_to_get_it():
    code = "import sys, apfem; sys.modules['pymsis'] = None\n"
    code += "apfem.load(apfem.examples.case('polar-cap'))"
    assert "pip install 'apfem[ionosphere]'" in python("-c", code).stderr
