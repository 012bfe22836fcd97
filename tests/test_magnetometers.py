"""The magnetic field of the currents, and the fields that radars measure."""

import re
from datetime import timedelta

import numpy as np
import pytest
import scipy
import ufl
import xarray
from earth import (
    EARTH,
    EQUINOX,
    MU_0,
    QUIET,
    RADIUS,
    east_north_up,
    igrf,
    in_cells,
    polar_axes,
    shell_case,
    solar_magnetic,
    unit,
)
from helpers import PUBLIC, ROOT, case, needs_public_data, read_csv

import apfem

HOURS = np.arange(0.3, 24, 3)


def driven(grid, rim, per=1, **terms):
    """By currents that go in at dawn and out at dusk, and a net one that leaves by the rim."""
    x, y, _ = (X / RADIUS for X in grid.position)
    inflow = 1e-6 * (0.2 - 3 * y) * ufl.exp(-20 * (x**2 + y**2))
    terms = {"perpendicular": (5 + 3 * x) / per, "hall": (10 + 12 * y) / per} | terms
    if grid.dim == 2:
        return apfem.Problem(grid, **terms, source=inflow, boundary={rim: apfem.Value(0)})
    sides = {rim: apfem.Value(0), "altitude_max": apfem.Flux(-inflow)}
    return apfem.Problem(grid, **terms, parallel=1e6, boundary=sides)


@needs_public_data
def test_the_ground_field_is_gameras(tmp_path):
    path = PUBLIC / "ionosphere/remix_gamera.nc"
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/ionosphere.md").read_text("utf-8"), re.S)
    (tmp_path / "c.toml").write_text(text[1].replace("remix_gamera.nc", str(path)))
    solution = apfem.solve(apfem.load(tmp_path / "c.toml"))
    data = xarray.load_dataset(path).isel(mlt=slice(None, None, 10))
    data = data.sel(mlat=data.mlat[data.mlat > 50])
    place = {"latitude": data.mlat.values[:, None], "mlt": data.mlt.values}
    ours = apfem.magnetic_field(solution, **place, altitude=6380e3 - EARTH)
    theirs = 1e9 * np.stack([data.dBg_phi, -data.dBg_theta, data.dBg_r], axis=-1)
    assert (np.sqrt(((ours - theirs) ** 2).mean(axis=(0, 1))) < [7, 4, 3]).all()


@pytest.mark.ranks
@pytest.mark.parametrize("north", [1, -1])
def test_fukushimas_theorem(north):
    """Near the pole the lines are vertical. Above the shell, Ampère's law gives the field."""
    axes, rim = polar_axes(20, north, rim=88)
    grid, width = apfem.Grid(axes, map=apfem.Shell(RADIUS)), 80e3
    x, y, _ = grid.position
    source = 1e-6 * ufl.exp(-(x**2 + y**2) / width**2)
    problem = apfem.Problem(grid, perpendicular=5, source=source, boundary={rim: apfem.Value(0)})
    solution = apfem.solve(problem)
    place = {"latitude": north * np.array([[88.5], [89.1], [89.6]]), "mlt": HOURS}
    above = apfem.magnetic_field(solution, **place, altitude=RADIUS - EARTH + 20e3)
    r = (RADIUS + 20e3) * np.cos(np.radians(place["latitude"]))
    enclosed = 1e-6 * np.pi * width**2 * (1 - np.exp(-((r / width) ** 2)))
    assert above[..., 0] == pytest.approx(
        -north * 1e9 * MU_0 * enclosed / (2 * np.pi * r) + 0 * HOURS, rel=0.02
    )
    problem.source = 1e-6 * ufl.exp(-((x - width) ** 2 + y**2) / (width / 2) ** 2)
    solution = apfem.solve(problem)
    ground, space = (apfem.magnetic_field(solution, **place, altitude=z) for z in (0, 160e3))
    assert np.abs(ground).max() < 3e-4 * np.abs(space).max()


