"""Name the data of which the mesh misses a part, where no second solve can make up for that."""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.checks.bounds import MEANS
from apfem.errors import Name
from apfem.fem.checks import is_positive
from apfem.fem.subcell.adaptive import Entities, Integrator, lagrange_on
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.fem.subcell.sides import needs_integrating
from apfem.geometry.domain import Expr
from apfem.geometry.mesh_check import worst_cell
from apfem.model.across import principal_values
from apfem.model.boundary import Transfer, Value
from apfem.model.coefficients import has_unknown, inputs, substituted
from apfem.model.problem import Problem
from apfem.post.replica import Workspace
from apfem.runtime.parallel import largest, sharing_errors, total

MOST_MISSED = 0.1  # of how much a datum varies. A step between two nodes misses under 0.05.
ROUNDING = 1e-9  # of a datum, or of φ if it is a value of φ, as sin(π) leaves it
TIMES = 12  # over a run, at which data that change are looked at
STRONG = 0.3  # a transfer, over the conductance of its cell
BOUNDED = {"epsilon", "parallel", "perpendicular", *MEANS}  # by `Bounds`


class Suspect(NamedTuple):
    """A datum on some cells or facets. It counts only where its mean is at least `least`."""

    name: Name
    datum: Expr
    entities: np.ndarray
    is_nodal: bool = False
    least: float = -np.inf


def unresolved_data(at: Workspace, in_cells_too: bool) -> Iterator[str]:
    for suspect in _suspects(at, in_cells_too):
        share, place = _missed(at, suspect)
        if share > MOST_MISSED:
            yield (
                f"{suspect.name}: it has a feature near {place} that is too narrow for the mesh, "
                "which the estimated error does not cover. Refine there, or put cell edges on its "
                "ends"
            )


def _suspects(at: Workspace, in_cells_too: bool) -> Iterator[Suspect]:
    """Values, which are taken at nodes, and what is neither integrated adaptively nor bounded."""
    problem = at.problem
    domain = at.domain
    for patch in problem.patches:
        side, condition, facets = patch
        is_value = isinstance(condition, Value)
        for argument, datum in vars(condition).items():
            if (is_value or has_unknown([datum])) and may_be_rough(datum):
                yield Suspect(Name(argument, side), datum, facets, is_value)
        if isinstance(condition, Transfer) and needs_integrating(problem, patch):
            # A strong one holds its whole facet, however little of that it covers.
            biot = condition.transfer / _spreading(problem)
            yield Suspect(Name("transfer", side), biot, facets, least=STRONG)
    if not in_cells_too:
        return
    for name, datum in problem.in_equation.items():
        is_bounded = name.argument in BOUNDED and problem.is_fixed(datum)
        is_bounded = is_bounded and not getattr(problem, name.argument).ufl_shape
        is_the_mesh_s_own = name.argument == "direction" and domain.follows_field
        if is_bounded or is_the_mesh_s_own or not may_be_rough(datum):
            continue
        yield Suspect(name, datum, domain.cells)
        if is_positive(name):
            # A barrier. One that φ itself makes is none: there the plain mean is right.
            peak = fem.Constant(domain.ufl_domain, largest(domain.comm, at.fluxes.state.phi))
            resistivity = 1 / substituted(datum, domain, {domain.unknown: peak})
            yield Suspect(name, resistivity, domain.cells)
    has_start = problem.is_transient and problem.initial is not problem.exact
    if has_start and may_be_rough(problem.initial):
        yield Suspect(Name("initial"), problem.initial, domain.cells, is_nodal=True)


def _spreading(problem: Problem) -> Expr:
    """The conductance per area with which a cell spreads heat from a spot: √det K over its size."""
    gradients = problem.domain.cell_gradients()
    along = problem.field.in_cell()
    across, _ = principal_values(problem.field, problem.perpendicular)
    rate = across * ufl.inner(gradients, gradients)
    rate += problem.parallel / problem.epsilon * ufl.dot(along, along)
    return ufl.sqrt(across * rate)


def _missed(at: Workspace, suspect: Suspect) -> tuple[float, str]:
    """The share of the datum's variation that its samples miss, and where they miss most."""
    domain = at.domain
    comm = domain.comm
    end = float(at.discrete.time)
    datum = substituted(
        suspect.datum, domain, {domain.unknown: at.fluxes.phi, **at.discrete.others}
    )
    time = fem.Constant(domain.ufl_domain, end)
    entities = Entities(domain, suspect.entities)
    values = Pointwise(domain, {domain.time: time}, datum)
    is_changing = at.problem.is_transient and domain.time in inputs([datum])
    times = np.linspace(end / TIMES, end, TIMES) if is_changing else [end]
    level = largest(comm, np.abs(at.fluxes.state.phi))
    sizes = entities.sizes()
    missed = np.zeros(len(entities))
    variation = 1e-300
    for t in [0.0] if suspect.name == Name("initial") else times:
        time.value = t
        seen, true = _means(at, values, entities, suspect.is_nodal)
        mean = total(comm, sizes * true) / total(comm, sizes)
        rounding = ROUNDING * (level if suspect.is_nodal else abs(mean))
        missed += np.where(true >= suspect.least, sizes * np.abs(true - seen), 0)
        variation += total(comm, sizes * (np.abs(true - mean) + rounding)) / 2
    _, place = worst_cell(domain, entities.cells, missed)
    return total(comm, missed) / variation, place


def _means(
    at: Workspace, values: Pointwise, entities: Entities, is_nodal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Over each entity: as the solve's own samples give it, and as it is."""
    points, weights = basix.make_quadrature(entities.shape, at.discrete.terms.quadrature)
    if is_nodal:
        element = lagrange_on(entities, at.discrete.degree)
        weights = weights @ element.tabulate(0, points)[0, :, :, 0]
        points = element.points
    with sharing_errors(entities.comm):
        samples = values(entities.in_cells(np.arange(len(entities)), points)).values
    seen = np.nan_to_num(samples, posinf=0, neginf=0) @ weights / weights.sum()
    integrator = Integrator(values, entities)
    true = seen.copy()
    rows = integrator.rough()
    true[rows] = np.nan_to_num(integrator.means(rows), posinf=0, neginf=0)
    return seen, true
