"""A private copy of a discrete problem, on which its solutions work out what they are asked for.

They set its constants and functions to the values that they were solved with. The user's are
never written to, and the solver is not needed.
"""

from copy import copy
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.copies import on_each_copy
from apfem.fem.discretization import Discretization
from apfem.fem.fluxes import Fluxes
from apfem.fem.integrals import Integrals
from apfem.fem.point import Point
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.model.callables import renew_checksums
from apfem.model.coefficients import substituted
from apfem.model.factors import in_functions
from apfem.model.mirror import MOST_UNDERSHOOT, mirrored
from apfem.model.problem import Problem
from apfem.model.restate import Translation, array_of, settable
from apfem.model.sampled import Sampled, with_chain_rule
from apfem.runtime.communicators import Rebuildable
from apfem.runtime.parallel import largest, smallest

MOST_BUILT = 4


class Replica:
    """The solutions of one solver for one unknown share it. It is built when first needed.

    `system` is the whole problem, of which the discretization has the unknown of that `name`. One
    that `is_spent` will solve no more, and so serves as its own copy.
    """

    def __init__(
        self, discrete: Discretization, system: Problem, name: str, is_spent: bool = False
    ) -> None:
        self.problem = discrete.problem
        self.name = name
        system = system.mirrored()
        self._inputs = inputs = settable(system.expressions())
        build = partial(_copied, system, name, discrete.degree, discrete.lower_bound, inputs)
        if is_spent:
            copies = {term: term for term in inputs}
            build = partial(Workspace, system, discrete.problem, discrete, copies, inputs)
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
    """`problem` is the equation of one unknown in `system`, and `named` has the values of all."""

    fluxes: Fluxes

    def __init__(
        self,
        system: Problem,
        problem: Problem,
        discrete: Discretization,
        copies: dict[Expr, Expr],
        inputs: list[Expr],
    ) -> None:
        self.domain = problem.domain
        self.system = system
        self.problem = problem
        self.named: dict[str, np.ndarray] = {}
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

    def integrate(self, expression: Expr) -> float:
        """One of the user's. It bears a slight undershoot or a lower bound as coefficients do."""
        domain, floors = self.domain, self.discrete.floors
        expression = self._moved_here(expression)
        rows = [*self.named.values()] or [self.fluxes.state.phi]
        comm = domain.comm
        if all(smallest(comm, x) >= -MOST_UNDERSHOOT * largest(comm, x) for x in rows):
            expression = mirrored(expression, domain)
        if floors:
            least = {x: floors.get(x, floors[domain.unknown]) for x in domain.unknowns}
            raised = {x: ufl.max_value(x, floor) for x, floor in least.items()}
            expression = in_functions(expression, domain, raised)
        value = self.integral(self._at_the_solve(expression))
        if not np.isfinite(value):
            raise InputError("its integral is not finite")
        return value

    def own(self, expression: Expr) -> Expr:
        """An expression of the user's, as it was at the solve, with φ for the unknown."""
        return self._at_the_solve(self._moved_here(expression))

    def _moved_here(self, expression: Expr) -> Expr:
        expression = with_chain_rule(ufl.as_ufl(expression))
        stated_on = self.domain.stands_for
        if stated_on and stated_on.ufl_domain in ufl.domain.extract_domains(expression):
            expression = Translation(stated_on, self.domain, [expression])(expression)
        return expression

    def _at_the_solve(self, expression: Expr) -> Expr:
        self._own[self.domain.unknown] = self.fluxes.phi
        for name, phi in self.named.items():
            function = self.discrete.function(f"unknown {name}", self.discrete.V, phi)
            self._own[self.domain.unknown_named(name)] = function
        expression = substituted(expression, self.domain, self._own)
        Integrals(self.discrete.assembler, [expression]).update()
        return expression


def _copied(
    system: Problem, name: str, degree: int, lower_bound: float | None, inputs: list[Expr]
) -> Workspace:
    domain = copy(system.domain)
    domain.time = fem.Constant(domain.ufl_domain, 0.0)
    translate = Translation(system.domain, domain, system.expressions())
    translate.carry_map()
    system = system.translated(translate)
    problem = system.equations()[name]
    discrete = Discretization(problem, degree, lower_bound)
    return Workspace(system, problem, discrete, translate.copies, inputs)
