"""The data files that a case names."""

import glob
import re
from collections.abc import Callable
from contextlib import suppress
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
        self._stamps: dict[str, object] = {}

    def path(self, key: str, name: str) -> Path:
        path = self._folder / name
        if set(name) & set(ESCAPES) and not path.exists():
            typed = name.translate(str.maketrans(ESCAPES))
            raise InputError(f"{typed}: no such file; {WINDOWS_PATH}")
        self.paths[key] = path if path.exists() else self._folder / name.replace("\\", "/")
        self._stamps.setdefault(key, stamp(self.paths[key]))
        return self.paths[key]

    def matching(self, key: str, patterns: list[str]) -> list[str]:
        """The files that match, each once. One whose own name has a * or a [ is taken as it is."""

        def found(pattern: str) -> list[str]:
            if (self._folder / pattern).is_file():
                return [pattern]
            names = glob.glob(pattern, root_dir=self._folder)  # noqa: PTH207, for a full path
            names = sorted(name for name in names if (self._folder / name).is_file())
            if not names:
                raise InputError(f"{key}: no file matches '{pattern}'")
            return names

        names = on_root(self.comm, lambda: [name for x in patterns for name in found(x)])
        return list(dict.fromkeys(names))

    def require_unchanged(self) -> None:
        """So that a copy or a digest that was just taken is of what was read."""

        def check() -> None:
            for key, path in self.paths.items():
                if stamp(path) != self._stamps[key]:
                    raise InputError(f"{key}: {path} changed while it was being read; run again")

        on_root(self.comm, check)

    def read[T](self, key: str, name: str, reader: Callable[[Path], T]) -> T:
        """One rank reads for all."""
        with under(key):
            return on_root(self.comm, partial(reader, self.path(key, name)))


def original_name(name: str) -> str:
    """Of a data file, if this is the name of its copy among results."""
    return re.sub(r"^(solved|swept)-[0-9]+-", "", name)


def stamp(path: Path) -> object:
    """What changes when the file does."""
    with suppress(OSError, ValueError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ino
    return None
