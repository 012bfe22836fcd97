"""Every use of DOLFINx's C++ layer, so that an upgrade of DOLFINx touches this file alone."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, jit, la
from dolfinx import mesh as meshes

type IndexMap = cpp.common.IndexMap
type Element = basix.ufl._ElementBase

SCALARS = {"scalar_type": np.float64}


def index_map(
    comm: MPI.Comm, owned: int, ghosts: np.ndarray | None = None, owners: np.ndarray | None = None
) -> IndexMap:
    if ghosts is None or owners is None:
        return cpp.common.IndexMap(comm, owned)
    return cpp.common.IndexMap(comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), 1)


class MeshSymbol(ufl.Mesh):
    """UFL's name for a mesh of straight cells. It does not hold the mesh, but asks for it."""

    def __init__(self, cell_name: str, dim: int, mesh: Callable[[], meshes.Mesh]) -> None:
        super().__init__(basix.ufl.element("Lagrange", cell_name, 1, shape=(dim,)))
        self._mesh = mesh

    def ufl_cargo(self) -> Any:
        return self._mesh()._cpp_object


class LateCoefficient(ufl.Coefficient):
    """A coefficient that becomes a function when DOLFINx puts it into a form."""

    def as_function(self) -> fem.Function:
        raise NotImplementedError

    @property
    def _cpp_object(self) -> Any:
        return self.as_function()._cpp_object


class Alias(ufl.Constant):
    """A constant under another serial number, with the very same value."""

    def __init__(self, constant: fem.Constant, number: int) -> None:
        super().__init__(constant.ufl_domain(), constant.ufl_shape, number)
        self._cpp_object = constant._cpp_object


def function(space: fem.FunctionSpace, name: str = "f") -> fem.Function:
    """Zero. A new vector would take two communicators, which a copy shares with its original."""
    if "zero" not in vars(space):
        space.zero = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)._cpp_object
    return fem.Function(space, la.Vector(type(space.zero)(space.zero)), name)


def mesh(
    comm: MPI.Comm,
    cell_name: str,
    vertices: IndexMap,
    points: np.ndarray,
    cells: np.ndarray,
    cell_numbers: np.ndarray,
    symbol: MeshSymbol | None = None,
) -> meshes.Mesh:
    """A mesh distributed exactly as given, where DOLFINx would partition and renumber it."""
    cell_type = meshes.to_type(cell_name)
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    topology = cpp.mesh.Topology(
        cell_type,
        vertices,
        index_map(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        cell_numbers.astype(np.int64),
    )
    numbers = vertices.local_to_global(np.arange(len(points), dtype=np.int32))
    geometry = meshes.create_geometry(
        vertices, cells, fem.coordinate_element(cell_type, 1), np.ascontiguousarray(points), numbers
    )
    built = meshes.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), None)
    built._ufl_domain = symbol  # DOLFINx would make the symbol hold the mesh
    return built


def space(
    domain: meshes.Mesh, element: Element, unknowns: IndexMap, cell_dofs: np.ndarray
) -> fem.FunctionSpace:
    """A space with a dofmap of our own, in which nodes may share an unknown."""
    size = element.block_size
    scalar = element.sub_elements[0] if size > 1 else element
    layout = cpp.fem.ElementDofLayout(size, scalar.entity_dofs, scalar.entity_closure_dofs, [], [])
    cells = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(cell_dofs, dtype=np.int32))
    compiled = fem.finiteelement(domain.topology.cell_type, element, np.float64)._cpp_object
    dofmap = cpp.fem.DofMap(layout, unknowns, size, cells, size)
    return fem.FunctionSpace(
        domain, element, cpp.fem.FunctionSpace_float64(domain._cpp_object, compiled, dofmap)
    )


def form(source: ufl.Form, jit_options: dict[str, Any]) -> fem.Form:
    """As `fem.form`, which would number every facet of the mesh for an integral over a few."""
    on_sides = source.integrals_by_type("exterior_facet")
    in_cells = [x for x in source.integrals_by_type("cell") if x.subdomain_id() == "everywhere"]
    listed = [x for x in on_sides if isinstance(x.subdomain_id(), int)]
    listed = [x for x in listed if isinstance(x.subdomain_data(), list)]
    is_plain = len(in_cells + listed) == len(source.integrals())
    if not (listed and is_plain and len(source.coefficients()) < 2**7):
        return fem.form(source, jit_options=jit_options, jit_comm=MPI.COMM_SELF)

    ufcx, module, code = jit.ffcx_jit(MPI.COMM_SELF, source, SCALARS, jit_options)
    domain = source.ufl_domain().ufl_cargo()
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local * bool(in_cells))
    entities = {"cell": {-1: cells}, "exterior_facet": dict(listed[0].subdomain_data())}
    integrals: dict[fem.IntegralType, list] = {}
    for name, by_id in entities.items():
        kind = fem.IntegralType[name]
        indices = range(*ufcx.form_integral_offsets[kind.value : kind.value + 2])
        for position, index in enumerate(indices):
            integral = ufcx.form_integrals[index]
            address = int(module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            used = [i for i in range(ufcx.num_coefficients) if integral.enabled_coefficients[i]]
            where = np.array(by_id[ufcx.form_integral_ids[index]], np.int32)
            entry = position, address, where, np.array(used, np.int8)
            integrals.setdefault(kind, []).append(entry)
    positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
    spaces = [x.ufl_function_space()._cpp_object for x in source.arguments()]
    coefficients = [source.coefficients()[i]._cpp_object for i in positions]
    constants = [x._cpp_object for x in source.constants()]
    built = cpp.fem.Form_float64(spaces, integrals, coefficients, constants, False, [], domain)
    return fem.Form(built, ufcx, code, module)


class Kernel(NamedTuple):
    """A compiled integral, and its arguments. `facets` is None for an integral over cells."""

    address: int
    cells: np.ndarray
    facets: np.ndarray | None
    coefficients: np.ndarray
    constants: np.ndarray

    @property
    def data(self) -> tuple[Any, ...]:
        """As the C loops over facets take them."""
        coefficients = self.coefficients, self.coefficients.shape[-1]
        return len(self.cells), self.cells, self.facets, *coefficients, self.constants


def kernels(form: fem.Form) -> Iterator[Kernel]:
    """The integrals of a form, for an assembler of our own."""
    ufcx = form.ufcx_form
    constants = fem.pack_constants(form)
    for (kind, index), coefficients in fem.pack_coefficients(form).items():
        integral = ufcx.form_integrals[ufcx.form_integral_offsets[kind.value] + index]
        address = int(form.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
        entities = form._cpp_object.domains(kind, index)
        cells, facets = (entities, None) if entities.ndim == 1 else entities.T.copy()
        yield Kernel(address, cells, facets, coefficients, constants)


def vtk_order(domain: meshes.Mesh, nodes_per_cell: int) -> np.ndarray:
    """The positions in a DOLFINx cell of its nodes, in the order in which VTK lists them."""
    return np.argsort(cpp.io.perm_vtk(domain.topology.cell_type, nodes_per_cell))


def gmsh_order(cell_name: str, nodes_per_cell: int) -> np.ndarray:
    """The positions in a Gmsh cell of its nodes, in the order in which DOLFINx lists them."""
    return np.array(cpp.io.perm_gmsh(meshes.to_type(cell_name), nodes_per_cell))
