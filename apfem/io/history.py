"""The history of a transient run: a row of figures for each step.

That of a run which is resumed must be whole up to its checkpoint.
"""

import csv
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from apfem.errors import InputError
from apfem.io.hdf5 import checksum
from apfem.io.ownership import HEADING
from apfem.post.solution import Solution

# Columns that earlier releases did not write.
ADDED = "targets.", "separatrix_phi", "cross_polar_potential", "joule_heating"

type Row = dict[str, float]
type MoreColumns = Callable[[Solution], Row]


def row_of(solution: Solution, more: MoreColumns) -> Row:
    row = {name: getattr(solution, name) for name in ("step", "time", "integral", "min", "max")}
    fluxes = solution.boundary_flux if solution.has_fluxes else {}
    return row | {f"flux_{side}": flux for side, flux in fluxes.items()} | more(solution)


def initial_row(initial: Solution, first: Solution, more: MoreColumns) -> Row:
    """A state that was given has no fluxes, so the first step names their columns."""
    with warnings.catch_warnings(action="ignore"):  # 1 / phi has no value at a start from 0
        known = row_of(initial, more)
        return {name: known.get(name, math.nan) for name in row_of(first, more)}


def unusable(path: Path, fault: str) -> InputError:
    return InputError(
        f"--resume: {path} cannot be used: {fault}. Restore it from a copy, or start again in "
        "another folder"
    )


def read_up_to(path: Path, step: int) -> tuple[list[str], int, int]:
    """The names of its columns, and its bytes and its checksum up to the end of this step's row."""
    if not path.is_file():
        raise unusable(path, "it is missing")
    lines = path.read_bytes().splitlines(keepends=True)
    if not (lines and lines[0].startswith(HEADING)):
        raise unusable(path, "its first line is not as apfem wrote it")
    # A row that was cut short has no end of line.
    rows = csv.reader(x.decode(errors="replace") for x in lines if x.endswith((b"\r", b"\n")))
    try:
        names = next(rows, [])
        total = 0
        for expected in range(step + 1):
            row = next(rows, None)
            if row is None:
                fault = f"it ends before step {expected}, but the checkpoint is of step {step}"
                raise unusable(path, fault)
            numbers = [float(text) for text in row]
            if len(numbers) != len(names) or numbers[0] != expected:
                raise unusable(path, f"line {rows.line_num} is not the row of step {expected}")
            total += checksum(np.array(numbers))
    except InputError:
        raise
    except (ValueError, csv.Error):
        raise unusable(path, f"line {rows.line_num} is not a row of numbers") from None
    return names, sum(map(len, lines[: rows.line_num])), total


def cut_back(path: Path, step: int, columns: Sequence[str]) -> tuple[list[str], int]:
    """So that rows can follow that of this step. Gives its columns, and the rest's checksum."""
    names, size, total = read_up_to(path, step)
    earlier = [name for name in columns if not name.startswith(ADDED)]
    if names not in (list(columns), earlier):
        raise unusable(path, f"its columns are not this run's, which are {', '.join(columns)}")
    with path.open("r+b") as file:
        file.truncate(size)
    return names, total
