"""Whether a problem's `exact` meets the condition on each side. If not, it is no solution."""

import warnings
from collections.abc import Iterator
from functools import cached_property

import basix
import numpy as np
import ufl

from apfem.errors import AccuracyWarning, Name
from apfem.fem.discretization import Discretization
from apfem.fem.functions import side_nodes
from apfem.fem.point import Point
from apfem.geometry.domain import WHOLE_BOUNDARY, Expr, among, length
from apfem.geometry.elements import lagrange
from apfem.model.across import principal_values
from apfem.model.boundary import Condition, Flux, Patch, Transfer, Value, has_manufactured
from apfem.model.flux import at_exact, exact_conduction, exact_outflow
from apfem.model.sampled import sampled_in
from apfem.post.solution import Solution
from apfem.runtime.parallel import anywhere, largest, spread

ROUNDING = 1e-6  # of the range of φ, or of the flux that this range drives across the domain
NEGLIGIBLE = 0.1  # of the solution's own error


def warn_if_violated(solution: Solution, discrete: Discretization) -> None:
    if discrete.problem.exact is None:
        return
    size = max(abs(solution.min), abs(solution.max))
    scale = max(solution.max - solution.min, ROUNDING * size, 1e-100)
    sides = _Sides(discrete, scale)
    with discrete.at(solution.state.point or Point()):
        misfits = [(patch, sides.misfit(patch)) for patch in sides.patches()]
    for patch, misfit in misfits:
        if misfit > ROUNDING and misfit > NEGLIGIBLE * _mean_error(solution) / scale:
            warnings.warn(_message(patch, misfit), AccuracyWarning, stacklevel=5)


def _mean_error(solution: Solution) -> float:
    """The root mean square, which has the error between the nodes too."""
    return solution.true_errors.l2_norm / solution.integrate(1) ** 0.5


def _message(patch: Patch, misfit: float) -> str:
    kind = "value" if isinstance(patch.condition, Value) else "flux"
    amount = f"by {misfit:.1e}" if misfit < 0.01 else f"by {min(misfit, 1):.0%} or more"
    return (
        f"{Name('exact')}: it violates the condition on the side {patch.side}, whose {kind} it "
        f"misses {amount}, so the error against it may not tend to 0. To take the {kind} from "
        f'it, set {Name(kind, patch.side)} = "manufactured"'
    )


class _Sides:
    """Values are compared at vertices and fluxes at the centres of facets, where a polygon is
    nearest to the curve that it stands for."""

    def __init__(self, discrete: Discretization, scale: float) -> None:
        self._discrete = discrete
        self._problem = discrete.stated
        self._domain = domain = discrete.domain
        self._scale = scale
        facets = basix.topology(domain.mesh.basix_cell())[-2]
        self._centres = np.array([domain.vertices[facet].mean(axis=0) for facet in facets])
        self._zero = Flux(ufl.zero())

    def patches(self) -> Iterator[Patch]:
        """Those that were not manufactured, and the sides that have no condition."""
        domain, stated = self._domain, self._problem.patches
        yield from (x for x in stated if not has_manufactured(self._problem.stated_on(x.side)))
        taken = [patch.facets for patch in stated]
        for side, facets in [*domain.sides.items(), (WHOLE_BOUNDARY, domain.boundary)]:
            is_free = among(facets, domain.boundary)
            for others in taken:
                is_free &= ~among(facets, others)
            if anywhere(domain.comm, is_free):
                taken.append(facets)
                yield Patch(side, self._zero, facets[is_free])

    def misfit(self, patch: Patch) -> float:
        if isinstance(patch.condition, Value):
            return self._of_value(patch.condition.value, patch.facets)
        return self._of_flux(patch.condition, patch.facets)

    def _of_value(self, value: Expr, facets: np.ndarray) -> float:
        if value is self._problem.exact:
            return 0.0
        element = lagrange(self._domain.cell_name, 1)
        cells, wanted = side_nodes(element, facets)
        evaluate = self._discrete.assembler.evaluate
        given, exact = (
            evaluate.on_side(x, element.basix_element.points, cells, wanted)[wanted]
            for x in (value, self._problem.exact)
        )
        return self._largest(np.abs(given - exact)) / self._scale

    def _of_flux(self, condition: Condition, facets: np.ndarray) -> float:
        problem = self._problem
        outflow, along, across, noise = self._at_centres(self._exact_fluxes, facets).T
        if condition is not self._zero:
            stated = at_exact(problem, self._discrete.terms.outflow(condition, problem.exact))
            outflow = outflow - self._at_centres(stated, facets)
        for term in problem.terms:
            if term.side:
                own = at_exact(problem, term.outflow(self._domain, problem.exact))
                is_on = among(facets, self._domain.facets(term.side))
                outflow = outflow - np.where(is_on, self._at_centres(own, facets), 0)
        conductance = across / self._extent
        if isinstance(condition, Transfer):
            conductance += self._at_centres(at_exact(problem, condition.transfer), facets)
        with np.errstate(all="ignore"):
            typical = np.abs(along) + conductance * self._scale
            return self._largest((np.abs(outflow) - noise) / typical)

    @cached_property
    def _exact_fluxes(self) -> Expr:
        """J·n, its part along the field, the conductivity across, and the noise of that part."""
        problem, domain = self._problem, self._domain
        incidence = ufl.dot(problem.field.b, domain.normal)
        _, across = principal_values(problem.field, problem.perpendicular)
        noise = ufl.zero()
        if sampled_in(problem.exact):  # whose slopes are differences
            slope = ROUNDING * length(domain.grad(problem.exact))
            noise = problem.parallel / problem.epsilon * slope * abs(incidence)
        fluxes = [exact_outflow(problem), exact_conduction(problem) * incidence, across, noise]
        return at_exact(problem, ufl.as_vector(fluxes))

    @cached_property
    def _extent(self) -> float:
        domain = self._domain
        cells = domain.boundary[:, 0]
        corners = domain.coordinates_in(cells, domain.vertices).reshape(-1, domain.dim)
        return max(spread(domain.comm, x) for x in domain.position_of(corners).T)

    def _at_centres(self, expression: Expr, facets: np.ndarray) -> np.ndarray:
        cells, rows = np.unique(facets[:, 0], return_inverse=True)
        wanted = np.zeros((len(cells), len(self._centres)), dtype=bool)
        wanted[rows, facets[:, 1]] = True
        evaluate = self._discrete.assembler.evaluate
        return evaluate.on_side(expression, self._centres, cells, wanted)[rows, facets[:, 1]]

    def _largest(self, misfits: np.ndarray) -> float:
        """An exact solution may have no value at a point, as at a singular corner."""
        return largest(self._domain.comm, np.nan_to_num(misfits, posinf=0))
