"""The single measurements of the benchmark's devices in 3D, each in a process of its own."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from measurements import Row, peak_memory_mb
from ufl import cos, pi, sin

import apfem
from apfem import examples

INNER = 1.2  # the R within which DIII-D's inner targets lie


def slab(cells: list[int], x: tuple[float, float], periods: tuple[float, float]) -> apfem.Grid:
    y, z = (apfem.Axis(0, end, n, periodic=True) for end, n in zip(periods, cells[1:], strict=True))
    return apfem.Grid({"x": apfem.Axis(*x, cells[0]), "y": y, "z": z})


def between_walls(grid: apfem.Grid, direction: list[Any], parallel: Any) -> apfem.Problem:
    walls = {"x_min": apfem.Value(1), "x_max": apfem.Value(0)}
    return apfem.Problem(grid, direction=direction, parallel=parallel, boundary=walls)


def thin_island(cells: list[int], ratio: float) -> apfem.Problem:
    grid = slab(cells, (-0.5, 0.5), (1, 20))
    x, y, _ = grid.coordinates
    a = 0.1**2 / 16
    Bx = 2 * pi * a * (1 - 4 * x**2) * sin(2 * pi * y)
    By = x - 8 * a * x * cos(2 * pi * y)
    return between_walls(grid, [Bx, By, 5], ratio)


def overlapping_islands(cells: list[int], ratio: float) -> apfem.Problem:
    grid = slab(cells, (-0.5, 0.5), (1, 1))
    x, y, z = grid.coordinates
    a = 0.004
    u = 2 * pi * (y - z)
    v = 2 * pi * (y + z)
    B = [2 * pi * a * (1 - 4 * x**2) * (sin(u) + sin(v)), x - 8 * a * x * (cos(u) + cos(v)), 0.12]
    return between_walls(grid, B, 1 + ratio * sum(part**2 for part in B))


def chaos(cells: list[int], ratio: float) -> apfem.Problem:
    """Hudson and Breslau's."""
    grid = slab(cells, (0, 1), (2 * pi, 2 * pi))
    x, y, z = grid.coordinates
    return between_walls(grid, [-0.0021 * (sin(2 * y - z) + sin(3 * y - 2 * z)), x, 1], ratio)


SLABS = {"thin island": thin_island, "overlapping islands": overlapping_islands, "chaos": chaos}


def timed(solve: Callable[[], apfem.Solution]) -> tuple[apfem.Solution, Row]:
    start = time.perf_counter()
    solution = solve()
    row = {"nodes": solution.nodes, "seconds": time.perf_counter() - start}
    return solution, row | {"iterations": solution.iterations, "megabytes": peak_memory_mb()}


def mean_flux(name: str, cells: list[int], ratio: float, **settings: Any) -> Row:
    """The time includes tracing the lines. A first run on a tiny grid takes the compilation."""
    settings["estimate"] = False
    apfem.solve(SLABS[name]([4, 4, 4], ratio), **settings)
    problem = SLABS[name](cells, ratio)
    solution, row = timed(lambda: apfem.solve(problem, **settings))
    area = np.prod([problem.domain.axes[axis].end for axis in "yz"])
    return row | {"flux": solution.boundary_flux["x_max"] / area}


def island_divertor(spacing: float, planes: int) -> Row:
    """The example's mesh and solve. A first run computes the field, and compiles."""

    def solve(spacing: float) -> apfem.Solution:
        changes = {"mesh.spacing": spacing, "mesh.planes": planes}
        return apfem.solve(apfem.load(examples.case("island-divertor"), changes), estimate=False)

    solve(0.04)
    return timed(lambda: solve(spacing))[1]


def diiid(geqdsk: str, current: float | None, coils: list[str], **sizes: Any) -> Row:
    """By `surfaces` if there is no current, and by `traced` if there is one, even of 0."""

    def solve() -> apfem.Solution:
        equilibrium = apfem.Equilibrium(geqdsk)
        if current is None:
            mesh = equilibrium.mesh(**sizes)
            field = {"direction": equilibrium.direction(mesh)}
        else:
            added = {"coils": coils, "currents": [current, -current] * 6} if current else {}
            mesh = apfem.Device(equilibrium=equilibrium, periods=3, **added).mesh(**sizes)
            field = {}
        source = equilibrium.plasma(mesh) * ufl.max_value(0, 0.5 - equilibrium.psi_norm(mesh)) ** 2
        terms = {"parallel": 1e9, "perpendicular": 4.8, "source": source} | field
        sheath = {"wall": apfem.Transfer(2e6 * mesh.incidence)}
        return apfem.solve(apfem.Problem(mesh, **terms, boundary=sheath), estimate=False)

    solution, row = timed(solve)
    scale = 3e6 / solution.boundary_flux["wall"]  # the problem is linear
    wall = solution.side("wall")
    powers = wall["area"] * wall["flux"]
    for name, is_on in ("inner", wall["R"] < INNER), ("outer", wall["R"] >= INNER):
        row[f"{name} power"] = 3e6 * powers[is_on].sum() / powers.sum()
        row[f"{name} peak φ"] = scale * wall["phi"][is_on].max()
    return row | {"φ on the axis": scale * solution.max, "∫ φ": scale * solution.integral}


if __name__ == "__main__":
    warnings.simplefilter("ignore", apfem.AccuracyWarning)  # errors are measured
    arguments = json.loads(sys.argv[1])
    works = {work.__name__: work for work in (mean_flux, island_divertor, diiid)}
    print(json.dumps(works[arguments.pop("work")](**arguments)))
