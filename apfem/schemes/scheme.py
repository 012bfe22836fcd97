"""What every scheme provides:

operator = scheme.prepare(problem, load)
state = operator.solve(load)
state = operator.solve(load, transpose=True)
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.errors import InputError, Name
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.functions import from_values
from apfem.fem.point import Load, Point
from apfem.fem.state import State
from apfem.linalg.direct import Factors
from apfem.linalg.iteration import Monitor
from apfem.linalg.options import Options
from apfem.schemes.settings import Iterate, Settings


class Scheme(ABC):
    """A method on one discretization. It keeps what all its operators share, such as forms."""

    name: ClassVar[str]
    factors_whole_grid: ClassVar[bool] = True
    is_uniform: ClassVar[bool] = False  # as accurate at any anisotropy, so fit to judge others
    solves_whole_problem: ClassVar[bool] = True  # and not a model that only may be near it
    reaches_limit: ClassVar[bool] = False  # of ε = 0
    takes_forms: ClassVar[bool] = False  # a user's, in the settings
    has_derivatives: ClassVar[bool] = True  # since its equations are the problem's forms
    takes_tangent = True  # Newton's terms
    own_forms: Sequence[ufl.Form] = ()  # that its matrices depend on, besides the problem's

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        self.discrete = discrete
        self.settings = settings
        self.options = options
        self.terms = discrete.terms
        self.assembler = discrete.assembler
        self.comm = discrete.comm
        self.preparations = 0
        self.is_monitored = True
        self._factors: dict[tuple[bool, ...], Factors] = {}  # the last, if they are sound

    def linearised(self, point: Point) -> LinearProblem:
        problem = self.discrete.linearised(point)
        if self.discrete.is_limit and not self.reaches_limit:
            raise InputError(
                f"{Name('epsilon')}: it must be positive for '{self.name}', whose matrix is "
                "singular at ε = 0. The scheme 'auto' solves the limit"
            )
        return problem

    def prepare(self, problem: LinearProblem, load: Load) -> "Operator":
        """Assemble and factor. A scheme may choose its method by the load, which is a typical one.

        The operator takes the place of the one before, whose memory it may use.
        """
        self.preparations += 1
        with self.discrete.at(problem.point):
            return self._prepare(problem, load)

    @abstractmethod
    def _prepare(self, problem: LinearProblem, load: Load) -> "Operator": ...

    def refactored(self, problem: LinearProblem, matrix: PETSc.Mat) -> Factors:
        """Newton's method, or a coupled code, comes back with other numbers in the same places.
        So the ordering of the last factors stays."""
        structure = problem.has_nullspace, problem.is_symmetric, problem.is_newton
        factors = self._factors.get(structure)
        self._factors = {}
        if factors:
            factors.renew(matrix)
        else:
            factors = problem.factors(matrix, self.options)
        self._factors = {structure: factors}
        return factors

    def parallel_load(self, load: Load) -> np.ndarray:
        """What the parallel part of a load gives each node."""
        discrete = self.discrete
        form = self.terms.parallel_load(load.parallel, discrete.field.slope(discrete.v))
        return self.assembler.vector(form, discrete.V)

    def monitor(self, start: np.ndarray | float = 0.0) -> Monitor:
        """The user's, for an iteration whose unknown has φ − start as its first part."""

        def report(number: int, error: float, x: Callable[[], np.ndarray]) -> None:
            if self.settings.monitor and self.is_monitored:
                V = self.discrete.V
                iterate = Iterate(number, error, lambda: from_values(V, start + x()[0]))
                self.settings.monitor(iterate)

        return report


class Operator[S: Scheme](ABC):
    """A prepared linear system, which solves for any load."""

    factors: Factors | None = None  # of its matrix, if it has just one

    def __init__(self, scheme: S, problem: LinearProblem) -> None:
        self.scheme = scheme
        self.problem = problem
        self._preparation = scheme.preparations

    def solve(self, load: Load, transpose: bool = False) -> State:
        """With `transpose`, φ and the test function change places on the left side."""
        if self._preparation != self.scheme.preparations:
            raise RuntimeError("this operator has been replaced by a later one of its scheme")
        self.scheme.is_monitored = not transpose  # whose iterates are not those of φ
        point = load.point or self.problem.point
        with self.scheme.discrete.at(point):
            state = self._solve(self.problem.balanced(load), transpose)
            return replace(state, phi=self.problem.level.centred(state.phi), point=point)

    def goal(self, load: Load) -> float:
        return (load.point or self.problem.point).goal

    def matrices(self) -> dict[str, PETSc.Mat]:
        """Those that were factored, and their blocks, without the unknowns that the sides fix."""
        with self.scheme.discrete.at(self.problem.point):
            return self._matrices()

    def _matrices(self) -> dict[str, PETSc.Mat]:
        return {} if self.factors is None else {"A": self.factors.matrix}

    @abstractmethod
    def _solve(self, load: Load, transpose: bool) -> State:
        """For a load in the operator's range. A constant in its null space may be left in φ."""
