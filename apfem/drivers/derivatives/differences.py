"""Differences that check their own steps."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache

from mpi4py import MPI

import numpy as np

from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.functions import Snapshot
from apfem.geometry.domain import Expr
from apfem.model.restate import array_of
from apfem.post.figures import Figure
from apfem.runtime.parallel import anywhere

SOLVED_STEP = 1e-3  # of a parameter, where each value takes a solve with its tolerance
GOLDEN = (5**0.5 - 1) / 2
BENT = 0.03  # the share by which two chords' slopes may differ. The slope errs by its square.
SHORTER = 30
MOST_SHORTENINGS = 3
SOLVED_NOISE = 1e-5  # of a figure, at most
UNSEEN = 1e-9  # the same, at least
MOST_NAMED = 4

type Direction = Mapping[Expr, np.ndarray]  # how constants and functions move with a parameter
type Evaluate = Callable[[float], np.ndarray]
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


def differenced(evaluate: Evaluate, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope at 0 of a parabola through three values, and how far those of its chords differ.

    The steps are unequal, lest an odd or a periodic function look straight. At the end of a
    coefficient's range both go to one side.
    """

    def through(a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
        to_a, to_b = ((evaluate(x) - evaluate(0)) / x for x in (a, b))
        return (b * to_a - a * to_b) / (b - a), np.abs(to_a - to_b)

    evaluate = cache(evaluate)
    for a, b in (step, -GOLDEN * step), (step, GOLDEN * step):
        with suppress(InputError, SolveError):
            return through(a, b)
    return through(-step, -GOLDEN * step)


def settled(
    comm: MPI.Comm, evaluate: Evaluate, step: float, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes, by shorter steps where they are bent, and a mask of those that stay so."""
    slopes, bends = differenced(evaluate, step)
    is_rough = bends > BENT * np.abs(slopes) + noise / step
    for _ in range(MOST_SHORTENINGS):
        if not anywhere(comm, is_rough):
            break
        step /= SHORTER
        closer, bends = differenced(evaluate, step)
        is_straight = is_rough & (bends < BENT * np.abs(closer))
        slopes = np.where(is_straight, closer, slopes)
        is_rough &= ~is_straight
    return slopes, is_rough


def values_of(figures: Figures, like: Figures) -> np.ndarray:
    """In the order of `like`. One that has vanished is NaN."""
    return np.array([figures[name].value if name in figures else np.nan for name in like])


def noise_of(figures: Figures, share: float) -> np.ndarray:
    return np.array([share * abs(x.value) + x.noise(share) for x in figures.values()])


def by_solving(
    comm: MPI.Comm, label: str, solved: Callable[[float], Figures], step: float, base: Figures
) -> dict[str, float]:
    """`solved` gives the figures after a step, and `base` has those before it."""

    def evaluate(step: float) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # the solve itself has given them
            return values_of(solved(step) if step else base, base)

    slopes, is_rough = settled(comm, evaluate, step, noise_of(base, SOLVED_NOISE))
    if not (step * np.abs(slopes) > noise_of(base, UNSEEN)).any():
        warnings.warn(
            f"{label}: a change of {step:.1g} moves no figure beyond the solver's noise, so its "
            "derivatives are only that noise",
            AccuracyWarning,
            stacklevel=2,
        )
    warn_if_rough(label, np.compress(is_rough, list(base)).tolist())
    return dict(zip(base, slopes.tolist(), strict=True))


def warn_if_rough(label: str, names: list[str]) -> None:
    if names:
        more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
        warnings.warn(
            f"{label}: do not trust its derivative of {', '.join(names[:MOST_NAMED])}{more}. The "
            "differences to its two sides disagree, as they do at a kink, or if the mesh or the "
            "time steps jump",
            AccuracyWarning,
            stacklevel=3,
        )
