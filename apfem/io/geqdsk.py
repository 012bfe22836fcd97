"""G-EQDSK files of tokamak equilibria.

Writers keep to the order of the numbers, but not to their columns, on which `freeqdsk` insists.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from apfem.errors import InputError
from apfem.io.text import read_text

LARGEST = 2049  # points on a side of the flux table
# Numbers may touch, so an exponent ends before the digit and point of the next. Fortran drops the
# E from one of three digits, and fills a field that overflows with stars.
NUMBER = re.compile(
    r"(?i)([-+]?(?:\d+\.?\d*|\.\d+)|[-+]?(?:nan|inf)(?:inity)?|\*{1,16})"
    r"(?:[ed]([-+]?\d+?)(?=\d\.|[^\d.]|$)|([-+]\d{3})(?![\d.]))?"
)
CUT_SHORT = re.compile(r"(?i)[ed][-+]?\d+[ +-]+[\d.]+([ed][-+]?\d?)?$")
COUNTS = re.compile(r"\s*(\d+)[\s,]+(\d+)\s*|([ \d]{5})(\d{5})\s*")
# EFIT's line "kvtor rvtor nmass", which starts what follows the wall.
APPENDIX = re.compile(r"(?i)\s*\d+\s+\S+[ed][-+]\d+\s+\d+\s*")


@dataclass(frozen=True)
class Contents:
    """The header states `axes` (R, Z) and `limits` (the flux on the axis and edge) twice.

    If the wall cannot be read it has no rows, and `wall_fault` says why: it may not be needed.
    """

    R: np.ndarray
    Z: np.ndarray
    psi: np.ndarray
    F: np.ndarray
    current: float
    central_field: float
    axes: np.ndarray
    limits: np.ndarray
    outline: np.ndarray
    wall: np.ndarray
    wall_fault: str


@dataclass(frozen=True)
class Numbers:
    """`breaks` has the places among the `values` at which a line starts, and their end. `counts`
    has the lines that hold two whole numbers, by their place.
    """

    values: np.ndarray
    breaks: np.ndarray
    counts: dict[int, tuple[int, int]]


def read_geqdsk(path: Path) -> Contents:
    header, *lines = read_text(path).lstrip().split("\n")
    numbers = _numbers(lines[:-1] if lines and CUT_SHORT.search(lines[-1][-80:]) else lines)
    for nR, nZ in _sizes(header[:1000]):
        end = 20 + 5 * nR + nR * nZ
        if end == len(numbers.values) or end in numbers.counts:
            if max(nR, nZ) > LARGEST:
                raise InputError(f"{path.name}: its flux table has over {LARGEST} points on a side")
            edge, wall = numbers.counts.get(end, (0, 0))
            if edge and (held := (len(numbers.values) - end - 2) // 2) < edge:
                raise InputError(
                    f"{path.name}: it is truncated. It counts {edge} points on the plasma's "
                    f"outline, but holds {held}"
                )
            return _checked(path.name, _contents(numbers, nR, nZ, edge, wall))
    raise InputError(f"{path.name}: it is not a G-EQDSK file, or it is truncated")


def _numbers(lines: list[str]) -> Numbers:
    """Those before any text."""
    numbers: list[str] = []
    counts: dict[int, tuple[int, int]] = {}
    breaks = [0]
    for line in lines:
        if pair := COUNTS.fullmatch(line):
            first, second = (text for text in pair.groups() if text)
            counts[len(numbers)] = int(first[:20]), int(second[:20])
            numbers += first, second
        elif NUMBER.sub("", line).strip(" \t,") or (counts and APPENDIX.fullmatch(line)):
            break
        else:
            numbers += [
                "nan" if "*" in digits else f"{digits}e{a or b}" if a or b else digits
                for digits, a, b in NUMBER.findall(line)
            ]
        breaks.append(len(numbers))
    try:
        return Numbers(np.array(numbers, dtype=float), np.array(breaks), counts)
    except ValueError:
        return Numbers(np.zeros(0), np.zeros(1, dtype=int), {})


def _sizes(header: str) -> Iterator[tuple[int, int]]:
    """Each pair that may be the table's size, from the last. Four digits touch those before."""
    words = re.findall(r"(?<![\d/:.-])\d+(?![\d/:.-])", header)  # not those of a date
    fields = [w[max(i - 4, 0) : i] for w in words for i in range(len(w) % 4 or 4, len(w) + 1, 4)]
    pairs = list(pairwise(map(int, fields)))[::-1]
    return (pair for pair in pairs if min(pair) > 5)


def _contents(numbers: Numbers, nR: int, nZ: int, on_edge: int, on_wall: int) -> Contents:
    sizes = [20, nR, 3 * nR, nR * nZ, nR + 2, 2 * on_edge]
    header, F, _, psi, _, outline, _ = np.split(numbers.values, np.cumsum(sizes))
    wall, fault = _wall(numbers, sum(sizes), on_wall) if on_wall else (np.zeros(0), "")
    width, height, _, left, middle = header[:5]
    return Contents(
        R=left + np.linspace(0, width, nR),
        Z=middle + np.linspace(-0.5, 0.5, nZ) * height,
        psi=psi.reshape(nZ, nR).T,
        F=F,
        current=header[10],
        central_field=header[9],
        axes=header[[[13, 15], [5, 6]]],
        limits=header[[[11, 17], [7, 8]]],
        outline=outline.reshape(-1, 2),
        wall=wall.reshape(-1, 2),
        wall_fault=fault,
    )


def _wall(numbers: Numbers, after: int, points: int) -> tuple[np.ndarray, str]:
    """Its numbers, or else none and the fault. It follows any zeros that pad the outline."""
    values, breaks = numbers.values, numbers.breaks
    nonzero = after + int(np.argmax(np.r_[values[after:], 1] != 0))
    # Zeros that start the wall's own line may be its own, since it may start at R = 0.
    line_start = max(after, int(breaks[breaks <= nonzero].max()))
    for start in nonzero, line_start:
        end = start + 2 * points
        if end <= len(values):
            left_on_line = values[end : breaks[breaks >= end].min()]
            is_closing = np.array_equal(left_on_line, values[start : start + 2])
            if is_closing or not left_on_line.any():
                return values[start:end], ""
    if end > len(values):
        held = (len(values) - start) // 2
        return np.zeros(0), f"counts {points} points of wall, but holds {held}"
    return np.zeros(0), f"holds more points of outline or of wall than it counts ({points} of wall)"


def _checked(name: str, file: Contents) -> Contents:
    parts = {"header": np.r_[file.R, file.Z, file.current], "flux": file.psi, "F": file.F}
    for part, values in parts.items():
        if not np.isfinite(values).all():
            raise InputError(f"{name}: its {part} holds a value that is not a finite number")
    if not min(file.R[1] - file.R[0], file.Z[1] - file.Z[0], np.ptp(file.psi)) > 0:
        raise InputError(f"{name}: its flux is constant, or its table has no width or height")
    return file
