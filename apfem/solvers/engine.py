"""One linear solve: choose the scheme, and keep its set-up for as long as it is valid."""

import warnings

from apfem.discrete.assembler import Snapshot
from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign, owned
from apfem.errors import OptionWarning
from apfem.linalg.options import Options
from apfem.problem.problem import Problem
from apfem.runtime import clock, garbage, machine
from apfem.runtime.parallel import total
from apfem.schemes import SCHEMES
from apfem.schemes.settings import Settings, require_choice


class Engine:
    """A scheme at work on one problem: the linear solves that every kind of solver is made of."""

    def __init__(self, problem: Problem, scheme: str, settings: Settings) -> None:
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

        garbage.collect(domain.comm)
        self.discrete = Discretization(problem, degree)
        garbage.watch(domain.comm, self.discrete)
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
                self._set_up_at = discrete.assembler.snapshot(
                    [discrete.slow_form, terms.conductivity, terms.b]
                )
            history = self.scheme.solve(self._floating)
            garbage.collect(discrete.comm)
            if self._floating:
                phi, volumes, comm = owned(self.scheme.phi), discrete.node_volumes(), discrete.comm
                assign(self.scheme.phi, phi - total(comm, volumes * phi) / total(comm, volumes))
        return history

    def report_unused_options(self) -> None:
        if unused := self.options.unused():
            message = f"solver.petsc: nothing in '{self.scheme.name}' used {', '.join(unused)}"
            warnings.warn(message, OptionWarning, stacklevel=3)
