"""Meshes in separate pieces."""

import pytest
import ufl
from boxes import Box, boxes
from dolfinx import fem
from helpers import ROOT, case
from ufl import pi, sin

import apfem
from apfem.errors import OptionWarning

CASE = ROOT / "tests/data/inputs/two_pieces.toml"
SIDES = "x_min", "x_max", "y_min", "y_max"


def pair(folder, size=1.0, cells=(8, 8), corner=(2, 0), periodic=""):
    return boxes(folder, Box(cells[0], name="a_"), Box(cells[1], periodic, corner, size, "b_"))


def by_piece(mesh, first, second):
    first, second = (fem.Constant(mesh.mesh, float(x)) for x in (first, second))
    return ufl.conditional(mesh.coordinates[0] < 1.5, first, second)


def islands(mesh, size=1.0, conductivity=1.0, height=1.0, level=0.0, drift=0.0, epsilon=1e-10):
    """Closed lines in each piece, with φ = ψ in the first and level + height ψ in the second."""
    x, y = mesh.coordinates
    width, k = by_piece(mesh, 1, size), by_piece(mesh, 1, conductivity)
    u, v = (x - by_piece(mesh, 0, 2)) / width, y / width
    psi, drift = sin(pi * u) * sin(pi * v), by_piece(mesh, 0, drift)
    du, dv = ufl.cos(pi * u) * sin(pi * v), sin(pi * u) * ufl.cos(pi * v)
    sides = {f"a_{side}": apfem.Value(0) for side in SIDES}
    sides |= {f"b_{side}": apfem.Value(level) for side in SIDES}
    return apfem.Problem(
        mesh,
        direction=[drift * du - dv, du + drift * dv],
        epsilon=epsilon,
        parallel=k,
        perpendicular=k,
        source=2 * pi**2 * psi * k * by_piece(mesh, 1, height) / width**2,
        boundary=sides,
    )


@pytest.mark.ranks
@pytest.mark.checked
def test_two_plates():
    solution = apfem.solve(case(example=CASE))
    assert solution([[0.5, 0.3], [2.5, 0.3]]) == pytest.approx([0.125, 0.25])
    assert solution.boundary_flux == pytest.approx({"left": 1.5, "right": 1.5})


@pytest.mark.ranks
@pytest.mark.parametrize(
    "second",
    [
        {"size": 1e-4},
        {"size": 1e4},
        {"conductivity": 1e9},
        {"height": 1e-8},
        {"height": 1e8, "conductivity": 1e-9},
        {"level": 1e5},
    ],
    ids=str,
)
def test_a_piece_is_solved_alike_whatever_lies_beside_it(second, shared_path):
    size = second.get("size", 1)
    solution = apfem.solve(islands(pair(shared_path, size, (12, 12)), **second))
    ours, theirs = solution([[0.5, 0.5], [2 + size / 2, size / 2]])
    assert ours == pytest.approx(1, abs=1e-3)
    assert (theirs - second.get("level", 0)) / second.get("height", 1) == pytest.approx(ours)


@pytest.mark.ranks
@pytest.mark.checked
@pytest.mark.parametrize("second", [{"height": 1e-6}, {"level": 1e4}], ids=str)
def test_a_wide_range_hides_no_error_of_another_piece(second, shared_path):
    assert apfem.solve(islands(pair(shared_path, cells=(12, 12)), **second)).estimate.phi < 0.01
    with pytest.warns(apfem.AccuracyWarning, match=r"estimated error.*near x = 2\.|is wrong here"):
        apfem.solve(islands(pair(shared_path, cells=(12, 2)), **second), degree=2)


