"""One rank's share of a region: its lines, the triangles across them, and its wall."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from apfem.errors import InputError
from apfem.runtime.parallel import sharing_errors
from apfem.tracing.contacts import NODE, SHARE, end_contacts, rim_contacts
from apfem.tracing.cover import FACE, PLANE, Lines, lines_in
from apfem.tracing.planes import Rim, areas, rim_of, triangles_of
from apfem.tracing.region import Region

ENDLESS = 1e30  # the length of a line that does not end


class Network(NamedTuple):
    """Nodes are numbered through all ranks, and a node on a rim counts as a line.

    Attributes:
        lines: This rank's own.
        tubes: The magnetic flux that each of them stands for, in all periods together.
        starts: Each rank's first node, and then the number of all.
        triangles: The corners' nodes.
        corners: Their points, in which a periodic y is not wrapped.
        weights: Of the corners in an integral. A rim's node has none, since nothing would carry
            its heat along the field.
        contacts: A row to each piece of the wall that belongs to a node.
        lone: This rank's nodes that are no corner of its triangles.
    """

    lines: Lines
    tubes: np.ndarray
    starts: np.ndarray
    triangles: np.ndarray
    corners: np.ndarray
    weights: np.ndarray
    contacts: np.ndarray
    lone: np.ndarray

    def lines_of_contacts(self, comm: MPI.Comm) -> np.ndarray:
        """Each is known by the number of its first node."""
        first = self.starts[comm.rank]
        nodes = self.contacts[:, NODE].astype(int) - first
        return first + self.lines.on_nodes(self.lines.starts)[nodes]

    def connection_lengths(self, links: np.ndarray) -> np.ndarray:
        """At each node, its line's length from wall to wall, given that of each link."""
        lines = self.lines
        ends = lines.totals((lines.nodes[:, FACE] >= 0).astype(int))
        return lines.on_nodes(
            np.where((ends == 2) | (lines.counts == 1), lines.totals(links), ENDLESS)
        )


class Plane(NamedTuple):
    """`nodes` are those of the lines. `triangles` count through them, and then through the rim."""

    nodes: np.ndarray
    rim: Rim
    triangles: np.ndarray
    turns: np.ndarray


def network_in(region: Region, comm: MPI.Comm) -> Network:
    """Each plane is triangulated by one rank, which hands its triangles to their nodes' owners."""
    traced = lines_in(region, comm)
    if not len(traced.starts):
        raise InputError("mesh.spacing: it is too large for any field line to start in the domain")
    own_planes = range(comm.rank, len(region.angles), comm.size)
    with sharing_errors(comm):
        planes = {number: _plane(region, traced, number) for number in own_planes}
    lines, firsts = _with_rims(traced, comm.allgather({n: x.rim for n, x in planes.items()}))
    triangles, corners, on_rims = _joined(region, lines, planes, firsts)

    is_on_line = triangles < len(traced.nodes)
    weights = 3 * is_on_line / is_on_line.sum(axis=1, keepdims=True)
    shares = weights * areas(corners)[:, None] / 3
    node_areas = comm.allreduce(np.bincount(triangles.ravel(), shares.ravel(), len(lines.nodes)))
    uses = comm.allreduce(np.bincount(triangles.ravel(), minlength=len(lines.nodes)))
    is_used = (uses[lines.starts] > 0) | (lines.starts < len(traced.nodes))
    chosen, bounds = _shared_out(region, lines, np.flatnonzero(is_used), comm.size)
    ordered, places = lines.only(chosen)
    numbers = np.full(len(lines.nodes), -1)
    numbers[places] = np.arange(len(places))
    starts = np.append(ordered.starts, len(places))[bounds]
    own, own_places = lines.only(chosen[slice(*bounds[comm.rank : comm.rank + 2])])
    tubes = _tubes(region, own, node_areas[own_places])

    # A node lies between the other two corners of one triangle on its left, and one on its right.
    middles = np.argsort(corners[:, :, 1], axis=1, kind="stable")[:, 1:2]
    triangles = numbers[triangles]
    holders = np.take_along_axis(triangles, middles, axis=1)[:, 0]
    holders, *cells = _to_owners(comm, starts, holders, triangles, corners, weights)
    on_rims[:, NODE] = numbers[on_rims[:, NODE].astype(int)]
    on_rims = on_rims[on_rims[:, NODE] >= 0]
    _, on_rims = _to_owners(comm, starts, on_rims[:, NODE], on_rims)
    contacts = np.r_[end_contacts(region, own, tubes, starts[comm.rank]), on_rims]
    held = np.r_[holders, contacts[:, NODE]].astype(int) - starts[comm.rank]
    lone = np.flatnonzero(np.bincount(held, minlength=len(own.nodes)) == 0)
    triangles, corners, weights = cells
    return Network(own, tubes, starts, triangles, corners, weights, contacts, lone)


