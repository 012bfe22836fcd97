"""The cells of a traced mesh: the planes' triangles, and tiny ones that have a single node.

The boundary is no set of edges, but pieces of the wall that each belong to one node. Each piece has
a tiny cell, one of whose edges carries its area and normal. So conditions and fluxes work as on any
mesh. A node that is in no other cell of its rank has a tiny one too.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from apfem.runtime import garbage, native
from apfem.tracing.contacts import NODE, ON_FACE, POINT
from apfem.tracing.network import Network
from apfem.tracing.region import Region

TINY = 1e-6  # of the spacing


class Cells(NamedTuple):
    """Each has three global `nodes`, and their `corners` in (x, y, angle). Triangles come first."""

    nodes: np.ndarray
    corners: np.ndarray
    triangles: int

    @classmethod
    def of(cls, region: Region, network: Network, rank: int) -> "Cells":
        singles = np.r_[network.contacts[:, NODE], network.starts[rank] + network.lone]
        places = np.r_[network.contacts[:, POINT], network.lines.points[network.lone]]
        sizes = TINY * np.c_[region.sizes(places), np.zeros(len(places))]
        sizes *= 1 + np.arange(len(sizes))[:, None] % 4 / 4  # a node's own cells must differ
        tiny = places[:, None] + sizes[:, None] * np.eye(3, k=-1)
        nodes = np.r_[network.triangles, np.tile(singles.astype(int)[:, None], 3)]
        return cls(nodes, np.r_[network.corners, tiny], len(network.triangles))

    def mesh(
        self, comm: MPI.Comm, region: Region, order: Sequence[int], origin: float
    ) -> native.meshes.Mesh:
        """The ranks share no vertices. Only the unknowns of a space join their cells."""
        count = len(self.nodes)
        garbage.count_mesh(count)
        corners = self.corners.reshape(-1, 3)
        # A node has several vertices if it has tiny cells, or lies beside the seam of y.
        turns = np.floor((corners[:, 1] - region.wall.box[0, 1]) / (region.height or np.inf))
        keys = 3 * self.nodes.ravel() + turns.astype(int) + 1
        keys[3 * self.triangles :] = -1 - np.arange(3 * (count - self.triangles))
        _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        points = (corners[first] + [0, 0, origin])[:, np.argsort(order)]
        numbers = MPI.Intracomm(comm).scan(count) - count + np.arange(count)
        symbol = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
        vertices = native.index_map(comm, len(points))
        cells = cells.reshape(-1, 3)
        mesh = native.mesh(comm, "triangle", vertices, points, cells, numbers, symbol)
        symbol._ufl_cargo = mesh._cpp_object
        return mesh

    def scattered(self, region: Region, network: Network, seed: int) -> np.ndarray:
        """A random point of each triangle's prism, and of the wall round each contact."""
        random = np.random.default_rng(seed)
        weights = random.dirichlet(np.ones(3), len(self.nodes))
        points = np.einsum("ck,ckx->cx", weights, self.corners)
        on_wall = points[self.triangles :][: len(network.contacts)]
        sizes = region.sizes(on_wall)
        normals = region.wall.normals(network.contacts[:, ON_FACE].astype(int), on_wall)[:, :2]
        along = normals[:, ::-1] * [1, -1]
        along /= np.linalg.norm(along / sizes, axis=1, keepdims=True) + 1e-300
        on_wall[:, :2] += random.uniform(-1, 1, (len(along), 1)) * along
        points[:, 2] += region.gap * random.uniform(-0.5, 0.5, len(points))
        points[:, 2] %= region.wall.period
        if region.height:
            bottom = region.wall.box[0, 1]
            points[:, 1] = bottom + (points[:, 1] - bottom) % region.height
        points[:, :2] = points[:, :2].clip(*region.wall.box)
        return points
