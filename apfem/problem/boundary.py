"""Boundary conditions. A side without one has no flux."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from apfem.domain.domain import WHOLE_BOUNDARY, Domain
from apfem.errors import InputError, suggestion
from apfem.problem.coefficients import Coefficient, as_expression
from apfem.runtime.parallel import anywhere


@dataclass(frozen=True)
class Value:
    """φ = value."""

    value: Coefficient


@dataclass(frozen=True)
class Flux:
    """Outward J·n = flux."""

    flux: Coefficient


@dataclass(frozen=True)
class Transfer:
    """Outward J·n = transfer (φ − ambient)."""

    transfer: Coefficient
    ambient: Coefficient = 0.0


type Condition = Value | Flux | Transfer


class Patch(NamedTuple):
    """A condition, and the facets on which it holds."""

    side: str
    condition: Condition
    facets: np.ndarray


def patches(domain: Domain, boundary: Mapping[str, Condition]) -> list[Patch]:
    """Give each facet one condition. The side `boundary` takes those that no other side has."""
    if domain.along and WHOLE_BOUNDARY in boundary:
        # The schemes for aligned grids tell line ends from walls by their names.
        boundary = dict.fromkeys(domain.sides, boundary[WHOLE_BOUNDARY]) | dict(boundary)
        del boundary[WHOLE_BOUNDARY]
    named: list[Patch] = []
    for name, condition in boundary.items():
        side = str(name)
        if (facets := domain.side(side)) is None:
            hint = suggestion(side, [*domain.sides, WHOLE_BOUNDARY])
            if side.rpartition("_")[0] in domain.names and side.endswith(("_min", "_max")):
                hint = "a periodic axis has no sides"
            raise InputError(f"boundary.{side}: there is no such side; {hint}")
        if not isinstance(condition, Value | Flux | Transfer):
            raise InputError(f"boundary.{side}: expected a Value, a Flux or a Transfer")
        data = [
            as_expression(domain, f"boundary.{side}.{field.name}", getattr(condition, field.name))
            for field in fields(condition)
        ]
        named.append(Patch(side, type(condition)(*data), facets))

    defaults = [patch for patch in named if patch.side == WHOLE_BOUNDARY]
    named = [patch for patch in named if patch.side != WHOLE_BOUNDARY]
    order = {side: i for i, side in enumerate(domain.sides)}
    named.sort(key=lambda patch: order.get(patch.side, -1))
    for i, patch in enumerate(named):
        for other in named[:i]:
            if anywhere(domain.comm, among(patch.facets, other.facets)):
                raise InputError(f"boundary.{patch.side}: it overlaps boundary.{other.side}")
        defaults = [d._replace(facets=d.facets[~among(d.facets, patch.facets)]) for d in defaults]
    return [patch for patch in defaults if anywhere(domain.comm, len(patch.facets) > 0)] + named


def among(facets: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the (cell, facet) pairs are also among the others."""
    key = np.array([8, 1], dtype=np.int64)
    return np.isin(facets @ key, others @ key)
