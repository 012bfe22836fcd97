"""What every scheme provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from apfem.fem.discretization import Discretization
from apfem.fem.functions import from_values
from apfem.fem.state import State
from apfem.linalg.iteration import Monitor
from apfem.linalg.options import Options
from apfem.schemes.settings import Iterate, Settings


class Scheme(ABC):
    """A discrete problem as a prepared linear system, which solves for the present load."""

    name: ClassVar[str]
    factors_whole_grid: ClassVar[bool] = True
    is_uniform: ClassVar[bool] = False  # as accurate at any anisotropy, so fit to judge others
    solves_whole_problem: ClassVar[bool] = True  # and not a model that only may be near it
    takes_tangent = True  # Newton's terms

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        self.discrete, self.settings, self.options = discrete, settings, options
        self.terms, self.assembler, self.comm = discrete.terms, discrete.assembler, discrete.comm

    @abstractmethod
    def set_up(self, floating: bool) -> None:
        """Assemble and factor. `floating` says that φ is wanted only up to a constant."""

    @abstractmethod
    def solve(self, floating: bool) -> State: ...

    def forget(self) -> None:  # noqa: B027 - most schemes learn nothing
        """Drop what earlier solves have shown of the problem, whose load at least is new."""

    def whole_load(self, floating: bool) -> np.ndarray:
        """The load on the nodes, with its parallel part added in."""
        discrete = self.discrete
        parallel = self.terms.parallel_load(discrete.field.slope(discrete.v))
        return discrete.load.vector(floating) + self.assembler.vector(parallel, discrete.V)

    def monitor(self, start: np.ndarray | float = 0.0) -> Monitor:
        """The user's, for an iteration whose unknown has φ − start as its first part."""

        def report(number: int, error: float, x: Callable[[], np.ndarray]) -> None:
            if monitor := self.settings.monitor:
                V = self.discrete.V
                monitor(Iterate(number, error, lambda: from_values(V, start + x()[0])))

        return report
