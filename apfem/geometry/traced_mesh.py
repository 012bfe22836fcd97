"""A domain whose nodes lie on traced field lines, as a DOLFINx mesh of a few planes.

The planes' triangles are the cells. Each stands for the volume up to halfway to the next planes.
Conduction along the lines is no part of any form: the scheme `traced` adds it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from apfem.geometry.domain import Domain, Expr
from apfem.geometry.elements import lagrange
from apfem.geometry.metric import Placement
from apfem.geometry.remeshing import MOST_PIECES, Goal, Indicator, MeshPlan
from apfem.geometry.traced_cells import Cells
from apfem.geometry.traced_search import Search
from apfem.geometry.transfer import as_function
from apfem.runtime import machine, native
from apfem.runtime.communicators import shared
from apfem.runtime.halo import Halo, starts_of
from apfem.runtime.parallel import everywhere
from apfem.tracing.contacts import AREA, NORMAL, ON_FACE, POINT, spread_flows
from apfem.tracing.cover import GAP, expected_nodes
from apfem.tracing.local_field import AtPoints
from apfem.tracing.network import network_in
from apfem.tracing.region import Region

BYTES_PER_NODE = 2500
LEAST_GROWTH = 1.5  # of the nodes, for which a new mesh is worth making
GROWTH = 2.5  # the power of the spacing at which the nodes grow


@dataclass(frozen=True)
class Recipe:
    """How to make a mesh, at any scale of its region.

    Attributes:
        names: Of the three coordinates.
        order: The places of x, y and the angle among them.
        origin: The angle's coordinate at the region's angle 0.
        position: The physical position as a function of the coordinates in UFL, if it is another.
        coordinates_of: Rows of (x, y, angle) from physical points, or NaN.
        sides: The name of the side to which each part of the wall belongs.
        labels: Further data for expressions, by name.
        shape: What gives the figures and the picture of a solution.
        grid: The one that the mesh stands for, if any.
    """

    region: Region
    names: Sequence[str]
    order: Sequence[int]
    origin: float
    position: Callable[["TracedMesh"], Sequence[Expr]] | None
    coordinates_of: AtPoints
    sides: Sequence[str]
    labels: Mapping[str, AtPoints] = field(default_factory=dict)
    shape: Any = None
    grid: Domain | None = None

    @property
    def setting(self) -> str:
        """What the user sets the spacing with."""
        return "the grid's cells" if self.grid else "mesh.spacing"


class Fixed(native.LateCoefficient):
    """A function of the mesh's own that never changes, and so is neither watched nor copied."""

    def __init__(self, function: fem.Function) -> None:
        super().__init__(function.function_space)
        self._function = function

    def as_function(self) -> fem.Function:
        return self._function


