"""Kinds whose answer hangs on where the field lines go."""

from typing import Any

import numpy as np
from numpy import pi

from hostile.formulas import Field, cos, exp
from hostile.model import Kind, Model, Parameters, Sampler, Setup, Truth
from hostile.surfaces import channel, channel_field, draw_channel


def slow_drift(p: Parameters) -> Model:
    """Lines that look closed drift to the walls, and k drift² adds to the conduction across."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        B_x, B_y, B_z = channel_field(p, x, y)
        return {"direction": [B_x + p.drift, B_y, B_z], "parallel": p.k, "source": 1}

    # The lines graze the walls, in a layer that is as wide and as high as the drift.
    layers = [(0, p.drift), (1, p.drift)]
    model = channel(p, terms, "periodic", {"middle": (0.5, 0.3), "edge": (0.15, 0.7)}, layers)
    model.accuracy = 1e-5
    return model


def draw_slow_drift(sampler: Sampler) -> Model:
    p = draw_channel(sampler, is_straight=sampler.chance(0.15))
    p.drift = sampler.scale((1e-4, 1e-2), (1e-6, 1e-2))
    p.k = max(sampler.scale((1e-4, 0.1), (0.1, 1e3)) / p.drift**2, 100)
    p.taper = float(p.drift > 3e-5)  # which takes the height of the wall's layer to drift²
    return slow_drift(p)


def nearly_closed(p: Parameters) -> Model:
    """A uniform field on a torus, whose slope misses a fraction. Each Fourier mode is exact."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        waves = cos(2 * pi * (x - p.x0)) + cos(2 * pi * (y - p.y0))
        return {
            "direction": [p.run, p.rise + p.miss, p.guide],
            "parallel": p.k,
            "reaction": p.loss,
            "source": exp(p.peaking * (waves - 2)),
        }

    size = 48
    x, y = np.indices((size, size)) / size
    source = np.fft.fft2(terms(p, x, y)["source"]) / size**2
    orders = np.fft.fftfreq(size, 1 / size)
    m, n = np.meshgrid(orders, orders, indexing="ij")
    along = (m * p.run + n * p.rise + n * p.miss) / np.linalg.norm(terms(p, 0, 0)["direction"])
    amplitudes = source / (p.loss + 4 * pi**2 * (m**2 + n**2 + (p.k - 1) * along**2))

    def phi(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        in_x = np.exp(2j * pi * np.outer(x, orders))
        in_y = np.exp(2j * pi * np.outer(y, orders))
        return np.sum(in_x @ amplitudes * in_y, axis=1).real

    probes = {"source": (p.x0, p.y0), "away": ((p.x0 + 0.5 / p.rise) % 1, p.y0)}
    truth = Truth(phi, amplitudes[0, 0].real, {})
    return Model(p, terms, lambda p, x, y: {}, truth, probes, periodic="xy")


def draw_nearly_closed(sampler: Sampler) -> Model:
    run, rise = sampler.choice([(1, 1), (1, 1), (1, 2), (2, 1), (-1, 1), (2, 3)])
    miss = sampler.scale((1e-3, 0.1), (1e-7, 1e-2))
    p = Parameters(
        run=run,
        rise=rise,
        miss=sampler.choice([-1, 1]) * miss,
        k=max(sampler.scale((1e-3, 10), (0.1, 1e4)) / miss**2, 100),
        guide=sampler.guide(),
        loss=sampler.log_uniform(3, 100),
        peaking=sampler.uniform(1, 4),
        x0=sampler.uniform(0.05, 0.95),
        y0=sampler.uniform(0.05, 0.95),
    )
    return nearly_closed(p)


SLOW_DRIFT = Kind(
    draw_slow_drift,
    [
        *[Setup("channel")] * 5,
        Setup("channel", "grid3"),
        Setup("channel", scheme="micro-macro"),
        Setup("channel", scheme="standard"),
    ],
)
NEARLY_CLOSED = Kind(
    draw_nearly_closed,
    [
        *[Setup("torus")] * 5,
        Setup("torus", "grid3"),
        Setup("torus", scheme="micro-macro"),
        Setup("torus", scheme="standard"),
    ],
)
