"""Integrals inside a coefficient, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import case

import apfem
from apfem import Axis, Grid, InputError, Problem, Time, Value


def square(cells):
    return Grid({"x": Axis(0, 1, cells), "z": Axis(0, 1, cells)}, along="z")


@pytest.mark.ranks
@pytest.mark.parametrize("is_step", [True, False])
def test_the_power_is_exact_however_coarse_the_grid_and_follows_a_constant(is_step):
    grid = square(5)
    x, _ = grid.coordinates
    width = fem.Constant(grid.ufl_domain, 0.13)
    shape = ufl.conditional(x < width, 1, 0) if is_step else ufl.exp(-((x / width) ** 2))
    source = 3e6 * shape / apfem.integral(grid, shape)
    solver = apfem.Solver(Problem(grid, source=source, boundary={"x_max": Value(0)}))
    for width.value in 0.13, 0.5:
        assert solver.solve().boundary_flux["x_max"] == pytest.approx(3e6, rel=1e-7)


@pytest.mark.ranks
def test_a_shape_that_changes_in_time_keeps_its_power():
    grid = square(6)
    shape = ufl.exp(-20 * grid.time * grid.coordinates[0])
    source = 2 * shape / apfem.integral(grid, shape)
    steps = apfem.Solver(Problem(grid, source=source, time=Time(1, 4))).steps()
    assert [step.integral for step in steps] == pytest.approx([0.5, 1, 1.5, 2])


def test_a_case_may_nest_them():
    changes = {"output.integrals.a": "integral(x * integral(1))", "solver.estimate": False}
    summary = apfem.run(apfem.examples.case("paper"), changes=changes).summary
    assert summary["integrals"]["a"] == pytest.approx(100 * 500 * 100)


def test_a_parameter_of_that_name_still_works():
    changes = {"parameters.integral": 3, "equation.exact": "integral", "grid.*.cells": 4}
    problem = case(changes | {"boundary.*.value": 3, "equation.source": 0})
    assert np.allclose(apfem.solve(problem).errors.linf, 0, atol=1e-7)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("integral(phi)", "no unknown"),
        ("integral(log(x - 5))", "not finite"),
        ("1 / integral(0 * x)", "finite|zero"),
        ("integral(x, z)", "integral"),
    ],
)
def test_bad_integrals_are_named(source, message):
    with pytest.raises(InputError, match=message):
        apfem.solve(case({"equation.source": source, "grid.*.cells": 4}))
