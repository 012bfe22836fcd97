"""The least and greatest φ for a narrow, positive source, with the AP and standard schemes.

The domain is [−1, 1]², both conductivities are 1, and the source is a product of two hats of
half-width a, with an integral of 1. The minimum leaves out the walls, where φ = 0.
"""

from collections.abc import Sequence

from mpi4py import MPI

import common
import ufl
from common import Row, select
from dolfinx import fem
from matplotlib.figure import Figure

import apfem

WIDTHS = [0.1, 0.01]
EPSILONS = [1e2, 10, 1, 0.1, 1e-2, 1e-3]
STYLES = {"fixed-point": {"marker": "o", "ms": 9}, "standard": {"marker": "x", "ls": "none"}}


def extremes(comm: MPI.Comm, scheme: str, cells: int, width: float, epsilon: float) -> Row:
    grid = apfem.Grid(dict.fromkeys("xz", apfem.Axis(-1, 1, cells)), along="z", comm=comm)
    a = fem.Constant(grid.mesh, width)
    hat_x, hat_z = (ufl.max_value(1 - abs(c) / a, 0) / a for c in grid.coordinates)
    walls = {"x_min": apfem.Value(0), "x_max": apfem.Value(0)}
    problem = apfem.Problem(grid, epsilon=epsilon, source=hat_x * hat_z, boundary=walls)
    solution = apfem.solve(problem, scheme, estimate=False)
    inside = abs(solution.at_nodes(grid.coordinates[0])) < 1 - 1 / cells
    row = {"scheme": scheme, "cells": cells, "half_width": width, "epsilon": epsilon}
    least = solution.at_nodes(grid.unknown)[inside].min(initial=solution.max)
    return row | {"min": comm.allreduce(least, MPI.MIN), "max": solution.max}


def plot(rows: Sequence[Row]) -> Figure:
    figure, panels = common.figure(2)
    cells = rows[-1]["cells"]
    for panel, (column, name) in zip(panels, [("max", "greatest"), ("min", "least")], strict=True):
        for colour, width in zip(common.COLOURS, WIDTHS, strict=False):
            for scheme, style in STYLES.items():
                values = select(rows, column, scheme=scheme, half_width=width, cells=cells)
                panel.semilogx(
                    EPSILONS, values, color=colour, label=f"{scheme}, a = {width}", **style
                )
        panel.set(xlabel=r"$\varepsilon$", ylabel=rf"{name} $\varphi$ inside")
    panels[1].set_yscale("symlog", linthresh=1e-12)
    figure.suptitle(f"{cells} × {cells} cells")
    common.legend(figure, panels[0])
    return figure


def main() -> None:
    options = common.arguments(__doc__, cells=[500])
    rows: list[Row] = []
    for cells in options.cells:
        tasks = [(s, cells, a, epsilon) for a in WIDTHS for s in STYLES for epsilon in EPSILONS]
        rows += common.run_all(f"{cells}² cells", extremes, tasks, nodes=cells**2)
        lines = [
            [a, f"{column}, {s}", *select(rows, column, scheme=s, half_width=a, cells=cells)]
            for a in WIDTHS
            for column in ("max", "min")
            for s in STYLES
        ]
        common.show(f"{cells}² cells", ["a", "ε =", *(f"{e:g}" for e in EPSILONS)], lines)
    common.save(options.output / "positivity", rows, plot)


if __name__ == "__main__":
    main()
