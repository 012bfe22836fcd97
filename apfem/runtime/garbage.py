"""Free the PETSc objects that Python has let go of.

In parallel PETSc frees them only when all ranks ask, and only on the communicator that is named.
Each mesh has a communicator of its own, so those of earlier meshes must be remembered. Otherwise
a long sweep keeps every factorisation, and MPI runs out of communicators.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

from apfem.runtime.parallel import anywhere

_watched: list[tuple[weakref.ref, PETSc.Comm]] = []


def watch(comm: MPI.Comm, owner: object) -> None:
    """Collect on this communicator, until the owner of its PETSc objects is gone."""
    if comm.size > 1:
        _watched.append((weakref.ref(owner), PETSc.Comm(comm).duplicate()))


def collect(comm: MPI.Comm) -> None:
    """On every watched communicator that has these ranks."""
    kept = []
    for owner, watched in _watched:
        if comm.Compare(watched.tompi4py()) in (MPI.IDENT, MPI.CONGRUENT):
            is_in_use = anywhere(comm, owner() is not None)
            PETSc.garbage_cleanup(watched)
            if not is_in_use:
                watched.destroy()
                continue
        kept.append((owner, watched))
    _watched[:] = kept
