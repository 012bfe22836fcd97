"""The paper's test for ε from 10 to 1e-16, with every scheme for aligned grids.
`fixed-point` runs (AP1) and (AP2) as the paper states them, with the non-local form d."""

import warnings
from collections.abc import Sequence

from mpi4py import MPI

import common
from common import Row, select
from matplotlib.figure import Figure

import apfem
from apfem import gallery

EPSILONS = [float(f"1e{power}") for power in range(1, -17, -1)]
STYLES = {
    "standard": {"label": "standard (P-model)", "color": common.RED, "marker": "x", "ls": "--"},
    "limit": {"label": "limit (L-model)", "color": common.ORANGE, "marker": "^", "ls": ":"},
    "fixed-point": {"label": "fixed-point (AP)", "color": common.BLUE, "marker": "o", "ms": 9},
    "multigrid": {"label": "multigrid (AP)", "color": common.GREEN, "marker": "+", "ls": "none"},
}

# The largest nodal errors in Table 1 of Degond, Deluzet and Negulescu.
PAPER_EPSILONS = [10, 1, 0.1, 1e-4, 1e-14, 1e-16]
PAPER = {
    "standard": [2.8e-2, 4.5e-3, 2.8e-3, 2.7e-3, 6.6e-2, 1.2],
    "limit": [9.9, 1.0, 1.0e-1, 2.8e-3, 2.7e-3, 2.7e-3],
    "fixed-point": [3.4e-2, 7.8e-3, 3.8e-3, 2.7e-3, 2.7e-3, 2.7e-3],
}


def solve(comm: MPI.Comm, scheme: str, cells: int, epsilon: float) -> Row:
    with warnings.catch_warnings():
        # The standard scheme's failure is the point of the sweep.
        warnings.simplefilter("ignore", apfem.AccuracyWarning)
        problem = gallery.paper(cells, epsilon, comm=comm)
        solution = apfem.solve(problem, scheme, formulation="ap2", estimate=False)
    seconds = solution.seconds["assemble"] + solution.seconds["solve"]
    row = {"scheme": scheme, "cells": cells, "epsilon": epsilon}
    row |= {"l2": solution.errors.l2, "linf": solution.errors.linf}
    return row | {"iterations": solution.iterations, "seconds": round(seconds, 4)}


def both_accurate(rows: Sequence[Row], cells: int) -> list[float]:
    """The values of ε at which standard and limit are both within twice the error of AP."""
    errors = [select(rows, "l2", scheme=s, cells=cells) for s in ("standard", "limit", "multigrid")]
    return [e for e, *rivals, ap in zip(EPSILONS, *errors, strict=True) if max(rivals) <= 2 * ap]


def report(rows: Sequence[Row], cells: int) -> None:
    lines = []
    for scheme in STYLES:
        ours = (select(rows, "linf", scheme=scheme, cells=cells, epsilon=e) for e in PAPER_EPSILONS)
        lines.append([scheme, *(error for (error,) in ours)])
        if scheme in PAPER:
            lines.append(["  paper, 50² points", *(f"{error:.1e}" for error in PAPER[scheme])])
    header = ["", *(f"ε = {epsilon:g}" for epsilon in PAPER_EPSILONS)]
    common.show(f"Largest nodal error on {cells}² cells", header, lines)
    safe = both_accurate(rows, cells)
    extent = f"ε from {min(safe):.0e} to {max(safe):.0e}" if safe else "no ε"
    common.say(f"On {cells}² cells, standard and limit are both accurate for {extent}.\n")


def plot(rows: Sequence[Row]) -> Figure:
    grids = list(dict.fromkeys(select(rows, "cells")))
    figure, panels = common.figure(len(grids), sharey=True)
    for panel, cells in zip(panels, grids, strict=True):
        for scheme, style in STYLES.items():
            panel.loglog(EPSILONS, select(rows, "l2", scheme=scheme, cells=cells), **style)
        if safe := both_accurate(rows, cells):
            panel.axvspan(min(safe), max(safe), color="0.5", alpha=0.12, lw=0)
        panel.set(title=f"{cells} × {cells} cells", xlabel=r"anisotropy parameter $\varepsilon$")
        panel.set_xticks([float(f"1e{power}") for power in range(-16, 1, 4)])
    panels[0].set_ylabel("root-mean-square error at the nodes")
    panels[0].fill([], [], color="0.5", alpha=0.12, lw=0, label="standard and limit both accurate")
    common.legend(figure, panels[0])
    return figure


def main() -> None:
    options = common.arguments(__doc__, cells=[50, 200])
    rows: list[Row] = []
    for cells in options.cells:
        tasks = [(scheme, cells, epsilon) for scheme in STYLES for epsilon in EPSILONS]
        rows += common.run_all(f"{cells}² cells", solve, tasks, nodes=cells**2)
    for cells in options.cells:
        report(rows, cells)
    common.save(options.output / "ap_sweep", rows, plot)


if __name__ == "__main__":
    main()
