"""Plain problems on fields that cross the mesh, each with a value known by other means."""

import numpy as np
import pytest
import ufl
import unaligned
from dolfinx import fem
from helpers import PUBLIC, case, everywhere, needs_public_data, nodal, textbook

import apfem
from apfem.fem.functions import owned

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("k", [1e-3, 1, 1e12, 1e30])
def test_lines_heated_between_cold_plates(k):
    solution = apfem.solve(textbook("heated_line", {"parameters.k": k, "grid.*.cells": 8}))
    assert solution.scheme == "relaxed" and solution.errors.linf < 1e-9
    assert solution.boundary_flux["x_min"] == pytest.approx(2 * (k + 1), rel=1e-9)


def test_a_conductivity_that_falls_towards_a_plate():
    assert apfem.solve(textbook("graded_profile")).errors.linf < 1e-3


def test_lines_that_wind_between_cold_walls():
    conductivity = (1e10 * 0.02**2 + 1) / (1 + 0.02**2)
    assert apfem.solve(textbook("winding_lines")).max == pytest.approx(0.25 / conductivity)


def test_a_value_and_a_sheath():
    assert apfem.solve(textbook("value_and_sheath")).errors.linf < 1e-9


def test_a_strong_zone_in_the_middle_of_a_flow():
    solution = apfem.solve(textbook("strong_middle"))
    assert solution.boundary_flux["z_min"] == pytest.approx(2e7)
    assert nodal(solution.parallel_flux) == pytest.approx(-2e6)
    assert solution([[3, 1], [7, 9]]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "k", "flux"),
    [
        ("thin_island", 1e6, 1.0158),
        ("thin_island", 1e8, 1.0608),
        ("thin_island", 1e10, 1.0743),
        ("overlapping_islands", 1e5, 1.488),
    ],
)
def test_islands_flatten_the_profile(name, k, flux):
    solution = apfem.solve(textbook(name, {"parameters.k": k}))
    assert solution.boundary_flux["x_max"] - 1 == pytest.approx(flux - 1, rel=0.02)


def test_the_electrojet():
    solution = apfem.solve(textbook("electrojet"))
    assert solution.max - solution.min == pytest.approx(1195.5, rel=1e-3)


@needs_public_data
def test_heat_lands_at_the_strike_point():
    file = PUBLIC / "geqdsk" / "diiid_g184833.03600"
    solution = apfem.solve(textbook("divertor_box", {"field.geqdsk": str(file)}))
    domain, J = solution.problem.domain, solution.flux
    R, Z = everywhere(domain.cell_centres()).T
    cells = J.function_space.dofmap.list[domain.cells, 0]
    floor = -everywhere(J.x.array.reshape(-1, 3)[cells, 1])[Z.min() + 1e-6 > Z]
    assert 2.7 < floor.max() < 3.1 and floor.min() > -0.01 * floor.max()
    assert R[Z.min() + 1e-6 > Z][floor.argmax()] == pytest.approx(1.335, abs=0.02)


WALLS = {"x_min": {"value": 1}, "x_max": {"value": 3}}


@pytest.mark.parametrize("tilt", [0.1, 1e-2, 1e-4])
def test_lines_that_cross_between_walls_at_a_small_angle(tilt):
    keys = {"grid.*.cells": 8, "grid.z.periodic": True, "field": {"direction": [tilt, 1]}}
    for epsilon in 1e-2, 1e-4, 1e-6, 1e-12, 1e-30:
        solution = apfem.solve(case(keys | {"equation": {"epsilon": epsilon}, "boundary": WALLS}))
        conductivity = (tilt**2 / epsilon + 1) / (1 + tilt**2)
        assert solution.boundary_flux["x_min"] == pytest.approx(2 * conductivity, rel=1e-4)


def test_lines_that_drift_slowly_and_obliquely_through_an_insulated_box():
    keys = {"field": {"direction": [3e-3, 1, 1]}}
    keys["grid"] = {name: {"range": [0, 1], "cells": 4, "periodic": True} for name in "xyz"}
    keys["grid"]["x"] = {"range": [0, 1], "cells": 12}
    keys["equation"] = {"epsilon": 1e-9, "reaction": 1, "source": "1 + cos(pi*x)"}
    solution = apfem.solve(case(keys | {"boundary": {}, "parameters": {}}))
    assert solution.max - 1 == pytest.approx(1 / (1 + np.pi**2 * (1 + 9e3 / 2)), rel=1e-3)


