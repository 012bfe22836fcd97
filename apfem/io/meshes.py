"""From a Gmsh file to a distributed mesh with its sides."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as meshes

from apfem.errors import InputError, OptionWarning, under
from apfem.geometry.mesh import LOST_GROUPS, Mesh
from apfem.geometry.mesh_check import ContactWarning
from apfem.io.links import node_pairs, paired_facets
from apfem.io.msh import SHAPES, Block, Contents, Shape, read_msh
from apfem.runtime import native
from apfem.runtime.parallel import sharing_errors

HALVES = [
    (SHAPES[2], SHAPES[3], [0, 1, 2, 0, 2, 3]),
    (SHAPES[9], SHAPES[10], [0, 1, 2, 4, 5, 8, 0, 2, 3, 8, 6, 7]),
]


@dataclass
class _Arrays:
    shape: Shape
    axes: str
    points: np.ndarray
    cells: np.ndarray
    groups: dict[int, set[frozenset[int]]]  # the corners of each group's facets
    names: dict[str, int]
    regions: dict[int, np.ndarray]  # the rows in `cells` of each group
    region_names: dict[str, int]
    periodic: list[np.ndarray]  # the pairs of nodes of each two sides
    notes: list[str]


def read_mesh(
    path: str | Path, *, axisymmetric: bool = False, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """Read a Gmsh file. Its sides and regions are the physical groups.

    A `Problem` joins the sides that `$Periodic` pairs, unless it gives them conditions.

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
    for note in data.notes:
        warnings.warn(f"{path.name}: {note}", OptionWarning, stacklevel=2)

    shape = data.shape
    degree = 1 + (shape.nodes > shape.corners)
    element = basix.ufl.element("Lagrange", shape.name, degree, shape=(shape.dim,))
    cells = np.ascontiguousarray(data.cells[:, native.gmsh_order(shape.name, shape.nodes)])
    mesh = meshes.create_mesh(comm, cells, ufl.Mesh(element), np.ascontiguousarray(data.points))

    corners = _facet_corners(mesh)
    tags = {tag: _find(group, corners) for tag, group in sorted(data.groups.items())}
    rows = mesh.topology.original_cell_index
    with under(path.name), _refusing_contact():
        domain = Mesh(
            mesh,
            tags,
            data.names,
            axisymmetric=axisymmetric,
            axes=data.axes,
            cell_tags={tag: np.flatnonzero(np.isin(rows, x)) for tag, x in data.regions.items()},
            region_names=data.region_names,
        )
    if data.periodic:
        domain.paired = paired_facets(domain, data.periodic)

    labels, facets = (
        {tag: name for name, tag in data.names.items()},
        mesh.topology.index_map(shape.dim - 1),
    )
    for tag, found in tags.items():
        if comm.allreduce(np.sum(found < facets.size_local)) < len(data.groups[tag]):
            warnings.warn(
                f"{path.name}: the group '{labels.get(tag, tag)}' has elements that are not facets "
                "of any cell, and those are left out. In Gmsh, embed a curve in its surface",
                OptionWarning,
                stacklevel=2,
            )
    return domain


def axes_in(path: Path) -> str:
    return _arrays(path.name, read_msh(path)).axes


@contextmanager
def _refusing_contact() -> Iterator[None]:
    """In a file, pieces that touch are nearly always parts that Gmsh was not told to join."""
    with warnings.catch_warnings(action="error", category=ContactWarning):
        try:
            yield
        except ContactWarning as contact:
            raise InputError(str(contact)) from None


def _facet_corners(mesh: meshes.Mesh) -> np.ndarray:
    """The rows in `points` of the corners of each local facet."""
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    facets = mesh.topology.index_map(dim)
    every = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    count = len(basix.topology(mesh.basix_cell())[dim][0])
    return mesh.geometry.input_global_indices[
        meshes.entities_to_geometry(mesh, dim, every)[:, :count]
    ]


def _find(group: set[frozenset[int]], corners: np.ndarray) -> np.ndarray:
    near = np.flatnonzero(np.isin(corners, [node for facet in group for node in facet]).all(axis=1))
    return near[[frozenset(facet) in group for facet in corners[near].tolist()]]


