"""Picard's iteration with Anderson acceleration, through PETSc's SNES.

Conductivities lag by one iteration, so each linear problem is one that the schemes solve at any
anisotropy. Sources and reactions are linearised as in Newton's method, by the forms.
"""

from petsc4py import PETSc

import numpy as np

from apfem.discrete.functions import assign, owned
from apfem.errors import InputError, SolveError
from apfem.linalg.options import Options, OptionValue
from apfem.runtime.parallel import largest, norm, total
from apfem.schemes.settings import Iterate, Settings
from apfem.solvers.engine import Engine

PRESETS: dict[str, OptionValue] = {"snes_type": "anderson", "snes_anderson_m": 10}
DAMPINGS = (1.0, 0.5, 0.2)
MOST_SOLVES = 200
MARGIN = 10  # for the error, which can exceed the last change


def linear_tolerance(tolerance: float) -> float:
    """Each linear solve must be quieter than the changes that the iteration looks for."""
    return max(tolerance / MARGIN**2, min(tolerance, 1e-12))


class Picard:
    def __init__(self, engine: Engine, settings: Settings) -> None:
        self.engine, self.settings, self.comm = engine, settings, engine.discrete.comm
        self._target = max(settings.tolerance / MARGIN, min(settings.tolerance, 1e-11))
        self._has_solved = False
        self._history: list[float] = []
        self._fault: Exception | None = None
        self._last_good = np.zeros(0), np.zeros(0)  # an iterate, and its change

    def solve(self, guess: np.ndarray | None) -> list[float]:
        """Solve into the scheme's state, and return the relative change in each iteration."""
        self._history = []
        for start in self._default_guesses() if guess is None else [guess]:
            self._fault = None
            self._change(start)
            if not self._fault:
                break
        # An extrapolation may leave the range in which the coefficients make sense.
        for damping in DAMPINGS if self._history else ():
            if not self._is_over(faults=False):
                self._fault = None
                self._accelerate(*self._last_good, damping)
            if not isinstance(self._fault, InputError):
                break
        return self._outcome()

    def _default_guesses(self) -> list[np.ndarray]:
        """Uniform states: the boundary's mean, then its largest value, then 1."""
        discrete = self.engine.discrete
        assign(discrete.iterate, zeros := np.zeros(len(discrete.fixed)))
        given = discrete.boundary_values()
        mean = total(self.comm, given) / max(total(self.comm, discrete.fixed), 1)
        return [zeros + level for level in dict.fromkeys([mean, largest(self.comm, given), 1.0])]

    def _change(self, x: np.ndarray) -> np.ndarray:
        """x less the solution of the problem whose coefficients are taken at x."""
        engine = self.engine
        assign(engine.discrete.iterate, x)
        try:
            engine.solve()
        except (InputError, SolveError) as error:
            self._fault = error
            return np.zeros_like(x)
        phi, self._has_solved = engine.scheme.phi, True
        change = x - owned(phi)
        self._last_good = x.copy(), change
        self._history.append(norm(self.comm, change) / (norm(self.comm, owned(phi)) or 1))
        if self.settings.monitor:
            self.settings.monitor(Iterate(len(self._history), self._history[-1], phi.copy))
        return change

    def _is_over(self, faults: bool = True) -> bool:
        limit = min(self.settings.max_iterations, MOST_SOLVES)
        is_done = self._history[-1] <= self._target or len(self._history) >= limit
        return is_done or (faults and self._fault is not None)

    def _accelerate(self, start: np.ndarray, first_change: np.ndarray, damping: float) -> None:
        known = [first_change]
        crashes: list[BaseException] = []

        def residual(_: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            try:
                if known:
                    f.array[:] = known.pop()
                else:
                    f.array[:] = 0 if self._is_over() else self._change(x.array_r)
            except BaseException as error:  # such as an interrupt, which PETSc would garble
                crashes.append(error)
                f.array[:] = 0

        x = PETSc.Vec().createWithArray(start.copy(), comm=self.comm)
        snes = PETSc.SNES().create(self.comm)
        snes.setOptionsPrefix(prefix := Options.new_prefix())
        snes.setFunction(residual, x.duplicate())
        snes.setTolerances(rtol=0, stol=0, max_it=MOST_SOLVES)
        presets = PRESETS | {"snes_anderson_beta": damping, "snes_divergence_tolerance": -3}
        with self.engine.options.applied(prefix, presets, withheld=("ksp_", "pc_", "mat_")):
            snes.setFromOptions()
            snes.solve(None, x)
        snes.destroy()
        if crashes:
            raise crashes[0]

    def _outcome(self) -> list[float]:
        problem, fault = self.engine.discrete.problem, self._fault
        if fault is None and self._history[-1] <= self._target:
            return self._history
        if fault is None:
            raise SolveError(
                f"the nonlinear iteration did not converge: after {len(self._history)} solves φ "
                f"still changes by {self._history[-1]:.1e}. Try solver.guess, or smaller time steps"
            )
        is_about_phi = self._has_solved or str(fault).startswith(tuple(problem.nonlinear_keys))
        if isinstance(fault, InputError) and not is_about_phi:
            raise fault
        raise SolveError(f"nonlinear iteration {len(self._history) + 1}: {fault}") from fault
