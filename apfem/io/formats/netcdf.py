"""NetCDF files as tables. Only the selected part of a variable that is used is read."""

import gc
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apfem.errors import InputError, suggestion
from apfem.io.format import TableFormat
from apfem.io.interpolation import Interpolant
from apfem.io.ownership import head_of
from apfem.io.text import identifier
from apfem.model.extent import Rules
from apfem.model.lattice import Lattice

MOST_VALUES = 100_000_000
CLASSIC, CDF5, HDF5 = (b"CDF\x01", b"CDF\x02"), b"CDF\x05", b"\x89HDF"
UNWRITTEN = {"f": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}  # the library's defaults


class NetCDF:
    """`names` has the numeric variables, in lower case, and `coordinates` those to look up by."""

    def __init__(self, path: Path, coordinates: Sequence[str]) -> None:
        self.path, self._selected = path, dict[str, int]()
        with opened(path) as dataset:
            self._sizes = dict(dataset.sizes)
            numeric = {k: v for k, v in dataset.variables.items() if v.dtype.kind in "iuf"}
            self._dims = {name: variable.dims for name, variable in numeric.items()}
        self.names = [name for name in dict.fromkeys(map(identifier, self._dims)) if name]
        self._coordinates = [name for given in coordinates if (name := self.find(given))]

    def find(self, name: str) -> str | None:
        return wanted if (wanted := identifier(name)) in self.names else None

    def select(self, indices: Mapping[str, int]) -> None:
        dimensions = {identifier(name): name for name in self._sizes}
        used = {dim for name in self._coordinates for dim in self._dims[self._own(name)]}
        for key, index in indices.items():
            if (name := key if key in self._sizes else dimensions.get(identifier(key))) is None:
                hint = suggestion(key, self._sizes)
                raise InputError(f"select.{key}: {self.path.name} has no such dimension; {hint}")
            if not -(size := self._sizes[name]) <= index < size:
                raise InputError(
                    f"select.{key}: in {self.path.name} it runs from 0 to {size - 1}, not {index}"
                )
            self._selected[name] = index
        for name in self._coordinates:
            if not self._left(name):
                fault = "is selected too" if used & set(self._selected) else "has only one value"
                raise InputError(f"at.{name}: in {self.path.name} it {fault}")

    def interpolant(self, name: str, rules: Rules) -> Callable[[np.ndarray], np.ndarray]:
        label, dims = f"{self.path}, variable '{self._own(name)}'", self._left(name)
        used = [c for c in self._coordinates if set(self._left(c)) <= set(dims)]
        if free := [d for d in dims if not any(d in self._left(c) for c in used)]:
            raise InputError(
                f"{label}: it also has the dimension '{free[0]}', of size {self._sizes[free[0]]}. "
                f"Name it in `at`, or pick an index with select = {{ {free[0]} = 0 }}"
            )
        if (count := math.prod(self._sizes[dim] for dim in dims)) > MOST_VALUES:
            raise InputError(
                f"{label}: it has {count:,} values, and the limit is {MOST_VALUES:,}. "
                "Take a part with `select`, or cut the file down"
            )
        with opened(self.path) as dataset:
            values, *axes = (self._read(dataset, x) for x in (name, *used))
        if not used:
            return Column([], _constant, np.array(_finite(label, values.values)))
        columns = [self._coordinates.index(c) for c in used]
        if len(used) == len(dims) and all(axis.ndim == 1 for axis in axes):
            lattice = Lattice(label, {c: x.values for c, x in zip(used, axes, strict=True)}, rules)
            return Column(columns, lattice, values.transpose(*(x.dims[0] for x in axes)).values)
        flat = (x.set_dims(values.sizes).values.ravel() for x in (values, *axes))
        points = Points(Path(label), dict(zip([name, *used], flat, strict=True)), used)
        return Column(columns, Interpolant(points, used, name, rules))

    def _own(self, name: str) -> str:
        """The file's spelling."""
        if len(found := [x for x in self._dims if identifier(x) == name]) > 1:
            raise InputError(f"{self.path}: the variables {' and '.join(found)} are both '{name}'")
        return found[0]

    def _left(self, name: str) -> list[str]:
        dims = self._dims[self._own(name)]
        return [dim for dim in dims if dim not in self._selected and self._sizes[dim] != 1]

    def _read(self, dataset: Any, name: str) -> Any:
        variable, left = dataset.variables[self._own(name)], self._left(name)
        part = variable.isel({d: self._selected.get(d, 0) for d in variable.dims if d not in left})
        return part.copy(data=_unpacked(part.values, variable.attrs))


