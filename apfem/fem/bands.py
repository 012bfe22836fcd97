"""Assemble forms straight into band matrices, with no sparsity to build along the lines."""

import numpy as np
import ufl

from apfem.fem.assembler import Assembler
from apfem.fem.tensor.integrals import LineElement
from apfem.geometry import elements
from apfem.geometry.grid import Grid
from apfem.linalg import kernels
from apfem.linalg.bands import BandMatrix
from apfem.linalg.pattern import Pattern
from apfem.runtime import native


class BandAssembler:
    def __init__(self, grid: Grid, assembler: Assembler, symmetric: bool) -> None:
        self.grid, self._assembler, lines = grid, assembler, grid.lines(assembler.degree)
        numbers = lines.numbers[lines.of_columns]
        rows, columns = map(np.ravel, np.broadcast_arrays(numbers[:, :, None], numbers[:, None]))
        self.pattern = Pattern(grid.comm, lines.starts, rows, columns, symmetric)
        self._slots = self.pattern.slots(rows, columns)
        self._places = self._slots.places.reshape(-1, numbers.shape[1] ** 2)

    def assemble(self, form: ufl.Form, differences: bool) -> BandMatrix:
        """The matrix of a form on the grid's space, or on its difference space."""
        element = LineElement(degree := self._assembler.degree, differences)
        bands = self._slots.zeros(2 * (degree - differences) + 1, self.grid.line_axis.nodes(degree))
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
