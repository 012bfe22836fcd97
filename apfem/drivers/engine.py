"""One linear solve: choose the scheme, and keep its set-up for as long as it is valid."""

import warnings
from dataclasses import replace

import numpy as np

from apfem.errors import OptionWarning
from apfem.fem.discretization import Discretization
from apfem.fem.fluxes import Fluxes
from apfem.fem.functions import assign
from apfem.fem.room import require_room_for_factors
from apfem.fem.snapshot import Snapshot
from apfem.fem.state import State
from apfem.linalg.options import Options
from apfem.model.field import SheetField
from apfem.model.problem import Problem
from apfem.runtime import clock, garbage, machine
from apfem.runtime.parallel import total
from apfem.schemes import SCHEMES, surfaces
from apfem.schemes.settings import Settings, require_choice

OTHER_MEMORY = {"pc_type", "mat_mumps_icntl_22"}  # another solver, or factors on the disk


def best_scheme(problem: Problem, degree: int) -> str:
    if problem.field.is_aligned and degree <= 2:
        return "multigrid"
    if isinstance(problem.field, SheetField):
        return "sheet"
    return "surfaces" if surfaces.suits(problem) else "relaxed"


class Engine:
    """A scheme at work on one problem: the linear solves that every kind of solver is made of."""

    def __init__(self, problem: Problem, scheme: str, settings: Settings) -> None:
        domain = problem.domain
        require_choice("solver.scheme", scheme, ["auto", *SCHEMES])
        degree = settings.degree or problem.field.least_degree
        scheme = best_scheme(problem, degree) if scheme == "auto" else scheme
        machine.require_room(domain.comm, "grid", domain.count_nodes(degree), domain.dim, degree)
        if SCHEMES[scheme].factors_whole_grid and not OTHER_MEMORY & {*settings.petsc}:
            require_room_for_factors(problem, degree, scheme)

        self.discrete = Discretization(problem, degree)
        self.options = Options(settings.petsc)
        self.scheme = SCHEMES[scheme](self.discrete, settings, self.options)
        self.set_ups = 0
        self._set_up_at: Snapshot | None = None
        self._floating = False

    def solve(self, newton: bool = False, is_near: bool = False) -> State:
        """`is_near` says that the problem has changed but little since the last solve."""
        discrete, terms, tangent = self.discrete, self.discrete.terms, self.discrete.tangent
        with clock.phase("solve"):
            discrete.checks.update()
            discrete.data.update()
            if discrete.assembler.is_stale(self._set_up_at):
                self._floating = discrete.load.is_floating()
            # With Newton's terms, a floating solution would not be free by just a constant.
            tangent.weight.value = newton and self.scheme.takes_tangent and not self._floating
            if not is_near:
                self.scheme.forget()
            if discrete.assembler.is_stale(self._set_up_at):
                self._set_up_at = None  # until it has succeeded
                self.scheme.set_up(self._floating)
                self.set_ups += 1
                operator = [discrete.non_parallel_form, terms.conductivity, terms.b, tangent.growth]
                operator.append(tangent.across(discrete.u, discrete.v))
                self._set_up_at = discrete.assembler.snapshot(operator)
            state = self.scheme.solve(self._floating)
            garbage.collect(comm := discrete.comm)
            if not self._floating:
                discrete.load.check_level(state.phi)
                return state
            volumes = discrete.load.volumes()
            mean = total(comm, volumes * state.phi) / total(comm, volumes)
            return replace(state, phi=state.phi - mean)

    def measure_trust(self, state: State) -> None:
        """See how much of a state's slope is real, for Newton's terms in the next solve."""
        discrete, tangent = self.discrete, self.discrete.tangent
        if self.scheme.takes_tangent and not tangent.is_zero:
            fluxes = Fluxes(discrete, state)
            slope = discrete.field.slope(fluxes.phi)
            real = fluxes.cell_means(fluxes.conduction * slope).clip(0)
            whole = fluxes.cell_means(discrete.terms.conductivity * slope**2)
            assign(tangent.trust, real / np.maximum(whole, real + 1e-300))

    def report_unused_options(self) -> None:
        if unused := self.options.unused():
            message = f"solver.petsc: nothing in '{self.scheme.name}' used {', '.join(unused)}"
            warnings.warn(message, OptionWarning, stacklevel=3)
