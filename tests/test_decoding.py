"""What a NetCDF or HDF5 file means: its packed and missing values, its groups and its units."""

import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import xarray
from helpers import PUBLIC, ROOT, WORLD, case, needs_public_data
from test_netcdf import PLANE, X, Y, looked_up, write_case

import apfem
from apfem.errors import OptionWarning
from apfem.io.format import read_table
from apfem.model.extent import Rules
from apfem.runtime.parallel import on_root

INPUTS = ROOT / "tests/data/inputs"
CLASSIC_TYPES = ["i1", "i2", "i4", "f4", "f8"]
ALL_TYPES = [*CLASSIC_TYPES, "u1", "u2", "u4", "i8", "u8"]
FORMATS = {
    "NETCDF3_CLASSIC": CLASSIC_TYPES,
    "NETCDF3_64BIT_OFFSET": CLASSIC_TYPES,
    "NETCDF3_64BIT_DATA": ALL_TYPES,
    "NETCDF4_CLASSIC": CLASSIC_TYPES,
    "NETCDF4": ALL_TYPES,
}


def add(file, name, stored, attributes, **options):
    """A variable along x, with these very values and attributes."""
    attributes = dict(attributes)
    fill = attributes.pop("_FillValue", None)
    variable = file.createVariable(name, stored.dtype, "x", fill_value=fill, **options)
    variable.set_auto_maskandscale(False)
    variable[:] = stored
    variable.setncatts(attributes)


def along_x(path, size, form="NETCDF4"):
    file = netCDF4.Dataset(path, "w", format=form)
    file.createDimension("x", size)
    add(file, "x", np.arange(float(size)), {})
    return file


def read(path, name):
    return read_table(path, ["x"]).interpolant(name, Rules()).values


def drawn(rng, dtype):
    """Stored values, and attributes of the types that the conventions ask for."""
    default = netCDF4.default_fillvals[dtype.str[1:]]
    if dtype.kind == "f":
        stored = np.r_[100 * rng.normal(size=9), 0, np.nan, default].astype(dtype)
    else:
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
        stored = rng.integers(*ends, 12, dtype)
        stored[-3:] = *ends, default
    is_unsigned = dtype.kind == "i" and rng.random() < 0.4
    ordered = np.sort(stored[:9].view(f"u{dtype.itemsize}" if is_unsigned else dtype)).view(dtype)
    real = rng.choice([np.float32, np.float64])
    possible = {
        "_FillValue": rng.choice(stored),
        "missing_value": rng.choice(stored, rng.integers(1, 3)),
        "valid_range": ordered[[1, -2]],
        "valid_min": ordered[2],
        "valid_max": ordered[-3],
        "scale_factor": real(rng.normal()),
        "add_offset": real(rng.normal()),
    }
    attributes = {name: value for name, value in possible.items() if rng.random() < 0.4}
    if dtype.itemsize == 1:
        stored[stored == default] = 0  # which is tested by itself
        if is_unsigned:  # netCDF4 fails on a limit of theirs, if there is no fill value
            attributes["_FillValue"] = possible["_FillValue"]
    return stored, attributes | ({"_Unsigned": "true"} if is_unsigned else {})


def respelt(rng, stored, attributes):
    """The same meaning as text or in another type, which netCDF4 may drop or fail on."""
    changed = dict(attributes)
    for name in sorted(set(attributes) - {"_FillValue", "_Unsigned"}):
        values = np.atleast_1d(attributes[name])
        if "_Unsigned" in attributes and values.dtype.kind == "i":
            values = values.view(f"u{stored.itemsize}")
        if values.dtype.itemsize == 8 or not np.isfinite(values).all():
            continue
        if rng.random() < 0.5:
            changed[name] = " ".join(map(str, values))
        elif values.dtype.kind == "f":
            changed[name] = np.array([float(str(x)) for x in values])
        elif values.dtype.itemsize < 4:
            changed[name] = values.astype("i4")
    return changed


