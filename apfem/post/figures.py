"""The numbers that a user reads of a solution, each of which gets its own error."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.functions import from_values, nodal_sum
from apfem.fem.resample import Space, spread_by_cell
from apfem.fem.subcell.adaptive import Entities, Integrator
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.geometry.domain import Expr, magnitude
from apfem.geometry.transfer import evaluate_located
from apfem.post.solution import Solution
from apfem.runtime import native
from apfem.runtime.parallel import sharing_errors, total

type Figures = Callable[[Solution], Mapping[str, Any]]

OF_A_SIDE = "boundary_flux."
UNKNOWNS = "unknowns"
ERROR_OF = "estimate.figures."  # before a figure's name, in a table
RANGES = {"cross_polar_potential"}  # figures that on a surface are max − min
MOST_DIGITS = 6
ROUNDING = 1e-13
FACTORED = 1e-7  # what rounding leaves of a zero, beside a stiff parallel term
MOST_SEARCHED = 100_000  # nodes, beyond which a search of the cells costs more than the solve


class Functional(NamedTuple):
    """A figure as a transposed solve needs it: the sum of an integral over the domain, the total
    of one `unknown` through a `side`, and its values at this rank's nodes with `weights`."""

    unknown: str
    integrand: Expr | None = None
    side: str | None = None
    weights: Callable[[], np.ndarray | float] = lambda: 0.0


class Figure(NamedTuple):
    """`is_watched` says that a large error of it is worth a warning of its own.

    The other two return errors that no second solve would show: `noise`, from rounding and the
    solver's tolerance, which it is given; and what the figure's own samples have `missed`.
    """

    value: float
    is_watched: bool = True
    noise: Callable[[float], float] = lambda tolerance: 0.0
    missed: Callable[[], float] = lambda: 0.0
    functional: Functional | None = None


def measured(solution: Solution, figures: Figures | None) -> dict[str, Figure]:
    """Those that every solution has and those that were asked for, by their dotted names."""
    whole = solution.parts[0]
    found = _of_any(whole)
    found.update(_flat({UNKNOWNS: {name: _of_any(x) for name, x in whole.unknowns.items()}}))
    for asked in filter(None, [whole.workspace().system.reported, figures]):
        found.update(_flat(asked(whole)))
    return found


def every_figure(solution: Solution, figures: Figures | None) -> dict[str, Figure]:
    """The same, with the totals that only a case's outputs would else bring."""
    whole = solution.parts[0]
    found = {} if whole.workspace().system.reported else of_totals(whole)
    integral = of_integral(whole, whole.domain.unknown, whole.integral)
    return found | {"integral": integral} | measured(whole, figures)


def of_totals(solution: Solution) -> dict[str, Figure]:
    features = solution.domain.features
    totals = {q.key: getattr(solution, q.name) for q in solution.stored("whole")}
    totals |= features.figures(solution) | {"radiated_share": solution.radiated_share}
    found = {name: Figure(x, False) for name, x in totals.items() if isinstance(x, float)}
    if features.is_electric:  # a wind's is a small difference, where E cancels u × B
        found["joule_heating"] = Figure(solution.joule_heating)
    for name in found.keys() & RANGES if solution.domain.dim == 2 else ():
        functional = Functional(solution.name, weights=partial(at_extremes, solution, 1, -1))
        found[name] = found[name]._replace(functional=functional)
    return found


def _of_any(solution: Solution) -> dict[str, Figure]:
    largest = max(map(abs, solution.boundary_flux.values()))
    found = {}
    for name, signs in ("min", (0, 1)), ("max", (1, 0)):
        weights = partial(at_extremes, solution, *signs)
        found[name] = of_phi(solution, getattr(solution, name), False, weights=weights)
    for side, flux in solution.boundary_flux.items():
        figure = Figure(flux, False, lambda share: (share + ROUNDING) * largest)
        found[OF_A_SIDE + side] = figure._replace(functional=Functional(solution.name, side=side))
    return found


def at_extremes(solution: Solution, at_max: float, at_min: float) -> np.ndarray:
    """Nodes that tie, as those along a field line may, share a weight."""
    phi, weights = solution.state.phi, 0 * solution.state.phi
    for extreme, weight in (solution.max, at_max), (solution.min, at_min):
        is_there = np.abs(phi - extreme) <= ROUNDING * max(solution.max, -solution.min)
        weights += weight * is_there / total(solution.domain.comm, is_there)
    return weights


