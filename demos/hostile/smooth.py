"""Plain problems that the mesh resolves, on which any warning is a false alarm."""

from typing import Any

from numpy import pi

from hostile.formulas import Field, cos, exp, sin
from hostile.model import Kind, Model, Parameters, Sampler, Setup
from hostile.surfaces import (
    channel,
    channel_field,
    circles,
    draw_channel,
    draw_circles,
    draw_ends,
    label,
)

PROBES = {"middle": (0.5, 0.45), "aside": (0.3, 0.7)}


def heated_channel(p: Parameters, ends: str) -> Model:
    """The heat leaves across the lines, through the walls."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {
            "direction": channel_field(p, x, y),
            "parallel": p.k,
            "perpendicular": 1 + p.growth * x**2,
            "source": exp(p.tilt * x) * (1 + p.ripple * cos(2 * pi * y)),
        }

    return channel(p, terms, ends, PROBES)


def grounded_lines(p: Parameters) -> Model:
    """The heat leaves along the lines. The source vanishes at the walls, which have no layer."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        source = p.k * sin(pi * label(p, x, y)) * exp(p.tilt * x) * (1 + p.ripple * y)
        return {"direction": channel_field(p, x, y), "parallel": p.k, "source": source}

    model = channel(p, terms, "grounded", PROBES)
    model.truth.fluxes.clear()  # the walls take only 1/k of the heat
    return model


def heated_circles(p: Parameters) -> Model:
    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        source = exp(-((x - p.shift) ** 2 + y**2) / 0.05)
        return {"direction": [-y, x, p.guide], "parallel": p.k, "source": source}

    return circles(p, terms, {"axis": (0, 0), "halfway": (0.3, -0.4)})


def draw_smooth(sampler: Sampler) -> Model:
    sampler.is_resolved = True
    sampler.cells = max(sampler.cells, 12 if sampler.setup.dim == 3 else 16)
    variant = sampler.setup.variant
    if variant == "circles":
        p = draw_circles(sampler)
        p.k = sampler.log_uniform(1e3, 1e30)
        p.shift = sampler.uniform(0, 0.1)
        return heated_circles(p)
    p = draw_channel(sampler)
    p.k = sampler.log_uniform(1, 1e30) if sampler.chance(0.6) else sampler.log_uniform(1, 1e8)
    if sampler.setup.scheme == "standard":
        p.k = sampler.log_uniform(1, 1e4)
    p.tilt = sampler.uniform(-2, 2)
    p.ripple = sampler.uniform(0, 0.8)
    if variant == "grounded":
        return grounded_lines(p)
    p.growth = sampler.uniform(0, 3)
    return heated_channel(p, draw_ends(sampler))


SMOOTH = Kind(
    draw_smooth,
    [
        Setup("channel"),
        Setup("circles"),
        Setup("grounded"),
        Setup("channel", "triangle", degree=3),
        Setup("circles", "quadrilateral"),
        Setup("grounded", "tetrahedron"),
        Setup("channel", scheme="micro-macro"),
        Setup("channel", scheme="multigrid", is_aligned=True),
        Setup("grounded", "triangle", "standard"),
        Setup("channel", "hexahedron"),
    ],
)
