"""Where tabulated data lie, and what becomes of a point beyond them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from apfem.errors import InputError


@dataclass(frozen=True)
class Rules:
    """`outside` is "error", "edge" or a number, and `period` goes by the coordinates' names."""

    interpolation: str = "linear"
    period: Mapping[str, float] = field(default_factory=dict)
    outside: str | float = "error"

    def __post_init__(self) -> None:
        if self.interpolation not in ("linear", "log"):
            raise InputError('interpolation: expected "linear" or "log"')
        is_number = isinstance(self.outside, Real) and np.isfinite(float(self.outside))
        if not is_number and self.outside not in ("error", "edge"):
            raise InputError(f'outside: expected "error", "edge" or a number, not {self.outside!r}')
        for name, period in self.period.items():
            if not (isinstance(period, Real) and 0 < float(period) < np.inf):
                raise InputError(f"period.{name}: it must be a positive number")

    @property
    def is_log(self) -> bool:
        return self.interpolation == "log"


class Extent:
    """The box round the data. On a coordinate that wraps all the way, it is one period long."""

    def __init__(
        self, label: str, names: Sequence[str], coordinates: Sequence[np.ndarray], rules: Rules
    ) -> None:
        self.label = label
        self.names = names
        self.outside = rules.outside
        self.periods = np.array([rules.period.get(name, 0.0) for name in names])
        ends = [self._ends(*each) for each in zip(names, coordinates, self.periods, strict=True)]
        self.low, self.high = np.array(ends).T
        self.slack = np.column_stack([_edge_slack(values) for values in coordinates])

    def _ends(self, name: str, values: np.ndarray, period: float) -> tuple[float, float]:
        low = float(values.min())
        high = float(values.max())
        if low == high:
            raise InputError(
                f"{self.label}: the coordinate '{name}' never varies from {low:g}; "
                "add rows at other values, or leave it out of the coordinates"
            )
        if not 1e-290 < high - low < 1e290:
            raise InputError(f"{self.label}: '{name}' spans {low:g} to {high:g}; rescale it")
        if not period:
            return low, high
        if high - low > 1.001 * period:
            raise InputError(
                f"{self.label}: '{name}' spans {low:g} to {high:g}, which is more than its period "
                f"of {period:g}; check the units"
            )
        levels = np.unique(values)
        gaps = np.diff(levels, append=low + period)
        if gaps.max() <= period / 2 * 1.001:
            return low, low + period
        # Data on less than half of the circle are not joined round the rest of it.
        last = gaps.argmax()
        return (low, high) if last == len(gaps) - 1 else (levels[last + 1], levels[last] + period)

    def wrapped(self, x: np.ndarray, axis: int) -> np.ndarray:
        """Into the turn that is centred on the data."""
        period = self.periods[axis]
        if not period:
            return x
        start = (self.low[axis] + self.high[axis] - period) / 2
        below, above = np.minimum(self.slack[:, axis], 1e-9 * period)
        is_there = (x >= start - below) & (x <= start + period + above)
        return np.where(is_there, x, start + (x - start) % period)

    def place(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points of the box, and which of the given ones it covers."""
        with np.errstate(invalid="ignore"):
            points = np.column_stack([self.wrapped(x, i) for i, x in enumerate(given.T)])
        within = (points >= self.low - self.slack[0]) & (points <= self.high + self.slack[1])
        covered = within.all(axis=1)
        is_usable = covered if self.outside == "error" else ~np.isnan(points).any(axis=1)
        self.require(
            is_usable, given, "extend the table, check the units, or set `period` or `outside`"
        )
        return points.clip(self.low, self.high), covered

    def filled(self, values: np.ndarray, covered: np.ndarray) -> np.ndarray:
        return values if isinstance(self.outside, str) else np.where(covered, values, self.outside)

    def require(self, covered: np.ndarray, points: np.ndarray, fix: str) -> None:
        if not covered.all():
            spans = zip(self.names, self.low, self.high, strict=True)
            box = ", ".join(f"{name} from {low:.12g} to {high:.12g}" for name, low, high in spans)
            raise InputError(
                f"{self.label}: the table does not cover {self.describe(points[covered.argmin()])}"
                f": it has {box}; {fix}"
            )

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.12g}" for name, x in zip(self.names, point, strict=True))


def _edge_slack(values: np.ndarray) -> np.ndarray:
    """How far below the least value, and above the greatest, is still the edge."""
    levels = np.unique(values)
    edges = levels[[0, -1]]
    span = np.ptp(levels)
    sample = np.r_[levels[:: len(levels) // 200 + 1], edges]
    spellings = [np.format_float_scientific(abs(x), trim="-").split("e") for x in sample if x]
    digits = np.array([len(mantissa.replace(".", "")) for mantissa, _ in spellings])
    last_place = min(np.array([int(exponent) for _, exponent in spellings]) - digits + 1)
    rounding = np.zeros(2)
    # Short numbers, such as 0.5 or 120, were chosen and not rounded.
    if digits.max() >= 4:
        leading_place = np.floor(np.log10(np.abs(edges).clip(min=1e-300)))
        rounding = 0.5 * 10.0 ** np.maximum(leading_place - digits.max() + 1, last_place)
        if digits.max() > 9 and (np.frexp(sample)[0] * 2**24 % 1 == 0).all():  # single precision
            rounding = np.abs(edges) * 2.0**-24
    return np.minimum(rounding, 1e-3 * span) + 1e-9 * span + 4 * np.spacing(np.abs(edges))
