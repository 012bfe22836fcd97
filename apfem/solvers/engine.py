"""One linear solve: choose the scheme, and keep its set-up for as long as it is valid."""

import warnings

import numpy as np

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
            scheme = "multigrid" if domain.along and degree <= 2 else "relaxed"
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

    def solve(self, newton: bool = False, is_near: bool = False) -> list[float]:
        """Solve into the scheme's state, and return the history of the error.

        `is_near` says that the coefficients have changed but little since the last solve.
        """
        discrete, terms, tangent = self.discrete, self.discrete.terms, self.discrete.tangent
        with clock.phase("solve"):
            discrete.survey.update()
            if discrete.assembler.is_stale(self._set_up_at):
                self._floating = discrete.is_floating()
            # With Newton's terms, a floating solution would not be free by just a constant.
            tangent.weight.value = newton and self.scheme.takes_tangent and not self._floating
            if discrete.assembler.is_stale(self._set_up_at):
                self._set_up_at = None  # until it has succeeded
                if not is_near:
                    self.scheme.forget()
                self.scheme.set_up(self._floating)
                self.set_ups += 1
                operator = [discrete.slow_form, terms.conductivity, terms.b, tangent.growth]
                operator.append(tangent.across(discrete.u, discrete.v))
                self._set_up_at = discrete.assembler.snapshot(operator)
            history = self.scheme.solve(self._floating)
            self.scheme = self.scheme.successor or self.scheme
            garbage.collect(discrete.comm)
            if self._floating:
                phi, volumes, comm = owned(self.scheme.phi), discrete.node_volumes(), discrete.comm
                assign(self.scheme.phi, phi - total(comm, volumes * phi) / total(comm, volumes))
        return history

    def measure_trust(self) -> None:
        """See how much of the last solution's slope was real, for Newton's terms in the next."""
        scheme, terms, tangent = self.scheme, self.discrete.terms, self.discrete.tangent
        if scheme.takes_tangent and not tangent.is_zero:
            slope, cell_means = terms.slope(scheme.phi), scheme.fluxes.cell_means
            real = cell_means(scheme.conducted() * slope).clip(0)
            whole = cell_means(terms.conductivity * slope**2)
            assign(tangent.trust, real / np.maximum(whole, real + 1e-300))

    def report_unused_options(self) -> None:
        if unused := self.options.unused():
            message = f"solver.petsc: nothing in '{self.scheme.name}' used {', '.join(unused)}"
            warnings.warn(message, OptionWarning, stacklevel=3)
