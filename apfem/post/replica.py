"""A private copy of a discrete problem, on which its solutions work out what they are asked for.

They set its constants and functions to the values that they were solved with. The user's are
never written to, and the solver is not needed.
"""

from copy import copy
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from apfem.fem.copies import on_each_copy
from apfem.fem.discretization import Discretization, Point
from apfem.fem.fluxes import Fluxes
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.model.callables import renew_checksums
from apfem.model.coefficients import substituted
from apfem.model.problem import Problem
from apfem.model.restate import Translation, array_of, settable
from apfem.model.sampled import Sampled, with_chain_rule
from apfem.runtime.communicators import Rebuildable

MOST_BUILT = 4


class Replica:
    """The solutions of one solver share it. It is built when first needed.

    A discretization that `is_spent` will solve no more, and so serves as its own copy.
    """

    def __init__(self, discrete: Discretization, is_spent: bool = False) -> None:
        self.problem = problem = discrete.problem
        self._inputs = inputs = settable(problem.expressions())
        build = partial(_copied, problem, discrete.degree, inputs)
        if is_spent:
            build = partial(Workspace, problem, discrete, {term: term for term in inputs}, inputs)
        self._built = Rebuildable(discrete.comm, build, "replica", MOST_BUILT)

    def record(self, discrete: Discretization, state: State) -> list[np.ndarray]:
        """All the values that a state was computed from, besides its point."""
        if state.point:
            discrete.linearised(state.point)  # other points may have been solved at since
        return [array_of(term).copy() for term in [*self._inputs, *discrete.derived]]

    def check_functions(self) -> None:
        """So that a user's function that has changed anywhere since the solve is not used."""
        renew_checksums(self._inputs)

    def at(self, state: State, values: list[np.ndarray]) -> "Workspace":
        workspace = self._built()
        workspace.take(state, values)
        return workspace


class Workspace:
    fluxes: Fluxes

    def __init__(
        self,
        problem: Problem,
        discrete: Discretization,
        copies: dict[Expr, Expr],
        inputs: list[Expr],
    ) -> None:
        self.domain = problem.domain
        self.problem = problem
        self.discrete = discrete
        self._settable = [*(copies[term] for term in inputs), *discrete.derived]
        self.state: State | None = None
        # Sampled data that the problem has too must take φ, and not its iterate.
        self._own = {k: v for k, v in copies.items() if not isinstance(k, Sampled)}

    def take(self, state: State, values: list[np.ndarray]) -> None:
        if state is not self.state:
            for term, array in zip(self._settable, values, strict=True):
                array_of(term)[...] = array
            self.discrete.hold(state.point or Point())
            self.state = state
            self.fluxes = Fluxes(self.discrete, state)

    def at_nodes(self, expression: Expr) -> np.ndarray:
        return self.discrete.assembler.evaluate.at_nodes(expression, self.discrete.V)

    def integral(self, expression: Expr) -> float:
        """Over the whole domain, of which the mesh may be one period."""
        copies = on_each_copy(self.domain, expression)
        dx = self.discrete.terms.dx
        return sum(self.discrete.assembler.scalar(each * dx) for each in copies) / len(copies)

    def own(self, expression: Expr) -> Expr:
        """An expression of the user's, as it was at the solve, with φ for the unknown."""
        expression = with_chain_rule(ufl.as_ufl(expression))
        stated_on = self.domain.stands_for
        if stated_on and stated_on.ufl_domain in ufl.domain.extract_domains(expression):
            expression = Translation(stated_on, self.domain, [expression])(expression)
        self._own[self.domain.unknown] = self.fluxes.phi
        return substituted(expression, self.domain, self._own)


def _copied(problem: Problem, degree: int, inputs: list[Expr]) -> Workspace:
    domain = copy(problem.domain)
    domain.time = fem.Constant(domain.ufl_domain, 0.0)
    translate = Translation(problem.domain, domain, problem.expressions())
    translate.carry_map()
    problem = problem.translated(translate)
    return Workspace(problem, Discretization(problem, degree), translate.copies, inputs)
