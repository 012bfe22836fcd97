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
CF = re.compile(r"(?i)\s*(\w+)\s+(?:since|after|from|ref)\s+(\d.*?)\s*", re.DOTALL)
EPOCH = re.compile(
    r"(?i)(?P<day>\d{1,4}-\d\d?-\d\d?)"
    r"(?:(?:T|\s+)(?P<hours>\d\d?)(?::(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC?|GMT)?\s*(?:(?P<sign>[-+ ])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?"
)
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
    return bool(CF.fullmatch(units))


def from_cf(units: str, calendar: str, numbers: np.ndarray) -> Dates:
    import cftime  # which is slow to load

    if calendar.lower() not in REAL_CALENDARS:
        raise InputError(f"its calendar is '{calendar}', whose dates are not those of the Earth")
    step, day, offset = _parts(units)
    # Python's dates stop at microseconds, and xarray writes finer ones.
    step, is_finer = re.subn(r"(?i)^nanoseconds?$", "microseconds", step)
    scale = 1000 if is_finer else 1
    first = float(np.nanmin(numbers))
    try:
        known = cftime.num2date([0, 1, first / scale], f"{step} since {day}", calendar.lower())
        unit = (known[1] - known[0]).total_seconds() / scale
        date = datetime.fromisoformat(known[2].isoformat()) + offset
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"its units '{units}' give no dates: {error}") from None
    return Dates(date, unit, (first, float(np.nanmax(numbers))))


def _parts(units: str) -> tuple[str, str, timedelta]:
    """The step, the day, and the time of day in UT. cftime would drop what it cannot read."""
    whole = CF.fullmatch(units)
    epoch = EPOCH.fullmatch(whole[2]) if whole else None
    if not (whole and epoch):
        raise InputError(
            f"its units '{units}' give no dates; write them like "
            "'hours since 2020-03-21 18:00:00 -06:00'"
        )
    clock = {x: float(epoch[x] or 0) for x in ("hours", "minutes", "seconds")}
    zone = timedelta(**{x: int(epoch[f"zone_{x}"] or 0) for x in ("hours", "minutes")})
    return whole[1], epoch["day"], timedelta(**clock) + (zone if epoch["sign"] == "-" else -zone)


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
