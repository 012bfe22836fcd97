"""Name the data of which the mesh misses a part, where no second solve can make up for that."""

from collections.abc import Iterator

import basix
import numpy as np

from apfem.drivers.checks.bounds import MEANS
from apfem.fem.checks import POSITIVE
from apfem.fem.subcell.adaptive import Entities, Integrator, lagrange_on
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.geometry.domain import Expr
from apfem.model.boundary import Value
from apfem.model.coefficients import inputs, substituted
from apfem.post.replica import Workspace
from apfem.runtime.parallel import sharing_errors, total

MOST_MISSED = 0.1  # of how much a datum varies. A step between two nodes misses under 0.05.
BOUNDED = {*POSITIVE, *(f"equation.{name}" for name in MEANS)}


def unseen_data(at: Workspace, in_cells_too: bool) -> Iterator[str]:
    for key, datum, entities, is_nodal in _suspects(at, in_cells_too):
        datum = substituted(datum, at.domain, {at.domain.unknown: at.fluxes.phi})
        share, place = _missed(at, datum, Entities(at.domain, entities), is_nodal)
        if share > MOST_MISSED:
            yield (
                f"{key}: it has a feature near {place} that is too narrow for the mesh, which the "
                "estimated error does not cover. Refine there, or put cell edges on its ends"
            )


def _suspects(at: Workspace, in_cells_too: bool) -> Iterator[tuple[str, Expr, np.ndarray, bool]]:
    """Values, which are taken at nodes, and what is neither integrated adaptively nor bounded."""
    problem, domain = at.problem, at.domain
    for side, condition, facets in problem.patches:
        is_value = isinstance(condition, Value)
        for name, datum in vars(condition).items():
            if (is_value or domain.unknown in inputs([datum])) and may_be_rough(datum):
                yield f"boundary.{side}.{name}", datum, facets, is_value
    if not in_cells_too:
        return
    for key, datum in problem.data.items():
        is_bounded = key in BOUNDED and not inputs([datum]) & {domain.time, domain.unknown}
        is_used = key.startswith("equation") and key != "equation.exact"
        if is_used and not is_bounded and may_be_rough(datum):
            for each in (datum, 1 / datum) if key in POSITIVE else (datum,):
                yield key, each, domain.cells, False
    if problem.time and may_be_rough(problem.initial) and problem.initial is not problem.exact:
        yield "time.initial", problem.initial, domain.cells, True


def _missed(at: Workspace, datum: Expr, entities: Entities, is_nodal: bool) -> tuple[float, str]:
    """The share of the datum's variation that its samples miss, and where they miss most."""
    domain, comm = at.domain, at.domain.comm
    values = Pointwise(domain, at.discrete.assembler.symbols, datum)
    points, weights = basix.make_quadrature(entities.shape, at.discrete.terms.quadrature)
    if is_nodal:
        element = lagrange_on(entities, at.discrete.degree)
        points, weights = element.points, weights @ element.tabulate(0, points)[0, :, :, 0]
    everything = np.arange(len(entities))
    with sharing_errors(comm):
        samples = entities.in_cells(everything, points)
        seen = np.nan_to_num(values(samples).values @ weights / weights.sum(), posinf=0, neginf=0)
    integrator, true = Integrator(values, entities), seen.copy()
    rows = integrator.rough()
    true[rows] = np.nan_to_num(integrator.means(rows), posinf=0, neginf=0)

    sizes = entities.sizes()
    mean = total(comm, sizes * true) / total(comm, sizes)
    missed = sizes * np.abs(true - seen)
    variation = total(comm, sizes * (np.abs(true - mean) + 1e-9 * abs(mean))) / 2
    centres = domain.coordinates_in(entities.cells, domain.vertices).mean(axis=1)
    worst = [(missed.max(), [*centres[missed.argmax()]])] if len(missed) else []
    place = np.round(max(comm.allreduce(worst))[1], 12)
    return total(comm, missed) / (variation + 1e-300), domain.describe(place)
