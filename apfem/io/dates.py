"""Coordinates of tables that are dates: in CF's units, or written out as ISO 8601 has them."""

import re
import warnings
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from apfem.errors import InputError, OptionWarning
from apfem.model.tagged import in_ut

ISO = re.compile(r"\d{4}-\d\d-\d\d")
REAL_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
SLACK = 0.5  # in s, for dates that were rounded


class Dates(NamedTuple):
    """A coordinate's numbers have this `span`, and count steps of `unit` seconds."""

    first: datetime
    unit: float
    span: tuple[float, float]
    is_text: bool = False

    def numbers(self, start: datetime, seconds: np.ndarray) -> np.ndarray:
        """Those of so many seconds after a date. One that just misses the span is put on it."""
        numbers = self.span[0] + ((start - self.first).total_seconds() + seconds) / self.unit
        nearest = numbers.clip(*self.span)
        return np.where(np.abs(numbers - nearest) * self.unit <= SLACK, nearest, numbers)

    def require_covered(self, label: str, numbers: np.ndarray, is_error: bool) -> None:
        """`outside` is set for the sake of a pole or a rim, and must not hide an event's end."""
        first, last = self.span
        for number in numbers[(numbers < first) | (numbers > last)][:1]:
            fault = f"{label}: its dates run from {self._text(first)} to {self._text(last)}"
            if is_error:
                raise InputError(f"{fault}, and do not cover {self._text(number)}")
            message = f"{fault}. The run goes beyond them, where `outside` gives the values"
            warnings.warn(message, OptionWarning, stacklevel=2)

    def _text(self, number: float) -> str:
        date = self.first + timedelta(seconds=(number - self.span[0]) * self.unit + SLACK)
        return f"{date:%Y-%m-%d %H:%M:%S}"


@runtime_checkable
class MayHaveDates(Protocol):
    def dates(self, name: str) -> Dates | None:
        """Those of a coordinate, if it has any."""


def has_cf_dates(units: str) -> bool:
    return bool(re.match(r"(?i)\s*\w+\s+since\s+\d", units))


def from_cf(units: str, calendar: str, numbers: np.ndarray) -> Dates:
    import cftime  # which is slow to load

    if calendar.lower() not in REAL_CALENDARS:
        raise InputError(f"its calendar is '{calendar}', whose dates are not those of the Earth")
    # Python's dates stop at microseconds, and xarray writes finer ones.
    units, is_finer = re.subn(r"(?i)^\s*nanoseconds?", "microseconds", units)
    scale = 1000 if is_finer else 1
    first = float(np.nanmin(numbers))
    try:
        options = {"only_use_cftime_datetimes": False}
        known = cftime.num2date([0, 1, first / scale], units, calendar.lower(), **options)
        unit = (known[1] - known[0]).total_seconds() / scale
        date = datetime.fromisoformat(known[2].isoformat())
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"its units '{units}' give no dates: {error}") from None
    return Dates(date, unit, (first, float(np.nanmax(numbers))))


def from_text(cells: Sequence[str], lines: Sequence[int]) -> tuple[Dates, np.ndarray]:
    """And the number of each cell."""
    parsed: dict[str, datetime] = {}
    for cell, line in zip(cells, lines, strict=True):
        if cell not in parsed:
            try:
                parsed[cell] = in_ut("", datetime.fromisoformat(cell if ISO.match(cell) else ""))
            except ValueError:
                raise InputError(
                    f"line {line} has {cell[:40]!r} among dates; write one like 2020-03-21T12:00:00"
                ) from None
    first = min(parsed.values())
    seconds = {cell: (date - first).total_seconds() for cell, date in parsed.items()}
    dates = Dates(first, 1.0, (0.0, max(seconds.values())), is_text=True)
    return dates, np.array([seconds[cell] for cell in cells])
