"""The columns and variables of a `[[table]]`, as names of a case."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial

from mpi4py import MPI

import numpy as np

from apfem.case.formula import Formula
from apfem.case.schema import TableKeys
from apfem.case.scope import Quantity, Scope
from apfem.errors import InputError, OptionWarning, suggestion, under
from apfem.geometry.domain import Domain
from apfem.io.format import Arrays, Table
from apfem.io.interpolation import Interpolant
from apfem.model.extent import Rules
from apfem.model.sampled import Sampled
from apfem.model.units import warn_unless_si
from apfem.runtime.parallel import on_root, sharing_errors


class Columns:
    """`domain` gives the case's domain, once there is one."""

    def __init__(
        self,
        key: str,
        keys: TableKeys,
        table: Table | Arrays,
        scope: Scope,
        comm: MPI.Comm,
        domain: Callable[[], Domain | None],
    ) -> None:
        self._key, self._keys, self._table, self._scope = key, keys, table, scope
        self._comm, self._domain = comm, domain
        if keys.group is not None:
            with under(f"{key}.group"):
                if not isinstance(table, Arrays):
                    raise InputError(f"{table.path.name} is not a NetCDF or HDF5 file")
                table.enter(keys.group)
        self._coordinates = [self._find("at", name, table.names) for name in keys.at]
        self._unchecked = dict(zip(self._coordinates, keys.at.values(), strict=True))
        self._periodic = [self._find("period", name, self._coordinates) for name in keys.period]
        if isinstance(table, Arrays):
            with under(key, joint="."):
                table.select(keys.select)
        elif keys.select:
            raise InputError(f"{key}.select: {table.path.name} is not a NetCDF file")

    def _find(self, part: str, name: str, among: list[str]) -> str:
        if (column := self._table.find(name)) is None or column not in among:
            if part == "at" and (cause := self._why_not(name)):
                raise InputError(f"{self._key}.at.{name}: {cause}")
            kind = "variable" if isinstance(self._table, Arrays) else "column"
            lack = f"has no such {kind}" if part == "at" else "has no such coordinate in `at`"
            raise InputError(
                f"{self._key}.{part}.{name}: {self._table.path.name} {lack}; "
                + suggestion(name, among)
            )
        return column

    def _why_not(self, name: str) -> str | None:
        table = self._table
        return table.why_not(name) if isinstance(table, Arrays) and not table.find(name) else None

    def define(self) -> None:
        keys, table, scope = self._keys, self._table, self._scope
        outside = [keys.outside] if isinstance(keys.outside, Formula) else []
        formulas = [*keys.at.values(), *keys.period.values(), *outside]
        names: dict[str | None, str] = {}
        for column in (name for name in table.names if name not in self._coordinates):
            name = column
            # A model's output cannot be edited as a header can, so its names give way.
            while isinstance(table, Arrays) and scope.is_taken(name):
                name += "_"
            if name != column:
                scope.doubts[column] = partial(self._warn_of_name, column, name)
            names[column], make = name, partial(self._value, column)
            scope.define(name, f"{self._key} ({table.path.name})", formulas, make)
        scope.spellings.append(lambda name: names.get(found := table.find(name), found))
        scope.hints.append(self._why_not)

    def _warn_of_name(self, taken: str, name: str) -> None:
        warnings.warn(
            f"{self._key}: the name '{taken}' has another meaning in this case, so the variable "
            f"of {self._table.path.name} goes by '{name}'",
            OptionWarning,
            stacklevel=2,
        )

    def _check_units(self, units: Mapping[str, str]) -> None:
        """Each coordinate once, and only if the case has not converted it."""
        for coordinate in [name for name in self._unchecked if name in units]:
            place = self._scope.bare(self._unchecked.pop(coordinate))
            if place and place != "phi":
                label = f"{self._key}.at.{coordinate}: in {self._table.path.name} it"
                warn_unless_si(
                    label, units[coordinate], "time" if place == "t" else "length", place
                )

    def _value(self, column: str, *values: Quantity) -> Quantity:
        at, numbers = values[: len(self._coordinates)], values[len(self._coordinates) :]
        interpolant = self._interpolant(column, numbers)
        if isinstance(self._table, Arrays):
            self._check_units(self._table.units(column))

        def look_up(points: np.ndarray) -> np.ndarray:
            with under(self._key):
                return interpolant(points)

        if all(isinstance(value, np.float64) for value in at):
            return look_up(np.array([at]))[0]
        if (domain := self._domain()) is None:
            raise InputError(f"geometry.map: it cannot use '{column}', a column of a table")
        return Sampled(domain, [self._scope.in_ufl(value) for value in at], look_up)

    def _interpolant(self, column: str, numbers: tuple) -> Callable[[np.ndarray], np.ndarray]:
        keys, table = self._keys, self._table
        outside = numbers[-1] if isinstance(keys.outside, Formula) else keys.outside
        with under(self._key, joint="."):
            periods = dict(zip(self._periodic, numbers, strict=False))
            rules = Rules(keys.interpolation, periods, outside)
        with under(self._key):
            if isinstance(table, Arrays):
                return on_root(self._comm, partial(table.interpolant, column, rules))
            with sharing_errors(self._comm):
                return Interpolant(table, self._coordinates, column, rules)
