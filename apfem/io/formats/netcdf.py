"""NetCDF and HDF5 files as tables. Only the selected part of a variable that is used is read."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from apfem.errors import InputError, OptionWarning, suggestion, under
from apfem.io.dates import Dates, from_cf, has_cf_dates
from apfem.io.decoding import decoded, has_unsigned_view
from apfem.io.format import TableFormat
from apfem.io.groups import CDF5, CLASSIC, HDF5, Variable, opened
from apfem.io.interpolation import Column, Interpolant, Points
from apfem.io.text import identifier
from apfem.model.extent import Rules
from apfem.model.lattice import Lattice

MOST_VALUES, MOST_LISTED = 100_000_000, 8
UNNAMED = "phony_dim_"  # how the library's names begin for the dimensions of a plain HDF5 array
# The library's default fill values, by type.
UNWRITTEN = {
    "f": 9.969209968386869e36,
    "i1": -127, "i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2,
    "u1": 255, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
}  # fmt: skip


class Entry(NamedTuple):
    """What is known of a variable before it is read. `name` is the file's spelling."""

    group: str
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    kind: str
    units: str
    calendar: str

    @classmethod
    def of(cls, group: str, name: str, x: Variable) -> "Entry":
        given = [x.attribute(key) for key in ("units", "Units", "UNITS", "unit")]
        units = next((str(text) for text in given if text is not None), "")
        calendar = str(x.attribute("calendar") or "standard")
        return cls(group, name, x.dims, x.shape, x.dtype.kind, units, calendar)


