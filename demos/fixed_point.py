"""The errors of the mean and the fluctuation, sweep by sweep, at ε = 10."""

from collections.abc import Sequence
from typing import Any

import common
import numpy as np
from common import WORLD, Row, select
from matplotlib.figure import Figure

import apfem
from apfem import gallery

NAMES = {"none": "plain loop", "krylov": "with GMRES"}


def follow(cells: int, acceleration: str) -> list[Row]:
    problem, iterates = gallery.paper(cells, 10), []

    def monitor(iterate: Any) -> None:
        iterates.append(iterate.phi().x.array)

    solution = apfem.solve(problem, "fixed-point", acceleration=acceleration, monitor=monitor)
    exact, rows = solution.at_nodes(problem.exact), []
    for sweep, (phi, estimate) in enumerate(zip(iterates, solution.history, strict=True), start=1):
        error = (phi[: len(exact)] - exact).reshape(-1, cells + 1)  # one field line to a row
        mean = np.trapezoid(error, axis=1)[:, None] / cells + 0 * error
        errors = {"mean": mean, "fluctuation": error - mean}
        row = {"acceleration": acceleration, "cells": cells, "sweep": sweep, "estimate": estimate}
        rows.append(
            row | {k: WORLD.allreduce(np.sum(e**2)) ** 0.5 / (cells + 1) for k, e in errors.items()}
        )
    level = next(row["sweep"] for row in rows if row["mean"] < 2 * rows[-1]["mean"])
    common.say(f"{cells}², {NAMES[acceleration]}: level after {level} sweeps, done in {len(rows)}")
    return rows


def plot(rows: Sequence[Row]) -> Figure:
    grids = list(dict.fromkeys(select(rows, "cells")))
    figure, panels = common.figure(len(grids), sharey=True)
    for panel, cells in zip(panels, grids, strict=True):
        for colour, (acceleration, name) in zip(common.COLOURS, NAMES.items(), strict=False):
            for part, line in ("mean", "--"), ("fluctuation", "-"):
                errors = select(rows, part, acceleration=acceleration, cells=cells)
                sweeps = range(1, len(errors) + 1)
                panel.semilogy(sweeps, errors, line, color=colour, label=f"{part}, {name}")
        panel.set(title=rf"{cells} × {cells} cells, $\varepsilon = 10$", xlabel="sweep")
    panels[0].set_ylabel("root-mean-square error at the nodes")
    common.legend(figure, panels[0])
    return figure


if __name__ == "__main__":
    options = common.arguments(__doc__, cells=[200])
    rows = [row for cells in options.cells for name in NAMES for row in follow(cells, name)]
    common.save(options.output / "fixed_point", rows, plot)
