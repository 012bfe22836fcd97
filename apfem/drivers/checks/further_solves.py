"""The solves that check one solution. Its unknowns share them."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from apfem.drivers.checks.reference_solution import require_memory, solve_again
from apfem.drivers.checks.references import Reference, References
from apfem.errors import InputError
from apfem.fem.jumps import jumps
from apfem.model.problem import Problem
from apfem.post.solution import Solution
from apfem.schemes.settings import Settings


class FurtherSolves:
    def __init__(self, solution: Solution, settings: Settings) -> None:
        self._solution = solution
        self.settings = settings
        loosest = min(Settings.tolerance, (settings.accuracy or 1) / 100)
        self.tolerance = min(settings.tolerance, loosest)
        self._kept: dict[tuple[Reference, int], Solution] = {}

    @cached_property
    def references(self) -> References:
        solution = self._solution
        problem = solution.workspace().system
        time = problem.time
        if time and solution.step and solution.step < time.steps:
            problem = copy(problem)
            problem.time = replace(time, end=solution.time, steps=solution.step)
        found: dict[str, np.ndarray] = {}
        for part in solution.parts:
            with suppress(InputError):
                for axis, places in jumps(part.workspace().problem, part.max).items():
                    found[axis] = np.union1d(found.get(axis, []), places)
        effort = 4 if self.settings.accuracy else 1
        return References(problem, solution.scheme, solution.degree, effort, found)

    def solve(self, reference: Reference, problem: Problem | None) -> Solution:
        """By default the problem is the solution's, restated."""
        if problem or not self._solution.unknowns:
            return self._solved(reference, problem)
        key = replace(reference, mesh=None), self.references.nodes(reference)
        if key not in self._kept:
            self._kept[key] = self._solved(reference, None)
        return self._kept[key]

    def _solved(self, reference: Reference, problem: Problem | None) -> Solution:
        solution, references = self._solution, self.references
        scheme = solution.scheme if self.settings.forms else references.scheme(reference)
        require_memory(solution, scheme, references.nodes(reference))
        problem = problem or references.restated(reference)
        settings = Settings(
            degree=reference.degree,
            tolerance=self.tolerance,
            max_iterations=reference.max_iterations,
            forms=self.settings.forms,
            guess=problem.settings.get("guess") if problem.is_transient else None,
            lower_bound=self.settings.lower_bound,
        )
        return solve_again(solution, problem, scheme, settings, reference.resolves_pulses)
