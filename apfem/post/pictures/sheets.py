"""The surfaces that a picture shows, gathered on the first rank: a 2D domain, or slices in 3D."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy
from dolfinx import fem

from apfem.fem.functions import owned
from apfem.fem.nodes import Nodes
from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.geometry.traced_mesh import TracedMesh
from apfem.runtime.parallel import gathered, largest, smallest, total

MOST_ON_AN_AXIS = 500
RASTER = 120
PLANES = 3  # of a mesh of field lines, evenly through its period

type Slices = Sequence[tuple[int, float]]  # the number of an axis, and a place on it


@dataclass
class Sheet:
    """Triangles between physical points, and for each function its values there.

    On a grid, `own` has the same points in two of its axes. A traced plane has only those.
    """

    title: str
    points: np.ndarray
    triangles: np.ndarray
    values: list[np.ndarray]
    own: dict[str, np.ndarray] = field(default_factory=dict)


def sheets(
    domain: Domain,
    functions: list[fem.Function],
    slices: Slices = (),
    windows: Sequence[np.ndarray] = (),
) -> list[Sheet]:
    """A 3D grid is cut through the extreme of the first function, unless `slices` say where.

    A 2D mesh has a further sheet for each window, which is a box's lowest and highest corner.
    """
    if isinstance(domain, TracedMesh):
        angles = domain.region.angles
        shown = angles[np.arange(PLANES) * len(angles) // PLANES]
        return [plane_sheet(domain, functions, angle) for angle in shown]
    degree = functions[0].function_space.ufl_element().degree
    nodes = Nodes(domain, domain.unrolled_space(degree))
    columns = np.column_stack([nodes.points, *map(nodes.values, functions)])
    if isinstance(domain, Grid):
        return _grid_sheets(domain, nodes, degree, columns, slices)
    if domain.dim == 3:
        return _raster_sheets(domain, nodes, functions)
    if nodes.space.dofmap.index_map.size_global > MOST_ON_AN_AXIS**2:
        sampled = [_pixels(domain, functions, box) for box in (_box(domain, nodes), *windows)]
        if all(len(sheet.triangles) for sheet in sampled):  # a domain may be thinner than a pixel
            return sampled
    within_cell = scipy.spatial.Delaunay(nodes.space.element.interpolation_points).simplices
    triangles = gathered(domain.comm, nodes.cells[:, within_cell].reshape(-1, 3))
    columns = gathered(domain.comm, columns)
    whole = Sheet("", columns[:, :2], triangles, list(columns[:, 2:].T))
    return [whole, *(_within(whole, *box) for box in windows)]


def plane_sheet(mesh: TracedMesh, functions: list[fem.Function], angle: float) -> Sheet:
    """One of the mesh's planes, in the two coordinates across it."""
    network, recipe = mesh.network, mesh.recipe
    cells = np.flatnonzero(network.corners[:, 0, 2] == angle)
    dofs = mesh.space(1).dofmap.list[cells]
    columns = np.dstack([network.corners[cells, :, :2], *(f.x.array[dofs] for f in functions)])
    columns = gathered(mesh.comm, columns)
    if mesh.region.height:  # a triangle across the seam is shown at both ends
        bottom, top = mesh.region.wall.box[:, 1]
        turns = (columns[..., 1] < bottom).any(axis=1) * 1 - (columns[..., 1] > top).any(axis=1)
        moved = columns[turns != 0]
        moved[..., 1] += mesh.region.height * turns[turns != 0, None]
        columns = np.r_[columns, moved]
    columns = columns.reshape(-1, 2 + len(functions))
    places = columns[:, :2] @ [1, 1j]  # a node beside the seam has two
    _, first, triangles = np.unique(places, return_index=True, return_inverse=True)
    points, values = columns[first, :2], list(columns[first, 2:].T)
    x, y, along = (recipe.names[i] for i in recipe.order)
    title = f"{along} = {recipe.origin + angle:.4g}"
    return Sheet(
        title, points, triangles.reshape(-1, 3), values, dict(zip((x, y), points.T, strict=True))
    )


def _within(sheet: Sheet, low: np.ndarray, high: np.ndarray) -> Sheet:
    corners = sheet.points[sheet.triangles]
    is_seen = ((corners.max(axis=1) > low) & (corners.min(axis=1) < high)).all(axis=1)
    return replace(sheet, triangles=sheet.triangles[is_seen])