def at_point(solution: Solution, point: np.ndarray) -> np.ndarray:
    """The weights that give φ there."""
    cells, coordinates = solution.workspace().domain.locate(point[None])
    space, is_here = solution.space, cells[0] >= 0
    nodes = space.dofmap.list[cells[0]] if is_here else np.zeros(0, dtype=int)
    basis, values = native.function(space), []
    for node in nodes:
        basis.x.array[nodes] = nodes == node
        values.append(evaluate_located(MPI.COMM_SELF, [basis], cells, coordinates).item())
    nodes, first = np.unique(nodes, return_index=True)  # a periodic cell may have one twice
    weights = nodal_sum(space, nodes, np.array(values)[first])
    return weights / solution.domain.comm.allreduce(int(is_here))


def of_phi(
    solution: Solution,
    value: float,
    is_watched: bool,
    nearby: float = 0.0,
    weights: Callable[[], np.ndarray] | None = None,
) -> Figure:
    """A value of φ, where φ varies by `nearby` in a cell. An iteration errs by its whole range."""
    extent, level = solution.max - solution.min, max(solution.max, -solution.min)
    rounding = ROUNDING * level + FACTORED * nearby
    figure = Figure(value, is_watched, lambda tolerance: tolerance * extent + rounding)
    return figure._replace(functional=weights and Functional(solution.name, weights=weights))


def of_load(value: float, largest: float, scatter: float) -> Figure:
    """On a part of the boundary, where `largest` is that on any part."""
    return Figure(value, True, lambda tolerance: (tolerance + FACTORED) * largest, lambda: scatter)


def variation_in_cells(solution: Solution) -> fem.Function:
    space = Space(solution.domain, solution.degree)
    return from_values(solution.domain.cell_constants, spread_by_cell(solution.state.phi, space))


def of_integral(solution: Solution, integrand: Expr, value: float) -> Figure:
    def noise(tolerance: float) -> float:
        return max(tolerance, FACTORED / 10) * solution.integrate(magnitude(integrand))

    missed = partial(_missed_by_gauss, solution, integrand)
    return Figure(value, True, noise, missed, Functional(solution.name, integrand))


def _missed_by_gauss(solution: Solution, integrand: Expr) -> float:
    if not may_be_rough(integrand) or solution.nodes > MOST_SEARCHED or solution.domain.is_lumped:
        return 0.0
    at = solution.workspace()
    domain, cells = at.domain, Entities(at.domain, at.domain.cells)
    density = at.own(integrand) * domain.volume * abs(ufl.JacobianDeterminant(domain.mesh))
    values = Pointwise(domain, at.discrete.assembler.symbols, density)
    integrator = Integrator(values, cells)
    rows = integrator.rough()
    points, weights = basix.make_quadrature(cells.shape, at.discrete.terms.quadrature)
    with sharing_errors(domain.comm):
        seen = values(cells.in_cells(rows, points)).values @ weights
    missed = np.nan_to_num(integrator.means(rows) * weights.sum() - seen, posinf=0, neginf=0)
    return abs(total(domain.comm, missed))


def dotted(table: Mapping[str, Any]) -> dict[str, float]:
    """The numbers of a nested table, by their dotted names."""
    return {name: figure.value for name, figure in _flat(table)}


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Figure]]:
    if not isinstance(table, Mapping):
        raise InputError(f"figures: it must return numbers by their names, not {table!r:.60}")
    for key, value in table.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _flat(value, f"{name}.")
        elif isinstance(value, Figure):
            yield name, value
        elif isinstance(value, Real) or getattr(value, "shape", None) == ():
            yield name, Figure(float(value))
        else:
            raise InputError(f"figures: '{name}' must be one number, not {value!r:.60}")


def with_error(value: float, error: float | None) -> str:
    """As value ± error, up to the error's second digit."""
    if not (value and error and math.isfinite(error)):
        return f"{value:.{MOST_DIGITS}g}"
    if abs(value) <= error:
        return f"zero within its error of {error:.2g}"
    return plus_minus(value, error)


def plus_minus(value: float, error: float) -> str:
    """The same for any value, and a positive error."""
    if abs(value) <= error:
        return f"{value:.3g} ± {error:.2g}"
    power = math.floor(math.log10(abs(value)))
    last = max(math.floor(math.log10(error)) - 1, power - MOST_DIGITS + 1)
    error = max(error, 10.0**last)
    if -4 <= power < MOST_DIGITS and last <= 0:
        return f"{value:.{-last}f} ± {error:.{-last}f}"
    digits, unit = power - last, 10.0**power
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{power}"
