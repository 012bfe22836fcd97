"""How the solution moves with a parameter: J δφ = −∂R/∂p, for the residual R."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.derivatives.differences import (
    Direction,
    Evaluate,
    differenced,
    reach,
    settled,
    shifted,
)
from apfem.drivers.derivatives.jacobian import Blocks, Jacobian, Linearised
from apfem.fem.functions import assign, owned
from apfem.fem.point import Point
from apfem.fem.state import State, States
from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs, integrals_in
from apfem.model.restate import array_of
from apfem.runtime import native
from apfem.runtime.parallel import largest, smallest, spread

STEP = 2e-5  # of a parameter or of φ, for differences along the tangent, which need no solve
WEAK = 1e3  # how much further than the parameter φ may move, before it gets a step of its own
FLAT = 2e-3  # of φ: the least range whose step its rounding leaves accurate
NOISE = 1e-7  # of what is differenced

type OfStates = Callable[[States], np.ndarray]


class Change(NamedTuple):
    """Of the `base` states, for a unit step in a direction. `excess` is that of each flux limit."""

    jacobian: Jacobian
    direction: Direction
    phi: Sequence[np.ndarray]
    states: States = ()
    excess: Sequence[np.ndarray] = ()

    def derivative(self, evaluate: OfStates) -> np.ndarray:
        """Of what is computed from the states, the constants and the functions."""
        paths = self._paths(evaluate, evaluate([*self._moved(0, 0)]))
        return np.sum([differenced(*path)[0] for path in paths], axis=0)

    def checked(
        self, evaluate: OfStates, noise: np.ndarray, at_rest: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same with shorter steps where that needs them, and a mask of what is rough still."""
        found = [settled(self.jacobian.comm, *x, noise) for x in self._paths(evaluate, at_rest)]
        slopes, rough = zip(*found, strict=True)
        return np.sum(slopes, axis=0), np.any(rough, axis=0)

    def of_data(self, evaluate: OfStates) -> np.ndarray:
        """`checked`, for arrays whose noise is that of their largest value."""
        at_rest = evaluate([*self._moved(0, 0)])
        noise = NOISE * np.abs(np.nan_to_num(at_rest)).max(initial=0)
        return self.checked(evaluate, noise, at_rest)[0]

    def _paths(self, evaluate: OfStates, at_rest: np.ndarray) -> list[tuple[Evaluate, float]]:
        """Each with its step. Their derivatives add up."""

        def moved(of_phi: float, of_rest: float, distance: float) -> np.ndarray:
            if not distance:
                return at_rest
            with shifted(self.direction, of_rest * distance):
                return evaluate([*self._moved(of_phi * distance, of_rest * distance)])

        comm, equations = self.jacobian.comm, self.jacobian.equations
        of_data = smallest(comm, np.array(reach(self.direction)))
        of_phi = of_range = np.inf  # the steps that double φ, and its range on a large offset
        for equation, change in zip(equations, self.phi, strict=True):
            size, slope = (largest(comm, np.abs(x)) for x in (equation.state.phi, change))
            if size and slope:
                of_phi = min(of_phi, size / slope)
                of_range = min(of_range, max(spread(comm, equation.state.phi), FLAT * size) / slope)
        if WEAK * of_data < of_phi < np.inf:  # as by ε, which would move φ by less than rounding
            return [(partial(moved, 1, 0), STEP * of_range), (partial(moved, 0, 1), STEP * of_data)]
        return [(partial(moved, 1, 1), STEP * np.nan_to_num(min(of_data, of_range), posinf=1))]

    def _moved(self, of_phi: float, of_rest: float) -> Iterator[State]:
        equations = self.jacobian.equations
        moves = {
            x.linear.name: of_phi * change for x, change in zip(equations, self.phi, strict=True)
        }
        for i, equation in enumerate(equations):
            state, point, move = equation.state, equation.state.point, moves[equation.linear.name]
            assert point
            if point.iterate is not None:
                named = {name: x + moves[name] for name, x in point.named.items()}
                point = replace(point, iterate=point.iterate + move, named=named)
            if point.excess is not None and self.excess:
                point = replace(point, excess=point.excess + of_rest * self.excess[i])
            if self.states:
                state = state.plus(of_rest, self.states[i])
            yield replace(state, phi=equation.state.phi + move, point=point)


