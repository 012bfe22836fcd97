"""Result arrays as an `xarray.Dataset`: on a grid's own axes, or on a mesh by UGRID."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray
from dolfinx import fem

from apfem.fem.nodes import Nodes
from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.post.arrays import arrays_of
from apfem.runtime import native
from apfem.runtime.parallel import gathered

ON_NODES = {
    "phi": "the solution",
    "mean": "the mean of phi along the field line",
    "estimated_error": "the estimated error of phi",
}
IN_CELLS = {
    "parallel_flux": "the flux along the field",
    "flux": "the flux",
    "gradient": "the gradient of phi",
    "dissipation": "the dissipation per volume",
    "cell_volume": "the volume of the cell",
}
PLACES = ("coordinates", "points", "cell_coordinates")

type Arrays = Mapping[str, np.ndarray]


def of_solution(
    domain: Domain, fields: Mapping[str, fem.Function], degree: int
) -> xarray.Dataset | None:
    arrays = {name: gathered(domain.comm, rows) for name, rows in arrays_of(domain, fields)}
    if isinstance(domain, Grid):
        return None if domain.comm.rank else on_grid(arrays, domain.names)
    cells = Nodes(domain, domain.space(degree)).cells
    order = native.vtk_order(domain.mesh, cells.shape[1])[: len(domain.vertices)]
    corners = gathered(domain.comm, cells[:, order])
    return None if domain.comm.rank else on_mesh(arrays, domain.names, corners)


def on_grid(arrays: Arrays, axes: Sequence[str]) -> xarray.Dataset:
    dims = {"node": list(axes), "cell": [f"{axis}_cell" for axis in axes]}
    coords, layouts = dict[str, tuple](), {}
    for place, key in ("node", "coordinates"), ("cell", "cell_coordinates"):
        levels, indices = zip(*map(_levels, arrays[key].T), strict=True)
        layouts[place] = np.lexsort(indices[::-1]).reshape([len(x) for x in levels])
        coords |= {dim: (dim, x) for dim, x in zip(dims[place], levels, strict=True)}
    if not np.array_equal(arrays["points"], arrays["coordinates"]):
        position = zip("XYZ", arrays["points"].T, strict=False)
        coords = {name: (dims["node"], x[layouts["node"]]) for name, x in position} | coords
    variables = {
        name + "_" * (name in coords): _variable(name, dims[place], values[layouts[place]])
        for name, place, values in _fields(arrays)
    }
    return xarray.Dataset(variables, coords, {"Conventions": "CF-1.11"})


def on_mesh(arrays: Arrays, axes: Sequence[str], corners: np.ndarray) -> xarray.Dataset:
    """`corners` are in VTK's order. Nodes that are no cell's corner hold the higher degrees."""
    kind = "face" if len(axes) == 2 else "volume"
    dims, centres = {"node": "node", "cell": kind}, [f"{axis}_cell" for axis in axes]
    coords = {name: ("node", x) for name, x in zip(axes, arrays["points"].T, strict=True)}
    coords |= {n: (kind, x) for n, x in zip(centres, arrays["cell_coordinates"].T, strict=True)}
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": len(axes),
        "node_coordinates": " ".join(axes),
        f"{kind}_coordinates": " ".join(centres),
        f"{kind}_dimension": kind,
        f"{kind}_node_connectivity": f"{kind}_nodes",
    }
    role = {"cf_role": f"{kind}_node_connectivity", "start_index": 0}
    variables: dict[str, tuple] = {
        "mesh": ((), np.int32(0), topology),
        f"{kind}_nodes": ((kind, "corner"), _oriented(corners, arrays["points"]), role),
    }
    if kind == "volume":
        topology["volume_shape_type"] = "volume_shape"
        shape = "tetrahedron" if corners.shape[1] == 4 else "hexahedron"
        flags = {"cf_role": "volume_shape_type", "flag_values": np.int8(0), "flag_meanings": shape}
        variables["volume_shape"] = kind, np.zeros(len(corners), np.int8), flags
    for name, place, values in _fields(arrays):
        variables[name] = _variable(name, [dims[place]], values)
        variables[name][2].update(mesh="mesh", location=dims[place])
    return xarray.Dataset(variables, coords, {"Conventions": "CF-1.11 UGRID-1.0"})


def _fields(arrays: Arrays) -> list[tuple[str, str, np.ndarray]]:
    nodes = len(arrays["coordinates"])
    return [
        (name, "node" if len(values) == nodes and name not in IN_CELLS else "cell", values)
        for name, values in arrays.items()
        if name not in PLACES
    ]


def _variable(name: str, dims: list[str], values: np.ndarray) -> tuple:
    attributes = {"long_name": (ON_NODES | IN_CELLS).get(name, name)}
    return dims + ["component"] * (values.ndim > len(dims)), values, attributes


def _levels(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of a coordinate, but for rounding, and the index of each row's."""
    values = np.unique(x)
    levels = values[np.diff(values, prepend=-np.inf) > 1e-14 * np.abs(values).max()]
    return levels, np.searchsorted(levels, x, side="right") - 1


def _oriented(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Anticlockwise, or right-handed."""
    dim, count = points.shape[1], corners.shape[1]
    neighbours = [1, 3, 4] if count == 8 else [1, 2, 3][:dim]
    is_inverted = np.linalg.det(points[corners[:, neighbours]] - points[corners[:, :1]]) < 0
    mirror = [0, 2, 1, 3][:count] if count == dim + 1 else [0, 3, 2, 1, 4, 7, 6, 5][:count]
    return np.where(is_inverted[:, None], corners[:, mirror], corners).astype(np.int32)
