"""Estimate the error of a solution and of each of its figures, and warn of what is too large."""

import gc
import warnings
from dataclasses import dataclass, replace

from petsc4py import PETSc

from apfem.drivers.checks.between_planes import with_planes_checked
from apfem.drivers.checks.bounds import Bounds
from apfem.drivers.checks.closed_lines import closing_warning
from apfem.drivers.checks.comparison import UNEXPLAINED, Comparison, Errors, Scales
from apfem.drivers.checks.criteria import Criteria
from apfem.drivers.checks.drift import drift_warning
from apfem.drivers.checks.further_solves import FurtherSolves
from apfem.drivers.checks.references import CHEAP, Reference, References
from apfem.drivers.checks.second_method import LEAST, high_degree_check
from apfem.drivers.checks.undershoot import undershoot
from apfem.drivers.checks.unresolved_data import unresolved_data
from apfem.drivers.diagnostics import has_strong_planes
from apfem.errors import InputError, Name, SolveError, naming
from apfem.model.problem import Problem
from apfem.post.assessment import Assessment, joined
from apfem.post.solution import Solution
from apfem.runtime import clock, garbage
from apfem.runtime.parallel import log
from apfem.schemes import SCHEMES
from apfem.schemes.galerkin import Galerkin
from apfem.schemes.settings import Settings

UNRESOLVED = 5e-4  # of the range of φ. Two zooms could grow it to a warning.
MOST_ZOOMS = 3
MOST_WARNINGS = 8


@dataclass(frozen=True)
class Estimator:
    """`obstacle` is a reason why the solution is not that of its problem as it stands."""

    settings: Settings
    obstacle: str = ""

    def __call__(self, solution: Solution) -> Assessment:
        if self.obstacle:
            return _unknown(solution, self.obstacle)
        solves = FurtherSolves(solution, self.settings)
        each = [Checks(part, solves) for part in solution.parts]  # whose figures count as no cost
        log(solution.domain.comm, "Estimating the error, by further solves")
        with clock.phase("estimate"), warnings.catch_warnings(action="ignore"):
            named = set[str]()
            found = {}
            for part, checks in zip(solution.parts, each, strict=True):
                with naming(part.name):
                    found[part.name] = checks.assessment(named)
        return joined(found)


