"""Every kind of domain refines, coarsens, transfers and locates for itself."""

import re

import numpy as np
import pytest
import shapely
import ufl
from boxes import Box, boxes
from dolfinx.mesh import CellType, create_unit_square
from helpers import WORLD, everywhere, integral, true_error

import apfem
from apfem.fem.functions import from_values
from apfem.fem.nodes import Nodes
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.contours import Recipe
from apfem.geometry.remeshing import Goal, MeshPlan

pytestmark = pytest.mark.ranks


def grid(folder):
    return apfem.Grid({"x": apfem.Axis(points=[0, 0.1, 0.5, 0.6, 1]), "y": apfem.Axis(0, 2, 6)})


def block(folder):
    return apfem.Grid({name: apfem.Axis(0, 1, 4) for name in "xyz"})


def arch(folder):
    return apfem.Grid({"r": apfem.Axis(1, 2, 4), "a": apfem.Axis(0, 2, 4)}, map=apfem.Cylinder())


def triangles(folder):
    return boxes(folder, Box(4))


def tetrahedra(folder):
    return boxes(folder, Box(2), kind="tetrahedron")


def bowl(points, *by):
    offsets = points - [2, 0]
    if len(by) == 2:
        return np.full(len(points), 2.0 if by[0] == by[1] else 0.0)
    return 2 * offsets[:, by[0]] if by else (offsets**2).sum(axis=-1)


def contours(folder):
    recipe = Recipe(shapely.box(1, -1.1, 3.2, 1.3), bowl, np.array([2.0, 0]), 0.7, 2)
    return ContourMesh(recipe, "psi", "RZ", WORLD)


VOLUMES = {grid: 2, block: 1, arch: 3, triangles: 1, tetrahedra: 1}
VOLUMES[contours] = np.pi * (3.2**2 - 1) * 2.4


@pytest.fixture(params=VOLUMES)
def kind(request):
    return request.param


@pytest.fixture
def domain(kind, shared_path):
    return kind(shared_path)


class ErrorAtStart:
    """An indicator whose error lies where the first coordinate is below 0.3 of its range."""

    def __init__(self, domain):
        self.domain = domain
        x = everywhere(domain.mesh.geometry.x[:, 0])
        self.limit = x.min() + 0.3 * np.ptp(x)

    def by_cell(self):
        return np.where(self.domain.cell_centres()[:, 0] < self.limit, 1.0, 0.0)

    def by_axis(self, name):
        edges = self.domain.axes[name].points
        is_wrong = (edges[1:] < self.limit) & (name == self.domain.names[0])
        return edges, np.where(is_wrong, 1.0, 0.0)


def built(domain, plan, jumps=None):
    direction = [1, 0, 0][: len(domain.position)]
    return apfem.Problem(domain, direction=direction).restated(plan.build(jumps or {})).domain


def nodes_of(domain, degree):
    return Nodes(domain, domain.space(degree)).coordinates


def count(domain, degree):
    return len(everywhere(nodes_of(domain, degree)))


def quadratic(x):
    return 1 + x[:, 0] * x[:, -1] - 3 * x[:, 0] ** 2 + x[:, 1]


def other_meshes(domain):
    *_, finer = domain.finer()
    refined = domain.refined(ErrorAtStart(domain), Goal(2, 2, 10**6, {}))
    return [plan for plan in (finer, refined, domain.coarser()) if plan]


def test_other_meshes_keep_the_volume_and_the_sides(kind, domain):
    for plan in other_meshes(domain):
        other = built(domain, plan)
        assert integral(1 * other.dx(degree=4)) == pytest.approx(VOLUMES[kind], rel=1e-12)
        assert list(other.sides) == list(domain.sides)


def test_a_plan_knows_its_size(domain):
    for plan in other_meshes(domain):
        nodes = count(built(domain, plan), 2)
        assert (nodes > count(domain, 2)) == (plan.ratio >= 1)
        if domain.is_structured:
            assert plan.count_nodes(2) == nodes
        else:
            assert nodes / 2 < plan.count_nodes(2) < 3 * nodes


def test_a_polynomial_is_transferred_exactly_there_and_back(domain):
    values = quadratic(nodes_of(domain, 2))
    for other in domain, *(built(domain, plan) for plan in other_meshes(domain)):
        there = domain.transfer(values, 2, other, 3)
        assert there == pytest.approx(quadratic(nodes_of(other, 3)), abs=1e-9)
        assert other.transfer(there, 3, domain, 2) == pytest.approx(values, abs=1e-9)


def test_a_polynomial_goes_from_a_grid_to_a_mesh_and_back(shared_path):
    square = apfem.Grid(dict.fromkeys("xy", apfem.Axis(0, 1, 3)))
    mesh = triangles(shared_path)
    for old, new in (square, mesh), (mesh, square):
        values = old.transfer(quadratic(nodes_of(old, 2)), 2, new, 2)
        assert values == pytest.approx(quadratic(nodes_of(new, 2)), abs=1e-12)


