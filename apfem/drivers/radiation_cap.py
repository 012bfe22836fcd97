"""Scale the radiation down, so that it takes no more than a given power.

The scale is then one more unknown of Newton's method, which can pass where the hot branch folds.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from apfem.fem.discretization import Discretization
from apfem.fem.point import Point
from apfem.model.coefficients import derivative
from apfem.runtime.parallel import total


class LinearCap(NamedTuple):
    """At one iterate, with a row to each unknown.

    `shares` of the radiation are at each node, and `slopes` say how its power changes with φ. It
    may rise by `margin`.
    """

    comm: MPI.Comm
    may_fold: bool
    margin: float = np.inf
    shares: np.ndarray = np.zeros(0)
    slopes: np.ndarray = np.zeros(0)

    @property
    def exists(self) -> bool:
        return self.margin < np.inf

    def is_exceeded_by(self, step: np.ndarray) -> bool:
        return self.exists and total(self.comm, self.slopes * step) > self.margin

    def further_loss(self) -> np.ndarray:
        return self.margin * self.shares

    def relief(self, step: np.ndarray) -> np.ndarray:
        """What the nodes lose less, as the scale falls to keep the power."""
        return total(self.comm, self.slopes * step) * self.shares


class RadiationCap:
    """`radiating` are the numbers of the unknowns that radiate, and `most` is the power."""

    def __init__(self, discretes: Sequence[Discretization]) -> None:
        self._discretes = discretes
        self._comm = discretes[0].comm
        self.radiating = [i for i, x in enumerate(discretes) if x.radiation is not None]
        self.most = np.inf

    def radiated(self, points: Sequence[Point]) -> float:
        """The power that the whole radiation would take."""
        power = 0.0
        for i in self.radiating:
            discrete = self._discretes[i]
            with discrete.at(points[i]):
                power += discrete.assembler.scalar(discrete.radiation * discrete.terms.dx)
        return power

    def ramp(self, points: Sequence[Point]) -> float:
        """The scale."""
        if self.most in (0, np.inf):
            return min(self.most, 1)
        return self.most / max(self.radiated(points), self.most)

    def linearised(self, ramp: float) -> LinearCap:
        """At the points that the discretizations hold."""
        may_fold = bool(self.radiating) and ramp > 0
        if self.most in (0, np.inf):
            return LinearCap(self._comm, may_fold)
        size = self._discretes[0].V.dofmap.index_map.size_local
        losses, slopes = np.zeros((2, len(self._discretes), size))
        for i in self.radiating:
            discrete = self._discretes[i]
            slope = derivative(discrete.radiation, discrete.domain.unknown)
            for rows, density in (losses, discrete.radiation), (slopes, slope):
                form = density * discrete.v * discrete.terms.dx
                rows[i] = np.nan_to_num(discrete.assembler.vector(form, discrete.V))
        power = total(self._comm, losses)
        if not power > 0:
            return LinearCap(self._comm, may_fold)
        margin = max(self.most - ramp * power, 0)
        return LinearCap(self._comm, may_fold, margin, losses / power, ramp * slopes)
