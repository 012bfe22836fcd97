"""Assemble DOLFINx's compiled forms straight into band matrices, with no sparsity to build."""

import numpy as np
from dolfinx import fem
from scipy import sparse

from apfem.geometry import elements
from apfem.geometry.grid import Grid
from apfem.linalg import kernels
from apfem.linalg.bands import BandMatrix, Pattern
from apfem.linalg.rows import Halo
from apfem.runtime import native


class BandAssembler:
    def __init__(self, grid: Grid, degree: int) -> None:
        self.grid, self.degree, dim = grid, degree, len(grid.across)
        lines, self._offsets_shape = grid.lines(degree), (degree + 1,) * dim
        offsets = np.indices(self._offsets_shape).reshape(dim, 1, -1)

        def pairs(columns: np.ndarray) -> list[np.ndarray]:
            """Every two lines of each of these columns."""
            numbers = lines.number(degree * columns[:, :, None] + offsets)
            return [x.ravel() for x in np.broadcast_arrays(numbers[:, :, None], numbers[:, None])]

        rows, columns = pairs(np.indices(grid.tiling.shape).reshape(dim, -1))
        couplings = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        self.pattern = Pattern(grid.comm, couplings, lines.starts)
        entries = self.pattern.entry(*pairs(grid.tiling.columns))
        self._entries = Halo(grid.comm, self.pattern.entry_starts, entries)
        self._slots = self._entries.local(entries)

    def assemble(self, form: fem.Form, differences: bool) -> BandMatrix:
        """The matrix of a form on the grid's space, or on its difference space."""
        grid, degree, geometry = self.grid, self.degree, self.grid.mesh.geometry
        if differences:
            offsets = elements.difference_offsets(grid.dim, grid.line_index, degree)
        else:
            offsets = elements.node_offsets(elements.lagrange(grid.cell_name, degree))
        line_of = np.ravel_multi_index(offsets[grid.across], self._offsets_shape).astype(np.int32)
        layer_of = offsets[grid.line_index].astype(np.int32)
        width, n = degree - differences, grid.line_axis.nodes(degree)
        bands = np.zeros((self._entries.owned + len(self._entries.ghosts), 2 * width + 1, n))

        mesh = geometry.x, geometry.dofmaps[0], 2**grid.dim
        element = len(line_of), line_of, layer_of
        layout = self._slots, int(line_of.max()) + 1, grid.line_axis.cells, degree, width, n
        for address, cells, facets, coefficients, constants in native.kernels(form):
            kernel = kernels.pointer("Kernel", address)
            data = len(cells), cells, facets, coefficients, coefficients.shape[-1], constants
            kernels.call("assemble", kernel, *data, *mesh, *element, *layout, bands)
        return BandMatrix(self.pattern, self._entries.add_to_owners(bands))
