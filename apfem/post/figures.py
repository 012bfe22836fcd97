"""The numbers that a user reads of a solution, each of which gets its own error."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.functions import from_values
from apfem.fem.resample import Space, spread_by_cell
from apfem.fem.subcell.adaptive import Entities, Integrator
from apfem.fem.subcell.pointwise import Pointwise, may_be_rough
from apfem.geometry.domain import Expr, magnitude
from apfem.post.solution import Solution
from apfem.runtime.parallel import sharing_errors, total

type Figures = Callable[[Solution], Mapping[str, Any]]

OF_A_SIDE = "boundary_flux."
UNKNOWNS = "unknowns"
ERROR_OF = "estimate.figures."  # before a figure's name, in a table
MOST_DIGITS = 6
ROUNDING = 1e-13
FACTORED = 1e-7  # what rounding leaves of a zero, beside a stiff parallel term
MOST_SEARCHED = 100_000  # nodes, beyond which a search of the cells costs more than the solve


class Figure(NamedTuple):
    """`is_watched` says that a large error of it is worth a warning of its own.

    The other two return errors that no second solve would show: `noise`, from rounding and the
    solver's tolerance, which it is given; and what the figure's own samples have `missed`.
    """

    value: float
    is_watched: bool = True
    noise: Callable[[float], float] = lambda tolerance: 0.0
    missed: Callable[[], float] = lambda: 0.0


def measured(solution: Solution, figures: Figures | None) -> dict[str, Figure]:
    """Those that every solution has and those that were asked for, by their dotted names."""
    whole = solution.parts[0]
    found = _of_any(whole)
    found.update(_flat({UNKNOWNS: {name: _of_any(x) for name, x in whole.unknowns.items()}}))
    for asked in filter(None, [whole.workspace().system.reported, figures]):
        found.update(_flat(asked(whole)))
    return found


def _of_any(solution: Solution) -> dict[str, Figure]:
    largest = max(map(abs, solution.boundary_flux.values()))
    found = {name: of_phi(solution, getattr(solution, name), False) for name in ("min", "max")}
    for side, flux in solution.boundary_flux.items():
        found[OF_A_SIDE + side] = Figure(flux, False, lambda share: (share + ROUNDING) * largest)
    return found


def of_phi(solution: Solution, value: float, is_watched: bool, nearby: float = 0.0) -> Figure:
    """A value of φ, where φ varies by `nearby` in a cell. An iteration errs by its whole range."""
    extent, level = solution.max - solution.min, max(solution.max, -solution.min)
    rounding = ROUNDING * level + FACTORED * nearby
    return Figure(value, is_watched, lambda tolerance: tolerance * extent + rounding)


def of_load(value: float, largest: float, scatter: float) -> Figure:
    """On a part of the boundary, where `largest` is that on any part."""
    return Figure(value, True, lambda tolerance: (tolerance + FACTORED) * largest, lambda: scatter)


def variation_in_cells(solution: Solution) -> fem.Function:
    space = Space(solution.domain, solution.degree)
    return from_values(solution.domain.cell_constants, spread_by_cell(solution.state.phi, space))


def of_integral(solution: Solution, integrand: Expr, value: float) -> Figure:
    def noise(tolerance: float) -> float:
        return max(tolerance, FACTORED / 10) * solution.integrate(magnitude(integrand))

    return Figure(value, True, noise, partial(_missed_by_gauss, solution, integrand))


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
    power = math.floor(math.log10(abs(value)))
    last = max(math.floor(math.log10(error)) - 1, power - MOST_DIGITS + 1)
    error = max(error, 10.0**last)
    if -4 <= power < MOST_DIGITS and last <= 0:
        return f"{value:.{-last}f} ± {error:.{-last}f}"
    digits, unit = power - last, 10.0**power
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{power}"