@pytest.mark.ranks
@pytest.mark.checked
def test_a_slow_drift_is_found_in_a_small_piece(shared_path):
    mesh = pair(shared_path, 1e-2, (12, 12))
    with pytest.warns(apfem.AccuracyWarning, match=r"line through x = 2\.00.* misses its start"):
        apfem.solve(islands(mesh, 1e-2, drift=1e-7, epsilon=1e-15))


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["auto", "standard", "galerkin", "micro-macro"])
@pytest.mark.parametrize("sides", [{"a_x_min": apfem.Value(0)}, {}], ids=["one", "neither"])
def test_a_piece_that_nothing_holds_is_named(sides, scheme, shared_path):
    problem = apfem.Problem(pair(shared_path), direction=[0, 1], boundary=sides)
    place = "2" if sides else "0"
    with pytest.raises(
        apfem.InputError, match=rf"2 pieces.*level of φ in the one at x = {place}\."
    ):
        apfem.solve(problem, scheme)


@pytest.mark.ranks
def test_a_mesh_made_in_python_is_held_to_the_same(shared_path):
    mesh = apfem.Mesh(pair(shared_path).mesh)
    reaction = ufl.conditional(mesh.coordinates[0] < 1.5, 1, 0)
    with pytest.raises(apfem.InputError, match=r"in the one at x = 2\."):
        apfem.solve(apfem.Problem(mesh, direction=[0, 1], reaction=reaction, source=1))


@pytest.mark.ranks
@pytest.mark.parametrize("strength", [1e-10, 1.0])
def test_a_weak_sink_sets_the_level_of_its_own_piece(strength, shared_path):
    mesh = pair(shared_path, periodic="y")
    problem = apfem.Problem(
        mesh,
        direction=[0, 1],
        epsilon=1e-8,
        reaction=by_piece(mesh, 0, strength),
        source=by_piece(mesh, 2, 3 * strength) + by_piece(mesh, 0, 1) * (mesh.coordinates[0] - 2.5),
        boundary={"a_x_min": apfem.Value(0)},
    )
    assert apfem.solve(problem)([[1, 0.5], [2.5, 0.5]]) == pytest.approx([1, 3], rel=1e-4)


@pytest.mark.ranks
def test_storage_alone_holds_a_piece(shared_path):
    mesh = pair(shared_path)
    problem = apfem.Problem(
        mesh, direction=[0, 1], source=by_piece(mesh, 1, -2), time=apfem.Time(3, 2)
    )
    assert apfem.solve(problem)([[0.5, 0.5], [2.5, 0.5]]) == pytest.approx([3, -6])


@pytest.mark.ranks
def test_newtons_method_goes_on_until_a_faint_piece_has_converged(shared_path):
    mesh = pair(shared_path)
    sides = {"a_x_min": apfem.Value(1e11), "b_x_min": apfem.Value(0)}
    k = 1 + by_piece(mesh, 0, 1) * mesh.unknown
    problem = apfem.Problem(
        mesh, direction=[0, 1], perpendicular=k, source=by_piece(mesh, 0, 8), boundary=sides
    )
    assert apfem.solve(problem)([3, 0.5]) == pytest.approx(2, abs=1e-4)  # φ + φ² / 2 = 4


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("corner", "size"),
    [((1, 0), 1), ((1, 0.3), 1), ((1, 0.51), 1e-3), ((0.4, 0.4), 0.05), ((1, 1), 1), ((0, 0), 1)],
    ids=["face to face", "shifted", "small", "inside", "corner to corner", "twice"],
)
def test_pieces_that_touch_or_overlap_are_refused(corner, size, shared_path):
    with pytest.raises(apfem.InputError, match=r"boxes\.msh: .* at x = .* pieces touch or overlap"):
        pair(shared_path, size, corner=corner)


@pytest.mark.ranks
def test_a_narrow_gap_is_no_contact_until_it_closes(shared_path):
    mesh = pair(shared_path, corner=(1.002, 0)).mesh
    mesh.geometry.x[mesh.geometry.x[:, 0] > 1.001, 0] -= 0.002
    with pytest.warns(OptionWarning, match="pieces touch"):
        apfem.Mesh(mesh)
