"""What all result files share, and the summary."""

import platform
from importlib import import_module
from typing import Any

from mpi4py import MPI

from apfem.post.solution import Solution
from apfem.runtime import machine

FORMAT_VERSION = 1
LIBRARIES = ("apfem", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy")


def summary(solution: Solution) -> dict[str, Any]:
    comm = solution.domain.comm
    errors = {"error": solution.errors._asdict()} if solution.errors else {}
    totals = {q.key: getattr(solution, q.name) for q in solution.stored("whole")}
    estimate = solution.estimate if solution.is_assessed else None
    memory = machine.peak_memory_mb()
    return {
        "format_version": FORMAT_VERSION,
        "scheme": solution.scheme,
        "degree": solution.degree,
        "nodes": solution.nodes,
        "ranks": comm.size,
        "iterations": solution.iterations,
        "converged": True,  # a solve that is not raises an error, and leaves no results
        **({"steps": solution.step, "time": solution.time} if solution.step else {}),
        **({"steps_taken": solution.steps_taken} if solution.steps_taken else {}),
        "min": solution.min,
        "max": solution.max,
        **errors,
        **({"estimate": estimate._asdict() | {"figures": estimate.figures}} if estimate else {}),
        **totals,
        **(shape.figures(solution) if (shape := solution.domain.placement.shape) else {}),
        "seconds": solution.seconds,
        "peak_memory_mb": comm.allreduce(memory, MPI.MAX),
        "total_memory_mb": comm.allreduce(memory),
        "versions": versions(),
    }


def versions() -> dict[str, str]:
    libraries = {name: import_module(name).__version__ for name in LIBRARIES}
    return libraries | {"python": platform.python_version()}
