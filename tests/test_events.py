"""A series of steady states, dated tables, and what a run through an event writes."""

import re
import shutil
from datetime import datetime, timedelta

import netCDF4
import numpy as np
import pytest
import ufl
import xarray
from earth import EQUINOX, polar_axes
from helpers import ROOT, WORLD, case, cli, read_csv, summary_in

import apfem
from apfem.case.case import Case
from apfem.io.dates import from_cf

INPUTS = ROOT / "tests/data/ionosphere"
START, EVENING = datetime(2020, 3, 21, 5), datetime(2020, 3, 21, 18)
SLAB = {
    "grid": {"x": {"range": [0, 1], "cells": 4}, "z": {"range": [0, 1], "cells": 4}},
    "field": {"along": "z"},
    "boundary": {"x_min": {"value": 0}},
}


def slab():
    return apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 4)}, along="z")


def states(problem, **settings):
    solver = apfem.Solver(problem, **settings)
    return [solver.initial(), *solver.steps()]


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["nonlinear", "linear", "coupled", "manufactured"])
def test_each_time_is_a_steady_solve(kind):
    grid = slab()
    t, (x, _) = grid.time, grid.coordinates
    time = apfem.Time(3, 3, initial=7, tolerance=1e-3, steady=True)
    common = {"capacity": 1e9, "time": time, "boundary": {"x_min": apfem.Value(1)}}
    problem = apfem.Problem(grid, source=2 * (1 + t), **common)
    expected = 2 + np.arange(4.0)
    if kind == "nonlinear":
        problem.perpendicular = grid.unknown
        expected = np.sqrt(2 * expected - 1)
    if kind == "manufactured":
        problem = apfem.Problem(grid, exact=1 + (1 + t) * x, source="manufactured", **common)
        problem.boundary = {"x_min": apfem.Value(1), "x_max": apfem.Flux("manufactured")}
    if kind == "coupled":
        follower = apfem.Problem(
            grid, reaction=1e12, source=1e12 * grid.unknown_named("a"), **common
        )
        problem = apfem.Coupled({"b": follower, "a": problem})
    found = states(problem)
    assert [x.time for x in found] == [0, 1, 2, 3]
    assert [x.max for x in found] == pytest.approx(expected, rel=1e-6)


def test_a_series_with_no_level_has_zero_mean_at_each_time():
    grid = slab()
    source = (1 + grid.time) * ufl.cos(np.pi * grid.coordinates[0]) * np.pi**2
    found = states(apfem.Problem(grid, source=source, time=apfem.Time(1, 1, steady=True)))
    assert np.array([(x.min, x.max) for x in found]) == pytest.approx(
        np.outer([1, 2], [-1, 1]), rel=1e-3
    )


@pytest.mark.ranks
def test_the_steepest_state_is_checked_although_the_last_is_calm():
    grid = slab()
    reaction = 1 + 3e3 * ufl.exp(-30 * (grid.time - 1) ** 2)
    wall = {"x_min": apfem.Value(1)}
    problem = apfem.Problem(
        grid, reaction=reaction, boundary=wall, time=apfem.Time(2, 2, steady=True)
    )
    with pytest.warns(apfem.AccuracyWarning, match="at t = 1, the estimated error"):
        last = apfem.solve(problem, estimate=True)
    assert max(last.estimate) < 0.01 and len(last.warnings) == 1


@pytest.mark.ranks
def test_the_sun_moves():
    result = apfem.run(INPUTS / "sun.toml", changes={"time.steady": True})
    assert result.history["cross_polar_potential"] == pytest.approx(
        [139.9e3, 123.6e3, 102.6e3], rel=2e-3
    )
    assert result.summary["start"] == "2020-03-21T05:00:00" and not result.summary["warnings"]