def _pixels(domain: Domain, functions: list[fem.Function], box: np.ndarray) -> Sheet:
    """For a mesh that has more nodes than a picture can show."""
    ticks = np.linspace(box[0], box[1], MOST_ON_AN_AXIS).T
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 2)
    values = domain.evaluate(functions, points)
    triangles = _lattice_triangles(MOST_ON_AN_AXIS, MOST_ON_AN_AXIS)
    is_inside = np.isfinite(values[0])
    triangles = (np.cumsum(is_inside) - 1)[triangles[is_inside[triangles].all(axis=1)]]
    return Sheet("", points[is_inside], triangles, list(values[:, is_inside]))


def _box(domain: Domain, nodes: Nodes) -> np.ndarray:
    return np.array([[f(domain.comm, x) for x in nodes.points.T] for f in (smallest, largest)])


def _grid_sheets(
    grid: Grid, nodes: Nodes, degree: int, columns: np.ndarray, slices: Slices
) -> list[Sheet]:
    indices, dim = grid.unrolled_indices(degree), len(grid.position)
    last = degree * np.array([axis.cells for axis in grid.axes.values()])
    shown = (indices % (1 + last // MOST_ON_AN_AXIS) == 0) | (indices == last)
    is_angle = [i in grid.features.angles for i in range(grid.dim)]
    names = [f"{name} (°)" if x else name for name, x in zip(grid.names, is_angle, strict=True)]
    units = np.where(is_angle, 180 / np.pi, 1)

    def sheet(axes: list[int], on_it: np.ndarray, title: str) -> Sheet:
        rows = on_it & shown[:, axes].all(axis=1)
        parts = indices[rows][:, axes], nodes.coordinates[rows][:, axes], columns[rows]
        index, own, data = (gathered(grid.comm, part) for part in parts)
        own, data = (part[np.lexsort(index.T[::-1])] for part in (own, data))
        triangles = _lattice_triangles(*(len(np.unique(i)) for i in index.T))
        by_name = {names[axis]: units[axis] * x for axis, x in zip(axes, own.T, strict=True)}
        return Sheet(title, data[:, :dim], triangles, list(data[:, dim:].T), by_name)

    if grid.dim == 2:
        return [sheet([0, 1], np.ones(len(indices), dtype=bool), "")]
    # A slice on a side would show only that side's value.
    middle = _at_extreme(grid, columns[:, dim], indices)
    is_on_side = (middle % last == 0) & [not axis.periodic for axis in grid.axes.values()]
    middle = np.where(is_on_side, middle.clip(-(-last // 8), last - last // 8), middle)
    result = []
    places = [axis.node_points(degree) for axis in grid.axes.values()]
    nearest = [(i, np.abs(places[i] - place).argmin()) for i, place in slices]
    for i, index in nearest or [(i, middle[i]) for i in (2, 1, 0)]:
        on_it = indices[:, i] == index
        position = largest(grid.comm, nodes.coordinates[on_it, i])
        title = f"{grid.names[i]} = {round(units[i] * position, 12):.4g}" + (
            "°" if is_angle[i] else ""
        )
        result.append(sheet([j for j in range(3) if j != i], on_it, title))
    return result


def _raster_sheets(domain: Domain, nodes: Nodes, functions: list[fem.Function]) -> list[Sheet]:
    low, high = _box(domain, nodes)
    margin = (high - low) / 8
    middle = _at_extreme(domain, owned(functions[0]), nodes.points)
    is_on_side = np.minimum(middle - low, high - middle) < 1e-6 * margin
    middle = np.where(is_on_side, middle.clip(low + margin, high - margin), middle)
    result = []
    for i in (2, 1, 0):
        ticks = [middle[[j]] if j == i else np.linspace(low[j], high[j], RASTER) for j in range(3)]
        points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 3)
        values = domain.evaluate(functions, points)
        triangles = _lattice_triangles(RASTER, RASTER)
        inside = triangles[np.isfinite(values[0][triangles]).all(axis=1)]
        title = f"{domain.names[i]} = {middle[i]:.4g}"
        result.append(Sheet(title, points, inside, [np.nan_to_num(v) for v in values]))
    return [sheet for sheet in result if len(sheet.triangles)]


def _at_extreme(domain: Domain, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The row of the value farthest from the mean. A slice through the middle may show nothing."""
    comm = domain.comm
    distance = np.abs(values - total(comm, values) / comm.allreduce(len(values)))
    mine = [(distance.max(), rows[distance.argmax()].tolist())] if len(values) else []
    return np.array(max(comm.allreduce(mine))[1])


def _lattice_triangles(rows: int, columns: int) -> np.ndarray:
    corners = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1, 1)
    return (corners + np.array([[0, 1, columns], [1, columns + 1, columns]])).reshape(-1, 3)
