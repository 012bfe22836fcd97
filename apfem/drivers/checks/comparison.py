"""The distance from a solution to a reference solution, as an estimate of its error."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apfem.drivers.checks.reference_solution import on_nodes_of, space_of
from apfem.drivers.checks.references import Reference
from apfem.drivers.chosen_steps import CONSTANT, FADED
from apfem.fem.resample import Space, detail_by_axis, spread_by_cell
from apfem.geometry.domain import length, magnitude
from apfem.geometry.pieces import FAINTEST
from apfem.post.assessment import Estimate
from apfem.post.figures import Figures, measured
from apfem.post.solution import Solution
from apfem.runtime.parallel import largest, spread, total

UNEXPLAINED = 1e-3  # of an error: less detail than this does not show where the error comes from
IDLE = 1e-6  # of the φ that a drive would raise, below which it has raised none
CANCELLED = 1e-5  # of the flow inside: what quadrature leaves of sources that add up to nothing
FALLEN = 2 / 3  # halved cells leave half of an error of first order, and this has a margin


class Errors(NamedTuple):
    """`nodal` is in the unit of φ."""

    estimate: Estimate
    nodal: np.ndarray

    def merged(self, other: "Errors") -> "Errors":
        """The greater of each."""
        ours = self.estimate
        theirs = other.estimate
        figures = {
            name: max(ours.figures.get(name, 0), theirs.figures.get(name, 0))
            for name in ours.figures | theirs.figures
        }
        estimate = Estimate(max(ours.phi, theirs.phi), max(ours.flux, theirs.flux), figures)
        return Errors(estimate, np.maximum(self.nodal, other.nodal))

    def with_figures(self, least: Mapping[str, float]) -> "Errors":
        return self.merged(Errors(Estimate(0, 0, least), self.nodal))


class Scales:
    """A solution's figures, and the scales against which its errors are measured."""

    def __init__(self, solution: Solution, figures: Figures | None) -> None:
        self.solution = solution
        self.comm = solution.domain.comm
        self._asked = figures
        self.figures = measured(solution, figures)
        self.pieces = solution.domain.pieces_of_nodes(solution.degree)
        self.level = max(abs(solution.min), abs(solution.max))

    def values_of(self, other: Solution) -> dict[str, float]:
        return {name: figure.value for name, figure in measured(other, self._asked).items()}

    def range_beside(self, other: Solution) -> float:
        """The range of φ. A constant φ is measured against its size."""
        ranges = self.solution.max - self.solution.min, other.max - other.min
        extent = next((x for x in ranges if x > CONSTANT * self.level), self.level)
        return max(extent, IDLE * self._driven)

    def ranges_of_pieces(self, other: Solution) -> np.ndarray:
        """The same for each piece, lest one with a wide range hide the errors of another."""
        ours = self.solution.state.phi
        pieces = self.pieces
        extents = levels = pieces.largest(np.abs(ours))
        for phi in on_nodes_of(self.solution, other), ours:
            ranges = pieces.spreads(phi)
            extents = np.where(ranges > CONSTANT * levels, ranges, extents)
        return extents.clip(max(IDLE * self._driven, FAINTEST * self.level))

    @cached_property
    def flux_scales(self) -> tuple[float, float]:
        """The mean flux over the sides that it may cross, and one that noise cannot reach."""
        at = self.solution.workspace()
        terms = at.discrete.terms
        integral = at.discrete.assembler.scalar
        volume = integral(1 * terms.dx)
        area = sum(integral(1 * terms.on_facets(p.side, p.facets)) for p in at.problem.patches)
        typical = integral(length(at.fluxes.J) * terms.dx) / volume * area / 2
        conductance = integral(terms.most_across * terms.dx) * (area / volume) ** 2
        conductance += total(self.comm, np.abs(at.discrete.level().sinks()))
        is_constant = spread(self.comm, self.solution.state.phi) <= CONSTANT * self.level
        return typical, (1e-4 if is_constant else 1e-10) * self.level * conductance

    @cached_property
    def _driven(self) -> float:
        """About the range of φ that would stop the drive. Without a divergence it raises none."""
        at = self.solution.workspace()
        problem = at.problem
        terms = at.discrete.terms
        if problem.drive is None:
            return 0.0
        slope = length(problem.field.across(problem.drive)) / terms.least_across
        slope += magnitude(problem.field.along(problem.drive)) / terms.conductivity
        # The harmonic mean, since one poor conductor would rule any other.
        integral = at.discrete.assembler.scalar
        flux = integral(length(problem.drive) * terms.dx)
        conductance = integral(length(problem.drive) / (slope + 1e-300) * terms.dx)
        extent = max(spread(self.comm, at.at_nodes(x)) for x in at.domain.position)
        return extent * flux / (conductance + 1e-300)


