"""Kinds whose conductivities change sharply."""

from typing import Any

from hostile.formulas import Field, bump, exp, log, sqrt
from hostile.model import Kind, Model, Parameters, Sampler, Setup
from hostile.surfaces import (
    Features,
    channel,
    channel_field,
    circles,
    draw_channel,
    draw_circles,
    draw_ends,
    label,
)


def _barrier(p: Parameters, shape: str, s: Field) -> Field:
    return exp(log(p.contrast) * bump(shape, s - p.centre, p.half_width))


def _barrier_features(p: Parameters, shape: str) -> Features:
    if shape == "gaussian":
        return [(p.centre, p.half_width)]
    return [(p.centre + sign * p.half_width, p.half_width) for sign in (-1, 1)]


def circular_barrier(p: Parameters, shape: str) -> Model:
    """A transport barrier on a closed flux surface, round a source that is off the axis."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {
            "direction": [-y, x, p.guide],
            "parallel": p.k,
            "perpendicular": _barrier(p, shape, sqrt(x**2 + y**2)),
            "source": exp(-((x - p.shift) ** 2 + y**2) / 0.04),
        }

    probes = {"axis": (0, 0), "core": (0.1, 0.2)}
    return circles(p, terms, probes, _barrier_features(p, shape))


def channel_barrier(p: Parameters, shape: str, ends: str) -> Model:
    """The source lies to the left of the barrier, which so decides the walls' shares."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {
            "direction": channel_field(p, x, y),
            "parallel": p.k,
            "perpendicular": _barrier(p, shape, label(p, x, y)),
            "source": bump("gaussian", x - 0.25, 0.2),
        }

    probes = {"before": (0.3, 0.4), "behind": (0.85, 0.6)}
    return channel(p, terms, ends, probes, _barrier_features(p, shape))


def draw_thin_barrier(sampler: Sampler) -> Model:
    geometry, shape = sampler.setup.variant.split()
    if geometry == "circles":
        if shape == "where":
            sampler.is_resolved = False  # it cuts cells
        p = draw_circles(sampler)
        p.shift = sampler.uniform(0, 0.15)
        cell = 2.1 / sampler.cells
        widest = 0.11 if shape == "gaussian" else 0.09  # so that it ends within r = 1
    else:
        p = draw_channel(
            sampler, sampler.chance(0.25) or (sampler.is_resolved and shape == "where")
        )
        cell = 1 / sampler.cells
        widest = 0.2
    p.k = sampler.ratio(1e4)
    p.centre = sampler.uniform(0.45, 0.6)
    p.half_width = min(cell * sampler.scale((2, 4), (0.01, 1)), widest)
    # The barrier's resistance is comparable to that of the rest, or greater.
    p.contrast = min(p.half_width * sampler.scale((1, 4), (0.3, 10)), 0.5)
    if geometry == "circles":
        return circular_barrier(p, shape)
    if sampler.is_resolved and shape == "where":
        p.centre = sampler.on_edge(p.centre)
        p.half_width = sampler.on_edge(p.half_width)
    return channel_barrier(p, shape, draw_ends(sampler))


THIN_BARRIER = Kind(
    draw_thin_barrier,
    [
        Setup("circles where"),
        Setup("channel tanh"),
        Setup("channel gaussian", "triangle", degree=3),
        Setup("channel where", "quadrilateral"),
        Setup("circles gaussian"),
        Setup("channel where", is_aligned=True),
        Setup("circles tanh", "triangle"),
        Setup("channel gaussian", "grid3"),
        Setup("channel tanh", scheme="fixed-point", is_aligned=True),
    ],
)
