"""The benchmark's parts for fusion devices and the scheme `traced`. benchmark.py runs them."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import common
import numpy as np
from common import Row

from apfem import examples

PARTS = ["w7x", "diiid", "islands", "nodes", "chaos", "particles", "edge"]
HEADER = ["measure", "value", "reference", "goal", "met"]
LONG = 4  # seconds, after which a measurement is not repeated


def existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return Path(text).absolute()


FILE = {"type": existing, "metavar": "PATH"}
OPTIONS = {
    "w7x-coils": FILE | {"help": "coils.w7x, from proximafusion/vmecpp on GitHub"},
    "w7x-plates": FILE | {"help": "the folder of its wall, from ORNL-Fusion/util-library"},
    "diiid-geqdsk": FILE | {"help": "g184833.03600, from JuliaFusion/EFIT.jl"},
    "diiid-coils": FILE
    | {"nargs": 2, "help": "d3d_iu.dat and d3d_il.dat, from PrincetonUniversity/GPEC"},
    "fusionsc-python": {"default": sys.executable, "metavar": "PATH", "help": "one with FusionSC"},
}

W7X = """
[mesh]
spacing = {spacing}
periods = 5
wall = {wall}
plates = {plates}
plate_thickness = 0.12

[field]
coils = {coils}
currents = [15000, 15000, 15000, 15000, 15000, 0, 0]

[equation]
parallel = 3e7
perpendicular = 1.6
source = "1e6 * max(0, 1 - (axis_distance / 0.15)^2)"

[boundary]
wall = {{ transfer = "7e5 * incidence" }}

