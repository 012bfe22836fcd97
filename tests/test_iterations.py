"""The multigrid's iteration counts, which stand for its speed."""

import pytest
import ufl
from helpers import case, python

import apfem

EXAMPLES = {
    "ionosphere": {"foot": 6, "s": 12, "longitude": 8},
    "torus": {"r": 4, "theta": 8, "zeta": 12},
}


def assert_bounded(coarse, fine):
    assert fine.scheme == "multigrid" and fine.iterations <= min(coarse.iterations + 4, 40)


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_take_few_iterations_on_any_grid(name, degree):
    def solved(factor):
        cells = {f"grid.{axis}.cells": factor * n // degree for axis, n in EXAMPLES[name].items()}
        return apfem.solve(case(cells, name), degree=degree)

    assert_bounded(solved(2), solved(4))


@pytest.mark.ranks
@pytest.mark.parametrize("lengths", [(30, 1), (1, 30)])
@pytest.mark.parametrize("epsilon", [1, 1e-12])
def test_a_hall_term_on_cells_30_times_longer_one_way(epsilon, lengths):
    def solved(cells):
        axes = {name: apfem.Axis(0, end, cells) for name, end in zip("xy", lengths, strict=True)}
        grid = apfem.Grid(axes | {"z": apfem.Axis(0, 1, 8)}, along="z")
        x, y, z = grid.coordinates
        hall = 5 + 4 * ufl.sin(x + y + 3 * z)
        walls = {side: apfem.Value(0) for side in grid.sides if side[0] != "z"}
        return apfem.solve(
            apfem.Problem(grid, epsilon=epsilon, hall=hall, source=z, boundary=walls)
        )

    assert_bounded(solved(24), solved(48))


def test_eight_ranks_take_at_most_12_iterations_to_the_same_answer():
    script = (
        "import apfem; from apfem import gallery\n"
        "for cells, e in ((50, 50), 1e3), ((50, 50), 1e-30), ((5, 9), 1), ((13, 17, 7), 1e-8):\n"
        "    s = apfem.solve(gallery.paper(cells, e))\n"
        "    s.problem.domain.comm.rank or print(s.iterations, s.max)"
    )
    alone, together = (python("-c", script, ranks=ranks).stdout.split() for ranks in (1, 8))
    assert len(together) == 8 and max(map(int, together[::2])) <= 12
    assert list(map(float, together[1::2])) == pytest.approx(list(map(float, alone[1::2])), 1e-7)