@pytest.mark.parametrize("altitude", [0, 450e3])
def test_a_current_in_circles_has_the_field_of_its_loops(altitude):
    def eastward(latitude, exp=np.exp):
        return exp(-(((latitude - 1.15) / 0.06) ** 2))

    axes, rim = polar_axes(90, around=96)
    grid = apfem.Grid(axes, map=apfem.Shell(RADIUS))
    latitude, longitude = grid.coordinates
    drive = eastward(latitude, ufl.exp) * ufl.as_vector(
        [-ufl.sin(longitude), ufl.cos(longitude), 0]
    )
    solution = apfem.solve(apfem.Problem(grid, drive=list(drive), boundary={rim: apfem.Value(0)}))
    stations = np.radians([55, 63, 66, 70, 89])
    ours = apfem.magnetic_field(solution, latitude=np.degrees(stations), mlt=5, altitude=altitude)

    loops = np.linspace(0.8, 1.5, 2001)[:, None]
    a, currents = RADIUS * np.cos(loops), eastward(loops) * RADIUS * 0.7 / 2000
    R = (EARTH + altitude) * np.cos(stations)
    z = (EARTH + altitude) * np.sin(stations) - RADIUS * np.sin(loops)
    far, near = (a + R) ** 2 + z**2, (a - R) ** 2 + z**2
    K, E = scipy.special.ellipk(1 - near / far), scipy.special.ellipe(1 - near / far)
    size = 1e9 * MU_0 * currents / (2 * np.pi * np.sqrt(far))
    B_R = (size * z / R * ((a**2 + R**2 + z**2) / near * E - K)).sum(axis=0)
    B_z = (size * ((a**2 - R**2 - z**2) / near * E + K)).sum(axis=0)
    local = (B_R + 1j * B_z) * np.exp(-1j * stations)
    theirs = np.c_[0 * stations, local.imag, local.real]
    assert np.abs(ours - theirs).max() < 0.005 * np.abs(theirs).max()


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["cap", "uneven", "south"])
def test_other_grids_give_the_field_of_the_shell(kind):
    axes, rim = polar_axes(24)
    place = {"latitude": np.array([[62], [80]]), "mlt": HOURS[::3], "altitude": [[0], [400e3]]}
    flat = apfem.solve(driven(apfem.Grid(axes, map=apfem.Shell(RADIUS)), rim))
    expected = apfem.magnetic_field(flat, **place)
    if kind == "cap":
        heights = apfem.Axis(RADIUS - EARTH - 1e3, RADIUS - EARTH + 1e3, 2)
        problem = driven(apfem.Grid(axes | {"altitude": heights}, map=apfem.Cap()), rim, per=2e3)
    elif kind == "uneven":
        points = axes["longitude"].points
        axes["longitude"] = apfem.Axis(points=points + 0.2 * np.sin(points), periodic=True)
        problem = driven(apfem.Grid(axes, map=apfem.Shell(RADIUS)), rim)
    else:  # the currents are mirrored, and their field is an axial vector
        axes, rim = polar_axes(24, north=-1)
        problem = driven(apfem.Grid(axes, map=apfem.Shell(RADIUS)), rim)
        place["latitude"] = -place["latitude"]
        expected = expected * [-1, 1, -1]
    found = apfem.magnetic_field(apfem.solve(problem), **place)
    assert np.abs(found - expected).max() < 0.015 * np.abs(expected).max()


def test_a_source_in_the_volume_is_fed_from_above_as_a_flux_through_the_top_is():
    axes, rim = polar_axes(12)
    grid = apfem.Grid(axes | {"altitude": apfem.Axis(110e3, 112e3, 2)}, map=apfem.Cap())
    problem = driven(grid, rim, per=2e3)
    place = {"latitude": 80, "mlt": 5, "altitude": [0, 400e3]}
    expected = apfem.magnetic_field(apfem.solve(problem), **place)
    problem.source = -problem.boundary["altitude_max"].flux / 2e3
    problem.boundary = {rim: apfem.Value(0)}
    found = apfem.magnetic_field(apfem.solve(problem), **place)
    assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max()


@pytest.mark.ranks
def test_a_geographic_station_turns_with_the_earth():
    axes, rim = polar_axes(16)
    grid = apfem.Grid(axes, map=apfem.Shell(RADIUS))
    problem = driven(grid, rim, time=apfem.Time(12 * 3600, 2, steady=True), date=EQUINOX)
    readings = []
    for solution in apfem.Solver(problem).steps():
        frame = solar_magnetic(EQUINOX + timedelta(seconds=solution.time))
        x, y, z = up = frame @ unit(72, 250)
        place = {"latitude": np.degrees(np.arcsin(z)), "mlt": 12 + np.arctan2(y, x) * 12 / np.pi}
        vector = apfem.magnetic_field(solution, **place) @ east_north_up(up) @ frame
        readings.append(apfem.magnetic_field(solution, glat=72, glon=250))
        expected = east_north_up(unit(72, 250)) @ vector
        assert readings[-1] == pytest.approx(expected, abs=0.01 * np.abs(expected).max())
    assert np.abs(readings[1] - readings[0]).max() > 0.3 * np.abs(readings).max()


