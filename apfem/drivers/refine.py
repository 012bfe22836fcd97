"""Refine where the error is, until the estimate is below `solver.accuracy`."""

import math
import warnings
from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from apfem.drivers.checks.comparison import UNEXPLAINED, Comparison
from apfem.drivers.checks.estimate import Checks
from apfem.drivers.checks.further_solves import FurtherSolves
from apfem.drivers.checks.references import Reference
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.geometry.remeshing import MOST_PIECES, Goal
from apfem.model.problem import Problem
from apfem.post.solution import Solution
from apfem.runtime import clock
from apfem.runtime.parallel import largest
from apfem.schemes.settings import HIGHEST_DEGREE, Settings

MOST_ROUNDS = 40
MARGIN = 1.5  # by which a round aims below the accuracy


class Round(NamedTuple):
    solution: Solution
    error: float
    warnings: list[Warning | str]


class Refinement:
    """`solve` gives the checked solution of a problem at a degree, after an earlier solution."""

    def __init__(
        self, settings: Settings, solve: Callable[[Problem, int | None, Solution | None], Solution]
    ) -> None:
        assert settings.accuracy
        self._settings = settings
        self._accuracy = settings.accuracy
        self._max_nodes = settings.max_nodes
        self._solve = solve
        self._is_stalled = False

    def best(self, problem: Problem) -> Solution:
        """Only its own warnings are passed on."""
        stopwatch = clock.Stopwatch()
        obstacle = f"{MOST_ROUNDS} rounds did not suffice"
        best = last = self._round(problem, self._settings.degree, None)
        for _ in range(MOST_ROUNDS):
            if last.error <= self._accuracy:
                break
            try:
                with clock.phase("estimate"), warnings.catch_warnings(action="ignore"):
                    problem, degree = self._next(last.solution)
                before = last
                last = self._round(problem, degree, before.solution)
            except (InputError, SolveError) as fault:
                obstacle = str(fault)
                break
            # A figure may owe its error to cells in which φ varies little. Then all are cut.
            has_gained = last.error < before.error / MARGIN
            self._is_stalled = bool(self._settings.accuracy_of) and not has_gained
            # Where errors are as large as φ, the estimates do not tell which solution is better.
            if min(last.error, 1) <= best.error:
                best = last
        for message in best.warnings:
            warnings.warn(message, stacklevel=3)
        if best.error > self._accuracy:
            error = f" and an estimated error of {best.error:.2g}" if best.error < math.inf else ""
            warnings.warn(
                f"solver.accuracy = {self._accuracy:g} was not reached: {obstacle}. "
                f"The best result has {best.solution.nodes:,} nodes{error}",
                AccuracyWarning,
                stacklevel=3,
            )
        best.solution.seconds = stopwatch.read()
        return best.solution

    def _round(self, problem: Problem, degree: int | None, before: Solution | None) -> Round:
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = self._solve(problem, degree, before)
            error = solution.assessment.share
        return Round(solution, error, [warning.message for warning in caught])

    def _next(self, solution: Solution) -> tuple[Problem, int]:
        """With shorter time steps, smaller cells or a higher degree."""
        if solution.estimate is None:
            raise SolveError(solution.assessment.warnings[0])
        problem = solution.problem
        domain = solution.domain
        degree = solution.degree
        error = solution.assessment.share
        own = solution.assessment.others
        worst = solution[max(own, key=lambda name: own[name].share)] if own else solution
        checks = Checks(worst, FurtherSolves(solution, self._settings))
        time = problem.time
        if time and not time.steady:
            same_mesh = _compared(checks, Reference(degree))
            if checks.criteria.share(same_mesh.estimate) > error / 2:
                problem = copy(problem)
                problem.time = time.with_tolerance(min(time.tolerance or 1, 2 * self._accuracy) / 4)
                return problem, degree

        obstacle = domain.refinement_obstacle()
        if obstacle or self._must_raise_degree(solution):
            if degree + 1 >= HIGHEST_DEGREE:
                raise SolveError(obstacle)
            self._require_progress(solution, domain.count_nodes(degree + 1))
            return problem, degree + 1

        gain = np.clip(MARGIN * error / self._accuracy, 2, MOST_PIECES ** (degree + 1))
        goal = Goal(degree, gain, self._max_nodes, checks.references.jumps)
        mesh = domain.refined(ErrorIndicator(worst, checks, self._is_stalled), goal)
        self._require_progress(solution, mesh.count_nodes(degree))
        return problem.restated(mesh.build({})), degree

    def _must_raise_degree(self, solution: Solution) -> bool:
        """Graded simplices of degree 2 lock, so that halving them gains next to nothing."""
        domain = solution.domain
        may_lock = domain.refinement_may_lock and solution.degree <= 2
        return may_lock and not self._settings.degree and domain.count_nodes(3) <= self._max_nodes

    def _require_progress(self, solution: Solution, nodes: int) -> None:
        if nodes > self._max_nodes:
            raise SolveError(f"it needs more than solver.max_nodes = {self._max_nodes:,}")
        if nodes == solution.nodes:
            raise SolveError("cells cannot be made smaller, and the problem may be singular")


class ErrorIndicator:
    """Each cell's part in the error. If refinement `is_stalled`, it goes by the cells' sizes."""

    def __init__(self, solution: Solution, checks: Checks, is_stalled: bool) -> None:
        self._solution = solution
        self._checks = checks
        self._is_stalled = is_stalled

    def by_cell(self) -> np.ndarray:
        """Up to 1, from the detail that the estimate has found."""
        domain = self._solution.domain
        assessment = self._solution.assessment
        assert assessment.detail is not None
        sizes = domain.mesh.h(domain.dim, domain.cells)
        return self._relative(assessment.detail, sizes, assessment.share)

    def by_axis(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Up to the error that a solve on a grid that is finer along this axis takes out."""
        comparison = _compared(self._checks, self._checks.references.finer(along=name))
        error = self._checks.criteria.share(comparison.estimate)
        edges, detail = comparison.by_axis(name)
        return edges, error * self._relative(detail, np.diff(edges), error)

    def _relative(self, detail: np.ndarray, sizes: np.ndarray, error: float) -> np.ndarray:
        """Up to 1. Where the detail of φ does not explain the error, the sizes do."""
        comm = self._solution.domain.comm
        sizes = sizes / largest(comm, sizes)
        if self._is_stalled:
            return sizes
        floor = UNEXPLAINED * min(error, 1) + 1e-300
        return (detail + floor * sizes) / (largest(comm, detail) + floor)


def _compared(checks: Checks, reference: Reference) -> Comparison:
    comparison = checks.compare(reference)
    if isinstance(comparison, str):
        raise SolveError(comparison)
    return comparison
