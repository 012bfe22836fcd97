"""The mesh that is cut along a tokamak's flux surfaces, and the load on its wall."""

import re

import numpy as np
import pytest
import ufl
from equilibria import R0, WALL
from helpers import (
    PUBLIC,
    ROOT,
    case,
    cli,
    demo,
    difference,
    everywhere,
    integral,
    needs_public_data,
    order,
    read_csv,
    summary_in,
)
from scipy.special import j0, jn_zeros
from tokamaks import KINDS, RADIUS, heated, mirror_image, random_tokamak, round_tokamak

import apfem
from apfem.devices.wall import read_wall
from apfem.errors import OptionWarning

DIVERTOR = apfem.examples.case("divertor").with_suffix(".geqdsk")
DIII_D, SPARC = "diiid_g184833.03600", "sparc_lsn_freegs.geqdsk"
COARSE = {"mesh.spacing": 0.12, "mesh.layer": 0.02}
LINEAR = COARSE | {"equation.parallel": 1e8, "boundary.wall.transfer": "1e6 * incidence"}


@pytest.fixture(scope="module")
def divertor():
    return (equilibrium := apfem.Equilibrium(DIVERTOR)), equilibrium.mesh(0.12, 0.02)


def radius_on(mesh):
    R, Z = mesh.coordinates
    return ufl.sqrt((R - R0) ** 2 + Z**2)


@pytest.mark.ranks
@pytest.mark.parametrize("parallel", [1e12, 1e30])
def test_a_round_plasma_has_the_parabola_of_a_cylinder(parallel, shared_path):
    equilibrium, errors = apfem.Equilibrium(round_tokamak(shared_path)), []
    for spacing in 0.1, 0.04:
        mesh = equilibrium.mesh(spacing, 0.05)
        exact, wall = 300 + RADIUS**2 - radius_on(mesh) ** 2, {"wall": apfem.Value(300)}
        terms = {"parallel": parallel, "source": 4, "boundary": wall, "exact": exact}
        solution = apfem.solve(heated(equilibrium, mesh, **terms), estimate=spacing < 0.1)
        errors.append(solution.integrate((mesh.unknown - exact) ** 2) ** 0.5)
    worst = solution.errors.linf / RADIUS**2
    assert solution.scheme == "surfaces" and order(*errors, 2.5) > 1.8 and worst < 4e-3
    assert worst / 2 < solution.estimate.phi < 5 * worst
    volume = 2 * np.pi**2 * R0 * RADIUS**2
    assert solution.boundary_flux["wall"] == pytest.approx(4 * volume, rel=2e-4)


@pytest.mark.ranks
def test_it_cools_as_a_cylinder_does(shared_path):
    equilibrium = apfem.Equilibrium(round_tokamak(shared_path))
    mesh, (root,) = equilibrium.mesh(0.05, 0.05), jn_zeros(0, 1)
    x = root**2 * equilibrium.psi_norm(mesh) / 4
    bessel = 1 - x + x**2 / 4 - x**3 / 36 + x**4 / 576 - x**5 / 14400
    terms = {"source": 0, "boundary": {"wall": apfem.Value(0)}, "time": apfem.Time(0.05, 8, bessel)}
    solution = apfem.solve(heated(equilibrium, mesh, **terms))
    expected = j0(root * np.array([0, 0.5])) * np.exp(-0.05 * (root / RADIUS) ** 2)
    assert solution([[R0, 0], [R0, RADIUS / 2]]) == pytest.approx(expected, rel=0.01)


@pytest.mark.ranks
def test_it_is_refined_to_an_accuracy(shared_path):
    equilibrium = apfem.Equilibrium(round_tokamak(shared_path))
    mesh, wall = equilibrium.mesh(0.2, 0.2), {"wall": apfem.Value(0)}
    exact = RADIUS**2 - radius_on(mesh) ** 2
    problem = heated(equilibrium, mesh, source=4 * equilibrium.plasma(mesh), boundary=wall)
    problem.exact = exact
    assert apfem.solve(problem).errors.linf > 0.02 * RADIUS**2
    assert apfem.solve(problem, accuracy=0.01).errors.linf < 0.01 * RADIUS**2


