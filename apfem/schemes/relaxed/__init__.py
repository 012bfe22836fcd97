"""The scheme for any field: one unknown, one definite matrix, and a few solves with its factors.

`relaxation` solves the problem at a given stiffness, and `stiffness` chooses that.
"""

import warnings
from dataclasses import dataclass

import numpy as np

from apfem.errors import AccuracyWarning, InputError, SolveError
from apfem.fem.discretization import Discretization
from apfem.fem.functions import owned
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.geometry.mesh import Mesh
from apfem.linalg.options import Options
from apfem.schemes.relaxed.evening import evened
from apfem.schemes.relaxed.relaxation import Load, Relaxation, Result
from apfem.schemes.relaxed.stiffness import Stiffness
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

MOST_FACTORISATIONS = 50  # twice as many as a flux of order k takes at a ratio of 1e30


@dataclass(frozen=True, kw_only=True)
class FluxState(State):
    """With the parallel conduction less the drive, as a polynomial in each cell, and its loss."""

    net: np.ndarray
    loss: np.ndarray
    is_uneven: bool = False

    def parallel_conduction(self, discrete: Discretization) -> Expr:
        net = discrete.function("net", discrete.domain.polynomial_space(discrete.degree), self.net)
        drive = discrete.terms.parallel_drive
        return net if drive is None else net + drive

    def conduction_in_cells(self, discrete: Discretization) -> Expr:
        conduction = self.parallel_conduction(discrete)
        return evened(discrete, self.phi, conduction, self.loss) if self.is_uneven else conduction

    def parallel_loss(self, discrete: Discretization, conduction: Expr) -> np.ndarray:
        return self.loss


class Relaxed(Scheme):
    name = "relaxed"
    is_uniform = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if discrete.degree < discrete.field.least_degree:
            raise InputError("solver.degree: this field needs 2 or more, since degree 1 locks")
        super().__init__(discrete, settings, options)
        self.relaxation = Relaxation(discrete, options)
        self.stiffness = Stiffness(self.relaxation)

    def forget(self) -> None:
        self.stiffness.forget()

    def set_up(self, floating: bool) -> None:
        self.relaxation.update(floating)
        self.stiffness.update()

    def solve(self, floating: bool) -> State:
        load = self.relaxation.load()
        self.stiffness.begin(load)
        for _ in range(MOST_FACTORISATIONS):
            result = self.relaxation.solve(load)
            if not self.stiffness.rise_for(result):
                break
        else:
            raise SolveError("'relaxed' found no stiffness that suits this problem")
        if self.stiffness.is_held_back:
            warnings.warn(
                "double precision does not suffice here, so the answer may be far off. Cells may "
                "be too thin, or field lines may drift across the domain at too small an angle",
                AccuracyWarning,
                stacklevel=2,
            )
        return flux_state(self.name, self.relaxation, load, result)


def flux_state(scheme: str, relaxation: Relaxation, load: Load, result: Result) -> FluxState:
    discrete, rule = relaxation.discrete, relaxation.full
    # The sum of the parts, without Newton's terms.
    step = 0 * result.phi if discrete.iterate is None else result.phi - owned(discrete.iterate)
    full, reduced = (
        part.rule.resampled(flow.j - part.k * part.rule.growth(step), rule)
        for part, flow in zip(relaxation.parts, result.flows, strict=True)
    )
    # A grid's cells change smoothly, and what a drive sends round a line has no potential.
    is_uneven = relaxation.is_capped and isinstance(discrete.domain, Mesh)
    return FluxState(
        scheme=scheme,
        phi=result.phi,
        net=rule.fitted(
            full + reduced - load.idle, discrete.domain.polynomial_space(discrete.degree)
        ),
        loss=result.loss - rule.loss(load.idle),
        is_uneven=is_uneven and discrete.terms.parallel_drive is None,
    )