[plot]
label = "temperature (eV)"
flux_label = "heat flux (W/m²)"
"""
W7X_VESSEL = "w13b4e17_2018-00"
W7X_ANGLES = [0, 10, 20, 36, 52, 62, 72]  # in degrees, between which the power is shared out
PARTICLES = 2500
TIMED_PARTICLES = 150

# These are from a separate prototype of the scheme, whose wall is made of pixels.
W7X_SHARES = [0.49, 0.41, 0, 0.005, 0.05, 0.05]
W7X_AXIS = 3456
DIIID_WITH_COILS = {"inner power": 0.34 * 3e6, "outer power": 0.66 * 3e6, "∫ φ": 62500}
DIIID_WITH_COILS |= {"φ on the axis": 10620, "inner peak φ": 69, "outer peak φ": 76}
DIIID_MESH = {"spacing": 0.025, "layer": 1e-2, "planes": 4}
DIIID_SURFACES = {"spacing": 0.02, "layer": 1e-3}

EDGE_MESH = {"spacing": 0.04, "layer": 5e-3}
EDGE = {
    "one temperature": (
        "divertor",
        "equation.source=5e6 * plasma * (1 - psi_norm)^2 / integral(plasma * (1 - psi_norm)^2)",
        "equation.flux_limit=0.2 * e * density * phi * sqrt(e * phi / 9.109e-31)",
    ),
    "two temperatures": ("radiation", "parameters.impurity=0.02"),
}

# The cells, and the right flux at each ratio.
ISLANDS = {
    "thin island": ((100, 50, 4), {1e6: 1.0158, 1e8: 1.0608, 1e10: 1.0743}),
    "overlapping islands": ((40, 40, 16), {1e3: 1.0903, 1e4: 1.2747, 1e5: 1.488}),
}
CHAOS_FLUX = 1.194  # at 1e8, by `traced` on a far finer grid
CHAOS_RELAXED = (60, 30, 20), 2  # cells and degree
CHAOS_TRACED = [(32, 16, 4), (48, 24, 4), (64, 32, 4), (96, 48, 4), (128, 64, 4)]


class Devices:
    def __init__(self, options: argparse.Namespace, rows: list[Row]) -> None:
        self.options = options
        self.rows = rows
        self.figures: list[list[str]] = []
        self.w7x_seconds: dict[str, float] = {}

    def run(self, part: str) -> None:
        for name in PARTS if part == "devices" else [part]:
            getattr(self, name)()

    def w7x(self) -> None:
        """Whole commands, of which a first one on a coarse mesh takes the compilation."""
        if self.w7x_seconds or self.lacks("w7x", "w7x-coils", "w7x-plates"):
            return
        spacing = 0.01 / self.options.scale
        with tempfile.TemporaryDirectory() as cache:
            self.solve_w7x(0.06, cache)
            (table,) = Path(cache).glob("apfem/field_*/table.npz")
            shutil.rmtree(table.parent)
            for state, most in ("empty", 90), ("full", 40):
                row = self.keep(f"W7-X, {state} cache", spacing, self.solve_w7x(spacing, cache))
                self.w7x_seconds[state] = row["seconds"]
                self.at_most(f"W7-X, {state} field cache: seconds", row["seconds"], most)
                self.at_most(f"W7-X, {state} field cache: GB", row["megabytes"] / 1e3, 3)
            two = self.solve_w7x(spacing, cache, ranks=2)
            self.at_least("W7-X: times faster on 2 ranks", row["seconds"] / two["seconds"], 1.8)
        shares = shares_of_power(self.options.output / "w7x" / "side_wall.csv")
        for i, (share, right) in enumerate(zip(shares, W7X_SHARES, strict=True)):
            name = f"W7-X: share of the power from {W7X_ANGLES[i]}° to {W7X_ANGLES[i + 1]}°"
            self.note(name, share, "within 0.03", abs(share - right) <= 0.03, right)
        self.within("W7-X: φ on the axis per MW", row["φ on the axis"], W7X_AXIS, 0.02)

    def diiid(self) -> None:
        if self.lacks("diiid", "diiid-geqdsk"):
            return

        def solve(label: str, mesh: dict[str, float], current: float | None) -> Row:
            sizes = mesh | {key: mesh[key] / self.options.scale for key in ("spacing", "layer")}
            coils = self.options.diiid_coils
            given = {"geqdsk": self.options.diiid_geqdsk, "coils": coils, "current": current}
            row = measured("device_measurements.py", work="diiid", **sizes, **given)
            return self.keep(label, sizes["spacing"], row)

        cases = [("without coils", 0, solve("DIII-D, surfaces", DIIID_SURFACES, None))]
        if not self.lacks("diiid with coils", "diiid-coils"):
            cases.append(("with coils", 4000, DIIID_WITH_COILS))
        for name, current, right in cases:
            row = solve(f"DIII-D {name}", DIIID_MESH, current)
            for key in DIIID_WITH_COILS:
                tolerance = 0.05 if "peak" in key else 0.03
                self.within(f"DIII-D {name}: {key}", row[key], right[key], tolerance)

    def islands(self) -> None:
        for name, (cells, fluxes) in ISLANDS.items():
            for ratio, right in fluxes.items():
                row = self.mean_flux(name, cells, ratio, 1, scheme="traced")
                self.within(f"{name} at {ratio:.0e}: flux", row["flux"], right, 0.01)

    def nodes(self) -> None:
        rows = []
        for spacing, planes in (0.0105, 6), (0.0042, 12):
            spacing /= self.options.scale
            settings = {"work": "island_divertor", "spacing": spacing, "planes": planes}
            row = fastest(self.options.repeats, **settings)
            rows.append(self.keep("island divertor", spacing, row))
        small, large = rows
        growth = large["nodes"] / small["nodes"]
        ratio = large["seconds"] / small["seconds"] / growth
        self.at_most(f"time per node at {growth:.1f} times the nodes", ratio, 1.3)

    def chaos(self) -> None:
        """`traced` is refined until it is as near the right flux as `relaxed` is."""
        repeats = self.options.repeats
        cells, degree = CHAOS_RELAXED
        rival = self.mean_flux("chaos", cells, 1e8, repeats, scheme="relaxed", degree=degree)
        error = abs(rival["flux"] / CHAOS_FLUX - 1)
        self.note("chaos at 1e8: flux by relaxed", rival["flux"], reference=CHAOS_FLUX)
        for cells in CHAOS_TRACED:
            ours = self.mean_flux("chaos", cells, 1e8, repeats, scheme="traced")
            if abs(ours["flux"] / CHAOS_FLUX - 1) <= error:
                break
        self.within("chaos at 1e8: flux by traced", ours["flux"], CHAOS_FLUX, error)
        speed = rival["seconds"] / ours["seconds"]
        self.at_least("chaos at 1e8: times faster than relaxed", speed, 10)

    def particles(self) -> None:
        if self.lacks("particles", "w7x-coils", "w7x-plates"):
            return
        python = self.options.fusionsc_python
        if not has_fusionsc(python):
            common.say(f"The part particles is left out: {python} has no fusionsc.")
            return
        self.w7x()
        count = max(round(TIMED_PARTICLES * self.options.scale**2), 2)
        files = {"coils": self.options.w7x_coils, "walls": self.w7x_walls()}
        row = measured("field_line_diffusion.py", python, particles=count, **files)
        self.keep("FusionSC", f"{count} particles", row)
        seconds = row["seconds"] * PARTICLES / count
        name = f"FusionSC: seconds for {PARTICLES:,} particles, scaled from {count}"
        self.note(f"{name} (± {row['uncertainty']:.0%})", seconds)
        self.note("FusionSC: seconds for its field and wall", row["seconds_set_up"])
        self.note("FusionSC: share of its particles that landed", row["landed"])
        for state, set_up in ("empty", row["seconds_set_up"]), ("full", 0):
            speed = (seconds + set_up) / self.w7x_seconds[state]
            self.at_least(f"W7-X, {state} field cache: times faster than FusionSC", speed, 10)

    def edge(self) -> None:
        """Whole commands, after some on a coarse mesh that take the compilation."""
        if self.lacks("edge", "diiid-geqdsk"):
            return
        seconds = []
        for label, (example, *changes) in EDGE.items():
            changes.append(f"field.geqdsk={json.dumps(str(self.options.diiid_geqdsk))}")
            for scale in 0.2, self.options.scale:
                sizes = [f"mesh.{key}={size / scale}" for key, size in EDGE_MESH.items()]
                folder = self.options.output / example
                row, summary = timed_command(examples.case(example), folder, changes + sizes)
            self.keep(f"DIII-D, {label}", EDGE_MESH["spacing"] / scale, row)
            seconds.append(row["seconds"])
        self.note("DIII-D, two temperatures: radiated share", summary["radiated_share"])
        self.at_most("DIII-D: time of two temperatures, over one", seconds[1] / seconds[0], 4)

    def w7x_walls(self) -> list[Path]:
        folder = self.options.w7x_plates
        return [folder / W7X_VESSEL, *sorted(folder.glob("div*")), *sorted(folder.glob("baf*"))]

    def solve_w7x(self, spacing: float, cache: str, ranks: int = 1) -> Row:
        wall, *plates = self.w7x_walls()
        files = {"wall": wall, "plates": plates, "coils": self.options.w7x_coils}
        quoted = {key: json.dumps(x, default=str, ensure_ascii=False) for key, x in files.items()}
        case = self.options.output / "w7x.toml"
        case.write_text(W7X.format(spacing=spacing, **quoted), "utf-8")
        row, summary = timed_command(case, case.with_suffix(""), [], ranks, XDG_CACHE_HOME=cache)
        return row | {"φ on the axis": 1e6 * summary["max"] / summary["boundary_flux"]["wall"]}

    def mean_flux(self, name: str, cells: tuple, ratio: float, repeats: int, **given: Any) -> Row:
        counts = [max(round(self.options.scale * n), 4) for n in cells]
        row = fastest(repeats, work="mean_flux", name=name, cells=counts, ratio=ratio, **given)
        label = f"{name} at {ratio:.0e}, {given['scheme']}"
        return self.keep(label, "x".join(map(str, counts)), row)

    def lacks(self, part: str, *options: str) -> bool:
        missing = [f"--{x}" for x in options if not getattr(self.options, x.replace("-", "_"))]
        if missing:
            common.say(f"The part {part} is left out: it needs {' and '.join(missing)}.")
        return bool(missing)

    def keep(self, label: str, size: str | float, row: Row) -> Row:
        cells = size if isinstance(size, str) else f"{size:.3g} m"
        row = {"solver": label, "cells": cells, "ranks": 1} | row
        common.say(*(f"{x:.5g}" if isinstance(x, float) else x for x in row.values()))
        self.rows.append(row)
        return row

    def within(self, name: str, value: float, right: float, share: float) -> None:
        self.note(
            name, value, f"within {100 * share:.2g} %", abs(value / right - 1) <= share, right
        )

    def at_most(self, name: str, value: float, most: float) -> None:
        self.note(name, value, f"at most {most}", value <= most)

    def at_least(self, name: str, value: float, least: float) -> None:
        self.note(name, value, f"at least {least}", value >= least)

    def note(
        self,
        name: str,
        value: float,
        goal: str = "",
        is_met: bool = False,
        reference: float | None = None,
    ) -> None:
        right = "" if reference is None else f"{reference:.5g}"
        verdict = "yes" if is_met else "NO"
        self.figures.append([name, f"{value:.5g}", right, goal, verdict if goal else ""])


def timed_command(
    case: Path, folder: Path, changes: list[str], ranks: int = 1, **env: str
) -> tuple[Row, dict]:
    """`apfem solve`, and its summary."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "apfem", "solve", case, "--output", folder]
    command += [f"--set={change}" for change in changes]
    with folder.with_suffix(".log").open("w") as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, env=os.environ | env, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"apfem solve {case} failed: see {log.name}")
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    unit = 1 if sys.platform == "darwin" else 1024
    row = {"nodes": summary["nodes"], "seconds": seconds, "iterations": summary["iterations"]}
    return row | {"megabytes": usage.ru_maxrss * unit / 1e6}, summary


def measured(script: str, python: str = sys.executable, **arguments: Any) -> Row:
    command = [python, Path(__file__).with_name(script), json.dumps(arguments, default=str)]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def fastest(repeats: int, **arguments: Any) -> Row:
    runs = [measured("device_measurements.py", **arguments)]
    while len(runs) < repeats and sum(run["seconds"] for run in runs) < LONG:
        runs.append(measured("device_measurements.py", **arguments))
    return min(runs, key=lambda run: run["seconds"])


def has_fusionsc(python: str) -> bool:
    search = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('fusionsc'))"
    return bool(shutil.which(python)) and not subprocess.run([python, "-c", search]).returncode


def shares_of_power(path: Path) -> np.ndarray:
    """By the angle at which it lands. The lower divertor is mirrored onto the upper one."""
    wall = np.genfromtxt(path, delimiter=",", names=True)
    degrees = np.degrees(wall["angle"])
    mirrored = np.where(wall["Z"] > 0, degrees, W7X_ANGLES[-1] - degrees)
    powers = wall["area"] * wall["flux"]
    return np.histogram(mirrored, W7X_ANGLES, weights=powers)[0] / powers.sum()
