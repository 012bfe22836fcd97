"""NetCDF files and arrays as coefficients, and what wraps or lies outside a table."""

import netCDF4
import numpy as np
import pytest
import tomli_w
import xarray
from helpers import PUBLIC, WORLD, cli, everywhere, needs_public_data, summary_in

import apfem
from apfem.errors import OptionWarning
from apfem.runtime.parallel import on_root

X, Y = np.linspace(0, 1, 5), np.linspace(0, 2, 4)
PLANE = xarray.DataArray(1 + 2 * X[:, None] + 3 * Y * X[:, None], {"px": X, "py": Y})
AT = {"px": "x", "py": "y"}


def write_case(folder, table, **sections):
    grid = {"x": {"range": [0, 1], "cells": 7}, "y": {"range": [0, 2], "cells": 3}}
    document = {
        "grid": grid,
        "field": {"along": "y"},
        "table": [{"file": "d.nc", "at": AT} | table],
    }
    document |= {"equation": {"source": "q"}, "boundary": {"x_min": {"value": 0}}} | sections
    on_root(WORLD, lambda: (folder / "case.toml").write_text(tomli_w.dumps(document)))
    return folder / "case.toml"


def looked_up(folder, data, table=None, **saving):
    """x, y and the variable q at the nodes."""
    if data is not None:
        on_root(WORLD, lambda: data.to_dataset(name="Q").to_netcdf(folder / "d.nc", **saving))
    solution = apfem.solve(problem := apfem.load(write_case(folder, table or {})))
    return [everywhere(solution.at_nodes(x)) for x in (*problem.domain.coordinates, problem.source)]


PACKED = {"Q": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 5, "_FillValue": -1e4}}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("data", "table", "saving"),
    [
        (xarray.concat([0 * PLANE, PLANE], "Time"), {"select": {"time": -1}}, {}),
        (PLANE.T[::-1], {}, {"format": "NETCDF3_CLASSIC"}),
        (PLANE[::-1].expand_dims("level"), {}, {"format": "NETCDF3_64BIT"}),
        (PLANE, {}, {"encoding": PACKED}),
        (PLANE, {}, {"encoding": PACKED, "format": "NETCDF3_CLASSIC"}),
        (PLANE.reindex(px=[*X, 2]), {}, {"encoding": PACKED}),
        (PLANE.stack(n=["px", "py"]).reset_index("n"), {}, {}),
    ],
)
def test_however_it_was_saved_it_has_the_same_values(data, table, saving, shared_path):
    x, y, q = looked_up(shared_path, data, table, **saving)
    assert q == pytest.approx(1 + 2 * x + 3 * x * y, abs=1e-3 if "encoding" in saving else 1e-12)


@pytest.mark.parametrize("kind", ["nc", "csv", "scattered"])
@pytest.mark.parametrize("hours", [[0, 6, 12, 18], [12, 18, 0, 6], [-12, -6, 0, 6, 12]])
def test_a_period_may_start_anywhere(hours, kind, tmp_path):
    values = np.interp(hours, [0, 6, 12, 18], [1, 3, 2, 7], period=24)
    data = xarray.DataArray(values[:, None] + 0 * Y, {"px": hours, "py": Y})
    table = {"at": AT | {"px": "70*x - 30"}, "period": {"px": 24}}
    if kind != "nc":
        rows = data.to_dataframe("q").reset_index()
        rows.drop([1] if kind == "scattered" else []).to_csv(tmp_path / "d.csv", index=False)
        data, table = None, table | {"file": "d.csv"}
    x, y, q = looked_up(tmp_path, data, table)
    expected = np.interp(70 * x - 30, [0, 6, 12, 18], [1, 3, 2, 7], period=24)
    assert q[y > 1.5] == pytest.approx(expected[y > 1.5])


def test_a_period_has_no_gap_at_its_seam(tmp_path):
    data = xarray.DataArray(np.array([[1], [3], [2], [7]]) + 0 * Y, {"px": [0, 6, 12, 18], "py": Y})
    table = {"at": AT | {"px": "7e-9 * (14*x - 7)"}, "period": {"px": 24}}
    assert looked_up(tmp_path, data, table)[2] == pytest.approx(1)


def test_outside_it_has_the_edge_or_a_number(tmp_path):
    x, y, q = looked_up(tmp_path, PLANE[:3], {"outside": "edge"})
    assert q == pytest.approx(1 + (2 + 3 * y) * x.clip(0, 0.5))
    x, y, q = looked_up(tmp_path, PLANE[:3], {"outside": -4})
    assert q == pytest.approx(np.where(x < 0.5, 1 + (2 + 3 * y) * x, -4))


