"""The benchmark's single measurements. Each runs in a process of its own, for a true peak memory.

Times count assembly, set-up and solve. A first run on a tiny grid takes the compilation.
"""

import itertools
import json
import platform
import resource
import sys
import time
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import apfem
from apfem import examples, gallery

type Row = dict[str, Any]

WORLD = MPI.COMM_WORLD  # common.py has it too, but would add Matplotlib to the memory
MOST_ITERATIONS = 300
PREFIXES = itertools.count()
# Those that apfem compiles its own forms with.
FLAGS = ["-O2", "-g0", "-w", "-fno-math-errno", "-ftree-vectorize"]
FLAGS += ["-march=native"] * (platform.machine() == "x86_64")


def peak_memory_mb() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def hall_box(cells: list[int], epsilon: float, hall: float) -> apfem.Problem:
    """A unit cube, of which one wall has a value and no flux leaves through the others."""
    grid = apfem.Grid({n: apfem.Axis(0, 1, c) for n, c in zip("xyz", cells, strict=True)}, "z")
    x, y, z = grid.coordinates
    terms = {"epsilon": epsilon, "hall": hall, "source": ufl.cos(ufl.pi * x) * (1 + y + z**2)}
    return apfem.Problem(grid, **terms, boundary={"x_min": apfem.Value(0)})


def on_a_box(cells: list[int], epsilon: float, case: str) -> apfem.Problem:
    """The paper's problem, or that of a file in `speed/`. Two counts leave out the axis y."""
    if not case:
        return gallery.paper(tuple(cells), epsilon)
    axes = "xyz" if len(cells) == 3 else "xz"
    changes: dict[str, Any] = {f"grid.{x}.cells": n for x, n in zip(axes, cells, strict=True)}
    if "y" not in axes:
        changes |= dict.fromkeys(["grid.y", "boundary.y_min", "boundary.y_max"])
    path = Path(__file__).with_name("speed") / f"{case}.toml"
    return apfem.load(path, changes | {"equation.epsilon": epsilon})


def ours(
    cells: list[int],
    epsilon: float = 1e-4,
    example: str = "",
    hall: float = 0,
    periodic: bool = True,
    case: str = "",
    **settings: Any,
) -> Row:
    """apfem on the paper's problem, or an example. A third count adds an axis and a guide field."""

    def problem(counts: list[int]) -> apfem.Problem:
        if hall:
            return hall_box(counts, epsilon, hall)
        if not example:
            return on_a_box(counts, epsilon, case)
        axes = apfem.load(examples.case(example), {"grid.*.cells": 4}).domain.names
        changes = {f"grid.{axis}.cells": n for axis, n in zip(axes, counts, strict=False)}
        if len(counts) > len(axes):
            plane = tomllib.loads(examples.case(example).read_text("utf-8"))
            changes["field.direction"] = [*plane["field"]["direction"], "pi"]
            changes["grid.z"] = {"range": [0, 1], "cells": counts[-1], "periodic": periodic}
            for side in () if periodic else ("z_min", "z_max"):
                changes[f"boundary.{side}.value"] = plane["equation"]["exact"]
        return apfem.load(examples.case(example), changes)

    settings["estimate"] = False
    apfem.solve(problem([8] * len(cells)), **settings)
    idle, large = peak_memory_mb(), problem(cells)
    WORLD.Barrier()
    start = time.perf_counter()
    solver = apfem.Solver(large, **settings)
    solution = solver.solve()
    seconds, memory = time.perf_counter() - start, peak_memory_mb()
    row = {"nodes": solution.nodes, "seconds": seconds, "iterations": solution.iterations}
    row |= {"max": solution.max}
    row |= {"error": solution.errors.l2} if solution.errors else {}
    row |= {"megabytes": WORLD.allreduce(memory, MPI.MAX), "idle_megabytes": idle}
    return row | {"seconds_again": solver.solve().seconds["total"], "set_ups": solver.set_ups}


