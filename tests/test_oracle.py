"""On an aligned field, the relaxed scheme against multigrid, which shares none of its algebra."""

import numpy as np
import pytest
from helpers import case, difference, nodal
from hypothesis import given, settings
from hypothesis import strategies as st

import apfem

pytestmark = pytest.mark.ranks


def random_keys(seed):
    """Any units and aspect ratio, and each load of the order of either conductivity."""
    random = np.random.default_rng(seed)

    def decades(least, most):
        return float(10 ** random.uniform(least, most))

    def number():
        return float(random.uniform(-2, 2))

    W, across = decades(-3, 3), decades(-6, 6)
    L, k = W * decades(-2, 3), across * decades(-3, 30 if random.random() < 0.2 else 18)

    def conductance():
        return float(random.choice([k / L, across * L / W**2]))

    def end(kinds):
        return {
            "value": {"value": f"{number()} + {random.integers(2) / 3} * sin(3*x/W)"},
            "flux": {"flux": f"{conductance() * number()} * (2 + sin(3*x/W))"},
            "transfer": {"transfer": conductance() * decades(-2, 2), "ambient": number()},
        }[random.choice(kinds)]

    shape = f"{random.uniform(0, 3)} * sin(3*z/L + x/W + {random.uniform(0, 6)})"
    jump = f"where(abs(z/L - 0.5) < 0.25, {random.uniform(-6, 6) * random.integers(2)}, 0)"
    equation = {
        "parallel": f"{k} * 10^({shape} + {jump})",
        "perpendicular": f"{across} * (1 + z/L)",
    }
    equation["source"] = f"{conductance() / L} * (1 + x/W) * (1 + sin(4*z/L))"
    boundary = {
        "z_min": end(["value", "flux", "transfer"]),
        "z_max": end(["value", "flux", "transfer"]),
    }
    boundary["x_min"] = {"transfer": across / W * decades(-1, 1), "ambient": number()}
    grid = {"x": {"range": [0, W], "cells": 6}, "z": {"range": [0, L], "cells": 32}}
    parts = {"grid": grid, "equation": equation, "boundary": boundary}
    return parts | {"parameters": {"W": W, "L": L}, "solver.degree": 2}


def both(keys):
    fields = {"direction": [0, 2]}, {"along": "z"}
    free, aligned = (apfem.solve(case(keys | {"field": field})) for field in fields)
    assert (free.scheme, aligned.scheme) == ("relaxed", "multigrid")
    return free, aligned


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_random_problems(seed):
    free, aligned = both(random_keys(seed))
    scale = aligned.max - aligned.min + 1e-5 * abs(aligned.max)
    assert np.abs(nodal(free.phi) - nodal(aligned.phi)).max() < 2e-3 * scale
    largest = max(map(abs, aligned.boundary_flux.values()))
    assert free.boundary_flux == pytest.approx(aligned.boundary_flux, abs=2e-3 * largest)
    # Beside a wall that takes heat, the flux is in a layer that each scheme spreads its own way.
    ours, theirs = (nodal(solution.parallel_flux) for solution in (free, aligned))
    assert np.abs(ours - theirs).mean() < 0.05 * np.abs(theirs).max()


ENDS = {"z_min": {"value": 1}, "z_max": {"value": 3}}
WALLS = {"x_min": {"value": 0}, "x_max": {"transfer": 2, "ambient": "z"}, "z_max": {"flux": "x"}}


@pytest.mark.parametrize("boundary", [WALLS, ENDS])
@pytest.mark.parametrize("parallel", ["where(abs(z - 5) < 2, 1, 1e16)", "1e12 * (1 + z)"])
def test_a_reaction_and_a_drive_round_an_axis(parallel, boundary):
    terms = {
        "parallel": parallel,
        "source": "x * z / 100",
        "reaction": 0.1,
        "drive": ["z", "x / 9"],
    }
    keys = {"grid.*.cells": 20, "equation": terms, "boundary": boundary, "solver.degree": 2}
    free, aligned = both(keys | {"geometry.axisymmetric": True, "grid.x.range": [1, 10]})
    assert difference(free.phi, aligned.phi) < 1e-4
    assert difference(free.parallel_flux, aligned.parallel_flux) < 0.02
    assert free.boundary_flux == pytest.approx(aligned.boundary_flux, rel=1e-4)
