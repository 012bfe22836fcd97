"""Plain elements with the true conductivity, as `standard`, but without its rounding.

It has no rule against locking, and so cannot mistake a real slope along the field for the mesh's
error. On a smooth field a high degree does not lock, which makes it a check on `relaxed`.
"""

import warnings
from dataclasses import replace

import numpy as np

from apfem.errors import AccuracyWarning
from apfem.fem.discretization import Discretization
from apfem.fem.state import State
from apfem.linalg.options import Options
from apfem.schemes.relaxed import flux_state
from apfem.schemes.relaxed.defect import phi_range
from apfem.schemes.relaxed.relaxation import Load, Relaxation, Result
from apfem.schemes.relaxed.stiffness import cells_across, rate_across
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

# The most by which the matrix's fastest rate, over one cell, exceeds its slowest, over the domain.
# With the 30-fold spread within an element of degree 5, the factors keep two digits.
CONDITION = 1e13
SETTLED = 1e-5  # of the range of φ and of the flow, as the change in one step
DIRECTIONS, MOST_RESTARTS = 25, 4  # about one for each node across the lines, on a small grid


class Galerkin(Scheme):
    name = "galerkin"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.relaxation = Relaxation(discrete, options)

    def set_up(self, floating: bool) -> None:
        self.relaxation.update(floating)
        cells = cells_across(self.relaxation.reduced)
        cap = CONDITION / cells**2 * rate_across(self.relaxation.reduced, cells)
        self.relaxation.factor(2 * cap, cap)  # the full rule takes all

    def solve(self, floating: bool) -> State:
        load = self.relaxation.load()
        result = self.relaxation.solve(load)
        for _ in range(min(self.settings.max_iterations // DIRECTIONS, MOST_RESTARTS)):
            if self._is_settled(result):
                break
            result = self.relaxation.solve(load, self._extrapolated(result))
        state = flux_state(self.name, self.relaxation, load, result)
        if self._is_settled(result):
            return state
        doubt = "'galerkin' has not reached the true anisotropy"
        message = f"{doubt}, so the answer may be far off. Use the scheme 'auto'"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
        return replace(state, doubt=doubt)

    def _is_settled(self, result: Result) -> bool:
        """Between two held sides the flux may go on growing, while φ stays as it is."""
        pieces, relaxation = self.discrete.pieces, self.relaxation
        growth = relaxation.full.loss(result.flows[0].j - result.earlier[0].j)
        sides = self.discrete.given.nodes.values()
        through_sides = sum(np.abs(pieces.only(x).totals(growth[x])) for x in sides)
        flow = pieces.totals(np.abs(result.loss) + np.abs(relaxation.loss_across(result.phi)))
        is_still = pieces.spreads(result.change) <= SETTLED * phi_range(pieces, result.phi)
        return bool((is_still & (through_sides <= SETTLED * flow)).all())

    def _extrapolated(self, result: Result) -> np.ndarray:
        """The flux to which the steps lead, by conjugate residuals.

        Lines that drift slowly need thousands of steps, but have only a few such slow modes.
        """
        part, pieces = self.relaxation.parts[0], self.discrete.domain.pieces
        weights = part.rule.volumes / part.r
        nothing = Load(0 * result.phi, 0 * result.phi)

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return pieces.column(pieces.totals(weights * a * b))

        def increase(carried: np.ndarray, slope: np.ndarray) -> np.ndarray:
            """Of the carried flux, in one step."""
            return (1 - part.held) * part.r * slope - part.held * carried

        flow = result.flows[0]
        carried = flow.j - part.r * flow.slope
        residual, basis = increase(carried, flow.slope), list[tuple[np.ndarray, np.ndarray]]()
        for _ in range(DIRECTIONS):
            direction = residual
            slope = self.relaxation.solve(nothing, direction, steps=1).flows[0].slope
            image = -increase(direction, slope)
            for earlier, its_image in basis:
                overlap = dot(image, its_image)
                direction, image = direction - overlap * earlier, image - overlap * its_image
            size = dot(image, image) ** 0.5 + 1e-300
            basis.append((direction / size, image / size))
            step = dot(residual, image) / size
            carried, residual = carried + step * basis[-1][0], residual - step * basis[-1][1]
        return carried
