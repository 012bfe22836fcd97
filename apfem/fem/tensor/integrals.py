"""An integral over a grid's cells, factored by its axes and added straight to bands."""

import itertools
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from apfem.fem.tensor.boxes import Program
from apfem.fem.tensor.graph import Scalar
from apfem.fem.tensor.scanner import Basis, Scanner
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.linalg import kernels
from apfem.runtime.parallel import sharing_errors

type Derivatives = tuple[tuple[int, ...], ...]  # for each argument, the axes of its derivative


class LineElement(NamedTuple):
    """That of one of a grid's spaces, by `Grid.kind_of`."""

    degree: int
    kind: str

    def layers(self, grid: Grid, is_matrix: bool) -> Any:
        """The kernels' struct for it."""
        degree, axis = self.degree, grid.line_axis
        functions, stride, unknowns = {
            "V": (degree + 1, degree, axis.nodes(degree)),
            "S": (degree, degree, axis.nodes(degree)),
            "W": (1, 0, 1),
            "DG": (1, 1, axis.cells),
        }[self.kind]
        width = (functions - 1) * is_matrix
        return kernels.struct("Layers", functions, width + 1, stride, width, axis.cells, unknowns)

    def table(self, x: np.ndarray, order: int, is_along: bool) -> np.ndarray:
        """Its factors on one axis, differentiated so often, at these points."""
        if self.kind == "DG" or (is_along and self.kind == "W"):
            return np.full((1, len(x)), float(order == 0))
        factors = _polynomials(self.degree, is_along and self.kind == "S", order)
        return np.array([factor(x) for factor in factors])


@cache
def _polynomials(degree: int, of_differences: bool, order: int) -> list[Polynomial]:
    nodes = np.linspace(0, 1, degree + 1)
    factors = [Polynomial.fromroots(np.delete(nodes, i)) for i in range(len(nodes))]
    factors = [factor / factor(node) for factor, node in zip(factors, nodes, strict=True)]
    if of_differences:
        factors = [sum(factors[i + 2 :], factors[i + 1]).deriv() for i in range(degree)]
    return [factor.deriv(order) for factor in factors]


class CellIntegral:
    """A sum of terms, each a factor times a basis function or a slope of one for each argument."""

    def __init__(self, scanner: Scanner, integrand: Expr, element: LineElement, rank: int) -> None:
        self._scanner, graph = scanner, scanner.graph
        self._layers = element.layers(scanner.grid, rank == 2)
        scalar, terms = graph.scalar(integrand), {}
        derivatives = sorted({basis.axes for basis in scanner.bases})
        for axes in itertools.product(derivatives, repeat=rank):
            chosen = {Basis(number, along) for number, along in enumerate(axes)}
            values = {step: float(basis in chosen) for basis, step in scanner.bases.items()}
            if (factor := graph.substituted(scalar, values)) != 0:
                terms[axes] = factor
        self._count = len(terms)
        self._program = Program([*terms.values(), *map(self._scale, terms)], scanner.boxes)

        *across, along = scanner.boxes.order
        self._along = np.array([self._weights(element, term, along) for term in terms])
        weights = [reduce(np.kron, [self._weights(element, t, i) for i in across]) for t in terms]
        self._across = np.stack(weights, axis=2) if terms else np.zeros(0)

    def add_to(self, bands: np.ndarray, slots: np.ndarray) -> None:
        """`slots` has a row for each column of cells: the entry for each line, or pair of lines."""
        if not self._count:
            return
        layers, cells = self._layers, self._layers.cells
        lines, points = self._across.shape[-1], self._along.shape[-1]
        work = np.empty(self._count * lines * (2 * layers.width + 1) * layers.n + cells)
        with sharing_errors(self._scanner.grid.comm), np.errstate(all="ignore"):
            for box, values in self._scanner.run(self._program):
                factors = np.empty((self._count, *box.shape))
                for i, factor in enumerate(factors):
                    np.multiply(values[i], values[self._count + i], out=factor)
                own = slots[box.cells[::cells] // cells]
                counts = self._count, len(own), lines, points, own.shape[1]
                tables = factors, self._along, self._across
                kernels.call("integrate", layers, *counts, *tables, own, work, bands)

    def _scale(self, term: Derivatives) -> Scalar:
        """The cell's volume, over its width for each slope."""
        scale: Scalar = 1.0
        for axis, width in enumerate(self._scanner.widths):
            power = self._scanner.graph.apply(np.power, width, 1.0 - sum(term, ()).count(axis))
            scale = self._scanner.graph.apply(np.multiply, scale, power)
        return scale

    def _weights(self, element: LineElement, term: Derivatives, axis: int) -> np.ndarray:
        """On one axis, by test function, trial function and point."""
        boxes = self._scanner.boxes
        is_along = axis == boxes.order[-1]
        tables = [element.table(boxes.abscissae, axes.count(axis), is_along) for axes in term]
        test, trial, *_ = *tables, np.ones((1, 1))
        return test[:, None] * trial * boxes.weights
