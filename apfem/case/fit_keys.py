"""The keys of `[fit]`."""

# ruff: noqa: RUF012 - pydantic copies a mutable default

from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from apfem.case.validation import Expression, Section
from apfem.errors import InputError


def _column(value: object) -> str:
    """A column's name may be no expression, so it is parsed only once the table is known."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"expected a column, a number or an expression, not {value!r:.60}")
    return str(value)


def _position(value: object) -> list[str] | dict[str, str]:
    if isinstance(value, dict):
        return {name: _column(x) for name, x in value.items()}
    return [*map(_column, value)] if isinstance(value, list) else [_column(value)]


Column = Annotated[str, PlainValidator(_column)]
Pair = Annotated[list[Expression], Field(min_length=2, max_length=2)]


class DataKeys(Section):
    file: str
    group: str | None = None
    select: dict[str, int] = {}
    where: str | None = None
    position: Annotated[list[str] | dict[str, str], PlainValidator(_position)]
    value: Column
    error: Column
    unknown: str | None = None
    target: str | None = None
    magnetometer: Literal["east", "north", "up"] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.magnetometer and (self.target or self.unknown):
            raise InputError("magnetometer does not go with target or unknown")
        if isinstance(self.position, dict) != bool(self.magnetometer):
            raise InputError(
                'a magnetometer\'s position is a table, as in { glat = "lat", glon = "lon" }, '
                "and any other is a list of columns"
            )
        if self.target and len(self.position) != 1:
            raise InputError("with target, position is one distance from the separatrix")
        return self


class FitKeys(Section):
    parameters: Annotated[dict[str, Pair], Field(min_length=1)]
    figures: dict[str, Pair] = {}
    data: list[DataKeys] = []

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not (self.figures or self.data):
            raise InputError("it needs something to fit to: fit.figures, or a [[fit.data]]")
        return self
