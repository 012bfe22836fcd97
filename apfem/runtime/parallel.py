"""Collective helpers: every rank of the communicator calls them, and gets the same answer."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from scipy.linalg import blas

_logger = logging.getLogger("apfem")


def log(comm: MPI.Comm, message: str, *values: object) -> None:
    """Log `message % values` at the level INFO, on the first rank. It does not communicate."""
    if comm.rank == 0:
        _logger.info(message, *values, stacklevel=2)


@contextmanager
def sharing_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    first = _reduced(comm, comm.rank if error else comm.size, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, root=first)
        raise error if error and comm.rank == first else shared


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on the first rank, and share its result or its error."""
    with sharing_errors(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def total(comm: MPI.Comm, values: np.ndarray) -> float:
    return _reduced(comm, float(np.add.reduce(values, axis=None)), MPI.SUM)


def largest(comm: MPI.Comm, values: np.ndarray) -> float:
    return _reduced(comm, float(np.maximum.reduce(values, axis=None, initial=-np.inf)), MPI.MAX)


def smallest(comm: MPI.Comm, values: np.ndarray) -> float:
    return _reduced(comm, float(np.minimum.reduce(values, axis=None, initial=np.inf)), MPI.MIN)


def _reduced[T](comm: MPI.Comm, value: T, operation: MPI.Op) -> T:
    """A small step makes hundreds of these calls, and mpi4py would pickle even on one rank."""
    return value if comm.size == 1 else comm.allreduce(value, operation)


def spread(comm: MPI.Comm, values: np.ndarray) -> float:
    """The largest less the smallest, or 0 if there are none."""
    return max(largest(comm, values) - smallest(comm, values), 0.0)


def anywhere(comm: MPI.Comm, flags: np.ndarray | bool) -> bool:
    return _reduced(comm, bool(np.count_nonzero(flags)), MPI.LOR)


def norm(comm: MPI.Comm, values: np.ndarray) -> float:
    """The Euclidean norm. Where squares overflow or vanish it takes a slower way."""
    with np.errstate(all="ignore"):
        own = math.sqrt(np.vdot(values, values))
    if values.size and not 1e-140 < own < np.inf:
        own = blas.dnrm2(values.ravel())
    return own if comm.size == 1 else math.hypot(*comm.allgather(own))


def everywhere(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows, on every rank."""
    return np.concatenate(comm.allgather(rows))


def gathered(comm: MPI.Comm, rows: np.ndarray) -> np.ndarray:
    """Every rank's rows on the first rank, and none on the others."""
    if comm.size == 1:
        return rows.copy()
    parts = pkl5.Intracomm(comm).gather(rows)  # the plain gather ends at 2 GiB before MPI 4
    return np.concatenate(parts) if parts else rows[:0]
