"""Look a table's dates up by the time t, which counts seconds from a date of the case's."""

import warnings
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from apfem.case.formula import Formula
from apfem.errors import InputError, OptionWarning
from apfem.geometry.domain import Expr
from apfem.io.dates import SLACK, Dates

SYMBOLS = ufl.Constant, ufl.Coefficient, ufl.classes.GeometricQuantity


class Clock(NamedTuple):
    """The date at t = 0, and the last t, as far as they are known."""

    start: datetime | None
    end: Formula | None = None


class Course(NamedTuple):
    """Of an entry of `at`: its value at t = 0, and its slope in t as the run ends."""

    first: float
    slope: float

    @classmethod
    def of(cls, place: float | Expr, time: Expr, end: float) -> "Course | None":
        """None if it varies in space."""
        if isinstance(place, float):
            return cls(place, 0)
        if not all(isinstance(x, fem.Constant) for x in extract_type(place, SYMBOLS)):
            return None
        first, last, beyond = (float(place((), {time: t})) for t in (0.0, end, end + 1))
        return cls(first, beyond - last)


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


def is_by_date(label: str, dates: Dates, start: datetime | None, course: Course | None) -> bool:
    """Whether `at` gives seconds from `start`, and not the file's own numbers."""
    if dates.is_text and start is None:
        raise InputError(f"{label}: it holds dates, so give the date at t = 0 as time.start")
    if start is None or course is None:
        return dates.is_text
    is_in_seconds = np.isclose(course.slope, 1)
    if dates.is_text or (is_in_seconds and (course.first == 0 or dates.unit != 1)):
        if course.slope and not is_in_seconds:
            _warn(f"{label}: it is looked up in seconds, but `at` runs at {course.slope:g} times t")
        return True
    at_start = float(dates.numbers(start, np.zeros(())))
    speed = course.slope * dates.unit
    if speed and not np.isclose(speed, 1):
        fault = f"so its dates run {speed:g} times as fast as t"
    elif min(abs(at_start), abs(at_start - course.first)) * dates.unit > SLACK:
        fault = f"which are {at_start:g} and not {course.first:g} at {start}"
    else:
        return False
    advice = "To look it up by the date, write just t"
    _warn(f"{label}: it is looked up by the file's own numbers, {fault}. {advice}")
    return False


def _warn(message: str) -> None:
    warnings.warn(message, OptionWarning, stacklevel=4)
