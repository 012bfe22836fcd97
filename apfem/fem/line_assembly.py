"""The matrices of an aligned grid: bands along its field lines, and a sparse one across them."""

from collections.abc import Iterator

import numpy as np
import ufl

from apfem.fem.assembler import Assembler
from apfem.fem.discretization import Discretization
from apfem.fem.rows import TIE
from apfem.fem.tensor.integrals import LineElement
from apfem.geometry import elements
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.linalg import kernels
from apfem.linalg.bands import BandMatrix
from apfem.linalg.coarsening import section_entries
from apfem.linalg.pattern import Pattern
from apfem.linalg.sparse_rows import SparseRows
from apfem.runtime import native
from apfem.runtime.parallel import sharing_errors, total


class BandAssembler:
    def __init__(self, grid: Grid, assembler: Assembler, symmetric: bool) -> None:
        self.grid = grid
        self._assembler = assembler
        lines = grid.lines(assembler.degree)
        numbers = lines.numbers[lines.of_columns]
        rows, columns = map(np.ravel, np.broadcast_arrays(numbers[:, :, None], numbers[:, None]))
        self.pattern = Pattern(grid.comm, lines.starts, rows, columns, symmetric)
        self._slots = self.pattern.slots(rows, columns)
        self._places = self._slots.places.reshape(-1, numbers.shape[1] ** 2)

    def assemble(self, form: ufl.Form, kind: str) -> BandMatrix:
        """The matrix of a form on the grid's space of this kind."""
        element = LineElement(self._assembler.degree, kind)
        layers = element.layers(self.grid, is_matrix=True)
        bands = self._slots.zeros(2 * layers.width + 1, layers.n)
        in_cells, on_facets = self._assembler.factored(form, element)
        for integral in in_cells:
            integral.add_to(bands, self._places)
        if not on_facets.empty():
            self._add_facets(on_facets, element, bands)
        return BandMatrix(self.pattern, self._slots.halo.folded(bands))

    def _add_facets(self, form: ufl.Form, element: LineElement, bands: np.ndarray) -> None:
        """Only the grid's own space has any."""
        grid, degree, geometry = self.grid, element.degree, self.grid.mesh.geometry
        offsets = elements.node_offsets(elements.lagrange(grid.cell_name, degree))
        line_of = np.ravel_multi_index(offsets[grid.across], [degree + 1] * len(grid.across))
        places = line_of.astype(np.int32), offsets[grid.line_index].astype(np.int32), self._places
        mesh = geometry.x, geometry.dofmaps[0], 2**grid.dim
        layout = element.layers(grid, is_matrix=True), int(line_of.max()) + 1, *places
        for kernel in native.kernels(self._assembler.form(form)):
            address = kernels.pointer("Kernel", kernel.address)
            kernels.call("assemble_facets", address, *kernel.data, *mesh, *layout, bands)


def section_matrix(discrete: Discretization, grid: Grid) -> SparseRows:
    """That of linear elements between all neighbouring lines."""
    degree = discrete.degree
    dim = len(grid.across)
    lines = grid.lines(degree)
    parts = np.indices((degree,) * dim).reshape(dim, -1, 1)
    corners = parts + np.indices((2,) * dim).reshape(dim, 1, -1)
    numbers = lines.numbers[lines.through(corners)].reshape(-1, 2**dim)
    entries = section_entries(
        np.repeat(_conductances(discrete, grid), degree**dim, axis=0), numbers
    )
    for ring in _rings(grid, degree):
        rows, columns, values = entries
        mean = total(grid.comm, values[(rows == columns) & np.isin(rows, ring)]) / len(ring)
        links = np.c_[ring, np.roll(ring, 1)][np.isin(ring, lines.numbers[: lines.owned])]
        ties = section_entries(np.full((len(links), 1, 1), TIE * mean), links)
        entries = [np.r_[old, new] for old, new in zip(entries, ties, strict=True)]
    return SparseRows(grid.comm, lines.starts, *entries)


def _conductances(discrete: Discretization, grid: Grid) -> np.ndarray:
    """The tensor of each column of cells, between the lines at its corners."""
    dim = len(grid.across)
    cells = grid.line_axis.cells

    def in_cell_units() -> list[Expr]:
        J = ufl.Jacobian(grid.ufl_domain)
        duals = [grid.duals[i] / J[i, i] for i in grid.across]
        size = np.prod([J[i, i] for i in range(grid.dim)]) * grid.volume
        k = discrete.problem.perpendicular  # the duals lie across the field
        return [size * ufl.dot(a, k * b) for a in duals for b in duals]

    tensor = discrete.kept("conductances", in_cell_units)
    sums = np.zeros((len(grid.cells) // cells, dim * dim))
    scan = discrete.assembler.scan(tensor, 1)
    with sharing_errors(grid.comm):
        for batch, components in scan:
            for i, values in enumerate(components):
                table = batch.table(np.where(np.isfinite(values), values, 0))
                sums[batch.cells[::cells] // cells, i] = table.reshape(-1, cells).sum(axis=1)
    return sums.reshape(-1, dim, dim)


def _rings(grid: Grid, degree: int) -> Iterator[np.ndarray]:
    """The lines that coincide on a polar axis, in order round it."""
    lines = grid.lines(degree)
    for side, angle in grid.collapsed:
        name, _, end = side.rpartition("_")
        if set(grid.across) == {angle, grid.names.index(name)}:
            i = grid.across.index(angle)
            nodes = np.full((2, lines.shape[i]), -1 if end == "max" else 0)
            nodes[i] = np.arange(lines.shape[i])
            yield lines.number(nodes)