def test_between_the_hours_the_state_is_near_the_snapshot_of_that_date():
    coarse = {"grid.latitude.cells": 30, "grid.longitude.cells": 24}
    series = {"time": {"start": START, "end": 1800, "steps": 1, "steady": True}}
    later = apfem.solve(case(coarse | series, "polar-cap"))
    snapshot = apfem.solve(
        case(coarse | {"ionosphere.time": START.replace(minute=30)}, "polar-cap")
    )
    assert later.max - later.min == pytest.approx(snapshot.max - snapshot.min, rel=0.005)


@pytest.mark.parametrize(
    ("capacity", "fault"), [({}, "1 by default"), ({"capacity": 1e-20}, "small")]
)
def test_a_capacity_that_was_not_meant_is_warned_of(capacity, fault):
    axes, rim = polar_axes(3)
    grid = apfem.Grid(axes, map=apfem.Shell())
    problem = apfem.Problem(grid, source=1e-6, **capacity, boundary={rim: apfem.Value(0)})
    steady = apfem.solve(problem).max
    problem.time = apfem.Time(60, 1)
    with pytest.warns(apfem.OptionWarning, match=f"equation.capacity: .*{fault}.*time.steady"):
        apfem.solve(problem)
    problem.time = apfem.Time(60, 1, steady=True)
    assert apfem.solve(problem).max == pytest.approx(steady)
    problem.time, problem.capacity = apfem.Time(60, 1), 1
    assert apfem.solve(problem).max < 1e-6 * steady


