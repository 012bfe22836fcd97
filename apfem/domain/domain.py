"""What grids and imported meshes share: a mesh, its sides, and the metric of physical space."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from apfem.domain.elements import lagrange
from apfem.errors import InputError
from apfem.runtime import native

type Expr = ufl.core.expr.Expr
WHOLE_BOUNDARY = "boundary"


class Domain(ABC):
    """A mesh in its own coordinates, and where they lie in physical space.

    Physical vectors have three components, in 2D too. A side is an array of the
    (cell, facet of that cell) pairs that this rank holds.
    """

    sides: dict[str, np.ndarray]
    boundary: np.ndarray
    along: str | None = None

    def __init__(
        self, mesh: Mesh, names: Sequence[str], position: Sequence[Expr] | None, axisymmetric: bool
    ) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.names = tuple(names)
        self.cell_name = mesh.topology.cell_name()
        self.is_simplicial = mesh.ufl_cell().is_simplex
        self.cells = np.arange(mesh.topology.index_map(self.dim).size_local, dtype=np.int32)
        self.coordinates = tuple(ufl.SpatialCoordinate(mesh))
        self.is_mapped = position is not None
        self.position = self.coordinates if position is None else tuple(position)
        self.axisymmetric = axisymmetric
        if axisymmetric and len(self.position) != 2:
            raise InputError("geometry.axisymmetric: it needs a 2D domain, the (R, Z) section")

        # What coefficients may depend on. Each solver puts its own values in their place.
        self.time = fem.Constant(mesh, 0.0)
        self.unknown = ufl.Coefficient(self.symbolic_space())

        self._set_metric()

    def _set_metric(self) -> None:
        e = [vector(row) for row in np.eye(3, dtype=int).tolist()]
        if self.is_mapped:
            e[: self.dim] = [vector(self.position).dx(i) for i in range(self.dim)]
        if len(self.position) > self.dim:
            e[2] = ufl.cross(e[0], e[1]) / length(ufl.cross(e[0], e[1]))
        self.tangents = e[: self.dim]
        self.jacobian = ufl.dot(e[0], ufl.cross(e[1], e[2]))
        self.duals = [ufl.cross(e[i - 2], e[i - 1]) / self.jacobian for i in range(self.dim)]
        revolution = 2 * ufl.pi * self.position[0] if self.axisymmetric else 1
        self.volume = abs(self.jacobian) * revolution

    def grad(self, u: Expr) -> Expr:
        """The gradient in physical space."""
        return self._covector(ufl.grad(u))

    def surface(self) -> tuple[Expr, Expr]:
        """The outward unit normal, and the physical area of a unit of the mesh's boundary."""
        outward = self._covector(ufl.FacetNormal(self.mesh))
        return outward / length(outward), self.volume * length(outward)

    def _covector(self, components: Expr) -> Expr:
        terms = [components[i] * dual for i, dual in enumerate(self.duals)]
        return sum(terms[1:], terms[0])

    def side(self, name: str) -> np.ndarray | None:
        return self.boundary if name == WHOLE_BOUNDARY else self.sides.get(name)

    def symbolic_space(self) -> ufl.FunctionSpace:
        """A space for symbols that stand for a function."""
        return ufl.FunctionSpace(self.mesh.ufl_domain(), lagrange(self.cell_name, 1))

    def cell_space(self, element: native.Element, period: int = 2**31 - 1) -> fem.FunctionSpace:
        """A space whose unknowns lie cell after cell, and are reused every `period` cells."""
        dofs = (self.cells % period)[:, None] * element.dim + np.arange(element.dim, dtype=np.int32)
        unknowns = native.index_map(self.comm, min(len(self.cells), period) * element.dim)
        return native.space(self.mesh, element, unknowns, dofs)

    def gauss_space(self, quadrature: int) -> fem.FunctionSpace:
        """The space with one value at each Gauss point of the rule of this degree."""
        return self.cell_space(basix.ufl.quadrature_element(self.cell_name, degree=quadrature))

    def polynomial_space(self, degree: int) -> fem.FunctionSpace:
        """Polynomials that may jump between cells, by their values at points inside each."""
        variant = basix.LagrangeVariant.gl_centroid
        return self.cell_space(
            basix.ufl.element("DG", self.cell_name, degree, lagrange_variant=variant)
        )

    @cached_property
    def cell_constants(self) -> fem.FunctionSpace:
        """The space with one value in each cell."""
        return self.cell_space(basix.ufl.element("DG", self.cell_name, 0))

    def coordinates_in(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The mesh coordinates of points of the reference cell, with shape (cells, points, dim)."""
        geometry = self.mesh.geometry
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        shape_functions = element.tabulate(0, points)[0, :, :, 0]
        return shape_functions @ geometry.x[geometry.dofmaps[0][cells], : self.dim]

    @property
    def vertices(self) -> np.ndarray:
        """The corners of the reference cell."""
        return basix.geometry(self.mesh.basix_cell())

    @abstractmethod
    def space(self, degree: int) -> fem.FunctionSpace:
        """The continuous Lagrange space."""

    def unrolled_space(self, degree: int) -> fem.FunctionSpace:
        """The same with both ends of a periodic axis kept apart, as a picture needs them."""
        return self.space(degree)

    @abstractmethod
    def count_nodes(self, degree: int) -> int:
        """How many nodes `space(degree)` has, or about as many, without building it."""

    def covering_cells(self) -> np.ndarray:
        """Enough of the cells to have every vertex among their corners."""
        return self.cells

    def cut_size(self, degree: int) -> float:
        """About how many nodes lie on the smallest cut that halves the domain."""
        return self.count_nodes(degree) ** (1 - 1 / self.dim)

    @abstractmethod
    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For physical points, the local cell (-1 if none) and the mesh coordinates."""

    def describe(self, coordinates: np.ndarray) -> str:
        return ", ".join(f"{n} = {x:.6g}" for n, x in zip(self.names, coordinates, strict=False))


def vector(components: Sequence[Expr | float]) -> Expr:
    return ufl.as_vector([*components, 0, 0][:3])


def length(v: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(v, v))