def variants(mesh):
    R, Z = mesh.coordinates
    height = integral(Z * mesh.dx(degree=3)) / integral(1 * mesh.dx(degree=3))
    return {
        "sheath": {},
        "values": {"boundary": {"wall": apfem.Value(Z + mesh.incidence)}},
        "hall and drive": {"hall": 3, "drive": [Z, R, 1]},
        "floating": {"source": Z - height, "boundary": {}},
        "nonlinear": {"parallel": 1e3 * (1 + mesh.unknown**2)},
    }


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore:.*the standard scheme may lock")
@pytest.mark.parametrize(
    ("name", "degree"),
    [
        ("values", 2),
        ("sheath", 1),
        ("sheath", 3),
        ("hall and drive", 2),
        ("floating", 2),
        ("nonlinear", 2),
    ],
)
def test_at_mild_anisotropy_it_gives_what_standard_elements_do(name, degree, divertor):
    problem = heated(*divertor, **{"parallel": 1e3} | variants(divertor[1])[name])
    ours, theirs = (
        apfem.solve(problem, x, degree=degree, estimate=False) for x in ("auto", "standard")
    )
    assert ours.scheme == "surfaces" and difference(ours.phi, theirs.phi) < 1e-5
    assert ours.total_dissipation == pytest.approx(theirs.total_dissipation, rel=1e-4)


def test_a_weak_sink_sets_the_level(divertor):
    solution = apfem.solve(heated(*divertor, source=1, reaction=1e-9, boundary={}))
    assert [solution.min, solution.max] == pytest.approx([1e9, 1e9], rel=1e-9)


@pytest.mark.ranks
def test_the_parallel_flux_has_a_limit(divertor):
    strong, stronger = (apfem.solve(heated(*divertor, parallel=k)) for k in (1e16, 1e30))
    assert difference(strong.parallel_flux, stronger.parallel_flux) < 1e-4
    assert np.abs(everywhere(stronger.parallel_flux.x.array)).max() > 1e3


def test_another_field_on_that_mesh_takes_another_scheme(divertor):
    problem = heated(*divertor, direction=[0, 1], parallel=10)
    assert apfem.solve(problem).scheme == "relaxed"
    with pytest.raises(apfem.InputError, match="cut along this field"):
        apfem.solve(problem, "surfaces")


@pytest.mark.filterwarnings("ignore:.*(the last closed surface has|but its table has)")
@pytest.mark.parametrize("seed", range(12), ids=lambda seed: f"{KINDS[seed % 6]} {seed}")
def test_a_family_of_shapes_and_walls(seed, tmp_path):
    """A tooth, or an X-point that was not asked for, may bound the plasma before the header's."""
    kind, path, region = random_tokamak(tmp_path, seed)
    equilibrium = apfem.Equilibrium(path)
    solution = apfem.solve(problem := heated(equilibrium, equilibrium.mesh(0.1, 2e-3)))
    wall, targets = solution.side("wall"), equilibrium.targets(solution)
    volume = 2 * np.pi * region.centroid.x * region.area
    assert solution.integrate(1) == pytest.approx(volume, rel=1e-7)
    assert np.sum(wall["area"] / wall["R"]) / (2 * np.pi) == pytest.approx(region.length, rel=1e-7)
    power = sum(target["power"] for target in targets.values())
    assert power == pytest.approx(solution.integrate(problem.source), rel=3e-3)
    assert solution.min > -1e-3 * wall["phi"].max()
    places = {"upper": ["upper"], "double": ["lower", "upper"], "limited": ["limiter"]}
    for place in places.get(kind, ["lower"]):
        assert sum(x["power"] for n, x in targets.items() if n.startswith(place)) > 0.45 * power


