"""A function's values at any physical points, whichever ranks hold them."""

import numpy as np
from dolfinx import fem

from apfem.geometry.domain import Domain


def values_or_nan(domain: Domain, function: fem.Function, points: np.ndarray) -> np.ndarray:
    """The values at rows of points, with NaN outside the domain."""
    comm = domain.comm
    everyone = comm.allgather(points)
    unique, position = np.unique(np.concatenate(everyone), axis=0, return_inverse=True)
    cells, coordinates = domain.locate(unique)
    here = cells >= 0
    sums = np.zeros((2, len(unique)))
    if here.any():
        padded = np.pad(coordinates[here], [(0, 0), (0, 3 - domain.dim)])
        sums[0, here], sums[1, here] = function.eval(padded, cells[here]).ravel(), 1
    values, finders = comm.allreduce(sums)
    first = sum(map(len, everyone[: comm.rank]))
    return (values / np.where(finders, finders, np.nan))[position[first : first + len(points)]]
