"""What a user sees of a device in 3D: `apfem trace`, field lines, pictures and files."""

import re
import shutil

import numpy as np
import pytest
import scipy
import shapely
import xarray
from helpers import PUBLIC, WORLD, cli, needs_public_data, python, read_csv, read_vtk, summary_in

import apfem
from apfem.cli.display import show_summary
from apfem.devices import device_lines
from apfem.devices.device_load import in_space, normals_of, patches_of
from apfem.errors import FolderError, InputError
from apfem.io.geqdsk import read_geqdsk
from apfem.runtime.parallel import on_root

GEQDSK = apfem.examples.case("divertor").with_suffix(".geqdsk")
FILE = read_geqdsk(GEQDSK)
PSI = scipy.interpolate.RectBivariateSpline(FILE.R, FILE.Z, FILE.psi, kx=5, ky=5)
F = FILE.F[0]  # which is the same everywhere
PERIODS = 12

FIELD = f"""
mesh = {{ spacing = 0.2, layer = 0.1, periods = {PERIODS} }}
field.geqdsk = "divertor.geqdsk"
solver = {{ scheme = "traced", estimate = false }}
"""
HEAT = """
equation = { parallel = 1e4, source = "plasma" }
boundary.wall.transfer = "1e3 * incidence"
"""
SLAB = """
grid.x = { range = [0, 1], cells = 8 }
grid.y = { range = [0, 2], cells = 12, periodic = true }
grid.z = { range = [1, 4], cells = 4, periodic = true }
field.direction = [0, "0.3 + x", 1]
equation.parallel = 1e6
boundary = { x_min.value = 1, x_max.value = 0 }
solver = { scheme = "traced", estimate = false }
"""
PLATES = {"mesh.plates": ["*_plate"], "mesh.plate_thickness": 0.2}
IN_TIME = {"time": {"end": 0.1, "steps": 3}}


@pytest.fixture
def folder(shared_path, monkeypatch):
    """With a tokamak, two plates for it, and a slab. Lines are followed less far, to be quick."""

    def write():
        shutil.copy(GEQDSK, shared_path)
        (shared_path / "field.toml").write_text(FIELD)
        (shared_path / "heat.toml").write_text(FIELD + HEAT)
        (shared_path / "slab.toml").write_text(SLAB)
        for name, R, Z in ("hot_plate", 222, (-15, 20)), ("small_plate", 234, (30, 31)):
            cuts = "".join(f"{angle}\n{R} {Z[0]}\n{R} {Z[1]}\n" for angle in (2, 12))
            (shared_path / name).write_text(f"A plate\n2 2 {PERIODS} 0 0\n{cuts}")

    on_root(WORLD, write)
    monkeypatch.setattr(device_lines, "PIXELS", 30)
    monkeypatch.setattr(device_lines, "RETURNS", 40)
    return shared_path


