"""What all sections of a case file share."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from apfem.case.formula import Formula, parse
from apfem.errors import InputError, suggestion


def as_formula(value: object) -> Formula:
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"expected a number or an expression in quotes, not {value!r:.60}")
    return Formula(float(str(value)))  # which makes a huge integer infinite, and raises nothing


Expression = Annotated[Formula, PlainValidator(as_formula)]
Vector = Annotated[list[Expression], Field(min_length=2, max_length=3)]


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
        if len(given := [key for key in keys if getattr(self, key) is not None]) != 1:
            found = f"it has {' and '.join(given)}" if given else "it has none"
            raise InputError(f"it takes exactly one of {', '.join(keys)}, but {found}")
