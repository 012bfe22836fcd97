"""Keep a computed table of the field in apfem's cache, under a digest of what it was made from."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile

from mpi4py import MPI

import numpy as np

from apfem.errors import MemoryLimitError
from apfem.runtime import cache
from apfem.runtime.machine import has_memory
from apfem.tracing.field import SplineField, Table

VERSION = 1  # raise it with any change to how a table is computed or laid out
BYTES_PER_POINT = 4 * 24  # three components, and the copies that fitting a spline makes
FILE = "table.npz"
DAMAGE = OSError, ValueError, KeyError, EOFError, BadZipFile


def cached_field(
    comm: MPI.Comm,
    key: str,
    shape: Sequence[int],
    content: tuple,
    compute: Callable[[], SplineField],
) -> SplineField:
    """The one table that all ranks `compute` together, on a lattice of this shape."""
    require_table_memory(comm, key, shape)
    folder = cache.folder() / f"field_{cache.digest(VERSION, tuple(shape), *content)}"
    table = _load(folder)
    # Ranks on different nodes may have different caches.
    if comm.allreduce(table is not None, MPI.LAND):
        assert table is not None
        return SplineField([table])
    field = compute()
    with suppress(OSError):  # a full disk costs only time
        cache.provide(folder, lambda draft: _save(draft, field.tables[0]))
    return field


def require_table_memory(comm: MPI.Comm, key: str, shape: Sequence[int]) -> None:
    """Each rank holds the whole table."""
    size = BYTES_PER_POINT * math.prod(shape)
    if not has_memory(comm, size * comm.size):
        points = " × ".join(map(str, shape))
        raise MemoryLimitError(
            f"{key}: a table of the field at {points} points needs about {size / 1e9:.3g} GB of "
            "memory on each rank, which is more than is left; check that the wall is in metres, "
            "give mesh.periods, or use fewer ranks on a machine"
        )


def _load(folder: Path) -> Table | None:
    """The archive has checksums, so a damaged one counts as missing."""
    with suppress(*DAMAGE), (folder / FILE).open("rb") as file, np.load(file) as saved:
        return Table(saved["box"], float(saved["period"]), saved["coefficients"])
    return None


def _save(folder: Path, table: Table) -> None:
    np.savez(folder / FILE, box=table.box, period=table.period, coefficients=table.coefficients)
