"""Which part of a tokamak's wall is which target, and the field's angle to each facet."""

import numpy as np
import pytest
import shapely
from equilibria import R0
from freeqdsk import geqdsk
from helpers import PUBLIC, ROOT, WORLD, cli, needs_public_data, summary_in
from scipy.interpolate import RectBivariateSpline
from tokamaks import heated, mirror_image, random_tokamak, snowflake_flux, written

import apfem
from apfem.runtime.parallel import on_root

INPUTS = ROOT / "tests" / "data" / "inputs"
DIVERTOR = apfem.examples.case("divertor").with_suffix(".geqdsk")
BOX = np.array([[0.95, -1.3], [2.5, -1.3], [2.5, 1.2], [0.95, 1.2]])


def targets_on(equilibrium, *sizes, wall=None, parallel=1e9, transfer=1e5):
    mesh = equilibrium.mesh(*sizes, wall)
    sheath = {"wall": apfem.Transfer(transfer * mesh.incidence)}
    solution = apfem.solve(heated(equilibrium, mesh, parallel=parallel, boundary=sheath))
    targets = equilibrium.targets(solution)
    power = sum(target["power"] for target in targets.values())
    assert power == pytest.approx(solution.boundary_flux["wall"], rel=1e-3)
    return targets


@pytest.mark.ranks
@pytest.mark.parametrize("place", ["upper", "lower"])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "snowflake_plus",
            {
                "inner": (1.52, 9.2),
                "inner_2": (1.93, 0.74),
                "outer_2": (2.07, 0.84),
                "outer": (2.48, 15.1),
            },
        ),
        (
            "snowflake",
            {
                "inner": (1.51, 8.9),
                "inner_2": (1.86, 2.7),
                "outer_2": (2.14, 3.2),
                "outer": (2.49, 14.8),
            },
        ),
        (
            "snowflake_minus",
            {
                "inner": (1.50, 9.8),
                "outer": (1.87, 5.6),
                "outer_3": (2.15, 2.5),
                "outer_2": (2.48, 11.6),
            },
        ),
        ("baffle", {"inner": (1.81, 14.8), "outer": (2.19, 7.8), "outer_baffle": (2.1, 13.7)}),
    ],
)
def test_the_name_place_and_power_of_each(name, expected, place, shared_path):
    path = INPUTS / f"geqdsk_{name}.geqdsk"
    if place == "upper":
        path = on_root(WORLD, lambda: mirror_image(path, shared_path))
    targets = targets_on(apfem.Equilibrium(path), 0.05, 5e-3)
    assert set(targets) == {f"{place}_{side}" for side in expected}
    for side, (R, power) in expected.items():
        assert targets[f"{place}_{side}"]["R"] == pytest.approx(R, abs=0.01)
        assert targets[f"{place}_{side}"]["power"] == pytest.approx(power, rel=0.01, abs=0.05)


@pytest.mark.filterwarnings("ignore::apfem.errors.OptionWarning")
@pytest.mark.parametrize(
    ("distance", "angle", "names"),
    [
        (0.3, 20, ["inner_2", "inner_3", "inner", "outer"]),
        (0.1, 150, ["inner", "outer", "outer_3", "outer_2"]),
        (0.01, 0, ["inner", "inner_2", "outer_2", "outer"]),
        (0.01, 70, ["inner", "outer", "outer_3", "outer_2"]),
        (1e-6, 90, ["inner", "inner_2", "outer_2", "outer"]),
    ],
)
def test_a_snowflake_keeps_its_four_names_on_any_mesh(distance, angle, names, tmp_path):
    """Its X-points may be far closer together than the cells are wide."""
    half = distance / 2 * np.exp(1j * np.radians(angle))
    first, second = R0 - 0.8j + half, R0 - 0.8j - half
    path = written(tmp_path, snowflake_flux(first, second), [first.real, first.imag], BOX)
    for sizes in (0.14, 1e-2), (0.1, 2e-2):
        targets = targets_on(apfem.Equilibrium(path), *sizes, parallel=1e6, transfer=1e3)
        struck = sorted((x["R"], name) for name, x in targets.items() if "width" in x)
        assert [name for _, name in struck] == [f"lower_{name}" for name in names]


def test_a_strike_point_that_takes_no_heat_is_listed_with_no_warning(tmp_path):
    changes = {"equation.parallel": 1e12, "boundary.wall.transfer": "1e8 * incidence"}
    changes |= {"mesh.layer": 1e-3}
    sets = [text for key, x in changes.items() for text in ("--set", f"{key}={x!r}")]
    run = cli("solve", INPUTS / "geqdsk_snowflake_plus.toml", "-o", tmp_path, "--no-plot", *sets)
    assert (run.returncode, run.stderr) == (0, "")
    targets = summary_in(tmp_path)["targets"]
    assert len(targets) == 4 and abs(targets["lower_inner_2"]["power"]) < 1e-4


