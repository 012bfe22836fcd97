"""A Galerkin solver in flux coordinates: spectral elements in s, and global modes in t.

s labels the flux surfaces and t runs along them, both from 0 to 1. The first mode in t is the
constant, whose derivative is exactly zero. So the parallel conductivity never rounds the
perpendicular one away, and the answer holds at any ratio, with no expansion in its inverse.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

DEGREE = 7
MODES = 25
ELEMENTS = 10  # before grading
PANELS = 8  # of the quadrature in t


class Coefficients(NamedTuple):
    """K's contravariant components, the reaction and the source, each times the Jacobian."""

    ss: np.ndarray
    st: np.ndarray
    tt: np.ndarray
    reaction: np.ndarray
    source: np.ndarray
    jacobian: np.ndarray


class Expansion(NamedTuple):
    """The solution. `weights` is indexed by element, shape function and mode."""

    edges: np.ndarray
    ends: str
    weights: np.ndarray
    integral: float
    wall_fluxes: tuple[float, float]  # outward, at s = 0 and s = 1

    def __call__(self, s: np.ndarray, t: np.ndarray) -> np.ndarray:
        elements = np.searchsorted(self.edges[1:-1], s)
        values = np.empty(len(s))
        for element in np.unique(elements):
            inside = elements == element
            start, end = self.edges[element : element + 2]
            shapes, _ = shape_functions((s[inside] - start) / (end - start))
            along, _ = modes(self.ends, t[inside])
            values[inside] = np.sum(shapes @ self.weights[element] * along, axis=1)
        return values


def graded(features: Iterable[tuple[float, float]], count: int) -> np.ndarray:
    """Even edges in [0, 1], and more that close in on each feature's (position, width)."""
    edges = [np.linspace(0, 1, count + 1)]
    growth = np.concatenate([[0], 2.0 ** np.arange(-2, 5), 16 * 3.0 ** np.arange(1, 20)])
    for position, width in features:
        distances = width * growth[width * growth < 1 / count]
        edges += [position - distances, position + distances]
    merged = np.unique(np.clip(np.concatenate(edges), 0, 1))
    return merged[np.diff(merged, prepend=-1) > 1e-11]


