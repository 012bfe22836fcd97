"""Gmsh meshes, sound and faulty."""

import dolfinx
import numpy as np
import pytest
from helpers import PUBLIC, ROOT, WORLD, case, cli, needs_public_data, read_vtk

import apfem
from apfem import examples
from apfem.errors import OptionWarning
from apfem.io.formats.paraview import write_paraview

DATA = ROOT / "tests/data"
TOKAMAK = examples.FOLDER / "tokamak.geqdsk"


def on_mesh(path, direction, boundary, **equation):
    keys = {"grid": None, "mesh.file": str(path), "field": {"direction": direction}}
    return keys | {"equation": {"epsilon": 1e-15, "source": 1} | equation, "boundary": boundary}


@pytest.mark.ranks
@pytest.mark.parametrize("path", sorted(DATA.glob("*.msh")), ids=lambda path: path.stem)
def test_every_kind_of_gmsh_file(path, shared_path):
    walls = {"cold floor": {"value": 0}, "13": {"value": 0}}
    solution = apfem.solve(case(on_mesh(path, [1, 0, 0], walls, exact="y * (1 - y) / 2")))
    assert solution.errors.linf < 1e-9
    assert solution.boundary_flux == pytest.approx({"cold floor": 0.5, "13": 0.5, "walls": 1})

    write_paraview(shared_path / "out.vtkhdf", solution)
    grid = read_vtk(shared_path / "out.vtkhdf")
    y = grid.Points[:, 1]
    assert grid.PointData["phi"] == pytest.approx(y * (1 - y) / 2, abs=1e-9)
    assert (grid.CellData["Area"] + grid.CellData["Volume"]).sum() == pytest.approx(1)


def test_overlapping_conditions_are_refused():
    walls = {"walls": {"value": 0}, "11": {"flux": 1}}
    with pytest.raises(apfem.InputError, match="overlaps"):
        case(on_mesh(DATA / "triangles1.msh", [1, 0], walls))


@pytest.mark.parametrize(
    "path", [*sorted(DATA.glob("*1.msh")), TOKAMAK], ids=lambda path: path.stem
)
def test_a_truncated_or_foreign_file_is_named(path, tmp_path):
    whole = path.read_bytes()
    read, other = (apfem.read_mesh, apfem.Equilibrium)[:: 1 if path.suffix == ".msh" else -1]
    for length in np.linspace(0, len(whole) - 30, 25).astype(int):
        (tmp_path / "cut").write_bytes(whole[:length])
        with pytest.raises(apfem.InputError, match="cut"):
            read(tmp_path / "cut")
    with pytest.raises(apfem.InputError, match=path.name):
        other(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mesh_that_an_editor_saved_again(tmp_path, encoding):
    text = (DATA / "triangles2.msh").read_text()
    (tmp_path / "saved.msh").write_text(text, encoding=encoding, newline="\r\n")
    clean, saved = apfem.read_mesh(DATA / "triangles2.msh"), apfem.read_mesh(tmp_path / "saved.msh")
    assert np.array_equal(clean.mesh.geometry.x, saved.mesh.geometry.x)
    assert list(saved.sides) == ["cold floor", "13", "walls"]


def test_a_bad_mesh_ends_every_rank_with_status_2(tmp_path):
    (tmp_path / "bad.msh").write_bytes((DATA / "triangles2.msh").read_bytes()[:900])
    (tmp_path / "case.toml").write_text('[mesh]\nfile = "bad.msh"\n[field]\ndirection = [1, 0]\n')
    run = cli("solve", "case.toml", cwd=tmp_path, ranks=2)
    assert run.returncode == 2 and run.stderr.count("bad.msh") == 1 and "truncated" in run.stderr


@needs_public_data
@pytest.mark.ranks
# The divertor has doubled X-points and stray facets, and its field stops short of its walls.
@pytest.mark.filterwarnings("ignore:.*(has a seam|beyond the hull|holds there too)")
def test_the_public_meshes():
    zero, folder = {"value": 0}, PUBLIC / "mesh"
    square = folder / "aniso_diffusion_DeluzetNarski.msh"
    keys = on_mesh(square, [1, 0], {"11": zero, "13": zero}, exact="y * (1 - y) / 2")
    assert apfem.solve(case(keys)).errors.linf < 1e-9

    disc = folder / "fipy_anisotropy.msh"
    keys = on_mesh(disc, ["-y", "x"], {"boundary": zero}, exact="(1 - x^2 - y^2) / 4")
    # Its straight edges cut the circular lines, which a mesh of order 2 would not.
    assert apfem.solve(case(keys)).errors.linf < 1e-3

    walls = {"core": {"value": 300}} | dict.fromkeys("6789", zero)
    keys = on_mesh(folder / "mastu_cd_45470.msh", ["Bx", "By", "Bz"], walls, source=0)
    keys["table"] = [{"file": str(folder / "mastu_B.pts"), "at": {"x": "x", "y": "y"}}]
    solution = apfem.solve(case(keys))
    fluxes = solution.boundary_flux
    assert (solution.min, solution.max) == pytest.approx((0, 300), abs=3)
    assert fluxes["core"] < 0 and sum(fluxes.values()) == pytest.approx(0, abs=1e-6)
    # No line joins the core to a wall, so the flux levels off as ε falls.
    keys["equation"]["epsilon"] = 1e-11
    assert apfem.solve(case(keys)).boundary_flux["core"] == pytest.approx(fluxes["core"], rel=1e-3)


def across(name, boundary=None, folder=DATA / "meshes", **equation):
    """Heat flows from right to left, across the field."""
    sides = boundary or {"left": {"value": 0}, "right": {"value": 1}}
    keys = on_mesh(folder / f"{name}.msh", [0, 0, 1], sides, **{"source": 0} | equation)
    return apfem.solve(case(keys))


@pytest.mark.ranks
@pytest.mark.parametrize(
    "name", ["mixed_curved", "parametric_22", "parametric_22_binary", "parametric_41"]
)
def test_unusual_but_sound_files(name):
    assert across(name, source=2, exact="x * (2 - x)").errors.linf < 1e-9


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("folded", r"folded.msh: it folds over at x = 0\.\d+, y"),
        ("tangled", "tangled.msh: the cell at .* is tangled"),
    ],
)
def test_a_faulty_mesh_is_refused(name, message):
    with pytest.raises(apfem.InputError, match=message):
        across(name, {"top": {"value": 1}})