@pytest.mark.parametrize("listed", [lambda x: x, lambda x: np.roll(x[::-1], 3, axis=0)])
def test_two_baffles_and_a_dome_are_each_listed(listed):
    """Each takes what lands within its own box."""
    obstacles = {
        "lower_inner_baffle": shapely.box(1.0, -1.02, 1.87, -1.0),
        "lower_outer_baffle": shapely.box(2.12, -1.22, 3.0, -1.2),
        "lower_dome": shapely.box(1.98, -1.5, 2.02, -1.16),
    }
    region = shapely.box(1.15, -1.38, 2.85, 1) - shapely.union_all(list(obstacles.values()))
    equilibrium = apfem.Equilibrium(INPUTS / "geqdsk_baffle.geqdsk")
    mesh = equilibrium.mesh(0.08, 1e-2, listed(shapely.get_coordinates(region)))
    sheath = {"wall": apfem.Transfer(1e5 * mesh.incidence)}
    solution = apfem.solve(heated(equilibrium, mesh, parallel=1e9, boundary=sheath))
    targets, wall = equilibrium.targets(solution), solution.side("wall")
    assert set(targets) == {"lower_inner", "lower_outer", *obstacles}
    for name, box in obstacles.items():
        is_on = shapely.dwithin(box, shapely.points(wall["R"], wall["Z"]), 1e-6)
        power = wall["area"][is_on] @ wall["flux"][is_on]
        assert targets[name]["power"] == pytest.approx(power, rel=0.02)


def test_the_floor_behind_a_plate_that_cuts_the_outer_leg_is_not_called_inner():
    """Along the wall, it is nearer to the inner strike point."""
    region = shapely.box(1.15, -1.38, 2.85, 1) - shapely.box(2.073, -1.22, 3.0, -1.2)
    equilibrium = apfem.Equilibrium(INPUTS / "geqdsk_baffle.geqdsk")
    targets = targets_on(equilibrium, 0.08, 1e-2, wall=shapely.get_coordinates(region))
    on_floor = [name for name, x in targets.items() if x["Z"] < -1.37 and x["R"] > 2.1]
    assert on_floor and all(name.startswith("lower_outer_baffle") for name in on_floor)


def test_a_load_far_from_any_x_point_stays_in_the_rest():
    equilibrium = apfem.Equilibrium(INPUTS / "geqdsk_padded_outline.geqdsk")
    rest = targets_on(equilibrium, 0.05, 5e-3)["rest"]
    assert [rest["power"], rest["peak"]] == pytest.approx([0.92, 0.43], abs=0.01)


def true_incidence(path, wall):
    """By another library's reader and SciPy's spline, with the wall's direction from the file."""
    with path.open() as text:
        file = geqdsk.read(text)
    R = file.rleft + np.linspace(0, file.rdim, file.nx)
    Z = file.zmid + np.linspace(-0.5, 0.5, file.ny) * file.zdim
    psi = RectBivariateSpline(R, Z, file.psi, kx=5, ky=5).ev
    slope = np.c_[psi(wall["R"], wall["Z"], dx=1), psi(wall["R"], wall["Z"], dy=1)]
    corners = np.c_[file.rlim, file.zlim]
    edges = np.stack([corners, np.roll(corners, -1, axis=0)], axis=1)
    edges = edges[np.ptp(edges, axis=1).any(axis=1)]
    points = shapely.points(wall["R"], wall["Z"])
    nearest = shapely.STRtree(shapely.linestrings(edges)).nearest(points)
    tangent = edges[nearest, 1] - edges[nearest, 0]
    across = np.abs(np.sum(slope * tangent, axis=1)) / np.linalg.norm(tangent, axis=1)
    return across / np.sqrt(np.sum(slope**2, axis=1) + file.fpol[-1] ** 2)


@pytest.mark.parametrize(
    "machine",
    [
        "example",
        "limited",
        pytest.param("sparc_lsn_freegs.geqdsk", marks=needs_public_data),
        pytest.param("compass_g13127.1050", marks=needs_public_data),
    ],
)
@pytest.mark.filterwarnings("ignore:.*bcentr and F")
def test_incidence_is_right_on_each_facet(machine, tmp_path):
    if machine == "limited":
        path = random_tokamak(tmp_path, 5)[1]
    else:
        path = DIVERTOR if machine == "example" else PUBLIC / "geqdsk" / machine
    equilibrium = apfem.Equilibrium(path)
    mesh = equilibrium.mesh(0.02 if "compass" in machine else 0.04, 3e-3)
    sheath = {"wall": apfem.Transfer(1e5 * mesh.incidence)}
    wall = apfem.solve(heated(equilibrium, mesh, parallel=1e9, boundary=sheath)).side("wall")
    is_loaded = wall["flux"] > wall["flux"].max() / 10
    found = wall["flux"] / (1e5 * wall["phi"])
    assert is_loaded.sum() > 50
    assert found[is_loaded] == pytest.approx(true_incidence(path, wall)[is_loaded], rel=0.015)
