"""apfem against the alternatives, on the paper's problem. Run it without mpirun, on a quiet
machine: it starts its own processes. `--scale` shrinks or grows every grid. The parts for devices
in 3D run on request: all of them as `devices`, or each by its name."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import common
import device_benchmark
import event_benchmark
import fit_benchmark
import release_benchmark
from common import Row, select
from matplotlib.figure import Figure

from apfem import examples

PARTS = ["amg", "direct", "scaling", "hall", "fields", "examples", "ionosphere", "event"]
PARTS += ["box", "commands", "fit", "waiting", "large"]
EPSILONS = [1, 1e-4, 1e-8, 1e-12]
MUMPS = {"method": "petsc", "ksp_type": "preonly", "pc_type": "cholesky"} | {
    "pc_factor_mat_solver_type": "mumps"
}
ORDERINGS = {"AMD": 0, "AMF": 2, "Scotch": 3, "PORD": 4, "METIS": 5, "QAMD": 6}
BOX, SQUARE = (100, 100, 100), (1000, 1000)
LONG = 15  # seconds


def boomer(strong_threshold: float) -> dict[str, Any]:
    """With hypre's own threshold of 0.25 it does not converge at strong anisotropy."""
    tuned = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
    tuned["strong_threshold"] = strong_threshold
    options = {f"pc_hypre_boomeramg_{name}": value for name, value in tuned.items()}
    return {"method": "petsc", "ksp_type": "cg", "pc_type": "hypre"} | options


BOOMER = [boomer(0.55), boomer(0.7)]


