"""The columns and variables of a table, as names of a case."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np

from apfem.case.formula import Formula
from apfem.case.schema import TableKeys
from apfem.case.scope import Quantity, Scope
from apfem.case.table_dates import ByDate, Clock, Course, is_by_date
from apfem.errors import InputError, OptionWarning, suggestion, under
from apfem.geometry.domain import Domain
from apfem.io.dates import MayHaveDates
from apfem.io.format import Arrays, Table
from apfem.io.interpolation import Interpolant
from apfem.model.extent import Rules
from apfem.model.sampled import Sampled
from apfem.model.tagged import Tagged
from apfem.model.units import warn_unless_si
from apfem.runtime.parallel import on_root, sharing_errors


class Columns:
    """A table that has been read, with its keys, whose formulas are those of `scope`.

    `names` are the columns that are not coordinates. The value of one follows from those of the
    `formulas`: where to look it up, the periods, and the value outside.
    """

    def __init__(
        self,
        key: str,
        keys: TableKeys,
        data: Table | Arrays,
        scope: Scope,
        comm: MPI.Comm,
        clock: Clock,
    ) -> None:
        self._clock = clock
        self.key = key
        self.data = data
        self.scope = scope
        self._keys = keys
        self._comm = comm
        if keys.group is not None:
            with under(f"{key}.group"):
                if not isinstance(data, Arrays):
                    raise InputError(f"{data.path.name} is not a NetCDF or HDF5 file")
                data.enter(keys.group)
        self._coordinates = [self._find("at", name, data.names) for name in keys.at]
        self._unchecked = dict(zip(self._coordinates, keys.at.values(), strict=True))
        self._periodic = [self._find("period", name, self._coordinates) for name in keys.period]
        if isinstance(data, Arrays):
            with under(key, joint="."):
                data.select(keys.select)
        elif keys.select:
            raise InputError(f"{key}.select: {data.path.name} is not a NetCDF file")
        self.names = [name for name in data.names if name not in self._coordinates]
        self.formulas = [*keys.at.values(), *keys.period.values()]
        if isinstance(keys.outside, Formula):
            self.formulas.append(keys.outside)

    def why_not(self, name: str) -> str | None:
        """For a name that is not found, the cause, if there is more to it than a misspelling."""
        data = self.data
        return data.why_not(name) if isinstance(data, Arrays) and not data.find(name) else None

    def value(self, column: str, domain: Domain | None, values: Sequence[Quantity]) -> Quantity:
        """`values` are those of the `formulas`. While a map is being built, there is no domain."""
        at = values[: len(self._coordinates)]
        interpolant = self._interpolant(column, values[len(at) :])
        by_date = self._by_date
        if isinstance(self.data, Arrays):
            self._check_units(self.data.units(column))

        def look_up(points: np.ndarray) -> np.ndarray:
            points = points.copy() if by_date else points
            for i, numbers in by_date.items():
                points[:, i] = numbers(points[:, i])
            with under(self.key):
                return interpolant(points)

        if all(isinstance(value, np.float64) for value in at):
            return look_up(np.array([at]))[0]
        if domain is None:
            raise InputError(f"geometry.map: it cannot use '{column}', a column of a table")
        arguments = [self.scope.in_ufl(value) for value in at]
        for i, dated in by_date.items():
            arguments[i] += Tagged(domain, 0, dated.start)
        return Sampled(domain, arguments, look_up)

    @cached_property
    def _by_date(self) -> dict[int, ByDate]:
        """Of the coordinates that are looked up so, by their places in `at`."""
        found: dict[int, ByDate] = {}
        start, end = self._clock
        if not isinstance(self.data, MayHaveDates) or (isinstance(self.data, Arrays) and not start):
            return found
        for i, (name, place) in enumerate(zip(self._coordinates, self.formulas, strict=False)):
            label = f"{self.key}.at.{name}: {self.data.path.name}"
            with under(label):
                dates = on_root(self._comm, partial(self.data.dates, name))
            if dates and is_by_date(label, dates, start, self._course(label, place)) and start:
                beyond = "error" if self._keys.outside == "error" else "warning"
                found[i] = ByDate(label, dates, start, "" if name in self._periodic else beyond)
                del self._unchecked[name]
                if end and self.scope.bare(place) == "t":  # before the run, and not hours into it
                    found[i](np.array([0, self.scope.number("time.end", end)]))
        return found

    def _course(self, label: str, place: Formula) -> Course | None:
        scope, end = self.scope, self._clock.end
        time = scope.value(label, Formula("t")) if "t" in scope else None
        return Course.of(
            scope.value(label, place), time, scope.number("time.end", end) if end else 1e6
        )

    def _find(self, part: str, name: str, among: list[str]) -> str:
        column = self.data.find(name)
        if column is not None and column in among:
            return column
        cause = self.why_not(name) if part == "at" else None
        if not cause:
            kind = "variable" if isinstance(self.data, Arrays) else "column"
            lack = f"has no such {kind}" if part == "at" else "has no such coordinate in `at`"
            cause = f"{self.data.path.name} {lack}; {suggestion(name, among)}"
        raise InputError(f"{self.key}.{part}.{name}: {cause}")

    def _check_units(self, units: Mapping[str, str]) -> None:
        """Each coordinate once, and only if the case has not converted it."""
        for coordinate in [name for name in self._unchecked if name in units]:
            place = self.scope.bare(self._unchecked.pop(coordinate))
            if place and place != "phi":
                label = f"{self.key}.at.{coordinate}: in {self.data.path.name} it"
                warn_unless_si(
                    label, units[coordinate], "time" if place == "t" else "length", place
                )

    def _interpolant(self, column: str, numbers: Sequence) -> Callable[[np.ndarray], np.ndarray]:
        keys = self._keys
        outside = numbers[-1] if isinstance(keys.outside, Formula) else keys.outside
        with under(self.key, joint="."):
            periods = dict(zip(self._periodic, numbers, strict=False))
            rules = Rules(keys.interpolation, periods, outside)
        with under(self.key):
            if isinstance(self.data, Arrays):
                return on_root(self._comm, partial(self.data.interpolant, column, rules))
            with sharing_errors(self._comm):
                return Interpolant(self.data, self._coordinates, column, rules)


def define_columns(columns: Columns, domain: Callable[[], Domain | None]) -> None:
    """Make each a name of its case. `domain` gives the case's domain, once there is one."""
    data = columns.data
    scope = columns.scope

    def value(column: str, *values: Quantity) -> Quantity:
        return columns.value(column, domain(), values)

    names: dict[str | None, str] = {}
    for column in columns.names:
        name = column
        # A model's output cannot be edited as a header can, so its names give way.
        while isinstance(data, Arrays) and scope.is_taken(name):
            name += "_"
        if name != column:
            scope.warn_on_use[column] = partial(_warn_of_name, columns, column, name)
        names[column] = name
        key = f"{columns.key} ({data.path.name})"
        scope.define(name, key, columns.formulas, partial(value, column))

    def spelling(name: str) -> str | None:
        column = data.find(name)
        return names.get(column, column)

    scope.spellings.append(spelling)
    scope.hints.append(columns.why_not)


def _warn_of_name(columns: Columns, taken: str, name: str) -> None:
    warnings.warn(
        f"{columns.key}: the name '{taken}' has another meaning in this case, so the variable "
        f"of {columns.data.path.name} goes by '{name}'",
        OptionWarning,
        stacklevel=2,
    )
