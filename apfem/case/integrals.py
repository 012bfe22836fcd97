"""The integrals that a case's `[output]` asks for."""

import math
import warnings
from collections.abc import Mapping

from apfem.case.formula import Formula
from apfem.case.scope import Scope
from apfem.errors import InputError, OptionWarning
from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import substituted
from apfem.model.problem import Problem
from apfem.model.restate import Translation, original
from apfem.post.figures import Figure, of_integral
from apfem.post.solution import Solution


class ReportedIntegrals:
    def __init__(self, problem: Problem, formulas: Mapping[str, Formula], scope: Scope) -> None:
        self._domain = problem.domain
        self._epsilon = problem.epsilon
        self._given = {x: scope.scalar(f"output.integrals.{x}", y) for x, y in formulas.items()}
        self._latest: dict[tuple[Domain, Expr], dict[str, Expr]] = {}
        self._copies: dict[Expr, Expr] = {}

    def values(self, solution: Solution) -> dict[str, float]:
        """One with no value is NaN."""
        integrals = {}
        for name, integrand in self._integrands(solution).items():
            try:
                integrals[name] = solution.integrate(integrand)
            except InputError as error:
                warnings.warn(f"output.integrals.{name}: {error}", OptionWarning, stacklevel=2)
                integrals[name] = math.nan
        return integrals

    def figures(self, solution: Solution) -> dict[str, Figure]:
        return {
            name: of_integral(solution, self._integrands(solution)[name], value)
            for name, value in self.values(solution).items()
            if not math.isnan(value)
        }

    def _integrands(self, solution: Solution) -> dict[str, Expr]:
        """It may be on another domain than the case's, or have been given another epsilon."""
        if not self._given:
            return {}
        domain = solution.domain
        epsilon = solution.workspace().problem.epsilon
        if (domain, epsilon) not in self._latest:
            self._copies = {}
            if domain is not self._domain:
                self._copies = Translation(self._domain, domain, self._given.values()).copies
            copies = self._copies | {self._epsilon: epsilon}
            moved = {name: substituted(x, domain, copies) for name, x in self._given.items()}
            self._latest = {(domain, epsilon): moved}
        for copy in self._copies.values():
            if original(copy) is not copy:  # which a fit or a derivative may have changed since
                copy.value = original(copy).value
        return self._latest[domain, epsilon]
