"""Solve a network whose strong conductances form chains, at any ratio of strong to weak.

The matrix is L − N. L has the chains and the diagonal, and is inverted exactly. N has the weak
couplings. The iteration sees only L⁻¹N, in which the ratio does not appear. Algebraic multigrid
corrects it, on pieces of the chains that are short enough to have about one value each.
"""

from petsc4py import PETSc

import numpy as np

from apfem.linalg import kernels
from apfem.linalg.matrices import from_entries, times
from apfem.linalg.options import Options
from apfem.runtime import clock
from apfem.runtime.halo import starts_of

FIXED = 1e200  # the conductance to ground of a node that is held at 0
PIECE = 0.5  # of the length over which a chain evens out its values
SHIFT = 1e-10  # of the diagonal, which keeps the multigrid's matrix regular
PRESETS: dict[str, str | float] = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.25,
}


class Chains:
    """This rank's. `links` joins each node to the next, and a chain's last node to its first.

    `starts` has each chain's first node.
    """

    def __init__(self, starts: np.ndarray, links: np.ndarray, ground: np.ndarray) -> None:
        self.starts = starts
        self.links = links
        self.counts = np.diff(starts, append=len(links))
        self.ends = starts + self.counts - 1
        self._open = links.copy()
        self._open[self.ends] = 0
        self._seen = np.empty(len(links))
        kernels.call("chains_factor", len(links), ground, self._open, self._seen)

        # A closed chain is cut open, and then gets the flux through the cut that closes it.
        is_closed = links[self.ends] > 0
        self.resistances = np.divide(1, links, out=np.zeros(len(links)), where=links > 0)
        unit = np.zeros(len(links))
        unit[starts] += is_closed
        unit[self.ends] -= is_closed
        self._values, self._fluxes = self._solved_open(unit)
        self._fluxes[self.ends] = is_closed
        drops = self.totals(self._fluxes * self.resistances)
        self._closing = np.divide(-1, drops, out=np.zeros(len(drops)), where=is_closed)

    def solve(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the flux in each link, which keeps its digits however strong that is."""
        values, fluxes = self._solved_open(load)
        through_cuts = np.repeat(
            self._closing * self.totals(fluxes * self.resistances), self.counts
        )
        return values + through_cuts * self._values, fluxes + through_cuts * self._fluxes

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts) if len(values) else values

    def before(self, values: np.ndarray) -> np.ndarray:
        """At each node, the sum over the earlier nodes of its chain."""
        sums = np.empty(len(values))
        kernels.call("chains_sums", len(values), self._open, values, sums)
        return sums

    def losses(self, fluxes: np.ndarray) -> np.ndarray:
        """Of each node."""
        gains = np.roll(fluxes, 1)
        gains[self.starts] = fluxes[self.ends]
        return fluxes - gains

    def _solved_open(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = np.array(load, dtype=float)
        fluxes = np.empty_like(values)
        kernels.call("chains_solve", len(values), self._seen, self._open, values, fluxes)
        return values, fluxes


class ChainSystem:
    """`weak` is N, and `diagonal` has all that each node loses by N and to ground.

    Fixed nodes are 0, and are ends of their chains.
    """

    def __init__(
        self,
        starts: np.ndarray,
        links: np.ndarray,
        weak: PETSc.Mat,
        diagonal: np.ndarray,
        fixed: np.ndarray,
        options: Options,
    ) -> None:
        self.weak = weak
        self.chains = Chains(starts, links, np.where(fixed, FIXED, diagonal + 1 / FIXED))
        self._fixed = fixed
        self._options = options
        self._prefix = Options.new_prefix()
        self._P, self.coarse = self._on_pieces(diagonal)
        self._pc = PETSc.PC().create(weak.comm)
        self._pc.setOptionsPrefix(self._prefix)
        self._pc.setOperators(self.coarse)
        if self.coarse.getSize()[0]:
            with options.applied(self._prefix, PRESETS), clock.phase("solve"):
                self._pc.setFromOptions()
                self._pc.setUp()

    def swept(self, x: np.ndarray, load: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's values and fluxes, if the others have the values x."""
        values, fluxes = self.chains.solve(load + times(self.weak, x))
        values[self._fixed] = 0
        return values, fluxes

    def correction(self, x: np.ndarray, load: np.ndarray | float) -> np.ndarray:
        """By a sweep, the multigrid on what that leaves of the load, and another sweep."""
        swept, _ = self.swept(x, load)
        residual = times(self._P, times(self.weak, swept - x), transpose=True)
        b, coarse = self.coarse.createVecs()
        b.array[:] = residual
        if self.coarse.getSize()[0]:
            self._pc.apply(b, coarse)
        return self.swept(swept + times(self._P, coarse.array), load)[0] - x

    def _on_pieces(self, diagonal: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The matrix that gives each node its piece's value, and that of the pieces."""
        chains, free = self.chains, np.flatnonzero(~self._fixed)
        comm = self.weak.comm.tompi4py()
        ground = np.where(self._fixed, 0, diagonal)
        leaks = (ground + np.roll(ground, -1)) / 2
        lengths = np.sqrt(chains.resistances * leaks).clip(0, 2 * PIECE)
        whole = np.repeat(chains.totals(lengths), chains.counts) + 1e-300
        within = np.floor(chains.before(lengths) / whole * np.ceil(whole / PIECE) * (1 - 1e-9))
        of_chain = np.repeat(np.arange(len(chains.starts)), chains.counts)
        is_first = np.diff(within[free], prepend=-1) != 0
        is_first |= np.diff(of_chain[free], prepend=-1) > 0
        pieces = np.cumsum(is_first) - 1
        count = int(is_first.sum())
        first = starts_of(comm, count)[comm.rank]
        P = from_entries(comm, (len(ground), count), free, first + pieces, np.ones(len(free)))

        # Along a chain, pieces are joined by the resistance between their centres.
        places = chains.before(chains.resistances)
        weights = ground[free] + 1e-300
        centres = np.bincount(pieces, weights * places[free]) / np.bincount(pieces, weights)
        chain = of_chain[free[is_first]]
        is_last = np.diff(chain, append=-1) != 0
        heads = np.flatnonzero(np.diff(chain, prepend=-1) != 0)
        following = np.arange(1, count + 1)
        following[is_last] = heads
        total = chains.totals(chains.resistances)[chain]
        resistances = centres[following] - centres + is_last * total
        is_joined = ~is_last | (chains.links[chains.ends[chain]] > 0)
        is_joined &= following != np.arange(count)
        one, other = np.flatnonzero(is_joined), following[is_joined]
        links = 1 / resistances[is_joined]

        own = (1 + SHIFT) * np.bincount(pieces, ground[free], count)
        own[own == 0] = 1 / FIXED**0.5  # of a chain that nothing is joined to
        held_first = heads[self._fixed[chains.starts[chain[heads]]]]
        held_last = np.flatnonzero(is_last & self._fixed[chains.ends[chain]])
        own[held_first] += 1 / centres[held_first]
        own[held_last] += 1 / (total - centres)[held_last].clip(1e-16 * total[held_last])
        rows = np.r_[np.arange(count), one, other, one, other]
        columns = first + np.r_[np.arange(count), one, other, other, one]
        values = np.r_[own, links, links, -links, -links]
        matrix = from_entries(comm, (count, count), rows, columns, values)
        matrix.axpy(-1, self.weak.ptap(P))
        return P, matrix
