"""Adaptive integration over cells or facets.

Each is the image of a unit box. A box is halved on every axis for as long as a quadratic through
its Gauss points misses the data at its corners, or a switch or a ridge of the formula lies in it.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
from numpy.polynomial import polynomial

from apfem.fem.subcell.pointwise import Points, Pointwise
from apfem.geometry.domain import Domain
from apfem.runtime.parallel import largest, sharing_errors, smallest

TOLERANCE = 1e-2  # of the data's size in a cell. Gauss's rule errs by about its square.
ABRUPT = 0.3  # the same, for a jump. A smooth change by a factor of 20 over a cell has 0.05.
NEGLIGIBLE = 1e-9  # of the data's largest size, below which a tail is not followed
INSET = 1e-6  # of a box, so that a jump on its edge does not count as being inside it
FIRST_LEVEL = 2  # four boxes to an axis integrate the polynomials of any element
LAST_LEVEL = 20  # whose boxes are a millionth of their entity
MOST_BOXES = 2**15  # at one level: a curve through 100 cells is found to 1/200 of a cell
TABLE_BOXES = 2**11  # at least, in which a table is searched
RUN = 4096  # boxes at a time


class Entities:
    """Some cells, or some facets as (cell, facet of that cell) pairs. `shape` is their own."""

    def __init__(self, domain: Domain, entities: np.ndarray) -> None:
        self.comm, cell = domain.comm, domain.mesh.basix_cell()
        are_facets = entities.ndim == 2
        self.dim = domain.cell_dim - are_facets
        self.shape = basix.cell.subentity_types(cell)[self.dim][0]
        self.cells = entities[:, 0] if are_facets else entities
        numbers = entities[:, 1] if are_facets else np.zeros_like(entities)
        corners = domain.vertices[basix.topology(cell)[self.dim]]
        self._ends = [1, 2, 3] if domain.is_simplicial else [1, 2, 4]
        self._origins = corners[numbers, :1]
        self._edges = corners[numbers][:, self._ends[: self.dim]] - self._origins
        self._normals = basix.cell.facet_outward_normals(cell)[numbers]
        self._domain, self._is_simplex = domain, domain.is_simplicial

    def __len__(self) -> int:
        return len(self.cells)

    def sizes(self) -> np.ndarray:
        """In proportion to their measures in the mesh's coordinates, were they straight."""
        corners = self._domain.coordinates_in(self.cells, self._domain.vertices)
        edges = self._edges @ (corners[:, self._ends[: self._domain.cell_dim]] - corners[:, :1])
        return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))

    def in_cells(self, rows: np.ndarray, points: np.ndarray) -> Points:
        """From points of their own reference shape."""
        within = self._origins[rows] + points @ self._edges[rows]
        return Points(self.cells[rows], within, self._normals[rows])

    def from_box(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points of the reference shape, by Duffy's map for a simplex, and that map's Jacobian."""
        if not self._is_simplex:
            return points, np.ones(points.shape[:-1])
        left = np.ones_like(points)
        left[..., 1:] = np.cumprod(1 - points[..., :-1], axis=-1)
        return points * left, left.prod(axis=-1)


class Boxes(NamedTuple):
    """Those of one level: the entity of each, and its index on each axis."""

    rows: np.ndarray
    indices: np.ndarray
    level: int

    @classmethod
    def covering(cls, entities: Entities, rows: np.ndarray, level: int) -> "Boxes":
        boxes = cls(rows, np.zeros((len(rows), entities.dim), dtype=int), 0)
        for _ in range(level):
            boxes = boxes.halved()
        return boxes

    def halved(self) -> "Boxes":
        dim = self.indices.shape[1]
        children = 2 * self.indices[:, None] + _lattice([0, 1], dim)
        return Boxes(self.rows.repeat(2**dim), children.reshape(-1, dim), self.level + 1)

    def only(self, which: np.ndarray | slice) -> "Boxes":
        return Boxes(self.rows[which], self.indices[which], self.level)

    def runs(self) -> Iterator["Boxes"]:
        return (self.only(slice(i, i + RUN)) for i in range(0, len(self.rows), RUN))


class Survey(NamedTuple):
    """For each box: its Gauss points, their weighted values, their extremes, and its misfit."""

    points: np.ndarray
    weighted: np.ndarray
    least: np.ndarray
    size: np.ndarray
    misfit: np.ndarray


class Integrator:
    """Of one datum over some entities. All of its methods are collective."""

    def __init__(self, datum: Pointwise, entities: Entities) -> None:
        self._datum, self.entities, self._comm = datum, entities, entities.comm
        x, weights = basix.make_quadrature(basix.CellType.interval, 5)
        x, dim = x.ravel(), entities.dim
        self._gauss, self._weights = _lattice(x, dim), _lattice(weights, dim).prod(axis=1)
        self._centre = basix.geometry(entities.shape).mean(axis=0)
        self._corners = _lattice([0, 1], dim)
        to_ends = polynomial.polyvander([0, 1], 2) @ np.linalg.inv(polynomial.polyvander(x, 2))
        self._to_corners = np.ones((1, 1))
        for _ in range(dim):
            self._to_corners = np.kron(self._to_corners, to_ends)
        boxes = TABLE_BOXES / max(self._comm.allreduce(len(entities)), 1) if datum.has_table else 1
        self._search_level = max(math.ceil(math.log2(boxes) / dim), 0)

    def rough(self, tolerance: float = TOLERANCE) -> np.ndarray:
        """The rows of the entities in which the datum is not near a quadratic."""
        everything = np.arange(len(self.entities))
        is_rough = np.zeros(len(everything), dtype=bool)
        for level in range(self._search_level + 1):
            boxes = Boxes.covering(self.entities, everything, level)
            survey = self._survey(boxes)
            is_rough[boxes.rows[survey.misfit > tolerance * self._scales(boxes, survey)]] = True
        return everything[is_rough]

    def moments(self, rows: np.ndarray, element: basix.finite_element.FiniteElement) -> np.ndarray:
        """Its integral with each basis function of an element, over each reference shape."""
        moments = np.zeros((len(self.entities), element.dim))
        boxes = Boxes.covering(self.entities, rows, max(FIRST_LEVEL, self._search_level))
        sizes = np.zeros(len(self.entities))
        tolerance = TOLERANCE**2 if self.entities.dim == 1 else TOLERANCE  # few boxes cover a line
        while self._count(boxes):
            survey = self._survey(boxes)
            np.maximum.at(sizes, boxes.rows, self._scales(boxes, survey))
            is_open = survey.misfit > tolerance * sizes[boxes.rows]
            children = 2**self.entities.dim * self._count(boxes.only(is_open))
            if boxes.level == LAST_LEVEL or children > MOST_BOXES:
                is_open[:] = False
            points = survey.points[~is_open]
            table = element.tabulate(0, points.reshape(-1, self.entities.dim))
            table = table.reshape(*points.shape[:2], element.dim)
            parts = np.einsum("bp,bpn->bn", survey.weighted[~is_open], table)
            np.add.at(moments, boxes.rows[~is_open], parts)
            boxes = boxes.only(is_open).halved()
        return moments[rows]

    def means(self, rows: np.ndarray) -> np.ndarray:
        moments = self.moments(rows, lagrange_on(self.entities, 0))
        return moments[:, 0] / basix.cell.volume(self.entities.shape)

    def projected(self, rows: np.ndarray, degree: int) -> np.ndarray:
        """The nodal values of the polynomials that have the same moments."""
        element = lagrange_on(self.entities, degree)
        points, weights = basix.make_quadrature(self.entities.shape, 2 * degree)
        table = element.tabulate(0, points)[0, :, :, 0]
        return np.linalg.solve(table.T * weights @ table, self.moments(rows, element).T).T

    def lumped(self, rows: np.ndarray) -> np.ndarray:
        """The values at the corners that have the same integral, and keep the datum's sign."""
        element = lagrange_on(self.entities, 1)
        return self.moments(rows, element) * element.dim / basix.cell.volume(self.entities.shape)

    def least_and_size(self) -> tuple[float, float]:
        """The least of its samples and of its means, and its largest size."""
        rows = self.rough()
        survey = self._survey(Boxes.covering(self.entities, np.arange(len(self.entities)), 0))
        least = np.fmin.reduce(np.r_[np.inf, survey.least, self.means(rows)])
        return smallest(self._comm, least), largest(self._comm, survey.size)

    def _count(self, boxes: Boxes) -> int:
        return self._comm.allreduce(len(boxes.rows))

    def _scales(self, boxes: Boxes, survey: Survey) -> np.ndarray:
        """The largest size in each box's entity, so that a weak load is judged by itself."""
        sizes = np.full(len(self.entities), NEGLIGIBLE * max(largest(self._comm, survey.size), 0))
        np.maximum.at(sizes, boxes.rows, survey.size)
        return sizes[boxes.rows]

    def _survey(self, boxes: Boxes) -> Survey:
        count, dim = self._gauss.shape
        parts = [Survey(np.zeros((0, count, dim)), np.zeros((0, count)), *np.zeros((3, 0)))]
        with sharing_errors(self._comm), np.errstate(all="ignore"):
            parts += map(self._survey_run, boxes.runs())
        return Survey(*map(np.concatenate, zip(*parts, strict=True)))

    def _survey_run(self, boxes: Boxes) -> Survey:
        width, count = 0.5**boxes.level, len(self._gauss)
        in_box = width * (boxes.indices[:, None] + np.vstack([self._gauss, self._corners]))
        points, jacobians = self.entities.from_box(in_box)
        points[:, count:] += max(INSET * width, 1e-9) * (self._centre - points[:, count:])
        samples = self._datum(self.entities.in_cells(boxes.rows, points))
        inside, at_corners = samples.values[:, :count], samples.values[:, count:]
        # A datum may be singular at a corner or on a ridge, and still have an integral.
        misfits = np.hstack(
            [
                np.abs(at_corners - inside @ self._to_corners.T),
                samples.on_ridges - samples.values.max(axis=1, keepdims=True),
                samples.values.min(axis=1, keepdims=True) - samples.on_ridges,
            ]
        )
        misfit = np.where(samples.has_switch, np.inf, np.fmax.reduce(misfits, axis=1))
        weights = self._weights * jacobians[:, :count] * width**self.entities.dim
        size = np.nan_to_num(np.abs(inside), posinf=0).max(axis=1)
        return Survey(points[:, :count], weights * inside, inside.min(axis=1), size, misfit)


def lagrange_on(entities: Entities, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(
        basix.ElementFamily.P, entities.shape, degree, variant, discontinuous=True
    )


def _lattice(values: np.ndarray | list[int], dim: int) -> np.ndarray:
    return np.array(list(itertools.product(values, repeat=dim)))
