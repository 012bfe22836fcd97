"""Derivatives by constants and by fields, against differences of whole solves and closed forms."""

import numpy as np
import pytest
import ufl
import xarray
from dolfinx import fem, mesh
from earth import polar_axes
from helpers import WORLD

import apfem
from apfem.geometry.metric import Placement
from apfem.post.figures import every_figure

TIGHT = {"tolerance": 1e-11, "estimate": False}


def slab(cells=8, along="z"):
    return apfem.Grid({"x": apfem.Axis(0, 1, cells), "z": apfem.Axis(0, 1, cells)}, along=along)


def constants(domain, *values):
    return [fem.Constant(domain.mesh, np.asarray(x, dtype=float)) for x in values]


def figures(solution):
    return {name: x.value for name, x in every_figure(solution, None).items()}


def central(solve, array, direction, step):
    """Of all figures, where `solve` gives them for the values that the array then has."""
    start = array.copy()
    sides = []
    for sign in 1, -1:
        array[...] = start + sign * step * direction
        sides.append(solve())
    array[...] = start
    return {name: (sides[0][name] - sides[1][name]) / (2 * step) for name in sides[0]}


def check_constants(solver, parameters, share=1e-5):
    """Each figure, by the share of it that doubling a parameter adds."""
    base = figures(solver.solve())
    factorisations = solver.set_ups
    found = [{name: solver.derivative(name, by) for name in base} for by in parameters]
    assert solver.set_ups == factorisations
    for by, slopes in zip(parameters, found, strict=True):
        size = float(by) or 1
        expected = central(lambda: figures(solver.solve()), by.value, 1, 3e-4 * size)
        assert any(abs(size * x) > 1e-3 * abs(base[name]) > 0 for name, x in expected.items())
        for name, slope in slopes.items():
            noise = 1e-7 * abs(base[name]) / size + 1e-9 / size
            assert slope == pytest.approx(expected[name], rel=share, abs=noise), name


def spitzer(grid, ratio, **more):
    """With a wall that is held and one with a sheath, and a source of a given power."""
    (x, z), phi = grid.coordinates, grid.unknown
    parameters = k, chi, width, wall, gamma, power = constants(grid, ratio, 0.7, 0.4, 1.5, 2, 2.5)
    shape = ufl.exp(-((x / width) ** 2)) * (1 + z)
    boundary = {
        "x_max": apfem.Value(wall),
        "z_max": apfem.Transfer(gamma * ufl.sqrt(phi), ambient=0.3 * wall),
    }
    problem = apfem.Problem(
        grid,
        parallel=k * phi**power,
        perpendicular=chi * (1 + 0.2 * phi),
        source=30 * shape / apfem.integral(grid, shape) - 0.1 * phi**2,
        boundary=boundary,
        **more,
    )
    return problem, parameters


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("scheme", "ratio"),
    [("multigrid", 1e12), ("multigrid", 1), ("fixed-point", 1e12), ("standard", 1)],
)
def test_a_nonlinear_problem_at_any_ratio(scheme, ratio):
    problem, parameters = spitzer(slab(), ratio)
    check_constants(
        apfem.Solver(problem, scheme, **TIGHT), parameters[1:5] if ratio > 1 else parameters
    )


@pytest.mark.parametrize("ratio", [1, 1e12])
def test_the_flux_into_the_held_ends_of_lines(ratio):
    grid = slab()
    (x, z), phi = grid.coordinates, grid.unknown
    a, b = constants(grid, 1, 0.5)
    ends = {"z_min": apfem.Value(1 + b * x), "z_max": apfem.Value(1 + b * x)}
    parallel = ratio * phi**2.5 * (1 + a * z)
    problem = apfem.Problem(grid, parallel=parallel, source=9 * phi**0.5, boundary=ends)
    check_constants(apfem.Solver(problem, **TIGHT), [a, b])


@pytest.mark.parametrize("epsilon", [1, 1e-6, 1e-12])
def test_by_epsilon_although_it_moves_phi_by_less_than_rounding(epsilon):
    """φ = 1 + ε (1 − z²) / 2."""
    grid = slab()
    problem = apfem.Problem(grid, epsilon=epsilon, source=1, boundary={"z_max": apfem.Transfer(1)})
    solver = apfem.Solver(problem, degree=2)
    solver.solve()
    assert solver.derivative(grid.unknown**2, problem.epsilon) == pytest.approx(
        2 / 3 + 4 / 15 * epsilon, rel=1e-6
    )


