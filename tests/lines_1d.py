"""Conduction along one field line to a sheath, by SciPy's integrator. It shares no code with apfem.

The heat enters at z = 1, and the target is at z = 0.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

from apfem import Axis, Flux, Grid, Problem, Transfer

KAPPA = 2000  # W / (m eV^3.5)
LENGTH = 20  # m
SHEATH = 7 * 1.602e-19 * 8e19 * np.sqrt(2 * 1.602e-19 / 3.344e-27)  # its flux is this × T^1.5
HEAT = 3e8  # W/m²


def cooling(T):
    return 1e9 * (T / 20) ** 3 / (1 + (T / 20) ** 9)


def upstream(target, impurity=0.0, limit=np.inf):
    """The temperature and the flux there, for a temperature at the target."""

    def slopes(_, y):
        T, q = y
        return [q / (KAPPA * T**2.5 * (1 - q / (limit * T**1.5))), impurity * cooling(T)]

    start = [target, SHEATH * target**1.5]
    return solve_ivp(slopes, [0, LENGTH], start, rtol=1e-10, atol=0).y[:, -1]


def impurity_for(share, **limit):
    """At which this share of the heat is radiated."""
    target = ((1 - share) * HEAT / SHEATH) ** (2 / 3)
    return brentq(lambda x: upstream(target, x, **limit)[1] - HEAT, 0, 50)


def end_of_hot_branch():
    """The radiated share and the impurity there."""
    found = minimize_scalar(lambda share: -impurity_for(share), bounds=(0.1, 0.999))
    return found.x, -found.fun


def line_problem(impurity=0.0, limit=None, cells=100, is_aligned=True, **keywords):
    axes = {"x": Axis(0, 1, 2), "z": Axis(points=LENGTH * np.linspace(0, 1, cells + 1) ** 3)}
    grid = Grid(axes, along="z") if is_aligned else Grid(axes)
    T = grid.unknown
    return Problem(
        grid,
        direction=None if is_aligned else [0, 1],
        parallel=KAPPA * T**2.5,
        flux_limit=limit and limit * T**1.5,
        source=-impurity * cooling(T),
        boundary={"z_min": Transfer(SHEATH * T**0.5), "z_max": Flux(-HEAT)},
        **keywords,
    )
