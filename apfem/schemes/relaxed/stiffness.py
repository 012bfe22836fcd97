"""How much of the parallel conductivity the relaxed scheme's matrix may hold in each cell.

Too much locks φ, and too little leaves true slopes along the field. The measure of both is the
rate at which heat leaves a cell: across the field, or by a faster `drain`. All rates are those
of diffusion over one cell, so units and aspect ratios drop out. The drain starts as low as the
coefficients allow, and rises, with new factors each time, to what the solves then show.
"""

from collections.abc import Iterable

import numpy as np
import ufl

from apfem.fem.functions import facets_at_nodes
from apfem.fem.rule import TINY, Rule
from apfem.model.boundary import Flux
from apfem.runtime.parallel import anywhere
from apfem.schemes.relaxed.defect import phi_range, resolved_defect
from apfem.schemes.relaxed.relaxation import Load, Relaxation, Result

SLACK = 4  # by which the cap may fall short, before new factors are worth their cost
DRAIN_ACROSS = 30  # about the most that conduction across the field shows as a drain: 3 π²
# Of the drain. The full rule takes enough, by degree², to hold down the modes that the reduced one
# cannot see. The cap, by `reach`, is low enough that a cell's error locks no φ that drains so fast.
FULL, CAP = 3, 0.1
STEEP = 2 * np.pi  # slope × width over range, for a φ with two waves across the domain
WEAK = 0.1  # of φ's range. One load alone leaves slopes this uneven, and more stiffness only locks.
RINGS = 4  # of cells that count as nearby, so that a crest of φ is not taken for a weak part
MOST_BOOST = 1e3  # of the cap at one time, so that a rise into rounding overshoots but little
RETREAT = 30  # by which it then falls: two falls undo the largest rise
# The most, where the field follows the mesh. At rest 9 digits of φ stay; under a drain, which
# itself holds each line, 6.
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
    """Reaction and storage count as the conduction across the field that would drain as fast."""
    problem, stage = rule.discrete.problem, rule.discrete.terms.stage
    leaving = np.zeros_like(cells)
    if problem.reaction is not None:
        leaving += rule.cell_means(problem.reaction).clip(0)
    if stage:  # what leaks in each step adds up, so the whole run counts
        leaving += rule.cell_means(problem.capacity) / stage.duration
    return rule.rate_across.mean(axis=1, keepdims=True) + cells**2 * leaving / np.pi**2


