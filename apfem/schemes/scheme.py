"""What every scheme provides, and what those that work line by line share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from dolfinx import fem

from apfem.discrete.discretization import Discretization
from apfem.discrete.fluxes import Fluxes
from apfem.discrete.functions import assign, from_values, owned
from apfem.discrete.lines import LineSystem
from apfem.domain.domain import Expr
from apfem.errors import InputError
from apfem.linalg.iteration import Iteration, Operator
from apfem.linalg.options import Options
from apfem.linalg.pairs import PairOperator
from apfem.runtime.parallel import total
from apfem.schemes.settings import Iterate, Settings


class Scheme(ABC):
    """Solves a linear problem into `phi`, and the other functions of `state`."""

    name: ClassVar[str]
    factors_whole_grid: ClassVar[bool] = True
    takes_tangent = True  # Newton's terms

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        self.discrete, self.settings, self.options = discrete, settings, options
        self.terms, self.assembler, self.comm = discrete.terms, discrete.assembler, discrete.comm
        self.phi = fem.Function(discrete.V, name="phi")
        self.state = [self.phi]
        self.fluxes = Fluxes(discrete, self.phi)
        self.multiplier: fem.Function | None = None
        self.successor: Scheme | None = None  # one that has solved what this one could not

    @abstractmethod
    def set_up(self, floating: bool) -> None:
        """Assemble and factor. `floating` says that φ is wanted only up to a constant."""

    @abstractmethod
    def solve(self, floating: bool) -> list[float]:
        """Solve for the present load, and return the estimated error after each iteration."""

    def forget(self) -> None:  # noqa: B027 - most schemes learn nothing
        """Drop what earlier solves have shown of the problem, which has changed too much."""

    def start_from(self, phi: np.ndarray) -> None:
        """Take a given φ as the state."""
        assign(self.phi, phi)

    def conducted(self) -> Expr:
        """(parallel / ε) ∇∥φ, as accurately as the scheme knows it."""
        return self.terms.conductivity * self.terms.slope(self.phi)

    def parallel_loss(self, conducted: Expr) -> np.ndarray:
        """What each node loses along the field."""
        terms, drive = self.terms, self.terms.parallel_drive
        net = conducted if drive is None else conducted - drive
        return self.assembler.vector(net * terms.slope(self.discrete.v) * terms.dx, self.discrete.V)

    def through_sides(self, conducted: Expr) -> dict[str, float]:
        return self.fluxes.through_sides(conducted, self.parallel_loss(conducted))

    def offsets(self, nodes_per_line: int) -> np.ndarray:
        """φ less its value at the start of each line, as accurately as the scheme knows it."""
        values = owned(self.phi).reshape(-1, nodes_per_line)
        return values - values[:, :1]

    def whole_load(self, floating: bool) -> np.ndarray:
        """The load on the nodes, with its parallel part added in."""
        discrete = self.discrete
        parallel = self.terms.parallel_load(self.terms.slope(discrete.v))
        return discrete.load(floating) + self.assembler.vector(parallel, discrete.V)


class LineScheme(Scheme):
    """A scheme for aligned grids, which knows the steps of φ along lines apart from φ."""

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if not discrete.domain.along:
            raise InputError(
                f"solver.scheme: '{self.name}' needs a field along an axis of the grid "
                "(field.along); 'relaxed' solves this problem"
            )
        if discrete.degree > 2:
            raise InputError(
                f"solver.degree: '{self.name}' goes up to degree 2; 'relaxed' goes higher"
            )
        super().__init__(discrete, settings, options)
        self.system = LineSystem(discrete)
        self.steps = fem.Function(self.system.S)
        self.state.append(self.steps)

    def conducted(self) -> Expr:
        return self.system.conductivity * self.terms.slope_of_steps(self.steps)

    def offsets(self, nodes_per_line: int) -> np.ndarray:
        steps = self.system.by_line(owned(self.steps))
        return np.c_[np.zeros(len(steps)), steps[:, :-1].cumsum(axis=1)]

    def iteration(self, A: PairOperator, M: Operator, accelerated: bool = True) -> Iteration:
        def report(number: int, error: float, state: Callable[[], np.ndarray]) -> None:
            if monitor := self.settings.monitor:
                monitor(Iterate(number, error, lambda: from_values(self.discrete.V, state()[0])))

        limit = self.settings.max_iterations
        return Iteration(self.comm, A, M, A.weights, self.options, limit, accelerated, report)

    def start_from(self, phi: np.ndarray) -> None:
        values = self.system.by_line(phi)
        self.store(np.stack([values, self.system.line.steps(values)]))

    def conserving(self, state: np.ndarray, A: PairOperator, load: np.ndarray) -> np.ndarray:
        """Shift φ to balance the total exactly, lest each time step lose a tolerance of it."""
        if self.terms.stage and not self.discrete.valued:
            values, steps = state
            slow = A.A  # the parallel fluxes cancel in a total
            if (stiffness := total(self.comm, slow.times(np.ones_like(values)))) > 0:
                lacking = total(self.comm, slow.times(values, taken_from=load[0]))
                return np.stack([values + lacking / stiffness, steps])
        return state

    def store(self, state: np.ndarray) -> None:
        assign(self.phi, state[0])
        assign(self.steps, state[1])