def length_from(R, Z):
    """By SciPy, along the flux surface of the file's own table."""
    vessel = shapely.Polygon(FILE.wall)

    def slope(_, place, way):
        B = np.array([-PSI.ev(*place, dy=1), PSI.ev(*place, dx=1), F])
        return way * B[:2] / np.linalg.norm(B)

    def clearance(_, place, way):
        point = shapely.Point(place)
        return vessel.exterior.distance(point) * (1 if vessel.contains(point) else -1)

    clearance.terminal = True
    settings = {"events": clearance, "rtol": 1e-8, "max_step": 0.5}
    ends = [
        scipy.integrate.solve_ivp(slope, (0, 200), [R, Z], args=(way,), **settings).t[-1]
        for way in (1, -1)
    ]
    return sum(ends)


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.ranks
def test_a_trace_gives_the_field_of_the_equilibrium_and_makes_no_mesh(folder, monkeypatch):
    monkeypatch.delattr(apfem.Device, "mesh")
    lines = {"open": [0, 2.26, 0.1], "closed": [1.9, 0, 0]}
    summary = apfem.trace(folder / "field.toml", folder / "out", {"output.field_lines": lines})
    assert summary == summary_in(folder / "out")
    assert summary["axis"] == pytest.approx(FILE.axes[0], abs=1e-4)
    found = summary["field_lines"]
    B = np.array([F, PSI.ev(2.26, 0.1, dy=1), PSI.ev(2.26, 0.1, dx=1)]) / 2.26
    assert np.abs(found["open"]["field"]) == pytest.approx(np.abs(B), rel=1e-3)
    assert found["open"]["field"][0] < 0
    assert found["open"]["length"] == pytest.approx(length_from(2.26, 0.1), rel=1e-3)
    assert found["closed"]["length"] is None
    assert all(is_picture(folder / "out" / f"{x}.png") for x in ("poincare", "connection_length"))

    data = np.load(folder / "out/field_lines.npz")
    R, Z = np.meshgrid(data["R"], data["Z"])
    lengths = data["connection_length"][1]
    is_inside = shapely.contains_xy(shapely.Polygon(FILE.wall), R, Z)
    assert (np.isnan(lengths) == ~is_inside).all()
    psi_norm = (PSI.ev(R, Z) - FILE.limits[0, 0]) / np.ptp(FILE.limits[0])
    assert np.isinf(lengths[is_inside & (psi_norm < 0.99) & (np.abs(Z) < 0.5)]).all()
    is_open = is_inside & (psi_norm > 1.02)
    assert np.isfinite(lengths[is_open]).all()
    for row in np.c_[R[is_open], Z[is_open], lengths[is_open]][::30]:
        assert row[2] == pytest.approx(length_from(*row[:2]), rel=5e-3)

    R, angle, Z = data["poincare"].T
    assert np.unique(angle) == pytest.approx(np.radians([0, 7.5, 15]))
    for line in np.unique(data["poincare_line"]):
        assert np.ptp(PSI.ev(R, Z)[data["poincare_line"] == line]) < 1e-3 * np.ptp(FILE.limits)


@needs_public_data
def test_wendelstein_has_the_lines_that_fusionsc_finds(tmp_path):
    plates = PUBLIC / "w7x/plates"
    (tmp_path / "w7x.toml").write_text(
        f"mesh = {{ spacing = 0.01, wall = '{plates}/w13b4e17_2018-00', "
        f"plates = ['{plates}/div*', '{plates}/baf*'] }}\n"
        f"field.coils = '{PUBLIC}/w7x/coils.w7x'\n"
        "field.currents = [15000, 15000, 15000, 15000, 15000, 0, 0]\n"
        "output.field_lines = { a = [5.9, 0, 0.1], b = [6.22, 0, 0], c = [6.25, 0, 0] }"
    )
    summary = apfem.trace(tmp_path / "w7x.toml")
    a, b, c = summary["field_lines"].values()
    assert summary["axis"] == pytest.approx([5.9486, 0], abs=2e-4)
    assert a["field"] == pytest.approx([-0.1316, 2.8401, 0.8626], abs=5e-4)
    assert [b["length"], c["length"]] == pytest.approx([273.5, 15.6], abs=0.2)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("point", "message"),
    [([2.4, 0, 0], "outside the vessel"), ([2.25, 0.25, 0], "in a plate"), ([2, 0], "a point")],
)
def test_a_bad_field_line_is_refused(folder, point, message):
    changes = {"output.field_lines.a": point}
    with pytest.raises(InputError, match=f"output.field_lines.a: .*{message}"):
        apfem.trace(folder / "heat.toml", changes=changes | PLATES)
    with pytest.raises(InputError, match=r"output\.field_lines\.a: it needs a device in 3D"):
        apfem.load(folder / "slab.toml", changes)


def test_the_command_prints_the_lines_and_refuses_what_is_no_device(folder):
    line = "output.field_lines.edge=[2.26, 0, 0.1]"
    small = "from apfem.devices import device_lines as x; x.PIXELS = 20; x.RETURNS = 20"
    run = python(
        "-c", f"{small}; from apfem.cli import main; main()",
        "trace", "field.toml", "--no-plot", "--set", line, cwd=folder,
    )  # fmt: skip
    assert run.returncode == 0, run.stderr
    length = float(re.search(r"edge: (\S+) m long", run.stdout)[1])
    assert length == pytest.approx(length_from(2.26, 0.1), rel=1e-3)
    assert list(summary_in(folder / "results/field-trace")["files"]) == ["field_lines.npz"]
    run = cli("trace", "slab.toml", cwd=folder)
    assert run.returncode == 2 and "tracing needs a device in 3D" in run.stderr


