"""Result arrays as a dataset: on a grid's own axes, or on a mesh by UGRID."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem

from apfem.fem.functions import rows_of
from apfem.fem.nodes import Nodes
from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.layout import InTurn, Layout, OnAxes, Spread
from apfem.post.names import Names
from apfem.runtime import native
from apfem.runtime.parallel import anywhere

if TYPE_CHECKING:
    import xarray

ON_NODES = {
    "phi": "the solution",
    "mean": "the mean of phi along the field line",
    "estimated_error": "the estimated error of phi",
    "connection_length": "the length of the field line from wall to wall",
}
IN_CELLS = {
    "parallel_flux": "the flux along the field",
    "flux": "the flux",
    "gradient": "the gradient of phi",
    "dissipation": "the dissipation per volume",
    "cell_volume": "the volume of the cell",
}
# Vectors by east, north and up. An unknown, which is a scalar, may have one of these names.
LOCAL = {
    "drift": "the E x B drift, in m/s",
    "electric_field": "the electric field, in V/m",
    "current": "the current, in A/m^2 or on a shell in A/m",
}
PLACES = ("coordinates", "points", "cell_coordinates")

type Arrays = Mapping[str, np.ndarray]


class Variable(NamedTuple):
    dims: list[str]
    values: np.ndarray | Spread
    attrs: dict[str, Any]


class Contents(NamedTuple):
    """A dataset whose large arrays are still on the ranks that own their rows.

    `fields` has the solution's own name for each variable that is one of its fields.
    """

    variables: dict[str, Variable]
    coords: dict[str, Variable]
    attrs: dict[str, Any]
    fields: dict[str, str]

    @property
    def names(self) -> list[str]:
        """Of its coordinates, variables and dimensions."""
        named = self.coords | self.variables
        return list(dict.fromkeys([*named, *(dim for x in named.values() for dim in x.dims)]))

    def to_xarray(self, comm: MPI.Comm) -> "xarray.Dataset | None":
        """The first rank gets it."""
        import xarray  # which is slow to load

        variables, coords = (
            {
                name: (dims, values.whole() if isinstance(values, Spread) else values, attrs)
                for name, (dims, values, attrs) in group.items()
            }
            for group in (self.variables, self.coords)
        )
        return None if comm.rank else xarray.Dataset(variables, coords, self.attrs)


def of_solution(domain: Domain, fields: Mapping[str, fem.Function], degree: int) -> Contents:
    arrays = dict(arrays_of(domain, fields))
    if isinstance(domain, Grid):
        return on_grid(domain.comm, arrays, domain.names)
    cells = unrolled_nodes(domain, degree).cells
    order = native.vtk_order(domain.mesh, cells.shape[1])[: len(domain.vertices)]
    places = domain.coordinates_in(domain.cells, domain.vertices[order])
    return on_mesh(domain.comm, arrays, domain.names, oriented(cells[:, order], places))


def unrolled_nodes(domain: Domain, degree: int) -> Nodes:
    """Those that files list. A traced mesh keeps them, since each file would find them again."""
    if isinstance(domain, TracedMesh):
        return domain.kept("nodes in files", lambda: _on_planes(domain))
    return Nodes(domain, domain.unrolled_space(degree))


def _on_planes(mesh: TracedMesh) -> Nodes:
    """A periodic axis has a ragged seam, so there each cell gets its own corners."""
    if mesh.region.height:
        return Nodes(mesh, mesh.cell_space(basix.ufl.element("DG", mesh.cell_name, 1)))
    return Nodes(mesh, mesh.space(1))


def on_grid(comm: MPI.Comm, arrays: Arrays, axes: Sequence[str]) -> Contents:
    """The axes keep their names, and ours give way."""
    names = Names(axes)
    dims = {"node": list(axes), "cell": [names.claim(f"{axis}_cell") for axis in axes]}
    coords, layouts = dict[str, Variable](), dict[str, Layout]()
    for place, key in ("node", "coordinates"), ("cell", "cell_coordinates"):
        layouts[place] = layout = OnAxes(comm, arrays[key])
        levels = zip(dims[place], layout.levels, strict=True)
        coords |= {dim: Variable([dim], x, {}) for dim, x in levels}
    if anywhere(comm, not np.array_equal(arrays["points"], arrays["coordinates"])):
        position = [names.claim(name) for name in "XYZ"]
        coords = _columns(position, dims["node"], layouts["node"], arrays["points"]) | coords
    component = names.claim("component")
    variables, fields = {}, {}
    for name, place, rows in _fields(comm, arrays):
        key = names.claim(name)
        variables[key] = _field(name, [*dims[place], component], layouts[place], rows)
        fields[key] = name
    return Contents(variables, coords, {"Conventions": "CF-1.11"}, fields)


def on_mesh(comm: MPI.Comm, arrays: Arrays, axes: Sequence[str], corners: np.ndarray) -> Contents:
    """`corners` are `oriented`. Nodes that are no cell's corner hold the higher degrees."""
    is_flat = len(axes) == 2 or corners.shape[1] == 3
    kind = "face" if is_flat else "volume"
    dims, centres = {"node": "node", "cell": kind}, [f"{axis}_cell" for axis in axes]
    nodes, cells = InTurn(comm, len(arrays["points"])), InTurn(comm, len(corners))
    coords = _columns(axes, ["node"], nodes, arrays["coordinates"])
    coords |= _columns(centres, [kind], cells, arrays["cell_coordinates"])
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": 2 if is_flat else 3,
        "node_coordinates": " ".join(axes),
        f"{kind}_coordinates": " ".join(centres),
        f"{kind}_dimension": kind,
        f"{kind}_node_connectivity": f"{kind}_nodes",
    }
    role = {"cf_role": f"{kind}_node_connectivity", "start_index": 0}
    variables = {
        "mesh": Variable([], np.zeros((), np.int32), topology),
        f"{kind}_nodes": Variable([kind, "corner"], Spread(cells, corners), role),
    }
    if kind == "volume":
        topology["volume_shape_type"] = "volume_shape"
        shape = "tetrahedron" if corners.shape[1] == 4 else "hexahedron"
        flags = {"cf_role": "volume_shape_type", "flag_values": np.int8(0), "flag_meanings": shape}
        shapes = Spread(cells, np.zeros(len(corners), np.int8))
        variables["volume_shape"] = Variable([kind], shapes, flags)
    for name, place, rows in _fields(comm, arrays):
        layout = nodes if place == "node" else cells
        variables[name] = _field(name, [dims[place], "component"], layout, rows)
        variables[name].attrs.update(mesh="mesh", location=dims[place])
    fields = {name: name for name in arrays if name not in PLACES}
    return Contents(variables, coords, {"Conventions": "CF-1.11 UGRID-1.0"}, fields)


