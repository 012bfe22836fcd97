"""Gmsh files of squares and cubes, whose nodes are numbered at random."""

from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from helpers import WORLD

import apfem

# Gmsh's types of the cell and of its facet, and the order in which it lists their corners.
KINDS = {
    "triangle": (2, 1, [0, 1, 2], [0, 1]),
    "quadrilateral": (3, 1, [0, 1, 3, 2], [0, 1]),
    "tetrahedron": (4, 2, [0, 1, 2, 3], [0, 1, 2]),
    "hexahedron": (5, 3, [0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 3, 2]),
}


class Box(NamedTuple):
    """Its sides are `x_min` and so on, with `name` before them."""

    cells: int
    periodic: str = ""
    corner: tuple = (0, 0)
    size: float = 1.0
    name: str = ""


def boxes(folder, *parts, kind="triangle", edit=lambda text: text):
    WORLD.Barrier()
    if WORLD.rank == 0:
        (folder / "boxes.msh").write_text(edit(_text(parts, kind)))
    WORLD.Barrier()
    return apfem.read_mesh(folder / "boxes.msh")


def _text(parts, kind):
    cell_type, facet_type, cell_order, facet_order = KINDS[kind]
    names, nodes, elements, links = [], [], [], []

    def add_group(dim, name, gmsh_type, rows):
        names.append(f'{dim} {len(names) + 1} "{name}"')
        for row in rows:
            elements.append(_line(len(elements) + 1, gmsh_type, 2, len(names), len(names), *row))

    for box in parts:
        mesh = _unit_box(kind, box.cells)
        dim, x = mesh.topology.dim, mesh.geometry.x
        numbers = len(nodes) + 1 + np.random.default_rng(0).permutation(len(x))
        places = box.size * x + [*box.corner, 0]
        nodes += [_line(number, *place) for number, place in zip(numbers, places, strict=True)]
        add_group(
            dim, f"{box.name}cells", cell_type, numbers[mesh.geometry.dofmaps[0][:, cell_order]]
        )
        outer = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] > -1)
        facets = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, outer)[:, facet_order]
        for i, axis in enumerate("xyz"[:dim]):
            ends = []
            for end, suffix in enumerate(("min", "max")):
                on_it = facets[np.isclose(x[facets, i], end).all(axis=1)]
                add_group(dim - 1, f"{box.name}{axis}_{suffix}", facet_type, numbers[on_it])
                on_it = np.unique(on_it)
                ends.append(numbers[on_it[np.lexsort(x[on_it].round(9).T)]])
            if axis in box.periodic:
                head = [_line(dim - 1, len(names), len(names) - 1), str(len(ends[0]))]
                links.append("\n".join([*head, *map(_line, ends[1], ends[0])]))
    sections = {"PhysicalNames": names, "Nodes": nodes, "Elements": elements, "Periodic": links}
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


def _unit_box(kind, cells):
    cell = dolfinx.mesh.CellType[kind]
    if kind.endswith("hedron"):
        return dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, cells, cells, cells, cell)
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells, cell)


def _line(*numbers):
    return " ".join(map(str, numbers))
