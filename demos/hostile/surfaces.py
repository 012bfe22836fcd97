"""Two geometries with flux coordinates, whose truths the spectral solver finds.

The channel is the unit square. Its flux surfaces are wavy lines from y = 0 to y = 1, and the
walls x = 0 and x = 1 are two of them. The other geometry has circles inside a square.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy import pi

import apfem
from hostile import spectral
from hostile.formulas import Field, cos, log, sin
from hostile.model import SIDES, Formula, Model, Parameters, Sampler, Truth

type Features = Sequence[tuple[float, float]]  # the position and the width of each
type Points = dict[str, tuple[float, float]]


def draw_channel(sampler: Sampler, is_straight: bool = False) -> Parameters:
    """`bend` is the surfaces' excursion. With `taper` = 1 the field is uniform on the walls."""
    bend = sampler.uniform(0.02, 0.06 if sampler.is_resolved else 0.1)
    if is_straight or sampler.setup.is_aligned:
        bend = 0.0
    return Parameters(bend=bend, taper=0.0, phase=sampler.uniform(0, 2 * pi), guide=sampler.guide())


def draw_ends(sampler: Sampler) -> str:
    """Lines that lose nothing at their ends. Only a grid can close them."""
    return "periodic" if sampler.setup.is_grid and sampler.chance(0.65) else "insulated"


def label(p: Parameters, x: Field, y: Field) -> Field:
    """The channel's flux label s."""
    arch = sin(pi * x)
    envelope = arch * (1 - p.taper + p.taper * arch)
    return x + p.bend * envelope * sin(2 * pi * y + p.phase)


def label_gradient(p: Parameters, x: Field, y: Field) -> tuple[Field, Field]:
    arch = sin(pi * x)
    envelope = arch * (1 - p.taper + p.taper * arch)
    slope = pi * cos(pi * x) * (1 - p.taper + 2 * p.taper * arch)
    angle = 2 * pi * y + p.phase
    return 1 + p.bend * slope * sin(angle), 2 * pi * p.bend * envelope * cos(angle)


def channel_field(p: Parameters, x: Field, y: Field) -> list[Field]:
    s_x, s_y = label_gradient(p, x, y)
    return [-s_y, s_x, p.guide]


def channel_x(p: Parameters, s: Field, y: Field) -> Field:
    """Invert the label by Newton's method."""
    x = s
    for _ in range(5):
        x = x - (label(p, x, y) - s) / label_gradient(p, x, y)[0]
    return x


def channel(
    p: Parameters,
    terms: Formula,
    ends: str,
    probes: Points,
    features: Features = (),
    y_features: Features = (),
    inflow: Callable[[Parameters, Field], Field] | None = None,
) -> Model:
    """φ = 0 on both walls. Probes are given by (s, y), and `inflow(p, x)` enters at y = 0."""

    def coefficients(s: np.ndarray, y: np.ndarray) -> spectral.Coefficients:
        x = channel_x(p, s, y)
        return _transformed(terms(p, x, y), label_gradient(p, x, y), (0, 1))

    def inflow_per_label(s: np.ndarray) -> np.ndarray:
        x = channel_x(p, s, 0)
        return inflow(p, x) / label_gradient(p, x, 0)[0]

    # A wall has a layer 1/√k wide. Unless the lines are grounded, its height is only 1/k.
    if ends == "grounded" or p.k < 1e8:
        width = 1 / (2 * pi * np.sqrt(p.k))
        features = [*features, (0, width), (1, width)]
    expansion = spectral.solve(
        coefficients, ends, features, y_features, inflow=inflow and inflow_per_label
    )
    fluxes = dict(zip(SIDES[:2], expansion.wall_fluxes, strict=True))

    def boundary(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        conditions = dict.fromkeys(SIDES if ends == "grounded" else SIDES[:2], apfem.Value(0))
        if inflow:
            conditions["y_min"] = apfem.Flux(-inflow(p, x))
        return conditions

    return Model(
        p,
        terms,
        boundary,
        Truth(lambda x, y: expansion(label(p, x, y), y), expansion.integral, fluxes),
        {name: (float(channel_x(p, s, y)), y) for name, (s, y) in probes.items()},
        periodic="y" if ends == "periodic" else "",
    )


def draw_circles(sampler: Sampler) -> Parameters:
    """The margins, between the unit circle and two sides, move the axis off the vertices."""
    return Parameters(
        x_margin=sampler.uniform(0, 0.1), y_margin=sampler.uniform(0, 0.1), guide=sampler.guide()
    )


def circles(p: Parameters, terms: Formula, probes: Points, features: Features = ()) -> Model:
    """Beyond r = 1 there must be no source, and a perpendicular conductivity of 1.

    φ then goes as ln r out there, and the sides take that value. Harmonics in the angle die out
    as r to the power −√k, so k must be 1e3 or more.
    """

    def coefficients(r: np.ndarray, turns: np.ndarray) -> spectral.Coefficients:
        c = np.cos(2 * pi * turns)
        s = np.sin(2 * pi * turns)
        return _transformed(terms(p, r * c, r * s), (c, s), (-s / (2 * pi * r), c / (2 * pi * r)))

    expansion = spectral.solve(coefficients, "periodic", [*features, (0, 0.02)], held=(False, True))
    p.log_slope = -expansion.wall_fluxes[1] / (2 * pi)

    def phi(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        r = np.hypot(x, y)
        inside = expansion(np.minimum(r, 1), np.arctan2(y, x) / (2 * pi))
        return inside + p.log_slope * np.log(np.maximum(r, 1))

    def boundary(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return dict.fromkeys(SIDES, apfem.Value(p.log_slope * log(x**2 + y**2) / 2))

    box = ((-1 - p.x_margin, 1.1 - p.x_margin), (-1 - p.y_margin, 1.1 - p.y_margin))
    quadrants = sum(_integral_of_log(abs(a), abs(b)) for a, b in product(*box))
    integral = expansion.integral + p.log_slope * (quadrants + pi / 2)
    return Model(p, terms, boundary, Truth(phi, integral, {}), probes, box)


def _integral_of_log(a: float, b: float) -> float:
    """∫ ln r over the rectangle from the origin to (a, b)."""
    arcs = a**2 * np.arctan(b / a) + b**2 * np.arctan(a / b)
    return (a * b * (np.log(a**2 + b**2) - 3) + arcs) / 2


def _transformed(
    terms: dict[str, Any], grad_s: tuple[Field, Field], grad_t: tuple[Field, Field]
) -> spectral.Coefficients:
    def dot(u: Sequence[Field], v: Sequence[Field]) -> Field:
        return u[0] * v[0] + u[1] * v[1]

    B = terms["direction"]
    strength = np.sqrt(sum(component**2 for component in B))
    b_s = dot(B, grad_s) / strength
    b_t = dot(B, grad_t) / strength
    b_s = np.where(abs(b_s) < 1e-14, 0, b_s)  # rounding, which k would magnify
    across = terms.get("perpendicular", 1)
    excess = terms["parallel"] - across
    jacobian = 1 / (grad_s[0] * grad_t[1] - grad_s[1] * grad_t[0])
    return spectral.Coefficients(
        ss=jacobian * (across * dot(grad_s, grad_s) + excess * b_s**2),
        st=jacobian * (across * dot(grad_s, grad_t) + excess * b_s * b_t),
        tt=jacobian * (across * dot(grad_t, grad_t) + excess * b_t**2),
        reaction=jacobian * terms.get("reaction", 0),
        source=jacobian * terms.get("source", 0),
        jacobian=jacobian,
    )
