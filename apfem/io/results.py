"""What all result files share, and the summary."""

import math
import platform
from importlib import import_module
from typing import Any

from mpi4py import MPI

from apfem.post.assessment import OF_ESTIMATE
from apfem.post.solution import Solution
from apfem.runtime import machine

FORMAT_VERSION = 1
COUNTED = ("factorisations", "linear_solves")
LIBRARIES = ("apfem", "dolfinx", "ufl", "petsc4py", "mpi4py", "numpy")


def summary(solution: Solution) -> dict[str, Any]:
    """The figures that every solution has."""
    comm = solution.domain.comm
    found: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "scheme": solution.scheme,
        "degree": solution.degree,
        "nodes": solution.nodes,
        "ranks": comm.size,
        "iterations": solution.iterations,
        "converged": True,  # a solve that is not raises an error, and leaves no results
        "set_ups": solution.counts["set_ups"],
    }
    found |= {name: solution.counts[name] for name in COUNTED}
    if solution.step is not None:
        found |= {"steps": solution.step, "time": solution.time}
    if solution.problem.date:
        found["start"] = solution.problem.date.isoformat()
    if solution.steps_taken:
        found["steps_taken"] = solution.steps_taken
    found |= {"min": solution.min, "max": solution.max}
    if solution.errors:
        found["error"] = errors(solution)
    estimate = solution.estimate if solution.is_assessed else None
    if estimate:
        counts = {name: solution.counts[OF_ESTIMATE + name] for name in COUNTED}
        found["estimate"] = estimate._asdict() | counts | {"figures": estimate.figures}
    found |= {q.key: getattr(solution, q.name) for q in solution.stored("whole")}
    found |= of_the_whole(solution)
    memory = machine.peak_memory_mb()
    return found | {
        "seconds": solution.seconds,
        "peak_memory_mb": comm.allreduce(memory, MPI.MAX),
        "total_memory_mb": comm.allreduce(memory),
        "versions": versions(),
    }


def of_the_whole(solution: Solution) -> dict[str, float]:
    """Those that only some problems have."""
    found = solution.domain.features.figures(solution)
    if solution.bound_moved is not None:
        found["bound_moved"] = sum(part.bound_moved or 0 for part in solution.parts)
    if solution.radiated_share is not None:
        found["radiated_share"] = solution.radiated_share
    return found


def of_one(part: Solution) -> dict[str, Any]:
    """For one of several unknowns."""
    found: dict[str, Any] = {"min": part.min, "max": part.max, "integral": part.integral}
    if part.has_fluxes:
        found["boundary_flux"] = part.boundary_flux
    return found | ({"error": errors(part)} if part.errors else {})


def errors(solution: Solution) -> dict[str, float]:
    """Against the exact solution. A singular one may have no H¹ norm."""
    norms = solution.true_errors._asdict()
    return solution.errors._asdict() | {name: x for name, x in norms.items() if math.isfinite(x)}


def versions() -> dict[str, str]:
    libraries = {name: import_module(name).__version__ for name in LIBRARIES}
    return libraries | {"python": platform.python_version()}