def test_a_flux_limit_a_drive_and_a_hall_term():
    grid = slab()
    limit, drive, hall = constants(grid, 8, 0.8, 0.5)
    more = {"flux_limit": limit * grid.unknown**1.5, "drive": [0.3 * drive, drive * grid.unknown]}
    problem, parameters = spitzer(grid, 0.3, hall=hall, **more)
    check_constants(apfem.Solver(problem, **TIGHT), [limit, drive, parameters[0]])


def coupled(grid, rate, heating=1):
    Te, Ti = grid.unknown_named("Te"), grid.unknown_named("Ti")
    parameters = nu, chi, edge = constants(grid, rate, 0.5, 0.6)
    exchange = nu * (Te - Ti) / Te**1.5
    sheath = {"z_max": apfem.Transfer(3 * ufl.sqrt(Te + Ti))}
    source = 20 * heating * (1 - grid.coordinates[0])
    electrons = apfem.Problem(
        grid, parallel=1e9 * Te**2.5, source=source - exchange, boundary=sheath
    )
    ions = apfem.Problem(
        grid,
        parallel=Ti * Te,
        perpendicular=chi * Te,
        source=exchange,
        boundary=sheath | {"z_min": apfem.Flux(-edge)},
    )
    return apfem.Coupled({"Te": electrons, "Ti": ions}), parameters


@pytest.mark.ranks
@pytest.mark.parametrize("rate", [3, 1e6])
def test_several_unknowns(rate):
    problem, parameters = coupled(slab(6), rate)
    check_constants(apfem.Solver(problem, **TIGHT), parameters[rate > 10 :])


def test_a_value_that_follows_another_unknown_and_a_term_of_ones_own():
    grid = slab(6)
    speed, share = constants(grid, 0.8, 0.5)
    u, x = grid.unknown_named("u"), grid.coordinates[0]
    first = apfem.Problem(
        grid,
        parallel=1e10,
        source=1 + grid.unknown_named("w"),
        terms=lambda phi, psi: speed * u * phi.dx(0) * psi * grid.dx(),
        boundary={"x_min": apfem.Value(1)},
    )
    second = apfem.Problem(grid, source=x, boundary={"x_max": apfem.Value(share * u)})
    check_constants(apfem.Solver(apfem.Coupled({"u": first, "w": second}), **TIGHT), [speed, share])


def curved(domain):
    x, y = domain.coordinates
    return [
        2 * (2 * y - 1) * ufl.cos(np.pi * x) + np.pi,
        2 * np.pi * (y**2 - y) * ufl.sin(np.pi * x),
    ]


@pytest.mark.ranks
@pytest.mark.parametrize("ratio", [1e12, 1])
def test_a_field_that_crosses_the_mesh(ratio):
    grid = slab(16, along=None)
    problem, parameters = spitzer(grid, ratio, direction=curved(grid))
    problem.boundary = {"z_min": apfem.Value(parameters[3]), "z_max": problem.boundary["z_max"]}
    solver = apfem.Solver(problem, **TIGHT)
    base = solver.solve()
    assert base.scheme == "relaxed"
    names = "max", "integral", "boundary_flux.z_min"
    found = [[solver.derivative(name, by) for name in names] for by in parameters[1:5]]
    for by, slopes in zip(parameters[1:5], found, strict=True):
        expected = central(lambda: figures(solver.solve()), by.value, 1, 1e-3)
        assert slopes == pytest.approx([expected[name] for name in names], rel=1e-3, abs=1e-4)


def test_a_coefficient_at_the_end_of_its_range_and_a_vector():
    """φ = s x (1 − x / 2) − d x, and a reaction r takes r x (8 − 4 x² + x³) s / 24 from it."""
    grid = slab()
    rate, drive = constants(grid, 0, [0, 0])
    wall = {"x_min": apfem.Value(0)}
    parts = {"reaction": rate, "drive": [drive[0], drive[1]], "parallel": 1e9}
    solver = apfem.Solver(apfem.Problem(grid, source=2, boundary=wall, **parts), degree=2)
    solver.solve()
    assert solver.derivative("max", rate) == pytest.approx(-5 / 12, rel=1e-6)
    assert solver.derivative("max", drive) == pytest.approx([1, 0], abs=1e-6)


