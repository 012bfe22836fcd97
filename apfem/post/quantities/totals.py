"""Totals over the domain."""

from typing import NamedTuple

import numpy as np

from apfem.post.quantity import quantity
from apfem.post.replica import Workspace
from apfem.runtime.parallel import largest, norm


class Errors(NamedTuple):
    l2: float
    linf: float


@quantity("whole", stored=False)
def integral(at: Workspace) -> float:
    """∫ φ over the domain."""
    return at.discrete.assembler.scalar(at.fluxes.phi * at.discrete.terms.dx)


@quantity("whole", stored=False)
def errors(at: Workspace) -> Errors | None:
    """Against `exact`, over the nodes: the root mean square `.l2`, and the largest, `.linf`.

    It is `None` if the problem has no `exact`.
    """
    if at.problem.exact is None:
        return None
    comm, exact = at.domain.comm, at.at_nodes(at.problem.exact)
    error = np.abs(at.fluxes.state.phi - exact)[~np.isnan(exact)]  # as 0/0 on an axis leaves it
    return Errors(norm(comm, error) / comm.allreduce(len(error)) ** 0.5, largest(comm, error))
