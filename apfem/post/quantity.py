"""A derived quantity is stated once, and reaches Python and the result files from there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from apfem.model.problem import Problem
from apfem.post.replica import Workspace

type Place = Literal["nodes", "cells", "whole"]


@dataclass(frozen=True)
class Quantity:
    """`compute` gives a value or a row for each of this rank's nodes or cells, or one for all."""

    name: str
    compute: Callable[[Workspace], Any]
    place: Place
    is_stored: Callable[[Problem], bool]
    needs_flux: bool
    key: str  # in the summary


def quantity(
    place: Place,
    stored: bool | Callable[[Problem], bool] = True,
    needs_flux: bool = False,
    key: str = "",
) -> Callable[[Callable[[Workspace], Any]], Quantity]:
    """Make a function in `post/quantities/` an attribute of `Solution`, under its own name."""
    is_stored = stored if callable(stored) else lambda _: bool(stored)
    return lambda f: Quantity(f.__name__, f, place, is_stored, needs_flux, key or f.__name__)


def stored(
    known: Sequence[Quantity], places: Sequence[Place], problem: Problem, has_fluxes: bool
) -> list[Quantity]:
    """Those at these places that go into the files of a solution of this problem."""
    found = [q for place in places for q in known if q.place == place]
    if not has_fluxes:
        found = [q for q in found if not q.needs_flux]
    asked = problem.reported.fields if problem.reported else ()
    return [q for q in found if q.name in asked or q.is_stored(problem)]
