"""The result of a solve, and what follows from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from apfem.discrete.functions import from_values, owned
from apfem.discrete.mean import line_mean
from apfem.discrete.probe import values_at
from apfem.domain.domain import Expr
from apfem.domain.grid import Grid
from apfem.errors import InputError
from apfem.runtime.parallel import largest, norm, smallest
from apfem.schemes import Scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Errors(NamedTuple):
    """Against the exact solution, over the nodes: the root mean square, and the largest."""

    l2: float
    linf: float


class Solution:
    """φ, and whatever else is asked for, computed on first use and on all ranks together.

    Functions live on the domain's mesh, in its own coordinates. A solution keeps the values
    that the problem's coefficients had, so changing them later leaves it as it is. `history`
    has the estimated relative error after each iteration, and is empty for a direct solve.
    """

    def __init__(
        self, scheme: Scheme, history: list[float], seconds: dict[str, float], step: int | None
    ) -> None:
        discrete = scheme.discrete
        self.problem, self.scheme, self.degree = discrete.problem, scheme.name, discrete.degree
        self.history, self.iterations, self.seconds = history, max(len(history), 1), seconds
        self.phi: fem.Function = scheme.phi.copy()
        self.multiplier = None if scheme.multiplier is None else scheme.multiplier.copy()
        self.step, self.time = step, float(discrete.time)
        self.nodes: int = discrete.V.dofmap.index_map.size_global

        self._scheme, self._discrete, self._comm = scheme, discrete, discrete.comm
        self._values = discrete.snapshot(scheme.state)
        self.min = smallest(self._comm, owned(self.phi))
        self.max = largest(self._comm, owned(self.phi))

    def __repr__(self) -> str:
        return (
            f"<Solution by {self.scheme}: {self.nodes:,} nodes, {self.iterations} iteration(s), "
            f"φ from {self.min:.6g} to {self.max:.6g}>"
        )

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """φ at physical points, one to a row. Each rank passes its own, and gets their values."""
        with self._as_solved():
            return values_at(self.problem.domain, self.phi, points)

    def plot(self, path: str | Path | None = None, *beside: "Solution") -> "Figure | None":
        """A picture in physical space, with slices in 3D, and other solutions beside it.

        Every rank calls this. The first gets the Matplotlib figure, and saves it to `path`.
        """
        from apfem.pictures import draw  # Matplotlib is slow to load

        when = "" if self.step is None else f", t = {self.time:g}"
        functions = [(f"{s.scheme} scheme{when}", s.phi) for s in (self, *beside)]
        b = None if self.problem.domain.along else self.at_nodes(self._discrete.terms.b)
        return draw(self.problem.domain, functions, b, path)

    @property
    def mean(self) -> fem.Function:
        """φ̄, the mean of φ over each field line, weighted by volume. It has the nodes of φ."""
        return self._split[0]

    @property
    def fluctuation(self) -> fem.Function:
        """φ′ = φ − φ̄, accurate even where it is far below the rounding of φ."""
        return self._split[1]

    @cached_property
    def parallel_flux(self) -> fem.Function:
        """The mean of J·b in each cell."""
        terms, drive = self._discrete.terms, self.problem.drive
        with self._as_solved():
            driven = 0 if drive is None else ufl.dot(drive, terms.b)
            values = self._scheme.fluxes.cell_means(driven - self._conducted)
        return from_values(self.problem.domain.cell_constants, values, "parallel_flux")

    @cached_property
    def flux(self) -> fem.Function:
        """The mean of J in each cell, with its three physical components."""
        space = fem.functionspace(self.problem.domain.mesh, ("DG", 0, (3,)))
        flux = fem.Function(space, name="flux")
        with self._as_solved():
            J = self._discrete.terms.flux(self._scheme.phi, self._conducted)
            values = np.stack([self._scheme.fluxes.cell_means(J[i]) for i in range(3)], axis=1)
        flux.x.array.reshape(-1, 3)[space.dofmap.list[self.problem.domain.cells, 0]] = values
        flux.x.scatter_forward()
        return flux

    @cached_property
    def boundary_flux(self) -> dict[str, float]:
        """The total outward flux through each side."""
        with self._as_solved():
            return self._scheme.through_sides(self._conducted)

    @cached_property
    def integral(self) -> float:
        """∫ φ over the domain."""
        with self._as_solved():
            return self._discrete.assembler.scalar(self._scheme.phi * self._discrete.terms.dx)

    @cached_property
    def errors(self) -> Errors | None:
        """None if the problem has no `exact`."""
        if self.problem.exact is None:
            return None
        exact = self.at_nodes(self.problem.exact)
        error = np.abs(owned(self.phi) - exact)[~np.isnan(exact)]  # as 0/0 on an axis leaves it
        count = self._comm.allreduce(len(error))
        return Errors(norm(self._comm, error) / count**0.5, largest(self._comm, error))

    def error_norms(self) -> tuple[float, float]:
        """The L² and H¹ norms of the error, by a finer quadrature than the solve's."""
        if self.problem.exact is None:
            raise InputError("equation.exact: the norms of the error need it")
        assembler, terms = self._discrete.assembler, self._discrete.finer
        error = self._scheme.phi - self.problem.exact
        slope = self.problem.domain.grad(error)
        with self._as_solved():
            l2, h1 = (assembler.scalar(ufl.inner(e, e) * terms.dx) for e in (error, slope))
        return l2**0.5, (l2 + h1) ** 0.5

    def at_nodes(self, expression: Expr) -> np.ndarray:
        """The values of a UFL expression at the nodes that this rank owns, in the order of φ."""
        with self._as_solved():
            return self._discrete.assembler.evaluate.at_nodes(expression, self._discrete.V)

    @cached_property
    def _conducted(self) -> Expr:
        if self.step == 0:
            raise InputError("the initial state was not solved for, and has no fluxes")
        return self._scheme.conducted()

    @cached_property
    def _split(self) -> tuple[fem.Function, fem.Function]:
        grid, discrete = self.problem.domain, self._discrete
        if not (isinstance(grid, Grid) and grid.along):
            raise InputError("a mean along field lines needs a field along an axis of the grid")
        n = grid.line_axis.nodes(self.degree)
        with self._as_solved():
            offsets = self._scheme.offsets(n)
            mean = line_mean(discrete, grid, offsets)[:, None]
        first = owned(self.phi).reshape(-1, n)[:, :1]
        return (
            from_values(discrete.V, np.repeat(first + mean, n), "mean"),
            from_values(discrete.V, offsets - mean, "fluctuation"),
        )

    @contextmanager
    def _as_solved(self) -> Iterator[None]:
        self._values.swap()
        try:
            yield
        finally:
            self._values.swap()
