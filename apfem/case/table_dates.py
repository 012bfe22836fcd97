"""Look a table's dates up by the time t, which counts seconds from a date of the case's."""

import warnings
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from apfem.case.formula import Formula
from apfem.errors import InputError, OptionWarning
from apfem.io.dates import SLACK, Dates


class Clock(NamedTuple):
    """The date at t = 0, and the last t, as far as they are known."""

    start: datetime | None
    end: Formula | None = None


@dataclass(frozen=True)
class ByDate:
    """For one coordinate. `beyond` is "error" or "warning", or empty if the dates wrap round."""

    label: str
    dates: Dates
    start: datetime
    beyond: str

    def __call__(self, seconds: np.ndarray) -> np.ndarray:
        numbers = self.dates.numbers(self.start, seconds)
        if self.beyond:
            self.dates.require_covered(self.label, numbers, self.beyond == "error")
        return numbers


def is_by_date(label: str, dates: Dates, start: datetime | None, is_at_bare_time: bool) -> bool:
    """Or else by the file's own numbers, which a case may convert t to by hand."""
    if dates.is_text and start is None:
        raise InputError(f"{label}: it holds dates, so give the date at t = 0 as time.start")
    if start is None:
        return False
    if dates.is_text or is_at_bare_time:
        return True
    at_start = float(dates.numbers(start, np.zeros(())))
    if abs(at_start) * dates.unit > SLACK:
        warnings.warn(
            f"{label}: it is looked up by the file's own numbers, which are {at_start:g} and not 0 "
            f"at {start}. To look it up by the date, write just t",
            OptionWarning,
            stacklevel=3,
        )
    return False