def write_dated(folder, form):
    """The power is 2 at 04:00, and rises by 2 each hour until 08:00."""
    dates = [START + timedelta(hours=h) for h in (-1, 1, 3)]
    power = [2, 6, 10]
    if form.startswith("%"):
        shift = timedelta(hours=2 * form.endswith("+02:00"))
        rows = [f"{date + shift:{form}},{x}" for date, x in zip(dates, power, strict=True)]
        (folder / "dated").write_text("\n".join(["Time,power", *rows]))
        return
    with netCDF4.Dataset(folder / "dated", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("power", float, "time")[:] = power
        time = file.createVariable("time", np.int64 if "nano" in form else float, "time")
        time.units = form
        numbers = netCDF4.date2num(dates, form.replace("nano", "micro"), "standard")
        time[:] = numbers * (1000 if "nano" in form else 1)


def dated_case(folder, form="hours since 2020-03-21", time=None, **table):
    if WORLD.rank == 0:
        write_dated(folder, form)
    WORLD.Barrier()
    document = SLAB | {
        "time": {"start": START, "end": 10800, "steps": 2, "steady": True} | (time or {}),
        "table": [{"file": "dated", "at": {"time": "t"}} | table],
        "equation": {"source": "power"},
    }
    return Case(document, folder, WORLD).problem


@pytest.mark.ranks
@pytest.mark.parametrize(
    "form",
    [
        "hours since 2020-03-21",
        "days since 1970-01-01 00:00:00",
        "days since 0001-01-01",
        "seconds since 2020-03-21T07:00:00+02:00",
        "nanoseconds since 2020-03-20",
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M+02:00",
    ],
)
def test_dates_are_looked_up_by_the_time(shared_path, form):
    assert [x.max for x in states(dated_case(shared_path, form))] == pytest.approx([2, 3.5, 5])


def test_a_run_beyond_the_dates_is_refused_or_warned_of(tmp_path):
    span = "its dates run from 2020-03-21 04:00:00 to 2020-03-21 08:00:00"
    with pytest.raises(apfem.InputError, match=f"{span}, and do not cover 2020-03-21 09:00"):
        dated_case(tmp_path, time={"end": 14400})
    with pytest.warns(apfem.OptionWarning, match=f"{span}. The run goes beyond"):
        assert apfem.solve(
            dated_case(tmp_path, time={"end": 14400}, outside="edge")
        ).max == pytest.approx(5)
    with pytest.raises(apfem.InputError, match=r"holds dates, so give .* time\.start"):
        dated_case(tmp_path, "%Y-%m-%d %H:%M", time={"start": None})


def test_a_time_that_the_case_converts_is_in_the_files_own_numbers(tmp_path):
    with pytest.warns(apfem.OptionWarning, match="which are 5 and not 4 at 2020-03-21 05:00"):
        problem = dated_case(tmp_path, at={"time": "4 + t / 3600"})
    assert apfem.solve(problem).max == pytest.approx(4)
    with pytest.warns(apfem.OptionWarning, match="run 0.5 times as fast as t"):
        dated_case(tmp_path, at={"time": "5 + t / 7200"})
    with pytest.warns(apfem.OptionWarning, match="runs at 0.5 times t"):
        dated_case(tmp_path, "%Y-%m-%d %H:%M", at={"time": "t / 2"})
    assert apfem.solve(dated_case(tmp_path, at={"time": "5 + t / 3600"})).max == pytest.approx(5)
    problem = dated_case(tmp_path, "hours since 2020-03-21 05:00", at={"time": "t / 3600"})
    assert apfem.solve(problem).max == pytest.approx(5)


@pytest.mark.parametrize("delay", ["t - 3600", "max(t - 3600, 0)"])
@pytest.mark.parametrize(
    "form", ["minutes since 2020-03-21 05:00", "seconds since 2020-03-21 05:00", "%Y-%m-%d %H:%M"]
)
def test_a_delay_is_in_seconds(tmp_path, form, delay):
    assert apfem.solve(dated_case(tmp_path, form, at={"time": delay})).max == pytest.approx(4)


@pytest.mark.parametrize(
    "epoch",
    [
        *("2020-3-21 12:00:00 -6:00", "2020-03-21 12:00 -6", "2020-03-21 12:00:00 UTC-6"),
        *("2020-03-21 18", "2020-03-21T18:00:00.000Z", "2020-03-21 18:0:0.0 0:00"),
        *("2020-03-21T23:30:00+0530", "2020-03-22 +06:00", "2020-03-21 18:00 UT "),
    ],
)
def test_every_part_of_an_epoch_counts(epoch):
    assert from_cf(f"hours from {epoch}", "standard", np.arange(2.0)).first == EVENING


def test_an_epoch_is_read_whole_or_refused():
    for epoch in "2020-03-21 12:00 CST", "2020-03-21 06:00 PM", "2020-03-21 180000":
        with pytest.raises(apfem.InputError, match="give no dates; write them like"):
            from_cf(f"hours since {epoch}", "standard", np.arange(2.0))
    # NCEP's reanalysis begins in 1948 with this number.
    first = from_cf("hours since 1-1-1 00:00:0.0", "standard", np.array([17067072.0])).first
    assert first == datetime(1948, 1, 1)


def test_dates_in_python(tmp_path):
    grid = slab()
    write_dated(tmp_path, "hours since 2020-03-21")
    from_file = apfem.table(grid, tmp_path / "dated", {"time": grid.time}, date=START)["power"]
    array = xarray.load_dataset(tmp_path / "dated", engine="netcdf4").power
    common = {"time": apfem.Time(3600, 1, steady=True), "boundary": {"x_min": apfem.Value(0)}}
    for source in from_file, apfem.gridded(grid, array, date=np.datetime64(START)):
        problem = apfem.Problem(grid, source=source, **common)
        assert (problem.date, apfem.solve(problem).max) == (START, pytest.approx(3))
        with pytest.raises(apfem.InputError, match="a coefficient takes 2020-03-21 05:00:00"):
            problem.date = EQUINOX
    with pytest.raises(apfem.InputError, match=r"has dates, so .* needs `date`"):
        apfem.Problem(grid, source=array)
    undecoded = array.assign_coords(time=[0.0, 1, 2])
    with pytest.raises(apfem.InputError, match="no coordinate of it holds dates"):
        apfem.gridded(grid, undecoded, date=START)


def manual_blocks():
    return re.findall(r"```toml\n(.*?)```", (ROOT / "docs/events.md").read_text("utf-8"), re.S)


def test_the_manual_goes_from_currents_to_a_magnetogram_on_three_ranks(tmp_path):
    shutil.copy(apfem.examples.case("storm").with_suffix(".nc"), tmp_path)
    (tmp_path / "c.toml").write_text(manual_blocks()[0])
    run = cli("solve", "c.toml", "-o", "out", cwd=tmp_path, ranks=3)
    assert (run.returncode, run.stderr) == (0, "") and "Tromso: east" in run.stdout
    out = tmp_path / "out"
    assert {"magnetogram.png", "dials.png", "history.png"} <= set(summary_in(out)["files"])
    rows, series = read_csv(out / "history.csv"), xarray.load_dataset(out / "solution.nc")
    assert series.time.values[2] == np.datetime64("2020-03-21T03:00")
    spans = np.ptp(series.phi.values, axis=(1, 2))
    assert spans == pytest.approx([row["cross_polar_potential"] for row in rows])

    changes = {"time": None, "ionosphere.time": datetime(2020, 3, 21, 3), "solver.estimate": False}
    snapshot = apfem.run(tmp_path / "c.toml", changes=changes)
    assert rows[2]["joule_heating"] == pytest.approx(snapshot.summary["joule_heating"], rel=1e-4)
    for part, value in snapshot.summary["magnetometers"]["Tromso"].items():
        assert rows[2][f"magnetometers.Tromso.{part}"] == pytest.approx(value, abs=0.02)
    fields = snapshot.solution.to_xarray()
    for name in "phi", "drift":
        gap = series[name].isel(time=2, drop=True).variable - fields[name].variable
        assert abs(gap).max() < 1e-4 * abs(fields[name]).max()


def test_a_file_in_amperes_layout(tmp_path):
    colatitude, mlt = (x.ravel() for x in np.meshgrid(np.arange(1.0, 51), np.arange(24.0)))
    hours = np.array([0, 1.5, 3])
    dims = "nRec", "nObs"
    arrays = {"cLat_deg": colatitude + 0 * hours[:, None], "mlt_hr": mlt + 0 * hours[:, None]}
    arrays["jPar"] = (1 + hours[:, None]) * colatitude
    variables = {name: (dims, x.astype(np.float32)) for name, x in arrays.items()}
    xarray.Dataset(variables | {"time": ("nRec", hours)}).to_netcdf(tmp_path / "ampere.nc")
    whole, table, _ = manual_blocks()
    (tmp_path / "c.toml").write_text(re.sub(r"\[\[table.*?\n\n", table + "\n", whole, flags=re.S))
    changes = {"time.start": datetime(2020, 3, 21), "time.steps": 1, "ionosphere": None}
    changes["equation"] = {"reaction": 1, "source": "jPar"}
    solution = apfem.solve(apfem.load(tmp_path / "c.toml", changes))
    assert solution([6.48e6 * 0.5, 0, 6.48e6 * 0.75**0.5]) == pytest.approx(3 * 30, rel=1e-3)


@pytest.mark.parametrize("example", ["paper", "curved", "island"])
def test_an_interrupted_series_goes_on_and_its_netcdf_file_has_every_saved_time(tmp_path, example):
    time = {"end": 4, "steps": 4, "steady": True, "save_every": 2}
    changes = {"time": time, "grid.*.cells": 6, "output.netcdf": True, "solver.estimate": False}
    changes |= {"equation.reaction": 1e9, "equation.source": "1e9 * (1 + t)", "boundary": {}}
    changes |= {"equation.exact": None, "plot.compare": None}

    def stop(text, share):
        if text.startswith("Step 3"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        apfem.run(apfem.examples.case(example), tmp_path, changes, plot=False, progress=stop)
    result = apfem.run(apfem.examples.case(example), tmp_path, changes, plot=False, resume=True)
    assert result.history["max"] == pytest.approx([1, 2, 3, 4, 5])
    series = xarray.load_dataset(tmp_path / "solution.nc")
    assert list(series.time) == [0, 2, 4] and abs(series.phi - 1 - series.time).max() < 1e-6
