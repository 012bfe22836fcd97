"""Kinds in three dimensions: a slab between the walls x = 0 and x = 1, periodic in y and z.

Where the field depends on x alone, each Fourier mode in y and z obeys its own equation in x.
"""

from itertools import product
from typing import Any

import numpy as np
from numpy import pi
from scipy import linalg

import apfem
from hostile import spectral
from hostile.formulas import Field, cos, exp, sin
from hostile.model import Kind, Model, Parameters, Sampler, Truth, traced_setups

POINTS = np.sin(np.linspace(0, pi / 2, 2001)) ** 2  # in x, crowded at the walls
SAMPLES = 256  # of a period
LEAST_AMPLITUDE = 1e-6  # of a mode, over the mean


def slab_field(p: Parameters, x: Field) -> list[Field]:
    """In the middle, a line makes `transform` turns in y for each period in z."""
    return [p.drift, (p.transform + p.shear * (x - 0.5)) / p.period, 1]


def _peak(peaking: Field, turns: Field) -> Field:
    return exp(peaking * (cos(2 * pi * turns) - 1))


def _response(p: Parameters, m: int, n: int, load: np.ndarray) -> np.ndarray:
    """The amplitude of one mode at the points, by finite volumes. It is zero on both walls."""
    gaps = np.diff(POINTS)
    volumes = np.convolve(gaps, [0.5, 0.5])
    _, B_y, _ = slab_field(p, POINTS)
    excess = (p.k - 1) / (p.drift**2 + B_y**2 + 1)
    sinks = 4 * pi**2 * (m**2 + (n / p.period) ** 2 + excess * (m * B_y + n / p.period) ** 2)
    links = (1 + p.drift**2 * (excess[1:] + excess[:-1]) / 2) / gaps
    bands = np.array([sinks * volumes + np.convolve(links, [1, 1]), np.append(-links, 0)])
    free = slice(0 if load[0] else 1, -1)  # a wall that takes heat in is not held
    amplitude = np.zeros(len(POINTS))
    amplitude[free] = linalg.solveh_banded(bands[:, free], load[free], lower=True)
    return amplitude


