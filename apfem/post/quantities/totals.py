"""Totals over the domain."""

from typing import NamedTuple

import numpy as np
import ufl

from apfem.post.quantity import quantity
from apfem.post.replica import Workspace
from apfem.runtime.parallel import largest, norm

MANY_CELLS = 100_000  # from which on one more Gauss point on each axis is enough


class Norms(NamedTuple):
    l2_norm: float
    h1_norm: float


class Errors(NamedTuple):
    l2: float
    linf: float


@quantity("whole", stored=False)
def integral(at: Workspace) -> float:
    """∫ φ over the domain."""
    form = at.discrete.kept("integral", lambda: at.fluxes.phi * at.discrete.terms.dx)
    return at.discrete.assembler.scalar(form)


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


@quantity("whole", stored=False)
def true_errors(at: Workspace) -> Norms | None:
    """What `error_norms` gives, or `None` if the problem has no `exact`."""
    if at.problem.exact is None:
        return None
    domain, discrete = at.domain, at.discrete
    error = at.fluxes.phi - at.problem.exact
    gradient = domain.grad(error)
    is_large = domain.comm.allreduce(len(domain.cells)) >= MANY_CELLS
    dx = domain.dx(degree=discrete.terms.quadrature + (2 if is_large else 6))
    l2 = discrete.assembler.scalar(ufl.inner(error, error) * dx)
    h1 = discrete.assembler.scalar(ufl.inner(gradient, gradient) * dx)
    return Norms(l2**0.5, (l2 + h1) ** 0.5)