class Benchmark:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.scale, self.repeats = options.scale, max(options.repeats, 1)
        self.rows: list[Row] = []
        self.figures: list[list[str]] = []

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
        row |= {"epsilon": settings.get("epsilon", "")} | runs[0]
        row |= {key: min(run[key] for run in runs) for key in row if key.startswith("seconds")}
        common.say(*(f"{x:.3g}" if isinstance(x, float) else x for x in row.values()))
        self.rows.append(row)
        return row

    def amg(self) -> None:
        for cells in SQUARE, BOX:
            for epsilon in EPSILONS:
                ours = self.measure("apfem", cells, epsilon=epsilon)
                rows = [self.measure("BoomerAMG", cells, epsilon=epsilon, **v) for v in BOOMER]
                right = [row for row in rows if row["error"] <= 1.1 * ours["error"]]
                best = min(right or rows, key=lambda row: row["seconds"])
                ours["best"] = best["best"] = True
                where = f"{ours['cells']}, ε = {epsilon:g}"
                self.note(
                    f"{where}: times faster than BoomerAMG", best["seconds"] / ours["seconds"]
                )
                self.note(f"{where}: its error over ours", best["error"] / ours["error"])

    def box(self) -> None:
        """It has no exact solution, so the rival's must be ours."""
        box = {"case": "box", "epsilon": 1e-8}
        for cells in BOX, SQUARE, (100, 100):
            ours = self.measure("apfem, box", cells, **box)
            rows = [self.measure("BoomerAMG, box", cells, **box, **x) for x in BOOMER]
            best = min(rows, key=lambda row: row["seconds"])
            where = f"box, {ours['cells']}"
            self.note(f"{where}: times faster than BoomerAMG", best["seconds"] / ours["seconds"])
            self.note(f"{where}: its peak differs by", abs(best["max"] / ours["max"] - 1))
        one, two = (self.measure("apfem, box", BOX, ranks, **box) for ranks in (1, 2))
        self.note("box: times faster on 2 ranks", one["seconds"] / two["seconds"])

    def commands(self) -> None:
        for name, value in release_benchmark.compare(self.options, self.rows):
            self.note(name, value)

    def direct(self) -> None:
        def ordered(name: str) -> dict[str, int]:
            return {"mat_mumps_icntl_7": ORDERINGS[name]}

        def standard(name: str, cells: Sequence[int]) -> float:
            settings = {"scheme": "standard", "petsc": ordered(name)}
            return self.measure(f"standard, {name}", cells, **settings)["seconds"]

        for trial, cells in ((500, 500), SQUARE), ((32, 32, 32), (64, 64, 64)):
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
        # In turns, since the speed of a shared machine drifts.
        turns = [self.measure("apfem", BOX, ranks) for ranks in 4 * (1, 2)]
        one, two = (min(turns[i::2], key=per_node) for i in (0, 1))
        many = [self.measure("apfem", BOX, ranks) for ranks in (4, 8, 16)]
        assembly = self.measure("assembly", BOX, method="assembly")
        small = self.measure("apfem", (46, 46, 46))
        self.note(
            "time over that of assembling the standard system", one["seconds"] / assembly["seconds"]
        )
        self.note("time per node at ten times the nodes", per_node(one) / per_node(small))
        self.note("peak kB per node", 1e3 * one["megabytes"] / one["nodes"])
        self.note("times faster on 2 ranks", one["seconds"] / two["seconds"])
        self.note("time of a second solve over the first", one["seconds_again"] / one["seconds"])
        for row in one, two, *many:
            used = row["megabytes"] - row["idle_megabytes"]
            self.note(f"MB on the fullest of {row['ranks']} rank(s), libraries aside", used)

    def hall(self) -> None:
        for cells in (32, 32, 32), (64, 64, 64):
            for hall in 10, 30, 100:
                row = self.measure(f"Hall {hall}", cells, epsilon=1, hall=hall)
                self.note(f"{row['cells']}: iterations at a Hall term of {hall}", row["iterations"])

    def fields(self) -> None:
        for cells in (160, 160), (320, 320), (16, 16, 16), (24, 24, 24):
            ours, plain = (
                self.measure(scheme, cells, example="curved", scheme=scheme)
                for scheme in ("relaxed", "standard")
            )
            name = f"{ours['cells']}: time of relaxed over that of standard"
            self.note(name, ours["seconds"] / plain["seconds"])
        # Any option for MUMPS asks for its factors.
        modes, factors = (
            self.measure(f"stellarator, {name}", (32, 48, 24), example="stellarator", petsc=options)
            for name, options in (("modes", {}), ("MUMPS", {"mat_mumps_icntl_7": 7}))
        )
        self.note("times faster by Fourier modes", factors["seconds"] / modes["seconds"])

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
        self.note(f"iterations of a global dynamo of {run['nodes']:,} nodes", run["iterations"])
        box = self.measure("apfem, box", BOX, case="box", epsilon=1e-8)
        self.note("its time per node over that of the box", per_node(run) / per_node(box))

    def event(self) -> None:
        for is_full in False, True:
            row = event_benchmark.measure(self.scale, is_full)
            self.rows.append(row)
            self.note(f"seconds for {row['solver']}", row["seconds"])

    def fit(self) -> None:
        times = fit_benchmark.measure(self.scale, min(self.repeats, 2))
        self.rows += [
            {"solver": k, "cells": "", "ranks": 1, "seconds": t} for k, t in times.items()
        ]
        plain, with_ten, one, fit = times.values()
        self.note("solves that ten sensitivities add", with_ten / plain - 1)
        self.note("a fit of two parameters, over one solve", fit / one)

    def waiting(self) -> None:
        """Whole processes, with a cache of compiled code that starts empty."""
        imports = ["-c", "import dolfinx, matplotlib.pyplot"]
        with tempfile.TemporaryDirectory() as folder:
            solve = ["-m", "apfem", "solve", str(examples.case("paper")), "--output", folder]

            def seconds(arguments: list[str]) -> float:
                start, env = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": folder}
                subprocess.run(
                    [sys.executable, *arguments], env=env, check=True, capture_output=True
                )
                return time.perf_counter() - start

            seconds(imports)  # Matplotlib lists its fonts
            times = {"first run": seconds(solve)}
            pairs = [(seconds(solve), seconds(imports)) for _ in range(2 * self.repeats)]
        times["later run"], times["imports"] = map(min, zip(*pairs, strict=True))
        self.rows += [
            {"solver": k, "cells": "", "ranks": 1, "seconds": t} for k, t in times.items()
        ]
        self.note("seconds of compiling in a first run", times["first run"] - times["later run"])
        self.note("a later run over the imports", times["later run"] / times["imports"])

    def large(self) -> None:
        row = self.measure("ionosphere, large", (300, 96, 180), ranks=2, example="ionosphere")
        self.note(
            f"seconds for the ionosphere with {row['nodes']:,} nodes on 2 ranks", row["seconds"]
        )
        for label, cells, settings in (
            ("stellarator", (48, 72, 36), {"example": "stellarator"}),
            ("periodic cube", (50, 50, 50), {"example": "curved"}),
            ("walled cube", (50, 50, 50), {"example": "curved", "periodic": False}),
        ):
            row = self.measure(label, cells, **settings)
            self.note(f"GB for the {label} with {row['nodes']:,} nodes", row["megabytes"] / 1e3)

    def note(self, name: str, value: float) -> None:
        self.figures.append([name, f"{value:.4g}"])


