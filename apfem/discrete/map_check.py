"""Refuse a map that is singular or folds over, and say where."""

import numpy as np
import ufl

from apfem.discrete.assembler import Assembler
from apfem.discrete.evaluator import blocks
from apfem.discrete.places import place
from apfem.errors import InputError
from apfem.runtime.parallel import together


def check_map(assembler: Assembler) -> None:
    """The Jacobian may vanish at the corners of cells, as on a cylinder's axis, but not inside."""
    domain, gauss = assembler.domain, len(assembler.gauss_points)
    points = np.vstack([assembler.gauss_points, domain.vertices])
    is_inside = np.arange(len(points)) < gauss
    stack = ufl.as_vector([domain.jacobian, domain.position[0], sum(domain.position)])
    sample = assembler.evaluate.sampler(stack, points)

    counts = np.zeros(2)  # of points with each sign of the Jacobian
    smallest = [(np.inf, "")] * 2  # and, for each sign, the one nearest to a fold
    with together(domain.comm):
        for cells in filter(len, blocks(domain.cells)):
            jacobian, R, position = np.moveaxis(sample(cells), 2, 0)
            faults = {
                "geometry.map: it is not finite": ~np.isfinite(position),
                "geometry.map: it is singular": is_inside & ~(np.abs(jacobian) > 0),
                "geometry.axisymmetric: the radius is negative": domain.axisymmetric
                & (-1e-12 * np.abs(R).max() > R),
            }
            for fault, bad in faults.items():
                if bad.any():
                    raise InputError(f"{fault} at {place(domain, bad, cells, points)}")
            size = np.abs(jacobian[:, :gauss]).max(axis=1, keepdims=True)
            for i, signed in enumerate((jacobian, -jacobian)):
                clear = np.where(signed > 1e-8 * size, signed, np.inf)
                counts[i] += np.isfinite(clear).sum()
                if clear.min() < smallest[i][0]:
                    smallest[i] = clear.min(), place(domain, clear == clear.min(), cells, points)
    counts = domain.comm.allreduce(counts)
    if counts.all():
        _, where = min(domain.comm.allgather(smallest[np.argmin(counts)]))
        raise InputError(f"geometry.map: it folds over near {where}: its Jacobian changes sign")