@pytest.mark.filterwarnings("ignore:.*never written")
@pytest.mark.parametrize("form", FORMATS)
def test_values_are_those_of_netcdf4_however_the_attributes_are_stored(form, tmp_path):
    rng, path = np.random.default_rng(list(FORMATS).index(form)), tmp_path / "d.nc"
    with along_x(path, 12, form) as file:
        for i in range(40):
            stored, attributes = drawn(rng, np.dtype(FORMATS[form][i % len(FORMATS[form])]))
            add(file, f"plain{i}", stored, attributes)
            add(file, f"respelt{i}", stored, respelt(rng, stored, attributes))
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        expected = [file[f"plain{i}"][:].astype(float).filled(np.nan) for i in range(40)]
    for i, values in enumerate(expected):
        for name in f"plain{i}", f"respelt{i}":
            assert read(path, name) == pytest.approx(values, 1e-5, 1e-5, nan_ok=True), name


PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(400)}


@pytest.mark.parametrize(
    ("dtype", "stored", "attributes", "expected"),
    [
        ("f4", [0.1, 0.2], {"valid_max": 0.1}, [0.1, np.nan]),
        ("f8", [0.7, 0.8], {"valid_max": np.float32(0.7)}, [0.7, np.nan]),
        ("f8", [1e20, 1], {"missing_value": np.float32(1e20)}, [np.nan, 1]),
        ("f4", [-999.9, 1], {"missing_value": "-9.999D+02"}, [np.nan, 1]),
        ("f4", [2, 1], {"missing_value": "none", "valid_max": 1e300}, [2, 1]),
        ("i2", [2, 3], {"valid_max": 2.5, "missing_value": 1e20}, [2, np.nan]),
        ("i8", [2**62, 2**62 + 1], {"missing_value": 2**62 + 1}, [2**62, np.nan]),
        (">i2", [-2, 3], {"_Unsigned": "True"}, [65534, 3]),
        ("i2", [-25000, -4000], PACKED | {"valid_range": [150.0, 350.0]}, [150, np.nan]),
        ("i2", [-5000, -4999], PACKED | {"valid_min": 350.01}, [np.nan, 350.01]),
        ("i2", [1, 2, 999], PACKED | {"valid_range": [0.0, 500.0]}, [400.01, 400.02, np.nan]),
    ],
)
def test_an_attribute_of_another_type_keeps_its_meaning(
    dtype, stored, attributes, expected, tmp_path
):
    with along_x(tmp_path / "d.nc", len(stored)) as file:
        endian = "big" if ">" in dtype else "native"
        add(file, "q", np.array(stored, dtype), attributes, endian=endian)
    assert read(tmp_path / "d.nc", "q") == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    "attribute",
    [{"scale_factor": "tenth"}, {"add_offset": [1.0, 2.0]}, {"missing_value": "-999,9"}],
)
def test_an_attribute_that_is_no_number_is_named(attribute, tmp_path):
    with along_x(tmp_path / "d.nc", 2) as file:
        add(file, "q", np.ones(2), attribute)
    with pytest.raises(apfem.InputError, match=f"variable 'q': its attribute {min(attribute)}"):
        read(tmp_path / "d.nc", "q")


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4"])
def test_a_value_that_was_never_written_is_refused(dtype):
    with pytest.raises(apfem.InputError, match="fill value"):
        apfem.solve(case({"equation.source": f"s_{dtype}"}, INPUTS / "fill_integers.toml"))


@pytest.mark.parametrize("dtype", ["i1", "u1"])
def test_a_bytes_default_fill_is_data_with_a_warning(dtype):
    with pytest.warns(OptionWarning, match="never written"):
        assert np.isfinite(read(INPUTS / "fill_integers.nc", f"s_{dtype}")).all()


