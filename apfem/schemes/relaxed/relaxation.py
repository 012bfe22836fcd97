"""Reach the true conductivity with a matrix that holds far less of it.

The conductivity is split between the full Gauss rule and a reduced one, which asks so little of ∇∥φ
that φ does not lock. Of each part k the matrix holds only r = min(k, cap), and a flux j at the
rule's points carries the remainder from solve to solve:

    non_parallel(φ, v) + Σ ∫ (r ∇∥φ + (1 − r/k) j) ∇∥v = load(v),    j ← r ∇∥φ + (1 − r/k) j

A true slope falls geometrically. A slope that is only the mesh's error cannot fall, and would
lock φ in the end. So the steps are counted, and do not run to convergence.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.functions import assign
from apfem.fem.point import Load
from apfem.fem.rule import TINY, Rule
from apfem.fem.terms import positive_rule
from apfem.geometry.domain import Expr
from apfem.linalg.matrices import times
from apfem.linalg.options import Options
from apfem.runtime import garbage, native
from apfem.runtime.parallel import anywhere, norm
from apfem.schemes.relaxed.inverse import Inverse

STEPS = 6  # each shrinks a true slope by the same factor, and leaks as the cap does once more
REFINEMENTS = 3  # only take out rounding, and only while there is any
ROUNDING = 1e-11  # of the residual, which then leaves the sides' totals right to ten digits
NEAR = 30  # the factor above the cap up to which the matrix holds all of k: five times the steps


class Part(NamedTuple):
    """What one rule integrates of the conductivity, and the share r/k of that in the matrix."""

    rule: Rule
    k: np.ndarray
    share: np.ndarray

    @property
    def r(self) -> np.ndarray:
        return self.share * self.k


class SampledLoad(NamedTuple):
    """A load whose parallel part is at the Gauss points.

    An emf is the slope at which nothing flows along the field, at the points of each rule.
    `circulation` is a drive, at the full rule's points, that loads no node and so needs no slope.
    """

    nodal: np.ndarray
    given: np.ndarray
    emfs: tuple[np.ndarray | float, ...] = (0.0, 0.0)
    circulation: np.ndarray | float = 0.0
    is_correction: bool = False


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
    """Call `update` for each new linear problem, and then `factor`."""

    def __init__(self, discrete: Discretization, options: Options) -> None:
        self.discrete = discrete
        self.comm = discrete.comm
        self._options = options.of_matrix("A")
        domain, terms = discrete.domain, discrete.terms
        # The lowest rule that is exact for a uniform field, but for the modes that would lock.
        lowest = 2 * discrete.degree - (2 if domain.is_simplicial else 1)
        rules = terms.quadrature, positive_rule(domain, lowest)
        self.full, self.reduced = (Rule(discrete, rule) for rule in rules)
        self._r = [native.function(domain.gauss_space(rule)) for rule in rules]
        du = discrete.field.slope(discrete.u) + terms.slope_tangent * discrete.u
        dv = discrete.field.slope(discrete.v)
        parts = zip(self._r, rules, strict=True)
        self._form = sum(r * du * dv * domain.dx(degree=rule) for r, rule in parts)
        self._factors: Inverse | None = None

    def update(self, problem: LinearProblem) -> None:
        discrete = self.discrete
        self.problem = problem
        self._factors = None
        self.full.update()
        self.reduced.update()
        self._non_parallel = discrete.assembler.matrix(discrete.non_parallel_form)
        discrete.checks.require_finite(self._non_parallel.getDiagonal().array)
        self._is_free = ~problem.pinned

    def factor(self, full_rate: np.ndarray, cap_rate: np.ndarray) -> None:
        """The rates of diffusion over one cell that the full rule takes, and the matrix holds."""
        fastest = (self.full.conductivity * self.full.rate_along).max(axis=1, keepdims=True)
        # A cell in which the full rule may take more than the cap has no need of the other.
        may_lock = full_rate <= cap_rate
        of_full = np.where(may_lock, full_rate / np.maximum(fastest, full_rate), 1)
        self.parts = []
        for rule, fraction in (self.full, of_full), (self.reduced, 1 - of_full):
            k = fraction * rule.conductivity
            capped = cap_rate / np.maximum(k * rule.rate_along, cap_rate)
            self.parts.append(Part(rule, k, _share_in_matrix(capped, may_lock)))
        for function, part in zip(self._r, self.parts, strict=True):
            assign(function, part.r)
        self.is_capped = anywhere(self.comm, any((part.share < 1).any() for part in self.parts))

        self._factors = None  # first, lest two be held at once
        garbage.collect(self.comm)
        matrix = self.discrete.assembler.matrix(self._form)
        matrix.axpy(1, self._non_parallel, matrix.Structure.SUBSET_NONZERO_PATTERN)  # in place
        solves = 2 * (1 + (STEPS if self.is_capped else 1))  # for a unit source, and for the load
        self._factors = Inverse(self.problem, matrix, self._options, solves)

    def matrices(self) -> dict[str, PETSc.Mat]:
        assert self._factors
        return {"A": self._factors.matrix}

    def sampled(self, load: Load) -> SampledLoad:
        sampled = SampledLoad(load.nodal, load.given, is_correction=load.is_correction)
        for drive in load.parallel:
            values = self.full.sample(drive)
            self.discrete.checks.require_finite(values)
            if self._loads_no_node(values):
                sampled = sampled._replace(circulation=sampled.circulation + values)
            else:
                emfs = zip(sampled.emfs, self._emfs(drive, values), strict=True)
                sampled = sampled._replace(emfs=tuple(old + new for old, new in emfs))
        return sampled

    def solve(
        self,
        load: SampledLoad,
        start: np.ndarray | float = 0.0,
        steps: int = STEPS,
        transpose: bool = False,
    ) -> Result:
        """`start` is the flux that the first step carries, at the full rule's points."""
        given, parts = self.discrete.given, self.parts
        # One value all round then starts as a constant, whose slope is exactly zero.
        phi = np.where(given.fixed, load.given, given.middle(load.given))
        steps = 1 + steps if self.is_capped else 1  # the first only finds φ to rounding
        carried = [start + np.zeros_like(parts[0].k), np.zeros_like(parts[1].k)]
        earlier: list[Flow] = []
        last_change = np.zeros_like(phi)
        nodal = load.nodal - self._tangent_of_emfs(load) if transpose else load.nodal

        def flows() -> list[Flow]:
            return [Flow(s, j + p.r * s) for j, p, s in zip(carried, parts, slopes, strict=True)]

        for step in range(steps + REFINEMENTS + 1):
            if step <= 1:  # after this, φ itself would round the changes away
                slopes = self._slopes(phi, transpose)
                slopes = [slope - emf for slope, emf in zip(slopes, load.emfs, strict=True)]
                supply = nodal - self.loss_across(phi, transpose)
                scale = self._free_norms(supply)
            if 1 < step < steps:
                earlier = flows()
                carried = [(1 - p.share) * flow.j for p, flow in zip(parts, earlier, strict=True)]
            loss = self._loss_along(flows(), transpose)
            residual = self._residual_norms(supply - loss, transpose)
            flux = self.discrete.pieces.norms(loss)
            is_rounding = (residual <= ROUNDING * flux).all()
            if step == steps + REFINEMENTS or (step >= steps and is_rounding):
                break
            change = self._change(supply - loss, phi, nodal, transpose)
            if 1 < step < steps:
                last_change = change
            phi = phi + change
            supply = supply - self.loss_across(change, transpose)
            slopes = list(map(np.add, slopes, self._slopes(change, transpose)))
        imbalance = residual / (flux + scale + TINY)
        return Result(phi, flows(), earlier or flows(), last_change, loss, imbalance)

    def loss_across(self, phi: np.ndarray, transpose: bool = False) -> np.ndarray:
        """What each node loses by all but the parallel flux."""
        return times(self._non_parallel, phi, transpose)

    def _slopes(self, phi: np.ndarray, transpose: bool) -> list[np.ndarray]:
        with_tangent = self.problem.is_newton and not transpose
        return [part.rule.slopes(phi, with_tangent) for part in self.parts]

    def _loss_along(self, flows: list[Flow], transpose: bool) -> np.ndarray:
        full, reduced = (flow.j for flow in flows)
        loss = self.full.divergence(full) + self.reduced.divergence(reduced)
        if transpose and self.problem.is_newton:
            loss += self.full.tangent_transposed(full) + self.reduced.tangent_transposed(reduced)
        return loss

    def _tangent_of_emfs(self, load: SampledLoad) -> np.ndarray:
        """The transposed tangent acts on the conduction alone, but a flow has the drive in it."""
        parts = zip(self.parts, load.emfs, strict=True)
        return np.sum([part.rule.tangent_transposed(part.k * emf) for part, emf in parts], axis=0)

    def _loads_no_node(self, drive: np.ndarray) -> bool:
        full = self.full
        gross = norm(self.comm, drive * full.volumes * full.rate_along**0.5)
        net = norm(self.comm, full.divergence(drive)[~self.discrete.given.fixed])
        return net <= 1e-13 * gross

    def _emfs(self, drive: Expr, at_full: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        emfs = (
            at_full / self.full.conductivity,
            self.reduced.sample(drive) / self.reduced.conductivity,
        )
        self.discrete.checks.require_finite(np.hstack(emfs))
        return emfs

    def _residual_norms(self, residual: np.ndarray, transpose: bool) -> np.ndarray:
        if self.problem.is_conservative(transpose):
            residual = self.problem.level.without_total(residual)
        return self._free_norms(residual)

    def _free_norms(self, values: np.ndarray) -> np.ndarray:
        return self.discrete.pieces.only(self._is_free).norms(values[self._is_free])

    def _change(
        self, residual: np.ndarray, phi: np.ndarray, load: np.ndarray, transpose: bool
    ) -> np.ndarray:
        assert self._factors
        change = self._factors.solve(residual, transpose=transpose)
        if self.problem.is_conservative(transpose):
            change += self.problem.level.correction(load, phi + change)
        return change


def _share_in_matrix(capped: np.ndarray, may_lock: np.ndarray) -> np.ndarray:
    """Near the cap the steps would lock about as much as the whole of k does, yet leave a slope.

    The share rises to 1 without a jump, on which a nonlinear iteration could hang. In a cell that
    cannot lock, the cap is there to keep rounding out, and stays.
    """
    return np.minimum(1, capped + np.where(may_lock, (NEAR * capped) ** 3, 0))
