"""Whole commands, with their estimates, files and pictures, beside those of an earlier release."""

import argparse
import json
import math
from collections.abc import Iterator
from pathlib import Path

from common import Row
from device_benchmark import FILE, timed_command

from apfem import examples

OPTIONS = {"release": FILE | {"help": "a checkout of an earlier release, such as 6d1bcbd"}}
CASES = Path(__file__).with_name("speed")
HERE = Path(examples.__file__).parents[2]
PULSE_MEAN = (1 / 2 + 300 / 299) * math.exp(-2)
LONG = 30  # seconds, after which a pair of commands is not repeated

type Work = tuple[Path, list[str]]  # a case within a checkout or anywhere, and its changes


def works(scale: float, geqdsk: Path | None) -> dict[str, Work]:
    steps = [f"time.steps={max(round(400 * scale), 2)}"]
    found = {
        "box": (CASES / "box.toml", [f"grid.*.cells={max(round(100 * scale), 4)}"]),
        "linear steps": (CASES / "steps.toml", steps),
        "Spitzer steps": (CASES / "steps.toml", [*steps, "equation.parallel=1e8 * phi^2.5"]),
        "pulse": (CASES / "pulse.toml", [f"time.tolerance={min(1e-4 / scale**2, 0.01)}"]),
    }
    if geqdsk:
        changes = [f"field.geqdsk={json.dumps(str(geqdsk))}", f"mesh.spacing={0.04 / scale}"]
        found["DIII-D"] = Path("apfem/examples/divertor.toml"), changes
    return found


def compare(options: argparse.Namespace, rows: list[Row]) -> Iterator[tuple[str, float]]:
    """The two take turns, and each counts with its fastest run. The first may have compiled."""
    checkouts = {"now": HERE} | ({"release": options.release} if options.release else {})
    for name, (case, changes) in works(options.scale, options.diiid_geqdsk).items():
        runs: dict[str, list[Row]] = {label: [] for label in checkouts}
        for turn in range(1 + options.repeats):
            for label, checkout in checkouts.items():
                folder = options.output / f"{name} {label}"
                paths = {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
                row, summary = timed_command(checkout / case, folder, changes, **paths)
                if name == "pulse":
                    row["steps"] = summary["steps_taken"]
                    row["error"] = abs(summary["integrals"]["mean"] / PULSE_MEAN - 1)
                runs[label].append(row)
            if turn and sum(row["seconds"] for each in runs.values() for row in each[1:]) > LONG:
                break
        best = {label: min(each, key=lambda row: row["seconds"]) for label, each in runs.items()}
        rows += [{"solver": f"{name}, {x}", "cells": "", "ranks": 1} | best[x] for x in best]
        yield from _figures(name, best)


def _figures(name: str, best: dict[str, Row]) -> Iterator[tuple[str, float]]:
    if "release" in best:
        speed = best["release"]["seconds"] / best["now"]["seconds"]
        yield f"{name}: times faster than the release", speed
    for label, row in best.items():
        yield f"{name}, {label}: seconds", row["seconds"]
        if name == "box":
            yield f"box, {label}: peak kB per node", 1e3 * row["megabytes"] / row["nodes"]
        if name == "pulse":
            yield f"pulse, {label}: steps", row["steps"]
            yield f"pulse, {label}: error of the mean", row["error"]
