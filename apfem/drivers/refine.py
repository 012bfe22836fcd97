"""Refine where the error is, until the estimate is below `solver.accuracy`."""

import math
import warnings
from collections.abc import Callable, Iterator
from copy import copy
from typing import NamedTuple

import numpy as np

from apfem.drivers.checks.advice import UNEXPLAINED
from apfem.drivers.checks.estimate import Checks
from apfem.drivers.checks.references import Reference
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.geometry.axis import Axis
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.grid import Grid
from apfem.geometry.mesh import Mesh
from apfem.model.problem import Problem
from apfem.post.solution import Solution
from apfem.runtime import clock
from apfem.runtime.parallel import largest
from apfem.schemes.settings import HIGHEST_DEGREE, Settings

MOST_ROUNDS, MOST_PIECES = 40, 4
MARGIN = 1.5  # by which a round aims below the accuracy
SMALLEST = 1e-9  # of a cell, over its coordinates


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
        self._accuracy, self._most_nodes, self._solve = settings.accuracy, settings.max_nodes, solve
        self._degree, self._settings = settings.degree, settings
        self._is_stalled = False

    def best(self, problem: Problem) -> Solution:
        """Only its own warnings are passed on."""
        stopwatch, obstacle = clock.Stopwatch(), f"{MOST_ROUNDS} rounds did not suffice"
        best = last = self._round(problem, self._degree, None)
        for _ in range(MOST_ROUNDS):
            if last.error <= self._accuracy:
                break
            try:
                with clock.phase("estimate"), warnings.catch_warnings(action="ignore"):
                    problem, degree = self._next(last.solution)
                before, last = last, self._round(problem, degree, last.solution)
            except (InputError, SolveError) as fault:
                obstacle = str(fault)
                break
            # A figure may owe its error to cells in which φ varies little. Then all are cut.
            has_gained = last.error < before.error / MARGIN
            self._is_stalled = bool(self._settings.accuracy_of) and not has_gained
            # Where errors are as large as φ, the estimates do not tell which solution is better.
            best = last if min(last.error, 1) <= best.error else best
        for message in best.warnings:
            warnings.warn(message, stacklevel=3)
        if best.error > self._accuracy:
            error = f" and an estimated error of {best.error:.2g}" * (best.error < math.inf)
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
        if solution.estimate is None:
            raise SolveError(solution.assessment.warnings[0])
        problem, domain, error = solution.problem, solution.domain, solution.assessment.share
        checks, same_mesh = Checks(solution, self._settings), Reference(solution.degree)
        if problem.time and _share(checks, same_mesh)[0] > error / 2:
            time, problem = problem.time, copy(problem)
            problem.time = time.with_tolerance(min(time.tolerance or 1, 2 * self._accuracy) / 4)
            return problem, solution.degree
        gain = np.clip(MARGIN * error / self._accuracy, 2, MOST_PIECES ** (solution.degree + 1))
        if isinstance(domain, Grid):
            return problem.restated(self._graded(solution, checks, domain, gain)), solution.degree
        if isinstance(domain, ContourMesh):
            return problem.restated(self._remade(solution, domain, gain)), solution.degree
        assert isinstance(domain, Mesh)
        # Graded simplices of degree 2 lock, so that halving them gains next to nothing.
        if domain.can_refine and (self._degree or solution.degree > 2 or not self._fits(domain, 3)):
            return problem.restated(self._bisected(solution, domain, gain)), solution.degree
        if solution.degree + 1 >= HIGHEST_DEGREE:
            raise SolveError(
                "only a mesh of straight simplices can be refined, beyond its degree, and in 3D "
                "only one without joined sides"
            )
        self._require_progress(solution, domain.count_nodes(solution.degree + 1))
        return problem, solution.degree + 1

    def _graded(
        self, solution: Solution, checks: Checks, grid: Grid, gain: float
    ) -> dict[str, Axis]:
        """Cells are only ever cut, since their edges may lie where a coefficient jumps."""
        cut, errors = checks.references.cut(grid.axes), {}
        nodes = math.prod(axis.nodes(solution.degree) for axis in cut.values())
        if solution.nodes < nodes <= self._most_nodes:
            return cut
        for name, axis in grid.axes.items():
            share, detail = _share(checks, checks.references.split(name), name)
            sizes = np.diff(axis.points)
            errors[name] = share * self._relative(detail, sizes / sizes.max(), share, detail.max())
        most = max(x.max() for x in errors.values()) + 1e-300
        for gain in _lessening(gain):  # noqa: B020
            axes = {
                name: axis.split(_pieces(axis, errors[name] * gain / most, solution.degree))
                for name, axis in grid.axes.items()
            }
            nodes = math.prod(axis.nodes(solution.degree) for axis in axes.values())
            if nodes <= self._most_nodes:
                break
        self._require_progress(solution, nodes)
        return axes

    def _remade(self, solution: Solution, mesh: ContourMesh, gain: float) -> ContourMesh:
        """Its error goes as the square of its cells' size, and its nodes as the inverse of that."""
        gain = min(gain, MOST_PIECES**2, 0.9 * self._most_nodes / solution.nodes)
        self._require_progress(solution, math.ceil(solution.nodes * max(gain, 1.5)))
        return mesh.rescaled(gain**-0.5)

    def _bisected(self, solution: Solution, mesh: Mesh, gain: float) -> Mesh:
        comm, detail, error = mesh.comm, solution.assessment.detail, solution.assessment.share
        assert detail is not None
        sizes = mesh.mesh.h(mesh.dim, mesh.cells)
        errors = self._relative(detail, sizes / largest(comm, sizes), error, largest(comm, detail))
        can_shrink = sizes > SMALLEST * largest(comm, np.abs(mesh.mesh.geometry.x))
        for gain in _lessening(min(gain, 2 ** (solution.degree + 1))):  # noqa: B020
            finer = mesh.refined(mesh.cells[can_shrink & (errors * gain > 1)])
            nodes = finer.space(solution.degree).dofmap.index_map.size_global
            if nodes <= self._most_nodes:
                break
        self._require_progress(solution, nodes)
        return finer

    def _relative(
        self, detail: np.ndarray, sizes: np.ndarray, error: float, most: float
    ) -> np.ndarray:
        """Each cell's part in the error, up to 1. If φ does not show it, it goes by their sizes."""
        if self._is_stalled:
            return sizes
        floor = UNEXPLAINED * min(error, 1) + 1e-300
        return (detail + floor * sizes) / (most + floor)

    def _fits(self, mesh: Mesh, degree: int) -> bool:
        return mesh.count_nodes(degree) <= self._most_nodes

    def _require_progress(self, solution: Solution, nodes: int) -> None:
        if nodes > self._most_nodes:
            raise SolveError(f"it needs more than solver.max_nodes = {self._most_nodes:,}")
        if nodes == solution.nodes:
            raise SolveError("cells cannot be made smaller, and the problem may be singular")


def _share(checks: Checks, reference: Reference, name: str = "") -> tuple[float, np.ndarray]:
    """The error that this reference takes out, and the detail that it finds along an axis."""
    result = checks.compare(reference)
    if isinstance(result, str):
        raise SolveError(result)
    detail = result.detail_by_axis(name)[1] if name else np.zeros(0)
    return checks.verdict.share(result.estimate), detail


def _pieces(axis: Axis, excess: np.ndarray, degree: int) -> np.ndarray:
    can_shrink = np.diff(axis.points) > SMALLEST * max(abs(axis.start), abs(axis.end))
    return np.ceil(can_shrink * excess ** (1 / (degree + 1))).astype(int).clip(1, MOST_PIECES)


def _lessening(gain: float) -> Iterator[float]:
    """To try in turn, until the result has few enough nodes."""
    while gain > 1.2:
        yield gain
        gain **= 0.6
