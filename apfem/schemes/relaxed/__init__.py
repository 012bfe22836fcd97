"""The scheme for any field: one unknown, one definite matrix, and a few solves with its factors.

`relaxation` solves the problem at a given stiffness, and `stiffness` chooses that.
"""

import warnings

import numpy as np
from dolfinx import fem

from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign, owned
from apfem.domain.domain import Expr
from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.linalg.options import Options
from apfem.schemes.relaxed.relaxation import Relaxation, State
from apfem.schemes.relaxed.stiffness import Stiffness
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

MOST_FACTORISATIONS = 50


class Relaxed(Scheme):
    name = "relaxed"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        domain, degree = discrete.domain, discrete.degree
        if degree < 2 and not domain.along:
            raise InputError(f"solver.degree: '{self.name}' needs 2 or more, since degree 1 locks")
        super().__init__(discrete, settings, options)
        self.relaxation = Relaxation(discrete, options)
        self.stiffness = Stiffness(self.relaxation)
        self.net = fem.Function(domain.polynomial_space(degree))  # conducted, less the drive
        self.loss = fem.Function(discrete.V)
        self.state += [self.net, self.loss]

    def forget(self) -> None:
        self.stiffness.forget()

    def set_up(self, floating: bool) -> None:
        self.relaxation.update(floating)
        self.stiffness.update()

    def solve(self, floating: bool) -> list[float]:
        relaxation, stiffness = self.relaxation, self.stiffness
        load = relaxation.load()
        for _ in range(MOST_FACTORISATIONS):
            state = relaxation.solve(load)
            if not stiffness.rise_for(state):
                break
        else:
            raise SolveError("'relaxed' found no stiffness that suits this problem")
        if stiffness.is_held_back:
            warnings.warn(
                "field lines drift across the domain at an angle too small for double precision: "
                "the flow along them may be far too low",
                AccuracyWarning,
                stacklevel=2,
            )
        assign(self.phi, state.phi)
        assign(self.net, relaxation.full.fitted(self._net_flux(state), self.net.function_space))
        assign(self.loss, state.loss)
        return []

    def conducted(self) -> Expr:
        drive = self.terms.parallel_drive
        return self.net if drive is None else self.net + drive

    def parallel_loss(self, conducted: Expr) -> np.ndarray:
        return owned(self.loss)

    def _net_flux(self, state: State) -> np.ndarray:
        """The sum of the parts at the full rule's points, without Newton's terms."""
        iterate = self.discrete.iterate
        step = 0 * state.phi if iterate is None else state.phi - owned(iterate)
        full, reduced = (
            rule.resampled(flow.j - k * rule.growth(step), self.relaxation.full)
            for (rule, k, _), flow in zip(self.relaxation.parts, state.flows, strict=True)
        )
        return full + reduced