def test_the_error_of_a_coarse_mesh_is_not_taken_for_a_flow():
    def flux(epsilon):
        walls = {"y_min": {"value": 1}, "y_max": {"value": 3}}
        keys = {"grid.*.cells": 8, "parameters.m": 10, "equation": {"epsilon": epsilon}}
        return apfem.solve(case(keys | {"boundary": walls}, "curved")).boundary_flux["y_min"]

    assert flux(1e-14) == pytest.approx(flux(1e-8), rel=1e-3)


def test_a_flow_thinner_than_a_cell_keeps_its_size():
    def flux(cells):
        thin = {"x_min": {"value": 0}, "x_max": {"value": "exp(-(y - 0.5)^2 / 0.002)"}}
        keys = {"grid.*.cells": cells, "equation": {"epsilon": 1e-12}, "boundary": thin}
        return apfem.solve(case(keys, "curved")).boundary_flux["x_min"]

    assert flux(8) == pytest.approx(flux(48), rel=0.2)


@pytest.mark.parametrize("direction", [[0, 1], [0, 1, 2]])
def test_strong_sources_and_sinks_that_cancel_on_each_line(direction):
    share = 1 / sum(x**2 for x in direction)
    source = f"({1e10 * share + 2 - share}) * pi^2 * cos(pi*z) * sin(pi*x)"
    equation = {"parallel": 1e10, "exact": "cos(pi*z) * sin(pi*x)", "source": source}
    keys = {"grid.*": {"range": [0, 1], "cells": 16}, "field": {"direction": direction}}
    assert apfem.solve(case(keys | {"equation": equation})).errors.linf < 1e-4


@pytest.mark.parametrize("end", [{"value": 300}, {"transfer": 1e20, "ambient": 300}])
def test_a_flux_far_below_the_rounding_of_phi(end):
    keys = {"grid.*.cells": 6, "field": {"direction": [0, 1]}, "boundary": {"z_max": end}}
    solution = apfem.solve(case(keys | {"equation": {"parallel": 1e24, "source": 1}}))
    z = everywhere(solution.problem.domain.cell_centres())[:, 1]
    assert owned(solution.phi) == pytest.approx(300, rel=1e-14)
    assert nodal(solution.parallel_flux) == pytest.approx(z)
    assert solution.boundary_flux["z_max"] == pytest.approx(100)


@pytest.mark.parametrize("kind", ["value", "ambient"])
def test_a_weak_flux_along_lines_that_are_held_at_different_levels(kind):
    end = {kind: "cos(pi*x/10)"} | ({"transfer": 1e20} if kind == "ambient" else {})
    keys = {"grid.*.cells": 12, "field": {"direction": [0, 1]}, "boundary": {"z_max": end}}
    equation = {"parallel": 1e24, "source": "1 + (pi/10)^2 * cos(pi*x/10)"}
    solution = apfem.solve(case(keys | {"equation": equation}))
    z = everywhere(solution.problem.domain.cell_centres())[:, 1]
    assert nodal(solution.parallel_flux) == pytest.approx(z, rel=1e-3)


def test_the_sides_balance_the_source_in_a_tokamak():
    walls = {"Z_min": {"value": 0}, "R_max": {"transfer": 1e7}, "boundary": {"value": 0}}
    keys = {"grid.R.cells": 16, "grid.Z.cells": 24, "equation.source": 1, "boundary": walls}
    volume = np.pi * (4**2 - 1.6**2) * 3.6
    fluxes = apfem.solve(case(keys, "tokamak")).boundary_flux
    assert sum(fluxes.values()) == pytest.approx(volume, rel=1e-8)


@pytest.mark.filterwarnings("ignore:equation.exact. it violates")  # its tail reaches the walls
@pytest.mark.parametrize("steps", [10, 100])
def test_a_warm_spot_on_closed_lines_spreads_only_across_them(steps):
    equation = {"parallel": 1e12, "exact": "exp(-(x^2 + y^2) / (4*t + 0.04)) / (100*t + 1)"}
    keys = {"grid.*.cells": 20, "equation": equation, "time": {"end": 0.01, "steps": steps}}
    assert apfem.solve(case(keys | {"solver.lower_bound": None}, "ring")).errors.linf < 6e-3


@pytest.mark.parametrize("tilt", [1e-3, 1e-5])
def test_a_slab_cools_along_lines_that_graze_its_wall(tilt):
    capacity = (1e14 * tilt**2 + 1) / (1 + tilt**2) * np.pi**2 / 400
    keys = {"grid.*.cells": 12, "grid.z.periodic": True, "field": {"direction": [tilt, 1]}}
    keys |= {"equation": {"parallel": 1e14, "capacity": capacity}, "boundary.x_max": None}
    solution = apfem.solve(case(keys | {"time": {"end": 1, "steps": 10, "initial": 1}}))
    assert solution.max == pytest.approx(4 / np.pi / np.e, rel=1e-3)


