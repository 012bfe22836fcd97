"""A jump of the conductivity across the field that lies along the field, and cuts the cells.

Heat must cross such a layer, so its resistance is what counts. But Gauss's rule averages the
conductivity, and φ, which must stay constant along the lines, cannot bend within a cell. So a
barrier that is thinner than several cells would vanish. Here its resistivity is spread over the
cells beside it: the resistance stays, and the mesh can follow φ.

That is exact only where nothing flows along the layer but by the field, and so only in 2D.
"""

from collections.abc import Mapping

import basix
import numpy as np
import ufl

from apfem.fem.evaluator import Evaluator
from apfem.fem.functions import assign, from_values, nodal_sum
from apfem.fem.subcell.adaptive import ABRUPT, Entities, Integrator
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import has_unknown
from apfem.model.problem import Problem
from apfem.runtime import native
from apfem.runtime.parallel import anywhere, total

LEAST_CONTRAST = 1.01  # of a cell's arithmetic mean to its harmonic one, for it to count as cut
PASSES = 2  # of averaging, to a deviation of 0.8 cells. Half of that loses 20 % of a resistance.
MOST_ACROSS = 0.05  # sin² of the angle between layer and field. The averaging itself leaves 0.01.


class CutCells:
    """The cells in which a conductivity jumps, with its two means there."""

    def __init__(
        self, domain: Domain, symbols: Mapping[Expr, Expr], conductivity: Expr, cells: np.ndarray
    ) -> None:
        entities = Entities(domain, cells)
        direct, inverse = (
            Integrator(Pointwise(domain, symbols, x), entities)
            for x in (conductivity, 1 / conductivity)
        )
        rows = np.union1d(direct.rough(ABRUPT), inverse.rough(ABRUPT))
        arithmetic, harmonic = direct.means(rows), 1 / inverse.means(rows)
        is_cut = arithmetic > LEAST_CONTRAST * harmonic
        self.cells = cells[rows[is_cut]]
        self.arithmetic, self.harmonic = arithmetic[is_cut], harmonic[is_cut]


class Layer:
    """The cut cells and those round them, over which a resistivity is spread."""

    def __init__(self, domain: Domain, cut: np.ndarray, passes: int = PASSES) -> None:
        self._domain, self._passes, self._vertices = domain, passes, domain.space(1)
        self.cells = cut
        for _ in range(passes + 1):
            is_near = self._at_corners(self._summed(1.0), domain.cells).any(axis=1)
            self.cells = domain.cells[is_near]

    def spread(self, symbols: Mapping[Expr, Expr], resistivity: Expr) -> np.ndarray:
        """At the vertices. Each pass is a mean that is weighted by the vertices' hat functions."""
        domain, hats = self._domain, self._vertices.ufl_element().basix_element
        points, weights = basix.make_quadrature(domain.mesh.basix_cell(), 2)
        table = hats.tabulate(0, points)[0, :, :, 0]
        mass = table.T * weights @ table
        cells = Entities(domain, self.cells)
        sizes = cells.sizes()[:, None]
        volumes = self._summed(sizes * mass.sum(axis=1)) + 1e-300

        integrator = Integrator(Pointwise(domain, symbols, resistivity), cells)
        moments = integrator.moments(np.arange(len(self.cells)), hats)
        for _ in range(self._passes):
            values = self._summed(sizes * moments) / volumes
            moments = self._at_corners(values, self.cells) @ mass
        return values

    def lies_along(self, field: np.ndarray, values: np.ndarray) -> bool:
        """Whether values at the vertices change but little along a field in the cells' axes."""
        domain, hats = self._domain, self._vertices.ufl_element().basix_element
        slopes = hats.tabulate(1, domain.vertices.mean(axis=0, keepdims=True))[1:, 0, :, 0]
        gradients = np.log(self._at_corners(values, self.cells)) @ slopes.T
        field = field[self.cells]
        field = field / (np.linalg.norm(field, axis=1, keepdims=True) + 1e-300)
        along = total(domain.comm, (field * gradients).sum(axis=1) ** 2)
        return along < MOST_ACROSS * total(domain.comm, gradients**2)

    def _summed(self, at_corners: np.ndarray | float) -> np.ndarray:
        return nodal_sum(self._vertices, self._vertices.dofmap.list[self.cells], at_corners)

    def _at_corners(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return from_values(self._vertices, values).x.array[self._vertices.dofmap.list[cells]]


class Barriers:
    """`conductivity` is the one to assemble, which `update` brings up to date with `data`."""

    def __init__(self, problem: Problem, evaluate: Evaluator, passes: int = PASSES) -> None:
        self._problem, self._evaluate, self._passes = problem, evaluate, passes
        domain = problem.domain
        self._resistivity = native.function(domain.space(1))
        self._is_spread = native.function(domain.cell_constants)
        self.functions = [self._resistivity, self._is_spread]
        self.data = [problem.perpendicular, problem.field.b]
        self.conductivity = ufl.conditional(
            ufl.gt(self._is_spread, 0.5), 1 / self._resistivity, problem.perpendicular
        )

    @property
    def exist(self) -> bool:
        return anywhere(self._problem.domain.comm, self._is_spread.x.array > 0)

    def update(self) -> None:
        domain, conductivity = self._problem.domain, self._problem.perpendicular
        symbols = self._evaluate.symbols
        self._is_spread.x.array[:] = 0
        cut = CutCells(domain, symbols, conductivity, domain.cells).cells
        if not anywhere(domain.comm, len(cut) > 0):
            return
        layer = Layer(domain, cut, self._passes)
        resistivity = layer.spread(symbols, 1 / conductivity)
        if layer.lies_along(field_in_cells(self._problem, self._evaluate), resistivity):
            assign(self._resistivity, resistivity)
            self._is_spread.x.array[layer.cells] = 1


def field_in_cells(problem: Problem, evaluate: Evaluator) -> np.ndarray:
    centre = problem.domain.vertices.mean(axis=0, keepdims=True)
    return evaluate(problem.field.in_cell(), centre)[:, 0]


def may_have_barriers(problem: Problem) -> bool:
    """A cut mesh and an aligned grid follow the field, so φ can bend at any of their lines."""
    domain, conductivity = problem.domain, problem.perpendicular
    is_known = not has_unknown([conductivity, problem.field.b])
    is_plane = domain.dim == 2 and not conductivity.ufl_shape
    return is_plane and problem.field.crosses_mesh and is_known and may_be_rough(conductivity)
