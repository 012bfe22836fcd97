"""What a mesh of traced field lines knows of them."""

import numpy as np

from apfem.errors import InputError
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.quantity import quantity
from apfem.post.replica import Workspace
from apfem.tracing.network import ENDLESS


@quantity("nodes", stored=lambda problem: isinstance(problem.domain, TracedMesh))
def connection_length(at: Workspace) -> np.ndarray:
    """With `traced`, each line's length from wall to wall, or NaN, as a `fem.Function`."""
    if not isinstance(at.domain, TracedMesh):
        raise InputError("connection_length: only the scheme 'traced' follows the field lines")
    lengths = at.domain.connection_lengths
    return np.where(lengths < ENDLESS, lengths, np.nan)
