"""Walls in 3D: where chords meet them, that none gets through, and the files that state them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import shapely
from helpers import PUBLIC, needs_public_data

from apfem.devices.vessel import read_vessel, vessel, with_plates
from apfem.errors import InputError, OptionWarning
from apfem.io.kisslinger import Kisslinger, read_kisslinger
from apfem.tracing.faces import Wall

R0 = 3.0
PERIOD = 2 * np.pi / 5


def axis(angles):
    return np.c_[np.full(len(angles), R0), np.zeros(len(angles))]


def ellipse(degrees=(0, 72), cuts=13, points=24, phase=0.0, b=0.7):
    """It makes half a turn in a period, and its points go with it."""
    angles = np.radians(np.linspace(*degrees, cuts))
    theta = phase + np.linspace(0, 2 * np.pi, points + 1)
    z = R0 + np.exp(2.5j * angles[:, None]) * (np.cos(theta) + 1j * b * np.sin(theta))
    return Kisslinger(angles, np.dstack([z.real, z.imag]), 5)


def sheet(degrees, *cuts, periods=5):
    """From cuts whose points are given about the axis. A single cut serves at every angle."""
    points = np.broadcast_to(np.add(cuts, [R0, 0.0]), (len(degrees), len(cuts[0]), 2))
    return Kisslinger(np.radians(degrees), points, periods)


SQUARE = np.add([[-1, -1], [1, -1], [1, 1], [-1, 1]], [R0, 0])
TILTED = sheet([10, 30], [[-0.2, 0.5], [0, 0.5], [0.2, 0.5]], [[-0.2, 0.3], [0, 0.3], [0.2, 0.3]])
ROD = sheet([5, 25], [[-0.6, -0.1], [-0.3, -0.1], [-0.3, 0.1], [-0.6, 0.1], [-0.6, -0.1]])
OVER_SEAM = sheet([-10, 3, 12], [[0.3, -0.4], [0.4, -0.2], [0.5, -0.3]])
# Its first segment points at the axis, and the rest folds over, as seen from there.
HOOK = sheet([40, 50], [[0.6, 0], [0.2, 0], [0.2, 0.2], [0.4, 0.2]])
PLATES = {"tilted": TILTED, "rod": ROD, "over_seam": OVER_SEAM, "hook": HOOK}


def boxed(plates, periods=5, thickness=0.1, **keywords):
    return with_plates(vessel(SQUARE, periods), plates, thickness, axis, **keywords)


def hits(wall, p, q):
    shares, faces = wall.crossing(p, q)
    assert (shares <= 1).all()
    return p + shares[:, None] * (np.subtract(q, p)), faces


def free_points(wall, count, random):
    points = random.uniform([*wall.box[0], -wall.period], [*wall.box[1], wall.period], (count, 3))
    return points[wall.contains(points)]


def is_in_section(wall, points):
    return np.array([shapely.contains_xy(wall.section(a), x, y) for x, y, a in points])


def w7x_axis(angles):
    return np.c_[5.56 + 0.37 * np.cos(5 * angles), 0.3 * np.sin(5 * angles)]


def w7x():
    files = {path.name: read_vessel(path) for path in sorted((PUBLIC / "w7x/plates").iterdir())}
    return with_plates(vessel(files.pop("w13b4e17_2018-00"), 5), files, 0.12, w7x_axis)


WALLS = {
    "plates": lambda: with_plates(vessel(ellipse(), 5), PLATES, 0.1, axis),
    "whole torus": lambda: with_plates(vessel(ellipse((-20, 52)), 1), PLATES, 0.1, axis),
    "half with ledges": lambda: vessel(ellipse((0, 36), phase=0.1), 5),
    "ledge at the seam": lambda: vessel(ellipse(points=25), 5),
    "extruded": lambda: Wall.extruded([[0, 0], [2, 0], [2, 1], [1, 0.3], [0, 1]], 7),
    "slab": lambda: Wall.slab([[-1, 0], [1, 3]], 20, "abcd"),
    "w7x": w7x,
}


@pytest.fixture(
    scope="module", params=[*list(WALLS)[:-1], pytest.param("w7x", marks=needs_public_data)]
)
def wall(request):
    return pickle.loads(pickle.dumps(WALLS[request.param]()))


def test_a_circular_torus_is_met_at_its_polygon():
    corners = 2 * np.pi * np.arange(40) / 40
    wall = vessel(np.c_[R0 + np.cos(corners), np.sin(corners)], 3)
    random = np.random.default_rng(0)
    theta = np.r_[corners, random.uniform(0, 2 * np.pi, 500)]
    starts, ends = random.uniform(-50, 50, (2, len(theta)))
    p = np.c_[axis(theta), starts]
    shares, _ = wall.crossing(p, np.c_[R0 + 2 * np.cos(theta), 2 * np.sin(theta), ends])
    radius = np.cos(np.pi / 40) / np.cos(theta % (np.pi / 20) - np.pi / 40)
    assert 2 * shares == pytest.approx(radius, abs=1e-12)


def test_a_rotating_ellipse_is_met_to_second_order():
    starts = np.random.default_rng(0).uniform(-9, 9, 500)
    p = np.c_[np.full(500, R0 + 0.69), np.zeros(500), starts]
    errors = []
    for n in (24, 48):
        wall = vessel(ellipse(cuts=n + 1, points=2 * n), 5)
        points, faces = hits(wall, p, p + np.array([0.35, 0, -1.5]))
        z = (points[:, 0] - R0 + 1j * points[:, 1]) * np.exp(-2.5j * points[:, 2])
        errors.append(np.abs(np.hypot(z.real, z.imag / 0.7) - 1).max())
    assert errors[1] < 1.1e-3
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    gradient = (z.real + 1j * z.imag / 0.49) * np.exp(2.5j * points[:, 2])
    exact = np.c_[gradient.real, gradient.imag, 2.5 * z.real * z.imag * (1 - 1 / 0.49)]
    normals = wall.normals(faces, points)
    sizes = np.linalg.norm(exact, axis=1) * np.linalg.norm(normals, axis=1)
    assert (np.linalg.norm(np.cross(exact, normals), axis=1) / sizes).max() < 0.15


def test_a_chord_that_enters_and_leaves_one_twisted_strip_stops_at_the_first_root():
    # The front is Z = 0.5 + s x / 2, where s goes from -1 to 1. The chord has x = s / 5.
    twisted = sheet([10, 30], [[-0.4, 0.7], [0.4, 0.3]], [[-0.4, 0.3], [0.4, 0.7]])
    p, q = [R0 - 0.2, 0.525, np.radians(10)], [R0 + 0.2, 0.525, np.radians(30)]
    wall = boxed({"twisted": twisted})
    assert wall.crossing([p, q], [q, p])[0] == pytest.approx([0.25, 0.25], abs=1e-13)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("periods", [5, 1])
def test_a_tilted_plate_and_its_mirror_image(sign, periods):
    wall = pickle.loads(pickle.dumps(boxed({"tilted": TILTED}, periods)))
    random = np.random.default_rng(0)
    x, Z = random.uniform([-0.2, 0.3], [0.2, 0.5], (200, 2)).T
    turns = PERIOD * random.integers(-9, 9, 200)
    p = np.c_[R0 + x, sign * Z, turns + sign * np.radians(1)]
    points, faces = hits(wall, p, p + np.array([0, 0, sign]))
    angle = np.radians(10 + 100 * (0.5 - Z))
    assert points[:, 2] == pytest.approx(turns + sign * angle, abs=1e-12)
    assert {wall.names[part] for part in wall.part_of(faces)} == {"tilted"}
    assert wall.is_front(faces).all()
    assert (wall.is_mirrored(faces) == (sign < 0)).all()
    assert np.array(wall.unrolled(faces, points)) == pytest.approx(np.array([angle, x + 0.2]))
    assert np.cross(wall.normals(faces, points), [0, np.radians(100), 1]) == pytest.approx(0)
    surfaces = wall.surfaces()["tilted"]
    assert len(surfaces) == 10 // periods
    assert surfaces[1][0, 0] == pytest.approx([R0 - 0.2, -0.5, wall.period - np.radians(10)])


def test_a_plate_has_a_back_and_ends_and_is_mirrored_only_if_asked():
    wall = boxed({"tilted": TILTED}, mirror=False)
    p = np.array([[R0, 0.9, np.radians(20)], [R0, 0.55, 0], [R0, 0.35, 1], [R0, 0, -0.3]])
    points, faces = hits(wall, p, p + np.array([[0, -1, 0], [0, 0, 1], [0, 0, -1], [0, -2, 0]]))
    assert points[:, 1] == pytest.approx([0.5, 0.55, 0.35, -1])
    assert np.degrees(points[:3, 2]) == pytest.approx([20, 10, 30])
    assert wall.is_front(faces).tolist() == [False, False, False, True]
    assert wall.normals(faces, points)[1:3].tolist() == [[0, 0, 1]] * 2


def test_a_plate_over_the_seam_keeps_its_own_angles():
    wall = boxed({"over_seam": OVER_SEAM})
    degrees = np.array([-9, 0, 63, 72, 83])
    p = np.c_[axis(degrees), np.radians(degrees)]
    points, faces = hits(wall, p, p + np.array([0.7, -0.6, 0]))
    angle, distance = wall.unrolled(faces, points)
    assert np.degrees(angle) == pytest.approx([-9, 0, -9, 0, 11], abs=1e-9)
    assert distance == pytest.approx(np.hypot(0.05, 0.1))


def test_closed_plates():
    assert boxed({"rod": ROD}).section(0.2).area == pytest.approx(4 - 0.3 * 0.2)
    liner = sheet([0, 360], [[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5], [0.5, 0]], periods=1)
    areas = shapely.area(shapely.get_parts(boxed({"liner": liner}).section(0)))
    assert sorted(areas) == pytest.approx([2 * 0.5**2, 4 - 2 * 0.6**2])


@pytest.mark.parametrize("way", [1, -1])
def test_a_radial_plate_is_thickened_along_its_normal(way):
    with pytest.warns(OptionWarning, match="fin points at the magnetic axis"):
        wall = boxed({"fin": sheet([5, 25], [[0.3, 0], [0.5, 0], [0.8, 0]][::way])})
    (hole,) = wall.section(0.2).interiors
    assert sorted(hole.bounds) == pytest.approx(sorted([R0 + 0.3, R0 + 0.8, 0, -0.1 * way]))
    wall = boxed({"fin": sheet([5, 25], [[0.3, 0.01], [0.8, 0.01]][::way])})
    assert wall.section(0.2).interiors[0].bounds == pytest.approx([R0 + 0.3, 0.01, R0 + 0.8, 0.11])


def test_a_radial_piece_of_a_plate_is_a_slit_in_the_section():
    section = boxed({"hook": HOOK}).section(np.radians(45))
    assert not section.covers(shapely.LineString([[R0 + 0.55, -0.01], [R0 + 0.55, 0.01]]))


def test_half_a_vessel_is_completed():
    whole = vessel(ellipse(), 5)
    for degrees in (0, 36), (-36, 0), (36.004, 72):
        half = vessel(replace(ellipse(np.round(degrees), 7), angles=ellipse(degrees, 7).angles), 5)
        for angle in np.linspace(0, PERIOD, 8):
            assert (half.section(angle) ^ whole.section(angle)).area < 3e-4


def test_a_slab_that_is_periodic_in_y():
    wall = Wall.slab([[-0.5, 0], [0.5, 1]], 20, ["left", "right"])
    p = np.array([[0, 0.9, 3], [0, -7, -50]])
    points, faces = hits(wall, p, p + np.array([[-1, 40.6, 1], [2, -1, -100]]))
    assert points == pytest.approx(np.array([[-0.5, 21.2, 3.5], [0.5, -7.25, -75]]))
    assert wall.part_of(faces).tolist() == [0, 1]
    assert np.array(wall.unrolled(faces, points)) == pytest.approx(
        np.array([[3.5, 5], [0.2, 0.75]])
    )
    assert wall.contains(p).all()
    assert not wall.is_near(p, p + np.array([0, 9, 1]), 0.45).any()
    assert wall.section(1).equals(shapely.box(-0.5, 0, 0.5, 1))


def test_contains_agrees_with_the_sections(wall):
    random = np.random.default_rng(1)
    ends = np.unique([body.angles[[0, -1]] for body in wall.bodies if body.fronts])
    for angle in [*ends[:: 1 + len(ends) // 20], *random.uniform(-9, 9, 10)]:
        x, y = random.uniform(wall.box[0] - 0.1, wall.box[1] + 0.1, (3000, 2)).T
        section = wall.section(angle)
        assert section.is_valid
        is_free = wall.contains(np.c_[x, y, np.full(len(x), angle)])
        assert (is_free == shapely.contains_xy(section, x, y)).all()


def test_random_chords_stop_where_the_free_region_ends(wall):
    random = np.random.default_rng(2)
    p = free_points(wall, 20_000, random)
    step = random.normal(size=p.shape) * 10 ** random.uniform(-2, 0.3, p.shape)
    shares, faces = wall.crossing(p, p + step)
    is_hit = shares <= 1
    assert 0.1 < is_hit.mean() < 0.9
    assert wall.is_near(p, p + step)[is_hit].all()
    before = (shares - 1e-5).clip(0, 1)[:, None] * step
    for share in np.linspace(0.1, 1, 8):
        assert wall.contains(p + share * before).all()
    points = (p + shares[:, None] * step)[is_hit]
    normals = wall.normals(faces[is_hit], points)
    for x, y, angle in points[wall.is_front(faces[is_hit])][:25]:
        assert wall.section(angle).boundary.distance(shapely.Point(x, y)) < 1e-8
    nudge = 1e-7 * normals / np.linalg.norm(normals, axis=1, keepdims=True)
    # Only where a plate has no thickness, as a part of the hook, are both sides free.
    is_boundary = wall.contains(points + nudge) != wall.contains(points - nudge)
    assert {wall.names[part] for part in wall.part_of(faces[is_hit][~is_boundary])} <= {"hook"}


def test_no_chord_escapes_through_a_vertex_an_edge_a_cut_or_the_seam(wall):
    random = np.random.default_rng(3)
    targets = []
    for surface in (surface for copies in wall.surfaces().values() for surface in copies):
        between_cuts = 0.3 * surface[1:] + 0.7 * surface[:-1]
        between_points = 0.3 * surface[:, 1:] + 0.7 * surface[:, :-1]
        targets += [points.reshape(-1, 3) for points in (surface, between_cuts, between_points)]
    targets = random.choice(np.concatenate(targets), 60_000)
    targets[:, 2] += wall.period * random.integers(-1000, 1000, len(targets))
    # Some chords keep a coordinate, and some graze.
    step = 0.05 * random.normal(size=targets.shape) * random.choice([0, 1e-6, 1, 1], targets.shape)
    is_free = wall.contains(targets - step)
    assert is_free.mean() > 0.1
    p = (targets - step)[is_free]
    for q in targets[is_free], (targets + step)[is_free]:
        shares, _ = wall.crossing(p, q)
        assert (shares <= 1).all()
        assert wall.is_near(p, q).all()


def test_random_walks_never_escape(wall):
    random = np.random.default_rng(4)
    p = free_points(wall, 1000, random)
    cuts = np.concatenate([body.angles for body in wall.bodies if body.fronts])
    for _ in range(200):
        q = p + 0.1 * random.normal(size=p.shape)
        q[::4, 2] = random.choice(cuts, len(q[::4]))
        is_clear = ~wall.is_near(p, q) | (wall.crossing(p, q)[0] > 1)
        p[is_clear] = q[is_clear]
        assert wall.contains(p).all()
    assert is_in_section(wall, p[:25]).all()


def test_nearness_allows_for_the_margin_and_skips_the_interior(wall):
    x, y = np.random.default_rng(5).uniform(*wall.box, (3000, 2)).T
    p = np.c_[x, y, np.full(len(x), 0.3)]
    p = p[wall.contains(p)]
    distances = shapely.distance(wall.section(0.3).boundary, shapely.points(p[:, :2]))
    is_near = wall.is_near(p, p, 0.05)
    assert is_near[distances <= 0.05].all()
    assert is_near[distances > 0.2].mean() < 0.15


@needs_public_data
def test_wendelstein_7x_is_symmetric_and_shows_the_axis_only_its_fronts():
    wall = w7x()
    assert len(wall.names) == 18
    for angle in np.radians([0, 1.5, 8, 19, 28, 36]):
        section = wall.section(angle)
        image = shapely.transform(wall.section(-angle), lambda points: points * [1, -1])
        assert (section ^ image).area < 1e-4
        assert shapely.area(shapely.get_parts(section)).min() > 1e-9
    angles, theta = np.random.default_rng(6).uniform(0, 2 * np.pi, (2, 5000))
    p = np.c_[w7x_axis(angles), angles]
    _, faces = hits(wall, p, p + 3 * np.c_[np.cos(theta), np.sin(theta), 0 * theta])
    assert wall.is_front(faces).mean() > 0.999
    assert set(wall.part_of(faces)) == set(range(18))


CLEAN = "a plate\n2 2 5 0.0 0.0\n10.0\n300.0 50.0\n320.5 -50.0\n30.0\n310.0 40.0\n330.0 -45.0\n"
SPELLINGS = {
    "clean": CLEAN,
    "windows": "\ufeff" + CLEAN.replace("\n", "\r\n").replace(" ", "\t") + "\r\n",
    "exponents": CLEAN.replace("320.5", ".3205D+03").replace("10.0\n3", "1.0d1\n3"),
    "commas": CLEAN.replace(" ", ","),
    "decimal commas": CLEAN.replace(".", ","),
    "fixed width": CLEAN.replace(" -", "-"),
    "no title": CLEAN.removeprefix("a plate\n"),
    "numbers in the title": CLEAN.replace("a plate", "7 8 9 plate"),
    "no offsets": CLEAN.replace(" 0.0 0.0", " ! cuts, points, periods"),
    "offsets": "\n2 2 5 300 -10 1.0 4\n10\n0 60\n20.5 -40\n30\n10 50\n30 -35\n",
    "decreasing, more columns": "t\n2 2 5\n30 1\n310 40 1\n330 -45 2\n10 2\n300 50 1\n320.5 -50 2",
    "FLARE": '# t; units = "m"\n# 2 2 5\n10\n3 .5\n3.205 -.5\n30\n3.1 .4\n3.3 -.45\n',
    "running on": "t\n2 2 5 0 0\n10\n300 50 320.5\n-50\n30 310 40 330 -45\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_kisslinger_file(tmp_path, spelling):
    path = tmp_path / "plate"
    path.write_bytes(SPELLINGS[spelling].encode())
    file = read_vessel(path)
    assert file.periods == 5
    assert np.degrees(file.angles) == pytest.approx([10, 30])
    assert file.points.ravel() == pytest.approx([3, 0.5, 3.205, -0.5, 3.1, 0.4, 3.3, -0.45])


@pytest.mark.parametrize(
    "text", ["# R Z\n# 2024 1 31\n2 1\n4 1\n3 2\n", "R,Z,tile\n2,1,1\n4,1,1\n3,2,2\n"]
)
def test_a_table_is_told_from_a_kisslinger_file(tmp_path, text):
    path = tmp_path / "wall.txt"
    path.write_text(text)
    assert vessel(read_vessel(path), 7).section(1).area == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a Kisslinger file"),
        ("R Z\n1.0 2.0\n", "not a Kisslinger file"),
        (CLEAN.removesuffix("330.0 -45.0\n"), "6 lines or 10 numbers, but 5 lines with 8"),
        (CLEAN.removesuffix(" -45.0\n"), "line 8: expected R and Z"),
        (CLEAN.replace("2 2 5", "999999999 999999999 5"), "or the header is wrong"),
        (CLEAN.replace("a plate", "units = ft"), "the units 'ft'"),
        (CLEAN.replace("2 2 5", "2 2 0"), "line 2: there must be at least"),
        (CLEAN.replace("5 0.0 0.0", "5 0.0"), "offsets of both"),
        (CLEAN.replace("40.0", "NaN"), "line 7 holds 'NaN'"),
        (CLEAN.replace("40.0", "4O.0"), "line 7 holds '4O.0'"),
        (CLEAN.replace("\n30.0", "\n10.0"), "must increase throughout"),
        (CLEAN.replace("30.0\n310.0 40.0", "310.0 40.0\n30.0"), "line 6: expected the angle"),
    ],
)
def test_malformed_files_are_refused(tmp_path, text, message):
    path = tmp_path / "plate"
    path.write_text(text)
    with pytest.raises(InputError, match=f"plate.*{message}"):
        read_kisslinger(path)


def with_cut(order):
    file = ellipse()
    file.points[3] = file.points[3, order]
    return file


@pytest.mark.parametrize(
    ("wall", "periods", "message"),
    [
        (ellipse(), 2, "mesh.periods: the wall does not repeat 2 times"),
        (ellipse(), 10, "mesh.periods: .* divisor"),
        (SQUARE, 0, "mesh.periods: expected a whole number"),
        (TILTED, 5, "mesh.wall: the vessel does not close: at 10°"),
        (ellipse((0, 60)), 5, "mesh.wall: .* from 0° to 60°, so they do not cover"),
        (ellipse((10, 46)), 5, "mesh.wall: .* do not cover"),
        (ellipse((0, 144)), 5, "mesh.wall: the wall covers 144°"),
        (replace(ellipse((0, 60)), angles=ellipse().angles), 5, "mesh.wall: .* the first cut"),
        (replace(ellipse((9, 36)), angles=ellipse((0, 36)).angles), 5, "0° is .* mirror image"),
        (with_cut(np.r_[0, 9, 2:9, 1, 10:25]), 5, "mesh.wall: the cut at 18° crosses itself"),
        (with_cut(np.arange(25)[::-1]), 5, "mesh.wall: .* between the cuts at 12° and 18°"),
        (SQUARE[[0, 2, 1, 3]], 5, "mesh.wall: the outline crosses itself"),
        (SQUARE - R0, 5, "mesh.wall: .* R must be positive"),
        ([[1, 0], [2, 0], [3, 0]], 5, "mesh.wall: the outline encloses nothing"),
    ],
)
def test_bad_vessels_are_refused(wall, periods, message):
    with pytest.raises(InputError, match=message):
        vessel(wall, periods)


@pytest.mark.parametrize(
    ("plates", "thickness", "message"),
    [
        (PLATES, 0, "mesh.plate_thickness: expected a positive"),
        (PLATES, np.nan, "mesh.plate_thickness: expected a positive"),
        (PLATES, 12, "mesh.plate_thickness: 12 m is more than"),
        ({"a": replace(TILTED, periods=4)}, 0.1, "mesh.periods: a does not repeat 5 times"),
        ({"a": sheet([0, 90], [[0, 0.5], [0.1, 0.5]])}, 0.1, "mesh.plates: a covers 90°"),
        ({"a": sheet([0, 9], [[0, -0.5], [0, 0.5]])}, 0.1, "mesh.plates: a touches the magnetic"),
        ({"a": sheet([0, 9], [[0, 0.5], [0, 0.5]])}, 0.1, "mesh.plates: a has no width"),
        ({"wall": TILTED}, 0.1, "mesh.plates: 'wall' names the vessel"),
    ],
)
def test_bad_plates_are_refused(plates, thickness, message):
    with pytest.raises(InputError, match=message):
        boxed(plates, thickness=thickness)


def test_only_a_plate_wholly_outside_the_vessel_gets_a_warning():
    boxed({"through": sheet([0, 9], [[-2, 0.5], [2, 0.5]])})
    with pytest.warns(OptionWarning, match="mesh.plates: far lies wholly outside"):
        boxed({"far": sheet([0, 9], [[-2, 1.5], [2, 1.5]])})


def test_a_vessel_in_metres_gets_a_warning():
    with pytest.warns(OptionWarning, match="mesh.wall: it reaches only R = 0.04 m"):
        vessel(replace(ellipse(), points=ellipse().points / 100), 5)
