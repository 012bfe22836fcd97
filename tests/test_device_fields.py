"""The fields of devices in 3D: splines, coil files, mgrid files and equilibria."""

import pickle
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy
from helpers import PUBLIC, WORLD, needs_public_data

import apfem
from apfem.devices import coil_table, field_cache
from apfem.devices.device_field import DeviceField, device_field
from apfem.errors import AccuracyWarning, InputError, MemoryLimitError, OptionWarning
from apfem.io.coils import read_coils
from apfem.io.geqdsk import read_geqdsk
from apfem.io.mgrid import read_mgrid
from apfem.runtime import cache
from apfem.runtime.parallel import on_root
from apfem.tracing.field import SplineField, lattice

SELF = MPI.COMM_SELF
BOX = np.array([[1.7, -0.3], [2.3, 0.3]])
DIVERTOR = apfem.examples.case("divertor").with_suffix(".geqdsk")


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    """Tables go to an empty cache, while the compiled kernels stay in the usual one."""
    folder = tmp_path / "cache"
    folder.mkdir()

    def provide(path, build):
        path.mkdir(exist_ok=True)
        build(path)

    empty = SimpleNamespace(folder=lambda: folder, digest=cache.digest, provide=provide)
    monkeypatch.setattr(field_cache, "cache", empty)
    return folder


def rows_in(box, count=300):
    return np.random.default_rng(1).uniform([*box[0], -10], [*box[1], 10], (count, 3))


def cartesian(points):
    R, Z, angle = points.T
    return np.c_[R * np.cos(angle), R * np.sin(angle), Z]


def errors(found, true):
    return np.linalg.norm(found - true, axis=1) / np.linalg.norm(true, axis=1)


def solenoid(count=40, lean=0.0):
    """Square coils round R = 2, whose field points anticlockwise."""
    R, Z = np.array([[1, 1, 3, 3, 1], [-1, 1, 1, -1, -1]])
    return [cartesian(np.c_[R, Z, 2 * np.pi * k / count + lean * Z]) for k in range(count)]


def makegrid(coils, groups=None, periods=5, circles=()):
    lines = [f"periods {periods}", "begin filament", "mirror NIL"]
    for coil, group in zip(coils, groups or [1] * len(coils), strict=True):
        lines += ["{:.14E} {:.14E} {:.14E} 2.0".format(*point) for point in coil[:-1]]
        lines.append("{:.14E} {:.14E} {:.14E} 0.0 {} main".format(*coil[-1], group))
    lines += [f"{R} 0 {Z} 1 9 circle" for R, Z in circles]
    return "\n".join([*lines, "end\n"])


def gpec(coils, parts=1, turns=1.0):
    rows = ["{:.14e} {:.14e} {:.14e}".format(*point) for point in np.concatenate(coils)]
    return "\n".join([f"{len(coils) // parts} {parts} {len(coils[0])} {turns}", *rows])


def saved(folder, text, name="coils.test"):
    (folder / name).write_text(text)
    return folder / name


def by_quadrature(coils, currents, at):
    """The law of Biot and Savart itself, by Gauss's rule on each side."""
    B = np.zeros_like(at)
    for coil, current in zip(coils, currents, strict=True):
        steps = np.diff(coil, axis=0)
        for share, weight in zip(*scipy.special.roots_sh_legendre(16), strict=True):
            r = at[:, None] - coil[:-1] - share * steps
            terms = np.cross(steps, r) / np.linalg.norm(r, axis=2, keepdims=True) ** 3
            B += 1e-7 * current * weight * terms.sum(axis=1)
    return B


def of_circle(radius, height, points):
    """(B_R, B_Z) of 1 A, as in Smythe's Static and Dynamic Electricity."""
    R, Z = points[:, 0], points[:, 1] - height
    far, near = (radius + R) ** 2 + Z**2, (radius - R) ** 2 + Z**2
    K, E = scipy.special.ellipk(1 - near / far), scipy.special.ellipe(1 - near / far)
    B_R = Z / R * ((radius**2 + R**2 + Z**2) / near * E - K)
    B_Z = (radius**2 - R**2 - Z**2) / near * E + K
    return 2e-7 * np.c_[B_R, B_Z] / np.sqrt(far)[:, None]


