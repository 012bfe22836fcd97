"""A day of 720 records on 44 × 360 cells with 100 stations, as one whole command."""

import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import made_up_storm
import numpy as np
import tomli_w
from common import Row

from apfem import examples


def write_day(folder: Path, scale: float, is_full: bool) -> Path:
    """The example `storm`, with its conductances, but longer and finer.

    One that `is_full` keeps its aurora and its NetCDF file.
    """
    records, rows, columns, stations = (max(round(scale * n), 4) for n in (720, 44, 360, 100))
    hours = (records - 1) / 30
    made_up_storm.write(made_up_storm.storm(hours, records, rows + 1, columns), folder / "storm.nc")
    case = tomllib.loads(examples.case("storm").read_text("utf-8"))
    case["grid"]["latitude"]["cells"] = rows
    case["grid"]["longitude"]["cells"] = columns
    case["time"] |= {"end": 120 * (records - 1), "steps": records - 1}
    places = np.random.default_rng(0).uniform([50, 0], [85, 360], (stations, 2)).tolist()
    magnetometers = {f"s{i}": {"glat": x, "glon": y} for i, (x, y) in enumerate(places)}
    case["output"] = {"magnetometers": magnetometers, "netcdf": is_full}
    if not is_full:
        del case["ionosphere"]["precipitation"]
        case["equation"] |= {"perpendicular": "3 + conductance_pedersen"}
        case["equation"] |= {"hall": "5 + conductance_hall"}
    path = folder / "day.toml"
    path.write_text(tomli_w.dumps(case), "utf-8")
    return path


def measure(scale: float, is_full: bool) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        case = write_day(Path(folder), scale, is_full)
        command = [sys.executable, "-m", "apfem", "solve", case, "-q", "-o", Path(folder, "out")]
        start = time.perf_counter()
        subprocess.run(command, check=True)
        seconds = time.perf_counter() - start
    label = "a day" + (", with an aurora and solution.nc" if is_full else "")
    return {"solver": label, "cells": "", "ranks": 1, "seconds": seconds}