def test_located_points_map_back_and_take_their_values(domain):
    corners = everywhere(domain.mesh.geometry.x[:, : domain.dim])
    inside = np.random.default_rng(0).uniform(corners.min(0), corners.max(0), (30, domain.dim))
    points = inside
    if domain.is_mapped:
        points = inside[:, :1] * np.c_[np.cos(inside[:, 1]), np.sin(inside[:, 1])]
    assert domain.position_of(inside) == pytest.approx(points)
    points = np.vstack([points, np.full(domain.dim, 50)])

    cells, coordinates = domain.locate(points)
    assert WORLD.allreduce((cells >= 0).astype(int)).tolist() == [1] * 30 + [0]
    assert coordinates[:-1] == pytest.approx(inside)
    function = from_values(domain.space(2), quadratic(nodes_of(domain, 2)))
    (values,) = domain.evaluate([function], points)
    assert values[:-1] == pytest.approx(quadratic(inside)) and np.isnan(values[-1])


@pytest.mark.parametrize("kind", [grid, arch, triangles])
def test_refinement_and_its_advice_go_where_the_error_is(domain):
    indicator = ErrorAtStart(domain)
    finer = built(domain, domain.refined(indicator, Goal(1, 3, 10**6, {})))
    old, new = (everywhere(each.cell_centres())[:, 0] for each in (domain, finer))
    assert (new < indicator.limit).sum() > (old < indicator.limit).sum()
    assert (new > indicator.limit + 0.3).sum() == (old > indicator.limit + 0.3).sum()
    place = re.search(r"(between \S+ and|near x =) ([\d.]+)", domain.where_to_refine(indicator, 0))
    assert float(place[2]) < indicator.limit
    assert domain.where_to_refine(indicator, 2) in ("the grid", "the mesh")


@pytest.mark.parametrize("kind", [grid, contours])
def test_refinement_keeps_to_the_nodes_that_it_is_allowed(domain):
    indicator = ErrorAtStart(domain)
    nodes = count(domain, 1)
    most = domain.refined(indicator, Goal(1, 16, 10**6, {})).count_nodes(1) - 1
    assert nodes < domain.refined(indicator, Goal(1, 16, most, {})).count_nodes(1) <= most
    assert domain.refined(indicator, Goal(1, 16, nodes, {})).count_nodes(1) > nodes


def test_a_grid_puts_edges_on_jumps_before_it_asks_for_the_error():
    domain = grid(None)
    jumps = {"x": np.array([0.123])}
    cut = built(domain, domain.refined(None, Goal(1, 2, 100, jumps)))
    assert cut.axes["x"].points.tolist() == [0, 0.1, 0.123, 0.5, 0.6, 1]
    assert 0.123 in built(domain, domain.coarser(), jumps).axes["x"].points


def test_a_grid_zooms_in_on_a_kink():
    domain = apfem.Grid(dict.fromkeys("xy", apfem.Axis(0, 1, 8)))
    kink = np.abs(nodes_of(domain, 1)[:, 0] - 0.375)
    closer = built(domain, domain.zoomed(kink, 1, 1e-6))
    added = np.setdiff1d(closer.axes["x"].points, domain.axes["x"].points)
    assert len(added) == 6 and np.abs(added - 0.375).max() < 0.125
    assert closer.axes["y"].cells == 8


def test_quadrilaterals_say_why_they_stay(shared_path):
    mesh = boxes(shared_path, Box(2), kind="quadrilateral")
    assert "simplices" in mesh.refinement_obstacle()
    assert not list(mesh.finer()) and mesh.coarser() is None


class RemadeSquare(apfem.Mesh):
    """A kind of domain of which the drivers have never heard."""

    refinement_may_lock = False
    refines_by_cell = False

    def __init__(self, size):
        super().__init__(create_unit_square(WORLD, size, size, CellType.quadrilateral))
        self.size = size

    def doubled(self):
        size = 2 * self.size
        return MeshPlan(lambda degree: (degree * size + 1) ** 2, lambda _: RemadeSquare(size), 2)

    def finer(self, along=None):
        yield self.doubled()

    def refinement_obstacle(self):
        return ""

    def refined(self, indicator, goal):
        return self.doubled()

    def where_to_refine(self, indicator, least):
        return "the square"


def test_a_new_kind_of_domain_is_checked_refined_and_probed_by_its_own_methods():
    square = RemadeSquare(2)
    x, y = square.coordinates
    exact = ufl.sin(5 * x + 3 * y)
    terms = {"exact": exact, "source": "manufactured", "boundary": {"boundary": apfem.Value(exact)}}
    problem = apfem.Problem(square, direction=[0, 1], **terms)
    with pytest.warns(apfem.AccuracyWarning, match="refine the square"):
        apfem.solve(problem, estimate=True)
    solution = apfem.solve(problem, accuracy=2e-3)
    assert solution.domain.size > 2 and true_error(solution) < 2e-3
    assert solution([0.25, 0.5]) == pytest.approx(np.sin(2.75), abs=4e-3)
