"""An array as a coefficient, which a coupled code may change between solves."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from apfem.errors import InputError, suggestion
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.model.extent import Rules
from apfem.model.lattice import Lattice
from apfem.model.sampled import Sampled
from apfem.model.units import Kind, warn_unless_si


class Followed(fem.Constant):
    """A copy of the user's array, which a solver renews before each solve and time step."""

    def __init__(self, domain: Domain, label: str, array: Any) -> None:
        self._label, self._array = label, array
        super().__init__(domain.ufl_domain, self._read())

    def _read(self) -> np.ndarray:
        if np.asarray(self._array).dtype.kind not in "biuf":
            raise InputError(f"{self._label}: expected an array of real numbers")
        return np.ascontiguousarray(np.ma.asarray(self._array, dtype=float).filled(np.nan))

    def renew(self) -> None:
        self.value[...] = self._read()


def gridded(
    domain: Domain,
    data: ArrayLike,
    at: Mapping[str, Expr | float] | None = None,
    *,
    axes: Mapping[str, ArrayLike] | None = None,
    period: Mapping[str, float] | None = None,
    outside: str | float = "error",
    interpolation: str = "linear",
) -> Expr:
    """An array as a UFL coefficient. Each solve takes the values that the array then has.

    Args:
        domain: A `Grid` or a `Mesh`.
        data: An `xarray.DataArray`, or a plain array. All ranks pass the whole of it.
        at: Where to look each dimension up. By default that is at the domain's coordinate of the
            same name, or at the time for `t` and `time`.
        axes: The coordinates of a plain array, by name and in its order. By default it has a
            value at each vertex of a `Grid`.
        period: The period of each coordinate that wraps.
        outside: Beyond the data: `"error"`, `"edge"` for the nearest value, or a number.
        interpolation: `"linear"`, or `"log"` for positive values that span decades.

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
    label, period = f"the array '{getattr(data, 'name', None) or 'data'}'", dict(period or {})
    values = Followed(domain, label, data)
    coordinates = dict[str, Any](axes or _axes_of(domain, data, label))
    known = {"t": domain.time, "time": domain.time}
    known |= dict(zip(domain.position_names, domain.position, strict=True))
    known |= dict(zip(domain.names, domain.coordinates, strict=True))
    for name in [*(at or ()), *period]:
        if name not in coordinates:
            raise InputError(f"{label} has no dimension '{name}'; {suggestion(name, coordinates)}")
    if isinstance(domain, Grid):
        own = [name for name in domain.names if name in coordinates and name not in (at or ())]
        wrapping = {name: axis for name in own if (axis := domain.axes[name]).periodic}
        period = {name: axis.end - axis.start for name, axis in wrapping.items()} | period
    places = known | dict(at or {})
    if missing := [name for name in coordinates if name not in places]:
        raise InputError(
            f"{label}: its dimension '{missing[0]}' is none of {', '.join(known)}. Rename it, "
            "select from it, or say where to look it up with apfem.gridded"
        )
    if hasattr(data, "coords") and not axes:
        _check_units(domain, label, data, places)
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
        if place := bare.get(id(places[dim])):
            kind: Kind = "time" if places[dim] is domain.time else "length"
            warn_unless_si(f"{label}: its '{dim}'", data[dim].attrs.get("units"), kind, place)


def _axes_of(domain: Domain, data: Any, label: str) -> dict[str, np.ndarray]:
    if hasattr(data, "dims"):
        if bare := [name for name in data.dims if name not in data.coords]:
            raise InputError(f"{label}: its dimension '{bare[0]}' has no coordinate")
        return {name: data[name].values for name in data.dims}
    if not isinstance(domain, Grid):
        raise InputError(f"{label}: on a mesh, give it its axes with apfem.gridded")
    shape = [*np.shape(data), 0, 0, 0]
    return {
        name: axis.points[: axis.cells + 1 - (axis.periodic and count == axis.cells)]
        for (name, axis), count in zip(domain.axes.items(), shape, strict=False)
    }
