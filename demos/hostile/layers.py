"""Boundary layers along a wall that is a flux surface."""

from typing import Any

import numpy as np
from numpy import pi

from hostile.formulas import Field, sin
from hostile.model import Kind, Model, Parameters, Sampler, Setup
from hostile.surfaces import channel, channel_field, draw_channel, draw_ends


def loss_layer(p: Parameters, ends: str) -> Model:
    """A loss balances the source, except within `width` of the walls."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {
            "direction": channel_field(p, x, y),
            "parallel": p.k,
            "reaction": 1 / p.width**2,
            "source": (1 + x * sin(pi * y) ** 2) / p.width**2,
        }

    probes = {"layer": (p.width, 0.4), "middle": (0.5, 0.6)}
    return channel(p, terms, ends, probes, [(0, p.width), (1, p.width)])


def scrape_off_layer(p: Parameters) -> Model:
    """Heated lines lose their heat to two plates, except within 1 / (π √k) of the walls."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        source = p.k * (1 + x) * sin(pi * y)
        return {"direction": channel_field(p, x, y), "parallel": p.k, "source": source}

    probes = {"layer": (1 / (pi * np.sqrt(p.k)), 0.5), "middle": (0.5, 0.6)}
    return channel(p, terms, "grounded", probes)


def draw_thin_layer(sampler: Sampler) -> Model:
    p = draw_channel(sampler)
    width = sampler.scale((1.5, 4), (1e-4, 0.7)) / sampler.cells
    if sampler.setup.variant == "plates":
        p.k = 1 / (pi * width) ** 2
        return scrape_off_layer(p)
    p.k = sampler.ratio()
    p.width = width
    return loss_layer(p, draw_ends(sampler))


THIN_LAYER = Kind(
    draw_thin_layer,
    [
        *[Setup("loss"), Setup("plates")] * 2,
        Setup("loss", "triangle"),
        Setup("plates", "quadrilateral", "standard"),
        Setup("plates", scheme="fixed-point", is_aligned=True),
        Setup("loss", "tetrahedron"),
    ],
)
