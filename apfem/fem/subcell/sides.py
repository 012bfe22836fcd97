"""Fluxes and transfers that the Gauss rule integrates rightly, however narrow their features.

On each facet where a datum is rough, a polynomial with the same integrals takes its place.
"""

from collections.abc import Mapping

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from apfem.fem.subcell.adaptive import ABRUPT, TOLERANCE, Entities, Integrator, lagrange_on
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.geometry.domain import Domain, Expr
from apfem.model.boundary import Flux, Patch, Transfer, Value, has_manufactured
from apfem.model.coefficients import has_unknown
from apfem.model.problem import Problem
from apfem.runtime import native
from apfem.runtime.parallel import anywhere


class FacetPolynomials:
    """`expression` is the polynomial on rough facets. Elsewhere it is not a number."""

    def __init__(self, domain: Domain, facets: np.ndarray, degree: int) -> None:
        self._entities, self._facets = Entities(domain, facets), facets
        self._degree = degree
        self._space = domain.kept(("sides", degree), lambda: _boundary_space(domain, degree))
        # A cell may have several facets here, so each number of a facet has its own function.
        numbers = sorted(set(domain.comm.allreduce(np.unique(facets[:, 1]).tolist())))
        self.functions = {number: native.function(self._space) for number in numbers}
        for function in self.functions.values():
            function.x.array[:] = np.nan
        outward = basix.cell.facet_outward_normals(domain.mesh.basix_cell())
        normal = ufl.classes.ReferenceNormal(domain.ufl_domain)
        self.expression = self.functions[numbers[0]]
        for number in numbers[1:]:
            is_here = ufl.gt(ufl.dot(normal, ufl.as_vector(outward[number].tolist())), 0.99)
            self.expression = ufl.conditional(is_here, self.functions[number], self.expression)

    def where_rough(self, value: Expr, otherwise: Expr) -> Expr:
        return ufl.conditional(ufl.lt(abs(self.expression), 1e300), value, otherwise)

    def set(self, rows: np.ndarray, values: np.ndarray) -> None:
        """From the values at the nodes of each of these facets."""
        points = self._entities.in_cells(rows, lagrange_on(self._entities, self._degree).points)
        in_cell = self._space.ufl_element().basix_element.points
        nodes = np.abs(points.within[:, :, None] - in_cell).sum(axis=3).argmin(axis=2)
        dofs = self._space.dofmap.list[points.cells]
        for number, function in self.functions.items():
            here = self._facets[rows, 1] == number
            function.x.array[:] = np.nan
            function.x.array[dofs[here]] = 0
            function.x.array[np.take_along_axis(dofs, nodes, axis=1)[here]] = values[here]


class RoughSide:
    """`patch` has the condition to assemble, which `update` brings up to date with `data`.

    A flux is projected, which gives Galerkin's load. A transfer must stay positive, so it is
    lumped to the facet's corners, and so is its product with the ambient value.
    """

    def __init__(
        self, domain: Domain, symbols: Mapping[Expr, Expr], patch: Patch, degree: int
    ) -> None:
        given = patch.condition
        self._comm = domain.comm
        self._degree = degree if isinstance(given, Flux) else None
        if isinstance(given, Transfer):
            self.data = [given.transfer, given.transfer * given.ambient]
            self._parts = slope, gain = [FacetPolynomials(domain, patch.facets, 1) for _ in (0, 1)]
            ambient = gain.expression / ufl.max_value(slope.expression, 1e-300)
            condition: Flux | Transfer = Transfer(
                slope.where_rough(slope.expression, given.transfer),
                slope.where_rough(ambient, given.ambient),
            )
        else:
            assert isinstance(given, Flux)
            self.data = [given.flux]
            self._parts = [flux := FacetPolynomials(domain, patch.facets, degree)]
            condition = Flux(flux.where_rough(flux.expression, given.flux))
        self.patch = patch._replace(condition=condition)
        self.functions = [f for part in self._parts for f in part.functions.values()]
        facets = Entities(domain, patch.facets)
        self._integrators = [Integrator(Pointwise(domain, symbols, x), facets) for x in self.data]

    @property
    def exist(self) -> bool:
        """Whether any facets are rough."""
        return anywhere(self._comm, any(np.isfinite(x.x.array).any() for x in self.functions))

    def update(self) -> None:
        # Lumping is only of order 1, so it is for what Gauss's rule would really get wrong.
        tolerance = TOLERANCE if self._degree else ABRUPT
        rows = np.unique(np.concatenate([each.rough(tolerance) for each in self._integrators]))
        for part, integrator in zip(self._parts, self._integrators, strict=True):
            if self._degree:
                part.set(rows, integrator.projected(rows, self._degree))
            else:
                part.set(rows, integrator.lumped(rows))


def needs_integrating(problem: Problem, patch: Patch) -> bool:
    """Data that depend on φ are left alone: Newton's method needs their derivatives."""
    stated = problem.stated_on(patch.side)  # whose `incidence` is smooth
    if isinstance(stated, Value) or has_manufactured(stated) or problem.domain.is_lumped:
        return False
    data = vars(stated).values()
    return not has_unknown(data) and any(map(may_be_rough, data))


def _boundary_space(domain: Domain, degree: int) -> fem.FunctionSpace:
    """Polynomials in each cell at a side. All other cells share one set of unknowns."""
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("DG", domain.cell_name, degree, variant)
    cells = np.unique(np.vstack([domain.boundary, *domain.sides.values()])[:, 0])
    slots = np.zeros(len(domain.cells), dtype=np.int32)
    slots[cells] = 1 + np.arange(len(cells))
    dofs = element.dim * slots[:, None] + np.arange(element.dim, dtype=np.int32)
    unknowns = native.index_map(domain.comm, element.dim * (len(cells) + 1))
    return native.space(domain.mesh, element, unknowns, dofs)