@pytest.mark.parametrize(("name", "flux"), [("text_attributes", 3), ("unsigned_valid_max", 1.5)])
def test_a_sound_file_gives_its_flux(name, flux):
    solution = apfem.solve(apfem.load(INPUTS / f"report_{name}.toml"))
    assert solution.boundary_flux["x_min"] == pytest.approx(flux)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("report_unsigned_missing", {}, "fill value"),
        ("netcdf_string_time", {}, r"at\.time: .* holds text.*select = \{ time = 0 \}"),
        ("netcdf_group", {}, 'at.x: .*group = "profiles"'),
        ("netcdf_group", {"group": "profile"}, r"group: .*no group 'profile'.*'profiles'"),
        ("netcdf_group", {"at": {"r": "x"}}, "Choose a `group` from 'profiles'"),
    ],
)
def test_a_refusal_names_its_cause(name, changes, words):
    changes = {f"table.0.{key}": value for key, value in changes.items()}
    with pytest.raises(apfem.InputError, match=words):
        apfem.solve(apfem.load(INPUTS / f"{name}.toml", changes))


def test_the_remedies_that_refusals_offer_work():
    problem = apfem.load(INPUTS / "netcdf_group.toml", {"table.0.group": "profiles"})
    assert apfem.solve(problem).max == pytest.approx(0.125)
    changes = {"table.0.at": {"x": "x"}, "table.0.select": {"time": 0}}
    assert apfem.solve(apfem.load(INPUTS / "netcdf_string_time.toml", changes)).max > 0


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_variables_that_are_not_used_may_be_anything(form, tmp_path):
    PLANE.to_dataset(name="q").to_netcdf(tmp_path / "d.nc", format=form)
    with netCDF4.Dataset(tmp_path / "d.nc", "a") as file:
        file.createDimension("level", 2)
        file.createVariable("level", "f8")[...] = 3
        file.createVariable("layers", "f8", "level").scale_factor = "none"
        file.createVariable("covariance", "f8", ("px", "px"))
        file.createVariable("label", "S1", "level")
    x, y, q = looked_up(tmp_path, None)
    assert q == pytest.approx(1 + 2 * x + 3 * x * y)
    for source, words in ("covariance", "dimension twice"), ("label", "holds text"):
        with pytest.raises(apfem.InputError, match=words):
            apfem.load(write_case(tmp_path, {}, equation={"source": source}))


def write_tree(path):
    """px is the root's, py is the middle group's, and both have a q of their own."""
    tree = {
        "/": xarray.Dataset({"q": 0 * PLANE.px}),
        "/run": xarray.Dataset({"q": 0 * PLANE.py}),
        "/run/last": xarray.Dataset({"q": PLANE.T.variable, "power": 1.0}),
    }
    xarray.DataTree.from_dict(tree).to_netcdf(path)


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["px"], file["run/py"], file["run/last/q"] = X, Y, PLANE.values.T
        file["run/last/notes"], file["run/last/power"] = "plain HDF5", 1.0


@pytest.mark.ranks
@pytest.mark.parametrize("write", [write_tree, write_hdf5])
@pytest.mark.parametrize("group", ["run/last", "/run/last/"])
def test_a_group_inherits_coordinates_from_its_parents(write, group, shared_path):
    on_root(WORLD, lambda: write(shared_path / "d.nc"))
    x, y, q = looked_up(shared_path, None, {"group": group})
    assert q == pytest.approx(1 + 2 * x + 3 * x * y)
    path = write_case(shared_path, {"group": "run"}, equation={"source": "power"})
    with pytest.raises(apfem.InputError, match=r"unknown name 'power'.*group 'run/last'"):
        apfem.load(path)


def test_a_coordinate_of_another_size_is_not_inherited(tmp_path):
    PLANE.to_dataset(name="q").to_netcdf(tmp_path / "d.nc")
    with netCDF4.Dataset(tmp_path / "d.nc", "a") as file:
        (group := file.createGroup("coarse")).createDimension("px", 3)
        group.createVariable("q", "f8", ("px", "py"))[:] = 1
    with pytest.raises(apfem.InputError, match=r"at\.px"):
        looked_up(tmp_path, None, {"group": "coarse"})


