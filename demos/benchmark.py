"""apfem against the alternatives, on the paper's problem. Run it without mpirun, on a quiet
machine: it starts its own processes. `--scale` shrinks or grows every grid."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import common
from common import Row, select
from matplotlib.figure import Figure

PARTS = ["direct", "scaling", "amg", "fields", "examples", "ionosphere", "large"]
EPSILONS = [1, 1e-4, 1e-8, 1e-12]
MUMPS = {"method": "petsc", "ksp_type": "preonly", "pc_type": "cholesky"} | {
    "pc_factor_mat_solver_type": "mumps"
}
ORDERINGS = {"AMD": 0, "AMF": 2, "Scotch": 3, "PORD": 4, "METIS": 5, "QAMD": 6}
GAMG = {"method": "petsc", "ksp_type": "cg", "pc_type": "gamg"}
AMG = {
    "GAMG": [GAMG, GAMG | {"pc_gamg_threshold": 0.05, "pc_gamg_aggressive_coarsening": 0}],
    "PyAMG": [{"method": "pyamg", "theta": theta} for theta in (0.25, 0.5)],
}
LONG = 15  # seconds
AMG_GRIDS = [(400, 400), (48, 48, 48)]


class Benchmark:
    def __init__(self, scale: float, repeats: int) -> None:
        self.scale, self.repeats, self.rows, self.figures = scale, repeats, [], []

    def measure(self, label: str, cells: Sequence[int], ranks: int = 1, **settings: Any) -> Row:
        """The fastest of a few runs, since noise only adds time. A long one runs once."""
        counts = [max(round(self.scale * n), 4) for n in cells]
        launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
        script = Path(__file__).with_name("measurements.py")
        command = [*launcher, sys.executable, script, json.dumps({"cells": counts} | settings)]
        runs: list[Row] = []
        while len(runs) < self.repeats and sum(run["seconds"] for run in runs) < LONG:
            output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
            runs.append(json.loads(output.splitlines()[-1]))
        row = {"solver": label, "cells": "x".join(map(str, counts)), "ranks": ranks}
        row |= {"epsilon": settings.get("epsilon", "")} | min(runs, key=lambda r: r["seconds"])
        common.say(*(f"{x:.3g}" if isinstance(x, float) else x for x in row.values()))
        self.rows.append(row)
        return row

    def direct(self) -> None:
        def ordered(name: str) -> dict[str, int]:
            return {"mat_mumps_icntl_7": ORDERINGS[name]}

        def standard(name: str, cells: Sequence[int]) -> float:
            settings = {"scheme": "standard", "petsc": ordered(name)}
            return self.measure(f"standard, {name}", cells, **settings)["seconds"]

        for trial, cells in ((500, 500), (1000, 1000)), ((32, 32, 32), (64, 64, 64)):
            _, best = min((standard(name, trial), name) for name in ORDERINGS)
            ours, plain = self.measure("apfem", cells), standard(best, cells)
            bare = self.measure(f"bare MUMPS, {best}", cells, **MUMPS, **ordered(best))
            for rival, seconds in ("standard", plain), ("bare MUMPS", bare["seconds"]):
                name = f"{ours['cells']}: times faster than {rival} with {best}"
                self.note(name, seconds / ours["seconds"])
        paper, plain = (
            self.measure(scheme, (500, 500), epsilon=1e-8, scheme=scheme)["seconds"]
            for scheme in ("fixed-point", "standard")
        )
        self.note("time of fixed-point over that of standard", paper / plain)

    def scaling(self) -> None:
        cells = (100, 100, 100)
        one, two, eight = (self.measure("apfem", cells, ranks) for ranks in (1, 2, 8))
        assembly = self.measure("assembly", cells, method="assembly")
        small = self.measure("apfem", (46, 46, 46))
        self.note(
            "time over that of assembling the standard system", one["seconds"] / assembly["seconds"]
        )
        per_node = [row["seconds"] / row["nodes"] for row in (one, small)]
        self.note("time per node at ten times the nodes", per_node[0] / per_node[1])
        self.note("peak kB per node", 1e3 * one["megabytes"] / one["nodes"])
        self.note("times faster on 2 ranks", one["seconds"] / two["seconds"])
        used = [row["megabytes"] - row["idle_megabytes"] for row in (one, eight)]
        self.note(
            "times less memory per rank on 8 ranks, libraries aside", used[0] / max(used[1], 1)
        )
        self.note("time of a second solve over the first", one["seconds_again"] / one["seconds"])

    def amg(self) -> None:
        for cells in AMG_GRIDS:
            for epsilon in EPSILONS:
                ours = self.measure("apfem", cells, epsilon=epsilon)
                ours["best"] = True
                for name, variants in AMG.items():
                    rows = [self.measure(name, cells, epsilon=epsilon, **v) for v in variants]
                    right = [row for row in rows if row["error"] <= 1.1 * ours["error"]]
                    best = min(right or rows, key=lambda row: row["seconds" if right else "error"])
                    best["best"] = True

    def fields(self) -> None:
        for cells in (160, 160), (320, 320), (16, 16, 16), (24, 24, 24):
            ours, plain = (
                self.measure(scheme, cells, example="curved", scheme=scheme)
                for scheme in ("relaxed", "standard")
            )
            name = f"{ours['cells']}: time of relaxed over that of standard"
            self.note(name, ours["seconds"] / plain["seconds"])

    def examples(self) -> None:
        for name, cells in ("ionosphere", (30, 16, 24)), ("torus", (8, 16, 48)):
            for degree, factor in (1, 1), (1, 2), (1, 4), (2, 1), (2, 2):
                finer = [factor * n for n in cells]
                self.measure(f"{name}, degree {degree}", finer, example=name, degree=degree)

    def ionosphere(self) -> None:
        ours = self.measure("coupled step", (44, 360), work="coupled")["seconds"]
        for name in "mumps", "petsc":
            bare = self.measure(f"bare step, {name}", (44, 360), work="coupled", factoriser=name)
            self.note(f"a coupled step over bare DOLFINx with {name}'s LU", ours / bare["seconds"])
        run = self.measure("global dynamo", (180, 56, 96), example="ionosphere")
        models = self.measure("models", (), work="models")
        self.note(f"iterations of a global dynamo of {run['nodes']:,} nodes", run["iterations"])
        self.note("the models' time over that of its solve", models["seconds"] / run["seconds"])

    def large(self) -> None:
        row = self.measure("ionosphere, large", (300, 96, 180), ranks=2, example="ionosphere")
        self.note(
            f"seconds for the ionosphere with {row['nodes']:,} nodes on 2 ranks", row["seconds"]
        )

    def note(self, name: str, value: float) -> None:
        self.figures.append([name, f"{value:.3g}"])


def plot(rows: Sequence[Row]) -> Figure:
    grids = list(dict.fromkeys(select(rows, "cells", best=True)))
    figure = Figure(figsize=(9.5, 6.5), layout="constrained")
    if not grids:
        labels = ["{solver}, {cells}, {ranks} rank(s)".format(**row) for row in rows]
        figure.subplots().barh(labels[::-1], select(rows, "seconds")[::-1], log=True)
        figure.supxlabel("seconds")
        return figure
    panels = figure.subplots(2, len(grids), sharex=True, squeeze=False)
    for (times, errors), cells in zip(panels.T, grids, strict=False):
        for name, marker in zip(["apfem", *AMG], "o^x", strict=True):
            for panel, column in (times, "seconds"), (errors, "error"):
                values = select(rows, column, solver=name, cells=cells, best=True)
                panel.loglog(EPSILONS, values, marker=marker, label=name)
        times.set(title=f"{cells.replace('x', ' × ')} cells", ylabel="seconds")
        errors.set(xlabel=r"$\varepsilon$", ylabel="root-mean-square error", xticks=EPSILONS)
    common.legend(figure, panels[0, 0])
    return figure


if __name__ == "__main__":
    parts = {
        "nargs": "+",
        "choices": PARTS,
        "default": PARTS[:-1],
        "help": "large needs some 14 GB",
    }
    scale, repeats = {"type": float, "default": 1}, {"type": int, "default": 3}
    options = common.arguments(__doc__, None, scale=scale, repeats=repeats, parts=parts)
    if common.WORLD.size > 1:
        sys.exit("The benchmark starts its own ranks: run it without mpirun.")
    benchmark = Benchmark(options.scale, max(options.repeats, 1))
    for part in options.parts:
        getattr(benchmark, part)()
    common.show("Ratios", ["measure", "value"], benchmark.figures)
    common.save(options.output / "benchmark", benchmark.rows, plot)
