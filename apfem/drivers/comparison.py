"""A solution beside a reference: the same problem, solved on another mesh by the best scheme."""

import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np

from apfem.drivers.references import Reference, References
from apfem.drivers.run import Run
from apfem.drivers.stepping import CONSTANT, FADED, WatchfulSteps, stepper_for
from apfem.errors import SolveError
from apfem.fem.fluxes import Fluxes
from apfem.fem.resample import Space, detail_by_axis, resampled, spread_by_cell
from apfem.fem.state import State
from apfem.geometry.domain import length
from apfem.post.estimate import Estimate
from apfem.post.solution import Solution
from apfem.runtime import machine
from apfem.runtime.parallel import largest, spread, total
from apfem.schemes.settings import Settings

# Twice what a solve takes, since a library that runs out may end the whole run.
BYTES_PER_NODE, BYTES_PER_RANK = 2500, 2e8


class Comparison:
    """`errors` has the estimate at the solution's nodes, and `scale` the range of φ."""

    def __init__(
        self, solution: Solution, references: References, reference: Reference, tolerance: float
    ) -> None:
        self._at, self.reference, self._comm = solution.workspace(), reference, solution.domain.comm
        self._own, self._phi = Space(references.domain, solution.degree), solution.state.phi
        scheme, nodes = references.scheme(reference), references.nodes(reference)
        per_node = BYTES_PER_NODE * (1 if scheme == "multigrid" else 3)
        size = per_node * nodes + BYTES_PER_RANK * self._comm.size
        machine.require_memory(self._comm, "solver.estimate", f"its {nodes:,} nodes", size)

        settings = Settings(degree=reference.degree, tolerance=min(tolerance, Settings.tolerance))
        with warnings.catch_warnings(action="ignore"):
            run = Run(references.stated(reference), scheme, settings)
            self._other = Space(run.problem.domain, reference.degree)
            state = self._solve(run)
            totals = Fluxes(run.discrete, state).through_sides()
        self._their_phi = state.phi

        self._level = max(abs(solution.min), abs(solution.max))
        ranges = solution.max - solution.min, spread(self._comm, state.phi)
        scale = next((x for x in ranges if x > CONSTANT * self._level), self._level)
        self.scale = max(scale, FADED * state.pace.peak if state.pace else 0, 1e-300)
        self.errors, worst = self._nodal_errors()
        flux = self._flux_error(solution.boundary_flux, totals, self.scale / (scale or self.scale))
        self.estimate = Estimate(min(worst / self.scale, 1e300), flux)

    def _solve(self, run: Run) -> State:
        if time := run.problem.time:
            watches = self.reference.is_watchful and not time.tolerance
            stepper = (WatchfulSteps if watches else stepper_for)(run, run.initial())
            for step in range(1, time.steps + 1):
                state = stepper.advance(step)
            return state
        if run.problem.is_nonlinear:
            # This keeps to the same branch, unless an undershoot has made it a bad start.
            with suppress(SolveError):
                return run.steady(resampled(self._phi, self._own, self._other))
        return run.steady()

    def _nodal_errors(self) -> tuple[np.ndarray, float]:
        """They are measured at the nodes of the coarser of the two."""
        own, other, given = self._own, self._other, self._at.discrete.given
        if self.reference.is_finer:
            theirs = np.where(given.fixed, given.values(), resampled(self._their_phi, other, own))
            gap = everywhere = self._phi - theirs
        else:
            gap = resampled(self._phi, own, other) - self._their_phi
            everywhere = resampled(gap, other, own)
        weight = self.reference.weight
        return weight * np.abs(everywhere), weight * largest(self._comm, np.abs(gap))

    def _flux_error(self, ours: dict[str, float], theirs: dict[str, float], faded: float) -> float:
        gap = max(abs(ours[side] - theirs[side]) for side in ours)
        scale = max(map(abs, ours.values()))
        if gap > 1e-3 * scale:
            typical, rounding = self._flux_scales
            # Totals that may all be zero are measured against the flow inside the domain.
            finer = theirs if self.reference.is_finer else ours
            may_be_zero = max(map(abs, finer.values())) <= 2 * gap
            scale = max(scale, typical * (1 if may_be_zero else 1e-6), rounding)
        return min(self.reference.weight * gap / (faded * scale + 1e-300), 1e300)

    @cached_property
    def _flux_scales(self) -> tuple[float, float]:
        """The mean flux over the sides that it may cross, and one that noise cannot reach."""
        at = self._at
        terms, integral = at.discrete.terms, at.discrete.assembler.scalar
        volume = integral(1 * terms.dx)
        area = sum(integral(1 * terms.on_facets(p.side, p.facets)) for p in at.problem.patches)
        typical = integral(length(at.fluxes.J) * terms.dx) / volume * area / 2
        conductance = integral(at.problem.perpendicular * terms.dx) * (area / volume) ** 2
        conductance += total(self._comm, np.abs(at.discrete.load.sinks()))
        is_constant = spread(self._comm, self._phi) <= CONSTANT * self._level
        return typical, (1e-4 if is_constant else 1e-10) * self._level * conductance

    def _fine_and_coarse(self) -> tuple[np.ndarray, Space, Space]:
        if self.reference.is_finer:
            return self._their_phi, self._other, self._own
        return self._phi, self._own, self._other

    def detail_by_axis(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the coarser grid's cells on an axis, and the share of φ that each misses."""
        values, fine, coarse = self._fine_and_coarse()
        edges = coarse.domain.axes[name].points  # type: ignore[attr-defined]
        return edges, detail_by_axis(values, fine, coarse, name) / self.scale

    def detail_by_cell(self) -> np.ndarray:
        """The share of φ that each cell of a mesh misses."""
        own, other = self._own, self._other
        higher = Space(own.domain, own.degree + 1)
        gap = resampled(self._phi, own, higher) - resampled(self._their_phi, other, higher)
        return spread_by_cell(gap, higher) / self.scale