def test_a_square_array_without_names_follows_the_order_of_at_with_a_warning(tmp_path):
    with h5py.File(tmp_path / "d.nc", "w") as file:
        file["px"], file["py"], file["a/q"] = X, 2 * X, X + 10 * X[:, None]
    with pytest.warns(OptionWarning, match="order of `at`: py, px"):
        x, y, q = looked_up(tmp_path, None, {"group": "a", "at": {"py": "y", "px": "x"}})
    assert q == pytest.approx(x + 5 * y)


def test_the_fill_value_of_a_plain_dataset_is_warned_of(tmp_path):
    with h5py.File(tmp_path / "d.nc", "w") as file:
        file["px"], file["py"] = X, Y
        file.create_dataset("q", PLANE.shape, float, fillvalue=-999)[1:] = 1
    with pytest.warns(OptionWarning, match="-999 is taken as data"):
        looked_up(tmp_path, None)


@needs_public_data
def test_a_profile_of_tcv_x21_is_read_from_its_group(tmp_path):
    path, group = PUBLIC / "tcv/TCV_forward_field.nc", "LFS-IR/observables/q_parallel"
    table = {"file": str(path), "group": group, "at": {"Rsep_omp": "x"}}
    with pytest.warns(OptionWarning, match="centimeter"):
        problem = apfem.load(write_case(tmp_path, table, equation={"source": "value"}))
    solution = apfem.solve(problem)
    x = solution.at_nodes(problem.domain.coordinates[0])
    with xarray.open_dataset(path, group=group) as data:
        rows = data.sortby("Rsep_omp")
        expected = np.interp(x, rows.Rsep_omp, rows.value)
    assert solution.at_nodes(problem.source) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "unit", "most"), [("hours", "hours since", 18), ("km", "km", 2)])
def test_a_unit_that_is_not_si_warns_and_is_not_converted(name, unit, most):
    with pytest.warns(OptionWarning, match=f"units = '{unit}"):
        assert apfem.solve(apfem.load(INPUTS / f"units_{name}.toml")).max == pytest.approx(most)


def warnings_of(folder, units, place):
    data = xarray.Dataset({"q": ("s", [1.0, 2.0])}, {"s": ("s", [0, 9], {"units": units})})
    data.to_netcdf(folder / "d.nc")
    sections = {"parameters": {"alias": "x", "km": "x / 1e3"}, "time": {"end": 1, "steps": 1}}
    sections["geometry"] = {"map": ["x", "2*y"]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        apfem.load(write_case(folder, {"at": {"s": place}}, **sections))
    return [str(x.message) for x in caught if x.category is OptionWarning]


@pytest.mark.parametrize(
    ("place", "warned", "quiet"),
    [
        ("t", "ms|µs|Hours|min|days since 2000-1-1|hr|60 s", "s|Seconds|sec since 2000-1-1|1|"),
        ("x", "KM|mm|kilometres|[cm]|1e3 m|R_E|ft", "m|M|Metres|meter|1 m|degrees|km/s|hours"),
        ("Y", "km", "m"),
        ("alias", "km", "m"),
        ("km", "", "km"),
        ("1*x", "", "km"),
        ("t / 3600", "", "hours"),
        ("0.5", "", "km"),
    ],
)
def test_only_a_bare_time_or_coordinate_warns(place, warned, quiet, tmp_path):
    for units in filter(None, warned.split("|")):
        (message,) = warnings_of(tmp_path, units, place)
        assert f"'{units}'" in message
    for units in quiet.split("|"):
        assert warnings_of(tmp_path, units, place) == []


def test_an_array_warns_of_its_units_too():
    grid = apfem.Grid(dict.fromkeys("xy", apfem.Axis(0, 1, 2)), along="y")
    data = xarray.DataArray([1.0, 2.0], {"x": ("x", [0, 1], {"units": "km"})}, "x")
    with pytest.warns(OptionWarning, match="'km'"):
        apfem.Problem(grid, source=data, reaction=1)
    apfem.gridded(grid, data, {"x": grid.coordinates[0] / 1e3})
