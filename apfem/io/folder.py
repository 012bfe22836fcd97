"""The folder of results, into which files move only once all of them are whole."""

import csv
import fcntl
import re
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from apfem.errors import InputError
from apfem.runtime.parallel import on_root

STAGING = ".apfem-writing-"


def require_writable(comm: MPI.Comm, folder: Path) -> None:
    """Find out before the solve, and not after it."""

    def probe() -> None:
        try:
            nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"-o: cannot write to {folder}: {error.strerror}") from None

    on_root(comm, probe)


@contextmanager
def publishing(comm: MPI.Comm, folder: Path, outdated: Sequence[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files replace those in `folder` if the block succeeds.

    Files that match the `outdated` patterns belong to the earlier results, and go with them.
    """
    with ExitStack() as cleanup:
        earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        cleanup.callback(signal.signal, signal.SIGTERM, earlier)
        staging = on_root(comm, lambda: _open_staging(folder, cleanup))
        yield staging
        comm.Barrier()
        on_root(comm, lambda: _move(staging, folder, outdated))


def _open_staging(folder: Path, cleanup: ExitStack) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(f"{STAGING}*"):
        # A killed run has lost its lock, and a live one still holds it.
        with suppress(OSError), (left / ".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(left)
    staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=folder)).absolute()
    cleanup.callback(shutil.rmtree, staging, ignore_errors=True)
    with suppress(OSError):
        fcntl.flock(cleanup.enter_context((staging / ".lock").open("a")), fcntl.LOCK_EX)
    return staging


def _move(staging: Path, folder: Path, outdated: Sequence[str]) -> None:
    names = {path.name for path in staging.iterdir()} - {".lock"}
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"-o: {folder / name} is a folder, where a file should go")
    handlers = {n: signal.signal(n, signal.SIG_IGN) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        for name in sorted(names):
            (staging / name).replace(folder / name)
        for path in {path for pattern in outdated for path in folder.glob(pattern)}:
            if path.name not in names and path.is_file():
                path.unlink()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]], append: bool = False) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with path.open("a" if append else "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        if not append:
            writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name, "")) for name in columns] for row in rows)


def _cell(value: Any) -> Any:
    """A spreadsheet would run =x or -x as a formula, and read 1/2 as a date. A quote stops it."""
    return f"'{value}" if isinstance(value, str) and re.match(r"[\W\d]", value) else value
