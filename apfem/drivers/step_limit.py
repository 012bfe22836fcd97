"""Shorten a nonlinear step, node by node, to where the linearisation still means something.

With a conductivity of φ^(5/2), one step from a cold start overshoots by many decades, and
Newton's method would need dozens more to come back.
"""

from dataclasses import replace

import numpy as np
import ufl

from apfem.errors import InputError
from apfem.fem.discretization import Discretization
from apfem.fem.point import Point
from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs
from apfem.model.mirror import MOST_UNDERSHOOT
from apfem.model.sampled import sampled_in
from apfem.runtime.parallel import anywhere, largest

MOST_RATIO = 30  # by which a coefficient may change in one step
MOST_HALVINGS = 128
BISECTIONS = 9
DEEPENING = 4  # the factor by which a node's distance below a lower bound may grow in one step
FAINT = 1e-5  # of the range of φ. So near to a lower bound, any step is safe.


class StepLimit:
    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        terms = discrete.terms

        def uses_phi(coefficient: Expr) -> bool:
            return discrete.domain.unknown in inputs([coefficient])

        conductivities = [*filter(uses_phi, [terms.conductivity, terms.least_across])]
        # The rate of an exchange may change as it likes, since it moves only the difference.
        rates = [row.coefficient for row in terms.sinks if row.side or not discrete.others]
        rates = [rate for rate in rates if uses_phi(rate) and _exists_at_nodes(rate)]
        self._watched = conductivities + rates
        # The rate of a loss may fall to zero.
        self._least_ratio = np.r_[[1 / MOST_RATIO] * len(conductivities), [0] * len(rates)]

    def __call__(self, point: Point, step: np.ndarray) -> np.ndarray:
        """The step from the point's iterate, shortened."""
        if not self._watched:
            return step
        assert point.iterate is not None
        least, step = self._near_bound(point, step)
        before = self._coefficients(replace(point, iterate=point.iterate.clip(least)))
        is_watched = np.isfinite(before) & (before > 0) & ~self._discrete.given.fixed[:, None]

        def is_safe(halvings: np.ndarray | float) -> np.ndarray:
            iterate = (point.iterate + step * 0.5**halvings).clip(least)
            after = self._coefficients(replace(point, iterate=iterate))
            is_close = (after >= self._least_ratio * before) & (after / MOST_RATIO <= before)
            return (is_close | ~is_watched).all(axis=1)

        is_whole = is_safe(0)
        if not anywhere(self._discrete.comm, ~is_whole):
            return step
        unsafe = np.zeros(len(step))
        safe = np.where(is_whole, 0.0, MOST_HALVINGS)
        for _ in range(BISECTIONS):
            middle = (unsafe + safe) / 2
            passed = is_safe(middle)
            unsafe = np.where(passed, unsafe, middle)
            safe = np.where(passed, middle, safe)
        return step * 0.5**safe

    def _near_bound(self, point: Point, step: np.ndarray) -> tuple[float, np.ndarray]:
        """The φ below which coefficients are not watched, and a step that stays within reach."""
        bound, iterate = self._discrete.lower_bound, point.iterate
        assert iterate is not None
        if bound is None:
            return -np.inf, self._not_across_zero(point, step)
        faint = FAINT * max(largest(self._discrete.comm, iterate) - bound, 0)
        # No coefficient sees how far a node is below the bound, but its neighbours do.
        deepest = bound - DEEPENING * np.maximum(np.abs(iterate - bound), faint)
        return bound + faint, np.maximum(step, deepest - iterate) if faint else step

    def _not_across_zero(self, point: Point, step: np.ndarray) -> np.ndarray:
        """Where a conductivity vanishes there. Far beyond, |φ|^2.5 would look close again."""
        comm, iterate = self._discrete.comm, point.iterate
        assert iterate is not None
        to_undershoot = -MOST_UNDERSHOOT * largest(comm, iterate) - iterate
        crosses = (iterate > 0) & (step < to_undershoot)
        if not anywhere(comm, crosses):
            return step
        at_zero = self._coefficients(replace(point, iterate=0 * iterate))
        vanishes = (at_zero[:, self._least_ratio > 0] == 0).any(axis=1)
        return np.where(crosses & vanishes, to_undershoot, step)

    def _coefficients(self, point: Point) -> np.ndarray:
        """A row to each node."""
        discrete = self._discrete
        try:
            with discrete.at(point):
                watched = ufl.as_vector(self._watched)
                return discrete.assembler.evaluate.at_nodes(watched, discrete.V)
        except InputError:  # beyond the end of a table
            return np.full((len(discrete.given.fixed), len(self._watched)), np.nan)


def _exists_at_nodes(rate: Expr) -> bool:
    """Not one that may exist only on a side."""
    return not (sampled_in(rate) or ufl.algorithms.extract_type(rate, ufl.classes.FacetNormal))
