"""From a Gmsh file to a distributed mesh with its sides."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes
from scipy import sparse

from apfem.errors import InputError, OptionWarning
from apfem.geometry.mesh import Mesh, outer_facets
from apfem.io.msh import SHAPES, Block, Contents, Shape, read_msh
from apfem.runtime import native
from apfem.runtime.parallel import sharing_errors


@dataclass
class _Arrays:
    shape: Shape
    axes: str
    points: np.ndarray
    cells: np.ndarray
    groups: dict[int, set[frozenset[int]]]  # the corners of each group's facets
    names: dict[str, int]


def read_mesh(
    path: str | Path, *, axisymmetric: bool = False, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """Read a Gmsh file. Its sides are the physical groups on the boundary.

    Args:
        path: An MSH 2.2 or 4.1 file, with coordinates in m.
        axisymmetric: Whether it is the (R, Z) section of a body of revolution.
        comm: The ranks that share the mesh.

    Examples:
        >>> list(apfem.read_mesh("triangles1.msh").sides)
        ['cold floor', '13', 'walls']
    """
    path = Path(path)
    with sharing_errors(comm):
        read = _arrays(path.name, read_msh(path)) if comm.rank == 0 else None
    rest = comm.bcast(read and replace(read, points=read.points[:0], cells=read.cells[:0]))
    data = read or rest
    if not "xyz".startswith(data.axes):
        message = f"{path.name} is flat, and its plane is taken as ({', '.join(data.axes)})"
        warnings.warn(message, OptionWarning, stacklevel=2)

    shape = data.shape
    degree = 1 + (shape.nodes > shape.corners)
    element = basix.ufl.element("Lagrange", shape.name, degree, shape=(shape.dim,))
    cells = np.ascontiguousarray(data.cells[:, native.gmsh_order(shape.name, shape.nodes)])
    mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), np.ascontiguousarray(data.points))

    facets = outer_facets(mesh)
    nodes = meshes.entities_to_geometry(mesh, shape.dim - 1, facets)
    count = 2 if shape.dim == 2 else 3 + (shape.corners == 8)
    corners = list(map(frozenset, mesh.geometry.input_global_indices[nodes[:, :count]].tolist()))
    tags = {
        tag: facets[[c in group for c in corners]] for tag, group in sorted(data.groups.items())
    }
    return Mesh(mesh, tags, data.names, axisymmetric=axisymmetric, axes=data.axes)


def _arrays(name: str, contents: Contents) -> _Arrays:
    blocks = [block for block in contents.blocks if len(block.elements)]
    if (dim := max((block.shape.dim for block in blocks), default=0)) < 2:
        raise InputError(
            f"{name}: it has no 2D or 3D cells. Once there are physical groups, Gmsh saves only "
            "their elements, so add one for the surface or the volume"
        )
    shape, cells = _one_kind(name, [block for block in blocks if block.shape.dim == dim])
    # Version 2.2 repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used = np.unique(cells)
    if not np.isin(used, contents.numbers).all() or not np.isfinite(contents.points).all():
        raise InputError(f"{name}: it is damaged: its cells use nodes that it does not define")
    order = np.argsort(contents.numbers)
    points = contents.points[order[np.searchsorted(contents.numbers[order], used)]]

    extents = np.ptp(points, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(axes) != dim:
        raise InputError(
            f"{name}: its {dim}D cells span {len(axes)} coordinates. For a volume, add a physical "
            "group for it, so that Gmsh saves its cells"
        )
    groups: dict[int, set[frozenset[int]]] = defaultdict(set)
    for block in (block for block in blocks if block.shape.dim == dim - 1):
        corners = block.elements[:, : block.shape.corners]
        corners = np.searchsorted(used, corners[np.isin(corners, used).all(axis=1)])
        for group in block.groups:
            groups[group].update(map(frozenset, corners.tolist()))
    names = {text: tag for (d, text), tag in contents.names.items() if d == dim - 1}
    plane, cells = "".join("xyz"[i] for i in axes), np.searchsorted(used, cells)
    _require_one_piece(name, cells, points)
    return _Arrays(shape, plane, points[:, axes], cells, dict(groups), names)


def _one_kind(name: str, blocks: list[Block]) -> tuple[Shape, np.ndarray]:
    """Quadrilaterals among triangles, as Gmsh's recombination leaves them, are cut in two."""
    shapes, triangle, quadrilateral = {block.shape for block in blocks}, SHAPES[2], SHAPES[3]
    if shapes == {triangle, quadrilateral}:
        halves = {triangle: [0, 1, 2], quadrilateral: [0, 1, 2, 0, 2, 3]}
        return triangle, np.vstack([b.elements[:, halves[b.shape]].reshape(-1, 3) for b in blocks])
    if len(shapes) > 1:
        kinds = " and ".join(sorted(f"{shape.nodes}-node {shape.name}" for shape in shapes))
        raise InputError(f"{name}: it mixes {kinds} cells; mesh it with one kind")
    return shapes.pop(), np.vstack([block.elements for block in blocks])


def _require_one_piece(name: str, cells: np.ndarray, points: np.ndarray) -> None:
    """Parts that touch but share no nodes would be insulated from each other, unseen."""
    where = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    links = sparse.coo_array((np.ones(cells.size), where), shape=(len(points),) * 2)
    count, piece = sparse.csgraph.connected_components(links, directed=False)
    if count > 1:
        place = ", ".join(f"{x:g}" for x in points[piece == 1][0])
        raise InputError(
            f"{name}: it is in {count} pieces that share no nodes, one of them at ({place}). "
            "Join them with Gmsh's Coherence, or solve them apart"
        )
