"""Newton's method, with steps that keep the coefficients valid.

Where a term cannot be linearised it lags by one iteration, and convergence is only linear.
PETSc's Anderson acceleration then takes over.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np

from apfem.drivers.engine import Engine
from apfem.drivers.step_limit import StepLimit
from apfem.errors import AccuracyWarning, InputError, RoomError, SolveError
from apfem.fem.checks import DataChecks
from apfem.fem.functions import assign, from_values, owned
from apfem.fem.state import State
from apfem.geometry.pieces import FAINTEST
from apfem.linalg.options import Options, OptionValue
from apfem.model.mirror import MOST_UNDERSHOOT
from apfem.model.problem import Problem
from apfem.runtime.parallel import largest, smallest, total
from apfem.schemes.settings import Iterate, Settings

PRESETS: dict[str, OptionValue] = {
    "snes_type": "anderson",
    "snes_anderson_m": 10,
    "snes_divergence_tolerance": -3,
}
DAMPINGS = (1.0, 0.5, 0.2)
MOST_SOLVES, MOST_PLAIN_STEPS, MOST_HALVINGS = 200, 25, 30
NEAR = 1e-2  # a relative change below which Newton's method should converge fast
MARGIN = 10  # for the error, which can exceed the last change
TOO_COLD = 30  # the factor by which a uniform start may lie below the peak that it gives


def linear_tolerance(tolerance: float) -> float:
    """Each linear solve must be quieter than the changes that the iteration looks for."""
    return max(tolerance / MARGIN**2, min(tolerance, 1e-12))


class Newton:
    """`problem` is the one that the user has stated."""

    def __init__(self, problem: Problem, engine: Engine, settings: Settings) -> None:
        self._checks = DataChecks(problem, engine.discrete.assembler)
        self._is_mirrored = problem.data != engine.discrete.problem.data
        self.engine, self.settings, self.comm = engine, settings, engine.discrete.comm
        self._advice = (
            "Try smaller steps, or another time.initial" if problem.time else "Try solver.guess"
        )
        self._limit = StepLimit(engine.discrete)
        self.target = max(settings.tolerance / MARGIN, min(settings.tolerance, 1e-11))
        self._state: State | None = None
        self._history: list[float] = []
        self._iterate = self._step = np.zeros(0)  # of the last solve that succeeded

    @np.errstate(over="ignore", invalid="ignore")  # an iteration that diverges ends in an error
    def solve(self, guess: np.ndarray | None) -> State:
        """The state's history has the relative change in each iteration."""
        self._history = []
        try:
            self._start(self._default_guesses() if guess is None else [guess])
            if guess is None:
                self._warm_up()
            while not self._is_over() and not self._is_slow():
                self._advance()
            # An extrapolation may leave the range in which the coefficients make sense.
            for damping in DAMPINGS:
                fault = self._accelerate(damping)
                if not isinstance(fault, InputError):
                    break
            if fault:
                raise fault
        except (InputError, SolveError) as error:
            keys = tuple(self.engine.discrete.problem.nonlinear_keys)
            if isinstance(error, InputError) and not (self._state or str(error).startswith(keys)):
                raise
            number = len(self._history) + 1
            raise SolveError(f"nonlinear iteration {number}: {error}. {self._advice}") from error
        assert self._state
        phi, is_unfinished = self._state.phi, self._history[-1] > self.target
        if is_unfinished:
            obstacle = self._obstacle(phi)
            raise SolveError(
                f"the nonlinear iteration did not converge: after {len(self._history)} solves φ "
                f"still changes by {self._history[-1]:.1e}"
                + f", and heads for a state where {obstacle}" * bool(obstacle)
                + f". {self._advice}"
            )
        least, most = smallest(self.comm, phi), largest(self.comm, phi)
        if (
            least < -MOST_UNDERSHOOT * most
            and self._is_mirrored
            and (obstacle := self._obstacle(phi))
        ):
            raise SolveError(
                f"φ falls to {least:.3g}, and then {obstacle}. If it should stay positive, refine "
                "the mesh there, or take smaller time steps"
            )
        if least < 0 and self._is_mirrored:
            self._warn_if_widely_negative(phi, most)
        return replace(self._state, history=tuple(self._history))

    def _warn_if_widely_negative(self, phi: np.ndarray, most: float) -> None:
        """What is slight beside a hot core may be all that there is at its edge."""
        volumes = self.engine.discrete.load.volumes()
        is_below = phi < -(MOST_UNDERSHOOT**2) * most
        share = total(self.comm, volumes[is_below]) / total(self.comm, volumes)
        if share > MOST_UNDERSHOOT and (obstacle := self._obstacle(phi)):
            warnings.warn(
                f"{obstacle.partition(':')[0]}: it has no value where φ is negative, as in over "
                f"{MOST_UNDERSHOOT:.1%} of the domain, so |φ| was used there. Do not trust that "
                "part: a sink may be too strong, or the cells or time steps too coarse",
                AccuracyWarning,
                stacklevel=2,
            )

    def _default_guesses(self) -> list[np.ndarray]:
        """Uniform in each piece: its boundary's mean, its largest value, and then powers of ten."""
        discrete, pieces = self.engine.discrete, self.engine.discrete.pieces
        assign(discrete.iterate, zeros := np.zeros(len(discrete.given.fixed)))
        given = discrete.given.values()
        means = pieces.totals(given) / pieces.totals(discrete.given.fixed).clip(1)
        levels = [means, pieces.largest(given), *(0 * means + 10**n for n in range(4))]
        return [zeros + np.array(x)[pieces.of] for x in dict.fromkeys(map(tuple, levels))]

    def _start(self, guesses: list[np.ndarray]) -> None:
        faults: list[Exception] = []
        for guess in guesses:
            try:
                return self._solve_at(guess)
            except RoomError:
                raise
            except (InputError, SolveError) as fault:
                faults.append(fault)
        raise faults[0]

    def _warm_up(self) -> None:
        """From far too cold a state, conduction that grows with φ can throw Newton's method off.

        From above, it comes down steadily.
        """
        if "equation.parallel" not in self.engine.discrete.problem.nonlinear_keys:
            return
        pieces = self.engine.discrete.pieces
        with suppress(InputError, SolveError):
            while self._state and not self._is_over():
                levels, peaks = (pieces.largest(x) for x in (self._iterate, self._state.phi))
                is_cold = (levels > 0) & (levels < peaks / TOO_COLD)
                if not is_cold.any():
                    break
                self._solve_at(np.where(is_cold, TOO_COLD, 1)[pieces.of] * self._iterate)

    def _advance(self) -> None:
        """The limit knows only the nodes, so a coefficient may still fail between them."""
        step = self._step
        for _ in range(MOST_HALVINGS):
            try:
                return self._solve_at(self._iterate + step)
            except (InputError, SolveError) as error:
                step, fault = step / 2, error
        raise fault

    def _solve_at(self, x: np.ndarray) -> None:
        """Solve the problem linearised at x, and keep the step that it asks for."""
        engine, history = self.engine, self._history
        assign(engine.discrete.iterate, x)
        is_near = bool(history) and min(history) < NEAR
        try:
            state = engine.solve(newton=bool(history), is_near=is_near)
        except SolveError:
            if not engine.discrete.is_newton:
                raise
            state = engine.solve(is_near=is_near)
        engine.measure_trust(state)
        self._state, step = state, state.phi - x
        history.append(self._relative(step, state.phi))
        if self.settings.monitor:
            phi = partial(from_values, engine.discrete.V, state.phi)
            self.settings.monitor(Iterate(len(history), history[-1], phi))
        self._iterate, self._step = x.copy(), step if self._is_over() else self._limit(x, step)

    def _relative(self, step: np.ndarray, phi: np.ndarray) -> float:
        """In the piece where it is largest."""
        pieces = self.engine.discrete.pieces
        sizes = pieces.norms(phi)
        sizes = sizes.clip(FAINTEST * sizes.max() or 1)
        return float(np.max(pieces.norms(step) / sizes))

    def _is_over(self) -> bool:
        limit = min(self.settings.max_iterations, MOST_SOLVES)
        return self._history[-1] <= self.target or len(self._history) >= limit

    def _is_slow(self) -> bool:
        """With its tangent, Newton's method is slow only for a while, and is best left alone."""
        *_, before, last = [np.inf, *self._history]
        lags = before / 4 < last < NEAR and not self.engine.discrete.is_newton
        return lags or len(self._history) >= MOST_PLAIN_STEPS

    def _accelerate(self, damping: float) -> BaseException | None:
        """Iterate to the end, unless it has been reached, and return what stopped that."""
        known, faults = [self._step], list[BaseException]()

        def residual(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            f.array[:] = 0
            try:
                if not (faults or self._is_over()):
                    if not known:
                        self._solve_at(x.array_r)
                    f.array[:] = -(known.pop() if known else self._step)
            except BaseException as error:  # an interrupt too, which PETSc would garble
                faults.append(error)

        x = PETSc.Vec().createWithArray(self._iterate.copy(), comm=self.comm)
        snes = PETSc.SNES().create(self.comm)
        snes.setOptionsPrefix(prefix := Options.new_prefix())
        snes.setFunction(residual, x.duplicate())
        snes.setTolerances(rtol=0, stol=0, max_it=MOST_SOLVES)
        presets = PRESETS | {"snes_anderson_beta": damping}
        with self.engine.options.applied(prefix, presets, withheld=("ksp_", "pc_", "mat_")):
            snes.setFromOptions()
            snes.solve(None, x)
        snes.destroy()
        return faults[0] if faults else None

    def _obstacle(self, phi: np.ndarray) -> str:
        """What is wrong with the stated coefficients at this φ, if anything."""
        iterate = self.engine.discrete.iterate
        before = owned(iterate).copy()
        assign(iterate, phi)
        try:
            self._checks.update()
        except InputError as error:
            return str(error)
        finally:
            assign(iterate, before)
        return ""