class NetCDF:
    """`names` has a group's numeric variables, in lower case, and the `coordinates` it inherits."""

    def __init__(self, path: Path, coordinates: Sequence[str]) -> None:
        self.path, self._selected = path, dict[str, int]()
        self._wanted = [identifier(name) for name in coordinates]
        with opened(path) as root:
            self._groups = {
                place: [Entry.of(place, name, x) for name, x in group.variables.items()]
                for place, group in root.walk()
            }
        self.enter("")

    def enter(self, group: str) -> None:
        if (group := group.strip("/")) not in self._groups:
            raise InputError(f"{self.path.name} has no group '{group}'; {self._near(group)}")
        self._group, self._entries = group, list(self._groups[group])
        self._sizes = {d: n for x in self._entries for d, n in zip(x.dims, x.shape, strict=True)}
        while group:
            group = group.rpartition("/")[0]
            lacking = set(self._wanted) - {identifier(x.name) for x in self._entries}
            for entry in self._groups[group]:
                if identifier(entry.name) in lacking:
                    self._inherit(entry)
        numeric = (identifier(x.name) for x in self._entries if x.kind in "iuf")
        self.names = [name for name in dict.fromkeys(numeric) if name]
        self._coordinates = [name for name in self._wanted if name in self.names]

    def _inherit(self, entry: Entry) -> None:
        """Unless the group has given one of its dimensions another size."""
        sizes: dict[str, int] = {}
        for dim, size in zip(entry.dims, entry.shape, strict=True):
            if dim.startswith(UNNAMED):  # each group has its own, which only their sizes tell apart
                alike = (d for d, n in self._sizes.items() if n == size and d not in sizes)
                dim = next(alike, dim)
            sizes[dim] = size
        if all(self._sizes.get(dim, size) == size for dim, size in sizes.items()):
            self._entries.append(entry._replace(dims=tuple(sizes)))
            self._sizes |= sizes

    def _near(self, group: str) -> str:
        others = [place for place in self._groups if place]
        hint = suggestion(group, others)
        return f"it has {_listed(others)}" if hint.startswith("choose") else hint

    def find(self, name: str) -> str | None:
        return wanted if (wanted := identifier(name)) in self.names else None

    def why_not(self, name: str) -> str | None:
        wanted, file = identifier(name), self.path.name
        for entry in (x for x in self._entries if identifier(x.name) == wanted):
            content = "text" if entry.kind in "SU" else "records or lists"
            fault = f"in {file} it holds {content}, and not plain numbers"
            return fault + (_offer(entry.dims[0]) if entry.dims and wanted in self._wanted else "")
        places = [
            place
            for place, entries in self._groups.items()
            if any(identifier(x.name) == wanted for x in entries)
        ]
        if places:
            return (
                f"{file} has it in the group {_listed(places)}, but this table reads "
                f"'{self._group or '/'}'. Choose one with group = \"{places[0] or '/'}\""
            )
        for dim in (dim for dim in self._sizes if identifier(dim) == wanted):
            return f"in {file} it is a dimension with no variable of its values{_offer(dim)}"
        if wanted in self._wanted and not self.names and len(self._groups) > 1:
            filled = [place for place, entries in self._groups.items() if entries]
            return f"{file} has no such variable. Choose a `group` from {_listed(filled)}"
        return None

    def select(self, indices: Mapping[str, int]) -> None:
        dimensions = {identifier(name): name for name in self._sizes}
        used = {dim for name in self._coordinates for dim in self._own(name).dims}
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

    def units(self, name: str) -> dict[str, str]:
        return {c: self._own(c).units for c in self._used(name)}

    def dates(self, name: str) -> Dates | None:
        entry = self._own(name)
        if not has_cf_dates(entry.units):
            return None
        return from_cf(entry.units, entry.calendar, self._read([name])[0])

    def rows(self, names: Sequence[str], most: int) -> list[np.ndarray]:
        dims = max(map(self._left, names), key=len)
        for name in names:
            if not set(self._left(name)) <= set(dims):
                raise InputError(f"{self._label(name)}: it has other dimensions than the rest")
        shape = [self._sizes[dim] for dim in dims]
        if math.prod(shape) > most:
            raise InputError(f"it has {math.prod(shape):,} rows, over {most:,}; use `select`")
        indices = dict(zip(dims, np.indices(shape, sparse=True), strict=True))
        return [
            np.broadcast_to(values[*map(indices.get, self._left(name))], shape).ravel()
            for name, values in zip(names, self._read([*names]), strict=True)
        ]

    def interpolant(self, name: str, rules: Rules) -> Callable[[np.ndarray], np.ndarray]:
        label, dims, used = self._label(name), self._left(name), self._used(name)
        if len(set(dims)) < len(dims):
            raise InputError(f"{label}: it has the same dimension twice")
        spans = self._spans(name)
        if free := [d for d in dims if not any(d in span for span in spans)]:
            raise InputError(
                f"{label}: it also has the dimension '{free[0]}', of size {self._sizes[free[0]]}. "
                f"Name it in `at`, or pick an index with select = {{ {free[0]} = 0 }}"
            )
        if (count := math.prod(self._sizes[dim] for dim in dims)) > MOST_VALUES:
            raise InputError(
                f"{label}: it has {count:,} values, and the limit is {MOST_VALUES:,}. "
                "Take a part with `select`, or cut the file down"
            )
        values, *axes = self._read([name, *used])
        if not used:
            return Column([], _constant, np.array(_finite(label, values)))
        columns = [self._coordinates.index(c) for c in used]
        if len(used) == len(dims) and all(axis.ndim == 1 for axis in axes):
            lattice = Lattice(label, dict(zip(used, axes, strict=True)), rules)
            values = values.transpose([dims.index(x[0]) for x in spans])
            return Column(columns, lattice, np.ascontiguousarray(values))
        rows = {name: values.ravel()}
        indices = dict(zip(dims, np.ix_(*map(np.arange, values.shape)), strict=True))
        for c, axis, span in zip(used, axes, spans, strict=True):
            rows[c] = np.broadcast_to(axis[*(indices[dim] for dim in span)], values.shape).ravel()
        return Column(columns, Interpolant(Points(Path(label), rows, used), used, name, rules))

    def _own(self, name: str) -> Entry:
        found = [x for x in self._entries if x.kind in "iuf" and identifier(x.name) == name]
        if len(found) > 1:
            both = " and ".join(x.name for x in found)
            raise InputError(f"{self.path}: the variables {both} are both '{name}'")
        return found[0]

    def _label(self, name: str) -> str:
        entry = self._own(name)
        return f"{self.path}, variable '{f'{entry.group}/{entry.name}'.lstrip('/')}'"

    def _left(self, name: str) -> list[str]:
        dims = self._own(name).dims
        return [dim for dim in dims if dim not in self._selected and self._sizes[dim] != 1]

    def _used(self, name: str) -> list[str]:
        return [c for c in self._coordinates if set(self._left(c)) <= set(self._left(name))]

    def _spans(self, name: str) -> list[list[str]]:
        """The dimensions of each coordinate that a variable uses.

        Plain HDF5 does not say which of a square array's dimensions is which.
        """
        spans = {c: self._left(c) for c in self._used(name)}
        unnamed = [dim for dim in self._left(name) if dim.startswith(UNNAMED)]
        for size in sorted({self._sizes[dim] for dim in unnamed}):
            alike = [dim for dim in unnamed if self._sizes[dim] == size]
            rivals = [c for c, span in spans.items() if span == alike[:1]]
            if len(rivals) == len(alike) > 1:
                spans |= {c: [dim] for c, dim in zip(rivals, alike, strict=True)}
                warnings.warn(
                    f"{self._label(name)}: its dimensions have no names, and the same size. They "
                    f"are taken in the order of `at`: {', '.join(rivals)}",
                    OptionWarning,
                    stacklevel=2,
                )
        return list(spans.values())

    def _read(self, names: list[str]) -> list[np.ndarray]:
        arrays = []
        with opened(self.path) as root:
            groups = dict(root.walk())
            for name in names:
                entry, left = self._own(name), self._left(name)
                index = [slice(None) if d in left else self._selected.get(d, 0) for d in entry.dims]
                variable = groups[entry.group].variables[entry.name]
                arrays.append(_values(self._label(name), variable, tuple(index)))
        return arrays


