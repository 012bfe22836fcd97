"""How much of the parallel conductivity the relaxed scheme's matrix may hold in each cell.

Too much locks φ, and too little leaves true slopes along the field. The measure of both is the
rate at which heat leaves a cell: across the field, or at a faster `loss_rate`, which is one over
its residence time. All rates are those of diffusion over one cell, so units and aspect ratios drop
out. The loss rate starts as low as the coefficients allow, and rises, with new factors each time,
to what the solves then show.
"""

from collections.abc import Iterable

import numpy as np
import ufl

from apfem.fem.functions import facets_at_nodes
from apfem.fem.rule import TINY, Rule
from apfem.model.boundary import Flux
from apfem.runtime.parallel import anywhere
from apfem.schemes.relaxed.defect import phi_range, resolved_defect
from apfem.schemes.relaxed.relaxation import Relaxation, Result, SampledLoad

SLACK = 4  # by which the cap may fall short, before new factors are worth their cost
LOSS_ACROSS = 30  # about the most that conduction across the field shows as a loss rate: 3 π²
FULL = 3  # × degree² × loss rate: what the full rule takes, to suppress hourglass modes
CAP = 0.1  # × `reach` × loss rate: so low a cap that a cell's error locks no φ that is lost so fast
STEEP = 2 * np.pi  # slope × width over range, for a φ with two waves across the domain
WEAK = 0.1  # of φ's range. One load alone leaves slopes this uneven, and more stiffness only locks.
RINGS = 4  # of cells that count as nearby, so that a crest of φ is not taken for a weak part
MOST_RISE = 1e3  # of the cap at one time, so that a rise into rounding overshoots but little
RETREAT = 30  # by which it then falls: two falls undo the largest rise
# The most, where the field follows the mesh. At rest 9 digits of φ stay; with a loss along
# the field, which itself holds each line, 6.
CONDITIONS = 1e7, 1e10
MOST_IMBALANCE = 1e-7  # of the fluxes. The steps aim at 1e-11, so more means failing factors.
ROUNDING = 1e-10  # of a slope, with a margin that keeps six digits of the flux


def reach(nodes_across: np.ndarray, degree: int, is_simplicial: bool) -> np.ndarray:
    """How far the cap may exceed the rate across. The reduced rule relieves simplices less."""
    if not is_simplicial:
        return 0.3 * nodes_across**2
    return 0.03 * nodes_across**2 if degree > 2 else 0.6 * nodes_across


def cells_across(rule: Rule) -> np.ndarray:
    """For each cell, how many would span its piece of the domain, were all like it."""
    domain, pieces = rule.discrete.domain, rule.discrete.domain.pieces
    sizes = rule.cell_means(abs(ufl.JacobianDeterminant(domain.mesh)))
    return (pieces.column(pieces.totals(sizes)) / sizes) ** (1 / domain.dim)


def rate_across(rule: Rule, cells: np.ndarray) -> np.ndarray:
    """Reaction and storage count as the conduction across the field that loses heat as fast."""
    problem, stage = rule.discrete.problem, rule.discrete.terms.stage
    leaving = np.zeros_like(cells)
    if problem.reaction is not None:
        leaving += rule.cell_means(problem.reaction).clip(0)
    if stage:  # what leaks in each step adds up, so the whole run counts
        leaving += rule.cell_means(problem.capacity) / stage.duration
    return rule.rate_across.mean(axis=1, keepdims=True) + cells**2 * leaving / np.pi**2


