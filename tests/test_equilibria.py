"""G-EQDSK files as real codes write them, and the signs of their fields."""

import io
import re
import warnings
from itertools import batched

import numpy as np
import pytest
import ufl
from freeqdsk import geqdsk
from helpers import PUBLIC, ROOT, WORLD, case, difference, needs_public_data

import apfem
from apfem import examples
from apfem.devices.wall import unpadded
from apfem.errors import OptionWarning
from apfem.fem.evaluator import Evaluator
from apfem.io.geqdsk import read_geqdsk
from apfem.runtime.parallel import on_root

TOKAMAK = examples.FOLDER / "tokamak.geqdsk"
INPUTS = ROOT / "tests" / "data" / "inputs"
TEXT = TOKAMAK.read_text()
HEADER, *LINES = TEXT.splitlines()
COUNTS = next(i for i, line in enumerate(LINES) if "." not in line)
POINTS = np.array([[3.2, 0.3], [2.4, -0.9], [3.6, 0.1], [2.9, 1.4]])


def field(equilibrium, points=POINTS):
    """R times (B_R, B_Z, −B_φ), as a solve gets it."""
    rows = []
    for R, Z in points:
        axes = {"R": apfem.Axis(R, R + 0.01, 1), "Z": apfem.Axis(Z, Z + 0.01, 1)}
        grid = apfem.Grid(axes, axisymmetric=True)
        vector = ufl.as_vector(equilibrium.direction(grid))
        rows.append(Evaluator(grid, {})(vector, np.zeros((1, 2)))[0, 0])
    return np.array(rows)


def solovev(R, Z):
    """The example's flux, and its field for a current and an F that are positive."""
    scale = 2.5 / (2 * 9 * 1.6 * 1.3)
    psi = scale * (R**2 * Z**2 + 1.6**2 * (R**2 - 9) ** 2 / 4)
    by_R, by_Z = scale * (2 * R * Z**2 + 1.6**2 * R * (R**2 - 9)), scale * 2 * R**2 * Z
    return psi, np.stack([by_Z, -by_R, -7.5 + 0 * R], axis=-1)


def rewritten(path, points=None, **changes):
    """By another library's writer, with each part passed through its function."""
    data = dict(vars(geqdsk.read(io.StringIO(TEXT))))
    data = {key: data[key] for key in data if key not in ("r_grid", "z_grid", "rlim", "zlim")}
    if points:
        R, Z = np.linspace(1.4, 4.2, points[0]), np.linspace(-2.2, 2.2, points[1])
        data |= {"nx": len(R), "ny": len(Z), "psi": solovev(*np.meshgrid(R, Z, indexing="ij"))[0]}
        for key in ("fpol", "pres", "ffprime", "pprime", "qpsi"):
            data[key] = np.full(len(R), data[key][0])
    with path.open("w") as file:
        geqdsk.write(data | {key: change(data[key]) for key, change in changes.items()}, file)
    return path


def with_lines(header=HEADER, **lines):
    return "\n".join([header, *(lines.get(f"line{i}", x) for i, x in enumerate(LINES))]) + "\n"


