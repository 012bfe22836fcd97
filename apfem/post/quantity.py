"""A derived quantity is stated once, and reaches Python and the result files from there."""

from collections.abc import Callable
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
