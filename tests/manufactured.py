"""Problems on mapped grids whose sources come from the strong form, by SymPy and NumPy alone."""

import functools
from types import SimpleNamespace

import numpy as np
import sympy as sp
from sympy import cos, pi, sin, tanh

import apfem
from apfem.model.sampled import Sampled

a, b, c, eps = sp.symbols("a b c epsilon")


def _revolved(R, Z, angle):
    return [R * cos(angle), R * sin(angle), Z]


def _dipole():
    latitude = a * tanh(b) / tanh(1)
    r = 1.1 * cos(latitude) ** 2 / cos(a) ** 2
    return _revolved(r * cos(latitude), r * sin(latitude), c)


TURN = (0, 2 * np.pi, True)

# Axes as (start, end, periodic), the field's axis, the map in SymPy and in apfem, and φ₀ and φ₁.
GEOMETRIES = {
    "sheared": (
        [(0, 1, False), (0, 1, False)],
        0,
        [a + 0.4 * b, b + 0.3 * a * a, 0],
        lambda a, b: [a + 0.4 * b, b + 0.3 * a * a],
        sin(2 * b + 1),
        cos(pi * a) * sin(2 * b),
    ),
    "torus": (
        [(0.4, 1, False), TURN, TURN],
        2,
        _revolved(3 + a * cos(b + c), a * sin(b + c), c),
        apfem.Torus(3, twist=1),
        sin(2 * a) * (1 + cos(b) / 2),
        (a - 0.4) * (sin(c) + cos(b + c) / 2),
    ),
    "dipole": (
        [(0.4, 0.7, False), (-1, 1, False), TURN],
        1,
        _dipole(),
        apfem.Dipole(radius=1, base=0.1, stretch=1),
        sin(4 * a) * (1 + cos(c) / 2),
        (a - 0.4) * sin(2 * b + 1) * cos(c),
    ),
}


@functools.cache
def derived(name):
    """NumPy functions of the coordinates and ε."""
    axes, along, position, _, limit, correction = GEOMETRIES[name]
    symbols = [a, b, c][: len(axes)]
    rows = [[*position, limit + eps * correction, correction]]
    rows += [[sp.diff(f, s) for f in rows[0]] for s in symbols]
    table = sp.lambdify([*symbols, eps], rows, cse=True)

    def state(*x):
        values, *slopes = (np.array(np.broadcast_arrays(*row, x[0])[:-1]).T for row in table(*x))
        e = [slope[:, :3] for slope in slopes] + [np.array([0, 0, 1])] * (len(axes) == 2)
        volume = dot(e[0], np.cross(e[1], e[2]))
        duals = [np.cross(e[i - 2], e[i - 1]) / volume for i in range(len(axes))]
        length = np.sqrt(dot(e[along], e[along]))
        unit, A = e[along] / length, x[0][:, None]
        gradient = sum(slope[:, [3]] * dual for slope, dual in zip(slopes, duals, strict=True))

        k = {
            "parallel": 2 + np.sin(A),
            "perpendicular": 1 + A * A,
            "hall": 1 + A,
            "reaction": A / 2,
        }
        J = np.c_[A, 0.5 + 0 * A, A * A] - k["parallel"] * slopes[along][:, [4]] / length * unit
        J -= k["perpendicular"] * (gradient - unit * dot(unit, gradient))
        J -= k["hall"] * np.cross(unit, gradient)
        known = k | {"exact": values[:, [3]], "along": dot(J, unit), "volume": volume}
        for i, dual in enumerate(duals):
            known[f"out{i}"] = dot(J, dual) / np.sqrt(dot(dual, dual))
            known[f"through{i}"] = volume * dot(J, dual)
        return {key: v[:, 0] for key, v in known.items()} | {f"J{i}": J[:, i] for i in range(3)}

    def source(*x):
        """The divergence by complex steps, which are exact to rounding."""
        here, step, divergence = state(*x), 1e-30, 0
        for i in range(len(axes)):
            moved = [s + 1j * step * (i == j) for j, s in enumerate(x)]
            divergence += state(*moved)[f"through{i}"].imag / step
        return divergence / here["volume"] + here["reaction"] * here["exact"]

    names = state(*[np.array([0.5])] * len(axes), 1.0)
    return SimpleNamespace(source=source, **{n: lambda *x, n=n: state(*x)[n] for n in names})


def dot(u, v):
    return (u * v).sum(axis=-1, keepdims=True)


def problem(name, cells, epsilon):
    """A value on one wall, a transfer on the other, and fluxes at the ends of open lines."""
    axes, along, _, shape, *_ = GEOMETRIES[name]
    named = {
        n: apfem.Axis(*axis[:2], cells, periodic=axis[2])
        for n, axis in zip("abc", axes, strict=False)
    }
    grid, known = apfem.Grid(named, along="abc"[along], map=shape), derived(name)

    def sampled(function, sign=1):
        return Sampled(grid, grid.coordinates, lambda x: sign * function(*x.T, epsilon))

    wall = 1 if along == 0 else 0
    outward = getattr(known, f"out{wall}")
    boundary = {
        f"{'abc'[wall]}_min": apfem.Value(sampled(known.exact)),
        f"{'abc'[wall]}_max": apfem.Transfer(
            2, sampled(lambda *x: known.exact(*x) - outward(*x) / 2)
        ),
    }
    for end, sign in () if axes[along][2] else (("min", -1), ("max", 1)):
        boundary[f"{grid.along}_{end}"] = apfem.Flux(sampled(getattr(known, f"out{along}"), sign))
    keys = ("parallel", "perpendicular", "hall", "reaction", "source", "exact")
    x = grid.coordinates[0]
    terms = {key: sampled(getattr(known, key)) for key in keys}
    return apfem.Problem(grid, epsilon=epsilon, drive=[x, 0.5, x * x], **terms, boundary=boundary)
