"""Fields that ignore the mesh, where lines do or do not join different boundary values."""

import pytest
from helpers import case, difference

import apfem

pytestmark = pytest.mark.ranks

ENDS = {"z_min": {"value": 1}, "z_max": {"value": 3}}
WALLS = {"x_min": {"value": 1}, "x_max": {"value": 3}}


def solved(parallel, boundary, field):
    equation = {"parallel": parallel, "source": "x * z / 100"}
    keys = {"grid.*.cells": 20, "equation": equation, "boundary": boundary, "solver.degree": 2}
    return apfem.solve(case(keys | {"field": field}))


def both(parallel, boundary):
    return [solved(parallel, boundary, field) for field in ({"direction": [0, 1]}, {"along": "z"})]


@pytest.mark.parametrize("scale", [1, 3, 45, 1e3, 1e12])
def test_the_flux_between_two_values_at_any_anisotropy(scale):
    free, aligned = both(f"{scale} * (1 + z)", ENDS)
    assert free.boundary_flux == pytest.approx(aligned.boundary_flux, rel=1e-5)


@pytest.mark.parametrize("tilt", [0.1, 1e-4])
def test_lines_that_cross_between_walls_at_a_small_angle(tilt):
    keys = {"grid.*.cells": 8, "grid.z.periodic": True, "field": {"direction": [tilt, 1]}}
    solution = apfem.solve(case(keys | {"equation": {"epsilon": 1e-12}, "boundary": WALLS}))
    conductivity = (1e12 * tilt**2 + 1) / (1 + tilt**2)
    assert solution.boundary_flux["x_min"] == pytest.approx(2 * conductivity, rel=1e-6)


def test_the_error_of_a_coarse_mesh_is_not_taken_for_a_flow():
    def flux(epsilon):
        walls = {"y_min": {"value": 1}, "y_max": {"value": 3}}
        keys = {"grid.*.cells": 8, "parameters.m": 10, "equation": {"epsilon": epsilon}}
        return apfem.solve(case(keys | {"boundary": walls}, "curved")).boundary_flux["y_min"]

    assert flux(1e-14) == pytest.approx(flux(1e-8), rel=1e-3)


def test_separate_strong_zones_between_walls_of_different_values():
    free, aligned = both("where(abs(z - 5) < 2, 1e3, 1e14)", WALLS)
    assert difference(free.phi, aligned.phi) < 1e-3


def test_a_strong_zone_in_the_middle_of_a_flow_is_nearly_right_and_says_so():
    with pytest.warns(apfem.AccuracyWarning, match="far stronger than their ends"):
        free, aligned = both("where(abs(z - 5) < 2, 1e14, 1e3)", ENDS)
    assert difference(free.phi, aligned.phi) < 5e-3


def test_a_flow_that_the_mesh_cannot_resolve_gives_a_warning():
    thin = {"x_min": {"value": 0}, "x_max": {"value": "exp(-(y - 0.5)^2 / 0.002)"}}
    keys = {"grid.*.cells": 8, "equation": {"epsilon": 1e-12}, "boundary": thin}
    solution = apfem.solve(case(keys, "curved"))
    with pytest.warns(apfem.AccuracyWarning, match="fluxes may be wrong"):
        assert sum(solution.boundary_flux.values()) == pytest.approx(0, abs=1e-8)
