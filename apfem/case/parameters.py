"""A parameter that no expression uses may be a slip, which would pass unseen."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from pydantic import BaseModel

from apfem.case.document import Document, changed, parts_of
from apfem.case.formula import Formula
from apfem.case.schema import EquationKeys, validate
from apfem.errors import InputError, OptionWarning, nearest


def check_parameters(original: Document, variants: Iterable[Mapping[str, Any]]) -> None:
    """Refuse a new, unused name that is near one of the case's own, and warn of any other.

    The case's own are warned of if they are changed, or are named like a key of `[equation]`.
    Each of the `variants` is a set of changes, such as a sweep's point. One use in any will do.
    """
    own = original.get("parameters")
    own = own if isinstance(own, dict) else {}
    misplaced = own.keys() & EquationKeys.model_fields.keys()
    targets, used = set[str](), set[str]()
    for changes in variants:
        if not (misplaced or any(parts_of(key)[0] == "parameters" for key in changes)):
            return
        with suppress(InputError):  # which the case will raise itself
            document = changed(original, changes)
            used.update(_names_in(validate(document)))
            for name, value in document["parameters"].items():
                if name in misplaced or own.get(name) != value:
                    targets.add(name)
    for name in sorted(targets - used):
        message = f"parameters.{name}: no expression uses it, so it has no effect"
        if name in EquationKeys.model_fields:
            message += "; does it belong in [equation]?"
        elif name not in own and (meant := nearest(name, own)):
            raise InputError(f"{message}; did you mean '{meant}'?")
        warnings.warn(message, OptionWarning, stacklevel=4)


def _names_in(keys: object) -> Iterator[str]:
    if isinstance(keys, Formula):
        yield from keys.names
    elif isinstance(keys, BaseModel | dict):
        yield from _names_in(list(dict(keys).values()))
    elif isinstance(keys, list):
        for inner in keys:
            yield from _names_in(inner)
