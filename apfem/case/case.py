"""From a case file to a problem."""

from collections.abc import Mapping
from functools import partial
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from apfem.case.document import Document, changed, check_parameters, read_document, without_none
from apfem.case.formula import Formula
from apfem.case.outputs import Outputs
from apfem.case.place import Place
from apfem.case.regions import with_regions
from apfem.case.schema import EquationKeys, SideKeys, validate
from apfem.case.scope import Quantity, Scope
from apfem.case.sources import Sources
from apfem.case.tables import Columns, define_columns
from apfem.errors import InputError, suggests_keywords
from apfem.geometry.domain import Expr
from apfem.io.format import read_table
from apfem.io.text import printable
from apfem.model.boundary import Condition, Flux, Transfer, Value
from apfem.model.components import in_order
from apfem.model.problem import Problem
from apfem.model.time import Time
from apfem.runtime.parallel import on_root

EPSILON = Formula("epsilon")
MANUFACTURED = Formula("manufactured")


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

    def _define_names(self, place: Place, sources: Sources) -> None:
        keys = self.keys
        scope = self.scope
        scope.define("phi", "the unknown")
        if keys.time:
            scope.define("t", "the time")
        scope.define("epsilon", "equation.epsilon", [keys.equation.epsilon], self._as_epsilon)
        place.define()
        for name, formula in keys.parameters.items():
            scope.define(name, f"parameters.{name}", [formula], lambda value: value)
        for i, table in enumerate(keys.table):
            key = f"table[{i}]"
            reader = partial(read_table, coordinates=[*table.at])
            data = sources.read(f"{key}.file", table.file, reader)
            define_columns(Columns(key, table, data, scope, self.comm), lambda: place.domain)
        place.define_conveniences()
        scope.check()

    def _as_epsilon(self, value: Quantity) -> Expr:
        """One object wherever it is used, so that a manufactured source can find it in `exact`."""
        if self.scope.mesh is None:
            raise InputError("grid: it cannot depend on 'epsilon'; use a parameter for both")
        return self.scope.in_ufl(value)


class Case(Setting):
    """With its domain, its problem, and what is reported of that."""

    def __init__(
        self, document: Document, folder: Path, comm: MPI.Comm, path: Path | None = None
    ) -> None:
        super().__init__(document, folder, comm, path)
        self.domain = self.place.build()
        self.scope.bind("phi", self.domain.unknown)
        if self.keys.time:
            self.scope.bind("t", self.domain.time)
        self.problem = self._problem()
        self.outputs = Outputs(
            self.problem, self.keys.output, self.keys.plot, self.scope, self.place.tokamak
        )
        self.outputs.title = self.title
        if path:
            self.outputs.inputs = [x.absolute() for x in (path, *self.files.values())]
        self.problem.reported = self.outputs

    def _problem(self) -> Problem:
        keys = self.keys
        terms = self._terms("equation", keys.equation.model_copy(update={"epsilon": EPSILON}))
        regions = {name: self._terms(f"region.{name}", x) for name, x in keys.region.items()}
        terms = with_regions(self.domain, terms, regions)
        if keys.field.direction is not None:
            terms["direction"] = self._components("field.direction", keys.field.direction)
        elif self.place.equilibrium and not self.place.device:
            terms["direction"] = self.place.equilibrium.direction(self.domain)
        if keys.ionosphere and keys.ionosphere.wind:
            terms["drive"] = self._with_dynamo(terms, keys.ionosphere.wind)
        boundary = {side: self._condition(side, given) for side, given in keys.boundary.items()}
        return Problem(
            self.domain, **terms, boundary=boundary, time=self._time(), settings=self._settings()
        )

    def _with_dynamo(self, terms: dict[str, Any], wind: list[Formula]) -> list[Expr]:
        assert self.place.ionosphere
        conductivities = terms.get("perpendicular", 1), terms.get("hall", 0)
        if isinstance(conductivities[0], list):
            raise InputError("ionosphere.wind: it needs a scalar equation.perpendicular")
        dynamo = self.place.ionosphere.dynamo(
            self._components("ionosphere.wind", wind), *conductivities
        )
        drive = terms.get("drive", [0, 0, 0])
        if isinstance(drive, dict):
            drive = in_order(self.domain, "equation.drive", drive)
        if len(drive) < len(self.domain.position):
            raise InputError("equation.drive: expected 3 components")
        return [x + y for x, y in zip_longest(dynamo, drive, fillvalue=0)]

    def _terms(self, key: str, keys: EquationKeys) -> dict[str, Any]:
        terms: dict[str, Any] = {}
        for name, given in keys:
            if name == "source" and given == MANUFACTURED:
                terms[name] = "manufactured"
            elif name in keys.model_fields_set:
                terms[name] = self._components(f"{key}.{name}", given)
        return terms

    def _condition(self, side: str, keys: SideKeys) -> Condition:
        given: dict[str, Any] = {}
        for name, formula in keys:
            if formula == MANUFACTURED and "manufactured" not in self.scope:
                given[name] = "manufactured"
            elif formula:
                given[name] = self.scope.scalar(f"boundary.{side}.{name}", formula)
        return (Value if keys.value else Flux if keys.flux else Transfer)(**given)

    def _time(self) -> Time | None:
        keys = self.keys.time
        if not keys:
            return None
        return Time(
            self.scope.number("time.end", keys.end),
            self.scope.count("time.steps", keys.steps),
            keys.initial and self.scope.scalar("time.initial", keys.initial),
            self.scope.count("time.save_every", keys.save_every),
            self.scope.number("time.tolerance", keys.tolerance) if keys.tolerance else None,
        )

    def _settings(self) -> dict[str, Any]:
        settings = {name: given for name, given in self.keys.solver if given is not None}
        readers: dict[str, Any] = dict.fromkeys(["tolerance", "accuracy"], self.scope.number)
        readers["guess"] = self.scope.scalar
        for name, given in settings.items():
            if isinstance(given, Formula):
                settings[name] = readers.get(name, self.scope.count)(f"solver.{name}", given)
        return settings

    def _components(self, key: str, given: Formula | list | dict[str, Formula]) -> Any:
        """A scalar, a vector or a tensor."""
        if isinstance(given, list):
            return [self._components(f"{key}[{i}]", inner) for i, inner in enumerate(given)]
        if isinstance(given, dict):
            return {name: self._components(f"{key}.{name}", x) for name, x in given.items()}
        return self.scope.scalar(key, given)
