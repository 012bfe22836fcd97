"""The limited conduction j = f / (1 + |f| / q), for f = k ∇∥φ, by its tangent at f = g q:

    j = k ∇∥φ / (1 + |g|)² + q w |w|,    w = g / (1 + |g|).

That is a conductivity and a drive, which every scheme takes. The field g is renewed in each
nonlinear iteration, and an error in it changes j only at second order.

A monotone scheme takes the secant j = k ∇∥φ / (1 + |g|) instead, since the drive would draw heat
from a cold node beside a warm one.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from apfem.geometry.domain import Domain, Expr

MOST_EXCESS = 1e40


class Limiter(NamedTuple):
    """`excess` is g."""

    limit: Expr
    excess: Expr
    is_tangent: bool = True

    @classmethod
    def none(cls) -> "Limiter":
        return cls(ufl.zero(), ufl.zero())

    @property
    def secant(self) -> Expr:
        """j / f."""
        return 1 / (1 + abs(self.excess))

    @property
    def derating(self) -> Expr:
        """dj / df, as the scheme takes it."""
        return self.secant**2 if self.is_tangent else self.secant

    @property
    def offset(self) -> Expr:
        if not self.is_tangent:
            return ufl.zero()
        return self.limit * self.excess * abs(self.excess) * self.derating


def space_of_excess(domain: Domain, degree: int) -> fem.FunctionSpace:
    """That of the slope."""
    return domain.space(1) if domain.is_lumped else domain.polynomial_space(degree - 1)


def renewed(last: np.ndarray, slope: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next g, from a solve's f / q and j / q. Also by how much that j exceeds the limited one.

    The solve gives a slope and a flux, each of which calls for its own g. Where sources set the
    flux, the slope's may overshoot wildly, and where given values set the slope, the flux's may.
    The one that is nearer to the last g never does.
    """
    of_flux = flux / np.maximum(1 - np.abs(flux), 1 / MOST_EXCESS)
    return np.median([last, slope, of_flux], axis=0), flux - slope / (1 + np.abs(slope))
