"""Kinds whose sources are hard to add up."""

from typing import Any

import numpy as np
from numpy import pi

import apfem
from hostile.formulas import Field, cos, maximum, sin, where
from hostile.model import SIDES, Kind, Model, Parameters, Sampler, Setup, Truth


def two_loads(p: Parameters) -> Model:
    """A load of size k cancels along circles. Another heats open lines, and never reaches them.

    The sources include the small perpendicular terms, so the closed form holds at any k.
    """

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        X = x - p.x0
        Y = y - p.y0
        q = (X**2 + Y**2) / p.radius**2
        along = 16 * X * maximum(0, 1 - q) ** 2 / p.radius**2
        laplacian = 16 * X * where(q < 1, 8 - 48 * q + 48 * q**2, 0) / p.radius**2
        heating = 2 * p.k * sin(pi * x) ** 2 - 2 * pi**2 * cos(2 * pi * x) * (1 - y**2)
        return {
            "direction": [where(x < 1, -Y, 0), where(x < 1, X, 1), 0],
            "parallel": p.k,
            "source": (p.k - 1) * along - laplacian + p.strong * where(x > 2, heating, 0),
        }

    def phi(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        q = ((x - p.x0) ** 2 + (y - p.y0) ** 2) / p.radius**2
        weak = 16 * (x - p.x0) * q * np.maximum(0, 1 - q) ** 2
        return weak + p.strong * np.where(x > 2, np.sin(pi * x) ** 2 * (1 - y**2), 0)

    return Model(
        p,
        terms,
        lambda p, x, y: dict.fromkeys(SIDES, apfem.Value(0)),
        Truth(phi, 2 * p.strong / 3, dict.fromkeys(SIDES[2:], p.k * p.strong)),
        {"weak": (p.x0 + p.radius / np.sqrt(2), p.y0), "strong": (2.5, 0.1)},
        box=((-1, 3), (-1, 1)),
        aspect=2,
    )


def draw_two_loads(sampler: Sampler) -> Model:
    # An even count puts x = 1 and x = 2 on cell edges. x has twice as many cells.
    sampler.cells = 2 * round(0.38 * sampler.cells + 0.5)
    p = Parameters(
        k=sampler.ratio(),
        strong=sampler.scale((0.1, 10), (10, 1e8)),
        radius=sampler.uniform(0.8 if sampler.is_resolved else 0.6, 0.9),
        x0=sampler.uniform(-0.08, 0.08),
        y0=sampler.uniform(-0.08, 0.08),
    )
    return two_loads(p)


TWO_LOADS = Kind(
    draw_two_loads,
    [
        *[Setup("circles and lines")] * 3,
        Setup("circles and lines", "quadrilateral"),
        Setup("circles and lines", "triangle", degree=3),
        Setup("circles and lines", "triangle"),
        Setup("circles and lines", scheme="micro-macro"),
        Setup("circles and lines", "hexahedron"),
    ],
)
