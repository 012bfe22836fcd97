"""The data files that a case names."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

from apfem.errors import under
from apfem.runtime.parallel import on_root


class Sources:
    """`paths` has those that were asked for, by their keys."""

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._folder, self.comm = folder, comm
        self.paths: dict[str, Path] = {}

    def path(self, key: str, name: str) -> Path:
        path = self._folder / name
        self.paths[key] = path if path.exists() else self._folder / name.replace("\\", "/")
        return self.paths[key]

    def read[T](self, key: str, name: str, reader: Callable[[Path], T]) -> T:
        """One rank reads for all."""
        with under(key):
            return on_root(self.comm, partial(reader, self.path(key, name)))
