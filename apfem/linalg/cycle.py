"""The multigrid cycle: smooth along lines, coarsen across them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from apfem.linalg import kernels
from apfem.linalg.bands import BandMatrix
from apfem.linalg.pairs import PairOperator
from apfem.linalg.pattern import Galerkin, Pattern
from apfem.linalg.smoother import LineSmoother
from apfem.linalg.sparse_rows import SparseRows
from apfem.runtime.halo import Halo


class Transfer:
    """The way from a level to the next, which depends only on how its lines are coupled.

    `starts` has the first of the coarser lines on each rank.
    """

    def __init__(self, fine: Pattern, P: SparseRows, starts: np.ndarray) -> None:
        self.halo = halo = Halo(P.comm, starts, P.own.indices)
        self._rows = P.own.indptr.astype(np.int32), halo.local(P.own.indices), P.own.data
        self.weights = kernels.struct("Weights", *self._rows, halo.owned, len(halo.ghosts))
        self._galerkin = Galerkin(fine, P, starts)
        self.pattern = self._galerkin.pattern

    def coarsened(self, operator: PairOperator) -> PairOperator:
        A, C = (BandMatrix(self.pattern, self._galerkin(x.bands)) for x in (operator.A, operator.C))
        return PairOperator(A, C, operator.line)


def transfers(
    finest: Pattern, interpolations: Iterable[tuple[SparseRows, np.ndarray]]
) -> list[Transfer]:
    found: list[Transfer] = []
    for P, starts in interpolations:
        found.append(Transfer(found[-1].pattern if found else finest, P, starts))
    return found


class Level:
    """A level's smoother, and the way to and from the next, whose `load` and `state` it keeps."""

    def __init__(self, smoother: LineSmoother, transfer: Transfer) -> None:
        self.smoother = smoother
        self._transfer = transfer
        shape = 2, transfer.halo.owned, smoother.operator.line.nodes
        self.load = np.empty(shape)
        self.state = np.empty(shape)

    def descend(self, load: np.ndarray, state: np.ndarray) -> None:
        A = self.smoother.operator.A
        C = self.smoother.operator.C
        nodes = state.shape[2]
        self.smoother.start(load, state)
        self.load[:] = 0
        for_others = np.zeros((2, len(self._transfer.halo.ghosts), nodes))
        fine = A.in_c, C.in_c, self.smoother.damping, state, A.pattern.halo.gather(state, axis=1)
        coarse = self._transfer.weights, self.load, for_others
        kernels.call("restrict_residual", *fine, *coarse, np.empty(2 * nodes))
        self._transfer.halo.add_to_owners(self.load, for_others, axis=1)

    def ascend(self, load: np.ndarray, state: np.ndarray) -> None:
        ghosts = self._transfer.halo.gather(self.state, axis=1)
        kernels.call(
            "interpolate", self._transfer.weights, *state.shape[1:], self.state, ghosts, state
        )
        self.smoother.improve(load, state)


class VCycle:
    """One V(1,1) cycle from a load to a state. Its levels are Galerkin products of A and C.

    `has_nullspace` says that constants solve the homogeneous problem.
    """

    def __init__(
        self,
        operator: PairOperator,
        free: np.ndarray,
        transfers: list[Transfer],
        has_nullspace: bool,
    ) -> None:
        self.levels: list[Level] = []
        for transfer in transfers:
            if not operator.A.pattern.symmetric:
                operator = replace(operator, A=operator.A.upwinded(in_place=bool(self.levels)))
            self.levels.append(Level(LineSmoother(operator, free), transfer))
            operator = transfer.coarsened(operator)
            free = np.ones(operator.A.shape[0], dtype=bool)
        is_one_line = operator.A.pattern.starts[-1] == 1
        self.coarsest = LineSmoother(operator, free, has_nullspace and is_one_line)
        self.finest = self.levels[0].smoother.operator if self.levels else operator

    def __call__(self, load: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty_like(load) if out is None else out
        pairs = [(load, out), *((level.load, level.state) for level in self.levels)]
        steps = list(zip(self.levels, pairs, strict=False))
        for level, pair in steps:
            level.descend(*pair)
        self.coarsest.start(*pairs[-1])
        for level, pair in reversed(steps):
            level.ascend(*pair)
        return out