def _values(label: str, variable: Variable, index: tuple) -> np.ndarray:
    stored, attribute = variable.part(index), variable.attribute
    fill = UNWRITTEN["f" if stored.dtype.kind == "f" else stored.dtype.str[1:]]
    # A byte has no value to spare, and the default lies in the middle of an unsigned range.
    may_be_data = stored.itemsize == 1 or has_unsigned_view(stored.dtype, attribute)
    own_fill = variable.dataset_fill if attribute("_FillValue") is None else None
    if own_fill and own_fill != stored.dtype.type(fill):  # plain HDF5 may mean it as a background
        fill, may_be_data = own_fill, True
    with under(label):
        values = decoded(stored, attribute, None if may_be_data else fill)
    if may_be_data and attribute("_FillValue") is None:
        doubtful = values[(stored == fill) & np.isfinite(values)]
        for value in doubtful[:1]:
            warnings.warn(
                f"{label}: its value {value:g} is taken as data, but one that was never written "
                "would read the same. Give the variable a _FillValue to settle it",
                OptionWarning,
                stacklevel=2,
            )
    return values


def _offer(dim: str) -> str:
    return f". Leave it out of `at`, and pick an index with select = {{ {dim} = 0 }}"


def _listed(groups: list[str]) -> str:
    more = f" and {len(groups) - MOST_LISTED} more" if len(groups) > MOST_LISTED else ""
    return ", ".join(f"'{group or '/'}'" for group in groups[:MOST_LISTED]) + more


def _constant(points: np.ndarray, value: np.ndarray) -> np.ndarray:
    return np.full(len(points), value)


def _finite(label: str, value: np.ndarray) -> float:
    if not np.isfinite(value):
        raise InputError(f"{label}: it has a fill value, or one that is not finite")
    return float(value)


NETCDF = TableFormat(".nc", NetCDF, (*CLASSIC, CDF5, HDF5))