def _plane(region: Region, lines: Lines, number: int) -> Plane:
    nodes = np.flatnonzero(lines.nodes[:, PLANE] == number)
    rim = rim_of(region, region.angles[number])
    points = np.r_[lines.points[nodes], rim.points]
    return Plane(nodes, rim, *triangles_of(region, points, len(nodes)))


def _with_rims(lines: Lines, of_ranks: list[dict[int, Rim]]) -> tuple[Lines, dict[int, int]]:
    """With the first node of each plane's rim."""
    rims = dict(sorted(pair for rims in of_ranks for pair in rims.items()))
    parts = [lines.nodes]
    firsts = {}
    for plane, rim in rims.items():
        firsts[plane] = sum(map(len, parts))
        parts.append(np.c_[rim.points, np.tile([0, plane, -1], (len(rim.points), 1))])
    nodes = np.concatenate(parts)
    return Lines(nodes, np.r_[lines.starts, len(lines.nodes) : len(nodes)]), firsts


def _joined(
    region: Region, lines: Lines, planes: dict[int, Plane], firsts: dict[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The triangles of this rank's planes, their corners, and the contacts of their rims."""
    triangles = [np.zeros((0, 3), dtype=int)]
    turns = [np.zeros((0, 3), dtype=int)]
    contacts = [np.zeros((0, SHARE + 1))]
    for number, plane in planes.items():
        nodes = np.r_[plane.nodes, firsts[number] + np.arange(len(plane.rim.points))]
        triangles.append(nodes[plane.triangles])
        turns.append(plane.turns)
        contacts.append(rim_contacts(region, plane.rim, firsts[number]))
    corners = lines.points[np.concatenate(triangles)]
    corners[:, :, 1] += region.height * np.concatenate(turns)
    return np.concatenate(triangles), corners, np.concatenate(contacts)


def _shared_out(
    region: Region, lines: Lines, chosen: np.ndarray, ranks: int
) -> tuple[np.ndarray, np.ndarray]:
    """The chosen lines from the inside out, and each rank's first among them."""
    depths = lines.totals(region.depth(lines.points)) / lines.counts
    chosen = chosen[np.argsort(depths[chosen], kind="stable")]
    counts = lines.counts[chosen]
    middles = np.cumsum(counts) - counts / 2
    return chosen, np.searchsorted(middles, np.linspace(0, counts.sum(), ranks + 1))


def _tubes(region: Region, lines: Lines, node_areas: np.ndarray) -> np.ndarray:
    """The mean over each line's nodes of the flux through their areas."""
    through = np.abs(region.tracer.field(lines.points)[:, 2])
    least = 1e-6 * region.sizes(lines.points).prod(axis=1)  # for a line in a crevice
    is_on_plane = lines.nodes[:, PLANE] >= 0
    fluxes = is_on_plane * through * np.maximum(node_areas, least)
    return region.copies * lines.totals(fluxes) / lines.totals(is_on_plane.astype(float))


def _to_owners(
    comm: MPI.Comm, starts: np.ndarray, nodes: np.ndarray, *arrays: np.ndarray
) -> list[np.ndarray]:
    """Send each row to its node's owner. They are in the order of their nodes, which lead them."""
    if comm.size > 1:
        owners = np.searchsorted(starts, nodes, side="right") - 1
        nodes, *received = (
            np.concatenate(comm.alltoall([array[owners == rank] for rank in range(comm.size)]))
            for array in (nodes, *arrays)
        )
        arrays = tuple(received)
    order = np.argsort(nodes, kind="stable")
    return [array[order] for array in (nodes, *arrays)]
