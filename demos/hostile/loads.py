"""Kinds whose sources are hard to add up."""

from typing import Any

import numpy as np
from numpy import pi

import apfem
from hostile.formulas import Field, bump, cos, maximum, sin, where
from hostile.model import SIDES, Kind, Model, Parameters, Sampler, Setup, Truth
from hostile.surfaces import channel, channel_field, draw_channel, draw_ends, label, label_gradient


def two_loads(p: Parameters) -> Model:
    """A load of size k cancels along circles. Another heats open lines, and never reaches them.

    The sources include the small perpendicular terms, so the closed form holds at any k.
    """

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        X = x - p.x0
        Y = y - p.y0
        q = (X**2 + Y**2) / p.radius**2
        n = p.power
        common = 16 * X * where(q < 1, maximum(1e-30, 1 - q) ** (n - 2), 0) / p.radius**2
        along = common * (1 - q) ** 2
        laplacian = common * (8 * (1 - q) ** 2 - 16 * n * q * (1 - q) + 4 * n * (n - 1) * q**2)
        heating = 2 * p.k * sin(pi * x) ** 2 - 2 * pi**2 * cos(2 * pi * x) * (1 - y**2)
        return {
            "direction": [where(x < 1, -Y, 0), where(x < 1, X, 1), 0],
            "parallel": p.k,
            "source": (p.k - 1) * along - laplacian + p.strong * where(x > 2, heating, 0),
        }

    def phi(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        q = ((x - p.x0) ** 2 + (y - p.y0) ** 2) / p.radius**2
        weak = 16 * (x - p.x0) * q * np.maximum(0, 1 - q) ** p.power
        return weak + p.strong * np.where(x > 2, np.sin(pi * x) ** 2 * (1 - y**2), 0)

    return Model(
        p,
        terms,
        lambda p, x, y: dict.fromkeys(SIDES, apfem.Value(0)),
        Truth(phi, 2 * p.strong / 3, dict.fromkeys(SIDES[2:], p.k * p.strong)),
        {"weak": (p.x0 + p.radius / np.sqrt(p.power), p.y0), "strong": (2.5, 0.1)},
        box=((-1, 3), (-1, 1)),
        aspect=2,
    )


def draw_two_loads(sampler: Sampler) -> Model:
    # An even count puts x = 1 and x = 2 on cell edges. x has twice as many cells.
    sampler.cells = 2 * round(0.38 * sampler.cells + 0.5)
    p = Parameters(
        k=sampler.log_uniform(1e2, 1e5) if sampler.is_resolved else sampler.ratio(),
        power=4 if sampler.is_resolved else sampler.choice([2, 4]),
        strong=sampler.scale((1, 10), (10, 1e8)),
        radius=sampler.uniform(0.8 if sampler.is_resolved else 0.6, 0.9),
        x0=sampler.uniform(-0.08, 0.08),
        y0=sampler.uniform(-0.08, 0.08),
    )
    return two_loads(p)


def cancelling_source(p: Parameters, ends: str) -> Model:
    """A strong source adds up to zero on every line, and a weak one does not."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        # The area between two lines goes as dy / s_x.
        s_x, _ = label_gradient(p, x, y)
        wave = s_x * sin(pi * label(p, x, y)) ** 2 * cos(2 * pi * p.waves * y + p.shift)
        source = 1 + p.strong * wave
        return {"direction": channel_field(p, x, y), "parallel": p.k, "source": source}

    return channel(p, terms, ends, {"middle": (0.5, 0.3), "aside": (0.25, 0.8)})


def draw_cancelling_source(sampler: Sampler) -> Model:
    p = draw_channel(sampler)
    p.k = sampler.ratio()
    p.waves = 1 if sampler.is_resolved else sampler.integer(1, 3)
    p.shift = sampler.uniform(0, 2 * pi)
    # Beyond k it would outweigh the weak source in φ, and beyond 1e8 round it away.
    p.strong = min(sampler.scale((1, 300), (300, 1e8)), p.k / 4)
    return cancelling_source(p, draw_ends(sampler))


def narrow_source(p: Parameters, shape: str, is_spot: bool, ends: str) -> Model:
    """A spot, or a sheet on a flux surface, of about unit power, on a uniform background."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        source = bump(shape, label(p, x, y) - p.centre, p.half_width) / (2 * p.half_width)
        if is_spot:
            source *= bump(shape, y - p.height, p.half_width) / (2 * p.half_width)
        source += p.background
        return {"direction": channel_field(p, x, y), "parallel": p.k, "source": source}

    def edges(centre: float) -> list[tuple[float, float]]:
        return [(centre + sign * p.half_width, 2 * p.half_width) for sign in (-1, 1)]

    probes = {"source": (p.centre, p.height), "aside": (0.12, 0.9)}
    return channel(p, terms, ends, probes, edges(p.centre), edges(p.height) if is_spot else ())


def draw_narrow_source(sampler: Sampler) -> Model:
    form, shape = sampler.setup.variant.split()
    if shape == "where":
        sampler.is_resolved = False  # it cuts cells
    p = draw_channel(sampler)
    # Below 1e8, a spot's own peak would need more modes along the line.
    p.k = sampler.ratio(1e8 if form == "spot" else 1e2)
    p.centre = sampler.uniform(0.3, 0.7)
    p.height = sampler.uniform(0.3, 0.7)
    p.half_width = min(sampler.scale((1.5, 3), (0.02, 1)) / sampler.cells, 0.15)
    p.background = sampler.choice([0, 1]) * sampler.log_uniform(0.1, 10)
    return narrow_source(p, shape, form == "spot", draw_ends(sampler))


def unequal_loads(p: Parameters, ends: str) -> Model:
    """Two heated bundles of lines. Plates or a loss take the heat before it gets to the other."""

    def terms(p: Parameters, x: Field, y: Field) -> dict[str, Any]:
        s = label(p, x, y)
        strong = p.strong * maximum(0, 1 - ((s - 0.22) / 0.2) ** 2) ** 4
        weak = maximum(0, 1 - ((s - 0.76) / 0.22) ** 2) ** 4
        source = (strong + weak) * (1 + sin(2 * pi * y) / 2)
        common = {"direction": channel_field(p, x, y), "parallel": p.k}
        if ends == "grounded":
            return common | {"source": p.k * source}
        return common | {"source": p.loss * source, "reaction": p.loss}

    probes = {"weak": (0.76, 0.4), "strong": (0.22, 0.4)}
    model = channel(p, terms, ends, probes, [(s, 0.1) for s in (0.02, 0.42, 0.54, 0.98)])
    model.truth.fluxes.clear()  # next to nothing reaches the walls
    return model


def draw_unequal_loads(sampler: Sampler) -> Model:
    p = draw_channel(sampler)
    p.k = sampler.ratio(1e4)
    p.strong = sampler.scale((2, 30), (1e2, 1e7))
    if sampler.setup.variant == "plates":
        return unequal_loads(p, "grounded")
    p.loss = sampler.scale((3e2, 3e3), (2e3, 1e5))
    return unequal_loads(p, draw_ends(sampler))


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
CANCELLING_SOURCE = Kind(
    draw_cancelling_source,
    [
        *[Setup("channel")] * 3,
        Setup("channel", "triangle", degree=3),
        Setup("channel", "quadrilateral", "micro-macro"),
        Setup("channel", scheme="fixed-point", is_aligned=True),
        Setup("channel", "hexahedron"),
    ],
)
NARROW_SOURCE = Kind(
    draw_narrow_source,
    [
        *[Setup("spot gaussian")] * 2,
        Setup("sheet where"),
        Setup("sheet gaussian", "triangle"),
        Setup("spot where", "quadrilateral"),
        Setup("spot gaussian", scheme="limit", is_aligned=True),
        Setup("sheet gaussian", "grid3", "multigrid", is_aligned=True),
    ],
)
UNEQUAL_LOADS = Kind(
    draw_unequal_loads,
    [
        *[Setup("plates"), Setup("loss")] * 2,
        Setup("plates", "triangle", degree=3),
        Setup("loss", "quadrilateral"),
        Setup("plates", is_aligned=True),
    ],
)
