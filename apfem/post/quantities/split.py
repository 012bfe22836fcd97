"""The paper's split of φ, for a field along an axis of the grid."""

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.errors import SolveError
from apfem.fem.assembler import Assembler
from apfem.fem.functions import Snapshot
from apfem.fem.line_assembly import BandAssembler
from apfem.geometry.grid import Grid
from apfem.linalg.options import reason_name
from apfem.post.quantity import quantity
from apfem.post.replica import Workspace
from apfem.runtime.parallel import largest


@quantity("nodes", stored=lambda problem: problem.field.is_aligned)
def mean(at: Workspace) -> np.ndarray:
    """φ̄, the mean of φ over each field line, weighted by volume, as a `fem.Function`."""
    offsets, their_mean = _offsets_and_mean(at)
    first = at.fluxes.state.phi.reshape(offsets.shape)[:, :1]
    return np.repeat(first + their_mean, offsets.shape[1])


@quantity("nodes", stored=False)
def fluctuation(at: Workspace) -> np.ndarray:
    """φ′ = φ − φ̄, as a `fem.Function`. It is accurate even far below the rounding of φ."""
    if at.discrete.is_limit:
        return np.zeros_like(at.fluxes.state.phi)
    return np.subtract(*_offsets_and_mean(at)).ravel()


def _offsets_and_mean(at: Workspace) -> tuple[np.ndarray, np.ndarray]:
    """φ less its value at the start of each line, and the projection of that onto W."""
    discrete, grid = at.discrete, at.problem.field.aligned("a mean along field lines").grid
    values = at.fluxes.state.offsets(grid.line_axis.nodes(discrete.degree))
    scale = max(largest(grid.comm, np.abs(values)), 1e-300)
    offsets = discrete.function("offsets", discrete.V, values / scale)
    form = discrete.kept("offsets", lambda: offsets * discrete.v * discrete.terms.dx)
    load = discrete.assembler.vector(form, discrete.V).reshape(values.shape).sum(axis=1)
    projection = discrete.kept("projection on W", lambda: _Projection(grid, discrete.assembler))
    return values, scale * projection(load)[:, None]


class _Projection:
    """Solves with the mass matrix of W, which is kept for as long as the map stays as it is."""

    def __init__(self, grid: Grid, assembler: Assembler) -> None:
        self._grid = grid
        self._assembler = assembler
        self._assembled_at: Snapshot | None = None
        self._ksp = PETSc.KSP().create(grid.comm)
        self._ksp.setType("cg")
        self._ksp.pc.setType("jacobi")
        self._ksp.setTolerances(rtol=1e-14)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        if self._assembler.is_stale(self._assembled_at):
            self._ksp.setOperators(self._mass())
            self._assembled_at = self._assembler.snapshot([self._grid.volume])
        x, b = self._ksp.getOperators()[0].createVecs()
        b.array[:] = load
        self._ksp.solve(b, x)
        if self._ksp.getConvergedReason() < 0:
            reason = reason_name(self._ksp)
            raise SolveError(f"the mean along field lines did not converge: {reason}")
        return x.array.copy()

    def _mass(self) -> PETSc.Mat:
        grid, assembler = self._grid, self._assembler
        V = grid.space(assembler.degree)
        # V's functions stand in for those of W, whose numbering of all cells is not needed.
        form = ufl.TrialFunction(V) * ufl.TestFunction(V) * grid.dx(degree=assembler.quadrature)
        return BandAssembler(grid, assembler, True).assemble(form, "W").integrated()
