"""The columns and variables of a table, as coefficients in Python."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from apfem.case.columns import Columns
from apfem.case.document import as_toml
from apfem.case.formula import Formula
from apfem.case.schema import TableKeys
from apfem.case.scope import Scope
from apfem.case.sources import stamp
from apfem.case.table_dates import Clock
from apfem.case.validation import checked
from apfem.errors import InputError, suggestion, suggests_keywords, under
from apfem.geometry.domain import Domain, Expr
from apfem.io.format import Arrays, read_table
from apfem.model.coefficients import as_expression
from apfem.model.tagged import in_ut
from apfem.runtime.parallel import on_root


@suggests_keywords
def table(
    domain: Domain,
    path: str | Path,
    at: Mapping[str, Expr | float | str],
    *,
    group: str | None = None,
    select: Mapping[str, int] | None = None,
    interpolation: str = "linear",
    period: Mapping[str, float | str] | None = None,
    outside: str | float = "error",
    date: datetime | None = None,
) -> Mapping[str, Expr]:
    """The columns of a data file as UFL coefficients, by name, as `[[table]]` reads them.

    A column is read when it is first asked for, so all ranks must ask for it.

    Args:
        domain: A `Grid` or a `Mesh`.
        path: A text table, or a NetCDF or HDF5 file.
        at: The columns that are coordinates, each with where to look it up: a UFL expression, a
            number, or a case file's expression of the coordinates, `t` and `phi`.
        group: The group of a NetCDF or HDF5 file, as in `"a/b"`.
        select: The index to take in each further dimension of such a file.
        interpolation: `"linear"`, or `"log"` for positive values that span decades.
        period: The period of each coordinate that wraps.
        outside: Beyond the data: `"error"`, `"edge"` for the nearest value, or a number.
        date: That at t = 0, from which on a coordinate of dates is looked up by `domain.time`.

    Examples:
        >>> import pathlib, tempfile
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "heat.csv")
        ...     _ = path.write_text("x (cm),power\\n0,0\\n100,6\\n")
        ...     columns = apfem.table(grid, path, at={"x_cm": 100 * grid.coordinates[0]})
        >>> wall = {"x_min": apfem.Value(0)}
        >>> round(apfem.solve(apfem.Problem(grid, source=columns["power"], boundary=wall)).max, 6)
        2.0
    """
    if not isinstance(domain, Domain):
        raise InputError(f"table: expected a Grid or a Mesh first, not {domain!r:.60}")
    scope = _scope_of(domain)
    given: dict[str, Any] = {
        "file": path,
        "at": at,
        "group": group,
        "select": select or {},
        "interpolation": interpolation,
        "period": period or {},
        "outside": outside,
    }
    if isinstance(at, Mapping):
        given["at"] = {name: _as_key(name, place, domain, scope) for name, place in at.items()}
    with under("table", joint="."):
        keys = checked(TableKeys, as_toml(given))
    scope.check()
    with under("table"):
        data = on_root(domain.comm, partial(read_table, Path(keys.file).absolute(), [*keys.at]))
    start = None if date is None else in_ut("table.date", date)
    return Coefficients(Columns("table", keys, data, scope, domain.comm, Clock(start)), domain)


def _symbols(domain: Domain) -> dict[str, Expr]:
    """By their names in a case file. The axes keep theirs."""
    symbols = {"t": domain.time, "phi": domain.unknown}
    symbols |= dict(zip(domain.position_names, domain.position, strict=True))
    return symbols | dict(zip(domain.names, domain.coordinates, strict=True))


def _scope_of(domain: Domain) -> Scope:
    scope = Scope()
    scope.mesh = domain.ufl_domain
    for name, symbol in _symbols(domain).items():
        if name.isidentifier() and not scope.is_taken(name):
            scope.define(name, "the domain")
            scope.bind(name, symbol)
    return scope


def _as_key(column: str, place: Any, domain: Domain, scope: Scope) -> Any:
    """What a case file would have for an entry of `at`. A UFL expression is given a name."""
    if not isinstance(place, ufl.core.expr.Expr):
        return place
    for name, symbol in _symbols(domain).items():
        if place is symbol and name in scope:
            return name
    key = f"table.at.{column}"
    expression = as_expression(domain, key, place)
    name = "_at"
    while scope.is_taken(name):
        name += "_"
    # With a formula of its own, it does not pass for a bare coordinate, whose unit is checked.
    scope.define(name, key, [Formula(0.0)], lambda _: expression)
    return name


class Coefficients(Mapping[str, Expr]):
    """What `table` returns. A name may be spelt as in the file's header."""

    def __init__(self, columns: Columns, domain: Domain) -> None:
        self._columns = columns
        self._domain = domain
        self._made: dict[str, Expr] = {}
        self._stamp = stamp(columns.data.path)
        values = [columns.scope.value("table", formula) for formula in columns.formulas]
        self._values = [np.float64(x) if isinstance(x, float) else x for x in values]

    def __getitem__(self, name: str) -> Expr:
        columns = self._columns
        column = columns.data.find(str(name))
        if column is None or column not in columns.names:
            hint = columns.why_not(str(name)) or suggestion(str(name), columns.names)
            raise KeyError(f"{columns.data.path.name} gives no coefficient '{name}'; {hint}")
        if column not in self._made:
            on_root(self._domain.comm, self._require_same_file)
            value = columns.value(column, self._domain, self._values)
            self._made[column] = columns.scope.in_ufl(value)
        return self._made[column]

    def _require_same_file(self) -> None:
        """Only arrays are read when they are asked for."""
        data = self._columns.data
        if isinstance(data, Arrays) and stamp(data.path) != self._stamp:
            raise InputError(f"table: {data.path} has changed since it was opened; open it again")

    def __contains__(self, name: object) -> bool:
        return self._columns.data.find(str(name)) in self._columns.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns.names)

    def __len__(self) -> int:
        return len(self._columns.names)

    def __repr__(self) -> str:
        return f"<Table of {self._columns.data.path.name}: {', '.join(self)}>"
