"""What a file format provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np

from apfem.io.ownership import head_of
from apfem.model.extent import Rules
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


@runtime_checkable
class Arrays(Protocol):
    """Named variables, each on dimensions of its own, which are read only when they are used."""

    path: Path
    names: list[str]

    def find(self, name: str) -> str | None: ...

    def why_not(self, name: str) -> str | None:
        """For a name that is not found, the cause, if there is more to it than a misspelling."""

    def enter(self, group: str) -> None:
        """Take the variables of this group, in the place of the root's."""

    def select(self, indices: Mapping[str, int]) -> None: ...

    def units(self, name: str) -> dict[str, str]:
        """Of each coordinate that a variable is looked up by."""

    def rows(self, names: Sequence[str], most: int) -> list[np.ndarray]:
        """These variables as columns of one table, with NaN where a value is missing."""

    def interpolant(self, name: str, rules: Rules) -> Callable[[np.ndarray], np.ndarray]: ...


@dataclass(frozen=True)
class TableFormat:
    """`name` is the suffix of its files, or empty for all others. `read` gets the coordinates.

    A file that begins with one of the `signatures` is of this format, whatever its suffix.
    """

    name: str
    read: Callable[[Path, Sequence[str]], Table | Arrays]
    signatures: tuple[bytes, ...] = ()


@dataclass(frozen=True)
class Output:
    """A file that `apfem solve` writes. All ranks call `write`."""

    name: str
    write: Callable[[Path, Solution], None]


@cache
def formats[T](kind: type[T]) -> dict[str, T]:
    return defined_in("apfem.io.formats", kind)


def read_table(path: Path, coordinates: Sequence[str] = ()) -> Table | Arrays:
    known, head = formats(TableFormat), head_of(path, 8)
    for kind in known.values():
        if head.startswith(kind.signatures):
            return kind.read(path, coordinates)
    return known.get(path.suffix.lower(), known[""]).read(path, coordinates)
