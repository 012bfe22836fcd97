"""A negative φ where the maximum principle forbids one, and a bound that it does not give."""

import warnings
from collections.abc import Iterator

import numpy as np
from dolfinx import fem

from apfem.errors import AccuracyWarning
from apfem.fem.functions import from_values, nodal_sum
from apfem.fem.subcell.adaptive import Entities, Integrator
from apfem.fem.subcell.pointwise import Pointwise
from apfem.geometry.domain import Domain, Expr, magnitude
from apfem.model.boundary import Flux, Value
from apfem.model.coefficients import inputs
from apfem.model.problem import Problem
from apfem.post.replica import Workspace
from apfem.post.solution import Solution

MOST = 0.05  # of the values nearby, as for any figure
FAINT = 1e-4  # of the peak. A tokamak's wall is at about 5e-4 of its core.
RINGS = 2  # of cells that are nearby
SAMPLE = 97  # one cell in so many is looked at first
MOST_MOVED = 0.01  # of the power or the heat, by a bound that the true solution does not keep
MOST_RAISED = 1e-3  # of the range of φ, likewise
TIMES = 33  # at which data that change are looked at

KNOWN_TERMS = {"perpendicular", "hall", "reaction", "source"}  # to keep the maximum principle


def undershoot(solution: Solution) -> str:
    """A warning of it, or nothing."""
    if not solution.min < -FAINT * abs(solution.max):
        return ""
    at = solution.workspace()
    if not _keeps_above(at, 0, SAMPLE):  # as with most that are negative
        return ""
    domain = at.domain
    in_cells = at.fluxes.phi.x.array[at.discrete.V.dofmap.list[domain.cells]]
    least = in_cells.min(axis=1)
    nearby = _nearby(domain, in_cells.max(axis=1).clip(0))
    matters = -least > np.maximum(MOST * nearby, FAINT * solution.max)
    centres = domain.cell_centres()
    cells = np.flatnonzero(matters)
    own = [(least[i], nearby[i], [*centres[i]]) for i in cells[np.argsort(least[cells])[:1]]]
    found = domain.comm.allreduce(own)
    if not found or not _keeps_above(at, 0, 1):
        return ""
    value, beside, centre = min(found)
    return (
        f"φ undershoots to {value:.3g} near {domain.describe(np.round(centre, 12))}, beside values "
        f"of about {beside:.2g}, although these data cannot make it negative. Do not trust it "
        "there: the cells or the time steps are too coarse. solver.lower_bound prevents it"
    )


def warn_if_forced(solution: Solution) -> None:
    """If a lower bound does more than to take out the mesh's undershoot."""
    moved, raised = solution.state.moved, solution.state.raised
    if not (moved or raised) or solution.problem.exact is not None:  # whose error tells more
        return
    at = solution.workspace()
    bound, problem = at.discrete.lower_bound, at.discrete.problem
    assert bound is not None
    scale = max(map(abs, solution.boundary_flux.values()))
    scale = max(scale, at.integral(at.own(magnitude(problem.source))))
    if problem.is_transient:
        stored = at.integral(at.own(problem.capacity * (at.domain.unknown - bound)))
        scale = max(scale * solution.time, stored)
    is_slight = moved <= MOST_MOVED * scale and raised <= MOST_RAISED * (solution.max - bound)
    if is_slight or _keeps_above(at, bound, 1):
        return
    message = (
        f"solver.lower_bound: the data drive φ below {bound:g}, and the bound has raised it by up "
        f"to {raised:.3g}. This is not the solution of the stated equation: lower the bound, or "
        "make the losses vanish at it"
    )
    warnings.warn(message, AccuracyWarning, stacklevel=4)


def _nearby(domain: Domain, values: np.ndarray) -> np.ndarray:
    """For each cell, the highest mean round its corners, ring after ring."""
    space = domain.space(1)
    corners = space.dofmap.list[domain.cells]
    counts = nodal_sum(space, corners, 1.0)
    for _ in range(RINGS):
        means = from_values(space, nodal_sum(space, corners, values[:, None]) / counts)
        values = np.maximum(values, means.x.array[corners].max(axis=1))
    return values


def _keeps_above(at: Workspace, level: float, stride: int) -> bool:
    """Whether nothing takes heat from a place at this level, by one cell or facet in so many."""
    problem = at.problem
    is_known = {term.name for term in problem.coefficients} <= KNOWN_TERMS
    if problem.is_manufactured or problem.terms or not is_known:
        return False
    domain = problem.domain
    time = fem.Constant(domain.ufl_domain, 0.0)
    phi = fem.Constant(domain.ufl_domain, float(level))
    symbols = {domain.time: time} | dict.fromkeys(domain.unknowns, phi)
    for gain, entities, end in _gains(problem, phi):
        datum = Pointwise(domain, symbols, gain)
        integrator = Integrator(datum, Entities(domain, entities[::stride]))
        times = np.linspace(0, end, TIMES) if domain.time in inputs([gain]) else [0]
        for t in times:
            time.value = t
            least, size = integrator.least_and_size()
            if least < -1e-12 * size:  # as sin(π) is, by rounding
                return False
    return True


def _gains(problem: Problem, phi: Expr) -> Iterator[tuple[Expr, np.ndarray, float]]:
    """Each with its cells or facets, and the time until which it acts."""
    end = problem.time.end if problem.time else 0.0
    for _, condition, facets in problem.patches:
        if isinstance(condition, Value):
            yield condition.value - phi, facets, end
        elif isinstance(condition, Flux):
            yield -condition.flux, facets, end
        else:
            yield condition.transfer * (condition.ambient - phi), facets, end
    reaction = 0 if problem.reaction is None else problem.reaction
    yield problem.source - reaction * phi, problem.domain.cells, end
    if problem.time and not problem.time.starts_steady:
        yield problem.initial - phi, problem.domain.cells, 0.0
