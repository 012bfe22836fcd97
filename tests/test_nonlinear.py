"""Steady nonlinear problems in real units, with no guess."""

import numpy as np
import pytest
import ufl
from helpers import WORLD, case, textbook

import apfem
from apfem.runtime.parallel import on_root

pytestmark = pytest.mark.ranks


def upstream(target, flux, length):
    """The two-point model."""
    return (target**3.5 + 3.5 * flux * length / 2000) ** (2 / 7)


@pytest.mark.parametrize("field", [{"along": "s"}, {"direction": [0, 1]}])
@pytest.mark.parametrize("by_sheath", [False, True])
def test_a_cold_target(field, by_sheath):
    for target in 0.5, 5, 100:
        end = {"flux": f"1e8 * (phi / {target})^1.5"} if by_sheath else {"value": target}
        solution = apfem.solve(textbook("cold_target", {"field": field, "boundary.s_max": end}))
        assert (solution.min, solution.max) == pytest.approx(
            (target, upstream(target, 1e8, 30)), rel=1e-5
        )
        assert solution.boundary_flux["s_max"] == pytest.approx(1e8) and solution.iterations <= 15
        assert solution.parallel_flux.x.array == pytest.approx(1e8, rel=1e-4)


@pytest.mark.parametrize("field", [{"direction": [1, 0]}, {"along": "x"}])
def test_the_two_point_model(field):
    solution = apfem.solve(textbook("two_point", {"field": field}))
    assert solution.errors.linf < 0.01 and solution.iterations <= 15
    assert (solution.min, solution.max) == pytest.approx((10, 104.21), rel=1e-4)


@pytest.mark.parametrize("scheme", ["fixed-point", "standard"])
@pytest.mark.filterwarnings("ignore:the anisotropy is beyond")
def test_the_other_schemes_take_newtons_terms(scheme):
    solution = apfem.solve(textbook("cold_target", {"equation.perpendicular": "phi^2.5"}), scheme)
    assert (
        solution.max == pytest.approx(upstream(1, 1e8, 30), rel=1e-5) and solution.iterations <= 15
    )


def test_a_conductivity_across_the_field_that_spans_decades():
    keys = {
        "grid.*.cells": 40,
        "grid.z.cells": 2,
        "boundary": {"x_min": {"flux": -1e8}, "x_max": {"value": 1}},
    }
    equation = {"parallel": 1e20, "perpendicular": "2000 * phi^2.5"}
    solution = apfem.solve(case(keys | {"equation": equation}))
    assert (
        solution.max == pytest.approx(upstream(1, 1e8, 10), rel=1e-5) and solution.iterations <= 15
    )


def test_a_tabulated_conductivity(shared_path):
    T = np.geomspace(0.5, 2000, 30)
    table = shared_path / "spitzer.csv"
    on_root(
        WORLD,
        lambda: np.savetxt(table, np.c_[np.log(T), 2000 * T**2.5], header="logT k", comments=""),
    )
    keys = {"table": [{"file": str(table), "at": {"logT": "log(phi)"}, "interpolation": "log"}]}
    solution = apfem.solve(textbook("cold_target", keys | {"equation.parallel": "k"}))
    assert (
        solution.max == pytest.approx(upstream(1, 1e8, 30), rel=1e-5) and solution.iterations <= 15
    )


def test_a_wall_that_radiates():
    ends = {"s_min": {"flux": -1000}, "s_max": {"flux": "5.67e-8 * phi^4"}}
    solution = apfem.solve(textbook("cold_target", {"equation.parallel": 400, "boundary": ends}))
    assert solution.min == pytest.approx((1000 / 5.67e-8) ** 0.25) and solution.iterations <= 15


def test_a_boundary_value_that_lags_is_accelerated():
    ends = {"s_min": {"flux": -1}, "s_max": {"value": "0.99 * phi + 1"}}
    solution = apfem.solve(textbook("cold_target", {"equation.parallel": 1, "boundary": ends}))
    assert solution.min == pytest.approx(100) and solution.iterations <= 40


def test_an_insulated_problem_keeps_its_zero_mean():
    """With u = φ + φ³/3 the flux is −u′, so u falls by 10 from end to end, evenly about 0."""
    ends = {"s_min": {"flux": -1 / 3}, "s_max": {"flux": 1 / 3}}
    solution = apfem.solve(
        textbook("cold_target", {"equation.parallel": "1 + phi^2", "boundary": ends})
    )
    assert [x + x**3 / 3 for x in (solution.min, solution.max)] == pytest.approx([-5, 5])


def test_spitzer_conduction_in_a_tokamak():
    equation = {"parallel": "2e6 * max(phi, 1)^2.5", "source": "where(psi_norm < 1, 2000, 0)"}
    keys = {"grid.R.cells": 20, "grid.Z.cells": 30, "boundary.boundary.value": 30}
    solution = apfem.solve(case(keys | {"equation": equation}, "tokamak"))
    limit = apfem.solve(case(keys | {"equation": equation | {"parallel": 1e12}}, "tokamak"))
    assert solution.max == pytest.approx(limit.max, rel=2e-3) and solution.iterations <= 15


def test_a_hot_tube_that_suddenly_meets_a_cold_target():
    keys = {"grid.s": {"points": [*(50 * np.linspace(0, 1, 25) ** 2).tolist()]}}
    keys |= {"boundary": {"s_min": {"value": 5}}, "equation.capacity": 7.2}
    keys["time"] = {"end": 1e-4, "steps": 10, "initial": 100}
    with pytest.warns(apfem.AccuracyWarning, match="order 1"):
        solution = apfem.solve(textbook("cold_target", keys))
    assert (solution.min, solution.max) == pytest.approx((5, 69.1), rel=3e-3)  # by a stiff ODE code


def with_a_cold_edge(edge):
    """φ falls from 1e4 to this value in the first half, and stays there."""
    grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 2)}, along="z")
    across = ufl.conditional(grid.coordinates[0] < 0.5, 1, 1e6)
    sides = {"x_min": apfem.Value(1e4), "x_max": apfem.Value(edge)}
    return apfem.Problem(grid, parallel=grid.unknown**2.5, perpendicular=across, boundary=sides)


def test_a_fractional_power_of_a_negative_phi_is_never_passed_in_silence():
    with pytest.warns(apfem.AccuracyWarning, match=r"equation\.parallel: .*where φ is negative"):
        apfem.solve(with_a_cold_edge(-5))
    with pytest.raises(apfem.SolveError, match=r"falls to -50, and then equation\.parallel"):
        apfem.solve(with_a_cold_edge(-50))
