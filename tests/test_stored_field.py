"""Stored results as a coefficient, against the closed forms that were stored."""

import json
import shutil
from functools import partial

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy
import ufl
from boxes import Box, boxes
from helpers import ROOT, WORLD, order
from test_release import copy

import apfem
from apfem.fem.evaluator import Evaluator
from apfem.io.geqdsk import read_geqdsk
from apfem.io.stored_array import NoSuchArrayError
from apfem.io.stored_field import stored_digest
from apfem.model.sampled import Sampled
from apfem.runtime.parallel import largest, on_root, total

pytestmark = pytest.mark.ranks
TAU = 2 * np.pi
KINDS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
GEQDSK = apfem.examples.case("divertor").with_suffix(".geqdsk")
RELEASES = ROOT / "tests/releases"


def wave(domain):
    """It has the period 1 on every axis."""
    return 2 + sum(ufl.sin(TAU * x + i + 1) for i, x in enumerate(domain.coordinates))


def store(domain, folder, formula=wave, degree=1, scheme="standard", **terms):
    """The state at t = 0, which has the formula's own values at the nodes."""
    if not domain.is_lumped and not domain.placement.depth:
        terms = {"direction": [1, 0, 0]} | terms
    problem = apfem.Problem(domain, time=apfem.Time(1, 1, formula(domain)), **terms)
    state = apfem.Solver(problem, scheme, degree=degree, estimate=False).initial()
    apfem.save(state, folder, plot=False)
    return state


def on_nodes(domain, expression, degree=1):
    return Evaluator(domain, {}).at_nodes(expression, domain.space(degree))


def error(domain, folder, formula=wave, degree=1):
    found = on_nodes(domain, apfem.stored_field(domain, folder), degree)
    return largest(domain.comm, np.abs(found - on_nodes(domain, formula(domain), degree)))


def square(cells=4, size=1.0, names="xy", periodic=False, **more):
    axes = {name: apfem.Axis(0, size, cells, periodic=periodic) for name in names}
    return apfem.Grid(axes, **more)


def graded(cells, dim, comm=WORLD):
    steps = np.linspace(0, 1, cells + 1)
    axes = {
        "x": apfem.Axis(points=1 + steps * (1 + steps) / 2),
        "y": apfem.Axis(points=steps * (3 - steps) / 2, periodic=True),
        "z": apfem.Axis(0, 1, cells),
    }
    if dim == 2:
        return apfem.Grid({"x": axes["x"], "y": axes["y"]}, map=apfem.Cylinder(), comm=comm)
    return apfem.Grid(axes, comm=comm)


def warped(kind, cells, comm=WORLD):
    """The unit box, with no cell that is a parallelogram."""
    cell = dolfinx.mesh.CellType[kind]
    if kind.endswith("hedron"):
        mesh = dolfinx.mesh.create_unit_cube(comm, cells, cells, cells, cell)
    else:
        mesh = dolfinx.mesh.create_unit_square(comm, cells, cells, cell)
    x = mesh.geometry.x[:, : mesh.topology.dim]
    x += 0.08 * np.sin(np.pi * x).prod(axis=1, keepdims=True)
    return apfem.Mesh(mesh)


def ring(cells, shape_degree):
    """A quarter of 1 < r < 2. All of its cells are curved, if their shape has the degree 2."""
    flat = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[1, 0], [2, TAU / 4]], [cells, cells])
    space = dolfinx.fem.functionspace(flat, ("Lagrange", shape_degree))
    r, angle, _ = space.tabulate_dof_coordinates().T
    own = slice(None if WORLD.rank == 0 else 0)
    points = np.c_[r * np.cos(angle), r * np.sin(angle)][own]
    shape = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", shape_degree, shape=(2,)))
    return apfem.Mesh(dolfinx.mesh.create_mesh(WORLD, space.dofmap.list[own], shape, points))


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 1), (2, 3), (3, 1)])
def test_a_grid_comes_back_exactly_and_converges_on_another(dim, degree, shared_path):
    errors = []
    for cells in 10, 20:
        grid = graded(cells, dim)
        store(grid, shared_path, degree=degree)
        assert error(grid, shared_path, degree=degree) < 1e-13
        errors.append(error(graded(17, dim), shared_path, degree=2))
    assert errors[1] < [0.08, 2e-3, 4e-5][degree - 1]
    assert order(*errors) > degree + 0.6