class Comparison:
    """Of a solution with `other`, that of a reference. It is also an `Indicator` of the error.

    `values` has the other's figures, and `scales` the range of φ in each piece.
    """

    def __init__(self, own: Scales, other: Solution, reference: Reference) -> None:
        self.other = other
        self.reference = reference
        self._own = own
        self._weight = reference.weight
        self._is_finer = reference.is_finer
        self._solution = own.solution
        extent = own.range_beside(other)
        control = other.state.control
        least = max(FADED * control.peak[other.parts.index(other)] if control else 0, 1e-300)
        self.scale = max(extent, least)
        self.scales = np.array([self.scale])
        self.values = own.values_of(other)
        nodal, worst = self._nodal_errors()
        share = worst / self.scale
        if own.pieces.number > 1:
            self.scales = own.ranges_of_pieces(other).clip(least)
            with np.errstate(over="ignore"):
                share = float(np.max(own.pieces.largest(nodal) / self.scales))
        flux = self._flux_error(self.scale / (extent or self.scale))
        figures = self._figure_errors(self.values)
        self.estimate = Estimate(min(share, 1e300), flux, figures)
        self.errors = Errors(self.estimate, nodal)

    def _nodal_errors(self) -> tuple[np.ndarray, float]:
        """They are measured at the nodes of the coarser of the two."""
        solution = self._solution
        other = self.other
        if self._is_finer:
            given = solution.workspace().discrete.given
            theirs = np.where(given.fixed, given.values(), on_nodes_of(solution, other))
            gap = solution.state.phi - theirs
            on_own_nodes = gap
        else:
            gap = on_nodes_of(other, solution) - other.state.phi
            on_own_nodes = space_of(other).transfer(gap, space_of(solution))
        worst = largest(self._own.comm, np.abs(gap))
        return self._weight * np.abs(on_own_nodes), self._weight * worst

    def _flux_error(self, faded: float) -> float:
        ours = self._solution.boundary_flux
        theirs = self.other.boundary_flux
        gap = max(abs(ours[side] - theirs[side]) for side in ours)
        scale = max(map(abs, ours.values()))
        if gap > 1e-3 * scale:
            typical, rounding = self._own.flux_scales
            # Totals that fall with the cells' size may all be zero. Their scale is the flow inside.
            their_scale = max(map(abs, theirs.values()))
            finer, coarser = (their_scale, scale) if self._is_finer else (scale, their_scale)
            may_be_zero = finer <= FALLEN * coarser or max(finer, coarser) < CANCELLED * typical
            scale = max(scale, typical * (1 if may_be_zero else 1e-6), rounding)
        return min(self._weight * gap / (faded * scale + 1e-300), 1e300)

    def _figure_errors(self, theirs: Mapping[str, float]) -> dict[str, float]:
        """A figure that the other lacks, such as a faint target's power, counts as zero there."""
        gaps = {name: abs(x.value - theirs.get(name, 0)) for name, x in self._own.figures.items()}
        weight = self.reference.figure_weight
        return {name: weight * gap for name, gap in gaps.items() if math.isfinite(gap)}

    def by_axis(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the coarser grid's cells on an axis, and the share of φ that each misses."""
        fine = self.other if self._is_finer else self._solution
        coarse = self._solution if self._is_finer else self.other
        edges, detail = detail_by_axis(fine.state.phi, space_of(fine), space_of(coarse), name)
        return edges, detail / self.scale

    def by_cell(self) -> np.ndarray:
        """The share of φ that each of the solution's cells misses."""
        higher = Space(self._solution.domain, self._solution.degree + 1)
        ours = space_of(self._solution).transfer(self._solution.state.phi, higher)
        theirs = space_of(self.other).transfer(self.other.state.phi, higher)
        return spread_by_cell(ours - theirs, higher) / self.scales[higher.domain.pieces.of]