@pytest.mark.parametrize("is_axisymmetric", [False, True])
def test_the_curl_of_a_potential_converges_at_third_order(is_axisymmetric):
    n = 0 if is_axisymmetric else 3
    points = rows_in(BOX)
    x, y, angle = points.T
    c, s = np.cos(n * angle + 1), np.sin(n * angle + 1)
    true = np.c_[
        x * np.exp(y) * c + n * np.sin(x) * s,
        n * np.cos(3 * y) * c - np.exp(y) * c,
        np.cos(x) * c + 3 * np.sin(3 * y) * s,
    ]
    misfits = []
    for count in (16, 32):
        x, y, angle = lattice(BOX, 2 * np.pi / 3, (count, count, count if n else 1)).T
        c, s = np.cos(n * angle + 1), np.sin(n * angle + 1)
        A = np.array([np.cos(3 * y) * s, np.sin(x) * c, x * np.exp(y) * c]).T
        misfits.append(np.abs(SplineField.of_potential(BOX, 2 * np.pi / 3, A)(points) - true).max())
    assert misfits[1] < min(misfits[0] / 6, 1e-3)


def test_even_a_rough_potential_gives_no_divergence():
    field = SplineField.of_potential(BOX, 1.0, np.random.default_rng(0).normal(size=(7, 8, 9, 3)))
    points = rows_in(BOX)
    steps = 1e-6 * np.eye(3)
    slopes = [(field(points + h) - field(points - h)) @ h / 2e-12 for h in steps]
    assert np.abs(sum(slopes)).max() < 1e-8 * np.abs(slopes).max()


def test_components_wrap_add_and_survive_pickling():
    def formula(points):
        x, y, angle = points.T
        return np.array([x**3, np.sin(2 * np.pi * y / 0.6), np.cos(np.pi * angle)]).T

    values = formula(lattice(BOX, 2.0, (5, 40, 40), y_is_periodic=True))
    slab = SplineField.of_components(BOX, 2.0, values, y_is_periodic=True)
    uniform = SplineField.of_components([[0, -9], [2, 9]], 1.0, np.ones((4, 4, 1, 3)))
    field = pickle.loads(pickle.dumps(slab + uniform))
    points = rows_in([[1.7, -5], [2, 5]])
    assert np.abs(field(points) - formula(points) - 1).max() < 1e-5
    assert field.box.tolist() == [[1.7, -0.3], [2, 0.3]]
    assert np.isfinite(field([[1e300, -1e300, 1e300], [np.nan, np.inf, -np.inf]])).all()


@pytest.mark.parametrize("as_polygon", [False, True])
def test_a_solenoid_and_a_circle_have_their_closed_forms(tmp_path, as_polygon):
    angles = np.linspace(0, 2 * np.pi, 1001)
    polygon = cartesian(np.c_[2.8 + 0 * angles, 0.7 + 0 * angles, angles])
    files = [saved(tmp_path, makegrid(solenoid(100), periods=20, circles=[(2.8, 0.7)]))]
    files.append(saved(tmp_path, gpec([polygon], turns=4), "ring.dat"))
    currents = [1e4, 0, 5e5] if as_polygon else [1e4, 2e6, 0]
    field = device_field(BOX, SELF, coils=files, currents=currents, periods=20)
    points = rows_in(BOX)
    R = points[:, :1]
    true = np.c_[2e6 * of_circle(2.8, 0.7, points) * R, 2e-7 * 100 * 2e4 / R]
    assert errors(field.spline(points), true).max() < 3e-5


@pytest.mark.parametrize("height", [0, 0.05])
def test_leaning_coils_with_and_without_stellarator_symmetry(tmp_path, height):
    coils = [coil + np.array([0, 0, height]) for coil in solenoid(10, lean=0.1)]
    field = device_field(BOX, SELF, coils=[saved(tmp_path, makegrid(coils))], currents=[1e5])
    at = cartesian(rows_in(BOX))
    assert field.periods == 5
    assert errors(field.at(at), by_quadrature(coils, [2e5] * 10, at)).max() < 1e-4


