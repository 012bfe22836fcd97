"""Write a dataset to NetCDF a piece at a time, in a form that suits both xarray and VTK."""

from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import netCDF4
import numpy as np

from apfem.io.folder import opened_on_root
from apfem.io.saved_steps import SavedSteps
from apfem.post.dataset import Contents, Variable
from apfem.post.layout import OnAxes, Spread
from apfem.post.names import Names, for_netcdf
from apfem.runtime.parallel import on_root


class Series(NamedTuple):
    """The saved times of a run, and what is known of its time coordinate."""

    steps: SavedSteps
    attrs: dict[str, Any]


def write_netcdf(
    comm: MPI.Comm, path: Path, contents: Contents, series: Series | None = None
) -> None:
    """With a `series`, each field that it has gets a first dimension, the time."""

    def put(name: str, when: tuple[int, ...], span: slice, piece: np.ndarray) -> None:
        file[name][*when, span] = piece

    def put_vectors(name: str, when: tuple[int, ...], span: slice, piece: np.ndarray) -> None:
        file[name][*when, :, span] = np.moveaxis(piece, -1, 0)

    def stream(name: str, values: Spread, *when: int) -> None:
        if isinstance(values.layout, OnAxes):
            take = put_vectors if _is_vector(values) else put
            Spread(values.layout.transposed, values.rows).stream(partial(take, name, when))
        else:
            values.stream(partial(put, name, when))

    contents = _with_legal_names(contents if series else _with_components(contents))
    leading: dict[str, list[str]] = {}
    if series:
        time = Names(contents.names).claim("time")
        contents.coords[time] = Variable([time], series.steps.times, series.attrs)
        leading = {name: [time] for name, x in contents.fields.items() if x in series.steps}
    with opened_on_root(comm, partial(_create, path)) as file:
        on_root(comm, lambda: _lay_out(file, contents, leading))
        for name, (_, values, _) in (contents.variables | contents.coords).items():
            if isinstance(values, Spread) and series and name in leading:
                for slot in range(len(series.steps.times)):
                    rows = series.steps.read(contents.fields[name], slot)
                    stream(name, values._replace(rows=rows), slot)
            elif isinstance(values, Spread):
                stream(name, values)


def _create(path: Path) -> netCDF4.Dataset:
    with chdir(path.parent):  # the library would take a backslash in it for a slash
        return netCDF4.Dataset(path.name, "w")


def _is_vector(values: np.ndarray | Spread) -> bool:
    return isinstance(values, Spread) and values.rows.ndim > 1 and values.dtype.kind == "f"


def _with_components(contents: Contents) -> Contents:
    """VTK reads no vectors, so each component is also a variable of its own."""
    variables, names = dict(contents.variables), Names(contents.names)
    for name, (dims, values, attrs) in contents.variables.items():
        if isinstance(values, Spread) and _is_vector(values):
            for i, rows in enumerate(values.rows.T):
                about = attrs | {"long_name": f"{attrs['long_name']}, component {i}"}
                part = Variable(dims[:-1], Spread(values.layout, rows), about)
                variables[names.claim(f"{name}_{i}")] = part
    return contents._replace(variables=variables)


def _with_legal_names(contents: Contents) -> Contents:
    spelt = dict(zip(contents.names, for_netcdf(contents.names), strict=True))
    variables, coords = (
        {spelt[name]: x._replace(dims=[spelt[dim] for dim in x.dims]) for name, x in group.items()}
        for group in (contents.variables, contents.coords)
    )
    attrs = zip(for_netcdf(list(contents.attrs)), contents.attrs.values(), strict=True)
    fields = {spelt[name]: field for name, field in contents.fields.items()}
    return Contents(variables, coords, dict(attrs), fields)


def _lay_out(file: netCDF4.Dataset, contents: Contents, leading: dict[str, list[str]]) -> None:
    """`leading` has the dimensions that some variables have before their own."""
    for key, value in contents.attrs.items():
        file.setncattr(key, _as_characters(value))
    positions = {name: set(x.dims) for name, x in contents.coords.items() if x.dims != [name]}
    for dims, values, _ in (contents.variables | contents.coords).values():
        for dim, size in zip(dims, values.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
    for name, (dims, values, attrs) in (contents.variables | contents.coords).items():
        is_field = name not in contents.coords and dims != [name]
        is_on_grid = isinstance(values, Spread) and isinstance(values.layout, OnAxes)
        # VTK takes the last dimension for x.
        order = leading.get(name, []) + (dims[::-1] if is_on_grid else dims)
        fill = _fill_value(values, attrs) if is_field else None
        variable = file.createVariable(name, values.dtype, order, fill_value=fill)
        for key, value in attrs.items():
            if key == "location" and _is_vector(values):
                # VTK would take a vector for a time series, and fail. It skips this type of text.
                variable.setncattr_string(key, value)
            else:
                # VTK reads `start_index` into 32 bits, whatever its type.
                is_integer = isinstance(value, int)
                variable.setncattr(key, np.int32(value) if is_integer else _as_characters(value))
        if is_field and (at := sorted(x for x, own in positions.items() if own <= set(dims))):
            variable.setncattr("coordinates", " ".join(at))
        if not isinstance(values, Spread):
            variable[...] = values


def _fill_value(values: np.ndarray | Spread, attrs: dict[str, Any]) -> float | None:
    """VTK asks for one with quadrilaterals. Triangles get none: xarray would make them floats."""
    if attrs.get("cf_role") == "face_node_connectivity" and values.shape[1] > 3:
        return -1
    return np.nan if values.dtype.kind == "f" else None


def _as_characters(value: Any) -> Any:
    """netCDF4 would store text beyond ASCII in a type that VTK does not read."""
    return value.encode(errors="replace") if isinstance(value, str) else value