def test_it_is_that_of_the_last_solve():
    grid = slab()
    k, s = constants(grid, 2, 4)
    problem = apfem.Problem(grid, perpendicular=k, source=s, boundary={"x_min": apfem.Value(0)})
    solver = apfem.Solver(problem)
    with pytest.raises(apfem.InputError, match=r"call solve\(\) first"):
        solver.derivative("max", k)
    solution = solver.solve()
    k.value = 1
    assert solver.derivative("max", k) == pytest.approx(-0.5)
    assert (float(k), solution.boundary_flux["x_min"]) == (1, pytest.approx(4))
    solver.solve()
    assert solver.derivative("max", k) == pytest.approx(-2)
    assert solver.derivative(s * grid.coordinates[0], s) == pytest.approx(0.5)
    for figure, by, fault in [
        ("maxx", k, "no figure 'maxx'; did you mean 'max'"),
        ("max", constants(grid, 2)[0], "does not use this"),
        ("max", np.ones((9, 9)), "does not use this"),
        ("max", 2 * k, "expected a Constant, a Function or an array"),
    ]:
        with pytest.raises(apfem.InputError, match=fault):
            solver.derivative(figure, by)


def test_a_jump_that_moves_is_warned_of():
    grid = slab()
    (edge,), x = constants(grid, 0.5), grid.coordinates[0]
    problem = apfem.Problem(grid, source=ufl.max_value(edge - x, 0), reaction=1)
    solver = apfem.Solver(problem)
    solver.solve()
    assert solver.derivative("integral", edge) == pytest.approx(0.5)
    problem.source = ufl.conditional(ufl.lt(x, edge), 1, 0)
    solver.solve()
    with pytest.warns(apfem.AccuracyWarning, match="write the step with tanh"):
        solver.derivative("integral", edge)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["map", "time", "refined", "limit"])
def test_where_the_forms_do_not_tell_or_the_mesh_is_another(kind):
    grid, settings, time = slab(4), {}, None
    (a,) = constants(grid, 2)
    source, expected = a**2, 2
    if kind == "map":
        grid.place(Placement([a * grid.coordinates[0], grid.coordinates[1]]))
        source = 1
    if kind == "time":
        time = apfem.Time(1, 2, steady=True)
    if kind == "refined":
        source, expected = a**2 * ufl.cos(9 * grid.coordinates[0]), None
        settings = {"accuracy": 1e-4}
    problem = apfem.Problem(grid, source=source, time=time, boundary={"x_min": apfem.Value(0)})
    solver = apfem.Solver(problem, "limit" if kind == "limit" else None, **settings)
    solution = solver.solve()
    assert (solution.domain is not grid) == (kind == "refined")
    assert solver.derivative("max", a) == pytest.approx(expected or solution.max, rel=1e-5)


def fields(grid, kind):
    """A coefficient near 1, the array that holds its values, and what to differentiate by."""
    random = np.random.default_rng(0)
    if kind == "function":
        function = fem.Function(fem.functionspace(grid.mesh, ("Lagrange", 1)))
        function.interpolate(lambda x: 1 + 0.3 * np.sin(5 * x[0] + 3 * x[1]))
        return function, function.x.array, function
    shape = {"cells": [axis.cells for axis in grid.axes.values()], "table": (4, 5), "log": (4, 5)}
    array = 1 + 0.3 * random.random(shape.get(kind, [x.cells + 1 for x in grid.axes.values()]))
    if kind in ("cells", "vertices"):
        return apfem.gridded(grid, array), array, array
    data = xarray.DataArray(array, {"z": [1, 0.6, 0.3, 0], "x": np.linspace(0.1, 0.9, 5)})
    rules = {"interpolation": "log"} if kind == "log" else {}
    return apfem.gridded(grid, data, outside="edge", **rules), array, data


