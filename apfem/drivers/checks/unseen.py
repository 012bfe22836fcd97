"""Name the data of which the mesh misses a part, where no second solve can make up for that."""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.checks.bounds import MEANS
from apfem.fem.checks import POSITIVE
from apfem.fem.subcell.adaptive import Entities, Integrator, lagrange_on
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.fem.subcell.sides import needs_integrating
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Expr
from apfem.model.boundary import Transfer, Value
from apfem.model.coefficients import inputs, substituted
from apfem.model.problem import Problem
from apfem.post.replica import Workspace
from apfem.runtime.parallel import largest, sharing_errors, total

MOST_MISSED = 0.1  # of how much a datum varies. A step between two nodes misses under 0.05.
ROUNDING = 1e-9  # of a datum, or of φ if it is a value of φ, as sin(π) leaves it
TIMES = 12  # over a run, at which data that change are looked at
STRONG = 0.3  # a transfer, over the conductance of its cell
BOUNDED = {*POSITIVE, *(f"equation.{name}" for name in MEANS)}


class Suspect(NamedTuple):
    """A datum on some cells or facets. It counts only where its mean is at least `least`."""

    key: str
    datum: Expr
    entities: np.ndarray
    is_nodal: bool = False
    least: float = -np.inf


def unseen_data(at: Workspace, in_cells_too: bool) -> Iterator[str]:
    for suspect in _suspects(at, in_cells_too):
        share, place = _missed(at, suspect)
        if share > MOST_MISSED:
            yield (
                f"{suspect.key}: it has a feature near {place} that is too narrow for the mesh, "
                "which the estimated error does not cover. Refine there, or put cell edges on its "
                "ends"
            )


def _suspects(at: Workspace, in_cells_too: bool) -> Iterator[Suspect]:
    """Values, which are taken at nodes, and what is neither integrated adaptively nor bounded."""
    problem, domain = at.problem, at.domain
    for patch in problem.patches:
        side, condition, facets = patch
        is_value = isinstance(condition, Value)
        for name, datum in vars(condition).items():
            if (is_value or domain.unknown in inputs([datum])) and may_be_rough(datum):
                yield Suspect(f"boundary.{side}.{name}", datum, facets, is_value)
        if isinstance(condition, Transfer) and needs_integrating(problem, patch):
            # A strong one holds its whole facet, however little of that it covers.
            biot = condition.transfer / _spreading(problem)
            yield Suspect(f"boundary.{side}.transfer", biot, facets, least=STRONG)
    if not in_cells_too:
        return
    for key, datum in problem.data.items():
        is_bounded = key in BOUNDED and not inputs([datum]) & {domain.time, domain.unknown}
        is_used = not key.startswith(("boundary", "equation.exact"))
        is_used &= not (key.startswith("field") and isinstance(domain, ContourMesh))  # its own
        if is_used and not is_bounded and may_be_rough(datum):
            yield Suspect(key, datum, domain.cells)
            if key in POSITIVE:
                # A barrier. One that φ itself makes is none: there the plain mean is right.
                peak = fem.Constant(domain.ufl_domain, largest(domain.comm, at.fluxes.state.phi))
                resistivity = 1 / substituted(datum, domain, {domain.unknown: peak})
                yield Suspect(key, resistivity, domain.cells)
    if problem.time and may_be_rough(problem.initial) and problem.initial is not problem.exact:
        yield Suspect("time.initial", problem.initial, domain.cells, is_nodal=True)


def _spreading(problem: Problem) -> Expr:
    """The conductance per area with which a cell spreads heat from a spot: √det K over its size."""
    gradients, along = problem.domain.cell_gradients(), problem.field.in_cell()
    across = problem.perpendicular
    rate = across * ufl.inner(gradients, gradients)
    rate += problem.parallel / problem.epsilon * ufl.dot(along, along)
    return ufl.sqrt(across * rate)


def _missed(at: Workspace, suspect: Suspect) -> tuple[float, str]:
    """The share of the datum's variation that its samples miss, and where they miss most."""
    domain, comm, end = at.domain, at.domain.comm, float(at.discrete.time)
    datum = substituted(suspect.datum, domain, {domain.unknown: at.fluxes.phi})
    time, entities = fem.Constant(domain.ufl_domain, end), Entities(domain, suspect.entities)
    values = Pointwise(domain, {domain.time: time}, datum)
    is_changing = at.problem.time and domain.time in inputs([datum])
    times = np.linspace(end / TIMES, end, TIMES) if is_changing else [end]
    level = largest(comm, np.abs(at.fluxes.state.phi))
    sizes, missed, variation = entities.sizes(), np.zeros(len(entities)), 1e-300
    for time.value in [0.0] if suspect.key == "time.initial" else times:
        seen, true = _means(at, values, entities, suspect.is_nodal)
        mean = total(comm, sizes * true) / total(comm, sizes)
        rounding = ROUNDING * (level if suspect.is_nodal else abs(mean))
        missed += sizes * np.abs(true - seen) * (true >= suspect.least)
        variation += total(comm, sizes * (np.abs(true - mean) + rounding)) / 2
    centres = domain.coordinates_in(entities.cells, domain.vertices).mean(axis=1)
    worst = [(missed.max(), [*centres[missed.argmax()]])] if len(missed) else []
    place = np.round(max(comm.allreduce(worst))[1], 12)
    return total(comm, missed) / variation, domain.describe(place)


def _means(
    at: Workspace, values: Pointwise, entities: Entities, is_nodal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Over each entity: as the solve's own samples give it, and as it is."""
    points, weights = basix.make_quadrature(entities.shape, at.discrete.terms.quadrature)
    if is_nodal:
        element = lagrange_on(entities, at.discrete.degree)
        points, weights = element.points, weights @ element.tabulate(0, points)[0, :, :, 0]
    with sharing_errors(entities.comm):
        samples = values(entities.in_cells(np.arange(len(entities)), points)).values
    seen = np.nan_to_num(samples, posinf=0, neginf=0) @ weights / weights.sum()
    integrator, true = Integrator(values, entities), seen.copy()
    rows = integrator.rough()
    true[rows] = np.nan_to_num(integrator.means(rows), posinf=0, neginf=0)
    return seen, true
