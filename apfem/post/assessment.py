"""How good a solution is. A driver finds that out, and the solution keeps it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from apfem.runtime import clock

OF_ESTIMATE = "estimate."  # before the name of a count, for the error estimate's share of it


class Shares(NamedTuple):
    phi: float
    flux: float


class Estimate(Shares):
    """The pair of shares, and `figures`: the error of each figure, in its own unit."""

    figures: dict[str, float]

    def __new__(cls, phi: float, flux: float, figures: Mapping[str, float] = {}) -> "Estimate":
        estimate = super().__new__(cls, phi, flux)
        estimate.figures = dict(figures)
        return estimate


class Assessment(NamedTuple):
    """`errors` has the estimate at each node, and `detail` what each cell of a mesh cannot hold.

    `share` is the error that `solver.accuracy` applies to. `better_degree` is one at which
    `galerkin` has shown the solution to be wrong. `others` are those of each of several unknowns.
    """

    warnings: tuple[str, ...] = ()
    estimate: Estimate | None = None
    errors: np.ndarray | None = None
    detail: np.ndarray | None = None
    share: float = np.inf
    better_degree: int | None = None
    others: Mapping[str, "Assessment"] = {}


@contextmanager
def counted_in(seconds: dict[str, float], counts: Counter[str]) -> Iterator[None]:
    """Add the work of an assessment to that of a solution."""
    stopwatch = clock.Stopwatch()
    yield
    spent = stopwatch.read()
    for name in "compile", "estimate", "total":
        seconds[name] += spent[name]
    for name, count in stopwatch.counts().items():
        counts[name] += count
        counts[OF_ESTIMATE + name] += count


def joined(each: Mapping[str, Assessment]) -> Assessment:
    """For the first of these unknowns, with the warnings and the greatest errors of all."""
    first, *_ = assessments = list(each.values())
    if "" in each:
        return first
    named = {name: [f"{name}: {text}" for text in x.warnings] for name, x in each.items()}
    warnings = tuple(text for texts in named.values() for text in texts)
    estimates = [x.estimate for x in assessments if x.estimate]
    if len(estimates) < len(each):
        return Assessment(warnings)
    figures = {
        name: max(x.figures.get(name, 0) for x in estimates) for name in estimates[0].figures
    }
    others = {}
    for (name, assessment), estimate in zip(each.items(), estimates, strict=True):
        prefix = f"unknowns.{name}."
        own = {key.removeprefix(prefix): x for key, x in figures.items() if key.startswith(prefix)}
        others[name] = assessment._replace(estimate=Estimate(estimate.phi, estimate.flux, own))
    return first._replace(
        warnings=warnings,
        estimate=Estimate(max(x.phi for x in estimates), max(x.flux for x in estimates), figures),
        share=max(x.share for x in assessments),
        better_degree=max(x.better_degree or 0 for x in assessments) or None,
        others=others,
    )