def _arrays(name: str, contents: Contents) -> _Arrays:
    blocks = [block for block in contents.blocks if len(block.elements)]
    if (dim := max((block.shape.dim for block in blocks), default=0)) < 2:
        raise InputError(
            f"{name}: it has no 2D or 3D cells. Once there are physical groups, Gmsh saves only "
            "their elements, so add one for the surface or the volume"
        )
    solid = [block for block in blocks if block.shape.dim == dim]
    shape, parts = _one_kind(name, solid)
    cells, rows = _distinct(parts)
    used = np.unique(cells)
    if not np.isin(used, contents.numbers).all() or not np.isfinite(contents.points).all():
        raise InputError(f"{name}: it is damaged: its cells use nodes that it does not define")
    points = contents.places(used)

    if shape == SHAPES[9] and (cut := [b.elements for b in blocks if b.shape == SHAPES[10]]):
        # The middle node moves onto the cut, which is then as straight as the cell.
        nodes = np.searchsorted(used, np.vstack(cut))
        points[nodes[:, 8]] += np.array([1, -1, 1, -1]) @ points[nodes[:, :4]] / 4

    extents = np.ptp(points, axis=0)
    axes = np.flatnonzero(extents > 1e-9 * extents.max())
    if len(axes) != dim:
        raise InputError(
            f"{name}: its {dim}D cells span {len(axes)} coordinates. For a volume, add a physical "
            "group for it, so that Gmsh saves its cells"
        )
    region_names, same = _names(contents, dim)
    regions = defaultdict(list)
    for block, its_rows in zip(solid, rows, strict=True):
        for group in block.groups:
            regions[same.get(group, group)].append(its_rows)
    names, same = _names(contents, dim - 1)
    groups: dict[int, set[frozenset[int]]] = defaultdict(set)
    for block in (block for block in blocks if block.shape.dim == dim - 1):
        corners = block.elements[:, : block.shape.corners]
        corners = np.where(np.isin(corners, used), np.searchsorted(used, corners), -1)
        for group in block.groups:
            groups[same.get(group, group)].update(map(frozenset, corners.tolist()))
    plane, cells = "".join("xyz"[i] for i in axes), np.searchsorted(used, cells)
    notes = [f"it is flat, and its plane is taken as ({', '.join(plane)})"] * (plane != "xyz"[:dim])
    notes += [f"it names groups, but none has elements. {LOST_GROUPS}"] * bool(names and not groups)
    periodic = _periodic(contents, dim - 1, used, cells[:, : shape.corners])
    if not all(map(len, periodic)):
        notes.append(
            "$Periodic pairs sides whose nodes it does not give, and those cannot be joined. "
            "Put each of them in a physical group"
        )
    cell_groups = {tag: np.concatenate(regions[tag]) for tag in sorted(regions)}, region_names
    sides = dict(groups), names
    return _Arrays(shape, plane, points[:, axes], cells, *sides, *cell_groups, periodic, notes)


def _periodic(
    contents: Contents, dim: int, used: np.ndarray, corners: np.ndarray
) -> list[np.ndarray]:
    """The pairs of each link between sides. They and the cells' corners are rows in `used`."""
    links = [link for link in contents.periodic if link.dim == dim]
    vertices = used[np.unique(corners)] if links else used
    pairs = (node_pairs(contents, link, vertices) for link in links)
    return [np.where(x < 0, -1, np.searchsorted(used, x)) for x in pairs]


def _names(contents: Contents, dim: int) -> tuple[dict[str, int], dict[int, int]]:
    """Groups of one name are one, under the first of their numbers: it by name, and by number."""
    labels = {tag: text for (d, tag), text in contents.names.items() if d == dim}
    names = {text: tag for tag, text in reversed(labels.items())}
    return names, {tag: names[text] for tag, text in labels.items()}


def _distinct(parts: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each cell once, and the rows of each part. Version 2.2 repeats a cell for each group."""
    cells = np.vstack(parts)
    _, first, which = np.unique(np.sort(cells), axis=0, return_index=True, return_inverse=True)
    rows = np.searchsorted(np.sort(first), first[which.ravel()])
    return cells[np.sort(first)], np.split(rows, np.cumsum([len(part) for part in parts[:-1]]))


def _one_kind(name: str, blocks: list[Block]) -> tuple[Shape, list[np.ndarray]]:
    """Quadrilaterals among triangles, as Gmsh's recombination leaves them, are cut in two."""
    shapes = {block.shape for block in blocks}
    for triangle, quadrilateral, halves in HALVES:
        if shapes == {triangle, quadrilateral}:
            cut = [
                b.elements[:, halves] if b.shape == quadrilateral else b.elements for b in blocks
            ]
            return triangle, [part.reshape(-1, triangle.nodes) for part in cut]
    if len(shapes) > 1:
        kinds = " and ".join(sorted(f"{shape.nodes}-node {shape.name}" for shape in shapes))
        raise InputError(f"{name}: it mixes {kinds} cells; mesh it with one kind")
    return shapes.pop(), [block.elements for block in blocks]
