"""Coil files in the formats of MAKEGRID and GPEC, which are told apart by their content."""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apfem.errors import InputError, OptionWarning
from apfem.io.numerals import number
from apfem.io.text import read_text

START = "** coils_dot_starts_below **"
LARGEST_GAP = 1e-3  # between a coil's ends, over its size
NO_MIRROR = ("nil", "nul", "null", "none")

type Line = tuple[int, list[str]]  # its number, and its words


class Coil(NamedTuple):
    """Rows of (X, Y, Z) in m, of which the last is the first again.

    A single row is a circle round the Z axis, of radius X at the height Z. `current` is in A, and
    is to be multiplied by the user's current for the `group`, which counts from 0.
    """

    points: np.ndarray
    current: float
    group: int


class CoilFile(NamedTuple):
    coils: list[Coil]
    groups: int
    periods: int


def read_coils(path: Path) -> CoilFile:
    lines = _lines(read_text(path))
    try:
        if lines and lines[0][1][0].lower() == "periods":
            return _makegrid(lines, path.name)
        if lines and len(lines[0][1]) == 4 and all(map(str.isdecimal, lines[0][1][:3])):
            return _gpec(lines)
    except InputError as error:
        raise InputError(f"{path.name}, {error}") from None
    raise InputError(
        f"{path.name}: this is not a coil file. MAKEGRID's starts with 'periods', and GPEC's with "
        "its numbers of coils, parts, points and turns"
    )


def _lines(text: str) -> list[Line]:
    """Those with data, after any namelist."""
    head, start, body = text.rpartition(START)
    first = head.count("\n") + 1
    words = (line.partition("!")[0].replace(",", " ").split() for line in body.split("\n"))
    lines = [line for line in enumerate(words, first) if line[1]]
    if not start and lines and lines[0][1][0].startswith("&"):
        headers = (i for i, line in enumerate(lines) if line[1][0].lower() == "periods")
        return lines[next(headers, 0) :]
    return lines


def _makegrid(lines: list[Line], name: str) -> CoilFile:
    """Rows of X, Y, Z and the current. A coil's last row adds its group's number and name.

    The groups count in the order in which they first appear, as they do in MAKEGRID.
    """
    where, words = lines[0]
    if len(words) < 2 or not words[1].isdecimal() or int(words[1]) < 1:
        raise InputError(f"line {where}: 'periods' must be followed by a positive whole number")
    periods = int(words[1])
    coils = []
    groups: dict[float, int] = {}
    rows = []
    for where, words in lines[1:]:
        keyword = words[0].lower()
        if keyword == "end":
            break
        if keyword == "mirror" and words[1:] and words[1].lower() not in NO_MIRROR:
            message = f"{name}: '{' '.join(words)}' was ignored, as it is by MAKEGRID"
            warnings.warn(message, OptionWarning, stacklevel=2)
        if keyword in ("begin", "mirror"):
            continue
        rows.append(_numbers((where, words[:4]), 4))
        if len(words) > 4:
            (label,) = _numbers((where, words[4:5]), 1)
            group = groups.setdefault(label, len(groups))
            coils.append(_makegrid_coil(np.array(rows), group, where))
            rows = []
    if rows:
        raise InputError(
            f"line {where}: the last coil does not close with a row that names its group; "
            "the file may be cut short"
        )
    if not coils:
        raise InputError(f"line {where}: the file ends before its first coil")
    return CoilFile(coils, len(groups), periods)


def _makegrid_coil(rows: np.ndarray, group: int, where: int) -> Coil:
    points = rows[:, :3]
    current = float(rows[0, 3])
    if len(rows) == 1:
        if points[0, 0] <= 0:
            raise InputError(f"line {where}: a coil of one row is a circle, whose radius is X > 0")
        return Coil(points, current, group)
    if not np.allclose(rows[:-1, 3], current, rtol=1e-6, atol=0):
        raise InputError(
            f"line {where}: the current changes along the coil that ends here; "
            "close each coil with a row that names its group"
        )
    return Coil(_closed(points, where), current, group)


def _gpec(lines: list[Line]) -> CoilFile:
    """The numbers of coils, of parts to a coil, of points to a part and of turns. Then X, Y, Z."""
    header, *rows = lines
    *counts, turns = _numbers(header, 4)
    groups, parts, points = map(int, counts)
    if not rows or len(rows) != groups * parts * points:
        raise InputError(
            f"line {header[0]}: it announces {groups} × {parts} × {points} points, "
            f"but {len(rows)} follow"
        )
    coils = []
    for i in range(groups * parts):
        part = rows[i * points : (i + 1) * points]
        path = np.array([_numbers(row, 3) for row in part])
        coils.append(Coil(_closed(path, part[-1][0]), turns, i // parts))
    return CoilFile(coils, groups, 1)


def _closed(points: np.ndarray, where: int) -> np.ndarray:
    gap = np.linalg.norm(points[-1] - points[0])
    if gap > LARGEST_GAP * np.ptp(points, axis=0).max():
        raise InputError(
            f"line {where}: the coil that ends here does not close: its last point is {gap:.3g} m "
            "from its first, which it must repeat"
        )
    if len(points) < 4:
        raise InputError(f"line {where}: the coil that ends here has fewer than three corners")
    return np.vstack([points[:-1], points[0]])


def _numbers(line: Line, count: int) -> list[float]:
    where, words = line
    if len(words) != count:
        raise InputError(f"line {where}: it has {len(words)} entries, and needs {count} numbers")
    try:
        return [number(word, {".": "decimal"}) for word in words]
    except ValueError as error:
        raise InputError(f"line {where}: it {error}") from None
