"""Kinds whose conductivities change sharply."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import pi

import apfem
from hostile.formulas import Field, bump, exp, log, sin, sqrt, where
from hostile.model import SIDES, Kind, Model, Parameters, Sampler, Setup, Truth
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
        sampler.is_resolved = False  # even the widest spans only three cells
        return circular_barrier(p, shape)
    if sampler.is_resolved and shape == "where":
        p.centre = sampler.on_edge(p.centre)
        p.half_width = sampler.on_edge(p.half_width)
    return channel_barrier(p, shape, draw_ends(sampler))


def perpendicular_jump(p: Parameters, ends: str) -> Model:
    """Two materials meet on a flux surface."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {
            "direction": channel_field(p, x, y),
            "parallel": p.k,
            "perpendicular": where(label(p, x, y) < p.interface, 1, p.contrast),
            "source": 1 + y * (1 - y),
        }

    probes = {"left": (p.interface / 2, 0.4), "right": ((1 + p.interface) / 2, 0.6)}
    return channel(p, terms, ends, probes, [(p.interface, 0.01)])


def parallel_jump(p: Parameters) -> Model:
    """Grounded lines conduct better beyond a flux surface, where φ has a step 1/√k wide."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        s = label(p, x, y)
        return {
            "direction": channel_field(p, x, y),
            "parallel": p.k * where(s < p.interface, 1, p.contrast),
            "source": p.k * sin(pi * s),
        }

    probes = {"left": (p.interface / 2, 0.4), "right": ((1 + p.interface) / 2, 0.6)}
    step = (p.interface, 1 / (2 * pi * np.sqrt(p.k * p.contrast)))
    model = channel(p, terms, "grounded", probes, [step])
    model.truth.fluxes.clear()  # the walls take only 1/k of the heat
    return replace(model, accuracy=1e-5)


def jump_in_series(p: Parameters) -> Model:
    """Slanted lines cross a jump in the parallel conductivity, and φ is piecewise linear in y."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        parallel = p.k * where(y < p.interface, 1, p.contrast)
        return {"direction": [p.slant, 1, p.guide], "parallel": parallel}

    def profile(p: Parameters, y: Field) -> Field:
        return where(y < p.interface, p.lower_slope * y, 1 - p.upper_slope * (1 - y))

    def boundary(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return dict.fromkeys(SIDES, apfem.Value(profile(p, y)))

    lengths = np.array([p.interface, 1 - p.interface])
    excess = (p.k * np.array([1, p.contrast]) - 1) / (1 + p.slant**2 + p.guide**2)
    current = 1 / np.sum(lengths / (1 + excess))
    slopes = current / (1 + excess)
    p.lower_slope, p.upper_slope = slopes
    fluxes = {"y_min": current, "y_max": -current}
    if p.slant:
        sideways = p.slant * np.sum(excess * slopes * lengths)
        fluxes |= {"x_min": sideways, "x_max": -sideways}
    middles = np.cumsum(lengths) - lengths / 2
    truth = Truth(lambda x, y: profile(p, y), lengths @ profile(p, middles), fluxes)
    probes = {"lower": (0.45, middles[0]), "upper": (0.55, middles[1])}
    return Model(p, terms, boundary, truth, probes)


def draw_jump(sampler: Sampler) -> Model:
    variant = sampler.setup.variant
    if variant == "series":
        slant = 0.0 if sampler.setup.is_aligned else sampler.uniform(0.1, 1)
        p = Parameters(slant=slant, guide=sampler.guide())
    else:
        if variant == "parallel":
            sampler.is_resolved = False
        p = draw_channel(sampler, is_straight=sampler.is_resolved or sampler.chance(0.2))
    p.interface = sampler.uniform(0.3, 0.7)
    if sampler.is_resolved:
        p.interface = sampler.on_edge(p.interface)
    p.contrast = sampler.log_uniform(3, 1e4)
    if variant == "parallel":
        p.k = sampler.log_uniform(1e2, 1e12)
        return parallel_jump(p)
    if variant == "series":
        p.k = sampler.ratio()
        return jump_in_series(p)
    p.k = sampler.ratio(1e5)
    p.contrast **= sampler.choice([-1, 1])
    return perpendicular_jump(p, draw_ends(sampler))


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
JUMP = Kind(
    draw_jump,
    [
        Setup("perpendicular"),
        Setup("series"),
        Setup("parallel"),
        Setup("perpendicular", "triangle"),
        Setup("series", scheme="multigrid", is_aligned=True),
        Setup("perpendicular"),
        Setup("series", "tetrahedron"),
        Setup("series", "quadrilateral", "standard"),
    ],
)
