"""What a file format provides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np

from apfem.post.solution import Solution
from apfem.runtime.discovery import defined_in


class Table(Protocol):
    """Named columns. `lines` has each row's place in the file, for messages."""

    path: Path
    names: list[str]
    lines: np.ndarray

    def find(self, name: str) -> str | None:
        """The entry of `names` that a user's spelling means."""

    def column(self, name: str) -> np.ndarray: ...


@dataclass(frozen=True)
class TableFormat:
    """`name` is the suffix of its files, or empty for all others. `read` gets the coordinates."""

    name: str
    read: Callable[[Path, Sequence[str]], Table]


@dataclass(frozen=True)
class Output:
    """A file that `apfem solve` writes. All ranks call `write`."""

    name: str
    write: Callable[[Path, Solution], None]


@cache
def formats[T](kind: type[T]) -> dict[str, T]:
    return defined_in("apfem.io.formats", kind)


def read_table(path: Path, coordinates: Sequence[str] = ()) -> Table:
    known = formats(TableFormat)
    return known.get(path.suffix.lower(), known[""]).read(path, coordinates)
