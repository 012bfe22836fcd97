"""The folder of results, into which files move only once all of them are whole."""

import csv
import errno
import json
import os
import re
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from apfem.errors import FolderError, InputError, SolveError
from apfem.io import ownership
from apfem.io.lock import locked
from apfem.runtime.parallel import on_root, sharing_errors

STAGING = ".apfem-writing-"
FULL = {
    errno.ENOSPC: "its disk is full",
    errno.EDQUOT: "your disk quota is used up",
    errno.EFBIG: "a file would exceed the limit on its size",
}


class ResultsFolder:
    """A run holds it, in a `with` block, from before the solve until its results are in place.

    `index` is the JSON file that lists a run's results, and `inputs` are what the run reads.
    Files are written to `staging`, a hidden folder within. `fault` says what is wrong with them.
    """

    def __init__(self, comm: MPI.Comm, path: Path, index: str, inputs: Collection[Path]) -> None:
        self.comm = comm
        self.path = path
        self.fault = ""
        self._index = index
        self._inputs = inputs
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with self.writing():
            self.staging = on_root(self.comm, self._claim)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _claim(self) -> Path:
        try:
            with ExitStack() as cleanup:
                if cleanup.enter_context(locked(self.path)):
                    for left in self.path.glob(f"{STAGING}*"):
                        shutil.rmtree(left, ignore_errors=True)
                staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=self.path)).absolute()
                cleanup.callback(shutil.rmtree, staging, ignore_errors=True)
                self._cleanup = cleanup.pop_all()
        except OSError as error:
            if error.errno in FULL:
                raise
            raise FolderError(f"cannot write to {self.path}: {error.strerror}") from None
        return staging

    def require_place_for(self, names: Iterable[str]) -> None:
        """Find out before the solve, and not after it."""

        def probe() -> None:
            wanted = {*names, self._index}
            for name in sorted(wanted):
                try:
                    (self.staging / name).touch()
                    (self.staging / name).unlink()
                except OSError as error:
                    if error.errno in FULL:
                        raise
                    message = f"cannot write {name} to {self.path}: {error.strerror}"
                    raise FolderError(message) from None
            self._outdated(wanted)

        with self.writing():
            on_root(self.comm, probe)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Say plainly that there is no room, whichever library found that out."""
        try:
            yield
        except (OSError, RuntimeError) as error:
            if isinstance(error, SolveError):
                raise
            # NetCDF reports a full disk as an "HDF error", or as "Permission denied".
            for evidence in error, self._refusal_to_grow():
                for number, cause in FULL.items():
                    if os.strerror(number) in str(evidence):
                        raise OSError(
                            f"cannot write to {self.path}: {cause}. Make room, or choose another "
                            "folder; earlier results and saved steps are kept"
                        ) from None
            raise

    def _refusal_to_grow(self) -> OSError | None:
        """What the system says to a file that is larger than any staged one."""
        try:
            sizes = [path.stat().st_size for path in self.path.glob(f"{STAGING}*/*")]
            with tempfile.TemporaryFile(dir=self.path) as file:
                file.seek(max(sizes, default=0))
                file.write(os.urandom(ownership.SAMPLE))
        except OSError as error:
            return error
        return None

    @contextmanager
    def publishing(self, content: dict[str, Any]) -> Iterator[Path]:
        """If the block succeeds, the staged files take the earlier results' place.

        `content` then becomes the index, and gains the list of `files`. Results with a `fault`, or
        with a file of the user's in their way, go to a new subfolder instead, and an error says so.
        """
        comm = self.comm
        with ExitStack() as cleanup, self.writing():
            if comm.size == 1:  # a rank that unwound alone could wait for the others for ever
                _handle(cleanup, signal.SIGTERM, lambda number, _: sys.exit(128 + number))
            # The user may have removed the whole folder during the solve.
            on_root(comm, lambda: self.staging.mkdir(parents=True, exist_ok=True))
            yield self.staging
            for number in signal.SIGINT, signal.SIGTERM:
                _handle(cleanup, number, signal.SIG_IGN)
            comm.Barrier()
            content["files"] = on_root(comm, lambda: self._move(content))

    def _move(self, content: dict[str, Any]) -> dict[str, str]:
        """Gives the digest of each file."""
        staging = self.staging
        names = sorted(path.name for path in staging.iterdir())
        files = {name: ownership.digest(staging / name) for name in names}
        text = json.dumps(content | {"files": files}, indent=2) + "\n"
        (staging / self._index).write_text(text, encoding="utf-8")
        refusal = InputError(self.fault) if self.fault else None
        try:
            outdated = self._outdated({*names, self._index})
        except FolderError as error:
            refusal = error
        if refusal:
            aside = self.path / staging.name.replace(STAGING, "results-")
            staging.chmod(self.path.stat().st_mode)
            staging.rename(aside)
            raise type(refusal)(f"{refusal}. The new results are kept in {aside}")
        for name in outdated:
            (self.path / name).unlink()
        for name in [self._index, *names]:
            (staging / name).replace(self.path / name)
        return files

    def _outdated(self, names: set[str]) -> set[str]:
        """The earlier results that these files will not replace. No other file may be replaced."""
        own = ownership.finished(self.path, self._index, self._inputs)
        if self._index == ownership.SUMMARY:
            own |= ownership.unfinished(self.path)
        for path in (self.path / name for name in sorted(names - own)):
            if path.is_dir():
                raise FolderError(f"{path} is a folder, where a file should go")
            if path.exists() or path.is_symlink():
                raise FolderError(
                    f"{path} would be replaced, but apfem did not write it, or it has been "
                    "changed since. Move it, or choose another folder"
                )
        return own - names


def _handle(cleanup: ExitStack, number: int, handler: Callable | signal.Handlers) -> None:
    """Handle a signal until the cleanup. Python allows that in its main thread only."""
    if threading.current_thread() is threading.main_thread():
        earlier = signal.signal(number, handler)
        cleanup.callback(signal.signal, number, earlier or signal.SIG_DFL)


@contextmanager
def opened_on_root(comm: MPI.Comm, opener: Callable[[], AbstractContextManager]) -> Iterator[Any]:
    """A file that only the first rank gets. All ranks raise what opening or closing it raises."""
    with ExitStack() as stack:
        with sharing_errors(comm):
            file = stack.enter_context(opener()) if comm.rank == 0 else None
        try:
            yield file
        except BaseException:
            with suppress(Exception):  # the first rank must raise no other error than the rest
                stack.close()
            raise
        on_root(comm, stack.close)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], append: bool = False) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("a" if append else "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        if not append:
            writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name, "")) for name in columns] for row in rows)


def write_columns(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    """The same for a long table of numbers, which need no quotes."""
    rows = zip(*(map(repr, column.tolist()) for column in columns.values()), strict=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerow(map(_cell, columns))
        file.writelines(",".join(row) + "\r\n" for row in rows)


def _cell(value: Any) -> Any:
    """A spreadsheet would run =x or -x as a formula, and read 1/2 as a date. A quote stops it."""
    return f"'{value}" if isinstance(value, str) and re.match(r"[\W\d]", value) else value