def check_field(solver, array, by, names):
    """Along a direction that is the same for a node's owner and its ghosts."""
    solver.solve()
    set_ups = solver.set_ups
    direction = np.cos(40 * array)
    own = slice(by.x.index_map.size_local) if isinstance(by, fem.Function) else ...
    found = {}
    for name, figure in names.items():
        gradient = solver.derivative(figure, by)
        assert gradient.shape == array.shape
        found[name] = np.sum((np.asarray(gradient) * direction)[own])
        found[name] = found[name] if own is ... else WORLD.allreduce(found[name])
    assert solver.set_ups == set_ups

    def solved():
        solution = solver.solve()
        named = figures(solution)
        return {
            k: named[x] if isinstance(x, str) else solution.integrate(x) for k, x in names.items()
        }

    assert found == pytest.approx(central(solved, array, direction, 1e-4), rel=1e-5, abs=1e-7)


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("kind", "ratio"),
    [("log", 1e12), ("function", 1e12), ("function", 1), ("cells", 1), ("vertices", 1e12)],
)
def test_by_a_field(kind, ratio):
    grid = slab(6)
    field, array, by = fields(grid, kind)
    problem, _ = spitzer(grid, ratio)
    problem.parallel, problem.perpendicular = (
        problem.parallel * field,
        problem.perpendicular / field,
    )
    problem.source = problem.source + 5 * field**2 / apfem.integral(grid, field)
    names = {x: x for x in ("max", "boundary_flux.x_max", "boundary_flux.z_max")}
    names["integrand"] = field * grid.unknown**2
    check_field(apfem.Solver(problem, **TIGHT), array, by, names)


@pytest.mark.parametrize("rate", [3, 1e6])
def test_by_a_field_with_several_unknowns(rate):
    grid = slab(6)
    field, array, by = fields(grid, "cells")
    problem, _ = coupled(grid, rate, field)
    names = {"max": "unknowns.Ti.max", "flux": "unknowns.Ti.boundary_flux.z_max"}
    names["product"] = grid.unknown_named("Te") * grid.unknown_named("Ti")
    check_field(apfem.Solver(problem, **TIGHT), array, by, names)


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["table", "function"])
def test_by_a_field_in_a_boundary_value_or_of_a_figure_without_a_transpose(kind):
    grid = slab(2)
    field, array, by = fields(grid, kind)
    wall = {"x_min": apfem.Value(field)}
    problem = apfem.Problem(grid, perpendicular=field, source=1, boundary=wall)
    check_field(apfem.Solver(problem, **TIGHT), array, by, {"max": "max", "heat": "dissipation"})


@pytest.mark.ranks
def test_a_map_of_conductance_costs_one_solve_and_passes_taylors_test():
    axes, rim = polar_axes(12)
    grid = apfem.Grid(axes, map=apfem.Shell())
    latitude, longitude = grid.coordinates
    conductance = np.full([axis.cells for axis in axes.values()], 5.0)
    source = 1e-6 * ufl.sin(longitude) * ufl.cos(latitude)
    sheet = {"perpendicular": conductance, "hall": 2 * apfem.gridded(grid, conductance)}
    solver = apfem.Solver(
        apfem.Problem(grid, source=source, boundary={rim: apfem.Value(0)}, **sheet)
    )
    misfit = (grid.unknown - 1e4 * ufl.cos(longitude)) ** 2
    direction = np.random.default_rng(1).normal(size=conductance.shape)
    for figure in misfit, "cross_polar_potential":

        def value(step, figure=figure):
            conductance[:] = 5 + np.sin(np.arange(conductance.shape[1])) + step * direction
            solution = solver.solve()
            return (
                solution.max - solution.min
                if isinstance(figure, str)
                else solution.integrate(figure)
            )

        start, once = value(0), solver.solve().linear_solves
        stopwatch = apfem.runtime.clock.Stopwatch()
        slope = np.sum(solver.derivative(figure, conductance) * direction)
        assert stopwatch.counts() == {"factorisations": 0, "linear_solves": once}
        left = [abs(value(step) - start - step * slope) for step in (4e-3, 2e-3, 1e-3)]
        assert -np.diff(np.log2(left)) == pytest.approx(2, abs=0.05)


def test_on_triangles_with_no_level():
    domain = apfem.Mesh(mesh.create_unit_square(WORLD, 6, 6))
    field, array, by = fields(domain, "function")
    source = ufl.cos(np.pi * domain.coordinates[0])
    problem = apfem.Problem(
        domain, direction=[1, 1], parallel=3, perpendicular=field, source=source
    )
    names = {"max": "max", "square": domain.unknown**2}
    check_field(apfem.Solver(problem, "standard", **TIGHT), array, by, names)
