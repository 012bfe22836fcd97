"""Kinds whose answer hangs on where the field lines go."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy import pi

import apfem
from hostile.formulas import Field, cos, exp, sin, tanh
from hostile.model import SIDES, Kind, Model, Parameters, Sampler, Setup, Truth
from hostile.spectral import gauss
from hostile.surfaces import channel, channel_field, draw_channel, draw_ends, label, label_gradient


def slow_drift(p: Parameters) -> Model:
    """Lines that look closed drift to the walls, and k drift² adds to the conduction across."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        B_x, B_y, B_z = channel_field(p, x, y)
        return {"direction": [B_x + p.drift, B_y, B_z], "parallel": p.k, "source": 1}

    # The lines graze the walls, in a layer that is as wide and as high as the drift.
    layers = [(0, p.drift), (1, p.drift)]
    model = channel(p, terms, "periodic", {"middle": (0.5, 0.3), "edge": (0.15, 0.7)}, layers)
    return replace(model, accuracy=1e-5)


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


def rational_surface(p: Parameters, ends: str) -> Model:
    """The field in the plane reverses on one surface, where a harmonic source is resonant."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        s_x, s_y = label_gradient(p, x, y)
        transform = label(p, x, y) - p.centre
        return {
            "direction": [-transform * s_y, transform * s_x, 1],
            "parallel": p.k,
            "source": 1 + p.resonant * s_x * cos(2 * pi * y),  # s_x leaves it no mean on a line
        }

    probes = {"resonance": (p.centre, 0.05), "aside": (0.15, 0.6)}
    model = channel(p, terms, ends, probes, [(p.centre, _resonant_width(p.k))])
    return replace(model, accuracy=1e-5)


def _resonant_width(k: float) -> float:
    """Where the parallel and the perpendicular conduction of the first harmonic are equal."""
    return (4 * pi**2 * k) ** -0.25


def draw_rational_surface(sampler: Sampler) -> Model:
    p = draw_channel(sampler, is_straight=sampler.chance(0.2))
    p.guide = 1.0
    p.k = sampler.scale((1e2, 2e3), (1e4, 1e16))
    p.centre = sampler.uniform(0.35, 0.65)
    # The layer is then about as high as the rest of φ.
    p.resonant = sampler.log_uniform(0.01, 0.1) / _resonant_width(p.k) ** 2
    return rational_surface(p, draw_ends(sampler))


def heated_island(p: Parameters) -> Model:
    """An island in a sheared slab, which flattens φ if it is wider than the resonant layer."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        B_x = pi / 2 * p.half_width**2 * sin(2 * pi * y + p.phase) * sin(pi * x) ** 2
        return {"direction": [B_x, x - p.centre, 1], "parallel": p.k, "source": exp(-4 * x)}

    probes = {"island": (p.centre, 0.3), "before": (0.2, 0.6)}
    model = channel(p, terms, "periodic", probes, [(p.centre, p.half_width / 2)])
    return replace(model, accuracy=2e-5)


def island_profile(p: Parameters) -> Model:
    """φ = tanh(ψ / depth), which is constant along the lines, with X-points and at any k."""

    def flux(p: Parameters, x: Field, y: Field) -> Field:
        return (x - p.centre) ** 2 / 2 + p.half_width**2 / 4 * (1 + cos(2 * pi * y + p.phase))

    def slopes(p: Parameters, x: Field, y: Field) -> tuple[Field, Field]:
        return x - p.centre, -pi / 2 * p.half_width**2 * sin(2 * pi * y + p.phase)

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        psi_x, psi_y = slopes(p, x, y)
        laplacian = 1 - pi**2 * p.half_width**2 * cos(2 * pi * y + p.phase)
        T = tanh(flux(p, x, y) / p.depth)
        source = (1 - T**2) / p.depth * (2 * T * (psi_x**2 + psi_y**2) / p.depth - laplacian)
        return {"direction": [-psi_y, psi_x, p.guide], "parallel": p.k, "source": source}

    def profile(p: Parameters, x: Field, y: Field) -> Field:
        return tanh(flux(p, x, y) / p.depth) - 1

    def boundary(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return dict.fromkeys(SIDES, apfem.Value(profile(p, x, y)))

    points, weights = gauss(np.linspace(0, 1, 51), 8)
    integral = weights @ profile(p, points[:, None], points) @ weights

    def total(axis: int, x: Field, y: Field) -> float:
        """Of −∇φ along an axis, through a side."""
        return (
            -weights @ (slopes(p, x, y)[axis] * (1 - tanh(flux(p, x, y) / p.depth) ** 2)) / p.depth
        )

    totals = -total(0, 0, points), total(0, 1, points), -total(1, points, 0), total(1, points, 1)
    truth = Truth(lambda x, y: profile(p, x, y), integral, dict(zip(SIDES, totals, strict=True)))
    height = 0.5 - p.phase / (2 * pi)
    probes = {"o_point": (p.centre, height), "slope": (p.centre + min(p.depth**0.5, 0.3), height)}
    return Model(p, terms, boundary, truth, probes)


def draw_island(sampler: Sampler) -> Model:
    if sampler.setup.variant == "heated":
        p = draw_channel(sampler, is_straight=True)
        p.k = sampler.scale((1e2, 1e4), (1e4, 1e9))
        p.centre = sampler.uniform(0.45, 0.6)
        p.half_width = min(sampler.uniform(1, 4) * _resonant_width(p.k), 0.2)
        return heated_island(p)
    p = Parameters(
        k=sampler.ratio(),
        guide=sampler.guide(),
        centre=sampler.uniform(0.4, 0.6),
        phase=sampler.uniform(-1, 1),
        half_width=sampler.scale((0.1, 0.25), (0.03, 0.25)),
    )
    p.depth = p.half_width**2 * sampler.scale((1, 4), (0.1, 1))
    return island_profile(p)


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
RATIONAL_SURFACE = Kind(
    draw_rational_surface,
    [
        *[Setup("sheared")] * 4,
        Setup("sheared", "triangle"),
        Setup("sheared", "quadrilateral"),
        Setup("sheared", scheme="standard"),
    ],
)
ISLAND = Kind(
    draw_island,
    [
        *[Setup("heated"), Setup("profile")] * 2,
        Setup("profile", "triangle", degree=3),
        Setup("profile", "quadrilateral", "micro-macro"),
        Setup("heated", "grid3"),
    ],
)
