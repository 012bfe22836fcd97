"""What a solve gives: arrays alone, which nothing changes afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from dolfinx import fem

from apfem.fem.discretization import Discretization
from apfem.fem.point import Point
from apfem.geometry.domain import Expr


class StepControl(NamedTuple):
    """What the step controller knows besides φ.

    `peak` is the greatest range or change of φ. The rest is for steps that are chosen: how many
    were tried, how often the next is halved, and ∂φ/∂t. Arrays have a row to each unknown.
    """

    peak: np.ndarray
    taken: int = 0
    level: int = 0
    slope: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class State:
    """φ at the nodes that this rank owns, and the estimated error after each iteration.

    The slope of φ along the field may be far below its rounding. So a scheme that knows the
    parallel flux at its own scale adds that, in a subclass. Fluxes have a meaning only for the
    problem's own load.

    `point` is where the problem was linearised, if it was solved. `caveat` is a reason, known to
    the scheme, why the state may be far off.

    A user's forms may take a `further_loss` from each node. If they differ from the problem's
    equation in more than that, the state `has_other_fluxes` than those that apfem computes.

    `moved` is the power that a lower bound has moved, or the heat since t = 0, and it has `raised`
    a node by so much at most. `passed` is the heat that has left through each facet of the boundary
    since t = 0, where that is tallied. `radiated` is the share of the power that went to losses
    which grow as φ falls. A state that `is_past_fold` lies beyond the end of their hot branch.
    """

    scheme: str
    phi: np.ndarray
    point: Point | None = None
    history: tuple[float, ...] = ()
    multiplier: np.ndarray | None = None
    caveat: str = ""
    further_loss: np.ndarray | float = 0.0
    has_other_fluxes: bool = False
    control: StepControl | None = None
    moved: float = 0.0
    raised: float = 0.0
    passed: np.ndarray | None = None
    radiated: float | None = None
    is_past_fold: bool = False

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def plus(self, factor: float, other: Self) -> Self:
        """With a multiple of another's arrays added, which are all linear in the load."""
        arrays = {name: x for name, x in vars(other).items() if isinstance(x, np.ndarray)}
        sums: dict[str, Any] = {name: vars(self)[name] + factor * x for name, x in arrays.items()}
        return replace(self, **sums)

    def function(self, discrete: Discretization) -> fem.Function:
        return discrete.function("phi", discrete.V, self.phi)

    def conductivity(self, discrete: Discretization) -> Expr:
        """parallel / ε, as the scheme took it."""
        return discrete.terms.conductivity

    def slope(self, discrete: Discretization) -> Expr:
        """∇∥φ, as well as the scheme knows it, after a load that has no drive."""
        return discrete.field.slope(self.function(discrete))

    def parallel_conduction(self, discrete: Discretization) -> Expr:
        """That conductivity times ∇∥φ."""
        return self.conductivity(discrete) * self.slope(discrete)

    def conduction_in_cells(self, discrete: Discretization) -> Expr:
        """The same, at any cost that it takes to make it right in each single cell."""
        return self.parallel_conduction(discrete)

    def pointwise_conduction(self, discrete: Discretization) -> Expr:
        """The same, with the conductivity of each very point, which a flux limit acts on."""
        return self.parallel_conduction(discrete)

    def parallel_loss(self, discrete: Discretization, conduction: Expr) -> np.ndarray:
        """What each node loses along the field, by the scheme's own equations."""
        terms, drive = discrete.terms, discrete.terms.parallel_drive
        net = conduction if drive is None else conduction - drive
        form = net * discrete.field.slope(discrete.v) * terms.dx
        return discrete.assembler.vector(form, discrete.V)

    def offsets(self, nodes_per_line: int) -> np.ndarray:
        """φ less its value at the start of each line."""
        values = self.phi.reshape(-1, nodes_per_line)
        return values - values[:, :1]


type States = Sequence[State]  # one to each unknown


def stacked(states: States) -> np.ndarray:
    """φ, with a row to each unknown."""
    return states[0].phi[None] if len(states) == 1 else np.stack([state.phi for state in states])
