"""Kisslinger's format for a vessel or a plate, in which stellarators' edge codes exchange them.

A title is followed by a line with the numbers of cuts, of points in a cut, and of periods, and
with two optional offsets that are added to R and Z. Each cut is an angle in degrees and its points'
R and Z in cm. Further columns, comments and blank lines are passed over, and values may run on
from line to line. As in FLARE's files, the header may follow a #, and the title may say
`units = "m"`.
"""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from apfem.errors import InputError
from apfem.io.numerals import number
from apfem.io.text import read_text

PER_METRE = {"m": 1, "cm": 100, "mm": 1000}

_UNIT = re.compile(r""".*\bunits *= *["']?(\w+)""")
_MARKED_HEADER = re.compile(r"\A(.*\n\s*)#(?=(?:[ \t]*\d+\b){3}.*\n\s*\S+[ \t]*\n)")
_NUMERAL = re.compile(r"[+-]?[.,]?\d|(?i:[+-]?(nan|inf|infinity)$)|\*+$")
_COMMENT = re.compile(r"[!#].*")
_DECIMAL_COMMAS = re.compile(r"\n[ \t]*[+-]?\d*,\d[\w+-]*[ \t]+[+-]?\d*,\d")
_MINUS_THAT_ABUTS = re.compile(r"(?<=\d)(?=-\d*\.)")  # in columns of fixed width
_COUNT = re.compile(r"\+?\d{1,9}")

type Line = tuple[int, list[str]]  # its number in the file, and the numerals that it starts with


@dataclass(frozen=True, eq=False)
class Kisslinger:
    angles: np.ndarray  # increasing, in radians
    points: np.ndarray  # [cut, point, (R, Z)], in m
    periods: int


def is_kisslinger(path: Path) -> bool:
    """Whether the file starts as one does. In a table, all rows are equally long."""
    lines = _lines(read_text(path))[:3]
    if not lines or not _is_header(lines[0][1]):
        return False
    return len({len(cells) for _, cells in lines}) > 1 or len(lines) == 1


def read_kisslinger(path: Path) -> Kisslinger:
    text = read_text(path)
    lines = _lines(text)
    if not lines or not _is_header(lines[0][1]):
        raise InputError(
            f"{path.name}: not a Kisslinger file. After a title, it needs a line with three whole "
            "numbers: of cuts, of points in a cut, and of periods"
        )
    place, header = lines[0]
    cuts, points, periods = map(int, header[:3])
    if cuts < 2 or points < 2 or periods < 1:
        raise InputError(
            f"{path.name}, line {place}: there must be at least 2 cuts, 2 points in a cut and "
            f"1 period, but the header gives {cuts}, {points} and {periods}"
        )
    if len(header) == 4:
        raise InputError(f"{path.name}, line {place}: give the offsets of both R and Z, or neither")
    offsets = _numbers(path, [(place, header[3:5])]) or [0, 0]
    values = np.reshape(_values(path, lines[1:], cuts, points), (cuts, -1))
    if values[0, 0] > values[-1, 0]:
        values = values[::-1]
    degrees = values[:, 0]
    out_of_order = np.flatnonzero(np.diff(degrees) <= 0)
    if len(out_of_order):
        first, second = degrees[out_of_order[0] :][:2]
        raise InputError(
            f"{path.name}: the cuts at {first:g}° and {second:g}° are neighbours, but the angles "
            "must increase throughout, or decrease throughout"
        )
    lengths = values[:, 1:].reshape(cuts, points, 2) + offsets
    return Kisslinger(np.radians(degrees), lengths / _per_metre(path, text), periods)


def _per_metre(path: Path, text: str) -> int:
    stated = _UNIT.match(text)
    unit = stated[1] if stated else "cm"
    if unit not in PER_METRE:
        raise InputError(f"{path.name}: its title gives the units '{unit}'; use m, cm or mm")
    return PER_METRE[unit]


def _lines(text: str) -> list[Line]:
    """The lines with numbers, from the header on."""
    text = _MARKED_HEADER.sub(r"\1", text)
    text = _MINUS_THAT_ABUTS.sub(" ", _COMMENT.sub("", text))
    if not _DECIMAL_COMMAS.search(text):
        text = text.replace(",", " ")
    lines = []
    for place, line in enumerate(text.split("\n"), start=1):
        cells = list(takewhile(_NUMERAL.match, line.split()))
        if cells:
            lines.append((place, cells))
    # The title may start with a number too.
    has_title = len(lines) > 1 and lines[0][0] == 1
    if has_title and (_is_header(lines[1][1]) or not _is_header(lines[0][1])):
        return lines[1:]
    return lines


def _is_header(cells: list[str]) -> bool:
    return len(cells) >= 3 and all(map(_COUNT.fullmatch, cells[:3]))


def _values(path: Path, lines: list[Line], cuts: int, points: int) -> list[float]:
    """Each cut's angle, and then R and Z of each of its points."""
    if len(lines) == cuts * (points + 1):
        return _numbers(path, _one_point_to_a_line(path, lines, points))
    values = _numbers(path, lines)
    size = 1 + 2 * points
    # Extra columns can make up the right total, so each cut must start a line as well.
    line_starts = np.cumsum([0] + [len(cells) for _, cells in lines])
    if len(values) == cuts * size and np.isin(size * np.arange(cuts), line_starts).all():
        return values
    raise InputError(
        f"{path.name}: the header gives {cuts} cuts of {points} points, which take "
        f"{cuts * (points + 1)} lines or {cuts * size} numbers, but {len(lines)} lines with "
        f"{len(values)} numbers follow. The file is cut short, or the header is wrong"
    )


def _one_point_to_a_line(path: Path, lines: list[Line], points: int) -> list[Line]:
    kept = []
    for index, (place, cells) in enumerate(lines):
        is_angle = index % (points + 1) == 0
        if is_angle and len(cells) > len(lines[0][1]):
            raise InputError(
                f"{path.name}, line {place}: expected the angle of a cut, since the header gives "
                f"{points} points to each"
            )
        if not is_angle and len(cells) < 2:
            raise InputError(
                f"{path.name}, line {place}: expected R and Z, since the header gives {points} "
                "points to a cut"
            )
        kept.append((place, cells[: 1 if is_angle else 2]))
    return kept


def _numbers(path: Path, lines: list[Line]) -> list[float]:
    values: list[float] = []
    for place, cells in lines:
        try:
            values.extend(number(cell, {".": "decimal", ",": "decimal"}) for cell in cells)
        except ValueError as error:
            raise InputError(f"{path.name}: line {place} {error}") from None
    return values