@pytest.mark.ranks
def test_a_trace_replaces_only_an_earlier_trace(folder):
    out = folder / "out"
    apfem.trace(folder / "field.toml", out, plot=False)
    with pytest.raises(InputError, match="it holds a trace"):
        apfem.open(out)
    on_root(WORLD, lambda: (out / "poincare.png").write_text("mine"))
    with pytest.raises(FolderError, match=r"poincare\.png would be replaced"):
        apfem.trace(folder / "field.toml", out)
    apfem.trace(folder / "field.toml", out, plot=False)
    solved = apfem.run(folder / "slab.toml", out, plot=False).summary
    with pytest.raises(FolderError, match="holds the results of a solve"):
        apfem.trace(folder / "field.toml", out, plot=False)
    assert summary_in(out) == solved and (out / "poincare.png").read_text() == "mine"
    assert not (out / "field_lines.npz").exists()


@pytest.mark.ranks
def test_the_results_of_a_device_agree_with_each_other_and_solve_again(folder, capsys):
    out = folder / "out"
    asked = {"netcdf": True, "field_lines": {"edge": [2.21, 0, 0]}}
    result = apfem.run(folder / "heat.toml", out, PLATES | {"output": asked})
    summary = result.summary
    assert all(is_picture(out / f"{x}.png") for x in ("solution", "side_wall", "wall"))

    rows = read_csv(out / "side_wall.csv")
    power = PERIODS * sum(row["area"] * row["flux"] for row in rows)
    assert power == pytest.approx(summary["boundary_flux"]["wall"], rel=1e-12)
    assert all(0 <= row["angle"] <= 2 * np.pi / PERIODS + 1e-9 for row in rows)

    planes = read_vtk(out / "solution.vtkhdf")
    R, Z = np.hypot(*planes.Points.T[:2]), planes.Points[:, 2]
    assert planes.PointData["phi"].max() == summary["max"]
    assert np.hypot(R - FILE.axes[0, 0], Z)[planes.PointData["phi"].argmax()] < 0.15
    lengths = np.asarray(planes.PointData["connection_length"])
    assert np.isnan(lengths[np.hypot(R - FILE.axes[0, 0], Z) < 0.3]).all()
    is_private = (Z < -1.1) & (PSI.ev(R, Z) < FILE.limits[0, 1] - 0.002)
    is_private &= shapely.contains_xy(shapely.Polygon(FILE.wall).buffer(-0.005), R, Z)
    for row in np.c_[R, Z, lengths][is_private][:2]:
        assert row[2] == pytest.approx(length_from(*row[:2]), rel=0.01)
    assert is_private.any()

    wall = read_vtk(out / "wall.vtkhdf").CellData
    area = 2 * 0.35 * 2.22 * np.radians(10)
    assert wall["Area"][wall["plate"] == 1].sum() == pytest.approx(area, rel=1e-4)
    peak = max(row["flux"] for row in rows if row["plate"] == 0)
    assert 0.5 * peak < wall["flux"][wall["plate"] == 0].max() <= peak

    data = apfem.open(out)
    with xarray.open_dataset(out / "solution.nc") as stored:
        assert np.array_equal(stored.phi, data.phi)
        assert list(stored.field_lines_edge_field) == summary["field_lines"]["edge"]["field"]
    assert np.array_equal(data.connection_length, lengths, equal_nan=True)

    again = apfem.run(out / "solved.toml").summary
    assert again["targets"] == summary["targets"] and "small_plate" in again["targets"]
    apfem.save(result.solution, folder / "saved", plot=False)
    assert summary_in(folder / "saved")["field_lines"] == summary["field_lines"]
    show_summary(summary, out)
    shown = capsys.readouterr().out
    assert "hot_plate" in shown and "small_plate" not in shown and "see summary.json" in shown


