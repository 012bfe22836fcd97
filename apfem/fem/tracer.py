"""Follow field lines by the field's own formulas and tables, with no mesh."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import partial

import numpy as np
import scipy
import ufl
from dolfinx import fem

from apfem.fem.subcell.pointwise import looked_up
from apfem.fem.tensor.graph import Component, Graph, Scalar, Step, steps_of
from apfem.geometry.domain import Expr
from apfem.geometry.wrapping import Wrapping
from apfem.model.field import Field
from apfem.model.sampled import Sampled
from apfem.runtime.parallel import largest, smallest

RK4 = np.diag([1 / 2, 1 / 2, 1], -1), np.array([1, 2, 2, 1]) / 6


class NeedsMesh(Exception):
    """The field has a part, such as a finite element function, that only the mesh can evaluate."""


class Tracer:
    """Points are rows of the domain's coordinates, scaled so that a piece's box is the unit cube.

    Every rank can trace any line. `misfit` is how far a line may jump at a mesh's joined sides.
    """

    def __init__(
        self, field: Field, symbols: Mapping[Expr, Expr], piece: int = 0, vector: Expr | None = None
    ) -> None:
        self._symbols = symbols
        domain = field.domain
        geometry = domain.mesh.geometry
        nodes = slice(None)
        if domain.pieces.number > 1:
            nodes = geometry.dofmaps[0][domain.cells[domain.pieces.of == piece]].ravel()
        columns = geometry.x[nodes, : domain.dim].T
        self._origin = np.array([smallest(domain.comm, x) for x in columns])
        self._widths = np.array([largest(domain.comm, x) for x in columns]) - self._origin
        self.periodic = domain.periodic_axes
        self.misfit = 0.0
        self._wrapping = None
        if domain.seams:
            self._wrapping = Wrapping(domain, domain.seams)
            self.misfit = self._wrapping.misfit / self._widths.min()
            self.periodic = self._periodic_axes(self._wrapping)
        self._is_followed = np.ones(domain.dim, dtype=bool)
        self._graph = Graph(self._leaf)
        self._results = [
            self._graph.scalar(ufl.dot(x, field.b if vector is None else vector))
            for x in domain.duals
        ]
        self._steps = steps_of(self._results)

    def sections(self) -> Iterator["Tracer"]:
        """In 3D, one that stays in a plane for each periodic axis that the field is even along."""
        if len(self.periodic) != 3:
            return
        points = np.random.default_rng(0).uniform(size=(16, 3))
        for axis in np.flatnonzero(self.periodic):
            here = self.velocity(points)
            there = self.velocity(points + 0.37 * np.eye(3)[axis])
            if np.abs(here - there).max() <= 1e-12 * np.abs(here).max():
                section = copy(self)
                section._is_followed = np.arange(3) != axis
                yield section

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """Within the box."""
        return self._in_box(self.wrapped(points)[0])

    def wrapped(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Brought back in through a mesh's joined sides, with the rotations that this took."""
        if not self._wrapping:
            return points, None
        rows = points.reshape(-1, len(self._origin))
        coordinates, rotations = self._wrapping(self._origin + self._widths * rows)
        return ((coordinates - self._origin) / self._widths).reshape(points.shape), rotations

    def velocity(self, points: np.ndarray) -> np.ndarray:
        """How they change along a unit of the physical line."""
        points, rotations = self.wrapped(points)
        coordinates = self._in_box(points)
        known = dict[Scalar, np.ndarray]()
        with np.errstate(all="ignore"):
            for step in self._steps:
                operands = [known.get(x, x) for x in step.operands] or [coordinates]
                known[step] = step.function(*operands)
        velocity = np.empty_like(points)
        for i, result in enumerate(self._results):
            velocity[:, i] = known.get(result, result)
        if rotations is not None:
            velocity = np.einsum("pji,pj->pi", rotations, velocity)
        return np.nan_to_num(velocity, posinf=0, neginf=0) * self._is_followed / self._widths

    def tangent(self, points: np.ndarray) -> np.ndarray:
        velocity = self.velocity(points)
        return velocity / (np.linalg.norm(velocity, axis=1, keepdims=True) + 1e-300)

    def advanced(self, points: np.ndarray, lengths: np.ndarray, is_fine: bool) -> np.ndarray:
        """By one Runge-Kutta step of these lengths in the cube, of order 8 or else of order 4."""
        fine = scipy.integrate.DOP853
        matrix, weights = (fine.A, fine.B) if is_fine else RK4
        slopes = np.zeros((*points.shape, len(weights)))
        for stage, row in enumerate(matrix):
            slopes[..., stage] = lengths[:, None] * self.tangent(points + slopes @ row)
        return self.wrapped(points + slopes @ weights)[0]

    def separation(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """From the others to the points, by the shortest way."""
        if self._wrapping:
            here, there = (self._origin + self._widths * x for x in (points, others))
            return (self._wrapping.beside(here, there) - there) / self._widths
        return (points - others) - self.periodic * np.round(points - others)

    def _in_box(self, points: np.ndarray) -> np.ndarray:
        return self._origin + self._widths * np.where(self.periodic, points % 1, points.clip(0, 1))

    def _periodic_axes(self, wrapping: Wrapping) -> np.ndarray:
        """Those along which a side is shifted by the whole width of the box."""
        axes = np.eye(len(self._widths))
        shifts = [x / self._widths for turn, x in wrapping.motions if np.allclose(turn, axes)]
        return np.array([any(np.allclose(shift, axis) for shift in shifts) for axis in axes])

    def _leaf(self, node: Expr, component: Component) -> Scalar:
        term = self._symbols.get(node, node)
        match term:
            case Sampled():
                arguments = tuple(self._graph.scalar(ufl.as_ufl(x)) for x in term.arguments_at)
                return Step(partial(looked_up, term), arguments, frozenset())
            case fem.Constant():
                return float(term.value[component])
            case ufl.SpatialCoordinate():
                return Step(lambda coordinates: coordinates[:, component[0]], (), frozenset())
        raise NeedsMesh
