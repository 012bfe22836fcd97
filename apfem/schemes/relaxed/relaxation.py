"""Reach the true conductivity with a matrix that holds far less of it.

The conductivity is split between the full Gauss rule and a reduced one, which asks so little of ∇∥φ
that φ does not lock. Of each part k the matrix holds only r = min(k, cap), and a flux j at the
rule's points carries the remainder from solve to solve:

    non_parallel(φ, v) + Σ ∫ (r ∇∥φ + (1 − r/k) j) ∇∥v = load(v),    j ← r ∇∥φ + (1 − r/k) j

A true slope falls geometrically. A slope that is only the mesh's error cannot fall, and would
lock φ in the end. So the steps are counted, and do not run to convergence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl

from apfem.fem.discretization import Discretization
from apfem.fem.functions import assign
from apfem.fem.rule import TINY, Rule
from apfem.fem.terms import positive_rule
from apfem.linalg.direct import times
from apfem.linalg.options import Options
from apfem.runtime import garbage, native
from apfem.runtime.parallel import anywhere, norm
from apfem.schemes.relaxed.inverse import Inverse

STEPS = 6  # each shrinks a true slope by the same factor, and leaks as the cap does once more
REFINEMENTS = 3  # only take out rounding, and only while there is any
ROUNDING = 1e-11  # of the residual, which then leaves the sides' totals right to ten digits
NEAR = 30  # the factor above the cap up to which the matrix holds all of k: five times the steps


class Part(NamedTuple):
    """What one rule integrates of the conductivity, and how much of that is in the matrix."""

    rule: Rule
    k: np.ndarray
    held: np.ndarray

    @property
    def r(self) -> np.ndarray:
        return self.held * self.k


class Load(NamedTuple):
    """An emf is the slope at which nothing flows along the field, at the points of each rule.

    `idle` is a drive, at the full rule's points, that loads no node and so needs no slope.
    """

    nodal: np.ndarray
    given: np.ndarray
    emfs: Sequence[np.ndarray | float] = (0.0, 0.0)
    idle: np.ndarray | float = 0.0


class Flow(NamedTuple):
    """At the points of one rule: the slope less the emf, and the flux."""

    slope: np.ndarray
    j: np.ndarray


class Result(NamedTuple):
    phi: np.ndarray
    flows: list[Flow]
    earlier: list[Flow]  # before the last step
    change: np.ndarray  # of φ, in that step
    loss: np.ndarray  # of each node, along the field
    imbalance: np.ndarray  # in each piece, the share of the residual that rounding has left


class Relaxation:
    """Call `update` when the coefficients have changed, and then `factor`."""

    def __init__(self, discrete: Discretization, options: Options) -> None:
        self.discrete, self.comm, self._options = discrete, discrete.comm, options
        domain, terms = discrete.domain, discrete.terms
        # The lowest rule that is exact for a uniform field, but for the modes that would lock.
        lowest = 2 * discrete.degree - (2 if domain.is_simplicial else 1)
        rules = terms.quadrature, positive_rule(domain, lowest)
        self.full, self.reduced = (Rule(discrete, rule) for rule in rules)
        self._r = [native.function(domain.gauss_space(rule)) for rule in rules]
        slope, u, v = discrete.field.slope, discrete.u, discrete.v
        du = slope(u) + discrete.tangent.growth * u
        parts = zip(self._r, rules, strict=True)
        self._form = sum(r * du * slope(v) * domain.dx(degree=rule) for r, rule in parts)
        self._factors: Inverse | None = None

    def update(self, floating: bool) -> None:
        discrete, self.floating, self._factors = self.discrete, floating, None
        self.full.update()
        self.reduced.update()
        tangent = discrete.tangent.across(discrete.u, discrete.v)
        self._non_parallel = discrete.assembler.matrix(discrete.non_parallel_form + tangent)
        discrete.load.require_finite(self._non_parallel.getDiagonal().array)
        self._free = ~discrete.given.pinned(floating)
        self._sinks = discrete.load.sole_sinks()

    def factor(self, full_rate: np.ndarray, cap_rate: np.ndarray) -> None:
        """The rates of diffusion over one cell that the full rule takes, and the matrix holds."""
        discrete, full = self.discrete, self.full
        fastest = (full.conductivity * full.rate_along).max(axis=1, keepdims=True)
        # A cell in which the full rule may take more than the cap has no need of the other.
        may_lock = full_rate <= cap_rate
        share = np.where(may_lock, full_rate / np.maximum(fastest, full_rate), 1)
        self.parts = [
            Part(rule, k, _held(cap_rate / np.maximum(k * rule.rate_along, cap_rate), may_lock))
            for rule, fraction in ((full, share), (self.reduced, 1 - share))
            for k in [fraction * rule.conductivity]
        ]
        for function, part in zip(self._r, self.parts, strict=True):
            assign(function, part.r)
        self.is_capped = anywhere(self.comm, any((part.held < 1).any() for part in self.parts))

        self._factors = None  # first, lest two be held at once
        garbage.collect(self.comm)
        matrix = discrete.assembler.matrix(self._form)
        matrix.axpy(1, self._non_parallel, matrix.Structure.SUBSET_NONZERO_PATTERN)  # in place
        solves = 2 * (1 + (STEPS if self.is_capped else 1))  # for a unit source, and for the load
        self._factors = Inverse(discrete, matrix, ~self._free, self._options, solves)

    def load(self) -> Load:
        discrete, terms, tangent = self.discrete, self.discrete.terms, self.discrete.tangent
        phi = discrete.domain.unknown
        nodal = discrete.load.vector(self.floating)
        nodal = nodal + discrete.assembler.vector(tangent.across(phi, discrete.v), discrete.V)
        load, emf = Load(nodal, discrete.given.values()), tangent.growth * phi
        if terms.parallel_drive is not None:
            drive = self.full.sample(terms.parallel_drive)
            discrete.load.require_finite(drive)
            gross = norm(self.comm, drive * self.full.volumes * self.full.rate_along**0.5)
            if norm(self.comm, self.full.loss(drive)[~discrete.given.fixed]) <= 1e-13 * gross:
                load = load._replace(idle=drive)
            else:
                emf += terms.parallel_drive / terms.conductivity
        if isinstance(emf, ufl.classes.Zero):
            return load
        emfs = self.full.sample(emf), self.reduced.sample(emf)
        discrete.load.require_finite(np.hstack(emfs))
        return load._replace(emfs=emfs)

    def solve(self, load: Load, start: np.ndarray | float = 0.0, steps: int = STEPS) -> Result:
        """`start` is the flux that the first step carries, at the full rule's points."""
        pieces, parts, fixed = self.discrete.pieces, self.parts, self.discrete.given.fixed
        # One value all round then starts as a constant, whose slope is exactly zero.
        phi = np.where(fixed, load.given, self.discrete.given.middle(load.given))
        steps = 1 + self.is_capped * steps  # the first only finds φ to rounding
        carried = [start + np.zeros_like(parts[0].k), np.zeros_like(parts[1].k)]
        earlier, last_change = list[Flow](), 0 * phi

        def flows() -> list[Flow]:
            return [Flow(s, j + p.r * s) for j, p, s in zip(carried, parts, slopes, strict=True)]

        for step in range(steps + REFINEMENTS + 1):
            if step <= 1:  # after this, φ itself would round the changes away
                slopes = [p.rule.slopes(phi) - e for p, e in zip(parts, load.emfs, strict=True)]
                supply = load.nodal - self.loss_across(phi)
                scale = self._free_norms(supply)
            if 1 < step < steps:
                earlier = flows()
                carried = [(1 - p.held) * flow.j for p, flow in zip(parts, earlier, strict=True)]
            loss = self._loss(flows())
            residual, flux = self._residual(supply - loss), pieces.norms(loss)
            is_rounding = (residual <= ROUNDING * flux).all()
            if step == steps + REFINEMENTS or (step >= steps and is_rounding):
                break
            change = self._change(supply - loss, phi, load.nodal)
            last_change = change if 1 < step < steps else last_change
            phi, supply = phi + change, supply - self.loss_across(change)
            slopes = [s + part.rule.slopes(change) for part, s in zip(parts, slopes, strict=True)]
        imbalance = residual / (flux + scale + TINY)
        return Result(phi, flows(), earlier or flows(), last_change, loss, imbalance)

    def loss_across(self, phi: np.ndarray) -> np.ndarray:
        """What each node loses by all but the parallel flux."""
        return times(self._non_parallel, phi)

    def _residual(self, lacking: np.ndarray) -> np.ndarray:
        if (sinks := self._sinks) is not None:  # the total is that of `_change`
            excess = self.discrete.pieces.totals(lacking)
            lacking = lacking - sinks * self.discrete.load.level_for(sinks, excess)
        return self._free_norms(lacking)

    def _free_norms(self, values: np.ndarray) -> np.ndarray:
        return self.discrete.pieces.only(self._free).norms(values[self._free])

    def _loss(self, flows: list[Flow]) -> np.ndarray:
        return self.full.loss(flows[0].j) + self.reduced.loss(flows[1].j)

    def _change(self, lacking: np.ndarray, phi: np.ndarray, load: np.ndarray) -> np.ndarray:
        assert self._factors
        change = self._factors.solve(lacking)
        return change + self.discrete.load.missing_level(self._sinks, load, phi + change)


def _held(capped: np.ndarray, may_lock: np.ndarray) -> np.ndarray:
    """Near the cap the steps would lock about as much as the whole of k does, yet leave a slope.

    The share rises to 1 without a jump, on which a nonlinear iteration could hang. In a cell that
    cannot lock, the cap is there to keep rounding out, and stays.
    """
    return np.minimum(1, capped + may_lock * (NEAR * capped) ** 3)