@pytest.mark.parametrize("degree", [2, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_a_mesh_comes_back_exactly_and_converges_on_another(kind, degree, shared_path):
    def gentle(domain):
        return ufl.sin(sum(domain.coordinates))

    other = square(11, names="xyz" if kind.endswith("hedron") else "xy")
    errors = []
    for cells in 4, 8:
        mesh = warped(kind, cells)
        store(mesh, shared_path, gentle, degree)
        assert error(mesh, shared_path, gentle, degree) < 1e-13
        errors.append(error(other, shared_path, gentle))
    assert errors[1] < [0.04, 1e-3][degree - 1]
    assert order(*errors) > degree + 0.6


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_cubic_cells_hold_a_cubic(kind, shared_path):
    def cubic(domain):
        x, y = domain.coordinates
        return x**3 + 2 * x * y**2 - y

    cell = dolfinx.mesh.CellType[kind]
    mesh = apfem.Mesh(dolfinx.mesh.create_unit_square(WORLD, 3, 3, cell))
    store(mesh, shared_path, cubic, 3)
    assert error(square(13), shared_path, cubic) < 1e-13


def test_the_number_of_ranks_does_not_matter(shared_path):
    for make in (lambda comm: graded(6, 3, comm)), (lambda comm: warped("triangle", 6, comm)):
        if WORLD.rank == 0:
            store(make(MPI.COMM_SELF), shared_path, degree=2)
        assert error(make(WORLD), shared_path, degree=2) < 1e-13
        store(make(WORLD), shared_path, degree=2)
        assert error(make(MPI.COMM_SELF), shared_path, degree=2) < 1e-13
        WORLD.Barrier()


def test_a_traced_mesh_of_one_rank_comes_back_on_all(shared_path):
    if WORLD.rank == 0:
        store(slab(12, 4, MPI.COMM_SELF), shared_path, helix, 1, "traced", direction=[1, 0.13, 1])
    assert traced_error(slab(12, 4), shared_path, [1, 0.13, 1]) < 1e-12


@pytest.mark.parametrize("name", ["hexahedra2", "tetrahedra1", "quadrilaterals1", "triangles2"])
def test_a_mesh_from_gmsh_holds_a_quadratic(name, shared_path):
    def quadratic(domain):
        return sum(domain.coordinates) ** 2

    mesh = apfem.read_mesh(ROOT / f"tests/data/{name}.msh")
    store(mesh, shared_path, quadratic, 2)
    assert error(square(7, names=mesh.names), shared_path, quadratic) < 1e-10


def test_a_periodic_mesh_has_its_seam(shared_path):
    mesh = boxes(shared_path, Box(16, periodic="xy"))
    store(mesh, shared_path / "results", degree=2)
    assert error(mesh, shared_path / "results", degree=2) < 1e-13
    assert error(square(23, periodic=True), shared_path / "results") < 1e-3


def test_curved_cells_keep_their_order_and_a_wall_takes_the_nearest_value(shared_path):
    def radius(domain):
        x, y = domain.coordinates
        return ufl.ln(x * x + y * y)

    errors = []
    for cells in 4, 8:
        store(ring(cells, 2), shared_path, radius, 2)
        errors.append(error(ring(19, 2), shared_path, radius, 2))
    assert errors[1] < 4e-4
    assert order(*errors) > 2.6

    store(ring(3, 1), shared_path, radius)
    fine = ring(19, 1)
    values = on_nodes(fine, apfem.stored_field(fine, shared_path))
    r = np.sqrt(np.exp(on_nodes(fine, radius(fine))))
    assert values[r > 2 - 1e-9] == pytest.approx(np.log(4), abs=1e-13)


def test_thin_cells_keep_a_layer_on_the_flux_surfaces(shared_path):
    equilibrium = apfem.Equilibrium(GEQDSK)
    mesh = equilibrium.mesh(spacing=0.1, layer=0.002)
    other = equilibrium.mesh(spacing=0.07, layer=0.005)

    def layer(mesh):
        return ufl.tanh((equilibrium.psi_norm(mesh) - 1) / 0.002)

    state = store(mesh, shared_path, layer, 1, "surfaces", direction=equilibrium.direction(mesh))
    assert error(mesh, shared_path, layer) < 1e-13
    points = on_nodes(other, ufl.as_vector(other.coordinates))
    found = on_nodes(other, apfem.stored_field(other, shared_path))
    assert found == pytest.approx(state(points), abs=1e-8)


def slab(cells, planes, comm=WORLD, height=1):
    axes = {
        "z": apfem.Axis(1, 2, planes, periodic=True),
        "x": apfem.Axis(0, 1, cells),
        "y": apfem.Axis(-0.3, height - 0.3, cells, periodic=True),
    }
    return apfem.Grid(axes, comm=comm)


def helix(domain):
    """Its crests go a quarter of the way round y from plane to plane, as the field does."""
    z, x, y = domain.coordinates
    return x + ufl.sin(TAU * (y - z))


def traced_error(grid, folder, direction):
    time = apfem.Time(1, 1, apfem.stored_field(grid, folder))
    problem = apfem.Problem(grid, direction=direction, time=time)
    state = apfem.Solver(problem, "traced").initial()
    return largest(WORLD, state.at_nodes(abs(grid.unknown - helix(grid))))


@pytest.mark.parametrize(("drift", "ceiling", "least_order"), [(0, 0.03, 1.5), (0.13, 0.2, 0.7)])
def test_other_planes_are_reached_along_the_field(drift, ceiling, least_order, shared_path):
    """With a drift the lines end on the walls."""
    direction = [1, drift, 1]
    errors = []
    for cells in 12, 36:
        store(slab(cells, 4), shared_path, helix, 1, "traced", direction=direction)
        assert traced_error(slab(cells, 4), shared_path, direction) < 1e-12
        errors.append(traced_error(slab(20, 7), shared_path, direction))
    assert errors[1] < ceiling
    assert order(*errors, 3) > least_order


def test_a_grid_and_a_traced_mesh_start_one_another(shared_path):
    direction = [1, 0, 1]
    store(slab(12, 12), shared_path, helix, 2)
    assert traced_error(slab(10, 4), shared_path, direction) < 5e-3
    store(slab(20, 16), shared_path, helix, 1, "traced", direction=direction)
    with pytest.warns(apfem.AccuracyWarning, match="straight from plane to plane"):
        assert error(slab(9, 9), shared_path, helix) < 0.1
    with pytest.raises(apfem.InputError, match=r"in y, and this one spans 0\.95"):
        apfem.stored_field(slab(9, 9, height=0.95), shared_path)


def test_a_device_on_other_planes(shared_path):
    device = apfem.Device(equilibrium=apfem.Equilibrium(GEQDSK), periods=12)

    def flux(mesh):
        R, _, Z = mesh.coordinates
        return Sampled(mesh, [R, Z], lambda rows: spline.ev(*rows.T))

    file = read_geqdsk(GEQDSK)
    spline = scipy.interpolate.RectBivariateSpline(file.R, file.Z, file.psi / np.ptp(file.limits))
    other = device.mesh(0.13, layer=0.1, planes=5)
    errors = []
    for spacing, planes in (0.2, 4), (0.1, 8):
        mesh = device.mesh(spacing, layer=spacing, planes=planes)
        store(mesh, shared_path, flux, 1, "traced")
        assert error(mesh, shared_path, flux) < 1e-12
        misses = on_nodes(other, apfem.stored_field(other, shared_path) - flux(other))
        errors.append(total(WORLD, np.abs(misses)) / other.count_nodes(1))
    assert errors[1] < 1e-3
    assert order(*errors) > 1.5
    assert largest(WORLD, np.abs(misses)) < 0.04  # on the wall, where the nearest node is taken

    other = apfem.Device(equilibrium=apfem.Equilibrium(GEQDSK), periods=11).mesh(0.2, layer=0.1)
    with pytest.raises(apfem.InputError, match=r"span 0\.5235988 in angle"):
        apfem.stored_field(other, shared_path)


def test_the_shell_has_its_pole_and_its_radius(shared_path):
    def shell(cells, start=0.0, radius=6.5e6):
        turn = apfem.Axis(start, start + TAU, 2 * cells, periodic=True)
        axes = {"latitude": apfem.Axis(1, TAU / 4, cells), "longitude": turn}
        return apfem.Grid(axes, map=apfem.Shell(radius))

    def tilt(domain):
        return domain.position[0] / 6.5e6

    store(shell(12), shared_path, tilt, 2, capacity=2)
    assert error(shell(7, start=-np.pi), shared_path, tilt, 2) < 1e-4
    with pytest.raises(apfem.InputError, match="another domain: their map puts latitude = "):
        apfem.stored_field(shell(7, radius=6.6e6), shared_path)


def test_a_run_starts_from_the_last_state_of_the_folder_that_it_replaces(shared_path):
    def decay(cells, initial):
        grid = square(cells, along="y")
        time = apfem.Time(0.05, 10, initial(grid))
        problem = apfem.Problem(grid, boundary={"boundary": apfem.Value(0)}, time=time)
        on_root(WORLD, partial(shutil.rmtree, shared_path / "run", ignore_errors=True))
        solution = apfem.solve(problem, degree=2, estimate=True)
        apfem.save(solution, shared_path / "run", plot=False)
        return solution

    decay(8, lambda grid: ufl.product([ufl.sin(np.pi * x) for x in grid.coordinates]))
    solution = decay(10, lambda grid: apfem.stored_field(grid, shared_path / "run"))
    assert solution.max == pytest.approx(np.exp(-2 * np.pi**2 * 0.1), rel=1e-3)
    assert solution.estimate.phi < 1e-2


def test_a_guess_saves_iterations(shared_path):
    def heated(grid):
        cold = {"x_min": apfem.Value(0.1)}
        return apfem.Problem(grid, perpendicular=grid.unknown**2.5, source=9, boundary=cold)

    first = apfem.solve(heated(square(8, along="y")))
    apfem.save(first, shared_path, plot=False)
    grid = square(8, along="y")
    second = apfem.solve(heated(grid), guess=apfem.stored_field(grid, shared_path))
    assert second.iterations <= 2 < first.iterations
    assert second.max == pytest.approx(first.max)


@pytest.mark.parametrize(
    "name",
    [
        *("ef2ac2b/steady", "ef2ac2b/transient", "ef2ac2b/mesh", "ef2ac2b/killed-transient"),
        *("6d1bcbd/steady", "6d1bcbd/chosen", "6d1bcbd/regions", "6d1bcbd/limiter"),
    ],
)
def test_the_results_of_earlier_releases(name, shared_path):
    source = RELEASES / name.replace("/", "/stored/")
    folder = on_root(WORLD, lambda: copy(source, shared_path / "old"))
    field = apfem.stored_field(apfem.load(folder / "solved.toml").domain, folder)
    with np.load(folder / "solution.npz") as file:
        assert field.data(file["coordinates"]) == pytest.approx(file["phi"], rel=1e-13)
    if name == "ef2ac2b/mesh":  # whose last state is a quadratic
        x, y = field.domain.mesh.geometry.x[field.domain.mesh.geometry.dofmaps[0], :2].T.mean(1)
        exact = 1 + (x - 2 * y) + 1.3 * (x - 2 * y) ** 2
        assert field.data(np.c_[x, y]) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("is_grid", [True, False])
def test_another_domain_is_refused(is_grid, shared_path):
    store(square(8) if is_grid else warped("triangle", 8), shared_path)
    moved = {"x": apfem.Axis(0.1, 1.1, 4), "y": apfem.Axis(0, 1, 4)}
    others = {
        "their axes are x, y, and not y, x": square(names="yx"),
        "their axes are x, y, and not x, y, z": square(names="xyz"),
        "they span 1 in x, and this one spans 100": square(size=100),
        "they span 1 in x, and this one spans 0.01": square(size=0.01),
        "they do not reach x = 1.1": apfem.Grid(moved),
        "their map puts": square(map=lambda x, y: [x, 2 * y]),
    }
    for fault, domain in others.items():
        with pytest.raises(apfem.InputError, match=f"{shared_path}: .* another domain: {fault}"):
            apfem.stored_field(domain, shared_path)


def test_a_folder_without_a_whole_solution_is_refused(shared_path):
    mesh = warped("triangle", 3)
    good = shared_path / "good"
    store(mesh, good)
    summary = json.loads((good / "summary.json").read_text())

    def changed(name, content):
        folder = shared_path / "changed"
        shutil.copytree(good, folder, dirs_exist_ok=True)
        (folder / name).write_bytes(content)
        return folder

    def flipped(name):
        content = bytearray((good / name).read_bytes())
        content[300] ^= 1
        return bytes(content)

    def refuses(folder, fault):
        with pytest.raises(apfem.InputError, match=f"{folder.name}: .*{fault}"):
            apfem.stored_field(mesh, folder)

    refuses(shared_path / "nowhere", "no such folder")
    refuses(RELEASES / "ef2ac2b/stored/killed-mesh", "no finished result")
    refuses(RELEASES / "ef2ac2b/stored/sweep", "a sweep")
    for name, content, fault in [
        ("summary.json", json.dumps(summary | {"format_version": 99}).encode(), "newer"),
        ("summary.json", json.dumps(summary | {"files": ["field_lines.npz"]}).encode(), "a trace"),
        ("summary.json", b"[", "damaged"),
        ("solution.npz", b"PK\3\4", "damaged"),
        ("solution.npz", flipped("solution.npz"), "damaged"),
        ("solution.vtkhdf", flipped("solution.vtkhdf"), "damaged"),
    ]:
        refuses(on_root(WORLD, partial(changed, name, content)), fault)
    with pytest.raises(NoSuchArrayError, match="no nodal array 'Te', only phi"):
        apfem.stored_field(mesh, good, "Te")


def test_the_digest_goes_by_the_stored_data(shared_path):
    store(square(), shared_path)
    first = stored_digest(apfem.stored_field(square(), shared_path))
    assert WORLD.bcast(first) == stored_digest(apfem.stored_field(square(5), shared_path))
    store(square(), shared_path, lambda grid: wave(grid) + 1e-12)
    assert first != stored_digest(apfem.stored_field(square(), shared_path))