class TracedMesh(Domain):
    """`network` has this rank's lines, and `field` the field at their nodes."""

    follows_field = True
    is_lumped = True

    def __init__(self, recipe: Recipe, comm: MPI.Comm) -> None:
        self.recipe = recipe
        self.region = region = recipe.region
        self.stands_for = recipe.grid
        self.copies = region.copies
        comm = shared(comm)
        self.require_memory(region, comm, recipe.setting)
        self.network = network = network_in(region, comm)
        self.field = region.field_at(network.lines.points)

        self._cells = cells = Cells.of(region, network, comm.rank)
        self._kept: dict = {}
        self._mesh = cells.mesh(comm, region, recipe.order, recipe.origin)
        super().__init__(comm, self._mesh.ufl_domain(), recipe.names, len(cells.nodes))

        self._contacts = len(network.triangles) + np.arange(len(network.contacts), dtype=np.int32)
        self.boundary = np.c_[self._contacts, np.zeros_like(self._contacts)]
        faces = network.contacts[:, ON_FACE].astype(int)
        parts = region.wall.part_of(faces)
        of_contacts = np.array(recipe.sides)[parts]
        self.sides = {side: self.boundary[of_contacts == side] for side in recipe.sides}
        angles, distances = region.wall.unrolled(faces, network.contacts[:, POINT])
        on_plates = {"plate": parts, "plate_angle": angles, "plate_distance": distances}
        on_plates |= {"front": region.wall.is_front(faces), "line": network.lines_of_contacts(comm)}
        self._labels = {name: self._on_contacts(x) for name, x in on_plates.items()}
        self._normal = self._on_contacts(network.contacts[:, NORMAL])
        self._contact_area = self._on_contacts(network.contacts[:, AREA])
        weights = np.r_[network.weights, np.ones((len(cells.nodes) - cells.triangles, 3))]
        weights *= region.gap * region.copies
        self._depth = Fixed(as_function(self.gauss_space(1), weights.ravel()))
        B = [self.at_nodes(component) for component in self.field.B.T]
        position = recipe.position(self) if recipe.position else None
        self.place(Placement(position, depth=B, shape=recipe.shape))
        self.data = {
            name: self.at_nodes(x(network.lines.points)) for name, x in recipe.labels.items()
        }
        self.data["field_strength"] = self.at_nodes(self.field.strength)
        self.data["connection_length"] = self.at_nodes(self.connection_lengths)

    @staticmethod
    def require_memory(region: Region, comm: MPI.Comm, key: str = "mesh.spacing") -> None:
        nodes = expected_nodes(region)
        machine.require_memory(comm, key, f"about {nodes:,} nodes", BYTES_PER_NODE * nodes)

    def place(self, placement: Placement) -> None:
        super().place(placement)
        # So that `grad` takes φ as constant along the lines, from one plane to the next.
        self.surface_normal = self.duals[self.recipe.order[2]]
        self.volume = self.volume * self._depth

    def in_own_order(self, points: np.ndarray) -> np.ndarray:
        """The mesh's coordinates, from rows of (x, y, angle)."""
        return (points + np.array([0, 0, self.recipe.origin]))[:, np.argsort(self.recipe.order)]

    def scattered_points(self, seed: int) -> Expr:
        """The coordinates of a random point in the volume that each cell stands for."""
        points = self._cells.scattered(self.region, self.network, seed)
        return self._in_cells(self.in_own_order(points))

    @property
    def labels(self) -> dict[str, Expr]:
        return self._labels if self.recipe.shape else {}

    def within(self, flux: Expr) -> Expr:
        return flux

    def over_facets(self, facets: np.ndarray, flows: np.ndarray) -> np.ndarray:
        contacts = self.network.contacts[facets[:, 0] - self._cells.triangles]
        contacts, flows = (everywhere(self.comm, x) for x in (contacts, flows))
        first, end = starts_of(self.comm, len(facets))[self.comm.rank : self.comm.rank + 2]
        return spread_flows(self.region, contacts, flows)[first:end]

    @property
    def normal(self) -> Expr:
        return self._normal

    @property
    def _area(self) -> Expr:
        return self._contact_area / ufl.FacetArea(self.ufl_domain)

    @property
    def mesh(self) -> native.meshes.Mesh:
        return self._mesh

    def _store(self) -> dict:
        return self._kept

    @property
    def periodic_axes(self) -> np.ndarray:
        are_periodic = np.array([False, self.region.wall.is_y_periodic, True])
        return are_periodic[np.argsort(self.recipe.order)]

    @property
    def cell_vectors(self) -> fem.FunctionSpace:
        element = basix.ufl.element("DG", self.cell_name, 0, shape=(3,))
        return self.kept("vectors", lambda: native.space(self.mesh, element, *self._by_cell))

    @property
    def _by_cell(self) -> tuple[native.IndexMap, np.ndarray]:
        return native.index_map(self.comm, len(self.cells)), self.cells[:, None]

    def space(self, degree: int) -> fem.FunctionSpace:
        """Its nodes are in the order of the lines. Only degree 1 is continuous."""
        if degree != 1:
            return self.polynomial_space(degree)

        def make() -> fem.FunctionSpace:
            nodes = self._cells.nodes.ravel()
            halo = Halo(self.comm, self.network.starts, nodes)
            unknowns = native.index_map(self.comm, halo.owned, halo.ghosts, halo.owners)
            dofs = halo.local(nodes).reshape(-1, 3)
            return native.space(self.mesh, lagrange(self.cell_name, 1), unknowns, dofs)

        return self.kept("V", make)

    def count_nodes(self, degree: int) -> int:
        return int(self.network.starts[-1])

    @cached_property
    def link_lengths(self) -> np.ndarray:
        """From each node to the next of its line."""
        lines, rate = self.network.lines, self.field.length_per_angle
        return lines.nodes[:, GAP] * (rate + rate[lines.following]) / 2

    @property
    def connection_lengths(self) -> np.ndarray:
        """At each node, its line's from wall to wall. A line that does not end has 1e30."""
        return self.network.connection_lengths(self.link_lengths)

    def at_nodes(self, values: np.ndarray) -> Expr:
        return Fixed(as_function(self.space(1), values))

    def counterparts(self, other: Domain) -> dict[Expr, Expr]:
        pairs = super().counterparts(other)
        if isinstance(other, TracedMesh) and self.is_like(other):
            pairs |= {x: other.data[name] for name, x in self.data.items()}
        return pairs

    def is_like(self, other: Domain) -> bool:
        return isinstance(other, TracedMesh) and other.region.tracer is self.region.tracer

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Any point in the free region counts as in the first cell, though it lies in none."""
        places = self.recipe.coordinates_of(points)
        return np.where(self._search.holds(places), 0, -1), places

    def evaluate(self, functions: Sequence[fem.Function], points: np.ndarray) -> np.ndarray:
        """Each point is traced to the two planes beside it."""
        return self.sampled(functions, self.recipe.coordinates_of(points))

    def sampled(self, functions: Sequence[fem.Function], places: np.ndarray) -> np.ndarray:
        """The same at rows of (x, y, angle)."""
        values = np.full((len(functions), len(places)), np.nan)
        is_inside = self._search.holds(places)
        values[:, is_inside] = self._search.values(functions, places[is_inside])
        return values

    def transfer(self, values: np.ndarray, degree: int, to: Domain, to_degree: int) -> np.ndarray:
        assert isinstance(to, TracedMesh)
        if to.mesh is self.mesh:
            return values
        function = as_function(self.space(1), values)
        points = everywhere(self.comm, to.network.lines.points)
        first, end = to.network.starts[self.comm.rank : self.comm.rank + 2]
        return self._search.values([function], points)[0, first:end]

    def finer(self, along: str | None = None) -> Iterator[MeshPlan]:
        yield self._rescaled(1 / 2)

    def coarser(self, factor: int = 2) -> MeshPlan:
        return self._rescaled(factor)

    def refined(self, indicator: Indicator, goal: Goal) -> MeshPlan:
        """Evenly. The error goes about as the spacing."""
        most_growth = goal.max_nodes / self.count_nodes(1)
        growth = min(goal.gain**GROWTH, MOST_PIECES**2, 0.8 * most_growth)
        return self._rescaled(max(growth, LEAST_GROWTH) ** (-1 / GROWTH))

    def where_to_refine(self, indicator: Indicator, least: float) -> str:
        return self.recipe.setting

    def _rescaled(self, factor: float) -> MeshPlan:
        recipe = replace(self.recipe, region=self.region.scaled(factor))
        return MeshPlan(
            count_nodes=lambda _: int(self.count_nodes(1) / factor**GROWTH),
            build=lambda _: TracedMesh(recipe, self.comm),
            ratio=1 / factor,
        )

    @cached_property
    def _search(self) -> Search:
        parts = self.network.lines, self._cells.corners, self._contacts
        return Search(self.comm, self.region, *parts)

    def _in_cells(self, values: np.ndarray) -> Expr:
        function = native.function(self.cell_vectors if values.ndim > 1 else self.cell_constants)
        function.x.array[:] = values.ravel()
        return Fixed(function)

    def _on_contacts(self, values: np.ndarray) -> Expr:
        in_cells = np.zeros((len(self.cells), *values.shape[1:]))
        in_cells[self._contacts] = values
        return self._in_cells(in_cells)