@pytest.mark.ranks
@pytest.mark.parametrize(("north", "date"), [(1, None), (-1, None), (1, EQUINOX)])
def test_the_drift_the_field_and_the_current_of_a_potential_that_rises_to_the_pole(north, date):
    axes, _ = polar_axes(20, north, around=120)
    axes["latitude"] = apfem.Axis(*sorted(north * np.radians([45, 80])), 20)
    grid = apfem.Grid(axes, map=apfem.Shell(RADIUS))
    sides = {"boundary": apfem.Value(north * 1e5 * grid.coordinates[0])}
    exact = {"exact": north * 1e5 * grid.coordinates[0], "source": "manufactured"}
    problem = apfem.Problem(grid, perpendicular=4, hall=9, **exact, boundary=sides, date=date)
    solution = apfem.solve(problem)
    (latitude, longitude), E, drift, J = in_cells(solution, "electric_field", "drift", "current")
    northward = -north * 1e5 / RADIUS
    sine = 2 * np.abs(np.sin(latitude)) / np.sqrt(1 + 3 * np.sin(latitude) ** 2)
    assert E[:, 1] == pytest.approx(northward, rel=2e-3)
    assert E[:, 2] == pytest.approx(northward / (2 * np.tan(latitude)), abs=1e-3 * abs(northward))
    assert J[:, 1] == pytest.approx(4 * northward / sine**2, rel=3e-3)
    assert J[:, 0] == pytest.approx(-9 * abs(northward) / sine, rel=3e-3)
    B = 2.98e-5 * (EARTH / RADIUS) ** 3 * np.sqrt(1 + 3 * np.sin(latitude) ** 2)
    if date:
        points = unit(*np.degrees([latitude, longitude])) @ solar_magnetic(date)
        B = np.linalg.norm(igrf(RADIUS * points), axis=1)
        _, geographic, glat = in_cells(solution, "drift_geographic", "glat")
        turned = np.einsum("ci,cij->cj", drift, east_north_up(points @ solar_magnetic(date).T))
        turned = np.einsum("cij,cj->ci", east_north_up(points), turned @ solar_magnetic(date))
        is_clear = glat < 85  # of the geographic pole, round which east turns quickly
        assert geographic[is_clear] == pytest.approx(turned[is_clear], abs=0.02 * drift.max())
        assert glat == pytest.approx(np.degrees(np.arcsin(points[:, 2])), abs=0.1)
    assert drift[:, 0] == pytest.approx(abs(northward) / (B * sine), rel=5e-3)


def test_a_case_reports_its_stations_and_maps_with_their_errors(tmp_path):
    output = {
        "magnetometers": {"a.b": {"latitude": 70, "mlt": 6}, "TRO": {"glat": 69.7, "glon": 19}},
        "magnetic_maps": {"low": {"points": [9, 4]}},
        "geographic": True,
    }
    changes = {"output": output, "grid.latitude.cells": 40, "grid.longitude.cells": 48}
    result = apfem.run(apfem.examples.case("polar-cap"), tmp_path, changes)
    readings, errors = result.summary["magnetometers"], result.summary["estimate"]["figures"]
    fine = apfem.solve(case({"grid.latitude.cells": 160}, "polar-cap"))
    right = apfem.magnetic_field(fine, latitude=70, mlt=6)
    for name, value in zip(("east", "north", "up"), right, strict=True):
        assert abs(readings["a.b"][name] - value) < errors[f"magnetometers.a.b.{name}"] < 10
    assert readings["a.b"]["north"] < -100  # the westward electrojet
    rows = read_csv(tmp_path / "magnetic_map_low.csv")
    (row,) = (x for x in rows if x["mlt"] == 6 and abs(x["latitude"] - 70) < 1e-9)
    again = apfem.magnetic_field(result.solution, glat=row["glat"], glon=row["glon"])
    assert [row["east"], row["north"], row["up"]] == pytest.approx(again, abs=1e-4)
    assert row["up"] == pytest.approx(readings["a.b"]["up"], abs=1e-4)
    assert (tmp_path / "magnetic_map_low.png").exists()
    assert {"drift", "current_geographic", "glon"} <= set(apfem.open(tmp_path))


@pytest.mark.parametrize(
    ("station", "sections", "message"),
    [
        ({"latitude": 70}, {}, "magnetometers.a: a place takes latitude and mlt, or else"),
        ({"latitude": 70, "glon": 3}, {"ionosphere": QUIET}, "or else glat and glon"),
        ({"latitude": 170, "mlt": 3}, {}, "latitude runs from -90 to 90"),
        ({"latitude": 70, "mlt": 180}, {}, "mlt runs from 0 to 24"),
        ({"glat": 70, "glon": 3}, {}, "needs a date"),
        ({"latitude": 70, "mlt": 3}, {"geometry": {"shell": {"radius": 7e7}}}, "Earth's radius"),
    ],
)
def test_a_bad_station_is_refused_before_the_solve(station, sections, message):
    with pytest.raises(apfem.InputError, match=message):
        shell_case(**sections, output={"magnetometers": {"a": station}})


def test_a_station_whose_currents_are_not_on_the_grid():
    def solved(turn):
        axes = {
            "latitude": apfem.Axis(1, 1.4, 4),
            "longitude": apfem.Axis(0, turn, 8, periodic=True),
        }
        grid = apfem.Grid(axes, map=apfem.Shell())
        return apfem.solve(
            apfem.Problem(grid, source=1e-7, boundary={"latitude_min": apfem.Value(0)})
        )

    with pytest.raises(apfem.InputError, match="not one period of the longitude"):
        apfem.magnetic_field(solved(0.2), latitude=70, mlt=12)
    with pytest.warns(apfem.OptionWarning, match="in the other hemisphere"):
        apfem.magnetic_field(solved(2 * np.pi), latitude=-70, mlt=12)
