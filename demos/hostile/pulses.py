"""A source that is on for a short time.

Its shape is constant along the lines, and is an eigenfunction of the Laplacian. So φ keeps that
shape at any k, with an amplitude that obeys dA/dt + rate A = pulse(t).
"""

from typing import Any

import numpy as np
from numpy import pi
from scipy import special

import apfem
from hostile.formulas import Field, bump, cos, sin
from hostile.model import SIDES, Kind, Model, Parameters, Sampler, Setup, Truth


def amplitude(p: Parameters, shape: str, rate: float, end: float) -> float:
    """∫ pulse(t) exp(−rate (end − t)) dt from 0 to the end, for "where" or "gaussian"."""
    if shape == "where":
        times = np.clip([p.peak - p.half_width, p.peak + p.half_width], 0, end)
        return np.diff(np.exp(rate * (times - end)))[0] / (2 * p.half_width * rate)
    lag = rate * p.half_width / 2
    limits = (np.array([0, end]) - p.peak) / p.half_width - lag
    decay = np.exp(lag**2 - rate * (end - p.peak))
    return np.sqrt(pi) / 4 * decay * np.diff(special.erf(limits))[0]


def pulse(p: Parameters, shape: str, is_closed: bool, time: tuple[float, int]) -> Model:
    """On Sovinec's closed lines, or on straight ones with insulated ends."""

    def mode(x: Field, y: Field) -> Field:
        return sin(pi * x) * sin(pi * y) if is_closed else sin(pi * x)

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        power = p.steady + bump(shape, p.t - p.peak, p.half_width) / (2 * p.half_width)
        closed = [-sin(pi * x) * cos(pi * y), cos(pi * x) * sin(pi * y), p.guide]
        direction = closed if is_closed else [0, 1, p.guide]
        return {"direction": direction, "parallel": p.k, "source": power * mode(x, y)}

    sides = SIDES if is_closed else SIDES[:2]
    rate = 2 * pi**2 if is_closed else pi**2
    end, _ = time
    A = amplitude(p, shape, rate, end) - p.steady * np.expm1(-rate * end) / rate
    integral = A * (4 / pi**2 if is_closed else 2 / pi)
    fluxes = dict.fromkeys(sides, rate * integral / len(sides))
    return Model(
        p,
        terms,
        lambda p, x, y: dict.fromkeys(sides, apfem.Value(0)),
        Truth(lambda x, y: A * mode(x, y), integral, fluxes),
        {"middle": (0.5, 0.5), "aside": (0.25, 0.6)},
        time=time,
    )


def draw_pulse(sampler: Sampler) -> Model:
    lines, shape = sampler.setup.variant.split()
    if shape == "where":
        sampler.is_resolved = False  # it switches within a step
    sampler.cells = min(sampler.cells, 16)  # the shape is smooth, and each step costs a solve
    end = sampler.log_uniform(0.01, 0.1)
    steps = sampler.integer(8, 12) if sampler.is_resolved else sampler.integer(3, 8)
    p = Parameters(
        k=sampler.ratio(),
        guide=sampler.guide(),
        peak=end * sampler.uniform(0.2, 0.8),
        half_width=end / steps * sampler.scale((1.5, 3), (0.01, 0.7)),
        steady=sampler.choice([0, 1]) * sampler.log_uniform(0.1, 3) / end,
    )
    return pulse(p, shape, lines == "closed", (end, steps))


PULSE = Kind(
    draw_pulse,
    [
        *[Setup("closed gaussian")] * 2,
        Setup("closed where"),
        Setup("closed gaussian", "triangle"),
        Setup("straight gaussian", is_aligned=True),
        Setup("closed gaussian", "quadrilateral", "micro-macro"),
        Setup("straight where", scheme="limit", is_aligned=True),
    ],
)
