"""Mapped grids with every term and boundary condition, against independent exact solutions."""

import manufactured
import numpy as np
import pytest
import ufl
from helpers import case, difference, everywhere, nodal, order

import apfem
from apfem.fem.discretization import Discretization
from apfem.fem.nodes import Nodes

pytestmark = pytest.mark.ranks

CELLS = {"torus": (12, 6), "sheared": (16, 8), "dipole": (12, 6)}  # for degrees 1 and 2


@pytest.mark.parametrize("epsilon", [1e-16, 1e-8, 1])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", CELLS)
def test_phi_and_its_fluxes_converge(name, degree, epsilon):
    known = manufactured.derived(name)

    def errors(cells):
        solution = apfem.solve(manufactured.problem(name, cells, epsilon), degree=degree)
        grid = solution.problem.domain
        centres = everywhere(grid.cell_centres())
        misfit = nodal(solution.parallel_flux) - known.along(*centres.T, epsilon)
        across = grid.across[0]
        axis = grid.axes[grid.names[across]]
        inner = (
            np.abs(centres[:, across] - (axis.start + axis.end) / 2) < (axis.end - axis.start) / 4
        )
        return np.array(
            [solution.errors.l2, *(np.mean(m**2) ** 0.5 for m in (misfit, misfit[inner]))]
        )

    cells = CELLS[name][degree - 1]
    coarse, fine = errors(cells), errors(2 * cells)
    # The cells at a wall have a flux of first order, which makes 1.5 over the whole grid.
    assert np.all(order(coarse, fine) > [degree + 0.85, 1.35, 1.8])
    assert np.all(fine < [3e-3 / degree, 0.5, 0.1])


@pytest.mark.parametrize("epsilon", [1, 1e-16])
@pytest.mark.parametrize(("name", "degree"), [("sheared", 2), ("torus", 1)])
def test_fixed_point_agrees_and_fluxes_balance(name, degree, epsilon):
    problem = manufactured.problem(name, 6, epsilon)
    fast, paper = (apfem.solve(problem, s, degree=degree) for s in ("multigrid", "fixed-point"))
    assert difference(paper.phi, fast.phi) < 1e-7
    assert difference(paper.parallel_flux, fast.parallel_flux) < 1e-6
    discrete = Discretization(problem, degree)
    net = discrete.assembler.scalar(
        (problem.source - problem.reaction * fast.phi) * discrete.terms.dx
    )
    scale = sum(map(abs, fast.boundary_flux.values()))
    assert sum(fast.boundary_flux.values()) == pytest.approx(net, abs=1e-8 * scale)


def test_the_flux_vector_is_physical():
    solution = apfem.solve(manufactured.problem("sheared", 32, 1e-16))
    grid, known = solution.problem.domain, manufactured.derived("sheared")
    at_centres = solution.flux.x.array.reshape(-1, 3)[
        solution.flux.function_space.dofmap.list[:, 0]
    ]
    for i in range(3):
        expected = getattr(known, f"J{i}")(*grid.cell_centres().T, 1e-16)
        assert at_centres[:, i] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", ["torus", "dipole"])
def test_points_are_found_in_physical_space(name):
    solution = apfem.solve(manufactured.problem(name, 6, 1))
    nodes = Nodes(solution.problem.domain, solution.phi.function_space)
    assert solution(everywhere(nodes.points)) == pytest.approx(nodal(solution.phi), abs=1e-8)
    with pytest.raises(apfem.InputError, match="outside"):
        solution([0, 0, 0])


def test_an_axisymmetric_rod_with_its_axis():
    axes = {"r": apfem.Axis(0, 2, 8), "z": apfem.Axis(0, 3, 4)}
    grid = apfem.Grid(axes, along="z", axisymmetric=True)
    r, z = grid.coordinates
    wall = {"r_max": apfem.Value(0)}
    problem = apfem.Problem(grid, epsilon=1e-14, source=8 * z / 3, exact=4 - r**2, boundary=wall)
    solution = apfem.solve(problem, degree=2)
    assert solution.errors.linf < 1e-7
    assert solution.boundary_flux["r_max"] == pytest.approx(4 * np.pi * 2**2 * 3)


def test_a_cylinder_converges_with_its_axis():
    def error(cells):
        axes = {
            "r": apfem.Axis(0, 1, cells),
            "theta": apfem.Axis(0, 2 * np.pi, 2 * cells, periodic=True),
        }
        grid = apfem.Grid(axes | {"z": apfem.Axis(0, 1, 2)}, along="z", map=apfem.Cylinder())
        X, Y, _ = grid.position
        exact, wall = (1 - X**2 - Y**2) * (1 + X), {"r_max": apfem.Value(0)}
        problem = apfem.Problem(grid, epsilon=1e-12, source=4 + 8 * X, exact=exact, boundary=wall)
        return apfem.solve(problem).errors.l2

    assert error(32) < min(error(16) / 3.3, 2e-3)


def test_a_fold_is_refused_with_its_place():
    axes = {"x": apfem.Axis(0, 1, 20), "z": apfem.Axis(0, 1, 4)}
    grid = apfem.Grid(axes, along="z", map=lambda x, z: [ufl.sin(2 * x), z])
    with pytest.raises(apfem.InputError, match=r"geometry\.map: it folds over near x = 0\.79"):
        apfem.solve(apfem.Problem(grid, reaction=1))


def torus_with(twist, end):
    geometry = {"geometry.torus.twist": twist, "grid.zeta.range": [0, end]}
    return case({"grid.*.cells": 4, "equation.source": 1} | geometry, "torus")


@pytest.mark.parametrize(("twist", "end"), [(0.5, "2*pi"), (1, "pi")])
def test_a_seam_whose_lines_do_not_meet_gives_a_warning(twist, end):
    with pytest.warns(apfem.AccuracyWarning, match=r"grid\.zeta\.periodic"):
        apfem.solve(torus_with(twist, end))


@pytest.mark.parametrize(("twist", "end"), [(1, 6.283), (0, 1), (3, "2*pi/3")])
def test_a_sector_of_a_torus_is_periodic(twist, end):
    assert apfem.solve(torus_with(twist, end)).max == pytest.approx(0.25, rel=0.2)


def test_the_dipole_names_altitude_and_latitude():
    problem = case(
        {"grid.*.cells": 4, "equation.exact": "altitude", "equation.source": "latitude"},
        "ionosphere",
    )
    evaluate = Discretization(problem, 1).assembler.evaluate
    both = ufl.as_vector([problem.exact, problem.source, *problem.domain.position])
    altitude, latitude, X, Y, Z = everywhere(evaluate.at_nodes(both, problem.domain.space(1))).T
    assert altitude == pytest.approx(np.sqrt(X**2 + Y**2 + Z**2) - 6.3712e6)
    assert latitude == pytest.approx(np.arctan2(Z, np.hypot(X, Y)))
    assert altitude.min() == pytest.approx(80e3)


def test_points_are_found_across_a_seam_and_near_an_axis():
    solution = apfem.solve(case({"grid.*.cells": 6, "equation.source": 1}, "torus"), degree=2)
    r, theta, zeta = np.meshgrid([1e-3, 0.5, 1], *[np.linspace(-0.1, 0.1, 5)] * 2)
    R = 3 + r * np.cos(theta)
    points = np.stack([R * np.cos(zeta), R * np.sin(zeta), r * np.sin(theta)], axis=-1)
    assert solution(points) == pytest.approx((1 - r**2) / 4, abs=0.03)
