"""Where a problem is linearised, and a right side there."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from apfem.geometry.domain import Expr


@dataclass(frozen=True, eq=False)
class Point:
    """Where a problem is linearised. Arrays are on this rank's nodes, and are never changed.

    Attributes:
        time: That of a stage of a time step, in which ∂φ/∂t = `rate` (φ − `base`).
        iterate: The φ at which a nonlinear problem's coefficients are taken.
        named: Those of several unknowns, by their names.
        excess: For a flux limit, that of `Limiter`.
        ramp: The share of the radiation that acts.
        resolved: For Newton's method, that of `rows.Newton`. Without it the method is Picard's.
        is_near: The iterate is close to the one before, so a scheme may keep what it chose there.
        goal: A relative error for an iterative scheme to reach, if rounding lets it.
    """

    time: float = 0.0
    rate: float = 0.0
    base: np.ndarray | None = None
    iterate: np.ndarray | None = None
    named: Mapping[str, np.ndarray] = field(default_factory=dict)
    excess: np.ndarray | None = None
    ramp: float = 1.0
    resolved: np.ndarray | None = None
    is_near: bool = False
    goal: float = 1.0

    def has_values_of(self, other: "Point") -> bool:
        return all(x is getattr(other, name) for name, x in vars(self).items() if name != "goal")


@dataclass(frozen=True, eq=False)
class Load:
    """A right side, in the three parts that a scheme must keep apart.

    Attributes:
        nodal: The integral against each test function, without the parallel part.
        given: The values at the fixed nodes, with zero elsewhere.
        parallel: Fluxes that are driven along the field. Each loads a node by ∫ flux ∇∥v.
        point: Where those fluxes are evaluated; by default, where the operator was prepared.
        is_correction: It is none of the problem's, so a scheme must not choose its method by it.
    """

    nodal: np.ndarray
    given: np.ndarray
    parallel: tuple[Expr, ...] = ()
    point: Point | None = None
    is_correction: bool = False
