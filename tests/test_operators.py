"""Every scheme is a linear operator that is handed its load, and that has a transpose."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, difference, everywhere, nodal
from tokamaks import circle, round_tokamak

import apfem
from apfem.fem.discretization import Discretization
from apfem.fem.point import Load, Point
from apfem.linalg.options import Options
from apfem.schemes import SCHEMES
from apfem.schemes.settings import Settings

pytestmark = pytest.mark.ranks

ALIGNED = "multigrid", "fixed-point", "standard", "limit"
EVERY = [*ALIGNED, "relaxed", "galerkin", "micro-macro", "surfaces", "sheet"]


def test_no_scheme_is_left_out():
    assert {*EVERY, "traced"} == set(SCHEMES)  # which is symmetric, and takes no Hall term


@pytest.fixture
def setting(shared_path):
    def setting(scheme):
        """A domain that suits it, its field, a side, and two coordinates of order 1."""
        if scheme == "surfaces":
            centre = circle().mean(axis=0)
            wall = centre + (circle(12) - centre) / np.cos(np.pi / 12)
            equilibrium = apfem.Equilibrium(round_tokamak(shared_path, wall))
            mesh = equilibrium.mesh(0.2, 0.2)
            field = {"direction": equilibrium.direction(mesh), "parallel": 1e8}
            return mesh, field, "wall", mesh.coordinates
        if scheme == "sheet":
            axes = {"latitude": apfem.Axis(0.4, 1.2, 8)}
            axes["longitude"] = apfem.Axis(0, 2 * np.pi, 9, periodic=True)
            grid = apfem.Grid(axes, map=apfem.Shell(1.0))
            return grid, {}, "latitude_min", (grid.coordinates[0], ufl.sin(grid.coordinates[1]))
        axes = {name: apfem.Axis(0, 1, 6) for name in "xz"}
        if scheme == "traced":
            grid = apfem.Grid(axes | {"y": apfem.Axis(0, 1, 4, periodic=True)})
            x, z, _ = grid.coordinates
            return grid, {"direction": [0.1, 0.2 * x, 1], "parallel": 1e3}, "x_min", (x, z)
        if scheme in ALIGNED:
            grid = apfem.Grid(axes | {"y": apfem.Axis(0, 1, 5)}, along="z")
            x, z, y = grid.coordinates
            parallel = 1e8 if scheme in ("multigrid", "fixed-point") else 50
            return grid, {"parallel": parallel}, "x_min", (x + y * y, z + y)
        grid = apfem.Grid(axes)
        x, z = grid.coordinates
        parallel = {"relaxed": 1e8, "galerkin": 1e4, "micro-macro": 30}[scheme]
        field = {"direction": [0.3 * x * (1 - x), 1, 1], "parallel": parallel}
        return grid, field, "x_min", (x, z)

    return setting


def prepared(problem, scheme, iterate=None):
    """The operator and the problem's own load. With an iterate, it has Newton's terms."""
    discrete = Discretization(problem, problem.field.least_degree)
    point = Point()
    if iterate is not None:
        resolved = np.ones(len(problem.domain.cells))
        point = Point(iterate=at_nodes(discrete, iterate), resolved=resolved)
    linear = discrete.linearised(point)
    load = linear.load()
    method = SCHEMES[scheme](discrete, Settings(tolerance=1e-11), Options())
    return method.prepare(linear, load), load


def at_nodes(discrete, expression):
    return discrete.assembler.evaluate.at_nodes(expression, discrete.V)


def dot(a, b):
    return WORLD.allreduce(a @ b)


def assert_is_transposed(operator, load, density):
    """(g, A⁻¹f) = (A⁻ᵀg, f), which fails for A⁻¹ in the place of A⁻ᵀ."""
    discrete = operator.problem.discrete
    zero = np.zeros_like(load.nodal)
    f = Load(load.nodal, zero)
    g = Load(discrete.assembler.vector(density * discrete.v * discrete.terms.dx, discrete.V), zero)
    adjoint = operator.solve(g, transpose=True).phi
    expected = dot(g.nodal, operator.solve(f).phi)
    assert dot(adjoint, f.nodal) == pytest.approx(expected, rel=1e-8)
    assert dot(operator.solve(g).phi, f.nodal) != pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("level", ["value", "reaction", "none"])
@pytest.mark.parametrize("scheme", EVERY)
def test_the_transpose_with_a_hall_term(setting, scheme, level):
    domain, field, side, (x, z) = setting(scheme)
    sets_level = {
        "value": {"boundary": {side: apfem.Value(0)}},
        "reaction": {"reaction": 0.1},
        "none": {},
    }
    terms = {"hall": 1 + 2 * x * z, "drive": [x * z, 1 + z, x]}
    problem = apfem.Problem(domain, **field, **terms, **sets_level[level])
    if "direction" in field:  # φ would be constant on lines in a plane, and feel no Hall term
        problem.parallel = 30
    operator, load = prepared(problem, scheme)
    assert operator.problem.has_nullspace == (level == "none")
    assert_is_transposed(operator, load, ufl.exp(x) * (1 + z * z))


@pytest.mark.parametrize("level", ["value", "reaction"])
@pytest.mark.parametrize("scheme", [x for x in EVERY if SCHEMES[x].takes_tangent])
def test_the_transpose_with_newton_s_terms(setting, scheme, level):
    domain, field, side, (x, z) = setting(scheme)
    phi = domain.unknown
    terms = {"perpendicular": 1 + phi**2, "source": 1 + x * z, "drive": [phi**2, phi, x * phi]}
    terms |= {"boundary": {side: apfem.Value(0)}} if level == "value" else {"reaction": 1}
    operator, load = prepared(apfem.Problem(domain, **field, **terms), scheme, 1 + x / 2)
    assert_is_transposed(operator, load, ufl.exp(x) * (1 + z * z))


@pytest.mark.parametrize("scheme", ["multigrid", "fixed-point", "relaxed", "galerkin", "surfaces"])
def test_newton_s_transpose_takes_given_values_and_a_parallel_load(setting, scheme):
    """Against plain elements, at an anisotropy that they can bear."""
    domain, field, side, (x, z) = setting(scheme)
    field["parallel"] = 0.1 * (1 + domain.unknown**2)
    terms = {"source": x, "drive": [z, x, 1], "boundary": {side: apfem.Value(2 + z)}}
    problem = apfem.Problem(domain, **field, **terms)
    found, expected = (
        everywhere(operator.solve(load, transpose=True).phi)
        for operator, load in (prepared(problem, s, 1 + x * z) for s in (scheme, "standard"))
    )
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("scheme", EVERY)
def test_the_transpose_is_the_problem_with_the_hall_term_reversed(setting, scheme):
    domain, field, side, (x, z) = setting(scheme)
    terms = {"source": x, "drive": [z, x, 1], "boundary": {side: apfem.Value(3)}}
    hall = 1 + 2 * x * z
    operator, load = prepared(apfem.Problem(domain, **field, **terms, hall=hall), scheme)
    reverse = apfem.Problem(domain, **field, **terms, hall=-hall)
    expected = nodal(apfem.solve(reverse, scheme, estimate=False, tolerance=1e-11).phi)
    found = everywhere(operator.solve(load, transpose=True).phi)
    # `relaxed` chooses its stiffness by each problem, which changes φ within the mesh's error.
    within = 1e-4 if scheme == "relaxed" else 1e-8
    assert found == pytest.approx(expected, abs=within * np.ptp(expected))


@pytest.mark.parametrize("scheme", [*EVERY, "traced"])
def test_loads_superpose(setting, scheme):
    domain, field, side, (x, z) = setting(scheme)
    heat, wall, push = (fem.Constant(domain.mesh, 0.0) for _ in range(3))
    terms = {"source": heat * ufl.exp(x * z), "drive": [push * z, push * x, push]}
    problem = apfem.Problem(domain, **field, **terms, boundary={side: apfem.Value(wall)})
    solver = apfem.Solver(problem, scheme, estimate=False, tolerance=1e-11)

    def solved(*strengths):
        heat.value, wall.value, push.value = strengths
        return solver.solve()

    parts = solved(1, 0, 0), solved(0, 1, 0), solved(0, 0, 1)
    whole = solved(2, -3, 0.5)
    added = np.array([2, -3, 0.5]) @ [nodal(part.phi) for part in parts]
    assert nodal(whole.phi) == pytest.approx(added, abs=1e-8 * np.ptp(added))
    assert solver.set_ups == (4 if scheme == "traced" else 1)  # which states each anew on lines
    fresh = apfem.solve(problem, scheme, estimate=False, tolerance=1e-11)
    assert difference(whole.phi, fresh.phi) < 1e-8


def test_an_operator_is_not_changed_by_work_at_other_points(setting):
    domain, field, side, (x, z) = setting("relaxed")
    phi = domain.unknown
    terms = {"perpendicular": 1 + phi**2, "drive": [phi, z, 0], "boundary": {side: apfem.Value(0)}}
    operator, load = prepared(apfem.Problem(domain, **field, **terms), "relaxed", 1 + x)
    before = operator.solve(load).phi
    discrete = operator.problem.discrete
    elsewhere = discrete.linearised(Point(iterate=at_nodes(discrete, 5 * z)))
    other = elsewhere.load()
    assert operator.solve(replace(load, point=None)).phi == pytest.approx(before, abs=1e-13)

    operator.scheme.prepare(elsewhere, other)
    with pytest.raises(RuntimeError, match="replaced by a later one"):
        operator.solve(load)


def test_set_ups_iterations_and_steps_are_logged(setting, caplog, capfd):
    domain, field, side, _ = setting("multigrid")
    terms = {"perpendicular": 1 + domain.unknown**2, "source": 1, "time": apfem.Time(1, 2)}
    problem = apfem.Problem(domain, **field, **terms, boundary={side: apfem.Value(0)})
    solver = apfem.Solver(problem)
    with caplog.at_level(logging.INFO, "apfem"):
        solution = solver.solve()
    lines = WORLD.allreduce([record.getMessage() for record in caplog.records])
    counts = [sum(x.startswith(kind) for x in lines) for kind in ("Set-up", "Nonlinear", "Step")]
    assert counts == [solver.set_ups, solution.iterations, 2]
    assert capfd.readouterr() == ("", "")
