"""A case file as TOML: reading it, and changing its keys."""

import copy
import re
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from apfem.case.fit_keys import DataKeys
from apfem.case.formula import NAME, Formula
from apfem.case.schema import validate
from apfem.case.solve_keys import EquationKeys
from apfem.case.syntax import explained
from apfem.errors import InputError, OptionWarning, nearest
from apfem.io.text import read_text

LARGEST = 4_000_000  # characters
DEEPEST = 50  # levels of tables and lists
TOO_DEEP = f"it is nested too deeply; the limit is {DEEPEST} levels of keys and brackets"
# tomllib's time grows with the square of a key's parts, so such a key is sought beforehand.
LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{DEEPEST}}}""")
KEY_PART = re.compile(r""""([^"]*)"(?=\.|$)|'([^']*)'(?=\.|$)|([^.]*)""")

type Document = dict[str, Any]


def read_document(path: Path) -> Document:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    if len(text) > LARGEST:
        raise InputError(f"{path}: a case file has at most {LARGEST:,} characters")
    try:
        return _parsed(text)
    except RecursionError:
        raise InputError(f"{path}: {TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{path}: it is not valid TOML: {explained(text, error)}") from None


def _parsed(text: str) -> Document:
    if LONG_KEY.search(text):
        raise RecursionError
    document = tomllib.loads(text)
    if _is_deeper(document, DEEPEST):
        raise RecursionError
    return document


def _is_deeper(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return levels < 1 or any(_is_deeper(x, levels - 1) for x in inner)


def literal(text: str) -> Any:
    """A value from the command line: as TOML reads it, or else as text."""
    try:
        (value,) = _parsed(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    return value if isinstance(value, bool | int | float | str | list | dict) else text.strip()


def changed(document: Document, changes: Mapping[str, Any]) -> Document:
    """A copy with new values at dotted keys, in which * stands for every key that is there."""
    if not (isinstance(changes, Mapping) and all(isinstance(key, str) for key in changes)):
        raise InputError('changes: expected values by dotted keys, as in {"grid.*.cells": 20}')
    document = copy.deepcopy(document)
    for key, value in changes.items():
        path = parts_of(key)
        if len(path) > DEEPEST or _is_deeper(value, DEEPEST):
            raise InputError(f"{key:.60}: {TOO_DEEP}")
        _put(document, path, as_toml(value), key)
    return document


def as_toml(value: Any) -> Any:
    """With NumPy's numbers and arrays, tuples and paths as the values that TOML has for them."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, Mapping):
        return {key: as_toml(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [as_toml(inner) for inner in value]
    return value


def without_none(value: Any) -> Any:
    """TOML has no such value, so a change to `None` leaves its key out."""
    if isinstance(value, dict):
        return {key: without_none(inner) for key, inner in value.items() if inner is not None}
    if isinstance(value, list):
        return [without_none(inner) for inner in value]
    return value


def parts_of(key: str) -> list[str]:
    """table[0].file has three. A part in quotes may hold a point, as in TOML."""
    key = key.replace("[", ".").replace("]", "")
    parts = []
    start = 0
    while start <= len(key):
        part = KEY_PART.match(key, start)
        assert part  # the pattern also matches nothing
        parts.append(part[part.lastindex or 0])
        start = part.end() + 1
    return parts


def overlap(key: str, other: str) -> bool:
    """Whether a value at one of these keys may replace a value at the other."""
    pairs = zip(parts_of(key), parts_of(other), strict=False)
    return all("*" in (a, b) or a.lstrip("0") == b.lstrip("0") for a, b in pairs)


def _put(container: Any, path: list[str], value: Any, key: str) -> None:
    first, *rest = path
    if isinstance(container, dict) and first:
        names: list = list(container) if first == "*" else [first]
    elif isinstance(container, list) and first.isdecimal() and int(first) < len(container):
        names = [int(first)]
    else:
        names = []
    if not names:
        raise InputError(f"{key}: the case has no such place to put a value")
    for name in names:
        if value is None and isinstance(container, dict) and name not in container:
            _warn_if_misspelt(name, container, key)
        if not rest:
            container[name] = copy.deepcopy(value)
        elif isinstance(container, dict):
            _put(container.setdefault(name, {}), rest, value, key)
        else:
            _put(container[name], rest, value, key)


def _warn_if_misspelt(name: str, table: Document, key: str) -> None:
    """Of a key that is to be removed, and is not there."""
    meant = nearest(name, table)
    if meant:
        message = f"{key}: there is no '{name}' to remove; did you mean '{meant}'?"
        warnings.warn(message, OptionWarning, stacklevel=2)


def check_parameters(original: Document, variants: Iterable[Mapping[str, Any]]) -> None:
    """Refuse a new, unused name that is near one of the case's own, and warn of any other.

    The case's own are warned of if they are changed, or are named like a key of `[equation]`.
    Each of the `variants` is a set of changes, such as a sweep's point. One use in any will do.
    """
    own = original.get("parameters")
    own = own if isinstance(own, dict) else {}
    misplaced = own.keys() & EquationKeys.model_fields.keys()
    targets = set[str]()
    used = set[str]()
    for changes in variants:
        if not (misplaced or any(parts_of(key)[0] == "parameters" for key in changes)):
            return
        with suppress(InputError):  # which the case will raise itself
            document = without_none(changed(original, changes))
            used.update(_names_in(validate(document)))
            for name, value in document.get("parameters", {}).items():
                if name in misplaced or own.get(name) != value:
                    targets.add(name)
    for name in sorted(targets - used):
        message = f"parameters.{name}: no expression uses it, so it has no effect"
        meant = None if name in own else nearest(name, own)
        if name in EquationKeys.model_fields:
            message += "; does it belong in [equation]?"
        elif meant:
            raise InputError(f"{message}; did you mean '{meant}'?")
        warnings.warn(message, OptionWarning, stacklevel=5)


def _names_in(keys: object) -> Iterator[str]:
    if isinstance(keys, Formula):
        yield from keys.names
    elif isinstance(keys, DataKeys):  # whose expressions are still text
        yield from re.findall(NAME, f"{keys.position} {keys.value}")
    elif isinstance(keys, BaseModel | dict):
        yield from _names_in(list(dict(keys).values()))
    elif isinstance(keys, list):
        for inner in keys:
            yield from _names_in(inner)
