"""Fill a region with field lines: start one wherever a plane has no node nearby.

A line ends on the wall, or is closed when it returns near its seed. The ranks trace a batch of
seeds together, and keep the lines in the seeds' order. So they find the lines that one rank would.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from apfem.runtime.parallel import everywhere
from apfem.tracing import kernels
from apfem.tracing.region import Region

SEEDS = 3  # that are tried on each square of the spacing
LONGEST = 2000  # periods on either side of a seed, after which a line is cut; more if finer
BATCH = 32  # lines are kept for each that is traced in the next batch, so that few are in vain
MOST_BINS = 2**22
SAMPLES = 20_000
CROWDING = 4  # nodes on a square of the spacing, since lines pass near one another elsewhere

X, Y, ANGLE, GAP, PLANE, FACE = range(6)  # the columns of a node, as in lines.c


class Lines(NamedTuple):
    """`nodes` has a row to each node, line after line, and `starts` the first of each line.

    A node's gap is the angle to the next. That of a line's last leads back to its first, or is 0.
    """

    nodes: np.ndarray
    starts: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return self.nodes[:, :GAP]

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.nodes))

    @property
    def following(self) -> np.ndarray:
        """Each node's next one. A line's last has its first."""
        following = np.arange(1, len(self.nodes) + 1)
        following[self.starts + self.counts - 1] = self.starts
        return following

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Over each line."""
        return np.add.reduceat(values, self.starts) if len(values) else values

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """From one value to each line."""
        return np.repeat(values, self.counts)

    def only(self, chosen: np.ndarray) -> tuple["Lines", np.ndarray]:
        """The lines of these numbers in this order, and the places that their nodes had."""
        counts = self.counts[chosen]
        starts = np.cumsum(counts) - counts
        places = np.repeat(self.starts[chosen] - starts, counts) + np.arange(counts.sum())
        return Lines(self.nodes[places], starts), places


def expected_nodes(region: Region) -> int:
    """Roughly, without tracing."""
    wall = region.wall
    low, high = np.c_[wall.box, [0, wall.period]]
    points = np.random.default_rng(0).uniform(low, high, (SAMPLES, 3))
    squares = (1 / region.sizes(points[wall.contains(points)]).prod(axis=1)).sum() / SAMPLES
    return int(min(CROWDING * len(region.angles) * np.ptp(wall.box, axis=0).prod() * squares, 1e18))


def seeds_in(region: Region) -> np.ndarray:
    """Rows of (x, y, plane, spacing along x, along y), in a random but fixed order."""
    random = np.random.default_rng(0)
    seeds = []
    for plane, angle in enumerate(region.angles):
        corners, widths = _boxes(region, angle)
        places = corners + widths * random.random(corners.shape)
        points = np.c_[places, np.full(len(places), angle)]
        sizes = region.sizes(points)
        is_kept = random.random(len(points)) < SEEDS * (widths / sizes).prod(axis=1)
        is_kept[is_kept] = region.wall.contains(points[is_kept])
        seeds.append(np.c_[places, np.full(len(places), plane), sizes][is_kept])
    return random.permutation(np.concatenate(seeds))


def _boxes(region: Region, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The corners and widths of boxes that fill a plane, each with room for one seed at most."""
    corners = region.wall.box[:1]
    widths = np.diff(region.wall.box, axis=0)
    done = []
    while len(corners):
        centres = np.c_[corners + widths / 2, np.full(len(corners), angle)]
        excess = widths * SEEDS**0.5 / region.sizes(centres)
        is_done = excess.max(axis=1) <= 1
        done.append((corners[is_done], widths[is_done]))
        is_cut = np.eye(2)[excess[~is_done].argmax(axis=1)]
        corners, widths = corners[~is_done], widths[~is_done] / (1 + is_cut)
        corners, widths = np.r_[corners, corners + is_cut * widths], np.r_[widths, widths]
    return np.concatenate([x for x, _ in done]), np.concatenate([x for _, x in done])


class Cover:
    """The lines so far. Every rank has all their nodes' places, but traces only its share."""

    def __init__(self, region: Region, comm: MPI.Comm, bin_size: np.ndarray) -> None:
        self._region = region
        self._comm = comm
        self._planes = len(region.angles)
        extent = np.ptp(region.wall.box, axis=0)
        bins = np.ceil(extent / bin_size)
        bins = np.ceil(bins * min(1, MOST_BINS / self._planes / bins.prod()) ** 0.5).astype(int)
        self._layout = *bins.tolist(), *region.wall.box[0], *(bins / extent), region.height
        self._first = np.full(self._planes * bins.prod(), -1, np.int32)
        self._next = np.empty(0, np.int32)
        self._nodes = np.empty((0, FACE + 1))
        self._size = 0
        self._counts: list[np.ndarray] = []
        self._lines = 0

    @property
    def lines(self) -> Lines:
        counts = np.concatenate([np.zeros(0, int), *self._counts])
        return Lines(self._nodes[: self._size], np.cumsum(counts) - counts)

    def add(self, seeds: np.ndarray) -> None:
        """A line through each seed in turn, unless a node lies within its spacing by then."""
        comm = self._comm
        while len(seeds):
            wanted = max(comm.size, self._lines // BATCH)
            found = np.full(wanted, -1, np.int32)
            kernels.call("seeds_uncovered", self._in_c, len(seeds), seeds, wanted, found)
            found = found[found >= 0]
            if not len(found):
                return
            batch = seeds[found]
            nodes, counts = self._traced(np.array_split(batch, comm.size)[comm.rank])
            self._keep(batch, everywhere(comm, nodes), everywhere(comm, counts))
            seeds = seeds[found[-1] + 1 :]

    @property
    def _in_c(self) -> object:
        return kernels.struct("Cover", self._first, self._next, self._nodes, *self._layout)

    def _traced(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        most = round(LONGEST / self._region.scale) * self._planes
        work = np.empty((2 * most, FACE + 1))
        counts = np.zeros(len(seeds), np.int32)
        parts = [work[:0]]
        while not counts.all():
            done = np.count_nonzero(counts)
            found = np.empty((8 * most, FACE + 1))
            rest = len(seeds) - done, seeds[done:], self._planes, most
            arrays = len(found), found, work, counts[done:]
            kernels.call("lines_follow", self._region.tracer.in_c, self._in_c, *rest, *arrays)
            parts.append(found[: counts[done:].sum()])
        return np.concatenate(parts), counts

    def _keep(self, seeds: np.ndarray, nodes: np.ndarray, counts: np.ndarray) -> None:
        needed = self._size + len(nodes)
        if needed > len(self._nodes):
            self._nodes = np.resize(self._nodes, (needed * 3 // 2, FACE + 1))
            self._next = np.resize(self._next, len(self._nodes))
        kernels.call("lines_keep", self._in_c, self._size, len(seeds), seeds, nodes, counts)
        self._counts.append(counts[counts > 0])
        self._size += int(counts.sum())
        self._lines += len(self._counts[-1])


def lines_in(region: Region, comm: MPI.Comm) -> Lines:
    seeds = seeds_in(region)
    cover = Cover(region, comm, np.quantile(seeds[:, 3:], 0.25, axis=0))
    cover.add(seeds)
    return cover.lines
