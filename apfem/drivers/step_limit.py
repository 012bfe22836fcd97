"""Shorten a nonlinear step, node by node, to where the linearisation still means something.

With a conductivity of φ^(5/2), one step from a cold start overshoots by many decades, and
Newton's method would need dozens more to come back.
"""

import numpy as np
import ufl

from apfem.errors import InputError
from apfem.fem.discretization import Discretization
from apfem.fem.functions import assign
from apfem.model.coefficients import inputs
from apfem.model.sampled import sampled_in
from apfem.runtime.parallel import anywhere

MOST_RATIO = 30  # by which a coefficient may change in one step
MOST_HALVINGS, BISECTIONS = 128, 9


class StepLimit:
    def __init__(self, discrete: Discretization) -> None:
        self._discrete, terms = discrete, discrete.terms
        positive = [terms.conductivity, discrete.problem.perpendicular]
        # The rate of a loss may fall to zero. Those that exist only on a side are left out.
        rates = [
            rate
            for rate, *_ in terms.sinks
            if rate is not None
            and not (sampled_in(rate) or ufl.algorithms.extract_type(rate, ufl.classes.FacetNormal))
        ]
        positive, rates = (
            [x for x in group if discrete.domain.unknown in inputs([x])]
            for group in (positive, rates)
        )
        self._watched = positive + rates
        self._least_ratio = np.r_[[1 / MOST_RATIO] * len(positive), [0] * len(rates)]

    def __call__(self, start: np.ndarray, step: np.ndarray) -> np.ndarray:
        if not self._watched:
            return step
        before = self._coefficients(start)
        is_watched = np.isfinite(before) & (before > 0) & ~self._discrete.given.fixed[:, None]

        def is_safe(halvings: np.ndarray | float) -> np.ndarray:
            after = self._coefficients(start + step * 0.5**halvings)
            is_close = (after >= self._least_ratio * before) & (after / MOST_RATIO <= before)
            return (is_close | ~is_watched).all(axis=1)

        is_whole = is_safe(0)
        if not anywhere(self._discrete.comm, ~is_whole):
            return step
        unsafe, safe = np.zeros(len(step)), np.where(is_whole, 0.0, MOST_HALVINGS)
        for _ in range(BISECTIONS):
            middle = (unsafe + safe) / 2
            passed = is_safe(middle)
            unsafe, safe = np.where(passed, unsafe, middle), np.where(passed, middle, safe)
        return step * 0.5**safe

    def _coefficients(self, phi: np.ndarray) -> np.ndarray:
        """At each node, for a φ that need not be the iterate."""
        discrete = self._discrete
        iterate = discrete.iterate.x.array.copy()
        assign(discrete.iterate, phi)
        try:
            return discrete.assembler.evaluate.at_nodes(ufl.as_vector(self._watched), discrete.V)
        except InputError:  # beyond the end of a table
            return np.full((len(phi), len(self._watched)), np.nan)
        finally:
            discrete.iterate.x.array[:] = iterate
