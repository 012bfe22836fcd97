"""Conditions that act on a small part of a side.

Most patches lie on the wall x = 0 of the unit square, with straight lines along y and φ = 0 at
x = 1. Their truth is a cosine series in y, whose mode m decays at the rate m π √k into the domain.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import pi
from scipy import special

import apfem
from hostile.formulas import Field, bump, where
from hostile.model import Kind, Model, Parameters, Sampler, Setup, Truth
from hostile.surfaces import channel, channel_field, draw_channel, label

TERMS = 20_000
PATCH_DEGREE = 16  # of the inflow through a transfer patch


def wall_patch(p: Parameters, condition: str) -> Model:
    """`condition` is "flux", "transfer" or "value"."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {"direction": [0, 1, p.guide], "parallel": p.k}

    def boundary(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        patch = bump("where", y - p.centre, p.half_width)
        if condition == "flux":
            wall = apfem.Flux(-patch)
        elif condition == "value":
            wall = apfem.Value(patch)
        else:
            wall = apfem.Transfer(where(abs(y - p.centre) < p.half_width, p.transfer, 0), 1)
        return {"x_min": wall, "x_max": apfem.Value(0)}

    decay = pi * np.sqrt(1 + (p.k - 1) / (1 + p.guide**2))
    if condition == "value":
        mean = 2 * p.half_width
        harmonics = _value_harmonics(p, decay)
    else:
        mean, harmonics = _inflow_harmonics(p, decay, condition)

    def phi(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return mean * (1 - x) + harmonics(np.maximum(x, 0), y)

    truth = Truth(phi, mean / 2, {"x_min": -mean, "x_max": mean})
    probes = {"near": (0.2, p.centre), "far": (0.6, 0.15)}
    # Cutting the series off matters only on the wall, at the edges of a narrow patch.
    return Model(p, terms, boundary, truth, probes, accuracy=5e-5)


type Harmonics = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _value_harmonics(p: Parameters, decay: float) -> Harmonics:
    """The series has a closed form. The wall at x = 1 is too far away to reflect it."""

    def harmonics(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # A point on the wall may have been rounded off it, and out of a still thinner layer.
        r = np.exp(-decay * np.where(x < 1e-13, 0, x))

        def sawtooth(angle: np.ndarray) -> np.ndarray:
            return np.arctan2(r * np.sin(angle), 1 - r * np.cos(angle)) / pi

        def step(edge: float) -> np.ndarray:
            return sawtooth(pi * (edge + y)) + sawtooth(pi * (edge - y))

        return step(p.centre + p.half_width) - step(p.centre - p.half_width)

    return harmonics


def _inflow_harmonics(p: Parameters, decay: float, condition: str) -> tuple[float, Harmonics]:
    """The inflow is a sum of Legendre polynomials on the patch. Returns its total too."""
    m = np.arange(1, TERMS + 1)
    n = np.arange(1 if condition == "flux" else PATCH_DEGREE + 1)[:, None]
    width = 2 * p.half_width
    # ∫ Pₙ cos(m π y) over the patch
    moments = width * special.spherical_jn(n, m * pi * p.half_width)
    moments *= np.cos(m * pi * p.centre + n * pi / 2)
    response = 2 * np.tanh(m * decay) / (m * decay)
    inflow = np.ones(1)
    if condition == "transfer":
        # Galerkin's method for inflow / transfer + φ = 1.
        matrix = np.diag(width / (2 * n[:, 0] + 1) / p.transfer) + moments * response @ moments.T
        matrix[0, 0] += width**2
        inflow = np.linalg.solve(matrix, width * (n[:, 0] == 0))
    amplitudes = response * (inflow @ moments)

    def harmonics(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = np.zeros(len(x))
        for block in np.array_split(m, 200):
            near = np.flatnonzero(block[0] * decay * x < 20)
            waves = np.exp(-decay * np.outer(x[near], block)) * np.cos(
                pi * np.outer(y[near], block)
            )
            values[near] += waves @ amplitudes[block - 1]
        return values

    return width * inflow[0], harmonics


def end_patch(p: Parameters, shape: str) -> Model:
    """Heat enters the ends of a few curved lines, and can leave only across the field."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        return {"direction": channel_field(p, x, y), "parallel": p.k}

    def inflow(p: Parameters, x: Field) -> Field:
        return bump(shape, x - p.centre, p.half_width)

    edges = [(label(p, p.centre + sign * p.half_width, 0), p.half_width) for sign in (-1, 1)]
    probes = {"heated": (label(p, p.centre, 0), 0.5), "aside": (0.15, 0.8)}
    return channel(p, terms, "insulated", probes, edges, inflow=inflow)


def draw_boundary_patch(sampler: Sampler) -> Model:
    place, condition = sampler.setup.variant.split()
    if condition == "value":
        sampler.is_resolved = False  # a step in the value makes a layer 1/√k wide
    p = draw_channel(sampler) if place == "end" else Parameters(guide=sampler.guide())
    p.k = sampler.ratio(1e8 if place == "end" else 1e6)
    p.centre = sampler.uniform(0.3, 0.7)
    p.half_width = min(sampler.scale((1.5, 4), (0.02, 1.5)) / sampler.cells, 0.2)
    if sampler.is_resolved:
        p.centre = sampler.on_edge(p.centre)
        p.half_width = sampler.on_edge(p.half_width)
    if place == "end":
        return end_patch(p, condition)
    if condition == "transfer":
        p.transfer = sampler.log_uniform(0.03, 10) / p.half_width
    return wall_patch(p, condition)


BOUNDARY_PATCH = Kind(
    draw_boundary_patch,
    [
        Setup("wall flux"),
        Setup("wall transfer", "triangle"),
        Setup("end gaussian"),
        Setup("wall value"),
        Setup("wall transfer", scheme="multigrid", is_aligned=True),
        Setup("end where", "quadrilateral"),
        Setup("wall flux", "tetrahedron"),
        Setup("end gaussian", "triangle", degree=3),
        Setup("wall flux", scheme="limit", is_aligned=True),
    ],
)
