"""Conduction that is k times stronger across the direction than along it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import pi

import apfem
from hostile.formulas import Field, cos, sin
from hostile.model import SIDES, Kind, Model, Parameters, Sampler, Setup, Truth
from hostile.surfaces import channel, channel_field, draw_channel, draw_ends, label_gradient


def flat_planes(p: Parameters) -> Model:
    """φ is a wave along the normal of slanted planes, and so holds at any k."""

    def angle(p: Parameters, x: Field, y: Field) -> Field:
        return p.wavenumber * (cos(p.slant) * (x - 0.5) + sin(p.slant) * (y - 0.5))

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {
            "direction": [cos(p.slant), sin(p.slant), 0],
            "parallel": 1,
            "perpendicular": p.k,
            "source": p.wavenumber**2 * cos(angle(p, x, y)),
        }

    def boundary(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return dict.fromkeys(SIDES, apfem.Value(cos(angle(p, x, y))))

    cycles = p.wavenumber / (2 * pi) * np.array([cos(p.slant), sin(p.slant)])
    truth = Truth(lambda x, y: cos(angle(p, x, y)), np.prod(np.sinc(cycles)), {})
    return Model(p, terms, boundary, truth, {"middle": (0.5, 0.5), "aside": (0.47, 0.53)})


def folded_planes(p: Parameters, ends: str) -> Model:
    """In two dimensions, strong planes are strong lines at right angles to the direction."""

    def lines(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        source = (1 + x) * (1 + sin(2 * pi * y) / 2)
        return {"direction": channel_field(p, x, y), "parallel": p.k, "source": source}

    def planes(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        normal = [*label_gradient(p, x, y), 0]
        return lines(p, x, y) | {"direction": normal, "parallel": 1, "perpendicular": p.k}

    model = channel(p, lines, ends, {"middle": (0.5, 0.3), "aside": (0.2, 0.7)})
    return replace(model, terms=planes)


def draw_strong_planes(sampler: Sampler) -> Model:
    k = sampler.log_uniform(10, 1e3) if sampler.is_resolved else sampler.ratio(1e3)
    if sampler.setup.variant == "flat":
        slant = sampler.uniform(0.05, pi / 2 - 0.05)
        return flat_planes(Parameters(k=k, slant=slant, wavenumber=sampler.uniform(2, 6)))
    p = draw_channel(sampler, is_straight=sampler.chance(0.2))
    p.guide = 0.0
    p.k = k
    return folded_planes(p, draw_ends(sampler))


STRONG_PLANES = Kind(
    draw_strong_planes,
    [
        *[Setup("folded"), Setup("flat")] * 2,
        Setup("folded", "triangle", degree=3),
        Setup("flat", "quadrilateral", "standard"),
        Setup("folded", "hexahedron"),
    ],
)
