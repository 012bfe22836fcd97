"""The history of a run that is resumed, which must be whole up to its checkpoint."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from apfem.errors import InputError
from apfem.io.hdf5 import checksum
from apfem.io.ownership import HEADING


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
        names, total = next(rows, []), 0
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


def cut_back(path: Path, step: int, columns: Sequence[str]) -> int:
    """So that rows with these columns can follow that of this step. Gives the rest's checksum."""
    names, size, total = read_up_to(path, step)
    if names != list(columns):
        raise unusable(path, f"its columns are not this run's, which are {', '.join(columns)}")
    with path.open("r+b") as file:
        file.truncate(size)
    return total
