"""The sum of the equations of unknowns that exchange heat, as a problem for one unknown.

Where the exchange is strong, they can only change together. That slow change obeys the sum.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.linear import LinearSolver
from apfem.errors import InputError
from apfem.fem.discretization import Discretization
from apfem.fem.point import Point
from apfem.geometry.domain import WHOLE_BOUNDARY, Expr, among, length, magnitude
from apfem.model.boundary import Condition, Flux, Value
from apfem.model.coefficients import derivative, substituted
from apfem.model.problem import Problem
from apfem.runtime.parallel import anywhere, everywhere, total

STRONG = 0.5  # of the loss at a node that comes back by way of the other unknown
ROUNDING = 1e-14  # of an exchange, as what its two sides leave in the sum
SAMPLES = 1000  # nodes on a rank


def exchanging_groups(
    comm: MPI.Comm, rates: np.ndarray
) -> Iterator[tuple[list[int], np.ndarray, np.ndarray]]:
    """Each with the weights of its equations in the sum, and the ratios in which it changes.

    `rates[i, j]` is how the loss of each node in equation i changes with unknown j. The pair with
    the fastest exchange is joined first.
    """
    weights = np.eye(len(rates))  # a row to each group
    ratios = np.eye(len(rates))
    while True:
        of_groups = np.einsum("gi,ijn,hj->ghn", weights, rates, ratios)
        pairs = list(_strong_pairs(comm, of_groups))
        if not pairs:
            return
        _, kept, joining, weight, ratio = max(pairs)
        weights[kept] += weight * weights[joining]
        ratios[kept] += ratio * ratios[joining]
        members = np.flatnonzero(weights[kept])
        yield members.tolist(), weights[kept, members], ratios[kept, members]
        weights, ratios = (np.delete(x, joining, axis=0) for x in (weights, ratios))


def _strong_pairs(
    comm: MPI.Comm, rates: np.ndarray
) -> Iterator[tuple[float, int, int, float, float]]:
    """With the rate of their exchange, and the second's weight and ratio, as medians over nodes."""
    for i, j in combinations(range(len(rates)), 2):
        (own, gain), (back, other) = rates[np.ix_([i, j], [i, j])]
        is_strong = (gain < 0) & (back < 0) & (other > 0) & (gain * back > STRONG * own * other)
        rows = np.c_[-gain, -back, other][is_strong]
        rows = everywhere(comm, rows[:: len(rows) // SAMPLES + 1])
        if len(rows):
            weight, ratio = np.median(rows[:, :2] / rows[:, 2:], axis=0)
            yield float(np.median(rows[:, 2])), i, j, weight, ratio


class Sum:
    """Its unknown is the first member's, and the others change in proportion."""

    def __init__(self, linears: Sequence[LinearSolver], members: list[int], scheme: str) -> None:
        self.members = members
        self._names = [linears[i].name for i in members]
        self._discretes = [linears[i].discrete for i in members]
        first = linears[members[0]]
        self._domain = domain = first.discrete.domain
        self._weights, self._ratios = (
            fem.Constant(domain.ufl_domain, np.ones(len(members))) for _ in range(2)
        )
        named = [domain.unknown_named(name) for name in self._names]
        change = domain.unknown - named[0]
        self._moved = {x: x + self._ratios[i] * change for i, x in enumerate(named)}
        settings = replace(first.scheme.settings, degree=first.discrete.degree, lower_bound=None)
        with warnings.catch_warnings(action="ignore"):
            self.linear = LinearSolver(self._problem(), scheme, settings)

    def prepare(self, points: Sequence[Point], weights: np.ndarray, ratios: np.ndarray) -> None:
        """The members must be held at their points."""
        self._weights.value = weights
        self._ratios.value = ratios
        point = points[self.members[0]]
        if not self.linear.discrete.terms.has_tangent:
            point = replace(point, resolved=None)
        discrete = self.linear.discrete
        with discrete.at(point):
            sinks = total(discrete.comm, discrete.level().sinks())
        own = total(discrete.comm, self._discretes[0].level().sinks())
        if not (discrete.given.patches or sinks > ROUNDING * own):
            raise InputError(
                f"boundary: nothing sets the level of {' and '.join(self._names)}, which only "
                "exchange with each other. Give one of them a value, a transfer or a reaction"
            )
        with warnings.catch_warnings(action="ignore"):
            self.linear.solve(point)

    def respond(self, loads: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Both have a row to each member."""
        weights, ratios = self._weights.value, self._ratios.value
        if transpose:
            weights, ratios = ratios, weights
        change = self.linear.respond(weights @ loads, 1.0, transpose)
        is_free = np.array([~discrete.given.fixed for discrete in self._discretes])
        return is_free * np.outer(ratios, change)

    def _problem(self) -> Problem:
        domain, discretes = self._domain, self._discretes
        problems = [discrete.problem for discrete in discretes]
        across = [problem.perpendicular for problem in problems]
        if any(k.ufl_shape for k in across):
            across = [k if k.ufl_shape else k * ufl.Identity(3) for k in across]
        halls = [ufl.zero() if problem.hall is None else problem.hall for problem in problems]
        has_hall = any(problem.hall is not None for problem in problems)
        direction = problems[0].direction
        return Problem(
            domain,
            parallel=self._conducting([_conductivity(discrete) for discrete in discretes]),
            perpendicular=self._conducting(across),
            hall=self._conducting(halls) if has_hall else None,
            capacity=self._conducting([problem.capacity for problem in problems]),
            source=-self._summed([_loss_in_cells(discrete) for discrete in discretes]),
            direction=None if direction is None else self._of_member(0, direction),
            boundary=dict(self._sides()),
            time=problems[0].time and replace(problems[0].time, initial=None),
        )

    def _sides(self) -> Iterator[tuple[str, Condition]]:
        """Without any that overlaps an earlier one, since a correction need not be exact."""
        stated = [{x.side: x for x in discrete.problem.patches} for discrete in self._discretes]
        covered = np.zeros((0, 2), np.int32)
        for side, patch in {side: x for patches in stated for side, x in patches.items()}.items():
            if side != WHOLE_BOUNDARY:
                if anywhere(self._domain.comm, among(patch.facets, covered)):
                    continue
                covered = np.vstack([covered, patch.facets])
            here = [patches.get(side) or patches.get(WHOLE_BOUNDARY) for patches in stated]
            conditions = [x.condition if x else Flux(ufl.zero()) for x in here]
            is_held = [isinstance(condition, Value) for condition in conditions]
            yield side, Value(0) if all(is_held) else Flux(self._outflow(conditions, is_held))

    def _outflow(self, conditions: list[Condition], is_held: list[bool]) -> Expr:
        """A member with a value drains the others through a layer, or through its first cell."""
        domain, phi = self._domain, self._domain.unknown
        conductivities = [_normal_conductivity(discrete) for discrete in self._discretes]
        of_free = [k * (not held) for k, held in zip(conductivities, is_held, strict=True)]
        degree = self._discretes[0].degree
        width = 1 / (2 * degree**2 * length(domain.cell_gradients() * domain.normal))
        outflow = ufl.zero()
        for i, (discrete, condition) in enumerate(zip(self._discretes, conditions, strict=True)):
            if not is_held[i]:
                outflow += self._weights[i] * self._of_member(
                    i, discrete.terms.outflow(condition, phi)
                )
                continue
            rate = magnitude(derivative(_loss_in_cells(discrete), phi))
            k = self._of_member(i, conductivities[i])
            share = 1 + self._weights[i] * self._ratios[i] * k / self._conducting(of_free)
            rate = self._of_member(i, rate)
            transfer = ufl.sqrt(rate * k * share**3 + (rate * width) ** 2)
            at_iterate = substituted(transfer, domain, {phi: next(iter(self._moved))})
            outflow += self._weights[i] * self._ratios[i] * at_iterate * phi
        return outflow

    def _conducting(self, coefficients: list[Expr]) -> Expr:
        """For those that multiply their own unknown."""
        return self._summed([self._ratios[i] * x for i, x in enumerate(coefficients)])

    def _summed(self, terms: list[Expr]) -> Expr:
        first, *others = (self._weights[i] * self._of_member(i, x) for i, x in enumerate(terms))
        return sum(others, first)

    def _of_member(self, i: int, expression: Expr) -> Expr:
        own = {self._domain.unknown: list(self._moved.values())[i]}
        return substituted(expression, self._domain, self._moved | own)


def _conductivity(discrete: Discretization) -> Expr:
    """With the number that stands for ε = 0."""
    epsilon = discrete.problem.epsilon
    symbols = {epsilon: discrete.assembler.symbols.get(epsilon, epsilon)}
    return substituted(discrete.terms.conductivity, discrete.domain, symbols)


def _normal_conductivity(discrete: Discretization) -> Expr:
    incidence = ufl.dot(discrete.terms.b, discrete.domain.normal)
    return discrete.terms.most_across + _conductivity(discrete) * incidence**2


def _loss_in_cells(discrete: Discretization) -> Expr:
    domain, phi = discrete.domain, discrete.domain.unknown
    rates = [term.rate(domain) / domain.volume for term in discrete.problem.terms if not term.side]
    return discrete.terms.losses[0].loss(phi) + sum(rates, ufl.zero()) * phi
