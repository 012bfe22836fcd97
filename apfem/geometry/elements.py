"""The finite elements: Lagrange for values, and its derivative along a line for differences."""

import functools
import itertools

import basix
import basix.ufl
import numpy as np

from apfem.runtime.native import Element


@functools.cache
def lagrange(cell_name: str, degree: int) -> Element:
    """Evenly spaced nodes, as ParaView expects them."""
    return basix.ufl.element(
        "Lagrange", cell_name, degree, lagrange_variant=basix.LagrangeVariant.equispaced
    )


def node_offsets(element: Element) -> np.ndarray:
    """The index of each node of a Lagrange element on each axis of the cell."""
    return np.rint(element.basix_element.points.T * element.degree).astype(int)


def difference_offsets(dim: int, along: int, degree: int) -> np.ndarray:
    """The index, on each axis of the cell, of the node at which each difference starts."""
    ranges = [range(degree + (axis != along)) for axis in range(dim)]
    return np.array(list(itertools.product(*ranges))).T


@functools.cache
def difference_element(cell_name: str, along: int, degree: int) -> Element:
    """The derivatives of Lagrange functions along one axis of the reference cell.

    Its unknowns are integrals from a node to the next, so they equal the function's differences.
    """
    cell = basix.CellType[cell_name]
    topology = basix.topology(cell)
    dim = len(topology) - 1
    starts = difference_offsets(dim, along, degree).T
    abscissae, weights = basix.make_quadrature(basix.CellType.interval, 7)
    points = (starts[:, None] + abscissae * np.eye(dim)[along]).reshape(-1, dim) / degree
    integrals = np.kron(np.eye(len(starts)), weights / degree)

    # Basix's orthonormal polynomials come in the order of their degrees on each axis.
    orders = np.array(list(itertools.product(range(degree + 1), repeat=dim)))
    span = np.eye(len(orders))[orders[:, along] < degree]

    x = [[np.zeros((0, dim)) for _ in entities] for entities in topology[:-1]]
    M = [[np.zeros((0, 1, 0, 1)) for _ in entities] for entities in topology[:-1]]
    return basix.ufl.custom_element(
        cell,
        [],
        span,
        [*x, [points]],
        [*M, [integrals[:, None, :, None].copy()]],
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.L2,
        discontinuous=True,
        embedded_subdegree=degree - 1,
        embedded_superdegree=degree,
    )