def test_a_plate_and_its_mirror_image_each_get_their_own_load(folder):
    equilibrium, plates = apfem.Equilibrium(GEQDSK), [folder / "hot_plate"]
    wall = apfem.Device(equilibrium=equilibrium, plates=plates, periods=PERIODS).wall
    grid = np.meshgrid(np.radians(np.arange(2.25, 12, 0.5)), np.arange(0.005, 0.35, 0.01), [1, -1])
    own, distance, sense = (x.ravel() for x in grid)
    angle, Z = sense * own % wall.period, sense * (distance - 0.15)
    profile = {"angle": angle, "Z": Z, "plate_angle": own, "plate_distance": distance}
    constants = {"R": 2.22, "plate": 1, "front": 1, "area": 2.22 * np.radians(0.5) * 0.01}
    profile |= {name: np.full(len(Z), x) for name, x in constants.items()}
    patches = patches_of(wall, profile | {"flux": 3 + Z + 5 * angle, "phi": Z})
    R, Z, angle = patches.corners.mean(axis=1).T
    is_plate = patches.plate == 1
    assert patches.flux[is_plate] == pytest.approx((3 + Z + 5 * angle)[is_plate], rel=0.03)
    assert not patches.flux[~is_plate].any()
    normals = normals_of(in_space(patches.corners))
    assert (normals[is_plate, 0] < 0).all() and (normals[R < 1.051, 0] > 0).all()


@pytest.mark.ranks
def test_a_traced_grid_has_whole_planes_and_all_its_pictures(folder):
    out = folder / "out"
    line = {"from": [0, 1, 2], "to": [1, 0.5, 3], "points": 11}
    asked = {
        "sides": ["x_max"],
        "lines": {"a": line},
        "integrals": {"a": "phi + x"},
        "netcdf": True,
    }
    changes = {"output": asked, "plot.compare": "standard"}
    summary = apfem.run(folder / "slab.toml", out, changes).summary
    assert summary["integrals"]["a"] == pytest.approx(6)  # the volume, since φ = 1 − x
    assert {row["x"] for row in read_csv(out / "side_x_max.csv")} == {1}
    assert all(is_picture(out / f"{x}.png") for x in ("solution", "side_x_max", "line_a"))
    rows = read_csv(out / "line_a.csv")
    assert [row["phi"] for row in rows] == pytest.approx(np.linspace(1, 0, 11), abs=0.02)
    planes = read_vtk(out / "solution.vtkhdf")
    assert planes.CellData["Area"].sum() == pytest.approx(4 * 2, rel=1e-6)
    assert np.asarray(planes.PointData["phi"]) == pytest.approx(1 - planes.Points[:, 0], abs=0.02)
    data = apfem.open(out)
    assert data.phi.values == pytest.approx(1 - data.x.values, abs=0.02)


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["heat", "slab"])
def test_a_run_in_time_goes_on_from_its_checkpoint(folder, name):
    def stop(text, _):
        if text.startswith("Step 2"):
            raise KeyboardInterrupt

    out = folder / "out"
    with pytest.raises(KeyboardInterrupt):
        apfem.run(folder / f"{name}.toml", out, IN_TIME, progress=stop)
    result = apfem.run(folder / f"{name}.toml", out, IN_TIME, resume=True)
    assert is_picture(out / "history.png") and is_picture(out / "solution.png")
    for step in 1, 3:
        phi = read_vtk(out / "solution.vtkhdf", step).PointData["phi"]
        assert phi.max() == result.history["max"][step]


@pytest.mark.ranks
def test_a_sweep_has_each_plates_power(folder):
    vary = {"equation.source": ["plasma", "2 * plasma"]}
    one, two = apfem.sweep(folder / "heat.toml", vary, folder / "out", PLATES)
    assert two["targets.hot_plate.power"] == pytest.approx(2 * one["targets.hot_plate.power"])
    powers = [x for name, x in one.items() if re.fullmatch(r"targets\..*\.power", name)]
    assert powers == sorted(powers, reverse=True)
    assert one["targets.hot_plate.power"] > 0 and is_picture(folder / "out/sweep.png")