def _columns(
    names: Sequence[str], dims: list[str], layout: Layout, rows: np.ndarray
) -> dict[str, Variable]:
    columns = zip(names, rows.T, strict=False)
    return {name: Variable(dims, Spread(layout, x), {}) for name, x in columns}


def _fields(comm: MPI.Comm, arrays: Arrays) -> list[tuple[str, str, np.ndarray]]:
    def place(name: str) -> str:
        is_other = len(arrays[name]) != len(arrays["coordinates"])
        return "cell" if name in IN_CELLS or anywhere(comm, is_other) else "node"

    return [(name, place(name), rows) for name, rows in arrays.items() if name not in PLACES]


def _field(name: str, dims: list[str], layout: Layout, rows: np.ndarray) -> Variable:
    """The last of `dims` is for a vector's components."""
    attributes = {"long_name": (ON_NODES | IN_CELLS).get(name, name)}
    vector, is_geographic, _ = name.partition("_geographic")
    if rows.ndim > 1 and vector in LOCAL:
        frame = "geographic" if is_geographic else "magnetic"
        attributes["long_name"] = f"{LOCAL[vector]}: {frame} east, north and up"
    return Variable(dims if rows.ndim > 1 else dims[:-1], Spread(layout, rows), attributes)


def oriented(corners: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Corners in VTK's order, made anticlockwise or right-handed. `places` has their positions."""
    count, dim = places.shape[1:]
    if count <= dim:  # a triangle in space has no sense
        return corners.astype(np.int32)
    neighbours = [1, 3, 4] if count == 8 else [1, 2, 3][:dim]
    is_inverted = np.linalg.det(places[:, neighbours] - places[:, :1]) < 0
    mirror = [0, 2, 1, 3][:count] if count == dim + 1 else [0, 3, 2, 1, 4, 7, 6, 5][:count]
    return np.where(is_inverted[:, None], corners[:, mirror], corners).astype(np.int32)


def arrays_of(
    domain: Domain, fields: Mapping[str, fem.Function]
) -> Iterator[tuple[str, np.ndarray]]:
    """This rank's rows. A mesh's cells list their nodes, so it keeps both ends of a period."""
    space = fields["phi"].function_space
    degree = space.ufl_element().degree
    nodes = Nodes(domain, space) if domain.is_structured else unrolled_nodes(domain, degree)
    yield "coordinates", nodes.coordinates
    yield "points", nodes.points
    yield "cell_coordinates", domain.cell_centres()
    for name, function in fields.items():
        is_in_cells = function.ufl_element().discontinuous
        yield name, rows_of(function) if is_in_cells else nodes.values(function)
