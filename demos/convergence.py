"""The L² and H¹ errors of the paper's scheme against the cell size, for several ε."""

from collections.abc import Sequence

from mpi4py import MPI

import common
import numpy as np
from common import Row, select
from matplotlib.figure import Figure

import apfem
from apfem import gallery

EPSILONS = [1, 0.1, 1e-8, 1e-16]
NORMS = {"l2": ("$L^2$", 2), "h1": ("$H^1$", 1)}


def errors(comm: MPI.Comm, cells: int, epsilon: float) -> Row:
    l2, h1 = apfem.solve(gallery.paper(cells, epsilon, comm=comm), "fixed-point").error_norms()
    return {"epsilon": epsilon, "cells": cells, "h": 10 / cells, "l2": l2, "h1": h1}


def plot(rows: Sequence[Row]) -> Figure:
    figure, panels = common.figure(2)
    h = np.array(select(rows, "h", epsilon=1))
    for panel, (column, (name, order)) in zip(panels, NORMS.items(), strict=True):
        for epsilon, marker in zip(EPSILONS, "so+x", strict=True):
            label = rf"$\varepsilon$ = {epsilon:g}"
            panel.loglog(h, select(rows, column, epsilon=epsilon), marker=marker, label=label)
        guide = min(select(rows, column)) / 2 * (h / h.min()) ** order
        panel.loglog(h, guide, ":", color="0.3")
        panel.annotate(
            f"order {order}",
            (h.max(), guide.max()),
            (0, -45),
            textcoords="offset points",
            ha="right",
        )
        panel.set(xlabel="cell size h", ylabel=f"{name} error")
        panel.set_xticks(h, [f"{size:.3g}" for size in h])
        panel.set_xticks([], minor=True)
    common.legend(figure, panels[0])
    return figure


def main() -> None:
    options = common.arguments(__doc__, cells=[25, 50, 100, 200])
    rows: list[Row] = []
    for cells in sorted(options.cells):
        tasks = [(cells, epsilon) for epsilon in EPSILONS]
        rows += common.run_all(f"{cells}² cells", errors, tasks, nodes=cells**2)
    lines = []
    for epsilon in EPSILONS:
        h, *norms = (np.log(select(rows, c, epsilon=epsilon)) for c in ("h", *NORMS))
        orders = [f"{np.polyfit(h, e, 1)[0]:.3f}" if len(h) > 1 else "" for e in norms]
        lines.append([f"{epsilon:g}", *(float(np.exp(e[-1])) for e in norms), *orders])
    common.show("Errors on the finest grid", ["ε", "L²", "H¹", "order in L²", "order in H¹"], lines)
    common.save(options.output / "convergence", rows, plot)


if __name__ == "__main__":
    main()