@pytest.mark.ranks
def test_periodic_sides_may_be_given_conditions():
    assert across("periodic_41", exact="x").errors.linf < 1e-9
    with pytest.warns(apfem.AccuracyWarning, match=r"\$Periodic"):
        across("periodic_41", {"boundary": {"value": 1}})


def box(kind):
    cell = dolfinx.mesh.CellType[kind]
    if kind.endswith("hedron"):
        return dolfinx.mesh.create_unit_cube(WORLD, 4, 4, 4, cell)
    return dolfinx.mesh.create_unit_square(WORLD, 4, 4, cell)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_fold_is_found_in_any_cell_at_any_scale(kind):
    mesh = box(kind)
    x = mesh.geometry.x
    is_middle = np.isclose(x[:, : mesh.topology.dim], 0.5).all(axis=1)
    x *= [1e-9, 1e-3, 1e4]
    apfem.Mesh(mesh)
    x[is_middle, 0] = 0.8e-9
    with pytest.raises(apfem.InputError, match="folds over"):
        apfem.Mesh(mesh)


@pytest.mark.ranks
@pytest.mark.parametrize("shift", [0, 0.03])
def test_a_seam_is_warned_of_even_if_its_nodes_do_not_match(shift):
    with pytest.warns(OptionWarning, match=r"seam at x = 0\.5,"):
        mesh = apfem.read_mesh(DATA / "meshes/seam.msh").mesh
    x, numbers = mesh.geometry.x, mesh.geometry.input_global_indices
    is_on_seam = np.isclose(x[:, 0], 0.5) & (x[:, 1] > 0) & (x[:, 1] < 1)
    x[is_on_seam, 1] += shift * np.cos(numbers[is_on_seam])
    with pytest.warns(OptionWarning, match="seam"):
        apfem.Mesh(mesh)


@pytest.mark.ranks
def test_a_value_holds_on_a_group_inside_the_domain():
    sides = {"left": {"value": 0}, "electrode": {"value": 1}}
    with pytest.warns(OptionWarning, match="holds there too"):
        solution = across("half_inside", sides, exact="min(2 * x, 1)")
    assert solution.errors.linf < 1e-9
    fluxes = solution.boundary_flux
    assert (fluxes["left"], fluxes["electrode"]) == pytest.approx((2, -2))
    with pytest.warns(apfem.AccuracyWarning, match="That part is left out"):
        assert across("half_inside", sides | {"electrode": {"flux": -1}}).max == pytest.approx(1)


def test_groups_that_save_all_lost_are_explained():
    with (
        pytest.warns(OptionWarning, match="SaveAll"),
        pytest.raises(apfem.InputError, match=r"boundary\.left.*SaveAll"),
    ):
        across("save_all_22")


def renamed(folder, *changes):
    text = (DATA / "meshes/parametric_22.msh").read_text()
    for old, new in changes:
        text = text.replace(old, new)
    (folder / "renamed.msh").write_text(text)
    return "renamed"


def test_a_name_outranks_a_number_and_may_have_several_groups(tmp_path):
    name = renamed(tmp_path, ('1 2 "right"\n', ""), ('"left"', '"2"'), ('"top"', '"bottom"'))
    solution = across(name, {"2": {"value": 0}, "#2": {"value": 1}}, tmp_path, exact="x")
    assert solution.errors.linf < 1e-9
    assert solution.boundary_flux == pytest.approx({"2": 1, "#2": -1, "bottom": 0})
    assert across(name, {"bottom": {"value": 0}}, tmp_path, source=8).max < 1 + 1e-9


def test_a_group_called_boundary_that_is_not_all_of_it(tmp_path):
    name = renamed(tmp_path, ('"left"', '"boundary"'))
    with pytest.warns(OptionWarning, match="goes by its number, 4"):
        assert across(name, {"4": {"value": 0}}, tmp_path, source=2).max == pytest.approx(1)