@pytest.mark.parametrize(
    ("data", "table", "words"),
    [
        (PLANE[:3], {}, "variable 'Q'.*does not cover"),
        (PLANE.where(PLANE.px != 0.5), {}, "variable 'Q'.*fill value"),
        (PLANE.where(PLANE.px != 0.5, 9.969209968386869e36).astype("f4"), {}, "fill value"),
        (PLANE.assign_attrs(valid_range=[0.0, 5.0]), {}, "fill value"),
        (PLANE - 2, {"interpolation": "log"}, "positive"),
        (xarray.concat([PLANE] * 2, "time"), {}, "variable 'Q'.*dimension 'time'.*select"),
        (xarray.concat([PLANE] * 2, "time"), {"select": {"time": 2}}, "from 0 to 1"),
        (PLANE, {"select": {"tim": 0}}, "no such dimension"),
        (PLANE, {"at": {"pz": "x"}}, "no such variable"),
        (PLANE, {"period": {"py": 1}}, "more than its period"),
        (PLANE, {"period": {"px": 24}, "at": AT | {"px": "2*x"}}, "does not cover"),
        (PLANE.assign_coords(px=[0, 0.5, 0.5, 0.7, 1]), {}, "same value twice"),
    ],
)
def test_a_fault_names_the_file_and_its_cause(data, table, words, tmp_path):
    with pytest.raises(apfem.InputError, match=rf"d\.nc.*{words}"):
        looked_up(tmp_path, data, table, encoding={"Q": {"_FillValue": None}})


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_that_was_cut_short_is_refused(form, tmp_path):
    PLANE.to_dataset(name="q").to_netcdf(path := tmp_path / "d.nc", format=form)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(apfem.InputError, match=r"d\.nc.*truncated"):
        looked_up(tmp_path, None)


def test_a_huge_file_is_read_only_where_it_is_selected(tmp_path):
    with netCDF4.Dataset(tmp_path / "d.nc", "w") as file:
        for name, size in {"time": 10**10, "px": 5, "py": 4}.items():
            file.createDimension(name, size)
        for name in "px", "py":
            file.createVariable(name, "f8", name)[:] = PLANE[name]
        file.createVariable("time", "f8", "time", chunksizes=[10])
        file.createVariable("q", "f8", ("time", "px", "py"), chunksizes=[1, 5, 4])[7] = PLANE
    x, y, q = looked_up(tmp_path, None, {"select": {"time": 7}})
    assert q == pytest.approx(1 + 2 * x + 3 * x * y)
    with pytest.raises(apfem.InputError, match="limit is 100,000,000"):
        looked_up(tmp_path, None, {"at": AT | {"time": "x"}})


def test_the_time_is_a_coordinate_and_a_taken_name_gives_way(tmp_path):
    xarray.DataArray([0.0, 8], {"time": [0, 4]}).to_dataset(name="T").to_netcdf(tmp_path / "d.nc")
    sections = {
        "equation": {"source": "(t_ + T) / 2"},
        "boundary": {},
        "time": {"end": 3, "steps": 2},
    }
    path = write_case(tmp_path, {"at": {"time": "t"}}, **sections)
    with pytest.warns(OptionWarning, match="goes by 't_'"):
        assert apfem.solve(apfem.load(path)).max == pytest.approx(9)


def test_a_coordinate_named_x_does_not_hide_the_physical_position(tmp_path):
    PLANE.rename(px="x", py="y").to_dataset(name="q").to_netcdf(tmp_path / "d.nc")
    path = write_case(tmp_path, {"at": {"x": "X", "y": "Y"}}, geometry={"map": ["x / 2", "y"]})
    assert apfem.solve(apfem.load(path)).boundary_flux["x_min"] == pytest.approx(1 + 5 / 4)


@needs_public_data
def test_the_output_of_remix_reads_as_it_is(tmp_path):
    path = PUBLIC / "ionosphere/remix_gamera.nc"
    table = {"file": str(path), "at": {"mlat": "50 + 30*x", "mlt": "12*y"}, "period": {"mlt": 24}}
    grid = {"x": {"range": [0, 1], "cells": 30}, "y": {"range": [0, 2], "cells": 360}}
    sections = {"grid": grid, "equation": {"source": "sigmaped"}}
    assert cli("solve", write_case(tmp_path, table, **sections), "-o", tmp_path).returncode == 0
    with xarray.open_dataset(path) as data:
        mean = data.SigmaPed.mean("mlt").interp(mlat=np.linspace(50.05, 79.95, 300)).mean()
    assert summary_in(tmp_path)["boundary_flux"]["x_min"] == pytest.approx(2 * mean.item(), 1e-3)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["named", "plain"])
def test_an_array_is_followed_without_compiling_and_solutions_keep_its_values(kind):
    grid = apfem.Grid({"x": apfem.Axis(0, 1, 4), "y": apfem.Axis(0, 2, 3)}, along="y")
    array = PLANE.rename(px="x", py="y").T.copy() if kind == "named" else PLANE.values.copy()
    problem = apfem.Problem(grid, source=array, boundary={"x_min": apfem.Value(0)})
    first = (solver := apfem.Solver(problem)).solve()
    array *= 2
    second = solver.solve()
    assert (solver.set_ups, second.seconds["compile"]) == (1, 0)
    assert [x.boundary_flux["x_min"] for x in (second, first)] == pytest.approx([14, 7])
    assert first.estimate.flux < 1e-6


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (PLANE, "dimension 'px' is none of"),
        (np.ones((3, 3)), "shape"),
        (xarray.DataArray(np.ones(3), dims="x"), "no coordinate"),
        (np.ma.masked_all((5, 5)), "fill value"),
    ],
)
def test_a_bad_array_is_named(array, words):
    grid = apfem.Grid(dict.fromkeys("xy", apfem.Axis(0, 1, 4)), along="y")
    with pytest.raises(apfem.InputError, match=words):
        apfem.solve(apfem.Problem(grid, source=array, reaction=1))