ZEROS = " 0.000000000E+00"
SPELLINGS = {
    "only the sizes": with_lines("33 33"),
    "text after them": with_lines("EFIT 11/23/2020 3 33 33 written at 12 30 by run 7"),
    "unpadded counts": with_lines(**{f"line{COUNTS}": "129 0"}),
    "wide counts": with_lines(**{f"line{COUNTS}": "     129       0"}),
    "no second copies": with_lines(line2=LINES[2][:16] + 4 * ZEROS, line3=5 * ZEROS),
    "no first copies": with_lines(line1=4 * ZEROS + LINES[1][64:]),
    "no outline": "\n".join([HEADER, *LINES[:COUNTS]]),
    "an empty outline": "\n".join([HEADER, *LINES[:COUNTS], "    0    0"]),
    "a namelist after it": TEXT + "\n&OUT1\n ISHOT = 1 /\n",
    "Fortran's D": TEXT.replace("E+", "D+").replace("E-", "d-"),
    "three digits": re.sub(r"E([-+])", r"\g<1>0", TEXT),
    "no spaces": "\n".join([HEADER, *(x.replace(" 0.", "0.") for x in LINES)]),
    "one to a line": "\n".join([HEADER, *(re.sub(r"(E...)", r"\1\n", x) for x in LINES)]),
    "a q that overflowed": with_lines(**{f"line{COUNTS - 1}": "*" * 32 + "             NaN"}),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_field(text, tmp_path):
    (tmp_path / "g").write_text(text)
    equilibrium, (psi, B) = apfem.Equilibrium(tmp_path / "g"), solovev(*POINTS.T)
    assert field(equilibrium) == pytest.approx(B, abs=1e-6)
    assert equilibrium.normalised_flux(POINTS) == pytest.approx(psi / solovev(3.85, 0)[0])


@pytest.mark.parametrize("points", [(1025, 33), (33, 1025)])
def test_sizes_that_touch_the_number_before(points, tmp_path):
    _, *lines = rewritten(tmp_path / "g", points).read_text().splitlines()
    (tmp_path / "g").write_text("\n".join(["{:48}{:4}{:4}{:4}".format("EFIT", 3, *points), *lines]))
    assert field(apfem.Equilibrium(tmp_path / "g")) == pytest.approx(
        solovev(*POINTS.T)[1], abs=1e-5
    )


def test_the_table_is_trusted_over_the_header(tmp_path):
    path = rewritten(tmp_path / "g", sibdry=lambda x: 1.03 * x, rmagx=lambda x: x + 0.2)
    equilibrium = apfem.Equilibrium(path)
    assert "its table has" in equilibrium.notes[0]
    assert equilibrium.normalised_flux([[3, 0], [3.85, 0]]) == pytest.approx([0, 1], abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("hint", [(2.4, -0.05), (1.2, 0.9), (2, -1.3), (0, 0), (9, 9)])
@pytest.mark.parametrize("has_outline", [True, False])
def test_the_axis_comes_from_the_flux(has_outline, hint, sign, tmp_path):
    """A coil in the table has the least flux of all, and a hint may be on it."""
    with (INPUTS / "geqdsk_header_axis.geqdsk").open() as text:
        file = geqdsk.read(text)
    file.psi -= 0.5 * np.exp(-((file.r_grid - 1.2) ** 2 + (file.z_grid - 0.9) ** 2) / 0.08**2)
    file.psi, file.simagx, file.sibdry = sign * file.psi, sign * 0.02, sign * file.sibdry
    file.rmagx, file.zmagx = hint
    outline = np.c_[file.rbdry, file.zbdry]
    if not has_outline:
        file.nbdry, file.nlim, file.rbdry, file.zbdry, file.rlim, file.zlim = 0, 0, *[None] * 4
    with (tmp_path / "g").open("w") as text:
        geqdsk.write(file, text)
    equilibrium = apfem.Equilibrium(tmp_path / "g")
    assert equilibrium.normalised_flux([[2, -0.0534]]) == pytest.approx(0, abs=1e-6)
    assert equilibrium.normalised_flux(outline) == pytest.approx(1, abs=1e-2)
    assert not any("no extremum" in note for note in equilibrium.notes)


def without_outline(path, stretch, shift=0.0):
    """A diverted plasma whose header has other fluxes. Gives points on its separatrix."""
    with (INPUTS / "geqdsk_header_axis.geqdsk").open() as text:
        file = geqdsk.read(text)
    outline, span = np.c_[file.rbdry, file.zbdry], file.sibdry - file.simagx
    file.simagx += shift * span
    file.sibdry = file.simagx + stretch * span
    file.nbdry, file.rbdry, file.zbdry = 0, None, None
    with path.open("w") as text:
        geqdsk.write(file, text)
    return outline


@pytest.mark.parametrize(("stretch", "shift"), [(1.1, 0), (3, 0), (1, 2)])
def test_an_edge_beyond_the_x_point_gives_way_to_it(stretch, shift, tmp_path):
    separatrix = without_outline(tmp_path / "g", stretch, shift)
    equilibrium = apfem.Equilibrium(tmp_path / "g")
    assert equilibrium.normalised_flux(separatrix) == pytest.approx(1, abs=1e-2)
    assert "its table has" in equilibrium.notes[0]


def test_an_edge_within_it_may_be_a_limiter_s_and_is_doubted(tmp_path):
    without_outline(tmp_path / "g", 0.985)
    with pytest.warns(OptionWarning, match="header's flux at the edge may be wrong"):
        apfem.Equilibrium(tmp_path / "g").mesh(0.2, 0.05)


def test_a_header_s_wrong_axis_leaves_the_power_right():
    solution = apfem.solve(case({}, INPUTS / "geqdsk_header_axis.toml"))
    assert solution.boundary_flux["wall"] == pytest.approx(29.4, abs=0.05)


SQUARE = [2.0, -1.6, 4.0, -1.6, 4.0, 1.6, 2.0, 1.6]
ON_AXIS = [0.0, -1.6, 4.0, -1.6, 4.0, 1.6, 0.0, 1.6]
APPENDIX = "    0 0.170000000E+01    0\n" + 5 * ZEROS


def with_wall(folder, count, *lists, after=""):
    """The outline has 258 numbers. Each list starts a line, but the first goes on from it."""
    outline = read_geqdsk(TOKAMAK).outline.ravel().tolist()
    lines = [HEADER, *LINES[:COUNTS], f"  129{count:5}"]
    for numbers in outline + lists[0], *lists[1:]:
        lines += ["".join(f"{x:16.9E}" for x in row) for row in batched(numbers, 5)]
    (folder / "g").write_text("\n".join([*lines, after]))
    return folder / "g"


@pytest.mark.parametrize("after", ["", APPENDIX], ids=["", "appendix"])
@pytest.mark.parametrize(
    ("count", "lists"),
    [
        (4, [[], SQUARE]),
        (4, [SQUARE]),
        (4, [[0, 0], SQUARE]),
        (4, [[], [0] * 7, SQUARE]),
        (4, [[0] * 6 + SQUARE]),
        (4, [[], [*SQUARE, 0, 0]]),
        (7, [[], SQUARE + [0] * 6]),
        (5, [[], [0, 0, *SQUARE]]),
        (4, [[], SQUARE + SQUARE[:2]]),
        (4, [[0, 0], ON_AXIS]),
    ],
)
def test_zeros_that_pad_a_list_are_no_wall(count, lists, after, tmp_path):
    wall = unpadded(read_geqdsk(with_wall(tmp_path, count, *lists, after=after)).wall)
    assert wall.ravel().tolist() == (ON_AXIS if ON_AXIS in lists else SQUARE)


@pytest.mark.parametrize("after", ["", APPENDIX], ids=["", "appendix"])
@pytest.mark.parametrize(
    ("count", "wall", "fault"),
    [
        (5, SQUARE, "counts 5 points of wall, but holds 4"),
        (4, [], "counts 4 points of wall, but holds 0"),
        (3, SQUARE, "holds more points"),
    ],
)
def test_a_miscounted_wall_is_a_fault_only_if_it_is_used(count, wall, fault, after, tmp_path):
    equilibrium = apfem.Equilibrium(with_wall(tmp_path, count, [], wall, after=after))
    assert field(equilibrium) == pytest.approx(solovev(*POINTS.T)[1], abs=1e-6)
    with warnings.catch_warnings(action="ignore"):
        mesh = equilibrium.mesh(0.5, 0.5, np.reshape(SQUARE, (4, 2)))
    assert mesh.recipe.polygon.area == pytest.approx(6.4)
    with pytest.raises(apfem.InputError, match=f"mesh.wall: g {fault}"):
        equilibrium.mesh(0.5, 0.5)


def test_a_file_that_ends_within_its_outline_is_refused(tmp_path):
    (tmp_path / "g").write_text("\n".join([HEADER, *LINES[: COUNTS + 5], ""]))
    with pytest.raises(apfem.InputError, match=r"truncated. It counts 129 points .* holds 10"):
        apfem.Equilibrium(tmp_path / "g")


@pytest.mark.parametrize("outside", ["edge", "zero"])
def test_a_flux_that_is_flat_outside_the_plasma(outside, tmp_path):
    edge = solovev(3.85, 0)[0]

    def webers(psi):
        return (
            2
            * np.pi
            * (np.where(psi <= edge * (1 + 1e-8), psi, edge if outside == "edge" else 5) - 5)
        )

    scaled = dict.fromkeys(["psi", "simagx", "sibdry"], webers)
    equilibrium = apfem.Equilibrium(rewritten(tmp_path / "g", (65, 65), **scaled))
    rim = [3, 0] + 0.97 * (equilibrium.outline[::9] - [3, 0])
    with pytest.warns(OptionWarning, match="2π|flat"):
        assert field(equilibrium, rim) == pytest.approx(solovev(*rim.T)[1], abs=0.02)
    line = np.c_[np.linspace(3.86, 4.2, 50), np.zeros(50)]
    assert np.ptp(equilibrium.normalised_flux(line)) < 1e-9 or outside == "zero"


@pytest.mark.parametrize("cocos", [*range(1, 9), *range(11, 19)])
def test_one_field_in_every_convention(cocos, tmp_path):
    sense = 1 if cocos % 2 else -1
    factor = sense * (1 if cocos % 10 in (1, 2, 5, 6) else -1) * (2 * np.pi if cocos > 10 else 1)
    changes = dict.fromkeys(["psi", "simagx", "sibdry"], lambda x: factor * x)
    changes |= dict.fromkeys(["fpol", "bcentr", "cpasma"], lambda x: sense * x)
    path, B = rewritten(tmp_path / "g", **changes), solovev(*POINTS.T)[1]
    assert field(apfem.Equilibrium(path, cocos)) == pytest.approx(B, abs=1e-6)
    with warnings.catch_warnings(action="ignore"):
        assert field(apfem.Equilibrium(path)) == pytest.approx(sense * B, abs=1e-6)


@pytest.mark.parametrize(("cocos", "fault"), [(3, "wrong sign"), (11, "wrong factor 2π")])
def test_a_convention_that_the_file_contradicts(cocos, fault):
    with pytest.warns(OptionWarning, match=fault):
        case({"field.cocos": cocos}, "tokamak")
    with pytest.raises(apfem.InputError, match="cocos runs from"):
        case({"field.cocos": 9}, "tokamak")


@needs_public_data
def test_the_private_flux_region_has_the_vacuum_field():
    path = PUBLIC / "geqdsk/sparc_lsn_freegs.geqdsk"
    equilibrium, F = apfem.Equilibrium(path), geqdsk.read(io.StringIO(path.read_text())).fpol
    points = np.array([[1.5, -1.5], [1.8908, -0.0022]])
    assert equilibrium.normalised_flux(points)[0] < 0.9 and abs(F[0] / F[-1] - 1) > 1e-3
    assert -field(equilibrium, points)[:, 2] == pytest.approx([F[-1], F[0]], rel=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("factor", [-1, 2 * np.pi])
def test_the_sign_and_unit_of_the_flux_do_not_matter(shared_path, factor):
    def rescale():
        file, text = geqdsk.read(io.StringIO(TOKAMAK.read_text())), io.StringIO()
        file.psi, file.simagx, file.sibdry = (
            factor * x for x in (file.psi, file.simagx, file.sibdry)
        )
        geqdsk.write(file, text)
        (shared_path / "g").write_text(text.getvalue())

    on_root(WORLD, rescale)
    keys = {"grid.*.cells": 12, "equation.epsilon": 0.01, "equation.hall": 1}
    with warnings.catch_warnings(record=True, action="always") as caught:
        rescaled = case(keys | {"field.geqdsk": str(shared_path / "g")}, "tokamak")
    assert ["2π" in str(warning.message) for warning in caught] == [True] * (factor > 0)
    assert difference(apfem.solve(rescaled).phi, apfem.solve(case(keys, "tokamak")).phi) < 1e-6


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::apfem.errors.OptionWarning")
@pytest.mark.parametrize(
    "path",
    [
        TOKAMAK,
        *(
            pytest.param(PUBLIC / "geqdsk" / name, marks=needs_public_data)
            for name in (
                "compass_g13127.1050",
                "compassu_baseline_fiesta.geqdsk",
                "sparc_lsn_freegs.geqdsk",
            )
        ),
    ],
    ids=lambda path: path.stem,
)
def test_the_core_temperature_is_constant_on_flux_surfaces(path):
    equilibrium = apfem.Equilibrium(path)
    low, high = equilibrium.outline.min(axis=0), equilibrium.outline.max(axis=0)
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    grid = {name: {"range": [low[i], high[i]], "cells": 30} for i, name in enumerate("RZ")}
    source = f"where(psi_norm < 0.5, R - {low[0]}, 0)"
    solution = apfem.solve(
        case({"grid": grid, "field.geqdsk": str(path), "equation.source": source}, "tokamak")
    )

    points = np.random.default_rng(0).uniform(
        0.85 * low + 0.15 * high, 0.15 * low + 0.85 * high, (3000, 2)
    )
    psi = equilibrium.normalised_flux(points)
    core = np.flatnonzero(psi < 0.8)
    temperature = solution(points[core])
    profile = np.polynomial.Chebyshev.fit(psi[core], temperature, 12)
    assert np.abs(temperature - profile(psi[core])).max() < 0.005 * np.ptp(temperature)
    assert np.ptp(temperature) > 0.5 * solution.max
