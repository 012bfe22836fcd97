"""The derivative of one figure F by a whole field p.

With Jᵀλ = ∂F/∂φ, it is the derivative of F − λ·R at a fixed φ and λ, for the residual R.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.derivatives.jacobian import Blocks, Jacobian, Linearised
from apfem.fem.fluxes import Fluxes
from apfem.fem.functions import assign, from_values
from apfem.fem.integrals import Integrals
from apfem.fem.state import State, States
from apfem.fem.variation import Directions, varied
from apfem.geometry.domain import Expr
from apfem.geometry.metric import Measure
from apfem.model.coefficients import inputs, integrals_in, substituted
from apfem.model.lattice import Lattice
from apfem.model.sampled import Sampled
from apfem.post.figures import Functional
from apfem.runtime import native
from apfem.runtime.parallel import anywhere, total

type Integrands = list[tuple[Expr, Measure]]


class Term(NamedTuple):
    """A part of F − λ·R, which an `equation` assembles. It is made of these `integrands`."""

    equation: Linearised
    integrands: Integrands
    varied: Callable[[Directions], ufl.Form]

    @classmethod
    def plain(cls, equation: Linearised, integrands: Integrands) -> "Term":
        return cls(equation, integrands, partial(varied, integrands, phi=equation.phi))

    def look_ups(self, table: Expr) -> list[Sampled]:
        used = inputs(x for x, _ in self.integrands)
        found = [x for x in used if isinstance(x, Sampled) and x.values is table]
        return sorted(found, key=lambda term: term.count())


class Adjoint:
    """For one figure. It keeps its forms from solve to solve."""

    def __init__(self, jacobian: Jacobian, functional: Functional) -> None:
        self._jacobian = jacobian
        self._equations = equations = jacobian.equations
        self._own = [x.linear.name for x in equations].index(functional.unknown)
        self._side = functional.side
        self._lambdas = [native.function(x.discrete.V) for x in equations]
        self._slopes = [x.state.slope(x.discrete) for x in equations]  # of those
        self._forms: dict[tuple, ufl.Form] = {}
        own = equations[self._own]
        self._figure = Term.plain(own, self._integrands(own, functional))
        self._in_figure = Integrals(own.discrete.assembler, [x for x, _ in self._figure.integrands])
        self._terms = [self._figure, *map(self._residual, equations, self._lambdas, self._slopes)]
        # An integral in the data passes on what the other terms gain by it.
        self._gains = {}
        for integral in integrals_in(x for term in self._terms for x, _ in term.integrands):
            self._gains[integral] = gain = fem.Constant(own.discrete.domain.ufl_domain, 0.0)
            self._terms.append(Term.plain(own, [(gain * integral.integrand, own.terms.dx)]))

    def suits(self, by: Expr) -> bool:
        """Given values are set at nodes, and data that cut cells by an adaptive rule. Neither has a
        transpose here, and nor has an array anywhere but at the cells' Gauss points."""
        for equation in self._equations:
            discrete = equation.discrete
            in_given = inputs(discrete.given.expressions)
            if by in in_given | discrete.data.inputs_in_use() or in_given & {*equation.unknowns}:
                return False
        own = self._equations[self._own].discrete
        if anywhere(own.comm, self._held_share()[~own.given.fixed]):  # by a strong transfer
            return False
        for term in self._terms if isinstance(by, fem.Constant) else ():
            elsewhere = inputs(x for x, dx in term.integrands if dx is not term.equation.terms.dx)
            if by in elsewhere or not all(isinstance(x.rule, Lattice) for x in term.look_ups(by)):
                return False
        return True

    def solve(self, weights: np.ndarray | float) -> None:
        """F has these `weights` on the nodes of its unknown, besides its integrals."""
        jacobian, equations, count = self._jacobian, self._equations, len(self._equations)
        self._in_figure.update()
        loads = [self._vector(self._figure, x.phi, x.discrete.V) for x in equations]
        loads[self._own] = loads[self._own] + weights
        givens = [0 * load for load in loads]
        givens[self._own] = self._held_share()

        def sweep(blocks: Blocks, is_loaded: bool) -> States:
            along = blocks[count:]  # the parallel part of Lᵀλ

            def respond(i: int, lagging: np.ndarray) -> State:
                nodal = lagging - along[i] + is_loaded * loads[i]
                return equations[i].respond(nodal, is_loaded * givens[i], (), transpose=True)

            states = jacobian.swept(blocks[:count], respond, transpose=True)
            for equation, function, state in zip(equations, self._lambdas, states, strict=True):
                assign(function, state.phi)
                state.slope(equation.discrete)
            for j, load in enumerate(along if jacobian.run.problem.is_nonlinear else ()):
                load[:] = sum(self._lagging_along(i, j) for i in range(count))
            return states

        jacobian.solved(sweep, [*self._weights()])
        for integral, gain in reversed(self._gains.items()):
            gain.value = sum(self._scalar(term, integral) for term in self._terms)

    def by_function(self, by: fem.Function) -> np.ndarray:
        """In the shape of its array."""
        space = by.function_space
        parts = [self._vector(term, by, space) for term in self._terms]
        return from_values(space, np.sum(parts, axis=0)).x.array.copy()

    def by_table(self, by: fem.Constant) -> np.ndarray:
        """By way of its value at each Gauss point."""
        result = np.zeros(by.ufl_shape)
        for term in self._terms:
            discrete = term.equation.discrete
            space = discrete.domain.gauss_space(discrete.terms.quadrature)
            points = space.element.interpolation_points
            for look_up in term.look_ups(by):
                assert isinstance(look_up.rule, Lattice)
                weights = self._vector(term, look_up, space)
                weights = weights[space.dofmap.list[discrete.domain.cells]].ravel()
                with term.equation.held():
                    rows = discrete.assembler.evaluate(look_up.arguments_at, points)
                rows = rows.reshape(len(weights), len(look_up.arguments_at))
                result += look_up.rule.transposed(rows, weights, by.value)
        return self._jacobian.comm.allreduce(result)

    def _integrands(self, own: Linearised, functional: Functional) -> Integrands:
        domain = own.discrete.domain
        values = {domain.unknown: own.phi}
        values |= {
            domain.unknown_named(x.linear.name): x.phi for x in self._equations if x.linear.name
        }
        found = [] if functional.integrand is None else [(functional.integrand, own.terms.dx)]
        if self._side:
            with own.held():
                fluxes = Fluxes(own.discrete, own.state)
                found += fluxes.outflows_through(self._side)
            values[fluxes.phi] = own.phi
        return [(substituted(ufl.as_ufl(x), domain, values), dx) for x, dx in found]

    def _residual(self, equation: Linearised, function: Expr, slope: Expr) -> Term:
        terms = equation.terms
        along = [x for x in (terms.conductivity, terms.parallel_drive) if x is not None]

        def form(directions: Directions) -> ufl.Form:
            parallel = terms.parallel_load([equation.parallel(directions)], slope)
            return -(equation.nodal(directions, function) + parallel)

        integrands = equation.integrands(function) + [(x, terms.dx) for x in along]
        return Term(equation, integrands, form)

    def _held_share(self) -> np.ndarray:
        """What leaves at a held node is what its equation lacks, so λ is the side's share there."""
        own = self._equations[self._own]
        if not self._side:
            return np.zeros_like(own.state.phi)
        with own.held():
            return Fluxes(own.discrete, own.state).held_share(self._side)

    def _lagging_along(self, i: int, j: int) -> np.ndarray:
        equation = self._equations[i]
        discrete, terms = equation.discrete, equation.terms
        if (i, j) not in self._forms:
            lagging = [equation.parallel({equation.unknowns[j]: discrete.v})]
            lagging += [-terms.flux_tangent * discrete.v] if i == j else []
            self._forms[i, j] = terms.parallel_load(lagging, self._slopes[i])
        with equation.held():
            return discrete.assembler.vector(self._forms[i, j], discrete.V)

    def _weights(self) -> Iterator[np.ndarray]:
        """λ times a load has the unit of F, and so has φ times a load of λ's."""
        comm = self._jacobian.comm
        for equation in self._equations:
            with equation.held():
                discrete = equation.discrete
                power = np.abs(discrete.assembler.vector(discrete.load_form, discrete.V))
            yield np.full(len(power), total(comm, power) or 1)
        for equation in self._equations:
            yield np.full(len(equation.state.phi), equation.size)

    def _form(self, term: Term, symbol: Expr, direction: Expr) -> ufl.Form:
        key = id(term), symbol
        if key not in self._forms:
            self._forms[key] = term.varied({symbol: direction})
        return self._forms[key]

    def _vector(self, term: Term, symbol: Expr, space: fem.FunctionSpace) -> np.ndarray:
        form = self._form(term, symbol, ufl.TestFunction(space))
        with term.equation.held():
            return term.equation.discrete.assembler.vector(form, space)

    def _scalar(self, term: Term, symbol: Expr) -> float:
        with term.equation.held():
            return term.equation.discrete.assembler.scalar(self._form(term, symbol, ufl.as_ufl(1)))