class Stiffness:
    """Arrays have a row to a cell. `boost` raises the cap for lines that drift very slowly.

    Each piece of the domain is judged by itself, lest a larger or stronger one rule it.
    """

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, self.discrete = relaxation, relaxation.discrete
        self.comm, self._rule = self.discrete.comm, relaxation.reduced
        domain, degree = self.discrete.domain, self.discrete.degree
        self._pieces, self._cells = domain.pieces, cells_across(self._rule)
        self._reach = reach(degree * self._cells, degree, domain.is_simplicial)
        self._sides = [
            facets_at_nodes(self.discrete.V, patch.facets) > 0
            for patch in self.discrete.problem.patches
            if not isinstance(patch.condition, Flux)
        ]
        self._given = np.zeros(0)
        self._reset()

    def forget(self) -> None:
        """Too much stiffness hides the signs of that, so what one load needed must go with it."""
        self._is_outdated = True

    def begin(self, load: Load) -> None:
        given, self._given = self._given, load.given
        if self._is_outdated:
            have_changed = anywhere(self.comm, not np.array_equal(given, load.given))
            sides = self.discrete.given.nodes.values()
            vary = have_changed and self._variation_on_a_side(load.given, sides).any()
            if self._suits_one_load or (vary and anywhere(self.comm, self._drain > 0)):
                self._reset()
                self._factor(self._drain)
        self._is_outdated = False

    def _reset(self) -> None:
        self._drain, self._boost = np.zeros_like(self._cells), np.ones(self._pieces.number)
        self._is_at_limit = np.zeros(self._pieces.number, dtype=bool)
        self.is_held_back = self._suits_one_load = self._is_outdated = False

    def update(self) -> None:
        """Start from what the coefficients alone say."""
        problem, stage = self.discrete.problem, self.discrete.terms.stage
        if self._is_outdated:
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
        self._factor(self._drain)

    def rise_for(self, result: Result) -> bool:
        """Make new factors, and say so, if this result was too soft to be right."""
        pieces, is_failing = self._pieces, result.imbalance > MOST_IMBALANCE
        if is_failing.any():
            self._is_at_limit |= is_failing
            # After three falls below the start.
            self.is_held_back = bool(self._boost[is_failing].min() < RETREAT**-2.5)
            fall = np.where(is_failing, 1 / RETREAT, 1)
            return not self.is_held_back and self._boosted(fall, self._drain)
        flux_rate = self._flux_rate(result)
        drain = np.maximum(self._probed, self._source_drain(result, flux_rate))
        resolved = resolved_defect(self.relaxation, result)
        fastest = pieces.column(pieces.largest(flux_rate))
        # Values that vary along a side differ at the ends of a line by the mesh's error at
        # least. Unless they are seen to differ by more, k must not turn that into a flux.
        variation = pieces.column(
            (resolved <= 1) * self._variation_on_a_side(result.phi, self._sides)
        )
        most = np.full_like(drain, np.inf)
        np.divide(fastest * self._cells, variation, out=most, where=variation > 0)
        drain = np.minimum(drain, most)
        # Nor may the rounding of a slope, which goes with the change of φ across the field.
        phi = self._rule.in_cells(result.phi)
        rounding = ROUNDING * (np.ptp(phi, axis=1) + 1e-8 * np.abs(phi).max(axis=1))[:, None]
        drain = drain * fastest / (np.maximum(rounding * self._cap(drain), fastest) + TINY)
        drain = np.maximum(self._drain, drain - DRAIN_ACROSS * self._across)
        drain = np.where(pieces.column(self._is_at_limit), self._drain, drain)

        if self._is_soft(drain, self._drain):
            self._suits_one_load |= self._is_soft(drain, np.maximum(self._drain, self._probed))
            self._factor(drain)
            return True
        self.is_held_back = bool((self._is_at_limit & (resolved > 1)).any())
        must_rise = ~self._is_at_limit & (resolved > 1)
        if not must_rise.any():
            return False
        return self._boosted(np.where(must_rise, resolved.clip(SLACK, MOST_BOOST), 1), drain)

    def _boosted(self, factor: np.ndarray, drain: np.ndarray) -> bool:
        self._boost, self._suits_one_load = self._boost * factor, True
        self._factor(drain)
        return True

    def _is_soft(self, wanted: np.ndarray, drain: np.ndarray) -> bool:
        is_low = self._cap(wanted) > SLACK * self._cap(drain)
        return anywhere(self.comm, self._is_short() & is_low)

    def _is_short(self) -> np.ndarray:
        """Where the matrix has less than the whole conductivity, with the full rule."""
        full, reduced = self.relaxation.parts
        return ((full.held < 1).any(axis=1) | (reduced.k > 0).any(axis=1))[:, None]

    def _full(self, drain: np.ndarray) -> np.ndarray:
        """What a drain adds to the full rule's share, on a field at any angle."""
        return FULL * self.discrete.degree**2 * drain

    def _cap(self, drain: np.ndarray) -> np.ndarray:
        reduced = self._reach * (self._across + CAP * drain) + self._least_cap
        full = sum(
            np.minimum(self._alignment, np.maximum(1, condition / self._cells**2)) * rate
            for condition, rate in zip(CONDITIONS, (self._across, self._full(drain)), strict=True)
        )
        return self._pieces.column(self._boost) * np.maximum(reduced, full)

    def _factor(self, drain: np.ndarray) -> None:
        self._drain = drain
        self.relaxation.factor(
            self._alignment * (self._across + self._full(drain)), self._cap(drain)
        )
        self._probed = self._probe()

    def _probe(self) -> np.ndarray:
        """The drain 1/τ, where τ, the time that heat stays, is the solution for a unit source."""
        discrete, relaxation, rule = self.discrete, self.relaxation, self._rule
        stage = discrete.terms.stage
        if relaxation.floating or not anywhere(self.comm, self._is_short()):
            return np.zeros_like(self._cells)
        source = (discrete.problem.capacity if stage else 1) * discrete.v * discrete.terms.dx
        nodal = discrete.assembler.vector(source, discrete.V)
        tau = np.abs(rule.in_cells(relaxation.solve(Load(nodal, 0 * nodal)).phi))
        # Beside a cold wall τ is short, yet steep: nothing drains faster there than elsewhere.
        tau = self._around(tau.max(axis=1) + np.ptp(tau, axis=1) * self._cells[:, 0] / 4) + TINY
        if not stage:
            return self._cells**2 / tau
        capacity = rule.cell_means(discrete.problem.capacity)
        return self._cells**2 * capacity * (1 / tau - float(stage.rate))

    def _source_drain(self, result: Result, flux_rate: np.ndarray) -> np.ndarray:
        """Strong sources and sinks on one line need a drain too, though no heat leaves the line."""
        discrete, stage = self.discrete, self.discrete.terms.stage
        is_free = ~discrete.given.fixed
        moved = discrete.pieces.only(is_free).totals(np.abs(result.loss[is_free]))
        moved = self._pieces.column(moved / self._pieces.totals(self._rule.volumes))
        if stage:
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
        k, mean = self._rule.conductivity, self._rule.around_corners
        return (mean(k * values[:, None]) / mean(k)).max(axis=1, keepdims=True)
