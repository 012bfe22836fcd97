"""A structured grid, cut between field lines so that every rank holds whole lines."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from apfem.errors import InputError, suggestion
from apfem.geometry import elements, grading
from apfem.geometry.axis import Axis
from apfem.geometry.chart import Chart, InverseMap, collapsed_sides
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.metric import AnyChart, Placement
from apfem.geometry.remeshing import MOST_PIECES, Goal, Indicator, MeshPlan
from apfem.geometry.shape import Shape
from apfem.geometry.tensor_space import TensorSpace
from apfem.geometry.tiling import Lines, Tiling
from apfem.runtime import garbage, machine, native
from apfem.runtime.communicators import Rebuildable, shared

type Map = Callable[..., Sequence[Expr]]

MOST_MESHES = 40  # that are kept built, each with its spaces


class Grid(Domain):
    """The product of two or three named axes. Its sides are `NAME_min` and `NAME_max`.

    Args:
        axes: An `Axis` for each name.
        along: The axis that the field follows. Leave it out for a field that crosses the grid.
        map: A function from the axes' coordinates to the physical position in m, both in UFL.
            Without it the axes are Cartesian.
        axisymmetric: Whether it is the (R, Z) section of a body of revolution.
        comm: The ranks that share the grid.

    Examples:
        >>> axes = {"psi": apfem.Axis(0, 1, 30), "s": apfem.Axis(-2, 2, 60)}
        >>> mirror = apfem.Grid(axes, "s", map=lambda psi, s: [psi / ufl.sqrt(1 + s**2), s])
        >>> sorted(mirror.sides)
        ['psi_max', 'psi_min', 's_max', 's_min']
    """

    is_structured = True

    def __init__(
        self,
        axes: Mapping[str, Axis],
        along: str | None = None,
        *,
        map: Map | None = None,
        axisymmetric: bool = False,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if len(axes) not in (2, 3):
            raise InputError(f"grid: it takes two or three axes, not {len(axes)}")
        along = map.along(axes, along) if isinstance(map, Shape) else along
        if along is not None and along not in axes:
            raise InputError(f"field.along: there is no axis '{along}'; {suggestion(along, axes)}")
        self.axes = dict(axes)
        self.along = along
        self._axes = list(axes.values())
        self.line_index = list(axes).index(along) if along else len(axes) - 1
        self.line_axis = self._axes[self.line_index]
        self.across = [i for i in range(len(axes)) if i != self.line_index]
        machine.require_memory_for_nodes(comm, "grid", self.count_nodes(1), len(axes))

        comm = shared(comm)
        self.tiling = Tiling(comm, [self._axes[i] for i in self.across])
        self._mesh = Rebuildable(comm, self._build_mesh, "mesh", MOST_MESHES)
        cell_name = "quadrilateral" if len(axes) == 2 else "hexahedron"
        cells = self.tiling.columns.shape[1] * self.line_axis.cells
        super().__init__(comm, native.MeshSymbol(cell_name, len(axes), self._mesh), [*axes], cells)
        self._mesh()
        self.sides = self._find_sides()
        if isinstance(map, Shape):
            placement = map.placement(self)
        else:
            placement = Placement(None if map is None else list(map(*self.coordinates)))
        self.place(replace(placement, axisymmetric=axisymmetric))

    def place(self, placement: Placement) -> None:
        super().place(placement)
        self.collapsed = []
        if self.is_mapped and self.sides and self.periodic_axes.any():
            self.collapsed = collapsed_sides(self.chart(), self.axes, self.sides)
        outer = [facets for side, facets in self.sides.items() if side not in dict(self.collapsed)]
        self.boundary = np.concatenate([np.zeros((0, 2), np.int32), *outer])

    @property
    def mesh(self) -> native.meshes.Mesh:
        return self._mesh()

    def _store(self) -> dict:
        """On the mesh, so that the grid itself holds no communicator."""
        return vars(self.mesh).setdefault("kept", {})

    def hint_for_side(self, name: str) -> str:
        axis, _, end = name.rpartition("_")
        is_periodic = axis in self.axes and end in ("min", "max")
        return "a periodic axis has no sides" if is_periodic else super().hint_for_side(name)

    def chart(self) -> AnyChart:
        return self.placement.chart or Chart(self.position, self.dim)

    @property
    def periodic_axes(self) -> np.ndarray:
        return np.array([axis.periodic for axis in self._axes], dtype=bool)

    def position_of(self, coordinates: np.ndarray) -> np.ndarray:
        return self.chart()(coordinates)[0] if self.is_mapped else coordinates

    def lines(self, degree: int, periodic: bool = True) -> Lines:
        periodic &= bool(self.periodic_axes.any())
        return self.kept(("lines", degree, periodic), lambda: Lines(self.tiling, degree, periodic))

    def space(self, degree: int) -> fem.FunctionSpace:
        """V: nodes are numbered along the line first."""
        return self._lagrange("V", self.lines(degree), self.line_axis.nodes(degree))

    def line_space(self, degree: int) -> fem.FunctionSpace:
        """W: the functions that are constant along lines, with one unknown to a line."""
        return self._lagrange("W", self.lines(degree), 1)

    def difference_space(self, degree: int) -> fem.FunctionSpace:
        """The differences from each node of V to the next, numbered as the first of the two."""
        element = elements.difference_element(self.cell_name, self.line_index, degree)
        offsets = elements.difference_offsets(self.dim, self.line_index, degree)
        return self._space("S", element, offsets, self.lines(degree), self.line_axis.nodes(degree))

    def kind_of(self, space: fem.FunctionSpace) -> str | None:
        """V, W, S, "unrolled" or DG, if it is one of those spaces."""
        return next((key[0] for key, kept in self._store().items() if kept is space), None)

    def unrolled_space(self, degree: int) -> fem.FunctionSpace:
        if not self.periodic_axes.any():
            return self.space(degree)
        lines = self.lines(degree, periodic=False)
        return self._lagrange("unrolled", lines, degree * self.line_axis.cells + 1)

    def unrolled_indices(self, degree: int) -> np.ndarray:
        """The index on each axis of each node that this rank owns in `unrolled_space`."""
        lines = self.lines(degree, periodic=False)
        owned = lines.indices[:, : lines.owned]
        return np.stack(self._indices(owned, degree * self.line_axis.cells + 1), axis=1)

    def node_coordinates(self, space: fem.FunctionSpace) -> np.ndarray:
        kind, degree = self.kind_of(space), space.ufl_element().degree
        if kind not in ("V", "unrolled"):
            return super().node_coordinates(space)
        lines = self.lines(degree, periodic=kind == "V")
        along = self.line_axis.nodes(degree) if kind == "V" else degree * self.line_axis.cells + 1
        return self._places(lines.indices[:, : lines.owned] / degree, np.arange(along) / degree)

    def cell_centres(self) -> np.ndarray:
        return self._places(self.tiling.columns + 0.5, np.arange(self.line_axis.cells) + 0.5)

    def count_nodes(self, degree: int) -> int:
        return grading.count_nodes(self.axes, degree)

    def cut_size(self, degree: int) -> float:
        return self.count_nodes(degree) / max(axis.nodes(degree) for axis in self._axes)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coordinates = points
        if self.is_mapped:
            is_layer = self.placement.depth is not None
            coordinates = InverseMap(self.chart(), self._axes, projects=is_layer)(points)
        inside = np.ones(len(points), dtype=bool)
        clipped = []
        indices = []
        for axis, x in zip(self._axes, coordinates.T, strict=True):
            span = axis.end - axis.start
            x = axis.start + (x - axis.start) % span if axis.periodic else x
            clipped.append(np.nan_to_num(x).clip(axis.start, axis.end))
            inside &= np.abs(clipped[-1] - x) <= 1e-9 * span
            indices.append(axis.cells_at(clipped[-1]))
        numbers = self._cell_numbers(indices)
        mine = np.append(self.mesh.topology.original_cell_index, np.iinfo(np.int64).max)
        order = np.argsort(mine)
        cells = order[np.searchsorted(mine[order], numbers)]
        return np.where(inside & (mine[cells] == numbers), cells, -1), np.stack(clipped, axis=1)

    def tensor_space(self, degree: int) -> TensorSpace:
        return TensorSpace(self._axes, self.line_index, self.lines(degree))

    def transfer(self, values: np.ndarray, degree: int, to: Domain, to_degree: int) -> np.ndarray:
        if not isinstance(to, Grid):
            return super().transfer(values, degree, to, to_degree)
        return self.tensor_space(degree).transfer(values, to.tensor_space(to_degree))

    def finer(self, along: str | None = None) -> Iterator[MeshPlan]:
        return grading.finer(self.axes, [along] if along else self.names)

    def coarser(self, factor: int = 2) -> MeshPlan:
        return grading.coarser(self.axes, factor)

    def ever_coarser(self) -> Iterator[MeshPlan]:
        return grading.ever_coarser(self.axes)

    def zoomed(self, values: np.ndarray, degree: int, threshold: float) -> MeshPlan:
        halved = Grid(self.coarser().build({}), comm=self.comm).tensor_space(degree)
        changes = {}
        for index, (name, axis) in enumerate(self.axes.items()):
            lost = self.tensor_space(degree).interpolation_error(values, halved, index)
            is_coarse = lost.repeat(2)[: axis.cells] > threshold
            changes[name] = axis.split(np.where(is_coarse, MOST_PIECES, 1))
        return grading.plan(self.axes, changes)

    def refined(self, indicator: Indicator, goal: Goal) -> MeshPlan:
        return grading.refined(self.axes, indicator, goal)

    def where_to_refine(self, indicator: Indicator, least: float) -> str:
        return grading.where_to_refine(self.axes, indicator, least)

    def _lagrange(self, kind: str, lines: Lines, per_line: int) -> fem.FunctionSpace:
        element = elements.lagrange(self.cell_name, lines.degree)
        return self._space(kind, element, elements.node_offsets(element), lines, per_line)

    def _space(
        self, kind: str, element: native.Element, offsets: np.ndarray, lines: Lines, per_line: int
    ) -> fem.FunctionSpace:
        def make() -> fem.FunctionSpace:
            dofs = self._cell_dofs(offsets, lines, per_line)
            return native.space(self.mesh, element, lines.index_map(per_line), dofs)

        return self.kept((kind, lines.degree), make)

    def _cell_dofs(self, offsets: np.ndarray, lines: Lines, per_line: int) -> np.ndarray:
        """Wrapping round `per_line` closes a periodic line, or gives a line a single unknown."""
        layers = lines.degree * np.arange(self.line_axis.cells)[:, None] + offsets[self.line_index]
        starts = (per_line * lines.through(offsets[self.across])).astype(np.int32)
        return (starts[:, None] + (layers % per_line).astype(np.int32)).reshape(-1, len(offsets.T))

    def _indices(self, across: np.ndarray, per_line: int) -> list[np.ndarray]:
        """The index on each axis of every item of the given lines or columns."""
        indices = [np.repeat(index, per_line) for index in across]
        indices.insert(self.line_index, np.tile(np.arange(per_line), across.shape[1]))
        return indices

    def _places(self, across: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The coordinates of some items on each of some lines, from their places in cells."""
        coordinates = np.empty((across.shape[1], len(along), self.dim))
        pairs = zip([*self.across, self.line_index], [*across[:, :, None], along], strict=True)
        for i, places in pairs:
            points = self._axes[i].points
            coordinates[..., i] = np.interp(places, np.arange(len(points)), points)
        return coordinates.reshape(-1, self.dim)

    def _cell_numbers(self, indices: list[np.ndarray]) -> np.ndarray:
        """Numbers that are the same on any number of ranks."""
        return np.asarray(np.ravel_multi_index(tuple(indices), [axis.cells for axis in self._axes]))

    def _build_mesh(self) -> native.meshes.Mesh:
        garbage.count_mesh(len(self.cells))
        lines = Lines(self.tiling, 1, periodic=False)
        layers = self.line_axis.cells + 1
        points = self._places(lines.indices, np.arange(layers))
        corners = elements.node_offsets(elements.lagrange(self.cell_name, 1))
        cell_numbers = self._cell_numbers(self._indices(self.tiling.columns, layers - 1))
        cells = self._cell_dofs(corners, lines, layers)
        parts = lines.index_map(layers), points, cells, cell_numbers, self.ufl_domain
        return native.mesh(self.comm, self.cell_name, *parts)

    def _find_sides(self) -> dict[str, np.ndarray]:
        """Line ends come first: where two values meet, the later side's holds."""
        indices = self._indices(self.tiling.columns, self.line_axis.cells)
        facets = self.vertices[basix.topology(self.mesh.basix_cell())[self.dim - 1]]
        sides = {}
        for i in [self.line_index, *self.across]:
            if self._axes[i].periodic:
                continue
            for end, suffix in enumerate(("min", "max")):
                (facet,) = np.flatnonzero((facets[:, :, i] == end).all(axis=1))
                cells = np.flatnonzero(indices[i] == end * (self._axes[i].cells - 1))
                pairs = np.stack([cells, np.full_like(cells, facet)], axis=1)
                sides[f"{self.names[i]}_{suffix}"] = pairs.astype(np.int32)
        return sides
