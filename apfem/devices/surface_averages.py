"""Averages over the closed flux surfaces."""

from collections.abc import Mapping

import basix
import numpy as np
import ufl
from dolfinx import fem

from apfem.fem.evaluator import blocks
from apfem.geometry.domain import Expr
from apfem.post.solution import Solution
from apfem.runtime.parallel import sharing_errors

BANDS = 50  # from psi_norm = 0 to 1

type Functions = Mapping[str, fem.Function]


def surface_averages(
    solution: Solution, functions: Functions, psi_norm: Expr, plasma: Expr
) -> dict[str, np.ndarray]:
    """A row to each band of the plasma: the means of `psi_norm` and the functions, and its volume.

    The means of both are over the same quadrature points. So the pairs lie on the true profile to
    second order in a band's width, however the bands cut the cells. All ranks get all rows.
    """
    at = solution.workspace()
    domain = at.domain
    points, weights = basix.make_quadrature(domain.mesh.basix_cell(), 2 * solution.degree)
    if domain.is_lumped:
        points = domain.vertices
        weights = np.full(len(points), weights.sum() / len(points))
    density = plasma * domain.volume * abs(ufl.JacobianDeterminant(domain.mesh))
    stack = ufl.as_vector([density, psi_norm, *functions.values()])
    sample = at.discrete.assembler.evaluate.sampler(stack, points)

    sums = np.zeros((2 + len(functions), BANDS))
    with sharing_errors(domain.comm):
        for cells in blocks(domain.cells):
            densities, *columns = np.moveaxis(sample(cells), -1, 0)
            volumes = densities * weights
            bands = (BANDS * columns[0]).astype(int).clip(0, BANDS - 1)
            for row, column in zip(sums, [1, *columns], strict=True):
                row += np.bincount(bands.ravel(), (volumes * column).ravel(), BANDS)
    sums = domain.comm.allreduce(sums)
    if not sums[0].any():
        return {}
    volumes, *integrals = sums[:, sums[0] > 0]
    means = {name: x / volumes for name, x in zip(["psi_norm", *functions], integrals, strict=True)}
    means.setdefault("volume", volumes)
    return means