@dataclass
class Column:
    """A variable as a function of those of the table's coordinates that it has."""

    coordinates: list[int]
    interpolate: Callable[..., np.ndarray]
    values: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = [] if self.values is None else [self.values]
        return self.interpolate(points[:, self.coordinates], *values)


class Points:
    """Variables whose coordinates are not their dimensions, as the rows of a table."""

    def __init__(self, path: Path, columns: dict[str, np.ndarray], coordinates: list[str]) -> None:
        self.path, self.names, self._columns = path, list(columns), columns
        self.lines = np.flatnonzero(np.isfinite([columns[x] for x in coordinates]).all(axis=0))

    def find(self, name: str) -> str:
        return name

    def column(self, name: str) -> np.ndarray:
        return self._columns[name][self.lines]


def _constant(points: np.ndarray, value: np.ndarray) -> np.ndarray:
    return np.full(len(points), value)


def _finite(label: str, value: np.ndarray) -> float:
    if not np.isfinite(value):
        raise InputError(f"{label}: it has a fill value, or one that is not finite")
    return float(value)


def _unpacked(raw: np.ndarray, attributes: Mapping[str, Any]) -> np.ndarray:
    """xarray's own decoding passes values that were never written, or lie outside `valid_range`."""
    default = [x for kind, x in UNWRITTEN.items() if raw.dtype.str[1:].startswith(kind)]
    fills = np.r_[attributes.get("_FillValue", default), attributes.get("missing_value", [])]
    with np.errstate(all="ignore"):
        is_missing = np.isin(raw, fills.astype(raw.dtype) if raw.dtype.kind == "f" else fills)
    ends = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    low, high = limits = np.array(attributes.get("valid_range", ends))
    if str(attributes.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
        raw = raw.astype(raw.dtype.str.replace("i", "u"))
        low, high = limits.astype(raw.dtype) if limits.dtype.kind == "i" else limits
    values = raw.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    # Against the convention, some reanalyses give the range of packed values in their own unit.
    is_unpacked = limits.dtype.kind == "f" and np.isfinite(limits).all()
    compared = values if is_unpacked and raw.dtype.kind != "f" else raw
    return np.where(is_missing | (compared < low) | (compared > high), np.nan, values)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """The file as it is stored, with nothing read yet."""
    import xarray  # which is slow to load

    if not (head := head_of(path, 8)).startswith((*CLASSIC, CDF5, HDF5)):
        fault = "it is not a NetCDF file" if path.exists() else "no such file; check its name"
        raise InputError(f"{path}: {fault}")
    # The NetCDF library reads a classic file that was cut short as zeros, and SciPy refuses it.
    engine = "scipy" if head.startswith(CLASSIC) else "netcdf4"
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            raw = {"decode_cf": False, "create_default_indexes": False}
            with xarray.open_dataset(path, engine=engine, **raw) as dataset:
                if head.startswith(CDF5) and dataset.nbytes > path.stat().st_size:
                    raise OSError("it is shorter than its data")
                yield dataset
            return
        except InputError:
            raise
        except MemoryError:
            fault = "it does not fit the memory; cut the file down"
        except (OSError, ValueError, TypeError, IndexError, KeyError, RuntimeError) as error:
            fault = f"this NetCDF file cannot be read, and may be truncated or damaged ({error})"
        gc.collect()  # of a file that SciPy left half open, and would warn of
    raise InputError(f"{path}: {fault}")


NETCDF = TableFormat(".nc", NetCDF, (*CLASSIC, CDF5, HDF5))
