"""The paper's test problem, against errors from a separate Galerkin code."""

import itertools
import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from helpers import difference, everywhere, nodal

import apfem
from apfem import gallery

pytestmark = pytest.mark.ranks

EPSILONS = [10, 1, 0.1, 1e-4, 1e-14, 1e-16, 1e-30]
AP_ERRORS = [1.8003e-2, 2.2247e-3, 8.3832e-4, 8.1451e-4, 8.1464e-4, 8.1464e-4, 8.1464e-4]
LIMIT_ERRORS = [11.48, 1.148, 0.115, 8.48e-4, 8.15e-4, 8.15e-4, 8.15e-4]


def sweep(problem, epsilons, scheme, **settings):
    solver = apfem.Solver(problem, scheme, **settings)
    for problem.epsilon.value in epsilons:
        yield solver.solve()


@pytest.mark.parametrize(
    ("scheme", "settings", "expected", "tolerance"),
    [
        ("multigrid", {}, AP_ERRORS, 1e-4),
        ("fixed-point", {}, AP_ERRORS, 1e-4),
        ("fixed-point", {"formulation": "ap2"}, AP_ERRORS, 1e-4),
        ("limit", {}, LIMIT_ERRORS, 2e-3),
    ],
)
def test_errors_are_those_of_the_galerkin_solution(scheme, settings, expected, tolerance):
    errors = [s.errors.linf for s in sweep(gallery.paper(50, 1), EPSILONS, scheme, **settings)]
    assert errors == pytest.approx(expected, rel=tolerance)


def test_standard_is_right_and_silent_while_well_conditioned():
    with warnings.catch_warnings(action="error"):
        errors = [s.errors.linf for s in sweep(gallery.paper(50, 1), EPSILONS[:4], "standard")]
    assert errors == pytest.approx(AP_ERRORS[:4], rel=1e-4)


@pytest.mark.parametrize(("epsilon", "estimate"), [(1e-16, None), (1e-30, None), (1e-14, False)])
def test_standard_warns_and_still_answers_beyond_double_precision(epsilon, estimate):
    with pytest.warns(apfem.AccuracyWarning, match="double precision"):
        solution = apfem.solve(gallery.paper(50, epsilon), "standard", estimate=estimate)
    assert solution.errors.linf > 2 * AP_ERRORS[-1]


@pytest.mark.parametrize("cells", [(50, 50), (53, 7), (16, 16, 16), (13, 17, 7)])
def test_multigrid_takes_at_most_12_iterations(cells):
    solutions = list(sweep(gallery.paper(cells, 1), [1e3, 1, 1e-2, 1e-8, 1e-30], "auto"))
    assert {solution.scheme for solution in solutions} == {"multigrid"}
    assert max(solution.iterations for solution in solutions) <= 12


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="test_ranks.py runs it on several ranks")
def test_any_number_of_ranks_gives_the_serial_answer():
    def values_in_order(comm, cells, scheme):
        solution = apfem.solve(gallery.paper(cells, 0.1, comm=comm), scheme)
        x = solution.at_nodes(ufl.as_vector(solution.problem.domain.coordinates))
        return nodal(solution.phi)[np.lexsort(everywhere(x.round(9), comm).T)]

    grids = (11, 6), (1, 3), (2, 1), (5, 3, 4), (2, 1, 3)
    for cells, scheme in itertools.product(
        grids, ["multigrid", "fixed-point", "standard", "limit"]
    ):
        direct = values_in_order(MPI.COMM_SELF, cells, "limit" if scheme == "limit" else "standard")
        error = np.linalg.norm(values_in_order(MPI.COMM_WORLD, cells, scheme) - direct)
        assert error <= 1e-8 * np.linalg.norm(direct) + 1e-14


def test_both_forms_of_the_fluctuation_equation_give_the_same_phi():
    problem = gallery.paper(20, 10)
    with_d, without = (
        apfem.solve(problem, "fixed-point", formulation=f) for f in ("ap2", "ap2-prime")
    )
    assert difference(with_d.phi, without.phi) < 1e-8
    assert with_d.history[-1] <= 1e-8 < with_d.history[0]
    assert np.abs(nodal(with_d.multiplier)).max() < 1e-10


@pytest.mark.parametrize("along", ["x", "z"])
def test_uneven_grid_along_any_axis_converges(along):
    def error(cells):
        s = np.linspace(0, 1, cells + 1)
        axes = {
            "x": apfem.Axis(points=s * (1 + s) / 2),
            "z": apfem.Axis(points=np.sin(s) / np.sin(1)),
        }
        grid = apfem.Grid(axes, along=along)
        across, line = grid.coordinates[:: 1 if along == "z" else -1]
        wave, eps = ufl.sin(ufl.pi * across), 1e-3
        problem = apfem.Problem(
            grid,
            epsilon=eps,
            source=ufl.pi**2 * wave * (1 + (1 + eps) * ufl.cos(ufl.pi * line)),
            exact=wave * (1 + eps * ufl.cos(ufl.pi * line)),
            boundary={side: apfem.Value(0) for side in grid.sides if side[0] != along},
        )
        return apfem.solve(problem, tolerance=1e-11).errors.l2

    assert error(32) < min(error(16) / 3.5, 2e-6)
