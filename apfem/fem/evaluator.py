"""The values of UFL expressions at points of the reference cell, a block of cells at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from apfem.geometry.domain import Domain, Expr, length
from apfem.model.coefficients import inputs
from apfem.model.sampled import Sampled, sampled_in, with_chain_rule
from apfem.runtime import compiler, native
from apfem.runtime.parallel import sharing_errors

BLOCK = 8192
MOST_KEPT = 2_000_000  # points, for which the weights of an array are kept
CORNERS = -1  # in the place of a Gauss rule's degree: enough cells' corners to have every vertex


@dataclass(frozen=True)
class Batch:
    """Values broadcast to `shape`, whose `point_axes` count points, and the others cells."""

    cells: np.ndarray
    points: np.ndarray
    shape: tuple[int, ...]
    point_axes: tuple[int, ...]

    def table(self, values: np.ndarray) -> np.ndarray:
        """With the shape (cells, points)."""
        whole = np.moveaxis(np.broadcast_to(values, self.shape), self.point_axes, self._last)
        return whole.reshape(len(self.cells), len(self.points))

    def from_table(self, table: np.ndarray) -> np.ndarray:
        points = [self.shape[i] for i in self.point_axes]
        values = table.reshape(*self._cell_shape, *points)
        return np.ascontiguousarray(np.moveaxis(values, self._last, self.point_axes))

    def from_cells(self, values: np.ndarray) -> np.ndarray:
        """From one value in each cell."""
        return np.expand_dims(values.reshape(self._cell_shape), self.point_axes)

    def greatest(self, values: np.ndarray) -> np.ndarray:
        """In each cell."""
        return np.broadcast_to(values.max(axis=self.point_axes), self._cell_shape).ravel()

    @property
    def _cell_shape(self) -> list[int]:
        return [size for i, size in enumerate(self.shape) if i not in self.point_axes]

    @property
    def _last(self) -> range:
        return range(-len(self.point_axes), 0)


type Scan = Iterator[tuple[Batch, list[np.ndarray]]]


class Sampler(Protocol):
    def __call__(self, cells: np.ndarray, wanted: np.ndarray | None = None, /) -> np.ndarray: ...


def blocks(cells: np.ndarray) -> Iterator[np.ndarray]:
    """Sorted cells, in runs within which no two are equal modulo BLOCK."""
    return iter(np.split(cells, np.flatnonzero(np.diff(cells // BLOCK)) + 1))


class Evaluator:
    def __init__(self, domain: Domain, symbols: Mapping[Expr, Expr]) -> None:
        self.domain = domain
        self.symbols = dict(symbols)
        self._samplers: dict[tuple[Expr, bytes], Sampler] = {}
        self._spaces: dict[bytes, fem.FunctionSpace] = {}

    def __call__(self, expression: Expr, points: np.ndarray) -> np.ndarray:
        """The values in all cells, with shape (cells, points, ...)."""
        sample = self.sampler(expression, points)
        with sharing_errors(self.domain.comm):
            parts = [sample(run) for run in blocks(self.domain.cells)]
        return np.concatenate(parts)

    def on_side(
        self, expression: Expr, points: np.ndarray, cells: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The same in sorted cells, where a (cell, point) mask says. Data need cover no more."""
        sample = self.sampler(expression, points)
        with sharing_errors(self.domain.comm):
            parts = [sample(run, wanted[np.searchsorted(cells, run)]) for run in blocks(cells)]
        return np.concatenate(parts)

    def at_nodes(self, expression: Expr, space: fem.FunctionSpace) -> np.ndarray:
        """The values at the nodes of a Lagrange space that this rank owns."""
        sample = self.sampler(expression, space.element.interpolation_points)
        nodes = space.dofmap
        size = nodes.index_map.size_local
        values = np.zeros((size + nodes.index_map.num_ghosts, *expression.ufl_shape))
        with sharing_errors(self.domain.comm):
            # Earlier cells are written last, so that a periodic axis has its start and not its end.
            for run in reversed(list(blocks(self.domain.cells))):
                values[nodes.list[run[::-1], ::-1]] = sample(run)[::-1, ::-1]
        return values[:size]

    def scan(self, expressions: Sequence[Expr], points: np.ndarray) -> Scan:
        """The call is collective, and the loop is not."""
        varying = [x for x in expressions if not isinstance(x, fem.Constant)]
        sample = self.sampler(ufl.as_vector(varying), points) if varying else None

        def batch(cells: np.ndarray) -> tuple[Batch, list[np.ndarray]]:
            columns = iter(sample(cells).T.copy() if sample else ())
            values = [
                np.full((1, 1), float(self.symbols.get(x, x)))
                if isinstance(x, fem.Constant)
                else next(columns)
                for x in expressions
            ]
            return Batch(cells, points, (len(points), len(cells)), (0,)), values

        return map(batch, filter(len, blocks(self.domain.cells)))

    def sampler(self, expression: Expr, points: np.ndarray) -> Sampler:
        """A function of a run of cells. Making it is collective, and calling it is not."""
        key = expression, points.tobytes()
        if key not in self._samplers:
            self._samplers[key] = self._compile(expression, points)
        return self._samplers[key]

    def _compile(self, expression: Expr, points: np.ndarray) -> Sampler:
        mesh = self.domain.mesh
        if isinstance(expression, fem.Constant):
            constant = self.symbols.get(expression, expression)
            return lambda cells, _=None: np.full((len(cells), len(points)), float(constant))
        if isinstance(expression, Sampled):
            return self._data_sampler(expression, points)
        expression = with_chain_rule(expression)
        terms = sampled_in(expression)
        tables = {term: native.function(self._block_space(points)) for term in terms}
        data = {term: self.sampler(term, points) for term in tables}
        expression = ufl.replace(expression, self.symbols | tables)
        normals = [
            native.function(self._block_space(points))
            for _ in range(self.domain.dim if extract_type(expression, ufl.FacetNormal) else 0)
        ]
        if normals:
            outward = ufl.JacobianInverse(self.domain.ufl_domain).T * ufl.as_vector(normals)
            normal = {ufl.FacetNormal(self.domain.ufl_domain): outward / length(outward)}
            expression = ufl.replace(expression, normal)
        if not ufl.domain.extract_domains(expression):
            expression += fem.Constant(mesh, np.zeros(expression.ufl_shape))
        compiled = compiler.expression(self.domain.comm, expression, points)

        def sample(cells: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
            if not len(cells):
                return np.zeros((0, len(points), *expression.ufl_shape))
            for term, table in tables.items():
                table.x.array.reshape(-1, len(points))[cells % BLOCK] = data[term](cells, wanted)
            if normals:
                components = self._normals(cells, points, wanted)
                for i, table in enumerate(normals):
                    table.x.array.reshape(-1, len(points))[cells % BLOCK] = components[..., i]
            return compiled.eval(mesh, cells)

        return sample

    def _data_sampler(self, term: Sampled, points: np.ndarray) -> Sampler:
        """An array that a coupled code changes is looked up at the same places again and again."""
        arguments = self.sampler(term.arguments_at, points)
        moving = [self.symbols.get(x, x) for x in inputs([term.arguments_at])]
        is_kept = term.values is not None and len(self.domain.cells) * len(points) <= MOST_KEPT
        is_kept &= all(isinstance(x, fem.Constant) for x in moving)

        @lru_cache(maxsize=2 * len(self.domain.cells) // BLOCK + 2)
        def prepared(cells: bytes, *_: bytes) -> Callable[[], np.ndarray]:
            at = arguments(np.frombuffer(cells, np.int32))
            return term.prepared(at.reshape(-1, at.shape[2]))

        def sample(cells: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
            values = np.zeros((len(cells), len(points)))
            if len(cells) and is_kept and wanted is None:
                key = cells.astype(np.int32).tobytes(), *(x.value.tobytes() for x in moving)
                return prepared(*key)().reshape(values.shape)
            if len(cells):
                at = arguments(cells, wanted)
                rows = slice(None) if wanted is None else wanted.ravel()
                values.ravel()[rows] = term.data(at.reshape(-1, at.shape[2])[rows])
            return values

        return sample

    def _normals(
        self, cells: np.ndarray, points: np.ndarray, wanted: np.ndarray | None
    ) -> np.ndarray:
        """Those of the reference cell, at points on the boundary: (cells, points, dim)."""
        domain, shape = self.domain, self.domain.mesh.basix_cell()
        outward = basix.cell.facet_outward_normals(shape)
        corners = domain.vertices[[facet[0] for facet in basix.topology(shape)[-2]]]
        holds = np.abs(np.einsum("fd,fpd->fp", outward, points - corners[:, None])) < 1e-12
        cell, facet = domain.boundary[np.isin(domain.boundary[:, 0], cells)].T
        rows: np.ndarray = np.asarray(np.searchsorted(cells, cell))
        normals = np.zeros((len(cells), len(points), domain.dim))
        # At a corner, the facet that has more of the wanted points is written last.
        order = np.argsort((holds[facet] & (True if wanted is None else wanted[rows])).sum(axis=1))
        pair, point = np.nonzero(holds[facet[order]])
        normals[rows[order[pair]], point] = outward[facet[order[pair]]]
        return normals

    def _block_space(self, points: np.ndarray) -> fem.FunctionSpace:
        key = points.tobytes()
        if key not in self._spaces:
            element = basix.ufl.quadrature_element(
                self.domain.cell_name, points=points, weights=np.ones(len(points))
            )
            self._spaces[key] = self.domain.cell_space(element, period=BLOCK)
        return self._spaces[key]
