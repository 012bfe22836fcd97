"""The true Jacobian J = P + L at a solution.

P is each unknown's operator as Newton's method has left it, and L is what that lacks. Sweeps over
the unknowns apply P⁻¹, and GMRES makes up for L.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.exchange import Sum
from apfem.drivers.linear import LinearSolver
from apfem.drivers.run import Run
from apfem.errors import SolveError
from apfem.fem.functions import assign
from apfem.fem.point import Load
from apfem.fem.rows import is_zero
from apfem.fem.state import State, States
from apfem.fem.variation import Directions, variation, varied
from apfem.geometry.domain import Expr
from apfem.geometry.metric import Measure
from apfem.linalg.krylov import gmres
from apfem.linalg.matrices import times
from apfem.runtime import clock, native
from apfem.runtime.parallel import largest, norm

TOLERANCE = 1e-8
MOST_ERROR = 1e-5  # as a further sweep shows it
MOST_RESTARTS = 3

type Blocks = list[np.ndarray]  # each unknown's change, and then any further arrays that lag
type Sweep = Callable[[Blocks, bool], States]  # in place, with its load or without


class Linearised:
    """One unknown's equation about a state: nodal(v) + ∫ parallel ∇∥v = 0.

    Both parts are varied through their coefficients alone, at a fixed φ and a fixed slope. The
    slope enters by the scheme's own conduction, and so is right at any anisotropy.
    `unknowns` are the symbols by which this equation knows each unknown.
    """

    state: State

    def __init__(self, linear: LinearSolver, names: Sequence[str]) -> None:
        self.linear = linear
        self.discrete = discrete = linear.discrete
        self.terms = discrete.terms
        domain = discrete.domain
        self.unknowns = [
            domain.unknown if name == linear.name else domain.unknown_named(name) for name in names
        ]
        self.phi = native.function(discrete.V)
        self._copies: dict[fem.Function, fem.Function] = {}

    def take(self, state: State) -> None:
        self.state = state
        self.size = largest(self.discrete.comm, np.abs(state.phi)) or 1
        assign(self.phi, state.phi)
        conduction = state.parallel_conduction(self.discrete)
        self._conduction = self.discrete.detached(conduction, self._copies)

    def held(self) -> AbstractContextManager[None]:
        assert self.state.point
        return self.discrete.at(self.state.point)

    def integrands(self, v: Expr) -> list[tuple[Expr, Measure]]:
        """Of the nodal part."""
        field = self.discrete.field
        return [
            ((1 if row.term.in_matrix else -1) * row.integrand(field, self.phi, v), row.measure)
            for row in self.terms.stated
        ]

    def nodal(self, directions: Directions, v: Expr) -> ufl.Form:
        return varied(self.integrands(v), directions, self.phi)

    def parallel(self, directions: Directions) -> Expr:
        change = self._conduction * variation(ufl.ln(self.terms.conductivity), directions, self.phi)
        drive = self.terms.parallel_drive
        return change if drive is None else change - variation(drive, directions, self.phi)

    def lagging(self, symbol: Expr) -> ufl.Form:
        """The nodal part of L, for a change of one unknown."""
        u, v = self.discrete.u, self.discrete.v
        form = self.nodal({symbol: u}, v)
        if symbol is not self.discrete.domain.unknown:
            return form
        stated, taken = self.terms.stated, self.terms.rows
        for sign, rows, others in (1, stated, taken), (-1, taken, stated):
            for row in rows:
                if row.term.in_matrix and not any(row is other for other in others):
                    form += sign * row.integrand(self.discrete.field, u, v) * row.measure
        return form

    def respond(
        self, nodal: np.ndarray, given: np.ndarray, drives: Sequence[Expr], transpose: bool = False
    ) -> State:
        assert self.linear.operator
        drives = tuple(drive for drive in drives if not is_zero(drive))
        load = Load(nodal, given, drives, self.state.point, is_correction=True)
        with clock.phase("solve"):
            return self.linear.operator.solve(load, transpose)


class Jacobian:
    """Of a run's last steady solve. It keeps its forms for the next."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.comm = run.comm
        names = [linear.name for linear in run.linears]
        self.equations = [Linearised(linear, names) for linear in run.linears]
        self._states: States = ()
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}

    def update(self) -> None:
        """Figures may have been worked out at other values since."""
        for equation, state in zip(self.equations, self.run.converged, strict=True):
            assert state.point
            equation.discrete.linearised(state.point)
            equation.take(state)
        if self._states is not self.run.converged:
            self._states = self.run.converged
            self._assemble()

    def swept(
        self, phi: Blocks, respond: Callable[[int, np.ndarray], State], transpose: bool
    ) -> States:
        """Gauss-Seidel's sweep, in place, with the corrections for a strong exchange.

        `respond` solves for one unknown, with what L adds to its load.
        """
        sums: list[Sum | None] = [*self.run.coupling.sums] or [None]
        for summed in sums:
            taken, states = [], []
            for i in range(len(self.equations)):
                taken.append(self._times(i, phi, transpose))
                states.append(respond(i, -taken[i]))
                phi[i][:] = states[i].phi
            if summed:
                left = np.array([taken[i] - self._times(i, phi, transpose) for i in summed.members])
                for i, change in zip(summed.members, summed.respond(left, transpose), strict=True):
                    phi[i] += change
        return states

    def solved(self, sweep: Sweep, weights: Blocks) -> States:
        """At the sweep's fixed point. The `weights` give all blocks one unit."""
        splits = np.cumsum([len(x) for x in weights])[:-1]
        scales = np.concatenate(weights)

        def swept(x: np.ndarray, is_loaded: bool) -> tuple[np.ndarray, States]:
            y = x / scales
            states = sweep(np.split(y, splits), is_loaded)
            return y * scales, states

        def multiply(x: np.ndarray, product: np.ndarray) -> None:
            product[:] = x - swept(x, False)[0]

        x = np.zeros_like(scales)
        for _ in range(MOST_RESTARTS + 1):
            after, states = swept(x, True)
            size = norm(self.comm, after)
            most = max(MOST_ERROR, 100 * self.run.coupling.rounding) * size
            if not self.run.problem.is_nonlinear or norm(self.comm, after - x) <= most:
                return states
            goal = TOLERANCE * size
            x = x + gmres(self.comm, multiply, after - x, _below(goal))
        raise SolveError(
            "the derivative did not converge. The solution may be at a fold, where it has none"
        )

    def _times(self, i: int, phi: Blocks, transpose: bool) -> np.ndarray:
        """Row i of the nodal part of L, or of its transpose."""
        load = np.zeros_like(phi[i])
        for j in range(len(self.equations)):
            matrix = self._matrices.get((j, i) if transpose else (i, j))
            if matrix:
                load += times(matrix, phi[j], transpose)
        return load

    @cached_property
    def _forms(self) -> dict[tuple[int, int], ufl.Form]:
        equations = self.equations if self.run.problem.is_nonlinear else ()
        forms = {
            (i, j): equation.lagging(symbol)
            for i, equation in enumerate(equations)
            for j, symbol in enumerate(equation.unknowns)
        }
        return {key: form for key, form in forms.items() if not form.empty()}

    def _assemble(self) -> None:
        for (i, j), form in self._forms.items():
            with self.equations[i].held():
                self._matrices[i, j] = self.equations[i].discrete.assembler.matrix(form)


def _below(goal: float) -> Callable[[float, np.ndarray, object], bool]:
    return lambda residual, ritz, _: residual <= goal * np.abs(ritz).min(initial=1)
