"""How the keys of any section of a case file are checked, and how a fault is worded."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    ValidationError,
    model_validator,
)

from apfem.case.formula import Formula, parse
from apfem.errors import InputError, suggestion
from apfem.model.tagged import in_ut


def as_formula(value: object) -> Formula:
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number or an expression in quotes, not {value!r:.60}")
    return Formula(float(str(value)))  # which makes a huge integer infinite, and raises nothing


def as_date(value: object) -> datetime:
    with suppress(ValueError):
        value = datetime.fromisoformat(value) if isinstance(value, str) and ":" in value else value
    if not isinstance(value, datetime):
        raise InputError(f"expected a date and time, as in 2020-03-21T12:00:00, not {value!s:.60}")
    return in_ut("", value)


Date = Annotated[datetime, PlainValidator(as_date)]
Expression = Annotated[Formula, PlainValidator(as_formula)]
Vector = Annotated[list[Expression], Field(min_length=2, max_length=3)]
IN_ORDER = "<in order>"
BY_NAME = "<by name>"
ALONE = "<alone>"
Components = Annotated[
    Annotated[Vector, Tag(IN_ORDER)] | Annotated[dict[str, Expression], Tag(BY_NAME)],
    Discriminator(lambda given: BY_NAME if isinstance(given, dict) else IN_ORDER),
]
Row = Annotated[list[Expression], Field(min_length=3, max_length=3)]
ScalarOrTensor = Annotated[
    Annotated[list[Row], Field(min_length=3, max_length=3), Tag(IN_ORDER)]
    | Annotated[Expression, Tag(ALONE)],
    Discriminator(lambda given: IN_ORDER if isinstance(given, list) else ALONE),
]


class UnknownKeyError(InputError):
    """Its message starts with the key, which pydantic leaves out of the error's place."""


class Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                raise UnknownKeyError(f"{key}: unknown key; {suggestion(key, known)}")
        return given

    def _require_one_of(self, *keys: str) -> None:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            found = f"it has {' and '.join(given)}" if given else "it has none"
            raise InputError(f"it takes exactly one of {', '.join(keys)}, but {found}")


def checked[S: Section](section: type[S], document: dict[str, Any]) -> S:
    """The checked keys, or an error for the first fault, under its full key."""
    try:
        return section.model_validate(document)
    except ValidationError as faults:
        fault = faults.errors()[0]
    parts = [part for part in fault["loc"] if part not in (IN_ORDER, BY_NAME, ALONE)]
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in parts).lstrip(".")
    given = fault["input"]
    context = fault.get("ctx", {})
    error = context.get("error")
    if isinstance(error, UnknownKeyError):
        raise InputError(f"{key}.{error}".lstrip("."))
    if error:
        raise InputError(f"{key or 'the case'}: {error}")
    reasons = {
        "missing": "it is missing",
        "model_type": f"expected a table of keys, such as {{ key = value }}, not {given!r:.60}",
        "dict_type": f"expected a table of keys, such as {{ key = value }}, not {given!r:.60}",
        "list_type": f"write [[{key}]], with two brackets"
        if key in ("table", "fit.data")
        else None,
        "too_short": f"it takes at least {context.get('min_length')} entries",
        "too_long": f"it takes at most {context.get('max_length')} entries",
    }
    fallback = f"{fault['msg'].replace('Input should', 'it should')}, not {given!r:.60}"
    raise InputError(f"{key}: {reasons.get(fault['type']) or fallback}")
