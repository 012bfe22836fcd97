"""Share a tokamak's wall among its strike points, by the geometry alone."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from apfem.geometry.contour_mesh import ContourMesh

RIPPLE = 1e-3  # in psi_norm, which does not end a limiter's side


class Part(NamedTuple):
    """Facets of the wall. The `first` is just outside the strike point: after it, at `sense` 1."""

    name: str
    rows: np.ndarray
    first: int
    sense: int
    point: np.ndarray


def parts_of(mesh: ContourMesh, centres: np.ndarray) -> Iterator[Part]:
    """Of the facets with these centres, which run anticlockwise. Parts nearer the plasma are first.

    A divertor's target is the wall that is nearer to its leg than to any other, or to the plasma.
    """
    contours, surface = mesh.contours, mesh.contours.surface
    facets = surface.rim[
        scipy.spatial.KDTree(surface.nodes[surface.rim].mean(axis=1)).query(centres)[1]
    ]
    psi = surface.values[facets].mean(axis=1)

    def beside(node: int) -> dict[int, int]:
        """The two facets at a node, by their sense."""
        rows = np.flatnonzero((facets == node).any(axis=1))
        return {1 if node in facets[row - 1] else -1: int(row) for row in rows}

    if contours.contact is not None:
        point = surface.nodes[contours.contact]
        for sense, first in beside(contours.contact).items():
            rows = (first + sense * np.arange(len(psi) // 2)) % len(psi)
            yield Part(_side(centres[first] - point), _rising(rows, psi), first, sense, point)

    legs = sorted(contours.legs, key=lambda leg: surface.values[leg[0]])
    curves = [*legs, np.flatnonzero(contours.is_inside)]
    labels = np.repeat(np.arange(len(curves)), [len(curve) for curve in curves])
    nearest = labels[scipy.spatial.KDTree(surface.nodes[np.concatenate(curves)]).query(centres)[1]]
    for i, leg in enumerate(legs):
        sense, first = max(beside(leg[0]).items(), key=lambda item: psi[item[1]])
        is_upper = surface.nodes[leg, 1].mean() > mesh.recipe.centre[1]
        name = (
            f"{'upper' if is_upper else 'lower'}_{'outer' if (sense > 0) != is_upper else 'inner'}"
        )
        yield Part(name, np.flatnonzero(nearest == i), first, sense, surface.nodes[leg[0]])


def _side(offset: np.ndarray) -> str:
    sides = ("inner", "outer") if abs(offset[0]) > abs(offset[1]) else ("lower", "upper")
    return "limiter_" + sides[int(max(offset, key=abs) > 0)]


def _rising(rows: np.ndarray, psi: np.ndarray) -> np.ndarray:
    """The rows up to where the wall is deepest in the shadow, before it comes halfway back."""
    depth = psi[rows] - psi[rows[0]]
    has_returned = np.r_[depth < np.maximum.accumulate(depth) / 2 - RIPPLE, True]
    return rows[: depth[: has_returned.argmax()].argmax() + 1]
