"""Two benchmarks of the field, on grids that ignore it: Sovinec's closed lines, and the chaotic
lines of Hudson and Breslau. `--cells` is for the first, and its last count scales the second."""

from collections.abc import Sequence

from mpi4py import MPI

import common
from common import Row, select
from matplotlib.figure import Figure
from ufl import cos, pi, sin

import apfem

# The mean flux at two ratios, from a solution by Fourier modes.
CHAOTIC_FLUX = {1e4: 1.0056, 1e6: 1.090}


def sovinec(comm: MPI.Comm, cells: int, degree: int, ratio: float) -> Row:
    """φ is 1 at the centre, so 1/φ − 1 there is the conductivity that the scheme has added."""
    grid = apfem.Grid(dict.fromkeys("xy", apfem.Axis(-0.5, 0.5, cells)), comm=comm)
    x, y = grid.coordinates
    psi = cos(pi * x) * cos(pi * y)
    problem = apfem.Problem(
        grid,
        direction=[-psi.dx(1), psi.dx(0)],
        parallel=ratio,
        source=2 * pi**2 * psi,
        boundary={"boundary": apfem.Value(0)},
    )
    (centre,) = apfem.solve(problem, degree=degree, estimate=False)([[0, 0]])
    row = {"problem": "Sovinec", "cells": cells, "degree": degree, "ratio": ratio}
    return row | {"value": abs(1 / centre - 1), "right": 0.0}


def chaos(cells: int, ratio: float) -> Row:
    counts = [max(round(n * cells / 64), 2) for n in (40, 18, 12)]
    angles = [apfem.Axis(0, 2 * pi, n, periodic=True) for n in counts[1:]]
    grid = apfem.Grid({"x": apfem.Axis(0, 1, counts[0]), "theta": angles[0], "zeta": angles[1]})
    x, theta, zeta = grid.coordinates
    problem = apfem.Problem(
        grid,
        direction=[-0.0021 * (sin(2 * theta - zeta) + sin(3 * theta - 2 * zeta)), x, 1],
        parallel=ratio,
        boundary={"x_min": apfem.Value(0), "x_max": apfem.Value(1)},
    )
    flux = apfem.solve(problem, estimate=False).boundary_flux["x_min"] / (2 * pi) ** 2
    row = {"problem": "Hudson–Breslau", "cells": "x".join(map(str, counts)), "degree": 2}
    return row | {"ratio": ratio, "value": flux, "right": CHAOTIC_FLUX[ratio]}


def plot(rows: Sequence[Row]) -> Figure:
    figure, (panel,) = common.figure(1)
    for degree, colour in (2, common.BLUE), (3, common.ORANGE):
        for ratio, style in (1e6, "o-"), (1e30, "x--"):
            where = {"problem": "Sovinec", "degree": degree, "ratio": ratio}
            cells, values = (select(rows, column, **where) for column in ("cells", "value"))
            label = f"degree {degree}, ratio {ratio:.0e}"
            panel.loglog(cells, values, style, color=colour, label=label)
    panel.set_xticks(cells, map(str, cells))
    panel.set_xticks([], minor=True)
    panel.set(title="Sovinec's test", xlabel="cells per side", ylabel="spurious conductivity")
    common.legend(figure, panel)
    return figure


options = common.arguments(__doc__, cells=[16, 32, 64])
tasks = [(n, degree, ratio) for degree in (2, 3) for ratio in (1e6, 1e30) for n in options.cells]
rows = common.run_all("Sovinec", sovinec, tasks, (3 * max(options.cells)) ** 2)
rows += [chaos(options.cells[-1], ratio) for ratio in CHAOTIC_FLUX]
lines = [[*list(row.values())[:4], f"{row['value']:.5g}", f"{row['right']:g}"] for row in rows]
common.show("Fields that ignore the grid", list(rows[0]), lines)
common.save(options.output / "fields", rows, plot)
