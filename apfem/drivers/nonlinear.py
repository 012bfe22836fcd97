"""Newton's method, with steps that keep the coefficients valid.

Each unknown's own solve gives a step, which `Coupling` completes where unknowns depend on each
other. A term that cannot be linearised lags by one iteration, and convergence is then only linear.
PETSc's Anderson acceleration takes over there.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from apfem.drivers.coupling import Coupling
from apfem.drivers.equation import Equation
from apfem.errors import CoefficientError, InputError, MemoryLimitError, SolveError
from apfem.fem.functions import from_values
from apfem.fem.point import Point
from apfem.fem.state import States, stacked
from apfem.geometry.pieces import FAINTEST
from apfem.linalg.anderson import accelerate
from apfem.runtime.parallel import anywhere, log, norm
from apfem.schemes.settings import Iterate, Settings

DAMPINGS = (1.0, 0.5, 0.2)
MOST_SOLVES = 200
MOST_PLAIN_STEPS = 25
MOST_HALVINGS = 30
NEAR = 1e-2  # a relative change below which Newton's method should converge fast
MARGIN = 10  # for the error, which can exceed the last change
TOO_COLD = 30  # the factor by which a uniform start may lie below the peak that it gives


def linear_tolerance(tolerance: float) -> float:
    """Each linear solve must be quieter than the changes that the iteration looks for."""
    return max(tolerance / MARGIN**2, min(tolerance, 1e-12))


class Newton:
    """Arrays have a row to each unknown. The last solves were made at `iterate`, and gave `states`.

    They ask for the step `wanted`, of which `step` is safe.
    """

    def __init__(self, equations: list[Equation], coupling: Coupling, settings: Settings) -> None:
        self.equations = equations
        self.coupling = coupling
        self._settings = settings
        self._discrete = equations[0].discrete
        self._comm = self._discrete.comm
        self.states: States = ()
        self.iterate: np.ndarray = np.zeros(0)
        self.wanted = self.step = self.iterate
        self.change = np.inf  # the last relative one
        self.history: list[float] = []  # of those, or of a flux limit's misfit if that is larger
        self.reduction = 0.0  # of the first change, to which it is enough to bring the last
        self.target = max(settings.tolerance / MARGIN, min(settings.tolerance, 1e-11))

    def solve(self, stages: Sequence[Point], guess: np.ndarray | None) -> States:
        with self.explaining():
            self.begin(stages, guess)
            self.converge()
        return self.result()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """A fault that φ has caused is the iteration's, and not the input's."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # divergence ends in an error
                yield
        except (InputError, SolveError) as error:
            if isinstance(error, InputError) and not self._is_caused_by_phi(error):
                raise
            number = len(self.history) + 1
            raise SolveError(f"nonlinear iteration {number}: {error}. {self._advice}") from error

    def begin(self, stages: Sequence[Point], guess: np.ndarray | None) -> None:
        self._stages = stages
        self._most_solves = min(self._settings.max_iterations, MOST_SOLVES)
        self.history = []
        for equation in self.equations:
            equation.resolved = None
            equation.misfit = 0.0
            if guess is None:
                equation.excess = None
        if guess is None:
            self._start(self._default_guesses())
            self._warm_up()
        else:
            self._start([guess])

    def converge(self) -> None:
        """From the last step on."""
        most = len(self.history) + MOST_PLAIN_STEPS - 1
        while not (self.is_over() or self._is_slow() or len(self.history) >= most):
            self.advance()
        # An extrapolation may leave the range in which the coefficients make sense.
        for damping in DAMPINGS:
            fault = self._accelerate(damping)
            if not isinstance(fault, InputError):
                break
        if fault:
            raise fault

    def result(self) -> States:
        points = self.points(stacked(self.states))
        if not self.has_converged():
            message = (
                f"the nonlinear iteration did not converge: after {len(self.history)} solves φ "
                f"still changes by {self.history[-1]:.1e}"
            )
            for fault in filter(None, map(Equation.fault_at, self.equations, points)):
                message += f", and heads for a state where {fault}"
            raise SolveError(f"{message}. {self._advice}")
        for equation, point in zip(self.equations, points, strict=True):
            equation.check_sign(point)
        return [replace(state, history=tuple(self.history)) for state in self.states]

    def advance(self) -> None:
        """The limit knows only the nodes, so a coefficient may still fail between them."""
        step = self.step
        for _ in range(MOST_HALVINGS):
            try:
                return self.solve_at(self.iterate + step)
            except (InputError, SolveError) as error:
                step = step / 2
                fault = error
        raise fault

    def solve_at(self, x: np.ndarray) -> None:
        """Solve the problem linearised at x, and keep the step that it asks for."""
        history, equations = self.history, self.equations
        x = x.copy()
        points = self.coupling.ramped(self.points(x), self.target)
        states = list(map(Equation.solve, equations, points))
        wanted, error = self.coupling.completed(states, x, self.change if history else 1)
        change = max(*map(self._relative, wanted, x + wanted), error)
        for equation, state in zip(equations, states, strict=True):
            equation.learn_from(state)
        history.append(max(change, *(equation.misfit for equation in equations)))
        log(self._comm, "Nonlinear iteration %d: φ changes by %.1e", len(history), history[-1])
        if self._settings.monitor:
            phi = states[0].phi.clip(self._settings.least)
            function = partial(from_values, self._discrete.V, phi)
            self._settings.monitor(Iterate(len(history), history[-1], function))
        self.change = change
        self.states, self.iterate, self.wanted, self.step = states, x, wanted, wanted
        if not self.is_over():
            parts = zip(equations, points, wanted, strict=True)
            self.step = np.array([equation.limit(point, step) for equation, point, step in parts])

    def has_converged(self) -> bool:
        enough = self.reduction * min(self.history[0], NEAR)
        return self.history[-1] <= max(self.target, self.coupling.rounding, enough)

    def is_over(self) -> bool:
        return self.has_converged() or self.is_spent()

    def is_spent(self) -> bool:
        return len(self.history) >= self._most_solves

    def allow(self, solves: int) -> None:
        """No more than so many further ones."""
        self._most_solves = min(self._most_solves, len(self.history) + solves)

    def return_to(self, x: np.ndarray) -> None:
        """Make it the next iterate."""
        self.iterate, self.step = x, 0 * x

    def points(self, x: np.ndarray) -> list[Point]:
        named = {equation.linear.name: row for equation, row in zip(self.equations, x, strict=True)}
        is_near = bool(self.history) and min(self.history) < NEAR
        parts = zip(self._stages, x, strict=True)
        return [replace(stage, iterate=row, named=named, is_near=is_near) for stage, row in parts]

    @property
    def _advice(self) -> str:
        is_in_time = any(stage.rate for stage in self._stages)
        usual = "Try smaller steps, or another time.initial" if is_in_time else "Try solver.guess"
        return next(filter(None, map(Equation.saturation, self.equations)), usual)

    def _is_caused_by_phi(self, error: InputError) -> bool:
        """It is if the problem has been solved at another φ, or if the coefficient uses φ."""
        if self.states:
            return True
        name = error.coefficient if isinstance(error, CoefficientError) else None
        return name is not None and any(x.problem.depends_on_phi(name) for x in self.equations)

    def _default_guesses(self) -> list[np.ndarray]:
        guesses: list[np.ndarray] = []
        for rows in zip(*map(Equation.default_guesses, self.equations, self._stages), strict=True):
            if all(anywhere(self._comm, np.array(rows) != other) for other in guesses):
                guesses.append(np.array(rows))
        return guesses

    def _start(self, guesses: list[np.ndarray]) -> None:
        faults: list[Exception] = []
        for guess in guesses:
            try:
                return self.solve_at(guess)
            except MemoryLimitError:
                raise
            except (InputError, SolveError) as fault:
                faults.append(fault)
        raise faults[0]

    def _warm_up(self) -> None:
        """From far too cold a state, conduction that grows with φ can throw Newton's method off.

        From above, it comes down steadily.
        """
        pieces = self._discrete.pieces
        needs_it = [[x.conducts_by_itself] for x in self.equations]
        with suppress(InputError, SolveError):
            while not self.is_over():
                levels = np.array([*map(pieces.largest, self.iterate)])
                peaks = np.array([*map(pieces.largest, self.iterate + self.wanted)])
                is_cold = (levels > 0) & (levels < peaks / TOO_COLD) & needs_it
                if not is_cold.any():
                    break
                factors = [np.where(row, TOO_COLD, 1)[pieces.of] for row in is_cold]
                self.solve_at(np.array([*map(np.multiply, factors, self.iterate)]))

    def _relative(self, step: np.ndarray, phi: np.ndarray) -> float:
        """In the piece where it is largest."""
        pieces = self._discrete.pieces
        sizes = pieces.norms(phi)
        sizes = sizes.clip(FAINTEST * sizes.max() or 1)
        return float(np.max(pieces.norms(step) / sizes))

    def _is_slow(self) -> bool:
        """With its tangent, Newton's method is slow only for a while, and is best left alone."""
        *_, before, last = [np.inf, *self.history]
        has_tangent = any(x.point and x.point.resolved is not None for x in self.states)
        has_tangent &= not any(equation.lags_others for equation in self.equations)
        has_tangent |= any(x.misfit == last and x.has_limit_tangent for x in self.equations)
        return before / 4 < last and self.change < NEAR and not has_tangent

    def _accelerate(self, damping: float) -> BaseException | None:
        """Iterate to the end, unless it has been reached, and return what stopped that."""
        sizes = np.array([[norm(self._comm, row) or 1] for row in self.iterate])
        scales = sizes / sizes[0]

        def step_from(x: np.ndarray | None) -> np.ndarray | None:
            if self.is_over():
                return None
            if x is not None:
                self.solve_at(scales * x.reshape(self.iterate.shape))
            return (self.step / scales).ravel()

        start = (self.iterate / scales).ravel()
        return accelerate(self._comm, step_from, start, damping, self.equations[0].linear.options)
