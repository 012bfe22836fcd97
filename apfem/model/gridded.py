"""An array as a coefficient, which a coupled code may change between solves."""

import warnings
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from apfem.errors import InputError, OptionWarning, suggestion
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.model.extent import Rules
from apfem.model.lattice import Lattice
from apfem.model.sampled import Sampled
from apfem.model.tagged import Tagged, in_ut
from apfem.model.units import Kind, warn_unless_si
from apfem.runtime import native


class Followed:
    """A copy of the user's data, which a solver renews before each solve and time step."""

    given: Any

    def renew(self) -> None:
        raise NotImplementedError

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """From the order of the copy to that of the user's array. All ranks get the whole."""
        return values


class _Table(fem.Constant, Followed):
    """The whole of an array, in which values are looked up."""

    def __init__(self, domain: Domain, label: str, array: Any) -> None:
        self._label = label
        self.given = array
        super().__init__(domain.ufl_domain, _numbers(label, array))

    def renew(self) -> None:
        self.value[...] = _numbers(self._label, self.given)


class _CellValues(fem.Function, Followed):
    """A function and not a table, so that a point on a facet has the value of its own cell."""

    def __init__(self, grid: Grid, label: str, array: Any) -> None:
        super().__init__(grid.cell_constants, native.function(grid.cell_constants).x, label)
        self.given = array
        self._numbers = np.array(grid.mesh.topology.original_cell_index)
        self.renew()

    def renew(self) -> None:
        self.x.array[:] = _numbers(self.name, self.given).ravel()[self._numbers]

    def as_given(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(np.shape(self.given))
        own = self.x.index_map.size_local
        whole.flat[self._numbers[:own]] = values[:own]
        return self.function_space.mesh.comm.allreduce(whole)


def has_cell_values(domain: Domain, terms: Iterable[Expr]) -> bool:
    """Whether any is constant in each cell of a grid, as such an array and its copies are."""
    elements = [term.ufl_element() for term in terms if isinstance(term, fem.Function)]
    return isinstance(domain, Grid) and any(x.embedded_superdegree == 0 for x in elements)


def _numbers(label: str, array: Any) -> np.ndarray:
    if np.asarray(array).dtype.kind not in "biuf":
        raise InputError(f"{label}: expected an array of real numbers")
    return np.ascontiguousarray(np.ma.asarray(array, dtype=float).filled(np.nan))


def gridded(
    domain: Domain,
    data: ArrayLike,
    at: Mapping[str, Expr | float] | None = None,
    *,
    axes: Mapping[str, ArrayLike] | None = None,
    period: Mapping[str, float] | None = None,
    outside: str | float = "error",
    interpolation: str = "linear",
    per: str | None = None,
    date: datetime | None = None,
) -> Expr:
    """An array as a UFL coefficient. Each solve takes the values that the array then has.

    Args:
        domain: A `Grid` or a `Mesh`.
        data: An `xarray.DataArray`, or a plain array. All ranks pass the whole of it.
        at: Where to look each dimension up. By default that is at the domain's coordinate of the
            same name, or at the time for `t` and `time`.
        axes: The coordinates of a plain array, by name and in its order. By default it has a
            value at each vertex of a `Grid`, or in each cell.
        period: The period of each coordinate that wraps.
        outside: Beyond the data: `"error"`, `"edge"` for the nearest value, or a number.
        interpolation: `"linear"`, or `"log"` for positive values that span decades.
        per: `"vertex"` or `"cell"`, for a plain array without `axes`. By default its shape tells.
        date: That at t = 0, from which a coordinate of dates then counts seconds.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> power = np.array([2.0, 2.0])
        >>> source = apfem.gridded(grid, power, axes={"x": [0, 1]})
        >>> wall = {"x_min": apfem.Value(0)}
        >>> solver = apfem.Solver(apfem.Problem(grid, source=source, boundary=wall))
        >>> power *= 3
        >>> round(solver.solve().max, 6)
        3.0
    """
    label = f"the array '{getattr(data, 'name', None) or 'data'}'"
    period = dict(period or {})
    is_plain = not axes and not hasattr(data, "dims")
    if per not in (None, "vertex", "cell") or (per and not is_plain):
        raise InputError('per: expected "vertex" or "cell", for a plain array without axes')
    if is_plain and _is_by_cell(domain, data, label, per):
        assert isinstance(domain, Grid)
        if at or Rules(interpolation, period, outside) != Rules():
            raise InputError(
                f"{label}: it has a value in each cell, and so is not looked up; leave out at, "
                "period, outside and interpolation"
            )
        return _CellValues(domain, label, data)

    values = _Table(domain, label, data)
    coordinates = dict[str, Any](axes or _axes_of(domain, data, label))
    known = {"t": domain.time, "time": domain.time}
    known |= dict(zip(domain.position_names, domain.position, strict=True))
    known |= dict(zip(domain.names, domain.coordinates, strict=True))
    for name in [*(at or ()), *period]:
        if name not in coordinates:
            raise InputError(f"{label} has no dimension '{name}'; {suggestion(name, coordinates)}")
    if isinstance(domain, Grid):
        own = [name for name in domain.names if name in coordinates and name not in (at or ())]
        wrapping = {name: domain.axes[name] for name in own if domain.axes[name].periodic}
        period = {name: axis.end - axis.start for name, axis in wrapping.items()} | period
    places = known | dict(at or {})
    missing = [name for name in coordinates if name not in places]
    if missing:
        raise InputError(
            f"{label}: its dimension '{missing[0]}' is none of {', '.join(known)}. Rename it, "
            "select from it, or say where to look it up with apfem.gridded"
        )
    if hasattr(data, "coords") and not axes:
        _check_units(domain, label, data, places)
    dated = [name for name, given in coordinates.items() if np.asarray(given).dtype.kind == "M"]
    for name in dated:
        start = in_ut(f"{label} has dates, so apfem.gridded needs `date`, that at t = 0", date)
        elapsed = np.asarray(coordinates[name]) - np.datetime64(start)
        coordinates[name] = elapsed / np.timedelta64(1, "s")
        places[name] = places[name] + Tagged(domain, 0, start)
    if date is not None and not dated:
        raise InputError(
            f"{label}: no coordinate of it holds dates, so `date` would do nothing. If its times "
            "are still numbers, decode them with xarray.decode_cf"
        )
    lattice = Lattice(label, coordinates, Rules(interpolation, period, outside))
    if lattice.shape != values.value.shape:
        raise InputError(f"{label}: its shape is {values.value.shape}, and not {lattice.shape}")
    return Sampled(domain, [ufl.as_ufl(places[x]) for x in coordinates], lattice, values=values)


def _check_units(domain: Domain, label: str, data: Any, places: Mapping[str, Any]) -> None:
    """Of the coordinates that are looked up at the bare time or position."""
    names = ["t", *domain.names, *domain.position_names]
    symbols = [domain.time, *domain.coordinates, *domain.position]
    bare = {id(symbol): name for name, symbol in zip(names, symbols, strict=True)}
    for dim in data.dims:
        place = bare.get(id(places[dim]))
        if place:
            kind: Kind = "time" if places[dim] is domain.time else "length"
            warn_unless_si(f"{label}: its '{dim}'", data[dim].attrs.get("units"), kind, place)


def _is_by_cell(domain: Domain, data: Any, label: str, per: str | None) -> bool:
    """Whether a plain array has a value in each cell, and not at each vertex."""
    if not isinstance(domain, Grid):
        raise InputError(f"{label}: on a mesh, give it its axes with apfem.gridded")
    shape = np.shape(data)
    cells = tuple(axis.cells for axis in domain.axes.values())
    vertices = tuple(count + 1 for count in cells)
    fits_cells = shape == cells and per != "vertex"
    fits_vertices = len(shape) == domain.dim and per != "cell"
    for axis, count in zip(domain.axes.values(), shape, strict=False):
        if count not in (axis.cells + 1, axis.nodes(1)):
            fits_vertices = False

    if fits_cells and fits_vertices:
        warnings.warn(
            f"{label}: all axes are periodic, so its shape fits the cells and the vertices alike. "
            'It is taken at the vertices; choose with apfem.gridded(grid, array, per="cell") or '
            'per="vertex"',
            OptionWarning,
            stacklevel=3,
        )
    if not (fits_cells or fits_vertices):
        raise InputError(
            f"{label}: its shape is {shape}, and not {vertices} for the vertices or {cells} for "
            f"the cells, with the axes in the order {', '.join(domain.names)}"
            + (f', as per="{per}" asks' if per else "")
        )
    return not fits_vertices


def _axes_of(domain: Domain, data: Any, label: str) -> dict[str, np.ndarray]:
    if hasattr(data, "dims"):
        for name in data.dims:
            if name not in data.coords:
                raise InputError(f"{label}: its dimension '{name}' has no coordinate")
        return {name: data[name].values for name in data.dims}
    assert isinstance(domain, Grid)
    return {
        name: axis.points[:count]
        for (name, axis), count in zip(domain.axes.items(), np.shape(data), strict=True)
    }
