"""Slopes along the field at the Gauss points of one rule, and their transpose, in arrays.

An assembled matrix would lose a slope that is far below the rounding of φ. Here it is taken from
the differences within each cell, so that a constant has none at all.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import Name
from apfem.fem.discretization import Discretization
from apfem.fem.functions import from_values, nodal_sum
from apfem.fem.nodes import refuse_where
from apfem.geometry.domain import Expr
from apfem.model.statement import CONDUCTIVITY
from apfem.runtime.parallel import sharing_errors

TINY = 1e-300


class Rule:
    """Arrays at the points have the shape (cells, points). Call `update` before anything else."""

    def __init__(self, discrete: Discretization, quadrature: int) -> None:
        self.discrete = discrete
        domain = discrete.domain
        self.points, self._weights = basix.make_quadrature(domain.mesh.basix_cell(), quadrature)
        tables = discrete.V.ufl_element().basix_element.tabulate(1, self.points)[..., 0]
        self._values, self._derivatives = tables[0], tables[1:]
        self._nodes = discrete.V.dofmap.list[domain.cells]
        self._vertices = domain.space(1)
        self._corners = self._vertices.dofmap.list[domain.cells]
        self._hats = self._tabulate(self._vertices)

    def update(self) -> None:
        """Take the field and the conductivities as they are now."""
        terms, domain = self.discrete.terms, self.discrete.domain
        gradients = domain.cell_gradients()
        normals = [ufl.cross(gradients[i, :], terms.b) for i in range(domain.dim)]
        metric = sum(ufl.dot(normal, normal) for normal in normals)
        volume = abs(ufl.JacobianDeterminant(domain.mesh)) * domain.volume
        conductivities = terms.conductivity, terms.least_across
        stack = [volume, *conductivities, metric, terms.slope_tangent, *terms.field.in_cell()]
        columns = self.sample(ufl.as_vector(stack)).transpose(2, 0, 1).copy()
        volume, self.conductivity, across, metric, self._tangent, *self._along = columns
        with sharing_errors(domain.comm):
            for name, k in (CONDUCTIVITY, self.conductivity), (Name("perpendicular"), across):
                refuse_where(domain, name, ~(k > 0) | np.isinf(k), k, domain.cells, self.points)
        self.rate_across = across * metric
        self.volumes = volume * self._weights
        # A conductivity times this is its rate of diffusion over one cell.
        self.rate_along = np.square(self._along).sum(axis=0)

    def misalignment(self) -> np.ndarray:
        """In each cell, the largest sin² of the angle from the field to the edge nearest to it."""
        domain = self.discrete.domain
        ends = domain.vertices[basix.topology(domain.mesh.basix_cell())[1]]
        edges = np.unique(ends[:, 1] - ends[:, 0], axis=0)
        edges /= np.linalg.norm(edges, axis=1, keepdims=True)
        along = np.array(self._along)
        sines = [
            ((along - np.tensordot(np.outer(edge, edge), along, 1)) ** 2).sum(axis=0)
            / (self.rate_along + TINY)
            for edge in edges
        ]
        return np.max(sines, axis=2).min(axis=0)[:, None]

    def sample(self, expression: Expr) -> np.ndarray:
        return self.discrete.assembler.evaluate(expression, self.points)

    def cell_means(self, expression: Expr) -> np.ndarray:
        return self.sample(expression).mean(axis=1, keepdims=True)

    def slopes(self, phi: np.ndarray, with_tangent: bool = False) -> np.ndarray:
        """∇∥φ, and if asked for what Newton's method adds to it."""
        local = self.in_cells(phi)
        differences = local - local[:, :1]
        slopes = self._tangent * (local @ self._values.T) if with_tangent else 0 * self.volumes
        for along, derivative in zip(self._along, self._derivatives, strict=True):
            slopes += along * (differences @ derivative.T)
        return slopes

    def tangent(self, phi: np.ndarray) -> np.ndarray:
        """Newton's part of `slopes`."""
        return self._tangent * (self.in_cells(phi) @ self._values.T)

    def divergence(self, flux: np.ndarray | float) -> np.ndarray:
        """∫ flux ∇∥v, for each node's v. It is the transpose of `slopes`."""
        weighted = flux * self.volumes
        local = sum((b * weighted) @ d for b, d in zip(self._along, self._derivatives, strict=True))
        return nodal_sum(self.discrete.V, self._nodes, local)

    def tangent_transposed(self, flux: np.ndarray) -> np.ndarray:
        local = (flux * self._tangent * self.volumes) @ self._values
        return nodal_sum(self.discrete.V, self._nodes, local)

    def in_cells(self, phi: np.ndarray) -> np.ndarray:
        """The values at the nodes of each cell, from those of the nodes that each rank owns."""
        return from_values(self.discrete.V, phi).x.array[self._nodes]

    def around_corners(self, values: np.ndarray) -> np.ndarray:
        """For each corner of each cell, the mean over the cells that meet there."""
        sums, volumes = (
            nodal_sum(self._vertices, self._corners, (x * self.volumes) @ self._hats)
            for x in (values, 1)
        )
        return from_values(self._vertices, sums / volumes).x.array[self._corners]

    def fitted(self, values: np.ndarray, space: fem.FunctionSpace) -> np.ndarray:
        """The unknowns, cell by cell, of the polynomials that are nearest to these values."""
        roots = np.sqrt(self._weights)
        return (values * roots) @ np.linalg.pinv(self._tabulate(space) * roots[:, None]).T

    def resampled(self, values: np.ndarray, other: "Rule") -> np.ndarray:
        """At another rule's points, by polynomials of one degree less than the element's."""
        if other is self:
            return values
        cell = self.discrete.domain.mesh.basix_cell()
        degree = self.discrete.degree - 1
        here, there = (
            basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, rule.points)
            for rule in (self, other)
        )
        return values @ ((here * self._weights).T @ there)

    def _tabulate(self, space: fem.FunctionSpace) -> np.ndarray:
        return space.ufl_element().basix_element.tabulate(0, self.points)[0, :, :, 0]
