"""Central differences."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache

import numpy as np

from apfem.errors import AccuracyWarning, InputError
from apfem.fem.functions import Snapshot
from apfem.geometry.domain import Expr
from apfem.model.restate import array_of
from apfem.post.figures import Figure

SOLVED_STEP = 1e-3  # of a parameter, where each value takes a solve with its tolerance
BENT = 0.1  # the second difference over the first, above which neither can be trusted
SOLVED_NOISE = 1e-5  # of a figure
MOST_NAMED = 4

type Direction = Mapping[Expr, np.ndarray]  # how constants and functions move with a parameter
type Figures = Mapping[str, Figure]


@contextmanager
def shifted(direction: Direction, step: float) -> Iterator[None]:
    with Snapshot(direction).restored():
        for term, slope in direction.items():
            array_of(term)[...] += step * slope
        yield


def reach(direction: Direction) -> float:
    """The step that doubles the first of them, on this rank. Infinite if all are at zero."""
    ratios = [np.inf]
    for term, slope in direction.items():
        values = array_of(term)
        counts = (values != 0) & (slope != 0)
        ratios.append(np.abs(values[counts] / slope[counts]).min(initial=np.inf))
    return float(min(ratios))


def differenced(evaluate: Callable[[float], np.ndarray], step: float) -> np.ndarray:
    """The derivative at 0. At the end of a coefficient's range it is taken to one side."""
    evaluate = cache(evaluate)
    with suppress(InputError):
        return (evaluate(step) - evaluate(-step)) / (2 * step)

    def one_sided(step: float) -> np.ndarray:
        return (4 * evaluate(step) - evaluate(2 * step) - 3 * evaluate(0)) / (2 * step)

    with suppress(InputError):
        return one_sided(step)
    return one_sided(-step)


def values_of(figures: Figures, like: Figures) -> np.ndarray:
    """In the order of `like`. One that has vanished is NaN."""
    return np.array([figures[name].value if name in figures else np.nan for name in like])


def by_solving(
    label: str, solved: Callable[[float], Figures], step: float, base: Figures
) -> dict[str, float]:
    """`solved` gives the figures after a step, and `base` has those before it."""
    start = values_of(base, base)
    known = {0.0: start}

    def evaluate(step: float) -> np.ndarray:
        if step not in known:
            with warnings.catch_warnings(action="ignore"):  # the solve itself has given them
                known[step] = values_of(solved(step), base)
        return known[step]

    slopes = differenced(evaluate, step)
    first = step if step in known else -step
    bend = np.abs(known[first] - start - first * slopes)
    noise = SOLVED_NOISE * np.abs(start) + [x.noise(SOLVED_NOISE) for x in base.values()]
    rough = np.compress(bend > BENT * step * np.abs(slopes) + noise, list(base))
    if len(rough):
        more = f" and {len(rough) - MOST_NAMED} more" if len(rough) > MOST_NAMED else ""
        warnings.warn(
            f"{label}: do not trust its derivative of {', '.join(rough[:MOST_NAMED])}{more}. The "
            "differences to its two sides disagree, as they do if the mesh or the time steps jump",
            AccuracyWarning,
            stacklevel=2,
        )
    return dict(zip(base, slopes.tolist(), strict=True))