class Tangent:
    """For directions in which these constants and functions move."""

    def __init__(self, jacobian: Jacobian, symbols: Sequence[Expr]) -> None:
        self._jacobian = jacobian
        self._slopes = {x: _blank(x) for x in symbols}
        self._parts = [_Part(equation, self._slopes) for equation in jacobian.equations]

    def solve(self, direction: Direction) -> Change:
        jacobian, parts, count = self._jacobian, self._parts, len(self._parts)
        jacobian.update()
        for symbol, slope in self._slopes.items():
            array_of(slope)[...] = direction.get(symbol, 0)
        at_rest = Change(jacobian, direction, [0 * x.state.phi for x in jacobian.equations])
        loads = [part.load(i, at_rest) for i, part in enumerate(parts)]
        excess: Blocks = []

        def sweep(blocks: Blocks, is_loaded: bool) -> States:
            phi = blocks[:count]
            excess[:] = blocks[count:]
            change = Change(jacobian, direction if is_loaded else {}, phi)

            def respond(i: int, lagging: np.ndarray) -> State:
                nodal = lagging + loads[i] if is_loaded else lagging
                return parts[i].respond(i, nodal, change, excess[i], is_loaded)

            states = jacobian.swept(phi, respond, transpose=False)
            change = change._replace(phi=[x.phi for x in states], states=states, excess=excess)
            for i, part in enumerate(parts):
                excess[i][:] = part.change_of_excess(i, change)
            return states

        weights = [part.weights() for part in parts]
        states = jacobian.solved(sweep, [x[0] for x in weights] + [x[1] for x in weights])
        return Change(jacobian, direction, [x.phi for x in states], states, excess)


class _Part:
    """One unknown's. Methods take its number `i` among the states."""

    def __init__(self, equation: Linearised, slopes: dict[Expr, Expr]) -> None:
        self._equation = equation
        self._discrete = discrete = equation.discrete
        integrals = integrals_in(discrete.problem.expressions())
        derived = [x for x in integrals if inputs([x.integrand]) & slopes.keys()]
        self._derived = {x: _blank(x) for x in [*derived, *discrete.data.functions]}
        self._nodal = equation.nodal(slopes | self._derived, discrete.v)
        self._drive = -equation.parallel(slopes | self._derived)
        self._changes = {x: native.function(discrete.V) for x in equation.unknowns}
        self._excess = discrete.limiter and _blank(discrete.limiter.excess)
        self._in_given = inputs(discrete.given.expressions)

    def load(self, i: int, change: Change) -> np.ndarray:
        """What is computed from the data, such as an integral, moves by differences."""
        discrete = self._discrete

        def derived(states: States) -> np.ndarray:
            with discrete.at(_point(states[i])):
                discrete.data.update()
                return np.concatenate([array_of(x).ravel() for x in self._derived])

        if self._derived:
            slopes = np.nan_to_num(change.of_data(derived))
            for slope in map(array_of, self._derived.values()):
                slope[...] = slopes[: slope.size].reshape(slope.shape)
                slopes = slopes[slope.size :]
        with self._equation.held():
            discrete.data.update()
            return -discrete.assembler.vector(self._nodal, discrete.V)

    def respond(
        self, i: int, nodal: np.ndarray, change: Change, excess: np.ndarray, is_loaded: bool
    ) -> State:
        for function, phi in zip(self._changes.values(), change.phi, strict=True):
            assign(function, phi)
        if self._excess is not None:
            assign(self._excess, excess)
        drives = [*self._lagging_drives, self._drive] if is_loaded else self._lagging_drives
        return self._equation.respond(nodal, self._given(i, change), drives)

    def change_of_excess(self, i: int, change: Change) -> np.ndarray | float:
        """A flux limit's g is the unlimited flux over the limit, at the nodes of its space."""
        discrete, limiter = self._discrete, self._discrete.limiter
        if not limiter:
            return 0.0

        def excess(states: States) -> np.ndarray:
            with discrete.at(_point(states[i])):
                conduction = states[i].pointwise_conduction(discrete)
                g = discrete.kept("excess", lambda: conduction / limiter.derating / limiter.limit)
                return discrete.assembler.evaluate.at_nodes(g, limiter.excess.function_space)

        return np.nan_to_num(change.derivative(excess), posinf=0, neginf=0)

    def weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the changes of φ and of g, which make them relative."""
        state = self._equation.state
        excess = _point(state).excess
        if excess is None:
            excess = np.zeros(0) if self._excess is None else 0 * owned(self._excess)
        return np.full(len(state.phi), 1 / self._equation.size), 1 / (1 + np.abs(excess))

    def _given(self, i: int, change: Change) -> np.ndarray:
        discrete = self._discrete

        def given(states: States) -> np.ndarray:
            with discrete.at(_point(states[i])):
                return discrete.given.values()

        if self._in_given.isdisjoint([*change.direction, *self._changes]):
            return np.zeros(len(discrete.given.fixed))
        return change.of_data(given)

    @cached_property
    def _lagging_drives(self) -> list[Expr]:
        """The parallel part of −L: Newton's term as the operator has it, less the true one."""
        discrete, directions = self._discrete, dict(self._changes)
        if discrete.limiter:
            directions[discrete.limiter.excess] = self._excess
        taken = discrete.terms.tangent_drive(self._changes[discrete.domain.unknown])
        return [taken, -self._equation.parallel(directions)]


def _blank(like: Expr) -> Expr:
    if isinstance(like, fem.Function):
        return native.function(like.function_space)
    return fem.Constant(ufl.domain.extract_unique_domain(like), np.zeros(like.ufl_shape))


def _point(state: State) -> Point:
    assert state.point
    return state.point
