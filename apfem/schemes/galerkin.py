"""Plain elements with the true conductivity, as `standard`, but without its rounding.

It has no rule against locking, and so cannot mistake a real slope along the field for the mesh's
error. On a smooth field a high degree does not lock, which makes it a check on `relaxed`.
"""

import warnings
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from apfem.errors import AccuracyWarning
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.linalg.options import Options
from apfem.schemes.relaxed import flux_state
from apfem.schemes.relaxed.defect import phi_range
from apfem.schemes.relaxed.relaxation import Relaxation, Result, SampledLoad
from apfem.schemes.relaxed.stiffness import cells_across, rate_across
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings

# The most by which the matrix's fastest rate, over one cell, exceeds its slowest, over the domain.
# With the 30-fold spread within an element of degree 5, the factors keep two digits.
CONDITION = 1e13
SETTLED = 1e-5  # of the range of φ and of the flow, as the change in one step
DIRECTIONS = 25  # about one for each node across the lines, on a small grid
MOST_RESTARTS = 4


class Galerkin(Scheme):
    name = "galerkin"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.relaxation = Relaxation(discrete, options)

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        return GalerkinOperator(self, problem)


class GalerkinOperator(Operator[Galerkin]):
    def __init__(self, scheme: Galerkin, problem: LinearProblem) -> None:
        super().__init__(scheme, problem)
        self._relaxation = relaxation = scheme.relaxation
        relaxation.update(problem)
        cells = cells_across(relaxation.reduced)
        cap = CONDITION / cells**2 * rate_across(relaxation.reduced, cells)
        relaxation.factor(2 * cap, cap)  # the full rule takes all

    def _solve(self, load: Load, transpose: bool) -> State:
        relaxation = self._relaxation
        sampled = relaxation.sampled(load)
        result = relaxation.solve(sampled, transpose=transpose)
        for _ in range(min(self.scheme.settings.max_iterations // DIRECTIONS, MOST_RESTARTS)):
            if self._is_settled(result):
                break
            start = self._extrapolated(result, transpose)
            result = relaxation.solve(sampled, start, transpose=transpose)
        state = flux_state(self.scheme.name, relaxation, sampled, result)
        if self._is_settled(result):
            return state
        caveat = "'galerkin' has not reached the true anisotropy"
        message = f"{caveat}, so the answer may be far off. Use the scheme 'auto'"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
        return replace(state, caveat=caveat)

    def _matrices(self) -> dict[str, PETSc.Mat]:
        return self._relaxation.matrices()

    def _is_settled(self, result: Result) -> bool:
        """Between two sides with values the flux may go on growing, while φ stays as it is."""
        discrete, relaxation = self.problem.discrete, self._relaxation
        pieces = discrete.pieces
        growth = relaxation.full.divergence(result.flows[0].j - result.earlier[0].j)
        sides = discrete.given.nodes.values()
        through_sides = sum(np.abs(pieces.only(x).totals(growth[x])) for x in sides)
        flow = pieces.totals(np.abs(result.loss) + np.abs(relaxation.loss_across(result.phi)))
        is_still = pieces.spreads(result.change) <= SETTLED * phi_range(pieces, result.phi)
        return bool((is_still & (through_sides <= SETTLED * flow)).all())

    def _extrapolated(self, result: Result, transpose: bool) -> np.ndarray:
        """The flux to which the steps lead, by conjugate residuals.

        Lines that drift slowly need thousands of steps, but have only a few such slow modes.
        """
        relaxation = self._relaxation
        part = relaxation.parts[0]
        pieces = self.problem.discrete.domain.pieces
        weights = part.rule.volumes / part.r
        no_load = SampledLoad(np.zeros_like(result.phi), np.zeros_like(result.phi))

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return pieces.column(pieces.totals(weights * a * b))

        def increase(carried: np.ndarray, slope: np.ndarray) -> np.ndarray:
            """Of the carried flux, in one step."""
            return (1 - part.share) * part.r * slope - part.share * carried

        flow = result.flows[0]
        carried = flow.j - part.r * flow.slope
        residual = increase(carried, flow.slope)
        basis: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(DIRECTIONS):
            direction = residual
            slope = relaxation.solve(no_load, direction, 1, transpose).flows[0].slope
            image = -increase(direction, slope)
            for earlier, its_image in basis:
                overlap = dot(image, its_image)
                direction = direction - overlap * earlier
                image = image - overlap * its_image
            size = dot(image, image) ** 0.5 + 1e-300
            direction, image = direction / size, image / size
            basis.append((direction, image))
            step = dot(residual, image)
            carried = carried + step * direction
            residual = residual - step * image
        return carried
