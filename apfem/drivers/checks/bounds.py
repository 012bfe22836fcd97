"""What the data do within a cell, which the Gauss points of any mesh may miss.

The problem is restated with the data's true means in the cells that they cut. For a conductivity
the harmonic and the arithmetic mean bound the truth.
"""

from collections.abc import Iterator
from copy import copy

import numpy as np
import ufl

from apfem.fem.nodes import scattered
from apfem.fem.subcell.adaptive import Entities, Integrator, lagrange_on
from apfem.fem.subcell.barriers import PASSES, Barriers, CutCells, Layer, field_in_cells
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.geometry.domain import Expr
from apfem.model.problem import Problem
from apfem.post.replica import Workspace
from apfem.runtime import native
from apfem.runtime.parallel import anywhere

MEANS = ("source", "reaction", "capacity")
SCREENED = 200  # one cell in so many is looked at first on a large grid, and 500 at least


class Bounds:
    """On a large grid a search of all cells would cost more than the solve. There it is for the
    conductivities alone, and only if a sample of the cells shows a layer.
    """

    def __init__(self, at: Workspace, system: Problem, name: str, is_large_grid: bool) -> None:
        self._at = at
        self._system = system
        self._name = name
        self._problem = at.problem
        self._domain = at.domain
        self._evaluate = at.discrete.assembler.evaluate
        self._is_large_grid = is_large_grid

    def problems(self) -> Iterator[Problem]:
        """The one that conducts best and the one that conducts worst, if they are any different."""
        best, worst = self._across()
        along_best, along_worst = self._along()
        best |= along_best
        worst |= along_worst
        means = {} if self._is_large_grid else self._means(is_plain=not best)
        if best or means:
            yield self._altered(best | means)
        if worst:
            yield self._altered(worst | means)

    def _across(self) -> tuple[dict[str, Expr], dict[str, Expr]]:
        stated = self._problem.perpendicular
        if stated.ufl_shape:  # whose means bound nothing
            return {}, {}
        barriers = self._at.discrete.data.barriers
        if barriers and barriers.exist and self._problem.is_fixed(stated):
            wider = Barriers(self._problem, self._evaluate, 4 * PASSES)  # twice as wide
            wider.update()
            return {"perpendicular": wider.conductivity}, {}
        cut = self._cut(stated)
        if not cut:
            return {}, {}
        best, worst = (self._in_cells(cut.cells, x, stated) for x in (cut.arithmetic, cut.harmonic))
        return {"perpendicular": best}, {"perpendicular": worst}

    def _along(self) -> tuple[dict[str, Expr], dict[str, Expr]]:
        problem = self._problem
        stated = problem.parallel / problem.epsilon
        cut = self._cut(stated)
        if not cut:
            return {}, {}
        best, worst = (
            {"parallel": problem.epsilon * self._in_cells(cut.cells, means, stated)}
            for means in (cut.arithmetic, cut.harmonic)
        )
        # No line crosses a layer that lies along the field, so none meets its resistance.
        layer = Layer(self._domain, cut.cells)
        conductivity = layer.spread(self._evaluate.symbols, stated)
        is_crossed = not layer.lies_along(field_in_cells(problem, self._evaluate), conductivity)
        return best, worst if is_crossed else {}

    def _means(self, is_plain: bool) -> dict[str, Expr]:
        """A source is projected, unless it may share a jump with a coefficient of the operator."""
        found = {}
        for name in reversed(MEANS):
            stated = getattr(self._problem, name)
            if stated is None or not (may_be_rough(stated) and self._problem.is_fixed(stated)):
                continue
            cells = Entities(self._domain, self._domain.cells)
            integrator = Integrator(Pointwise(self._domain, self._evaluate.symbols, stated), cells)
            rows = integrator.rough()
            if anywhere(self._domain.comm, len(rows) > 0):
                degree = self._at.discrete.degree if name == "source" and is_plain else 0
                values = integrator.projected(rows, degree) @ self._to_space(cells, degree)
                found[name] = self._in_cells(rows, values, stated, degree)
                is_plain = False
        return found

    def _cut(self, conductivity: Expr) -> CutCells | None:
        domain = self._domain
        if not (may_be_rough(conductivity) and self._problem.is_fixed(conductivity)):
            return None
        searches = [self._sample(), domain.cells] if self._is_large_grid else [domain.cells]
        for cells in searches:
            cut = CutCells(domain, self._evaluate.symbols, conductivity, cells)
            if not anywhere(domain.comm, len(cut.cells) > 0):
                return None
        return cut

    def _sample(self) -> np.ndarray:
        domain = self._domain
        count = max(domain.comm.allreduce(len(domain.cells)) / SCREENED, 500)
        return domain.cells[scattered(domain, domain.cells, count)]

    def _to_space(self, cells: Entities, degree: int) -> np.ndarray:
        element = lagrange_on(cells, degree)
        points = self._domain.polynomial_space(degree).element.interpolation_points
        return element.tabulate(0, points)[0, :, :, 0].T

    def _in_cells(
        self, cells: np.ndarray, values: np.ndarray, stated: Expr, degree: int = 0
    ) -> Expr:
        """These values in these cells, and as stated in the others."""
        space = self._domain.polynomial_space(degree)
        function = native.function(space)
        is_given = native.function(self._domain.cell_constants)
        function.x.array[space.dofmap.list[cells].ravel()] = values.ravel()
        is_given.x.array[cells] = 1
        return ufl.conditional(ufl.gt(is_given, 0.5), function, stated)

    def _altered(self, changes: dict[str, Expr]) -> Problem:
        system = copy(self._system)
        for argument, value in changes.items():
            setattr(system.members[self._name], argument, value)
        return system
