"""Constants that say where a part of an expression comes from, however it is combined later."""

from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np
from dolfinx import fem

from apfem.errors import InputError
from apfem.geometry.domain import Domain, Expr

MOTIONAL = "motional"  # a factor 1 on the part of a drive that is K (u × B)
DEFAULT = "default"


class Default(float):
    """A coefficient that the user has not given. Its constant is tagged so."""


class Tagged(fem.Constant):
    """Its tag is one of the above, or the date from which a datum counts its time."""

    def __init__(self, domain: Domain, value: float, tag: str | datetime) -> None:
        super().__init__(domain.ufl_domain, float(value))
        self.tag = tag


def in_ut(key: str, date: object) -> datetime:
    """Without a time zone."""
    if isinstance(date, np.datetime64):
        date = date.astype("datetime64[us]").item()
    if not isinstance(date, datetime):
        raise InputError(f"{key}: expected a datetime, not {date!r:.60}")
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def seconds_since(domain: Domain, date: datetime) -> Expr:
    """The time t, for data that take this date for t = 0."""
    return domain.time + Tagged(domain, 0, date)


def common_date(given: datetime | None, inputs: Iterable[Expr]) -> datetime | None:
    """That at t = 0, on which a problem and all its data must agree."""
    dates = {x.tag for x in inputs if isinstance(x, Tagged) and isinstance(x.tag, datetime)}
    if given is None:
        return min(dates) if len(dates) == 1 else None
    given = in_ut("date", given)
    for other in dates - {given}:
        raise InputError(f"date: it is {given}, but a coefficient takes {other} for t = 0")
    return given
