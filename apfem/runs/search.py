"""The least squares of a fit, by SciPy's trust-region method."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy

from apfem.errors import InputError, SolveError
from apfem.runs.parameters import Model, Values

MOST_TRIALS = 100
INSIDE = 1e-7
SETTLED = 1e-5  # of χ², or of 1, as what a further step could gain

type Trial = dict[str, Any]


class Ranges:
    """The search's variables: the logarithm of a parameter whose range is positive, and else its
    share of the range. They start at 0, so that the first step is at most 1."""

    def __init__(self, ranges: Mapping[str, tuple[float, float]], start: Values) -> None:
        self.names = list(ranges)
        self.ends = np.array([*ranges.values()]).T
        self._is_log = self.ends[0] > 0
        self._widths = self.ends[1] - self.ends[0]
        # SciPy would move a start off its bound, and take that move for the size of its steps.
        low, high = self.ends
        gaps = INSIDE * np.where(self._is_log, np.minimum(self.ends, self._widths), self._widths)
        self._start = np.clip([start[name] for name in ranges], low + gaps[0], high - gaps[1])
        ratios = np.divide(
            self.ends, self._start, out=np.ones((2, len(ranges))), where=self._is_log
        )
        self.bounds = np.where(
            self._is_log, np.log(ratios), (self.ends - self._start) / self._widths
        )

    def values(self, x: np.ndarray) -> dict[str, float]:
        values = np.where(self._is_log, self._start * np.exp(x), self._start + self._widths * x)
        return dict(zip(self.names, values.clip(*self.ends).tolist(), strict=True))

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Of each parameter by its variable."""
        return np.where(self._is_log, self._start * np.exp(x), self._widths)


class Best(NamedTuple):
    """The residuals at the variables `x`, and their derivatives by those."""

    ranges: Ranges
    x: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray

    @property
    def values(self) -> dict[str, float]:
        return self.ranges.values(self.x)

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)

    def gain(self) -> float:
        """By how much χ² would still fall within the ranges, if the model were linear."""
        bounds = tuple(self.ranges.bounds - self.x)
        step = scipy.optimize.lsq_linear(self.jacobian, -self.residuals, bounds, method="bvls")
        return self.chi_square - 2 * step.cost


class _SettledError(Exception):
    """SciPy's own tests know nothing of the parameters' errors, and would spend further solves."""


class Search:
    """`record` is told of each trial. `caveats` are the warnings of the last derivatives."""

    def __init__(self, model: Model, ranges: Ranges, record: Callable[[Trial], None]) -> None:
        self._model = model
        self._ranges = ranges
        self._record = record
        self._best: Best | None = None
        self._last = np.zeros(0)  # the residuals of the last trial
        self.solution = model.solution
        self.caveats: list[warnings.WarningMessage] = []

    def best(self, require_reached: Callable[[], None]) -> Best:
        """`require_reached` names the data that a solve has no value for."""
        self._require_reached = require_reached
        limits = {"xtol": 1e-6, "ftol": SETTLED, "gtol": None, "max_nfev": MOST_TRIALS}
        start, bounds = np.zeros(len(self._ranges.names)), self._ranges.bounds
        with suppress(_SettledError):
            scipy.optimize.least_squares(self._residuals, start, self._jacobian, bounds, **limits)
        assert self._best
        return self._best

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        """Where the solve fails they are not finite, and SciPy then shortens its step."""
        values, message = self._ranges.values(x), ""
        try:
            with warnings.catch_warnings(action="ignore"):  # the last solve gives its own
                figures = self._model.solve(values)
                self._last = np.array([figure.value for figure in figures.values()])
                if not np.isfinite(self._last).all():
                    self._require_reached()
                    raise SolveError("the model has no value for some of the data")
        except (InputError, SolveError) as error:
            if not self._best:
                raise type(error)(f"at the starting values, {error}") from None
            self._last = np.full_like(self._last, np.nan)
            message = f"failed: {error}"
        chi_square = None if message else float(self._last @ self._last)
        self._record({"parameters": values, "chi_square": chi_square, "message": message})
        return self._last

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        """SciPy asks for it just after a trial that it accepts."""
        ranges = self._ranges
        scales = ranges.slopes(x)
        with warnings.catch_warnings(record=True, action="always") as self.caveats:
            slopes = self._model.derivatives(dict(zip(ranges.names, scales, strict=True)))
        columns = [[*slopes[name].values()] for name in ranges.names]
        self._best = best = Best(ranges, x.copy(), self._last, np.nan_to_num(columns).T * scales)
        self.solution = self._model.solution
        if best.gain() < SETTLED * max(best.chi_square, 1):
            raise _SettledError
        return best.jacobian.copy()
