"""Complete Newton's step with the terms that no unknown's own operator holds.

With P for those operators, and R for how the equations change with the other unknowns and with a
loss that grows as φ falls, the step is (P + R)⁻¹ P times that of the own solves. GMRES finds it
from Gauss-Seidel sweeps over the unknowns. A strong exchange would stall those, so each is followed
by a correction from the sum of the equations, in which the exchange cancels.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from petsc4py import PETSc

import numpy as np
import ufl

from apfem.drivers.exchange import Sum, exchanging_groups
from apfem.drivers.linear import LinearSolver
from apfem.drivers.radiation_cap import LinearCap, RadiationCap
from apfem.errors import InputError
from apfem.fem.functions import Snapshot
from apfem.fem.point import Point
from apfem.fem.state import States, stacked
from apfem.linalg.krylov import gmres
from apfem.linalg.matrices import times
from apfem.runtime import clock
from apfem.runtime.parallel import anywhere, largest, log, norm

FORCING = 1e-3, 3e-2  # the least and the most of a step's relative error
MOST_SWEEPS = 40
COLD = 1e-4  # of an unknown's peak. Below it, an error no longer counts by the value at its node.
MOVED = 1.0  # the sum of the relative steps, after which a sum's operator is made anew
DAMPING = 0.3  # the shift, over the largest relative step of a plain sweep
NOISE = 1e-15  # of φ, in a solve
MOST_ROUNDING = 1e-3


class Coupling:
    """`rounding` is the relative change in φ that the exchange makes of the solves' noise.

    `sums` are those of the groups of unknowns with a strong exchange.
    """

    def __init__(self, linears: Sequence[LinearSolver], scheme: str) -> None:
        self._linears = linears
        self._scheme = scheme
        self._discretes = [linear.discrete for linear in linears]
        self._comm = self._discretes[0].comm
        self.cap = RadiationCap(self._discretes)
        self.rounding = 0.0
        self._magnification = 1.0
        self._moved = np.inf
        self._forms = self._lagging_forms() if len(linears) > 1 or self.cap.radiating else {}
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}
        self._assembled_at: dict[tuple[int, int], Snapshot] = {}
        self._known_sums: dict[tuple[int, ...], Sum] = {}
        self.sums: list[Sum] = []
        self._held_to: LinearCap | None = None

    @property
    def set_ups(self) -> int:
        return sum(x.linear.set_ups for x in self._known_sums.values())

    def heated_with_radiating(self) -> list[int]:
        """The unknowns that radiate, and those that exchange with them."""
        radiating = set(self.cap.radiating)
        groups = [x.members for x in self._known_sums.values() if radiating & {*x.members}]
        return sorted(radiating.union(*groups))

    def ramped(self, points: list[Point], target: float) -> list[Point]:
        """With the share of the radiation that acts, and the error that the solves may leave."""
        ramp = self.cap.ramp(points)
        goal = target / self._magnification if self.sums else 1.0
        return [replace(point, ramp=ramp, goal=goal) for point in points]

    def completed(self, states: States, x: np.ndarray, change: float) -> tuple[np.ndarray, float]:
        """The step from x, and its relative error, after an iteration that made this change."""
        own = stacked(states) - x
        points = [state.point or Point() for state in states]
        ramp = points[0].ramp
        if not self._forms or (len(states) == 1 and ramp == 0):
            return own, 0.0
        with ExitStack() as stack:
            for discrete, point in zip(self._discretes, points, strict=True):
                stack.enter_context(discrete.at(point))
            self._assemble()
            if len(states) > 1 and (self._moved > MOVED or change == 1):
                self._prepare_sums(points, x + own)
            cap = self.cap.linearised(ramp)
        solve = partial(self._by_gmres, x, forcing=np.clip(change, *FORCING), may_fold=cap.may_fold)
        with clock.phase("solve"):
            self._held_to = None
            if ramp == 1 or not cap.exists:
                step, error = solve(own)
                if not cap.is_exceeded_by(step):
                    return step, error
            self._held_to = cap
            further = zip(self._linears, cap.further_loss(), strict=True)
            return solve(own - [self._response(linear, load) for linear, load in further])

    def _response(self, linear: LinearSolver, load: np.ndarray) -> np.ndarray:
        if not anywhere(self._comm, load):
            return load
        return linear.respond(load, FORCING[0] / self._magnification)

    def _by_gmres(
        self, x: np.ndarray, own: np.ndarray, forcing: float, may_fold: bool
    ) -> tuple[np.ndarray, float]:
        """Radiation can make a part of the edge unstable, and Newton's step would then run the
        wrong way. A shift turns it into a step in pseudo-time, and vanishes at convergence."""
        comm = self._comm
        swept = self._swept(0 * own, own)
        sizes = np.abs(x) + np.abs(x + swept)
        sizes += [[COLD * largest(comm, row) or 1] for row in sizes]
        load = (swept / sizes).ravel()
        start = norm(comm, load)
        if not start:
            return swept, 0.0
        shift = min(DAMPING * largest(comm, np.abs(load)), 1) if may_fold else 0.0
        errors: list[float] = []
        least = 1.0  # of the eigenvalues, without the shift

        def multiply(y: np.ndarray, product: np.ndarray) -> None:
            change = y.reshape(x.shape) * sizes
            product[:] = y - (self._swept(change, 0 * change) / sizes).ravel() / (1 + shift)

        def is_done(residual: float, ritz: np.ndarray, _: object) -> bool:
            nonlocal least
            least = (1 + shift) * ritz.real.min() - shift
            errors.append(residual / start / np.abs(ritz).min(initial=1))
            return errors[-1] <= forcing or len(errors) % MOST_SWEEPS == 0

        step = gmres(comm, multiply, load.copy(), is_done)
        if may_fold and shift < -2 * least:
            shift = -2 * least
            step = gmres(comm, multiply, load.copy(), is_done)
        log(comm, "Coupled the step in %d sweep(s)", len(errors) + 1)
        mean = comm.allreduce(x.size) ** -0.5
        self._moved += 2 * mean * norm(comm, step)
        return sizes * step.reshape(x.shape), mean * start * errors[-1] * (errors[-1] > forcing)

    def _swept(self, step: np.ndarray, own: np.ndarray) -> np.ndarray:
        step = step.copy()
        sums: list[Sum | None] = [*self.sums] or [None]
        for summed in sums:
            taken = []
            for i, linear in enumerate(self._linears):
                taken.append(self._lagging(i, step))
                step[i] = own[i] - self._response(linear, taken[i])
            if summed:
                left = [taken[i] - self._lagging(i, step) for i in summed.members]
                step[summed.members] += summed.respond(np.array(left))
        return step

    def _lagging(self, i: int, step: np.ndarray) -> np.ndarray:
        """Row i of R times a step. Where the radiation is scaled down, its total stays."""
        load = np.zeros(step.shape[1])
        for j, row in enumerate(step):
            if (i, j) in self._matrices:
                load += times(self._matrices[i, j], row)
        return load if self._held_to is None else load - self._held_to.relief(step)[i]

    def _assemble(self) -> None:
        for (i, j), form in self._forms.items():
            assembler = self._discretes[i].assembler
            if assembler.is_stale(self._assembled_at.get((i, j))):
                self._matrices[i, j] = assembler.renewed(form)
                self._assembled_at[i, j] = assembler.snapshot([form])

    def _prepare_sums(self, points: Sequence[Point], phi: np.ndarray) -> None:
        ones = np.ones(phi.shape[1])
        rates = np.zeros((len(phi), *phi.shape))  # how each node's losses change with each unknown
        for (i, j), matrix in self._matrices.items():
            rates[i, j] = times(matrix, ones)
        for i, discrete in enumerate(self._discretes):
            rates[i, i] += discrete.level().sinks()
        self.sums = []
        self._magnification = 1.0
        self._moved = 0.0
        for members, *weights in exchanging_groups(self._comm, rates):
            key = tuple(members)
            if key not in self._known_sums:
                self._known_sums[key] = Sum(self._linears, members, self._scheme)
            summed = self._known_sums[key]
            summed.prepare(points, *weights)
            self.sums.append(summed)
            noise = summed.respond(np.abs(rates[members, members] * phi[members]))
            for row, values in zip(noise, phi[members], strict=True):
                magnification = norm(self._comm, row) / (norm(self._comm, values) or np.inf)
                self._magnification = max(self._magnification, magnification)
        self.rounding = NOISE * self._magnification
        if self.rounding > MOST_ROUNDING:
            raise InputError(
                f"the exchange between the unknowns is {self._magnification:.0e} times as fast as "
                "their other losses, which is beyond double precision. Make them one unknown"
            )

    def _lagging_forms(self) -> dict[tuple[int, int], ufl.Form]:
        forms = {}
        for i, discrete in enumerate(self._discretes):
            domain = discrete.domain
            for j, linear in enumerate(self._linears):
                by = domain.unknown if i == j else domain.unknown_named(linear.name)
                form = discrete.terms.lagging(by, discrete.u, discrete.v)
                if not form.empty():
                    forms[i, j] = form
        return forms
