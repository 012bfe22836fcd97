"""A case file as TOML: reading it, and changing its keys from the command line."""

import copy
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apfem.case.syntax import explained
from apfem.errors import InputError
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
    document = copy.deepcopy(document)
    for key, value in changes.items():
        path = parts_of(key)
        if len(path) > DEEPEST or _is_deeper(value, DEEPEST):
            raise InputError(f"{key:.60}: {TOO_DEEP}")
        _put(document, path, value, key)
    return document


def parts_of(key: str) -> list[str]:
    """table[0].file has three. A part in quotes may hold a point, as in TOML."""
    key, parts, start = key.replace("[", ".").replace("]", ""), [], 0
    while start <= len(key) and (part := KEY_PART.match(key, start)):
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
        if not rest:
            container[name] = copy.deepcopy(value)
        elif isinstance(container, dict):
            _put(container.setdefault(name, {}), rest, value, key)
        else:
            _put(container[name], rest, value, key)
