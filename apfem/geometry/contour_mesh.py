"""A mesh that is cut along the contours of a function, and can be made again at another size.

A field along the contours of the function's linear interpolant has its own functions in the space
exactly. So nothing locks, and thin cells do no harm.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx import mesh as meshes

from apfem.geometry.contours import Recipe, contours
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.mesh import Mesh, outer_facets
from apfem.runtime import garbage, machine
from apfem.runtime.parallel import on_root

SIDE = "wall"
BYTES_PER_NODE = 600  # to cut the mesh and factorise, which takes 800 even at degree 1
REACH, RUN = 1e-9, 20_000  # beyond a cell, as a share of the coordinates; points at a time


class ContourMesh(Mesh):
    """An axisymmetric one. `interpolant` is the function on it, which goes by `label`, and
    `inside` is 1 within its last closed contour.
    """

    def __init__(self, recipe: Recipe, label: str, axes: Sequence[str], comm: MPI.Comm) -> None:
        spacing = max(recipe.scale * recipe.spacing, 1e-100)  # or its square would be 0
        nodes = 8 * recipe.polygon.area / spacing**2
        machine.require_room(comm, "mesh.spacing", int(min(nodes, 1e18)), 2, 2)
        machine.require_memory(comm, "mesh.spacing", f"{nodes:,.0f} nodes", BYTES_PER_NODE * nodes)
        self.recipe, self._label = recipe, label
        self.contours = on_root(comm, lambda: contours(recipe))
        surface, own = self.contours.surface, slice(None if comm.rank == 0 else 0)
        shape = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        garbage.count_mesh(len(surface.triangles) // comm.size)
        mesh = meshes.create_mesh(comm, surface.triangles[own], shape, surface.nodes[own])
        super().__init__(mesh, {1: outer_facets(mesh)}, {SIDE: 1}, axisymmetric=True, axes=axes)

        corners = mesh.geometry.input_global_indices[mesh.geometry.dofmaps[0]]
        self.interpolant = self._function(self.space(1), surface.values[corners])
        is_inside = self.contours.is_inside[corners].any(axis=1, keepdims=True)
        self.inside = self._function(fem.functionspace(mesh, ("DG", 0)), is_inside)

    @staticmethod
    def _function(space: fem.FunctionSpace, in_cells: np.ndarray) -> fem.Function:
        function = fem.Function(space)
        function.x.array[space.dofmap.list] = in_cells
        return function

    @property
    def labels(self) -> dict[str, Expr]:
        return {self._label: self.interpolant}

    def counterparts(self, other: Domain) -> dict[Expr, Expr]:
        if not (isinstance(other, ContourMesh) and other.recipe.function == self.recipe.function):
            return super().counterparts(other)
        own = {self.interpolant: other.interpolant, self.inside: other.inside}
        return super().counterparts(other) | own

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A point lies in the boxes of many thin cells, for which DOLFINx's own test is slow."""
        corners = self.coordinates_in(self.cells, self.vertices) @ [1, 1j]
        edges = np.roll(corners, -1, axis=1) - corners
        inward = np.sign((edges[:, 1:2] / edges[:, :1]).imag) * edges.conj() / np.abs(edges)
        cells, reach = np.full(len(points), -1), REACH * np.abs(self.contours.surface.nodes).max()
        for run in np.array_split(np.arange(len(points)), len(points) // RUN + 1):
            padded = np.pad(points[run], [(0, 0), (0, 1)])
            near = geometry.compute_collisions_points(self._tree, padded)
            point, cell = np.repeat(run, np.diff(near.offsets)), near.array
            depths = ((points[point] @ [1, 1j])[:, None] - corners[cell]) * inward[cell]
            held = np.flatnonzero((depth := depths.imag.min(axis=1)) > -reach)
            held = held[np.argsort(depth[held])]  # so that the deepest is written last
            cells[point[held]] = cell[held]
        return cells, points

    def rescaled(self, factor: float) -> "ContourMesh":
        """Halving its cells would not do: that adds no contours, and leaves them as crooked."""
        recipe = replace(self.recipe, scale=factor * self.recipe.scale)
        return ContourMesh(recipe, self._label, self.names, self.comm)
