"""The made-up devices in 3D, against a sum by Biot and Savart and SciPy's integrator."""

import functools
import tomllib

import made_up_devices
import numpy as np
import pytest
from helpers import cli
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import apfem
from apfem import examples
from apfem.devices.device import Device

STELLARATOR = "island-divertor"
TOKAMAK = "perturbed-tokamak"
COARSE = {STELLARATOR: {"mesh.spacing": 0.02}, TOKAMAK: {"mesh.spacing": 0.08, "mesh.layer": 0.08}}


def currents(name):
    return tomllib.loads(examples.case(name).read_text("utf-8"))["field"]["currents"]


@functools.cache
def equilibrium():
    return apfem.Equilibrium(examples.FOLDER / "divertor.geqdsk")


def biot_savart(point, starts, ends, amperes):
    """Of straight wires, each from the sines of the angles at which its ends are seen."""
    along = (ends - starts) / np.linalg.norm(ends - starts, axis=1, keepdims=True)
    round_wire = np.cross(along, point - starts)
    first, last = (
        (along * (end - point)).sum(axis=1) / np.linalg.norm(end - point, axis=1)
        for end in (starts, ends)
    )
    return 1e-7 * amperes * (last - first) / (round_wire**2).sum(axis=1) @ round_wire


@functools.cache
def stellarator_wires():
    """Without the two circles, which carry no current."""
    toroidal, helical, vertical = currents(STELLARATOR)
    assert vertical == 0
    lines = (examples.FOLDER / f"{STELLARATOR}.coils").read_text("utf-8").splitlines()
    rows = np.loadtxt(lines[3:-3], usecols=range(4))
    wires = np.flatnonzero(rows[:, 3])
    turns = rows[wires, 3]
    return rows[wires, :3], rows[wires + 1, :3], turns * np.where(turns == 50, toroidal, helical)


def slope(angle, place):
    R, Z = place
    turn = np.exp(1j * angle)
    B = biot_savart(np.array([R * turn.real, R * turn.imag, Z]), *stellarator_wires())
    horizontal = (B[0] + 1j * B[1]) / turn
    return R * np.array([horizontal.real, B[2]]) / horizontal.imag


def followed(R, angles):
    """Rows of (R, Z), from the midplane at the angle 0."""
    return solve_ivp(slope, (0, angles[-1]), [R, 0], "DOP853", angles, rtol=1e-6, atol=1e-6).y.T


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    """An example's problem, on few lines, from the files that a user gets."""

    @functools.cache
    def problem(name):
        folder = tmp_path_factory.mktemp(name)
        assert cli("example", name, cwd=folder).returncode == 0
        return apfem.load(folder / f"{name}.toml", COARSE[name])

    return problem


def test_the_script_writes_the_shipped_files(tmp_path):
    def words(path):
        return [float(w) if w[-1].isdigit() else w for w in path.read_text("utf-8").split()]

    made_up_devices.write(tmp_path)
    paths = list(tmp_path.iterdir())
    assert len(paths) == 4
    for path in paths:
        assert words(path) == pytest.approx(words(examples.FOLDER / path.name), abs=2e-5)


def test_the_stellarator_has_five_islands_where_scipy_finds_them(copied):
    # By symmetry, a line closes after a turn if it is back on the midplane after half of one.
    centre = brentq(lambda R: followed(R, [np.pi])[0, 1], 3.51, 3.53, xtol=1e-5)
    period = 2 * np.pi / 5
    islands = followed(centre, period * np.arange(6))
    poloidal = np.unwrap(np.arctan2(islands[:, 1], islands[:, 0] - 3.39))
    assert abs(poloidal[-1]) == pytest.approx(2 * np.pi, abs=0.01)

    tracer = copied(STELLARATOR).domain.recipe.shape.tracer
    assert tracer.paths([centre, 0, 0], period, 5)[0, :, :2] == pytest.approx(islands, abs=1e-3)
    near, far = tracer.paths([[centre + 0.002, 0, 0], [centre + 0.015, 0, 0]], 2 * np.pi, 50)
    assert np.abs(near[:, :2] - islands[0]).max() < 0.03  # it circles the centre
    assert np.isnan(far[-1]).all()  # a plate cuts the rest of the island


def test_the_stellarator_s_heat_grazes_its_plates(copied):
    problem = copied(STELLARATOR)
    solution = apfem.solve(problem, estimate=False)
    wall = solution.side("wall")
    power = 5 * wall["area"] * wall["flux"]
    heating = 1e6 * np.pi * 0.1**2 / 2 * 2 * np.pi * 3.38
    sheath = 7 * 1.602e-19 * 1e19 * np.sqrt(2 * 1.602e-19 * 50 / 3.344e-27)
    is_grazed = wall["flux"] < sheath * wall["phi"] * np.sin(np.radians(15))
    assert power.sum() == pytest.approx(heating, rel=0.02)
    assert power[is_grazed & (wall["plate"] == 1)].sum() > 0.95 * heating

    device = problem.domain.recipe.shape
    target = device.targets(solution)[f"{STELLARATOR}_plate"].figures
    assert target["peak_parallel"] == pytest.approx(sheath * target["peak_phi"], rel=0.02)
    midplane = device.midplane(solution)
    assert list(midplane) == ["R", "phi"]
    assert midplane["phi"][0] == pytest.approx(solution.max, rel=0.02)


def test_the_tokamak_s_coils_add_their_field(copied):
    perturbed = copied(TOKAMAK).domain.recipe.shape
    plain = Device(equilibrium=equilibrium())
    coils = np.loadtxt(examples.FOLDER / f"{TOKAMAK}.coils", skiprows=1).reshape(12, -1, 3)
    amperes = 10 * np.repeat(currents(TOKAMAK), coils.shape[1] - 1)
    wires = coils[:, :-1].reshape(-1, 3), coils[:, 1:].reshape(-1, 3), amperes
    for point in np.array([[2.1, 0.3, 0.4], [-1.2, 1.5, -0.6]]):
        B = biot_savart(point, *wires)
        added = perturbed.field.at(point) - plain.field.at(point)
        assert added == pytest.approx(B, abs=0.01 * np.linalg.norm(B))


def test_the_tokamak_s_strike_line_is_split(copied):
    """Lines from several separate bands on the outer target reach deep into the plasma."""
    tracer = copied(TOKAMAK).domain.recipe.shape.tracer
    target = np.linspace([1.66, -1.387, 0], [1.76, -1.367, 0], 200)
    depths = []
    for places in np.hstack([tracer.paths(target, way, 100)[..., :2] for way in (1, -1)]):
        above_x_point = places[places[:, 1] > -0.9]
        depths.append(1 - equilibrium().normalised_flux(above_x_point).min(initial=1))
    is_deep = np.array(depths) > 0.05
    assert (is_deep[1:] & ~is_deep[:-1]).sum() >= 2


def test_the_tokamak_s_heat_lands_in_its_divertor(copied):
    problem = copied(TOKAMAK)
    solution = apfem.solve(problem, estimate=False)
    wall = solution.side("wall")
    power = 3 * wall["area"] * wall["flux"]
    heating = solution.integrate(problem.source)
    assert power[wall["Z"] < -1].sum() == pytest.approx(heating, rel=0.05)
