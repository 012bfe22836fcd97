"""The limited conduction j = f / (1 + |f| / q), for f = k ∇∥φ, by its tangent at f = g q:

    j = k ∇∥φ / (1 + |g|)² + q w |w|,    w = g / (1 + |g|).

That is a conductivity and a drive, which every scheme takes. The field g is renewed in each
nonlinear iteration, and an error in it changes j only at second order.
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

    @classmethod
    def none(cls) -> "Limiter":
        return cls(ufl.zero(), ufl.zero())

    @property
    def secant(self) -> Expr:
        """j / f."""
        return 1 / (1 + abs(self.excess))

    @property
    def derating(self) -> Expr:
        """dj / df."""
        return self.secant**2

    @property
    def offset(self) -> Expr:
        return self.limit * self.excess * abs(self.excess) * self.derating


def space_of_excess(domain: Domain, degree: int) -> fem.FunctionSpace:
    """That of the slope."""
    return domain.space(1) if domain.is_lumped else domain.polynomial_space(degree - 1)


def renewed(excess: np.ndarray, conducted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next g, from what the tangent's conductivity has `conducted`, over q. Also by how much
    the tangent's flux exceeds the limited one, over q.

    The solve gives a slope and a flux, each of which calls for its own g. Where sources set the
    flux, the slope's may overshoot wildly, and where given values set the slope, the flux's may.
    The one that is nearer to the last g never does.
    """
    last = _saturation(excess)
    of_slope = conducted * (1 + np.abs(excess)) ** 2
    flux = conducted + last * np.abs(last)
    of_flux = flux / np.maximum(1 - np.abs(flux), 1 / MOST_EXCESS)
    return np.median([excess, of_slope, of_flux], axis=0), flux - _saturation(of_slope)


def _saturation(excess: np.ndarray) -> np.ndarray:
    return excess / (1 + np.abs(excess))
