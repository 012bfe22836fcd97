"""The multigrid cycle: smooth along lines, coarsen across them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from apfem.linalg.bands import BandMatrix
from apfem.linalg.direct import Factors
from apfem.linalg.options import Options
from apfem.linalg.pairs import PairOperator
from apfem.linalg.rows import Combination
from apfem.linalg.smoother import LineSmoother


class Level(NamedTuple):
    operator: PairOperator
    smooth: LineSmoother
    restrict: Combination
    interpolate: Combination


class VCycle:
    """One V(1,1) cycle from a load to a state. Its levels are Galerkin products of A and C.

    `floating` says that constants solve the homogeneous problem.
    """

    def __init__(
        self,
        operator: PairOperator,
        free: np.ndarray,
        interpolations: Iterable[tuple[sparse.csr_array, np.ndarray]],
        floating: bool,
        symmetric: bool,
    ) -> None:
        self.levels: list[Level] = []
        comm, fine = operator.comm, operator.A.pattern
        for P, starts in interpolations:
            if not symmetric:
                operator = replace(operator, A=operator.A.upwinded())
            coarse, galerkin = fine.coarsened(P, starts)
            restrict = Combination(comm, P.T.tocsr()[coarse.mine], fine.starts)
            interpolate = Combination(comm, P[fine.mine], starts)
            self.levels.append(Level(operator, LineSmoother(operator, free), restrict, interpolate))
            A, C = (BandMatrix(coarse, galerkin(M.bands)) for M in (operator.A, operator.C))
            operator, fine = PairOperator(A, C, operator.line), coarse
            free = np.ones(coarse.halo.owned, dtype=bool)
        self.coarsest = LineSmoother(operator, free, floating and fine.size == 1)

    def __call__(self, load: np.ndarray, depth: int = 0) -> np.ndarray:
        if depth == len(self.levels):
            return self.coarsest(load)
        operator, smooth, restrict, interpolate = self.levels[depth]
        state = smooth(load)
        coarse_load = np.stack([restrict(part) for part in operator.residual(load, state)])
        for part, correction in zip(state, self(coarse_load, depth + 1), strict=True):
            part += interpolate(correction)
        return smooth(load, state)


class LimitFirst:
    """A cycle preceded by an exact solve of the line-integrated equation.

    Wherever the field conducts strongly this leaves the cycle little to do for φ, however
    strong the Hall term is. Its matrix is only as large as a cross-section.
    """

    def __init__(self, operator: PairOperator, fixed: np.ndarray, cycle: VCycle) -> None:
        self.operator, self.cycle = operator, cycle
        self.limit = Factors(operator.A.integrated(), fixed, Options(), False, 2)

    def __call__(self, load: np.ndarray) -> np.ndarray:
        mean = np.repeat(self.limit.solve(load[0].sum(axis=1))[:, None], load.shape[2], axis=1)
        state = self.cycle(np.stack([self.operator.A.times(mean, taken_from=load[0]), load[1]]))
        state[0] += mean
        return state