def gauss(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of a composite Gauss rule."""
    points, weights = legendre.leggauss(count)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def bubbles(t: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Integrals of Legendre polynomials, which vanish at 0 and 1, and their derivatives."""
    P = legendre.legvander(2 * t - 1, count + 1)
    n = np.arange(1, count + 1)
    return (P[:, 2:] - P[:, :-2]) / (4 * n + 2), P[:, 1:-1]


def shape_functions(s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left hat, the bubbles and the right hat, in the order that keeps the matrix banded."""
    values, slopes = bubbles(s, DEGREE - 1)
    one = np.ones_like(s)
    return np.column_stack([1 - s, values, s]), np.column_stack([-one, slopes, one])


def modes(ends: str, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and derivatives, for lines whose ends are "periodic", "insulated" or "grounded"."""
    one = np.ones_like(t)
    if ends == "grounded":
        return bubbles(t, MODES)
    if ends == "insulated":
        values, slopes = bubbles(t, MODES - 2)
        return np.column_stack([one, t - 0.5, values]), np.column_stack([0 * one, one, slopes])
    wavenumbers = 2 * np.pi * np.arange(1, MODES // 2 + 1)
    cos = np.cos(np.outer(t, wavenumbers))
    sin = np.sin(np.outer(t, wavenumbers))
    slopes = np.column_stack([0 * one, -wavenumbers * sin, wavenumbers * cos])
    return np.column_stack([one, cos, sin]), slopes


def solve(
    coefficients: Callable[[np.ndarray, np.ndarray], Coefficients],
    ends: str,
    s_features: Iterable[tuple[float, float]],
    t_features: Iterable[tuple[float, float]] = (),
    held: tuple[bool, bool] = (True, True),
    inflow: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Expansion:
    """φ = 0 on the walls that are `held`. `inflow(s)` enters at t = 0, per unit of s."""
    edges = graded(s_features, ELEMENTS)
    t, dt = gauss(graded(t_features, PANELS), MODES // 2)
    along = modes(ends, t)
    at_start = modes(ends, np.zeros(1))[0][0]
    points, weights = gauss(np.array([0.0, 1.0]), DEGREE + 4)
    shapes, slopes = shape_functions(points)

    count = len(edges) - 1
    size = (DEGREE + 1) * MODES
    unknowns = DEGREE * MODES * np.arange(count)[:, None] + np.arange(size)
    bands = np.zeros((unknowns.max() + 1, size))
    loads = np.zeros((count, size))
    volumes = np.zeros((count, size))
    wall_rows = np.zeros((2, size))
    for element, length in enumerate(np.diff(edges)):
        s = edges[element] + length * points
        measure = np.outer(length * weights, dt)
        c = Coefficients(*(measure * x for x in coefficients(s[:, None], t)))
        matrix = _element_matrix(c, (shapes, slopes / length), along)
        loads[element] = (shapes.T @ c.source @ along[0]).ravel()
        volumes[element] = (shapes.T @ c.jacobian @ along[0]).ravel()
        if inflow:
            loads[element] += np.outer(shapes.T @ (length * weights * inflow(s)), at_start).ravel()
        if element == 0:
            wall_rows[0] = matrix[0]
            _hold(matrix, slice(0, MODES), held[0])
        if element == count - 1:
            wall_rows[1] = matrix[-MODES]
            _hold(matrix, slice(-MODES, None), held[1])
        for row, unknown in enumerate(unknowns[element]):
            bands[unknown, : size - row] += matrix[row, row:]

    load = np.bincount(unknowns.ravel(), loads.ravel())
    if held[0]:
        load[:MODES] = 0
    if held[1]:
        load[-MODES:] = 0
    solution = linalg.solveh_banded(bands.T, load, lower=True, overwrite_ab=True)[unknowns]
    solved = solution.reshape(count, DEGREE + 1, MODES)

    if ends == "grounded":
        # No mode is constant, so the flux comes from the slope at the wall.
        wall = np.array([0.0, 1.0])
        conductance = coefficients(wall[:, None], t).ss * dt
        wall_slopes = shape_functions(wall)[1] / np.diff(edges)[[0, -1], None]
        first = conductance[0] @ along[0] @ (wall_slopes[0] @ solved[0])
        last = -conductance[1] @ along[0] @ (wall_slopes[1] @ solved[-1])
    else:
        first = loads[0, 0] - wall_rows[0] @ solution[0]
        last = loads[-1, -MODES] - wall_rows[1] @ solution[-1]
    return Expansion(edges, ends, solved, float(np.sum(volumes * solution)), (first, last))


def _element_matrix(
    c: Coefficients, across: tuple[np.ndarray, np.ndarray], along: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Each term is a coefficient, with the orders of the (s, t) derivatives of its two factors."""
    terms = [
        (c.ss, (1, 0), (1, 0)),
        (c.st, (1, 0), (0, 1)),
        (c.st, (0, 1), (1, 0)),
        (c.tt, (0, 1), (0, 1)),
        (c.reaction, (0, 0), (0, 0)),
    ]
    in_s = [np.einsum("qi,qj->qij", across[v[0]], across[u[0]]) for _, v, u in terms]
    in_t = [(along[v[1]].T * weight[:, None, :]) @ along[u[1]] for weight, v, u in terms]
    matrix = np.tensordot(np.concatenate(in_s), np.concatenate(in_t), axes=(0, 0))
    return matrix.transpose(0, 2, 1, 3).reshape((DEGREE + 1) * MODES, -1)


def _hold(matrix: np.ndarray, wall: slice, is_held: bool) -> None:
    if is_held:
        matrix[wall] = 0
        matrix[:, wall] = 0
        matrix[wall, wall] = np.eye(MODES)
