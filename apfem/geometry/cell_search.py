"""Interpolation in Lagrange cells that are given as plain arrays, on one rank."""

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import scipy
from dolfinx import geometry

from apfem.geometry.elements import lagrange
from apfem.runtime import native

BATCH = 10_000  # points at a time
ROUNDING = 1e-10  # of the reference cell
BULGE = 2  # how far a cell may pass its nodes' box, by how far they are from a straight cell's
NEWTON_STEPS = 8
NEAREST_NODES = 3  # whose cells are tried for a point that lies in none


class CellSearch:
    """`cells` lists the nodes of each in Basix's order. The nodes give a cell its shape too.

    DOLFINx finds the cells whose boxes hold a point. Its own test of those is slow among thin
    cells, and takes a curved one for its convex hull.
    """

    def __init__(self, cell_name: str, degree: int, nodes: np.ndarray, cells: np.ndarray) -> None:
        self._nodes = nodes
        self._cells = cells
        self._dim = nodes.shape[1]
        self._element = lagrange(cell_name, degree).basix_element
        self._vertices = basix.geometry(self._element.cell_type)
        self._is_simplex = len(self._vertices) == self._dim + 1
        self._centre = self._vertices.mean(axis=0, keepdims=True)

        places = nodes[cells]
        linear = lagrange(cell_name, 1).basix_element
        corners = places[:, : len(self._vertices)]
        straight = linear.tabulate(0, self._element.points)[0, :, :, 0] @ corners
        bulge = BULGE * np.abs(places - straight).max(axis=1)
        low, high = places.min(axis=1), places.max(axis=1)
        self._sizes = np.linalg.norm(high - low, axis=1)
        margin = bulge + ROUNDING * self._sizes[:, None]
        self._boxes = _tree_of_boxes(low - margin, high + margin)

        # The affine map that fits each cell at its centre.
        at_centre = linear.tabulate(1, self._centre)[:, 0, :, 0] @ corners
        self._centres = at_centre[:, 0]
        self._inverses = np.linalg.inv(at_centre[:, 1:].swapaxes(1, 2))
        affine = self._centres[:, None] + (self._element.points - self._centre) @ at_centre[:, 1:]
        misfits = (places - affine) @ self._inverses.swapaxes(1, 2)
        self._distortions = np.abs(misfits).sum(axis=2).max(axis=1)

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of values at the nodes. A point outside takes the value at about the nearest place."""
        return np.concatenate([self._values(values, batch) for batch in _batches(points)])

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far outside each point is, and the size of the cell that it is nearest to."""
        distances, sizes = [], []
        for batch in _batches(points):
            cells, within = self._locate(batch)
            distances.append(np.linalg.norm(self._positions(cells, within) - batch, axis=1))
            sizes.append(self._sizes[cells])
        return np.concatenate(distances), np.concatenate(sizes)

    def _values(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """In a very thin cell, rounding would give a node a share of its neighbours' values."""
        gaps, nearest = self._node_tree.query(points, distance_upper_bound=self._resolution)
        is_node = np.isfinite(gaps)
        found = np.empty(len(points))
        found[is_node] = values[nearest[is_node]]
        cells, within = self._locate(points[~is_node])
        found[~is_node] = (self._basis(within)[0] * values[self._cells[cells]]).sum(axis=1)
        return found

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's cell, and its place in the reference cell."""
        cells = np.full(len(points), -1)
        within = np.zeros_like(points)
        rows, tried = self._in_boxes(points)
        guesses = self._affine_inverse(tried, points[rows])
        is_near = self._excess(guesses) <= ROUNDING + BULGE * self._distortions[tried]
        rows, tried = rows[is_near], tried[is_near]
        places = self._inverse(tried, points[rows], guesses[is_near])
        is_held = self._excess(places) <= ROUNDING
        cells[rows[is_held]] = tried[is_held]
        within[rows[is_held]] = places[is_held]
        is_outside = cells < 0
        if is_outside.any():
            cells[is_outside], within[is_outside] = self._nearest(points[is_outside])
        return cells, within

    def _in_boxes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point's row and a cell."""
        padded = np.pad(points, [(0, 0), (0, 3 - self._dim)])
        found = geometry.compute_collisions_points(self._boxes, padded)
        return np.repeat(np.arange(len(points)), np.diff(found.offsets)), found.array.copy()

    def _nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, nodes = self._node_tree.query(points, NEAREST_NODES)
        beside = self._cells_of_nodes[nodes.ravel()].tocoo()
        rows, tried = self._in_boxes(points)
        rows = np.r_[rows, beside.row // NEAREST_NODES]
        tried = np.r_[tried, beside.col]
        places, distances = self._nearest_in(tried, points[rows])
        order = np.lexsort([distances, rows])
        best = order[np.searchsorted(rows[order], np.arange(len(points)))]
        return tried[best], places[best]

    def _nearest_in(self, cells: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The point is moved into the cell, or onto one of its edges if that is nearer."""
        guesses = self._affine_inverse(cells, points)
        places = self._inverse(cells, points, guesses)
        choices = [self._clipped(np.where(np.isfinite(places), places, guesses))]
        for first, second in basix.topology(self._element.cell_type)[1]:
            start = self._nodes[self._cells[cells, first]]
            edge = self._nodes[self._cells[cells, second]] - start
            share = ((points - start) * edge).sum(axis=1) / (edge**2).sum(axis=1)
            share = share.clip(0, 1)[:, None]
            choices.append((1 - share) * self._vertices[first] + share * self._vertices[second])
        gaps = np.array([self._positions(cells, choice) - points for choice in choices])
        distances = np.linalg.norm(gaps, axis=2)
        best = distances.argmin(axis=0), np.arange(len(cells))
        return np.array(choices)[best], distances[best]

    def _affine_inverse(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        offsets = points - self._centres[cells]
        return self._centre + np.einsum("pij,pj->pi", self._inverses[cells], offsets)

    def _inverse(self, cells: np.ndarray, points: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """By Newton's method, where the map is not affine. It is infinite where that fails."""
        places = guesses.copy()
        rows = np.flatnonzero(self._distortions[cells] > ROUNDING)
        for _ in range(NEWTON_STEPS):
            start = places[rows].clip(-0.5, 1.5)  # beyond which the map may fold
            offsets = self._nodes[self._cells[cells[rows]]] - points[rows, None]
            mapped = self._basis(start, 1).swapaxes(0, 1) @ offsets
            jacobians = mapped[:, 1:].swapaxes(1, 2)
            is_regular = np.linalg.det(jacobians) != 0
            steps = np.ones_like(start)
            gaps = mapped[is_regular, 0, :, None]
            steps[is_regular] = np.linalg.solve(jacobians[is_regular], gaps)[..., 0]
            places[rows] = start - steps
            rows = rows[np.abs(steps).max(axis=1) > ROUNDING**0.5]
        places[rows] = np.inf
        return places

    def _basis(self, within: np.ndarray, derivatives: int = 0) -> np.ndarray:
        """As [derivative, point, node]."""
        if not len(within):
            return np.zeros((1 + derivatives * self._dim, 0, self._element.dim))
        return self._element.tabulate(derivatives, within)[..., 0]

    def _positions(self, cells: np.ndarray, within: np.ndarray) -> np.ndarray:
        return np.einsum("pn,pnx->px", self._basis(within)[0], self._nodes[self._cells[cells]])

    def _excess(self, within: np.ndarray) -> np.ndarray:
        """How far outside the reference cell each place is. It is negative inside."""
        columns = list(within.T)
        farthest = sum(columns) if self._is_simplex else np.maximum.reduce(columns)
        return np.maximum(-np.minimum.reduce(columns), farthest - 1)

    def _clipped(self, within: np.ndarray) -> np.ndarray:
        within = within.clip(0, 1)
        if self._is_simplex:
            return within / np.maximum(within.sum(axis=1, keepdims=True), 1)
        return within

    @cached_property
    def _resolution(self) -> float:
        return 1e-14 * np.abs(self._nodes).max()

    @cached_property
    def _node_tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self._nodes, balanced_tree=False)

    @cached_property
    def _cells_of_nodes(self) -> "scipy.sparse.csr_array":
        cells = np.indices(self._cells.shape)[0].ravel()
        return scipy.sparse.csr_array((np.ones(len(cells), bool), (self._cells.ravel(), cells)))


def _batches(points: np.ndarray) -> list[np.ndarray]:
    return np.array_split(points, len(points) // BATCH + 1)


def _tree_of_boxes(low: np.ndarray, high: np.ndarray) -> geometry.BoundingBoxTree:
    """DOLFINx takes boxes only from a mesh, so each is given as its diagonal."""
    ends = np.stack([low, high], axis=1).reshape(-1, low.shape[1])
    diagonals = np.arange(len(ends)).reshape(-1, 2)
    vertices = native.index_map(MPI.COMM_SELF, len(ends))
    mesh = native.mesh(MPI.COMM_SELF, "interval", vertices, ends, diagonals, np.arange(len(low)))
    return geometry.bb_tree(mesh, 1)
