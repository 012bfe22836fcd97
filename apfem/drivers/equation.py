"""One unknown's part in Newton's method: its linear solves, and what each hands to the next."""

import warnings
from dataclasses import replace

import numpy as np
import ufl

from apfem.drivers.linear import LinearSolver
from apfem.drivers.step_limit import StepLimit
from apfem.errors import AccuracyWarning, CoefficientError, InputError, Name, SolveError, naming
from apfem.fem.checks import DataChecks
from apfem.fem.flux_limit import renewed
from apfem.fem.fluxes import Fluxes
from apfem.fem.point import Point
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.model.coefficients import derivative, inputs
from apfem.model.mirror import MOST_UNDERSHOOT
from apfem.model.problem import Problem
from apfem.runtime.parallel import largest, norm, smallest, total

SATURATED = 100  # the flux without its limit, over the limit
UNTESTED = 1e-3  # stands for a misfit that a solve could not show


class Equation:
    """`problem` is as the user has stated it.

    `excess` and `resolved` are for the next `Point`. `misfit` is the share by which the last solve
    has missed the flux limit. One that `lags_others` uses them where `Coupling` has no tangent.
    """

    def __init__(self, problem: Problem, linear: LinearSolver) -> None:
        self.problem = problem
        self.linear = linear
        self.discrete = discrete = linear.discrete
        self.limit = StepLimit(discrete)
        self.excess: np.ndarray | None = None
        self.resolved: np.ndarray | None = None
        self.misfit = 0.0
        self.conducts_by_itself = discrete.domain.unknown in inputs([problem.parallel])
        lagging = [problem.parallel, problem.flux_limit, problem.drive, problem.capacity]
        lagging += discrete.given.expressions
        self.lags_others = not inputs(x for x in lagging if x is not None).isdisjoint(
            discrete.others
        )
        self.has_limit_tangent = bool(discrete.limiter and discrete.limiter.is_tangent)
        self._has_saturated = False  # since the limit was last met
        self._comm = discrete.comm
        self._checks = DataChecks(problem, discrete.assembler)
        self._is_mirrored = problem.data != discrete.stated.data

    def solve(self, point: Point) -> State:
        point = replace(point, resolved=self.resolved, excess=self.excess)
        try:
            return self.linear.solve(point)
        except SolveError:
            if point.resolved is None:
                raise
            return self.linear.solve(replace(point, resolved=None))  # by Picard's method

    def learn_from(self, state: State) -> None:
        discrete = self.discrete
        needs_slope = self.linear.scheme.takes_tangent and discrete.terms.has_tangent
        if not (needs_slope or discrete.limiter):
            return
        assert state.point
        with discrete.at(state.point):
            fluxes = Fluxes(discrete, state)
            self.resolved = _resolved_share(fluxes) if needs_slope else None
            if discrete.limiter:
                self._renew_excess(fluxes)

    def default_guesses(self, stage: Point) -> list[np.ndarray]:
        """Uniform in each piece: its boundary's mean, its largest value, and then powers of ten."""
        discrete, pieces = self.discrete, self.discrete.pieces
        with discrete.at(stage), naming(self.linear.name):
            given = discrete.given.values()
        means = pieces.totals(given) / pieces.totals(discrete.given.fixed).clip(1)
        levels = [means, pieces.largest(given), *(np.full_like(means, 10**n) for n in range(4))]
        return [np.zeros_like(given) + level[pieces.of] for level in levels]

    def fault_at(self, point: Point) -> InputError | None:
        """What is wrong with the stated coefficients there, if anything."""
        try:
            with self.discrete.at(point), naming(self.linear.name):
                self._checks.update()
        except InputError as error:
            return error
        return None

    def saturation(self) -> str:
        """A likely cause of a failure, if the flux limit is one."""
        if not self._has_saturated:
            return ""
        with naming(self.linear.name):
            return (
                f"{Name('flux_limit')}: the flux has reached it. There is no solution if a source "
                "or a sheath needs more than the limit lets through"
            )

    def check_sign(self, point: Point) -> None:
        """The solve took |φ| in fractional powers, which is harmless for a slight undershoot."""
        phi = point.iterate
        assert phi is not None
        least, most = smallest(self._comm, phi), largest(self._comm, phi)
        if least >= 0 or not self._is_mirrored or self.discrete.lower_bound is not None:
            return
        # What is slight beside a hot core may be all that there is at its edge.
        volumes = self.discrete.level().volumes
        is_below = phi < -(MOST_UNDERSHOOT**2) * most
        share = total(self._comm, volumes[is_below]) / total(self._comm, volumes)
        is_deep = least < -MOST_UNDERSHOOT * most
        fault = self.fault_at(point) if is_deep or share > MOST_UNDERSHOOT else None
        if fault and is_deep:
            raise SolveError(
                f"φ falls to {least:.3g}, and then {fault}. If it should stay positive, refine "
                "the mesh there, take smaller time steps, or set solver.lower_bound"
            )
        if fault:
            name = fault.coefficient if isinstance(fault, CoefficientError) else None
            with naming(self.linear.name):
                message = (
                    f"{name or 'a coefficient'}: it has no value where φ is negative, as in over "
                    f"{MOST_UNDERSHOOT:.1%} of the domain, so |φ| was used there. Do not trust "
                    "that part: a sink may be too strong, or the cells or time steps too coarse"
                )
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _renew_excess(self, fluxes: Fluxes) -> None:
        """Only as far as the solve's linearisation holds.

        If Newton's term exceeds the limit anywhere, the iterate has false slopes along the field,
        which leave a false flux on the whole line.
        """
        discrete, limiter = self.discrete, self.discrete.terms.limiter
        step = fluxes.phi - discrete.domain.unknown
        slopes = discrete.terms.flux_tangent, derivative(limiter.limit, discrete.domain.unknown)
        conduction = fluxes.state.pointwise_conduction(discrete)
        shares = [x / limiter.limit for x in (conduction, *(x * step for x in slopes))]
        shares += [limiter.derating, limiter.offset / limiter.limit]
        stack, space = ufl.as_vector([limiter.excess, *shares]), limiter.excess.function_space
        # At a cold node the limit may vanish, and so does the flux.
        values = np.nan_to_num(
            discrete.assembler.evaluate.at_nodes(stack, space), posinf=0, neginf=0
        )
        last, by_slope, by_newton, change_of_limit, derating, offset = values.T
        if largest(self._comm, np.abs(by_newton)) > 1:
            self.misfit = max(self.misfit, UNTESTED)
            return
        conducted = by_slope + by_newton
        excess, misfits = renewed(last, conducted / derating, conducted + offset)
        self.excess = np.where(np.abs(change_of_limit) < 1, excess, last)
        size = norm(self._comm, excess.clip(-1, 1)) or 1
        self.misfit = min(norm(self._comm, misfits) / size, 1)
        self._has_saturated |= largest(self._comm, np.abs(self.excess)) > SATURATED
        self._has_saturated &= self.misfit > UNTESTED


def _resolved_share(fluxes: Fluxes) -> np.ndarray:
    """How much of a state's slope is real in each cell."""
    discrete, by_slope = fluxes.discrete, fluxes.by_slope

    def densities() -> tuple[Expr, Expr]:
        slope = discrete.field.slope(fluxes.phi)
        return by_slope * slope, discrete.terms.conductivity * slope**2

    real, whole = map(fluxes.in_cells, discrete.kept(("resolved", by_slope), densities))
    real = real.clip(0)
    return real / np.maximum(whole, real + 1e-300)