def rival(
    cells: list[int], method: str, epsilon: float = 1e-4, case: str = "", **options: Any
) -> Row:
    """The standard system in plain DOLFINx, with the same forms, quadrature and compiler flags."""
    for counts in ([8] * len(cells), cells):
        problem = on_a_box(counts, epsilon, case)
        grid, last = problem.domain, len(cells) - 1
        V = fem.functionspace(grid.mesh, ("Lagrange", 1))
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), grid.dx(degree=5 if last == 1 else 3)
        across = problem.perpendicular * sum(u.dx(i) * v.dx(i) for i in range(last))
        along = problem.parallel / problem.epsilon * u.dx(last) * v.dx(last)
        forms = [(across + along) * dx, problem.source * v * dx]
        a, L = fem.form(forms, jit_options={"cffi_extra_compile_args": FLAGS})
        places = V.tabulate_dof_coordinates()[:, :last]
        fixed = np.flatnonzero((abs(2 * places / places.max() - 1) > 1 - 1e-9).any(axis=1))
        walls = fem.dirichletbc(0.0, fixed.astype(np.int32), V)

        start = time.perf_counter()
        A, b = petsc.assemble_matrix(a, bcs=[walls]), petsc.assemble_vector(L)
        A.assemble()
        b.array[fixed] = 0
        phi, iterations = METHODS[method](A, b, **options)
        seconds = time.perf_counter() - start
    row = {"nodes": len(places), "seconds": seconds, "iterations": iterations}
    if phi is None:
        return row
    if problem.exact is None:
        return row | {"max": phi.max()}
    exact = fem.Function(V)
    exact.interpolate(fem.Expression(problem.exact, V.element.interpolation_points))
    return row | {"error": np.mean((phi - exact.x.array) ** 2) ** 0.5}


def coupled(cells: list[int], factoriser: str = "") -> Row:
    """A step with new currents and conductances on a shell: apfem's, or bare DOLFINx's."""
    turn = apfem.Axis(0, 2 * np.pi, cells[1], periodic=True)
    axes = {"latitude": apfem.Axis(np.pi / 4, np.pi / 2, cells[0]), "longitude": turn}
    grid, arrays = apfem.Grid(axes, map=apfem.Shell()), np.ones((3, cells[0] + 1, cells[1]))
    if factoriser:
        step = bare_step(grid, factoriser)
    else:
        source = apfem.gridded(grid, arrays[2]) * apfem.Shell().dip(*grid.coordinates)
        terms = {"perpendicular": arrays[0], "hall": arrays[1], "source": source}
        step = apfem.Solver(
            apfem.Problem(grid, **terms, boundary={"latitude_min": apfem.Value(0)})
        ).solve
    times, rng = [], np.random.default_rng(0)
    for _ in range(12):
        arrays[...] = rng.uniform(1, 10, arrays.shape)
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return {"nodes": arrays[0].size, "seconds": min(times[1:])}


def bare_step(grid: apfem.Grid, factoriser: str) -> Callable[[], object]:
    V = grid.space(1)
    u, v, (pedersen, hall, current) = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        (fem.Function(V) for _ in range(3)),
    )
    for function in pedersen, hall, current:
        function.x.array[:] = 5
    cos, dip = ufl.cos(grid.coordinates[0]), apfem.Shell().dip(*grid.coordinates)
    du, dv = (ufl.as_vector([w.dx(0), w.dx(1) / cos]) for w in (u, v))
    K = ufl.as_matrix([[pedersen / dip**2, -hall / dip], [hall / dip, pedersen]])
    forms = [x * cos * ufl.dx(degree=3) for x in (ufl.dot(K * du, dv), current * dip * v)]
    a, L = fem.form(forms, jit_options={"cffi_extra_compile_args": FLAGS})
    rim = [fem.dirichletbc(0.0, np.arange(grid.axes["longitude"].cells, dtype=np.int32), V)]

    def step() -> object:
        (A := petsc.assemble_matrix(a, bcs=rim)).assemble()
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": factoriser}
        return with_petsc(A, petsc.assemble_vector(L), **direct)

    return step


def with_petsc(A: PETSc.Mat, b: PETSc.Vec, **options: Any) -> tuple[np.ndarray, int]:
    ksp, x = PETSc.KSP().create(A.comm), b.duplicate()
    ksp.setOptionsPrefix(prefix := f"rival{next(PREFIXES)}_")
    for name, value in options.items():
        PETSc.Options(prefix)[name] = value
    A.setOption(PETSc.Mat.Option.SPD, options.get("pc_type") != "lu")
    ksp.setOperators(A)
    ksp.setTolerances(rtol=1e-8, max_it=MOST_ITERATIONS)
    ksp.setFromOptions()
    ksp.solve(b, x)
    return x.array.copy(), ksp.getIterationNumber()


METHODS = {"assembly": lambda *_: (None, 0), "petsc": with_petsc}

if __name__ == "__main__":
    warnings.simplefilter("ignore", apfem.AccuracyWarning)  # errors are measured
    arguments = json.loads(sys.argv[1])
    if arguments.pop("work", "") == "coupled":
        result = coupled(**arguments)
    else:
        result = (rival if "method" in arguments else ours)(**arguments)
    if WORLD.rank == 0:
        print(json.dumps(result))