def heated_slab(p: Parameters, place: str) -> Model:
    """A spot of heat, whose `place` is the "volume" or the "wall" x = 0. The rest is held at 0."""
    assert not (p.drift and (p.y_peaking or p.z_peaking)), "only the mean mode knows of the drift"

    def spot(p: Parameters, y: Field, z: Field) -> Field:
        return _peak(p.y_peaking, y - p.y0) * _peak(p.z_peaking, z / p.period - p.z0)

    def terms(p: Parameters, x: Field, y: Field, z: Field) -> dict[str, Any]:
        source = spot(p, y, z) * (1 + x) if place == "volume" else 0
        return {"direction": slab_field(p, x), "parallel": p.k, "source": source}

    def boundary(p: Parameters, x: Field, y: Field, z: Field) -> dict[str, Any]:
        wall = apfem.Value(0) if place == "volume" else apfem.Flux(-spot(p, y, z))
        return {"x_min": wall, "x_max": apfem.Value(0)}

    volumes = np.convolve(np.diff(POINTS), [0.5, 0.5])
    load = volumes * (1 + POINTS) * (POINTS > 0) if place == "volume" else 1.0 * (POINTS == 0)
    turns = np.arange(SAMPLES) / SAMPLES
    spectrum = np.fft.fft2(spot(p, p.y0 + turns[:, None], (p.z0 + turns) * p.period)).real
    spectrum /= SAMPLES**2
    spectrum[1:] *= 2  # for the modes of negative m
    modes = {
        (m, n): spectrum[m, n] * _response(p, m, n, load)
        for m, n in product(range(SAMPLES // 2), range(-SAMPLES // 2, SAMPLES // 2))
        if spectrum[m, n] > LEAST_AMPLITUDE * spectrum[0, 0]
    }

    def phi(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        left = np.searchsorted(POINTS[1:-1], x)
        share = (x - POINTS[left]) / np.diff(POINTS)[left]
        values = np.zeros(len(x))
        for (m, n), amplitude in modes.items():
            wave = np.cos(2 * pi * (m * (y - p.y0) + n * (z / p.period - p.z0)))
            values += wave * ((1 - share) * amplitude[left] + share * amplitude[left + 1])
        return values

    mean = modes[0, 0]
    B = slab_field(p, 1)
    conductivity = 1 + (p.k - 1) * p.drift**2 / np.dot(B, B)
    outflow = conductivity * mean[-2] / (1 - POINTS[-2]) + spectrum[0, 0] * load[-1]
    power = spectrum[0, 0] * load.sum() if place == "volume" else 0
    truth = Truth(phi, volumes @ mean, {"x_min": power - outflow, "x_max": outflow})
    probes = {
        "spot": (0.3, p.y0, p.z0 * p.period),
        "away": (0.6, (p.y0 + 0.4) % 1, (p.z0 + 0.3) % 1 * p.period),
    }
    box = (0, 1), (0, 1), (0, p.period)
    return Model(p, terms, boundary, truth, probes, box, periodic="y", accuracy=2e-5)


def _draw_slab(sampler: Sampler) -> Parameters:
    return Parameters(
        period=sampler.log_uniform(1, 10),
        transform=sampler.uniform(0.1, 1.2),
        shear=sampler.choice([0, 1]) * sampler.uniform(0.2, 1),
        drift=0.0,
        y_peaking=sampler.uniform(0.3, 2),
        z_peaking=sampler.uniform(0.1, 1),
        y0=sampler.uniform(0, 1),
        z0=sampler.uniform(0, 1),
    )


def draw_narrow_in_angle(sampler: Sampler) -> Model:
    """The spot may fall between two planes."""
    p = _draw_slab(sampler)
    p.k = sampler.ratio()
    width = max(sampler.scale((1, 2), (0.08, 0.7)) / sampler.planes, 0.008)  # of the period
    p.z_peaking = 1 / (2 * pi * width) ** 2
    return heated_slab(p, sampler.setup.variant)


def draw_large_pitch(sampler: Sampler) -> Model:
    """The field is far from normal to the planes, and conduction across it matters along z too."""
    p = _draw_slab(sampler)
    p.k = sampler.scale((100, 1e4), (1, 100))
    p.period = sampler.log_uniform(0.5, 2)
    p.transform = p.period * sampler.uniform(0.5, 2)
    return heated_slab(p, sampler.setup.variant)


def draw_drift_to_wall(sampler: Sampler) -> Model:
    """The lines wind round many times before they reach a wall."""
    p = _draw_slab(sampler)
    p.y_peaking = p.z_peaking = 0.0
    if sampler.setup.variant == "unsheared":
        p.shear = 0.0
        p.transform = sampler.choice([0, 0.5, p.transform])
    else:
        p.shear = sampler.uniform(0.2, 1)
    p.drift = sampler.scale((1e-3, 1e-2), (1e-8, 1e-3)) / p.period
    p.k = max(sampler.scale((1e-3, 10), (0.03, 1e3)) / p.drift**2, 100)
    return heated_slab(p, "volume")


def draw_nearly_rational(sampler: Sampler) -> Model:
    """Every line just misses its start, and the miss decides how far the spot's heat spreads."""
    p = _draw_slab(sampler)
    miss = sampler.scale((1e-2, 0.1), (1e-7, 1e-2))
    p.transform = sampler.choice([0, 1, 1 / 2, 2 / 3]) + sampler.choice([-1, 1]) * miss
    p.shear = 0.0
    p.k = max(sampler.log_uniform(1e-2, 1e3) * (p.period / miss) ** 2, 100)
    p.y_peaking = sampler.uniform(2, 6)
    p.z_peaking = sampler.uniform(1, 2)
    return heated_slab(p, sampler.setup.variant)


def island_chain(p: Parameters) -> Model:
    """Helical islands. All depends on x and t = m y − z / period, as the spectral solver needs."""

    def field(p: Parameters, x: Field, t: Field) -> list[Field]:
        size = p.shear * p.half_width**2 / 4
        B_x = 2 * pi * p.m * size * sin(pi * x) ** 2 * sin(2 * pi * t)
        B_y = p.shear * (x - p.centre) + pi * size * sin(2 * pi * x) * cos(2 * pi * t)
        return [B_x, B_y + 1 / (p.m * p.period), 1]

    def helical(p: Parameters, y: Field, z: Field) -> Field:
        return p.m * y - z / p.period + p.phase

    def terms(p: Parameters, x: Field, y: Field, z: Field) -> dict[str, Any]:
        return {"direction": field(p, x, helical(p, y, z)), "parallel": p.k, "source": exp(-4 * x)}

    def coefficients(x: np.ndarray, t: np.ndarray) -> spectral.Coefficients:
        B_x, B_y, _ = field(p, x, t)
        B_t = p.m * B_y - 1 / p.period
        excess = (p.k - 1) / (B_x**2 + B_y**2 + 1)
        return spectral.Coefficients(
            ss=1 + excess * B_x**2,
            st=excess * B_x * B_t,
            tt=p.m**2 + 1 / p.period**2 + excess * B_t**2,
            reaction=0 * excess,
            source=exp(-4 * x) + 0 * excess,
            jacobian=1 + 0 * excess,
        )

    expansion = spectral.solve(coefficients, "periodic", [(p.centre, p.half_width / 2)])
    fluxes = dict(zip(("x_min", "x_max"), expansion.wall_fluxes, strict=True))
    return Model(
        p,
        terms,
        lambda p, x, y, z: dict.fromkeys(fluxes, apfem.Value(0)),
        Truth(lambda x, y, z: expansion(x, helical(p, y, z)), expansion.integral, fluxes),
        {"island": (p.centre, 0.3, 0.4 * p.period), "before": (0.2, 0.6, 0.7 * p.period)},
        box=((0, 1), (0, 1), (0, p.period)),
        periodic="y",
        accuracy=1e-4,
    )


def draw_island_chain(sampler: Sampler) -> Model:
    p = Parameters(
        m=sampler.integer(1, 3),
        period=sampler.log_uniform(2, 10),
        centre=sampler.uniform(0.4, 0.6),
        phase=sampler.uniform(0, 1),
        half_width=sampler.scale((0.08, 0.15), (0.01, 0.08)),
    )
    p.shear = sampler.uniform(0.5, 1.5) / p.period
    # Wider than this layer, an island flattens φ. The truth's modes resolve a quarter of its width.
    layer = p.half_width / sampler.uniform(1, 4)
    p.k = 1 / (2 * pi * p.m * p.shear * layer**2) ** 2
    return island_chain(p)


ISLAND_CHAIN = Kind(draw_island_chain, traced_setups(["helical"]))
NARROW_IN_ANGLE = Kind(draw_narrow_in_angle, traced_setups(["volume", "wall"]))
LARGE_PITCH = Kind(draw_large_pitch, traced_setups(["volume", "wall"]))
DRIFT_TO_WALL = Kind(draw_drift_to_wall, traced_setups(["unsheared", "sheared"]))
NEARLY_RATIONAL = Kind(draw_nearly_rational, traced_setups(["volume", "wall"]))
