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


@dataclass(frozen=True)
class Contents:
    """The header states `axes` (R, Z) and `limits` (the flux on the axis and edge) twice."""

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


def read_geqdsk(path: Path) -> Contents:
    header, *lines = read_text(path).lstrip().split("\n")
    numbers, counts = _numbers(lines[:-1] if lines and CUT_SHORT.search(lines[-1][-80:]) else lines)
    for nR, nZ in _sizes(header[:1000]):
        end = 20 + 5 * nR + nR * nZ
        if end == len(numbers) or end in counts:
            if max(nR, nZ) > LARGEST:
                raise InputError(f"{path.name}: its flux table has over {LARGEST} points on a side")
            points = counts.get(end, (0, 0))
            if len(numbers) >= end + 2 * sum(points) + 2 * (end in counts):
                return _checked(path.name, _contents(numbers, nR, nZ, *points))
    raise InputError(f"{path.name}: it is not a G-EQDSK file, or it is truncated")


def _numbers(lines: list[str]) -> tuple[np.ndarray, dict[int, tuple[int, int]]]:
    """Those before any text, and the lines that hold two whole numbers, by their place in them."""
    numbers: list[str] = []
    counts: dict[int, tuple[int, int]] = {}
    for line in lines:
        if pair := COUNTS.fullmatch(line):
            first, second = (text for text in pair.groups() if text)
            counts[len(numbers)] = int(first[:20]), int(second[:20])
            numbers += first, second
        elif NUMBER.sub("", line).strip(" \t,"):
            break
        else:
            numbers += [
                "nan" if "*" in digits else f"{digits}e{a or b}" if a or b else digits
                for digits, a, b in NUMBER.findall(line)
            ]
    try:
        return np.array(numbers, dtype=float), counts
    except ValueError:
        return np.zeros(0), {}


def _sizes(header: str) -> Iterator[tuple[int, int]]:
    """Each pair that may be the table's size, from the last. Four digits touch those before."""
    words = re.findall(r"(?<![\d/:.-])\d+(?![\d/:.-])", header)  # not those of a date
    fields = [w[max(i - 4, 0) : i] for w in words for i in range(len(w) % 4 or 4, len(w) + 1, 4)]
    pairs = list(pairwise(map(int, fields)))[::-1]
    return (pair for pair in pairs if min(pair) > 5)


def _contents(numbers: np.ndarray, nR: int, nZ: int, edge: int, wall: int) -> Contents:
    sizes = [20, nR, 3 * nR, nR * nZ, nR + 2, 2 * edge, 2 * wall]
    header, F, _, psi, _, outline, limiter, _ = np.split(numbers, np.cumsum(sizes))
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
        wall=limiter.reshape(-1, 2),
    )


def _checked(name: str, file: Contents) -> Contents:
    parts = {"header": np.r_[file.R, file.Z, file.current], "flux": file.psi, "F": file.F}
    for part, values in parts.items():
        if not np.isfinite(values).all():
            raise InputError(f"{name}: its {part} holds a value that is not a finite number")
    if not min(file.R[1] - file.R[0], file.Z[1] - file.Z[0], np.ptp(file.psi)) > 0:
        raise InputError(f"{name}: its flux is constant, or its table has no width or height")
    return file