@pytest.mark.ranks
def test_the_ranks_share_the_work_and_get_one_ranks_table(tmp_path, monkeypatch):
    path = on_root(WORLD, lambda: saved(tmp_path, makegrid(solenoid(10, lean=0.1))))
    shared = device_field(BOX, WORLD, coils=[path]).spline
    monkeypatch.setattr(field_cache, "_load", lambda folder: None)
    alone = device_field(BOX, SELF, coils=[path]).spline
    assert np.array_equal(shared.tables[0].coefficients, alone.tables[0].coefficients)


def test_the_cache_goes_by_content_and_survives_damage(tmp_path, monkeypatch, cache_folder):
    def at_a_point(name, current):
        path = saved(tmp_path, makegrid(solenoid(10)), name)
        return device_field(BOX, SELF, coils=[path], currents=[current]).at([2, 0, 0])

    first = at_a_point("a", 1)
    (table,) = cache_folder.glob("field_*/table.npz")
    table.write_bytes(table.read_bytes()[:1000])
    assert np.array_equal(at_a_point("a", 1), first)
    assert at_a_point("a", 2) == pytest.approx(2 * first)
    monkeypatch.setattr(coil_table, "lattice", None)  # so nothing can be computed
    assert np.array_equal(at_a_point("b", 1), first)


@pytest.mark.filterwarnings("ignore::apfem.errors.OptionWarning")
def test_an_equilibrium_keeps_its_surfaces_and_coils_add_to_it(tmp_path):
    equilibrium = apfem.Equilibrium(DIVERTOR)
    box = np.quantile(read_geqdsk(DIVERTOR).wall, [0, 1], axis=0)
    points = rows_in(box)
    R = points[:, :1]
    own = equilibrium.field_at(points[:, :2]) * np.c_[R, R, R**0]
    F = device_field(box, SELF, equilibrium=equilibrium).spline(points)
    assert np.abs(F - own)[:, :2].max() < 1e-5 * np.abs(own[:, :2]).max()
    assert errors(F, own).max() < 1e-4
    path = saved(tmp_path, makegrid([], circles=[(9, 1)]))
    both = device_field(box, SELF, equilibrium=equilibrium, coils=[path], currents=[1e5])
    added = (both.spline(points) - F)[:, :2]
    assert errors(added, 1e5 * R * of_circle(9, 1, points)).max() < 1e-5


@pytest.mark.parametrize("text", [makegrid(solenoid(3), [7, 2, 7]), gpec(solenoid(4), parts=2)])
def test_files_from_windows_and_fortran_read_as_clean_ones(tmp_path, text):
    clean = read_coils(saved(tmp_path, text))
    text = text.replace("E+", "D+").replace("e-", "d-").replace(" ", "\t").replace("\n", "\r\n")
    if "periods" in text:
        text = "! coils\r\n&MGRID_NLI\r\n IR = 3\r\n/\r\n** coils_dot_starts_below **\r\n" + text
    (tmp_path / "odd").write_bytes(text.encode("utf-8-sig"))
    odd = read_coils(tmp_path / "odd")
    assert [coil.group for coil in odd.coils] in ([0, 1, 0], [0, 0, 1, 1])
    np.testing.assert_equal(odd, clean)


