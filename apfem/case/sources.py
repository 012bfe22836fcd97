"""The data files that a case names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

from apfem.case.syntax import WINDOWS_PATH
from apfem.errors import InputError, under
from apfem.runtime.parallel import on_root

ESCAPES = {"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"}  # TOML's


class Sources:
    """`paths` has those that were asked for, by their keys."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self.comm = folder, comm
        self.paths: dict[str, Path] = {}

    def path(self, key: str, name: str) -> Path:
        path = self._folder / name
        if set(name) & set(ESCAPES) and not path.exists():
            typed = name.translate(str.maketrans(ESCAPES))
            raise InputError(f"{typed}: no such file; {WINDOWS_PATH}")
        self.paths[key] = path if path.exists() else self._folder / name.replace("\\", "/")
        return self.paths[key]

    def read[T](self, key: str, name: str, reader: Callable[[Path], T]) -> T:
        """One rank reads for all."""
        with under(key):
            return on_root(self.comm, partial(reader, self.path(key, name)))
