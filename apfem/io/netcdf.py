"""Write a dataset to NetCDF a piece at a time, in the form that xarray would give it."""

from functools import partial
from pathlib import Path

from mpi4py import MPI

import netCDF4
import numpy as np

from apfem.io.folder import opened_on_root
from apfem.post.dataset import Contents
from apfem.post.layout import Spread
from apfem.runtime.parallel import on_root


def write_netcdf(comm: MPI.Comm, path: Path, contents: Contents) -> None:
    def put(name: str, span: slice, piece: np.ndarray) -> None:
        file[name][span] = piece

    with opened_on_root(comm, lambda: netCDF4.Dataset(path, "w")) as file:
        on_root(comm, lambda: _lay_out(file, contents))
        for name, (_, values, _) in (contents.variables | contents.coords).items():
            if isinstance(values, Spread):
                values.stream(partial(put, name))


def _lay_out(file: netCDF4.Dataset, contents: Contents) -> None:
    file.setncatts(contents.attrs)
    positions = {name: set(x.dims) for name, x in contents.coords.items() if x.dims != [name]}
    for name, (dims, values, attrs) in (contents.variables | contents.coords).items():
        for dim, size in zip(dims, values.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, size)
        is_field = name not in contents.coords and dims != [name]
        has_gaps = is_field and values.dtype.kind == "f"
        variable = file.createVariable(
            name, values.dtype, dims, fill_value=np.nan if has_gaps else None
        )
        variable.setncatts(attrs)
        if is_field and (at := sorted(x for x, own in positions.items() if own <= set(dims))):
            variable.setncattr("coordinates", " ".join(at))
        if not isinstance(values, Spread):
            variable[...] = values