GOOD = makegrid(solenoid(10), [1, 2] + [1] * 8)
OPEN = [coil[:-1] for coil in solenoid(10)]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (makegrid(OPEN), {}, r"field.coils: coils.test, line 7: .* does not close"),
        (gpec(OPEN), {}, r"field.coils: coils.test, line 5: .* does not close"),
        (GOOD.rsplit("\n", 3)[0], {}, "field.coils: .* cut short"),
        (gpec(solenoid(2)).rsplit("\n", 1)[0], {}, "field.coils: .* but 9 follow"),
        (GOOD.replace("2.0\n", "3.0\n", 1), {}, "field.coils: .* current changes"),
        (GOOD.replace("2.0\n", "nan\n", 1), {}, "field.coils: .* line 4: .* not a finite"),
        ("R, Z\n1, 2", {}, "field.coils: .* not a coil file"),
        (GOOD, {"currents": [1]}, "field.currents: it has 1 values, but needs 2"),
        (GOOD, {"currents": [1, np.nan]}, "field.currents: .* finite"),
        (GOOD, {"currents": [1, 1.01]}, "mesh.periods: .* does not have 5 periods"),
        (GOOD, {"periods": 4}, "mesh.periods: .* does not have 4 periods"),
        (GOOD, {"periods": 0}, "mesh.periods: .* positive"),
        (GOOD, {"currents": [0, 0]}, "field.coils: the toroidal field vanishes"),
        (GOOD, {"currents": [1, -3], "periods": 1}, "field.coils: the toroidal field reverses"),
        (GOOD, {"mgrid": "mgrid.nc"}, "field.mgrid: .* only one"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_coils_are_refused(tmp_path, text, settings, message):
    with pytest.raises(InputError, match=message):
        device_field(BOX, SELF, coils=[saved(tmp_path, text)], **settings)


def test_a_table_beyond_the_memory_is_refused(tmp_path):
    with pytest.raises(MemoryLimitError, match=r"field.coils: a table .* GB"):
        device_field([[2, 0], [2 + 1e-7, 1e-7]], SELF, coils=[saved(tmp_path, GOOD)])


def test_a_wall_beyond_the_equilibrium_is_refused():
    with pytest.raises(InputError, match=r"field.geqdsk: .* does not cover"):
        device_field([[1, -1], [50, 1]], SELF, equilibrium=apfem.Equilibrium(DIVERTOR))


def test_a_coil_inside_the_wall_is_warned_of(tmp_path):
    path = saved(tmp_path, makegrid(solenoid(40), periods=40, circles=[(2, 0), (2.1, 0.1)]))
    with pytest.warns(AccuracyWarning, match="too near the wall"):
        device_field(BOX, SELF, coils=[path], currents=[1, 100])


def write_mgrid(path, coils, mode="R"):
    """Its box reaches past the coils, and one of its values is not a number."""
    points = lattice([[0.8, -1.2], [3.2, 1.2]], 2 * np.pi / 10, (24, 24, 12))
    rows = points.reshape(-1, 3)
    B_X, B_Y, B_Z = by_quadrature(coils, [1] * len(coils), cartesian(rows)).T
    toroidal = (B_X + 1j * B_Y) * np.exp(-1j * rows[:, 2])
    B_Z[0] = np.nan
    header = {"ir": 24, "jz": 24, "kp": 12, "nfp": 10, "nextcur": 1}
    header |= {"rmin": 0.8, "rmax": 3.2, "zmin": -1.2, "zmax": 1.2}
    with scipy.io.netcdf_file(path, "w") as file:
        for name, count in {"rad": 24, "zee": 24, "phi": 12, "one": 1}.items():
            file.createDimension(name, count)
        for name, value in header.items():
            file.createVariable(name, "d", ()).data[...] = value
        file.createVariable("mgrid_mode", "c", ("one",))[:] = mode
        for name, B in {"br": toroidal.real, "bp": toroidal.imag, "bz": B_Z}.items():
            stored = file.createVariable(f"{name}_001", "d", ("phi", "zee", "rad"))
            stored[:] = B.reshape(points.shape[:3]).T
    return path


def in_a_wobbling_tube(points):
    R, Z, angle = points.T
    return np.hypot(R - 2 - 0.1 * np.cos(10 * angle), Z - 0.1 * np.sin(10 * angle)) < 0.5


@pytest.mark.ranks
def test_an_mgrid_is_good_inside_the_wall_though_coils_cross_its_box(tmp_path):
    coils = solenoid(10, lean=0.1)
    path = on_root(WORLD, lambda: write_mgrid(tmp_path / "mgrid.nc", coils))
    box = [[0.9, -1.1], [3.1, 1.1]]
    field = device_field(box, WORLD, mgrid=path, currents=[3], needed=in_a_wobbling_tube)
    points = rows_in(box, 2000)
    points = points[in_a_wobbling_tube(points)]
    true = by_quadrature(coils, [3] * 10, cartesian(points))
    misfits = errors(field.at(cartesian(points)), true)
    # No potential can be much better than the file's own values, interpolated.
    file = read_mgrid(path)
    F = np.nan_to_num(file.field([3]))
    F[..., :2] *= lattice(file.box, np.pi / 5, file.shape)[..., :1]
    plain = DeviceField(SplineField.of_components(file.box, np.pi / 5, F), 10)
    assert misfits.mean() < min(2 * errors(plain.at(cartesian(points)), true).mean(), 3e-4)


def test_bad_mgrids_are_refused(tmp_path):
    path = write_mgrid(tmp_path / "mgrid.nc", solenoid(10), mode="S")
    for box, settings, message in [
        ([[2, 0], [3.3, 1]], {}, "field.mgrid: the wall reaches outside mgrid.nc"),
        ([[0.8, -1.2], [2, 0]], {}, "field.mgrid: .* no finite field at R = 0.8"),
        (BOX, {"currents": [1, 2]}, "field.currents: it has 2 values, but needs 1"),
        (BOX, {"periods": 3}, "mesh.periods: .* does not have 3 periods"),
        (BOX, {"mgrid": saved(tmp_path, GOOD)}, "field.mgrid: .* not a NetCDF file"),
        (BOX, {"mgrid": DIVERTOR.with_name("stellarator.nc")}, "field.mgrid: .* no variable 'ir'"),
    ]:
        with pytest.raises(InputError, match=message):
            device_field(box, SELF, **{"mgrid": path, "currents": [1]} | settings)
    with pytest.warns(OptionWarning, match="each group carries 1 A"):
        device_field(BOX, SELF, mgrid=path)


@needs_public_data
@pytest.mark.parametrize("name", ["non_symmetric", "symmetric_odd", "symmetric_even_scaled"])
def test_makegrids_own_files_agree_with_their_coils(name):
    mgrid = PUBLIC / "coils" / f"mgrid_test_{name}.nc"
    coils = PUBLIC / "coils" / f"coils.test_{name.removesuffix('_scaled')}"
    extcur = np.array([1, 0.5]) * ([96, -36] if "scaled" in name else 1)
    box = np.array([[1.6, -0.2], [1.9, 0.2]])
    # The toroidal field changes sign out here, so a uniform one is added.
    tokamak = {"equilibrium": ToroidalField()}
    direct = device_field(box, SELF, coils=[coils], currents=[1, 0.5], **tokamak).spline
    tabulated = device_field(box, SELF, mgrid=mgrid, currents=extcur, **tokamak).spline
    direct, tabulated = (SplineField(field.tables[1:]) for field in (direct, tabulated))
    file = read_mgrid(mgrid)
    nodes = lattice(file.box, 2 * np.pi / 5, file.shape)[6:10, 4:9].reshape(-1, 3)
    stored = file.field(extcur)[6:10, 4:9].reshape(-1, 3)
    stored[:, :2] *= nodes[:, :1]
    assert errors(direct(nodes), stored).max() < 1e-4
    assert errors(tabulated(rows_in(box)), direct(rows_in(box))).mean() < 2e-3


class ToroidalField:
    def spline(self, box):
        return SplineField.of_components(box, 1.0, np.tile([0, 0, 1.0], (4, 4, 1, 1)))


@needs_public_data
def test_wendelstein_has_the_field_that_fusionsc_finds():
    path = PUBLIC / "w7x" / "coils.w7x"
    currents = [15000] * 5 + [0, 0]
    field = device_field(
        [[5.5, -0.5], [6.1, 0.5]], SELF, coils=[path], currents=currents, needed=near_the_axis
    )
    at = np.array([[5.9, 0, 0.1]])
    coils = read_coils(path).coils
    true = by_quadrature(
        [c.points for c in coils], [c.current * currents[c.group] for c in coils], at
    )
    assert errors(field.at(at), true) < 1e-5
    assert errors(field.at(at), np.array([[-0.1316, 2.8401, 0.8626]])) < 1e-4


def near_the_axis(points):
    R, Z, angle = points.T
    return np.hypot(R - 5.57 - 0.37 * np.cos(5 * angle), Z) < 0.2
