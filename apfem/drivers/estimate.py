"""Estimate the error of a solution, and say what to refine."""

import gc
import warnings
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

from petsc4py import PETSc

import numpy as np

from apfem.drivers.comparison import Comparison
from apfem.drivers.references import Reference, References
from apfem.errors import InputError, SolveError
from apfem.fem.jumps import jumps
from apfem.fem.nodes import cell_centres
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.grid import Grid
from apfem.post.estimate import Assessment
from apfem.post.solution import Solution
from apfem.runtime import clock, garbage
from apfem.schemes import SCHEMES

WARN_ABOVE = 0.02
UNEXPLAINED = 1e-3  # of an error: less detail than this does not show where the error comes from


@dataclass(frozen=True)
class Estimator:
    """`obstacle` is a reason why the solution is not that of its problem as it stands."""

    tolerance: float
    accuracy: float | None = None
    obstacle: str = ""

    def __call__(self, solution: Solution) -> Assessment:
        if self.obstacle:
            return _unknown(solution, self.obstacle)
        _ = solution.boundary_flux  # which is a result, and no part of the estimate's cost
        with clock.phase("estimate"):
            references, best, fault = self.references(solution), None, "there is no other mesh"
            for reference in references.in_order():
                if isinstance(result := self.compare(solution, references, reference), str):
                    fault = result
                    continue
                best = result
                # A coarser reference errs on the high side, so its alarm is checked if it can be.
                if reference.is_finer or max(best.estimate) <= min(WARN_ABOVE, self.accuracy or 1):
                    break
            if best is None:
                return _unknown(solution, fault)
            is_poor = max(best.estimate) > WARN_ABOVE
            warning = self._warning(solution, references, best) if is_poor else ""
            needs_detail = self.accuracy and not isinstance(solution.domain, Grid | ContourMesh)
            detail = best.detail_by_cell() if needs_detail else None
            return Assessment(warning, best.estimate, best.errors, detail)

    def references(self, solution: Solution) -> References:
        problem = solution.workspace().problem
        if (time := problem.time) and solution.step and solution.step < time.steps:
            problem = copy(problem)
            problem.time = replace(time, end=solution.time, steps=solution.step)
        found = {}
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            found = jumps(problem, solution.max)
        effort = 4 if self.accuracy else 1
        return References(problem, solution.scheme, solution.degree, effort, found)

    def compare(
        self, solution: Solution, references: References, reference: Reference
    ) -> Comparison | str:
        """The comparison, or why it failed."""
        comm = solution.domain.comm
        faults: tuple[type[Exception], ...] = InputError, SolveError
        if comm.size == 1:  # with more, one rank may meet these alone
            faults += MemoryError, PETSc.Error
        tolerance = min(self.tolerance, (self.accuracy or 1) / 100)
        try:
            return Comparison(solution, references, reference, tolerance)
        except faults as error:
            fault = str(error).removeprefix("solver.estimate: ") or "the memory ran out"
        gc.collect()
        garbage.collect(comm)
        return f"the solve to compare with failed: {fault}"

    def _warning(self, solution: Solution, references: References, comparison: Comparison) -> str:
        phi, flux = (f"{x:.1%}" if x < 1 else "over 100%" for x in comparison.estimate)
        advice = f"refine {_place(solution, comparison)}"
        if (time := references.problem.time) and self._is_mostly_time(
            solution, references, comparison
        ):
            advice = "lower time.tolerance" if time.tolerance else "raise time.steps"
        advice += ", or set solver.accuracy" * (not self.accuracy)
        if not SCHEMES[solution.scheme].is_uniform:
            doubt = solution.state.doubt or f"'{solution.scheme}' may not be valid here"
            advice = f"{doubt}. Use the scheme 'auto', and if this warning stays, {advice}"
        return (
            f"the estimated error is {phi} of the range of φ, and {flux} of the largest flux "
            f"through a side: {advice}"
        )

    def _is_mostly_time(self, solution: Solution, references: References, both: Comparison) -> bool:
        """Whether the gap closes when the reference takes the solution's own steps."""
        reference = replace(both.reference, haste=1, is_watchful=False)
        space = self.compare(solution, references, reference)
        return isinstance(space, Comparison) and max(space.estimate) < max(both.estimate) / 2


def _unknown(solution: Solution, reason: str) -> Assessment:
    doubt = f". Note that {solution.state.doubt}" * bool(solution.state.doubt)
    return Assessment(f"the error could not be estimated: {reason}{doubt}")


def _place(solution: Solution, comparison: Comparison) -> str:
    """Where the finer of the two solutions has the most that the coarser cannot hold."""
    domain, least = solution.domain, UNEXPLAINED * min(max(comparison.estimate), 1)
    if isinstance(domain, ContourMesh):
        return "the mesh by mesh.spacing and mesh.layer"
    if not isinstance(domain, Grid):
        detail = comparison.detail_by_cell()
        found = [(detail.max(), [*cell_centres(domain)[detail.argmax()]])] if len(detail) else []
        most, centre = max(domain.comm.allreduce(found))
        return "the mesh" + f" near {domain.describe(np.round(centre, 12))}" * bool(most > least)
    details = {name: comparison.detail_by_axis(name) for name in domain.names}
    most, places = max(detail.max() for _, detail in details.values()), []
    for name, (edges, detail) in details.items():
        if most > least and detail.max() > most / 3:
            cells = np.flatnonzero(detail > detail.max() / 3)
            start, end = edges[[cells[0], cells[-1] + 1]]
            is_local = end - start < np.ptp(edges) / 2
            places.append(f"grid.{name}" + f" between {start:.4g} and {end:.4g}" * bool(is_local))
    return " and ".join(places) or "the grid"