class Stiffness:
    """Arrays have a row to a cell. A factor on the cap serves lines that drift very slowly.

    Each piece of the domain is judged by itself, lest a larger or stronger one rule it.
    """

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation = relaxation
        self.discrete = discrete = relaxation.discrete
        self.comm = discrete.comm
        self._rule = relaxation.reduced
        self._pieces = discrete.domain.pieces
        self._cells = cells_across(self._rule)
        nodes = discrete.degree * self._cells
        self._reach = reach(nodes, discrete.degree, discrete.domain.is_simplicial)
        self._sides = [
            facets_at_nodes(discrete.V, patch.facets) > 0
            for patch in discrete.problem.patches
            if not isinstance(patch.condition, Flux)
        ]
        self._given = np.zeros(0)
        self._reset()

    def update(self, is_near: bool) -> None:
        """Factor for new coefficients. Unless they are near the last, start from what they say."""
        problem, stage = self.discrete.problem, self.discrete.terms.stage
        if not is_near:
            self._reset()
        # What leaks across the field goes as its angle to the cell, squared. So where it follows
        # the mesh, the full rule may take more.
        # These are the sin² up to which the full rule leaks no more than the reduced one.
        aligned = 1e-8 if problem.domain.is_simplicial else 1e-3
        self._alignment = np.maximum(1, aligned / (self.relaxation.full.misalignment() + 1e-40))
        self._least_cap = np.zeros_like(self._cells)
        if stage:  # the cap must also even out a line within one step, as far as the mesh can bear
            rate = np.minimum(float(stage.rate), self._reach / stage.duration)
            self._least_cap = self._cells**2 * self._rule.cell_means(problem.capacity) * rate
        self._across = rate_across(self._rule, self._cells)
        self._factor(self._loss_rate)

    def begin(self, given: np.ndarray, is_near: bool) -> None:
        """Too much stiffness hides the signs of that, so what one load needed must go with it."""
        has_changed = anywhere(self.comm, not np.array_equal(given, self._given))
        self._given = given
        if is_near:
            return
        sides = self.discrete.given.nodes.values()
        varies = has_changed and self._variation_on_a_side(given, sides).any()
        if self._is_load_specific or (varies and anywhere(self.comm, self._loss_rate > 0)):
            self._reset()
            self._factor(self._loss_rate)

    def _reset(self) -> None:
        self._loss_rate = np.zeros_like(self._cells)
        self._cap_factor = np.ones(self._pieces.number)
        self._is_at_limit = np.zeros(self._pieces.number, dtype=bool)
        self._is_load_specific = False
        self.is_limited_by_rounding = False

    def rise_for(self, result: Result) -> bool:
        """Make new factors, and say so, if this result was too soft to be right."""
        is_failing = result.imbalance > MOST_IMBALANCE
        if is_failing.any():
            return self._retreat(is_failing)
        defect = resolved_defect(self.relaxation, result)
        loss_rate = self._wanted_loss_rate(result, defect)
        if self._is_soft(loss_rate, self._loss_rate):
            if self._is_soft(loss_rate, np.maximum(self._loss_rate, self._residence_rate)):
                self._is_load_specific = True
            self._factor(loss_rate)
            return True
        self.is_limited_by_rounding = bool((self._is_at_limit & (defect > 1)).any())
        must_rise = ~self._is_at_limit & (defect > 1)
        if not must_rise.any():
            return False
        self._scale_cap(np.where(must_rise, defect.clip(SLACK, MOST_RISE), 1), loss_rate)
        return True

    def _retreat(self, is_failing: np.ndarray) -> bool:
        """Lower the cap of pieces whose factors fail, until it is three falls below the start."""
        self._is_at_limit |= is_failing
        self.is_limited_by_rounding = bool(self._cap_factor[is_failing].min() < RETREAT**-2.5)
        if self.is_limited_by_rounding:
            return False
        self._scale_cap(np.where(is_failing, 1 / RETREAT, 1), self._loss_rate)
        return True

    def _wanted_loss_rate(self, result: Result, defect: np.ndarray) -> np.ndarray:
        pieces = self._pieces
        flux_rate = self._flux_rate(result)
        loss_rate = np.maximum(self._residence_rate, self._source_loss_rate(result, flux_rate))
        fastest = pieces.column(pieces.largest(flux_rate))
        # Values that vary along a side differ at the ends of a line by the mesh's error at
        # least. Unless they are seen to differ by more, k must not turn that into a flux.
        variation = self._variation_on_a_side(result.phi, self._sides)
        variation = pieces.column(np.where(defect <= 1, variation, 0))
        most = np.full_like(loss_rate, np.inf)
        np.divide(fastest * self._cells, variation, out=most, where=variation > 0)
        loss_rate = np.minimum(loss_rate, most)
        # Nor may the rounding of a slope, which goes with the change of φ across the field.
        phi = self._rule.in_cells(result.phi)
        rounding = ROUNDING * (np.ptp(phi, axis=1) + 1e-8 * np.abs(phi).max(axis=1))[:, None]
        loss_rate = (
            loss_rate * fastest / (np.maximum(rounding * self._cap(loss_rate), fastest) + TINY)
        )
        loss_rate = np.maximum(self._loss_rate, loss_rate - LOSS_ACROSS * self._across)
        return np.where(pieces.column(self._is_at_limit), self._loss_rate, loss_rate)

    def _scale_cap(self, factor: np.ndarray, loss_rate: np.ndarray) -> None:
        self._cap_factor = self._cap_factor * factor
        self._is_load_specific = True
        self._factor(loss_rate)

    def _is_soft(self, wanted: np.ndarray, loss_rate: np.ndarray) -> bool:
        is_low = self._cap(wanted) > SLACK * self._cap(loss_rate)
        return anywhere(self.comm, self._is_capped() & is_low)

    def _is_capped(self) -> np.ndarray:
        """Where the matrix has less than the whole conductivity, with the full rule."""
        full, reduced = self.relaxation.parts
        return ((full.share < 1).any(axis=1) | (reduced.k > 0).any(axis=1))[:, None]

    def _full(self, loss_rate: np.ndarray) -> np.ndarray:
        """What a loss rate adds to the full rule's share, on a field at any angle."""
        return FULL * self.discrete.degree**2 * loss_rate

    def _cap(self, loss_rate: np.ndarray) -> np.ndarray:
        reduced = self._reach * (self._across + CAP * loss_rate) + self._least_cap
        full = sum(
            np.minimum(self._alignment, np.maximum(1, condition / self._cells**2)) * rate
            for condition, rate in zip(
                CONDITIONS, (self._across, self._full(loss_rate)), strict=True
            )
        )
        return self._pieces.column(self._cap_factor) * np.maximum(reduced, full)

    def _factor(self, loss_rate: np.ndarray) -> None:
        self._loss_rate = loss_rate
        full_rate = self._alignment * (self._across + self._full(loss_rate))
        self.relaxation.factor(full_rate, self._cap(loss_rate))
        self._residence_rate = self._inverse_residence_time()

    def _inverse_residence_time(self) -> np.ndarray:
        """The loss rate 1/τ, where the residence time τ is the solution for a unit source."""
        discrete, relaxation, rule = self.discrete, self.relaxation, self._rule
        stage = discrete.terms.stage
        if relaxation.problem.has_nullspace or not anywhere(self.comm, self._is_capped()):
            return np.zeros_like(self._cells)
        source = (discrete.problem.capacity if stage else 1) * discrete.v * discrete.terms.dx
        nodal = discrete.assembler.vector(source, discrete.V)
        result = relaxation.solve(SampledLoad(nodal, np.zeros_like(nodal)))
        tau = np.abs(rule.in_cells(result.phi))
        # Beside a cold wall τ is short, yet steep: nothing is lost faster there than elsewhere.
        tau = self._around(tau.max(axis=1) + np.ptp(tau, axis=1) * self._cells[:, 0] / 4) + TINY
        if not stage:
            return self._cells**2 / tau
        capacity = rule.cell_means(discrete.problem.capacity)
        return self._cells**2 * capacity * (1 / tau - float(stage.rate))

    def _source_loss_rate(self, result: Result, flux_rate: np.ndarray) -> np.ndarray:
        """Strong sources and sinks on one line count as a loss, though no heat leaves the line."""
        discrete, stage = self.discrete, self.discrete.terms.stage
        is_free = ~discrete.given.fixed
        moved = discrete.pieces.only(is_free).totals(np.abs(result.loss[is_free]))
        moved = self._pieces.column(moved / self._pieces.totals(self._rule.volumes))
        if stage and float(stage.rate):  # which is 0 in a steady initial state
            moved /= float(stage.rate) * stage.duration
        rate = np.minimum(flux_rate * self._cells, moved * self._cells**2)
        return rate / (self._range_nearby(result.phi) + TINY)

    def _range_nearby(self, phi: np.ndarray) -> np.ndarray:
        """In a weak part, that which φ would have, were it everywhere as steep as round the cell.

        A strong load elsewhere must not make the flux here look small.
        """
        values = self._rule.in_cells(phi)
        steps = np.ptp(values, axis=1) + 1e-8 * np.abs(values).max(axis=1)
        for _ in range(RINGS):
            steps = self._around(steps)[:, 0]
        nearby = steps[:, None] * self._cells / STEEP
        whole = self._pieces.column(phi_range(self.discrete.pieces, phi))
        return np.where(nearby < WEAK * whole, nearby, whole)

    def _flux_rate(self, result: Result) -> np.ndarray:
        """How fast the parallel flux would fill a cell."""
        squares = sum(
            part.rule.around_corners(flow.j**2 * part.rule.rate_along)
            for part, flow in zip(self.relaxation.parts, result.flows, strict=True)
        )
        return np.sqrt(np.min(squares, axis=1, keepdims=True))

    def _variation_on_a_side(self, phi: np.ndarray, sides: Iterable[np.ndarray]) -> np.ndarray:
        spreads = [self.discrete.pieces.only(nodes).spreads(phi[nodes]) for nodes in sides]
        return np.max([np.zeros(self._pieces.number), *spreads], axis=0)

    def _around(self, values: np.ndarray) -> np.ndarray:
        """The highest mean round a corner. A far poorer conductor there has little say."""
        k = self._rule.conductivity
        mean = self._rule.around_corners
        return (mean(k * values[:, None]) / mean(k)).max(axis=1, keepdims=True)