def per_node(row: Row) -> float:
    return row["seconds"] / row["nodes"]


def plot(rows: Sequence[Row]) -> Figure:
    grids = list(dict.fromkeys(select(rows, "cells", best=True)))
    figure = Figure(figsize=(9.5, 6.5), layout="constrained")
    if not grids:
        labels = ["{solver}, {cells}, {ranks} rank(s)".format(**row) for row in rows]
        figure.subplots().barh(labels[::-1], select(rows, "seconds")[::-1], log=True)
        figure.supxlabel("seconds")
        return figure
    shown = select(rows, "error", best=True)
    panels = figure.subplots(2, len(grids), sharex=True, squeeze=False)
    for (times, errors), cells in zip(panels.T, grids, strict=False):
        for name, marker in ("apfem", "o"), ("BoomerAMG", "^"):
            for panel, column in (times, "seconds"), (errors, "error"):
                values = select(rows, column, solver=name, cells=cells, best=True)
                panel.semilogx(EPSILONS, values, marker=marker, label=name)
        times.set(title=f"{cells.replace('x', ' × ')} cells", ylabel="seconds", ylim=(0, None))
        errors.set(yscale="log", ylim=(min(shown) / 2, 2 * max(shown)))
        errors.set(xlabel=r"$\varepsilon$", ylabel="root-mean-square error", xticks=EPSILONS)
    common.legend(figure, panels[0, 0])
    return figure


if __name__ == "__main__":
    parts = {
        "nargs": "+",
        "choices": [*PARTS, "devices", *device_benchmark.PARTS],
        "default": PARTS[:-1],
        "help": "large needs 18 GB",
    }
    scale, repeats = {"type": float, "default": 1}, {"type": int, "default": 5}
    more = {"scale": scale, "repeats": repeats, "parts": parts} | device_benchmark.OPTIONS
    more |= release_benchmark.OPTIONS
    options = common.arguments(__doc__, None, **more)
    if common.WORLD.size > 1:
        sys.exit("The benchmark starts its own ranks: run it without mpirun.")
    benchmark = Benchmark(options)
    devices = device_benchmark.Devices(options, benchmark.rows)
    for part in options.parts:
        if part in ("amg", "box") and not PETSc.Sys.hasExternalPackage("hypre"):
            common.say(f"This PETSc has no hypre, so {part} is left out. conda-forge's has it.")
        elif part in PARTS:
            getattr(benchmark, part)()
        else:
            devices.run(part)
    if benchmark.figures:
        common.show("Ratios", ["measure", "value"], benchmark.figures)
    if devices.figures:
        common.show("Devices in 3D", device_benchmark.HEADER, devices.figures)
    if benchmark.rows:
        common.save(options.output / "benchmark", benchmark.rows, plot)
