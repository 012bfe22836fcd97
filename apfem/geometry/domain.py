"""The questions that every kind of domain answers, so that no caller need ask which kind it is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from apfem.errors import InputError, suggestion
from apfem.geometry import transfer
from apfem.geometry.metric import Expr as Expr
from apfem.geometry.metric import Measure, Metric
from apfem.geometry.metric import length as length
from apfem.geometry.metric import magnitude as magnitude
from apfem.geometry.metric import vector as vector
from apfem.geometry.periodic import Paired
from apfem.geometry.pieces import Pieces
from apfem.geometry.remeshing import Goal, Indicator, MeshPlan
from apfem.geometry.shape import Features
from apfem.geometry.symbols import Symbols
from apfem.runtime import native

WHOLE_BOUNDARY = "boundary"


class SideFacets(list):
    """The facets of each side, by their numbers as DOLFINx takes them, with the sides' names."""

    def __init__(self, sides: dict[str, np.ndarray]) -> None:
        super().__init__(_numbered(list(sides.values())))
        self.names = list(sides)


class Domain(Metric, Symbols, ABC):
    """What a `Grid` and a `Mesh` share: a mesh in its own coordinates, and its place in space.

    On a mapped or axisymmetric domain `ufl.grad`, `ufl.dx` and `ufl.ds` go by those coordinates.
    Use `grad`, `dx`, `ds` and `normal` for physical space, where vectors have three components.

    Attributes:
        names: The names of the axes.
        coordinates: The axes' coordinates, in UFL.
        position: The physical position, in UFL.
        time: t, for coefficients that depend on it.
        unknown: φ, for coefficients that depend on it.
        incidence: |b·n|, for boundary conditions.
        sides: Each side's (cell, facet of that cell) pairs on this rank, by its name.

    Examples:
        >>> axes = {"r": apfem.Axis(1, 2, 4), "angle": apfem.Axis(0, np.pi, 4)}
        >>> arch = apfem.Grid(axes, map=apfem.Cylinder())
        >>> X, Y = arch.position
        >>> inside = arch.grad(X * X)[0] * X * arch.dx(degree=8)
        >>> rim = X**3 * arch.normal[0] * 2 / 3 * arch.ds("boundary")(degree=8)
        >>> [round(fem.assemble_scalar(fem.form(form)), 6) for form in (inside, rim)]
        [11.780972, 11.780972]
    """

    sides: dict[str, np.ndarray]
    boundary: np.ndarray
    # Sides that shrink to a line, as a polar axis does, and so are no part of the boundary. Each
    # has the number of the periodic axis that goes round it.
    collapsed: Sequence[tuple[str, int]] = ()
    along: str | None = None
    copies = 1  # of the mesh that make up the domain, all of which count in integrals
    stands_for: "Domain | None" = None  # the user's own, if a scheme has made this in its place
    paired: Paired | None = None  # the facets that a file calls periodic
    seams: Paired | None = None  # those of them that are joined, and so are no boundary

    is_structured: ClassVar[bool] = False  # a product of axes, on which solves are cheap
    follows_field: ClassVar[bool] = False  # built along field lines, which no degree makes truer
    is_lumped: ClassVar[bool] = False  # integrals over cells take the values at their vertices
    refinement_may_lock: ClassVar[bool] = False  # so that smaller cells need a higher degree too
    refines_by_cell: ClassVar[bool] = False  # whether `refined` asks for `Indicator.by_cell`

    def __init__(
        self, comm: MPI.Intracomm, symbol: ufl.Mesh, names: Sequence[str], cells: int
    ) -> None:
        Metric.__init__(self, symbol, names)
        self.comm = comm
        self.cell_name = symbol.ufl_cell().cellname
        self.is_simplicial = symbol.ufl_cell().is_simplex
        self.cell_dim = symbol.topological_dimension
        self.cells = np.arange(cells, dtype=np.int32)
        Symbols.__init__(self, symbol)

    def is_like(self, other: "Domain") -> bool:
        """Whether another mesh has the same map, and has placed itself by that."""
        return False

    @property
    def features(self) -> Features:
        return self.placement.shape or Features()

    @property
    def labels(self) -> dict[str, Expr]:
        """What tells its places apart, besides their coordinates."""
        return {}

    @property
    @abstractmethod
    def mesh(self) -> Mesh:
        """The DOLFINx mesh, in the domain's own coordinates."""

    def kept[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """A space or the like, made once, and kept for as long as the mesh is."""
        store = self._store()
        if key not in store:
            store[key] = make()
        return store[key]

    @abstractmethod
    def _store(self) -> dict[Hashable, Any]: ...

    def ds(self, side: str = WHOLE_BOUNDARY) -> Measure:
        """The physical area of a side. `ds(side)(degree=4)` sets the Gauss rule."""
        facets = self.facets(side)
        index = next(i for i, part in enumerate(self._parts.values()) if part is facets)
        return Measure(self._area, self._ds(index))

    def facets(self, side: str) -> np.ndarray:
        facets = self.side(str(side))
        if facets is None:
            raise InputError(f"ds: there is no side '{side}'; {self.hint_for_side(str(side))}")
        return facets

    def facet_measures(self, parts: Sequence[np.ndarray], degree: int) -> list[Measure]:
        """One measure for each array of facets, all of which can share a form."""
        ds = ufl.Measure("ds", self.ufl_domain, subdomain_data=_numbered(parts))
        return [Measure(self._area, ds(i))(degree=degree) for i in range(len(parts))]

    @property
    def _parts(self) -> dict[str, np.ndarray]:
        return {**self.sides, WHOLE_BOUNDARY: self.boundary}

    @cached_property
    def _ds(self) -> ufl.Measure:
        return ufl.Measure("ds", self.ufl_domain, subdomain_data=SideFacets(self._parts))

    def side(self, name: str) -> np.ndarray | None:
        return self.boundary if name == WHOLE_BOUNDARY else self.sides.get(name)

    def inner_side(self, name: str) -> np.ndarray | None:
        """The facets of a group that lie inside the domain, as seen from each of their cells."""
        return None

    def over_facets(self, facets: np.ndarray, flows: np.ndarray) -> np.ndarray:
        """What passes through each facet's area, given what its nodes lose there."""
        return flows

    def hint_for_side(self, name: str) -> str:
        """The end of a message about a side that is not there."""
        return suggestion(name, [*self.sides, WHOLE_BOUNDARY])

    def joined(self, seams: Paired | None) -> "Domain":
        """The same mesh and symbols, with these of its paired facets joined and no others."""
        return self

    def cell_space(self, element: native.Element, period: int = 2**31 - 1) -> fem.FunctionSpace:
        """A space whose unknowns lie cell after cell, and are reused every `period` cells."""
        size = element.dim // element.block_size
        dofs = (self.cells % period)[:, None] * size + np.arange(size, dtype=np.int32)
        unknowns = native.index_map(self.comm, min(len(self.cells), period) * size)
        return native.space(self.mesh, element, unknowns, dofs)

    def gauss_space(self, quadrature: int) -> fem.FunctionSpace:
        """The space with one value at each Gauss point of the rule of this degree."""
        if self.is_lumped:
            return self.cell_space(basix.ufl.element("DG", self.cell_name, 1))
        return self.cell_space(basix.ufl.quadrature_element(self.cell_name, degree=quadrature))

    def polynomial_space(self, degree: int) -> fem.FunctionSpace:
        """Polynomials that may jump between cells, by their values at points inside each."""
        shape = "DG", self.cell_name, degree, basix.LagrangeVariant.gl_centroid
        return self.kept(("DG", degree), lambda: self.cell_space(basix.ufl.element(*shape)))

    @property
    def cell_constants(self) -> fem.FunctionSpace:
        """The space with one value in each cell."""
        return self.polynomial_space(0)

    @property
    def cell_vectors(self) -> fem.FunctionSpace:
        """The space with three components in each cell."""
        element = partial(basix.ufl.element, "DG", self.cell_name, 0, shape=(3,))
        return self.kept("vectors", lambda: self.cell_space(element()))

    def coordinates_in(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The mesh coordinates of points of the reference cell, with shape (cells, points, dim)."""
        geometry = self.mesh.geometry
        element = self.ufl_domain.ufl_coordinate_element().basix_element
        shape_functions = element.tabulate(0, points)[0, :, :, 0]
        return shape_functions @ geometry.x[geometry.dofmaps[0][cells], : self.dim]

    def node_coordinates(self, space: fem.FunctionSpace) -> np.ndarray:
        """Of this rank's own nodes. A periodic axis has its start, and not its end."""
        nodes, points = space.dofmap.index_map, space.element.interpolation_points
        values = np.zeros((nodes.size_local + nodes.num_ghosts, self.dim))
        for cells in np.array_split(self.cells[::-1], 1 + len(self.cells) // 8192):
            values[space.dofmap.list[cells, ::-1]] = self.coordinates_in(cells, points[::-1])
        return values[: nodes.size_local]

    def cell_centres(self) -> np.ndarray:
        return self.coordinates_in(self.cells, self.vertices.mean(axis=0, keepdims=True))[:, 0]

    @property
    def vertices(self) -> np.ndarray:
        """The corners of the reference cell."""
        return basix.geometry(basix.CellType[self.cell_name])

    @abstractmethod
    def space(self, degree: int) -> fem.FunctionSpace:
        """The continuous Lagrange space that holds φ, with periodic sides joined."""

    def unrolled_space(self, degree: int) -> fem.FunctionSpace:
        """The same with both ends of a period kept apart, as a picture needs them."""
        return self.space(degree)

    @property
    def pieces(self) -> Pieces:
        """Those of the cells."""
        return Pieces(self.comm)

    def pieces_of_nodes(self, degree: int) -> Pieces:
        """The same for the nodes of `space(degree)` that this rank owns."""
        pieces = self.pieces
        return pieces if pieces.number == 1 else pieces.of_nodes(self.space(degree), self.cells)

    @abstractmethod
    def count_nodes(self, degree: int) -> int:
        """How many nodes `space(degree)` has, or about as many, without building it."""

    def cut_size(self, degree: int) -> float:
        """About how many nodes lie on the smallest cut that halves the domain."""
        return self.count_nodes(degree) ** (1 - 1 / self.dim)

    @abstractmethod
    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For physical points, the local cell (-1 if none) and the mesh coordinates."""

    def evaluate(self, functions: Sequence[fem.Function], points: np.ndarray) -> np.ndarray:
        """A row for each function, at physical points that all ranks share. NaN outside."""
        return transfer.evaluate_located(self.comm, functions, *self.locate(points))

    def transfer(self, values: np.ndarray, degree: int, to: "Domain", to_degree: int) -> np.ndarray:
        """Interpolate from this rank's own nodes to those of a domain of the same region."""
        return transfer.interpolated(values, self.space(degree), to.space(to_degree))

    @abstractmethod
    def finer(self, along: str | None = None) -> Iterator[MeshPlan]:
        """Meshes that are finer everywhere, the finest first. A grid can refine a single axis.

        There must be at least one, unless `refinement_may_lock`.
        """

    def coarser(self, factor: int = 2) -> MeshPlan | None:
        """With cells so many times as large, if it can be made."""
        return None

    def ever_coarser(self) -> Iterator[MeshPlan]:
        """Meshes that shrink by small steps to a few cells, if they can be made."""
        return iter(())

    def zoomed(self, values: np.ndarray, degree: int, threshold: float) -> MeshPlan | None:
        """Finer where cells twice as large would lose more than this of the values, if it can."""
        return None

    def refinement_obstacle(self) -> str:
        """Why `refined` cannot be used, or nothing."""
        return ""

    @abstractmethod
    def refined(self, indicator: Indicator, goal: Goal) -> MeshPlan:
        """Finer where the error is. If even the least refinement has too many nodes, that one."""

    @abstractmethod
    def where_to_refine(self, indicator: Indicator, least: float) -> str:
        """The end of the advice "refine ...". An error below `least` points to no place."""


def _numbered(parts: Sequence[np.ndarray]) -> list[tuple[int, np.ndarray]]:
    return [(i, facets.ravel()) for i, facets in enumerate(parts)]


def among(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the (cell, facet) pairs are also among the others."""
    key = np.array([8, 1], dtype=np.int64)
    return np.isin(facets @ key, others @ key)