@needs_public_data
@pytest.mark.parametrize(
    ("name", "power", "on_wall", "on_axis"),
    [(DIII_D, 63.41, 5.68e-4, 1.094), (SPARC, 58.21, 3.54e-4, 1.017)],
)
def test_the_limit_from_integrals_over_flux_surfaces(name, power, on_wall, on_axis, tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/tokamak.md").read_text("utf-8"), re.S)[1]
    (tmp_path / "c.toml").write_text(text)
    changes = {"field.geqdsk": str(PUBLIC / "geqdsk" / name)}
    solution = apfem.solve(apfem.load(tmp_path / "c.toml", changes))
    assert solution.boundary_flux["wall"] == pytest.approx(power, rel=0.01)
    assert solution.max == pytest.approx(on_axis, rel=0.01)
    assert solution.side("wall")["phi"].max() == pytest.approx(on_wall, rel=0.04)
    assert solution.min > -1e-3 * on_wall


@needs_public_data
@pytest.mark.filterwarnings("ignore:.*bcentr and F")
@pytest.mark.parametrize(
    "name", [DIII_D, SPARC, "compass_g13127.1050", "compassu_baseline_fiesta.geqdsk"]
)
def test_a_public_equilibrium_and_its_mirror_image(name, tmp_path):
    box = np.array([[0.58, -0.65], [1.2, -0.65], [1.2, 0.65], [0.58, 0.65]])
    spacing, found = 0.025 if "compass" in name else 0.07, []
    for path in PUBLIC / "geqdsk" / name, mirror_image(PUBLIC / "geqdsk" / name, tmp_path):
        equilibrium = apfem.Equilibrium(path)
        mesh = equilibrium.mesh(spacing, 2e-3, box if "compassu" in name else None)
        solution = apfem.solve(heated(equilibrium, mesh))
        least, targets = solution.boundary_flux["wall"] / 100, equilibrium.targets(solution)
        found.append({name: x for name, x in targets.items() if x["power"] > least})
    other = {"lower": "upper", "upper": "lower"}
    images = {re.sub("lower|upper", lambda x: other[x[0]], n): x for n, x in found[1].items()}
    assert len(images) >= 2 and images.keys() == found[0].keys()
    for name, image in images.items():
        for key in "power", "peak", "width", "width_midplane", "R":
            assert image[key] == pytest.approx(found[0][name][key], rel=0.01)


@pytest.mark.ranks
def test_a_limiter_s_layer_has_the_width_of_the_simple_scrape_off_layer(shared_path):
    """Each surface loses h T B_p / B through two sides of a rail, and conducts across its area."""
    wall = np.array([[1.1, -0.001], [1.0, -0.001], [1.0, -0.7], [2.4, -0.7], [2.4, 0.7]])
    wall = np.vstack([wall, [[1.0, 0.7], [1.0, 0.001], [1.1, 0.001]]])
    equilibrium = apfem.Equilibrium(round_tokamak(shared_path, wall))
    solution = apfem.solve(heated(equilibrium, equilibrium.mesh(0.05, 2e-3)))
    B = equilibrium.field_at([[R0 - RADIUS, 0]])[0]
    loss = 2 * 1e8 * abs(B[1]) / np.linalg.norm(B) * (R0 - RADIUS)
    width = np.sqrt(2 * np.pi * RADIUS * R0 / loss)
    targets = equilibrium.targets(solution)
    assert len(targets) == 2
    for target in targets.values():
        assert [target["width"], target["width_midplane"]] == pytest.approx([width] * 2, rel=0.03)
        assert target["eich"]["lambda_q"] == pytest.approx(width, rel=0.03)
        assert target["eich"]["misfit"] < 0.02 and "S" not in target["eich"]
        incidence = abs(B[1]) / np.linalg.norm(B)
        assert target["peak_parallel"] == pytest.approx(target["peak"] / incidence, rel=0.01)
        area = 2 * np.pi * (R0 - RADIUS) * width
        assert target["peak"] == pytest.approx(solution.boundary_flux["wall"] / 2 / area, rel=0.03)


@needs_public_data
def test_targets_do_not_depend_on_the_layer():
    equilibrium, found = apfem.Equilibrium(PUBLIC / "geqdsk" / SPARC), []
    for sizes in (0.05, 1e-2), (0.05, 1e-3):
        mesh = equilibrium.mesh(*sizes)
        sheath = {"wall": apfem.Transfer(1e6 * mesh.incidence)}
        solution = apfem.solve(heated(equilibrium, mesh, boundary=sheath))
        found.append({name: x["power"] for name, x in equilibrium.targets(solution).items()})
        wall = solution.side("wall")
        in_slot = (wall["R"] < 1.47) & (wall["Z"] < -1.09)
        assert found[-1]["lower_inner"] == pytest.approx(
            (wall["area"] * wall["flux"])[in_slot].sum(), rel=0.02
        )
    assert "lower_outer_baffle" in found[0] and found[0] == pytest.approx(found[1], abs=0.01 * 58)


def test_a_layer_that_is_not_resolved_warns(divertor):
    solution = apfem.solve(heated(*divertor, boundary={"wall": apfem.Value(0)}))
    with pytest.warns(apfem.AccuracyWarning, match="lower mesh.layer"):
        divertor[0].targets(solution)


@pytest.mark.parametrize("ranks", [1, 3])
def test_the_example_in_one_command(ranks, tmp_path):
    coarse = "--set", "mesh.spacing=0.1", "--set", "solver.estimate=false"
    run = cli("solve", apfem.examples.case("divertor"), "-o", tmp_path, *coarse, ranks=ranks)
    assert (run.returncode, run.stderr) == (0, "")
    summary, rows = summary_in(tmp_path), read_csv(tmp_path / "side_wall.csv")
    inner, outer = (summary["targets"][f"lower_{side}"] for side in ("inner", "outer"))
    assert summary["iterations"] < 25 and inner["R"] < outer["R"]
    powers = [target["power"] for target in summary["targets"].values()]
    assert sum(powers) == pytest.approx(summary["boundary_flux"]["wall"])
    below = sum(row["area"] * row["flux"] for row in rows if row["Z"] < -0.95)
    assert inner["power"] + outer["power"] == pytest.approx(below, rel=0.01)
    hottest = max(rows, key=lambda row: row["flux"])
    assert hottest["flux"] == outer["peak"] and 1 < hottest["psi_norm"] < 1.005
    length = np.linalg.norm(WALL - np.roll(WALL, 1, axis=0), axis=1).sum()
    assert rows[-1]["distance"] == pytest.approx(length, rel=0.01)
    assert {"solution.png", "side_wall.png"} < set(summary["files"])
    assert apfem.open(tmp_path).phi.max() == summary["max"]


@pytest.mark.parametrize(
    "arguments",
    [
        pytest.param(["--geqdsk", PUBLIC / "geqdsk" / DIII_D], marks=needs_public_data),
        ["--spacing", 0.05],
    ],
    ids=["DIII-D", "example"],
)
def test_the_two_point_model(arguments, tmp_path):
    _, rows = demo("two_point", tmp_path, *arguments, ranks=1 if "--geqdsk" in arguments else 2)
    rows = [row for row in rows if 1.002 < row["psi_norm"] < 1.008]
    assert len(rows) > 2
    for row in rows:
        assert row["target"] == pytest.approx(row["model_target"], rel=0.03)
        assert row["model_evenly"] < row["upstream"] < row["model_from_end"]
        assert row["upstream"] > 3 * row["target"]


@pytest.mark.parametrize("domain", ["mesh", "grid"])
def test_the_names_that_an_equilibrium_defines(domain, tmp_path):
    equilibrium = apfem.Equilibrium(round_tokamak(tmp_path))
    if domain == "mesh":
        wall = [[R0 - RADIUS, -0.7], [2.4, -0.7], [2.4, 0.7], [R0 - RADIUS, 0.7]]
        domain = equilibrium.mesh(0.04, 0.05, wall)
    else:
        axes = {"R": apfem.Axis(1.0, 2.4, 60), "Z": apfem.Axis(-0.7, 0.7, 60)}
        domain = apfem.Grid(axes, axisymmetric=True)
    solution = apfem.solve(apfem.Problem(domain, direction=[1, 0], reaction=1, source=1))
    volume = solution.integrate(equilibrium.plasma(domain))
    assert volume == pytest.approx(2 * np.pi**2 * R0 * RADIUS**2, rel=3e-3)
    exact = ufl.sqrt(3.4**2 + (0.94 * radius_on(domain)) ** 2) / domain.coordinates[0]
    assert solution.integrate(abs(equilibrium.field_strength(domain) / exact - 1)) < 2e-3 * volume


def test_they_give_way_to_the_user_s_names():
    mine = {f"parameters.{name}": 2 for name in ("plasma", "field_strength", "incidence")}
    terms = {"equation.source": "plasma * field_strength * incidence", "equation.reaction": 1}
    problem = case(LINEAR | mine | terms | {"boundary.wall.transfer": 0}, "divertor")
    assert apfem.solve(problem).max == pytest.approx(8)


@pytest.mark.ranks
@pytest.mark.parametrize("along", [None, "y"])
def test_incidence_with_any_field(along):
    axes = {"x": apfem.Axis(0, 1, 3), "y": apfem.Axis(0, 1, 3)}
    grid = apfem.Grid(axes, along, map=lambda x, y: [x + 0.75 * y, y])
    sheath = apfem.Transfer(5 * grid.incidence)
    sides = {"y_min": apfem.Value(10 * grid.incidence), "y_max": sheath}
    sides |= dict.fromkeys(["x_min", "x_max"], sheath)
    field = {} if along else {"direction": [0.75, 1]}
    solution = apfem.solve(apfem.Problem(grid, parallel=1e12, boundary=sides, **field))
    assert [solution.min, solution.max] == pytest.approx([8, 8])
    assert solution.boundary_flux["y_max"] == pytest.approx(5 * 0.8 * 8)
    assert solution.boundary_flux["x_max"] == pytest.approx(0, abs=1e-9)


def wall_file(folder, points):
    np.savetxt(folder / "wall.csv", points, delimiter=",", header="R [m],Z [m]", comments="")
    return {"mesh.wall": str(folder / "wall.csv")}


@pytest.mark.parametrize(
    "points",
    [
        WALL[::-1],
        np.repeat(WALL, 2, axis=0),
        np.roll(WALL, 5, axis=0),
        np.vstack([WALL, WALL]),
        np.vstack([WALL, 0 * WALL]),
    ],
    ids=["clockwise", "repeats", "another start", "twice", "padded"],
)
def test_a_wall_however_it_is_listed(points, tmp_path):
    ours, clean = (
        apfem.solve(case(LINEAR | x, "divertor")) for x in (wall_file(tmp_path, points), {})
    )
    assert [ours.max, ours.integrate(1)] == pytest.approx([clean.max, clean.integrate(1)], rel=1e-4)


@pytest.mark.parametrize(("header", "unit"), [("", 1), ("r (mm);z (mm)", 1000), ("Z R", 0)])
def test_a_wall_however_it_is_headed(header, unit, tmp_path):
    points, delimiter = unit * WALL if unit else WALL[:, ::-1], ";" if ";" in header else " "
    np.savetxt(tmp_path / "wall.txt", points, delimiter=delimiter, header=header)
    assert read_wall(tmp_path / "wall.txt") == pytest.approx(WALL)


def test_a_plate_of_no_thickness_is_not_dropped_in_silence(tmp_path):
    points = np.insert(WALL, 7, [[1.7, -1.05], WALL[6]], axis=0)
    with pytest.warns(OptionWarning, match="doubles back"):
        case(LINEAR | wall_file(tmp_path, points), "divertor")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (1000 * WALL, "mesh.wall: .*does not enclose the magnetic axis"),
        (WALL[[0, 7, 3, 10, 5, 8]], "mesh.wall: .*crosses itself|mesh.wall: .*in order"),
        (WALL[:2], "mesh.wall: a wall has from 3"),
        (WALL * [1, 1.3], "mesh.wall: the wall reaches"),
        ({"mesh.wall": "nowhere.csv"}, "mesh.wall: .*nowhere.csv"),
        ({"field.geqdsk": "tokamak.geqdsk"}, "mesh.wall: tokamak.geqdsk has no wall"),
        ({"mesh.spacing": 0}, "mesh.spacing: it must be a positive"),
        ({"mesh.spacing": 1e-6}, "mesh.spacing: .* nodes"),
        ({"mesh.spacing": 1e-300}, "mesh.spacing: .* nodes"),
        ({"mesh.spacing": 5e-324}, "mesh.spacing: .* nodes"),
        ({"mesh.spacing": 50}, "mesh.spacing: 50 m is far larger than the wall"),
        ({"mesh.spacing": 1e300}, "mesh.spacing: .* far larger than the wall"),
        ({"mesh.layer": 1e300}, "mesh.layer: it must be from"),
        ({"mesh.layer": 1e-9}, "mesh.layer: it must be from"),
        ({"mesh.file": "a.msh"}, "exactly one of file, spacing"),
        ({"field": {"direction": [1, 0]}}, "mesh.spacing needs field.geqdsk"),
        ({"equation.source": "incidence"}, "equation.source: incidence .* only in a boundary"),
        ({"equation.source": "z"}, "unknown name 'z'; did you mean 'Z'"),
        ({"boundary.wall.transfer": "-incidence"}, "boundary.wall.transfer: .*negative"),
    ],
)
def test_bad_input(changes, message, tmp_path):
    changes = changes if isinstance(changes, dict) else wall_file(tmp_path, changes)
    with pytest.raises(apfem.InputError, match=message):
        apfem.solve(case(LINEAR | changes, "divertor"))


def test_the_manual_s_program():
    text = (ROOT / "docs/tokamak.md").read_text("utf-8")
    exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names := {})
    assert list(names["targets"]) == ["lower_inner", "lower_outer"]
