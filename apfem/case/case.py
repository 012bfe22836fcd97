"""From a case file to a problem."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from apfem.case.columns import Columns, define_columns
from apfem.case.document import Document, changed, check_parameters, read_document, without_none
from apfem.case.equations import Equations
from apfem.case.outputs import Outputs
from apfem.case.place import Place
from apfem.case.schema import validate
from apfem.case.scope import Quantity, Scope
from apfem.case.sources import Sources
from apfem.case.table_dates import Clock
from apfem.errors import InputError, suggests_keywords
from apfem.geometry.domain import Expr
from apfem.io.format import read_table
from apfem.io.text import printable
from apfem.model.problem import Problem
from apfem.runtime.parallel import on_root


@suggests_keywords
def load(
    path: str | Path, changes: Mapping[str, Any] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Problem:
    """Read a case file. Its `[solver]` keys become the defaults of a solve.

    The problem keeps the case's `[output]` and `[plot]`, which `save` applies to its solutions.

    Args:
        path: The TOML file.
        changes: New values at dotted keys, in which * stands for every key that is there.
        comm: The ranks that share the problem.

    Examples:
        >>> problem = apfem.load(apfem.examples.case("paper"), {"equation.epsilon": 1e-8})
        >>> float(problem.epsilon)
        1e-08
    """
    return Case.read(path, changes or {}, comm).problem


def as_path(argument: str, value: str | Path) -> Path:
    if not isinstance(value, str | PathLike):
        raise InputError(f"{argument}: expected a path, not {value!r:.60}")
    return Path(value)


class Setting:
    """A case as far as it goes without a domain: its keys, its names and its place.

    `document` is the case as it is solved, and `files` has the data files by their keys.
    """

    @classmethod
    def read(cls, path: str | Path, changes: Mapping[str, Any], comm: MPI.Comm) -> Self:
        path = as_path("case", path)
        document = on_root(comm, lambda: read_document(path))
        check_parameters(document, [changes])
        return cls(changed(document, changes), path.parent, comm, path)

    def __init__(
        self, document: Document, folder: Path, comm: MPI.Comm, path: Path | None = None
    ) -> None:
        self.comm = comm
        self._folder, self._path = folder, path
        self.title = printable(path.stem) if path else ""
        self.sources = Sources(folder, comm)
        self.files = self.sources.paths
        self.document = without_none(document)
        self.keys = validate(self.document)
        if self.keys.mesh and self.keys.mesh.plates:  # by name, so that each has a key of its own
            names = self.sources.matching("mesh.plates", self.keys.mesh.plates)
            self.document = changed(self.document, {"mesh.plates": names})
            self.keys = validate(self.document)
        self.scope = Scope()
        self.place = Place(self.keys, self.scope, self.sources)
        self._define_names(self.place, self.sources)

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        document = changed(self.document, {f"parameters.{x}": y for x, y in values.items()})
        return type(self)(document, self._folder, self.comm, self._path)

    def _define_names(self, place: Place, sources: Sources) -> None:
        keys = self.keys
        scope = self.scope
        scope.define("phi", "the unknown")
        if keys.time:
            scope.define("t", "the time")
        for name in (name for name in keys.unknown if name != "phi"):
            scope.define(name, f"unknown.{name}")
        if not keys.unknown:
            scope.define("epsilon", "equation.epsilon", [keys.equation.epsilon], self._as_epsilon)
        place.define()
        for name, formula in keys.parameters.items():
            scope.define(name, f"parameters.{name}", [formula], lambda value: value)
        clock = Clock(keys.date, keys.time.end if keys.time else None)
        for i, table in enumerate(keys.table):
            key = f"table[{i}]"
            reader = partial(read_table, coordinates=[*table.at])
            data = sources.read(f"{key}.file", table.file, reader)
            columns = Columns(key, table, data, scope, self.comm, clock)
            define_columns(columns, lambda: place.domain)
        place.define_conveniences()
        scope.check()

    def _as_epsilon(self, value: Quantity) -> Expr:
        """One object wherever it is used, so that a manufactured source can find it in `exact`."""
        if self.scope.mesh is None:
            raise InputError("grid: it cannot depend on 'epsilon'; use a parameter for both")
        return self.scope.as_constant("equation.epsilon", self.keys.equation.epsilon.tree, value)


class Case(Setting):
    """With its domain, its problem, and what is reported of that.

    `starts` has the folder and the digest of each stored result that it starts from, by its key.
    """

    def __init__(
        self, document: Document, folder: Path, comm: MPI.Comm, path: Path | None = None
    ) -> None:
        super().__init__(document, folder, comm, path)
        self.domain = self.place.build()
        self.scope.bind("phi", self.domain.unknown)
        if self.keys.time:
            self.scope.bind("t", self.domain.time)
        for name in self.keys.unknown:
            self.scope.bind(name, self.domain.unknown_named(name))
        self.scope.domain = self.domain
        self.place.bind_earth()
        equations = Equations(self.keys, self.scope, self.place, folder)
        self.problem = equations.problem()
        self.starts = equations.starts
        self.outputs = Outputs(
            self.problem, self.keys.output, self.keys.plot, self.scope, self.place.tokamak
        )
        self.outputs.title = self.title
        if path:
            self.outputs.inputs = [x.absolute() for x in (path, *self.files.values())]
        self.problem.reported = self.outputs
