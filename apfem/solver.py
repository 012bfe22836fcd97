"""Solve a problem: choose the scheme, and keep its set-up for as long as it is valid."""

import warnings
from typing import Any

from petsc4py import PETSc

from apfem.discrete.assembler import Snapshot
from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign, owned
from apfem.errors import OptionWarning
from apfem.forms.terms import Stage
from apfem.linalg.options import Options
from apfem.problem.problem import Problem
from apfem.runtime import clock, machine
from apfem.runtime.parallel import total
from apfem.schemes import SCHEMES
from apfem.schemes.settings import Settings, require_choice
from apfem.solution import Solution


class Engine:
    """A scheme at work on one problem: the linear solves that every kind of solver is made of."""

    def __init__(
        self, problem: Problem, scheme: str, settings: Settings, stage: Stage | None = None
    ) -> None:
        domain = problem.domain
        require_choice("scheme", scheme, ["auto", *SCHEMES])
        degree = settings.degree or (1 if domain.along else 2)
        if scheme == "auto":
            scheme = "multigrid" if domain.along and degree <= 2 else "micro-macro"
        nodes = domain.count_nodes(degree)
        machine.require_room(domain.comm, "grid", nodes, domain.dim, degree)
        if SCHEMES[scheme].factors_whole_grid:
            size = machine.factor_bytes(nodes, domain.cut_size(degree), domain.dim)
            what = f"the factors that '{scheme}' makes of {nodes:,} nodes"
            machine.require_memory(domain.comm, "solver.scheme", what, size)

        self.discrete = Discretization(problem, degree, stage)
        self.options = Options(settings.petsc)
        self.scheme = SCHEMES[scheme](self.discrete, settings, self.options)
        self.set_ups = 0
        self._set_up_at: Snapshot | None = None
        self._floating = False

    def solve(self) -> list[float]:
        """Solve into the scheme's state, and return the history of the error."""
        discrete, terms = self.discrete, self.discrete.terms
        with clock.phase("solve"):
            discrete.survey.update()
            if discrete.assembler.is_stale(self._set_up_at):
                self._set_up_at = None  # until it has succeeded
                self._floating = discrete.is_floating()
                self.scheme.set_up(self._floating)
                self.set_ups += 1
                # In parallel, PETSc frees the matrices that were just replaced only when told.
                PETSc.garbage_cleanup(discrete.comm)
                self._set_up_at = discrete.assembler.snapshot(
                    [discrete.slow_form, terms.conductivity, terms.b]
                )
            history = self.scheme.solve(self._floating)
            if self._floating:
                phi, volumes, comm = owned(self.scheme.phi), discrete.node_volumes(), discrete.comm
                assign(self.scheme.phi, phi - total(comm, volumes * phi) / total(comm, volumes))
        return history

    def report_unused_options(self) -> None:
        if unused := self.options.unused():
            message = f"solver.petsc: nothing in '{self.scheme.name}' used {', '.join(unused)}"
            warnings.warn(message, OptionWarning, stacklevel=3)


class Solver:
    """Solves a problem again and again, as its constants and functions change.

    Matrices and factors are kept until a coefficient that they depend on has changed, and
    `set_ups` counts how often they were made. `scheme` is `auto`, `multigrid`, `fixed-point`,
    `micro-macro`, `standard` or `limit`. The settings are `degree`, `tolerance`,
    `max_iterations`, `acceleration`, `formulation`, `petsc` and `monitor`.
    """

    def __init__(self, problem: Problem, scheme: str | None = None, **settings: Any) -> None:
        self.problem, settings = problem, problem.settings | settings
        default = settings.pop("scheme", "auto")
        self._engine = Engine(problem, scheme or default, Settings(**settings))

    @property
    def set_ups(self) -> int:
        return self._engine.set_ups

    def solve(self) -> Solution:
        stopwatch = clock.Stopwatch()
        history = self._engine.solve()
        self._engine.report_unused_options()
        return Solution(self._engine.scheme, history, stopwatch.read())

    def __repr__(self) -> str:
        discrete = self._engine.discrete
        return (
            f"<Solver by {self._engine.scheme.name}: degree {discrete.degree}, "
            f"{discrete.V.dofmap.index_map.size_global:,} nodes on {discrete.comm.size} rank(s)>"
        )


def solve(problem: Problem, scheme: str | None = None, **settings: Any) -> Solution:
    """Solve a problem once. The arguments are those of `Solver`."""
    return Solver(problem, scheme, **settings).solve()