class Checks:
    """Of the solution for one unknown."""

    def __init__(self, solution: Solution, solves: FurtherSolves) -> None:
        self._solution = solution
        self._solves = solves
        self._settings = settings = solves.settings
        with warnings.catch_warnings(action="ignore"):  # the caller's own reading gives them
            self._own = Scales(solution, settings.figures)
        self.criteria = Criteria(self._own, solves.tolerance, settings.accuracy_of)

    @property
    def references(self) -> References:
        return self._solves.references

    def assessment(self, named: set[str]) -> Assessment:
        """`named` are the figures that have been warned of already."""
        solution = self._solution
        references = self.references
        comparison = self._by_another_mesh()
        if isinstance(comparison, str):
            return _unknown(solution, comparison)
        errors, notes = self._by_bounds(comparison)
        better = high_degree_check(self._own, references, errors, self.compare)
        if better:
            errors = errors.merged(better.errors)
            notes.append(_disagreement_warning(solution, better))
        elif drift := self._drift(errors):
            return _unknown(solution, drift)
        if solution.domain.is_lumped:
            errors, further = with_planes_checked(self._own, errors)
            notes += further
        notes += unresolved_data(solution.workspace(), in_cells_too=not references.is_large_grid)
        notes += filter(None, [undershoot(solution)])
        notes = list(dict.fromkeys(notes))
        if faults := [x for x in self.criteria.faults(errors.estimate) if x[0] not in named]:
            named.update(name for name, _ in faults if name)
            first, *others = self._with_advice(comparison, faults)
            notes = [". Also, ".join([first, *notes]), *others]  # which are signs of one fault
        needs_detail = self._settings.accuracy and solution.domain.refines_by_cell
        detail = comparison.by_cell() if needs_detail else None
        # Only for φ: where two held sides meet, all degrees may share a flux out wrongly.
        degree = better.other.degree if better and better.estimate.phi > LEAST else None
        return Assessment(
            tuple(notes),
            errors.estimate,
            errors.nodal,
            detail,
            self.criteria.share(errors.estimate),
            degree if degree and references.can_afford(degree) else None,
        )

    def _drift(self, known: Errors) -> str:
        if self._solution.domain.is_lumped:
            return closing_warning(self._solution, known.estimate.phi)
        return drift_warning(self._solution) if self._solution.problem.field.crosses_mesh else ""

    def _by_another_mesh(self) -> Comparison | str:
        best: Comparison | None = None
        fault = "there is no other mesh"
        for reference in self.references.in_order():
            result = self.compare(reference)
            if isinstance(result, str):
                fault = result
                continue
            best = result
            # A coarser reference errs on the high side, so its alarm is checked if it can be.
            is_enough = self.criteria.share(result.estimate) <= (self._settings.accuracy or 1e300)
            if reference.is_finer:
                return self._zoomed_in(result)
            if is_enough and self.criteria.is_quiet(result):
                break
        return best or fault

    def _zoomed_in(self, comparison: Comparison) -> Comparison:
        """A finer grid may show only the foot of a peak, as on a rational surface.

        So before it vouches for a solution, it is refined wherever it is itself too coarse.
        """
        for _ in range(MOST_ZOOMS):
            if not self.criteria.is_quiet(comparison):
                break
            reference = self.references.zoomed(
                comparison.reference, comparison.other, UNRESOLVED * comparison.scale
            )
            if not reference:
                break
            closer = self.compare(reference)
            if isinstance(closer, str):
                break
            comparison = closer
        return comparison

    def _by_bounds(self, comparison: Comparison) -> tuple[Errors, list[str]]:
        """With a note if one of them failed. They are closest on a finer grid, if that is cheap."""
        references = self.references
        errors = self.criteria.floored(comparison.errors)
        reference = comparison.reference
        is_new_grid = self._solution.domain.is_structured and reference.mesh
        if is_new_grid and reference.is_finer and references.work(reference) <= CHEAP:
            at = comparison.other.workspace()
            problem = at.system
        else:
            at = self._solution.workspace()
            problem = references.problem
            degree = max(self._solution.degree, problem.field.least_degree)
            reference = Reference(degree, step_ratio=1, resolves_pulses=False)
        for bound in Bounds(at, problem, self._solution.name, references.is_large_grid).problems():
            result = self.compare(replace(reference, is_bound=True), bound)
            if isinstance(result, str):
                return errors, [f"the data cut the cells, with an error that is unknown: {result}"]
            errors = errors.merged(result.errors)
        return errors, []

    def compare(self, reference: Reference, problem: Problem | None = None) -> Comparison | str:
        """The comparison, or why it failed. By default the problem is the solution's, restated."""
        solution = self._solution
        comm = solution.domain.comm
        faults: tuple[type[Exception], ...] = InputError, SolveError
        if comm.size == 1:  # with more, one rank may meet these alone
            faults += MemoryError, PETSc.Error
        try:
            other = self._solves.solve(reference, problem).parts[solution.parts.index(solution)]
            comparison = Comparison(self._own, other, reference)
        except faults as error:
            fault = str(error) or "the memory ran out"
        else:
            self.criteria.learn_from(comparison)
            return comparison
        gc.collect()
        garbage.collect(comm)
        return f"the solve to compare with failed: {fault}"

    def _with_advice(self, comparison: Comparison, faults: list[tuple[str, str]]) -> list[str]:
        """Many faults of figures, as on a wall of twenty plates, share one warning."""
        if len(faults) > MOST_WARNINGS:
            first, *others = faults
            faults = [first, (others[0][0], "; ".join(text for _, text in others))]
        return [f"{text}: {self._advice(comparison, name)}" for name, text in faults]

    def _advice(self, comparison: Comparison, figure: str) -> str:
        if figure:  # whose error need not come from where that of φ is largest
            return f'refine, or set solver.accuracy with solver.accuracy_of = ["{figure}"]'
        solution = self._solution
        problem = self.references.problem
        time = problem.time if problem.is_transient else None
        least = UNEXPLAINED * min(max(comparison.estimate), 1)
        advice = f"refine {solution.domain.where_to_refine(comparison, least)}"
        if time and self._is_mostly_time(comparison):
            advice = "lower time.tolerance" if time.tolerance else "raise time.steps"
        if not self._settings.accuracy:
            advice += ", or set solver.accuracy"
        if has_strong_planes(solution.workspace().discrete):
            is_tensor = solution.workspace().problem.perpendicular.ufl_shape
            weaker = "the conductivity in another direction" if is_tensor else Name("parallel")
            return (
                f"{Name('perpendicular')} far exceeds {weaker}, so φ may lock on layers "
                f"that the mesh does not follow. Raise solver.degree, or {advice}"
            )
        if solution.scheme == Galerkin.name:
            return f"'galerkin' may lock here. Raise solver.degree, or {advice}"
        if SCHEMES[solution.scheme].is_uniform:
            return advice
        caveat = solution.state.caveat or f"'{solution.scheme}' may not be valid here"
        return f"{caveat}. Use the scheme 'auto', and if this warning stays, {advice}"

    def _is_mostly_time(self, both: Comparison) -> bool:
        """Whether the gap closes when the reference takes the solution's own steps."""
        space = self.compare(replace(both.reference, step_ratio=1, resolves_pulses=False))
        return isinstance(space, Comparison) and max(space.estimate) < max(both.estimate) / 2


def _unknown(solution: Solution, reason: str) -> Assessment:
    caveat = f". Note that {solution.state.caveat}" if solution.state.caveat else ""
    return Assessment((f"the error could not be estimated: {reason}{caveat}",))


def _disagreement_warning(solution: Solution, comparison: Comparison) -> str:
    return (
        f"'{solution.scheme}' is wrong here, perhaps by more than its estimated error: two high "
        "degrees of 'galerkin' agree on another answer. Field lines may drift too slowly for "
        "this mesh to show, or φ may have locked. Set solver.scheme = 'galerkin' and "
        f"solver.degree = {comparison.other.degree}"
    )
