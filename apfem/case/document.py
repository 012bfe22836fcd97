"""A case file as TOML: reading it, and changing its keys from the command line."""

import copy
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apfem.errors import InputError
from apfem.io.text import read_text

LARGEST = 4_000_000  # characters

type Document = dict[str, Any]


def read_document(path: Path) -> Document:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    if len(text) > LARGEST:
        raise InputError(f"{path}: a case file has at most {LARGEST:,} characters")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(
            f"{path}: it is not valid TOML: {error}{_hint(text, str(error))}"
        ) from None


def _hint(text: str, error: str) -> str:
    number = error.partition("at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1].strip() if number.isdigit() else ""
    if set(line) & set("“”‘’"):
        return f', in {line:.80}; use straight quotes (")'
    return f", in {line:.80}; expressions go in quotes, and decimals take a point" if line else ""


def literal(text: str) -> Any:
    """A value from the command line: as TOML reads it, or else as text."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    return value if isinstance(value, bool | int | float | str | list | dict) else text.strip()


def changed(document: Document, changes: Mapping[str, Any]) -> Document:
    """A copy with new values at dotted keys, in which * stands for every key that is there."""
    document = copy.deepcopy(document)
    for key, value in changes.items():
        _put(document, key.replace("[", ".").replace("]", "").split("."), value, key)
    return document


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