def on_closed_oblique_lines(**equation):
    """With a source for which cos 2π(x − 2z), which is constant along the lines, is the answer."""
    keys = {"grid.*": {"range": [0, 1], "cells": 16, "periodic": True}, "boundary": {}}
    equation["source"] = f"20*pi^2 * (cos(2*pi*(x - 2*z)) + {equation.get('source', 0)})"
    equation = {"parallel": 1e9, "exact": "cos(2*pi*(x - 2*z))"} | equation
    return case(keys | {"field": {"direction": [2, 1]}, "equation": equation})


def test_a_strong_source_that_cancels_on_each_line_hides_another_less_as_the_mesh_is_refined():
    problem = on_closed_oblique_lines(source="100 * cos(2*pi*x)")
    coarse, fine = (
        apfem.solve(problem.restated(dict.fromkeys("xz", apfem.Axis(0, 1, n, periodic=True))))
        for n in (32, 64)
    )
    assert fine.errors.linf < min(coarse.errors.linf / 12, 5e-3)


def test_a_source_of_the_order_of_k_on_closed_lines():
    keys = {"parallel": 1e20, "source": "0.16e20 * cos(2*pi*x)", "exact": "cos(2*pi*x)"}
    assert apfem.solve(on_closed_oblique_lines(**keys)).errors.linf < 1e-4


@pytest.mark.parametrize("k", [1e4, 1e8, 1e15])
def test_the_meshs_error_in_a_strong_source_is_not_taken_for_heating(k):
    exact, keys = "cos(pi*z/5)", {"grid.*.cells": 12, "grid.z.periodic": True}
    equation = {"parallel": k, "exact": exact, "source": f"{(4 * k + 1) / 5} * (pi/5)^2 * {exact}"}
    flow = f"{(k - 1) * 2 / 5} * pi/5 * sin(pi*z/5)"
    keys["boundary"] = {"x_min": {"flux": f"-{flow}"}, "x_max": {"flux": flow}}
    solution = apfem.solve(case(keys | {"field": {"direction": [1, 2]}, "equation": equation}))
    assert solution.errors.linf < 5e-3


def test_a_loop_voltage_drives_a_current_and_leaves_phi_alone():
    solution = apfem.solve(on_closed_oblique_lines(drive=[2e9, 1e9]))
    assert solution.errors.linf < 2e-3
    assert nodal(solution.parallel_flux) == pytest.approx(5**0.5 * 1e9)


def test_one_load_leaves_no_stiffness_for_the_next():
    problem = unaligned.on_triangles("sovinec", 16)
    x, y = problem.domain.coordinates
    psi, share = ufl.sin(np.pi * x) * ufl.sin(np.pi * y), fem.Constant(problem.domain.mesh, 0.0)
    problem.source = psi * (2 * np.pi**2 * share + (1 - share) * (y - 0.5))
    solver = apfem.Solver(problem)
    solver.solve()
    share.value = 1
    assert solver.solve()([0.5, 0.5]) == pytest.approx(1, abs=1e-3)


def test_a_thin_isotropic_slab_between_two_baths():
    keys = {"grid.z": {"range": [0, 0.01], "cells": 8, "periodic": True}, "grid.x.cells": 12}
    keys |= {"field": {"direction": [0.05, 0.01, 1]}, "equation": {"exact": "2 + x / 10"}}
    baths = {side: {"transfer": 0.1, "ambient": T} for side, T in (("x_min", 1), ("x_max", 4))}
    assert apfem.solve(case(keys | {"boundary": baths})).errors.linf < 1e-6


def test_a_flux_in_and_out_with_nothing_to_set_the_level():
    keys = {"grid.*": {"range": [0, 1], "cells": 12}, "grid.z.periodic": True}
    for k in 10.0 ** np.r_[-3, 2:16, 20, 30]:
        sides = {"x_min": {"flux": (k + 4) / 5}, "x_max": {"flux": -(k + 4) / 5}}
        keys |= {"equation": {"parallel": k, "exact": "x - 0.5"}, "boundary": sides}
        assert apfem.solve(case(keys | {"field": {"direction": [1, 2]}})).errors.linf < 2e-5


@pytest.mark.parametrize("field", [{"direction": [1, 2]}, {"along": "z"}])
def test_a_level_that_rounding_decides_is_warned_of(field):
    equation = {"parallel": 1e15, "reaction": 1, "source": "1 + 1e14 * cos(pi*z/5)"}
    keys = {"grid.*.cells": 6, "field": field, "equation": equation, "boundary": {}}
    with pytest.warns(apfem.AccuracyWarning, match="level of φ is lost to rounding"):
        apfem.solve(case(keys | {"grid.z.periodic": True}), tolerance=0.1)
