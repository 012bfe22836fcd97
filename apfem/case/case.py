"""From a case file to a problem."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from apfem.case.document import Document, changed, read_document
from apfem.case.formula import Formula
from apfem.case.outputs import Outputs
from apfem.case.regions import with_regions
from apfem.case.schema import SHAPES, AxisKeys, EquationKeys, SideKeys, validate
from apfem.case.scope import Quantity, Scope
from apfem.case.tables import Columns
from apfem.devices.tokamak import Equilibrium
from apfem.errors import InputError, under
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.geometry.mesh import Mesh
from apfem.io.format import read_table
from apfem.io.meshes import read_mesh
from apfem.model.boundary import Condition, Flux, Transfer, Value
from apfem.model.problem import Problem
from apfem.model.time import Time
from apfem.runtime.parallel import on_root

EPSILON = Formula("epsilon")


def load(
    path: str | Path, changes: Mapping[str, Any] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Problem:
    """Read a case file. Its `[solver]` keys become the defaults of a solve.

    Args:
        path: The TOML file.
        changes: New values at dotted keys, in which * stands for every key that is there.
        comm: The ranks that share the problem.

    Examples:
        >>> problem = apfem.load(apfem.examples.case("paper"), {"equation.epsilon": 1e-8})
        >>> float(problem.epsilon)
        1e-08
    """
    return Case.read(Path(path), changes or {}, comm).problem


class Case:
    """`document` is the case as it is solved, and `files` has the data files by their keys."""

    @classmethod
    def read(cls, path: Path, changes: Mapping[str, Any], comm: MPI.Comm) -> "Case":
        document = on_root(comm, lambda: read_document(path))
        return cls(changed(document, changes), path.parent, comm)

    def __init__(self, document: Document, folder: Path, comm: MPI.Comm) -> None:
        self.document, self.keys, self.comm = document, validate(document), comm
        self.files: dict[str, Path] = {}
        self._folder, self._scope = folder, Scope()
        # A mesh has names of its own, and a grid may need the user's.
        mesh = self._mesh()
        self._define_names(mesh.names if mesh else list(self.keys.grid or ()))
        self.domain: Domain = mesh or self._grid()
        self._bind_names()
        self.problem = self._problem()
        self.outputs = Outputs(self.keys.output, self._scope, self.domain)

    def _define_names(self, axes: Sequence[str]) -> None:
        keys, scope = self.keys, self._scope
        scope.define("phi", "the unknown")
        if keys.time:
            scope.define("t", "the time")
        scope.define("epsilon", "equation.epsilon", [keys.equation.epsilon], self._as_epsilon)
        for name in axes:
            scope.define(name, "the mesh" if keys.mesh else f"grid.{name}")
        if keys.field.geqdsk:
            scope.define("psi_norm", "field.geqdsk")
        for name in SHAPES[kind].defines if (kind := keys.geometry.kind or "") in SHAPES else ():
            scope.define(name, f"geometry.{kind}")
        for name, formula in keys.parameters.items():
            scope.define(name, f"parameters.{name}", [formula], lambda value: value)
        for i, table in enumerate(keys.table):
            key, reader = f"table[{i}]", partial(read_table, coordinates=[*table.at])
            data = self._read(f"{key}.file", table.file, reader)
            Columns(key, table, data, scope, self.comm, lambda: vars(self).get("domain")).define()
        # The physical position is a convenience, which gives way to the user's own names.
        dim = len(keys.geometry.map or axes) if keys.geometry.kind else 0
        self._position_names = {name: i for i, name in enumerate("XYZ"[:dim]) if name not in scope}
        for name in self._position_names:
            scope.define(name, "the physical position")
        if keys.mesh and "z" not in scope:
            scope.define("z", "the mesh", make=lambda: np.float64(0))
        scope.check()

    def _as_epsilon(self, value: Quantity) -> Expr:
        """One object wherever it is used, so that a manufactured source can find it in `exact`."""
        if self._scope.mesh is None:
            raise InputError("grid: it cannot depend on 'epsilon'; use a parameter for both")
        return self._scope.in_ufl(value)

    def _bind_names(self) -> None:
        scope, domain = self._scope, self.domain
        scope.mesh = domain.ufl_domain
        scope.bind("phi", domain.unknown)
        if self.keys.time:
            scope.bind("t", domain.time)
        for name, coordinate in zip(domain.names, domain.coordinates, strict=True):
            scope.bind(name, coordinate)
        for name, i in self._position_names.items():
            scope.bind(name, domain.position[i])
        if file := self.keys.field.geqdsk:
            given = self.keys.field.cocos
            cocos = scope.count("field.cocos", given) if given else None
            self._equilibrium = self._read("field.geqdsk", file, partial(Equilibrium, cocos=cocos))
            scope.bind("psi_norm", self._equilibrium.psi_norm(domain))
            if len(domain.position) == 2 and not domain.axisymmetric:
                self._equilibrium.notes.append(
                    "without geometry.axisymmetric it is taken as a plane"
                )

    def _path(self, key: str, name: str) -> Path:
        path = self._folder / name
        self.files[key] = path if path.exists() else self._folder / name.replace("\\", "/")
        return self.files[key]

    def _read[T](self, key: str, name: str, reader: Callable[[Path], T]) -> T:
        """One rank reads a data file for all."""
        with under(key):
            return on_root(self.comm, partial(reader, self._path(key, name)))

    def _mesh(self) -> Mesh | None:
        if not self.keys.mesh:
            return None
        path = self._path("mesh.file", self.keys.mesh.file)
        with under("mesh.file"):
            return read_mesh(path, axisymmetric=self.keys.geometry.axisymmetric, comm=self.comm)

    def _grid(self) -> Grid:
        keys, geometry, kind = self.keys, self.keys.geometry, self.keys.geometry.kind or ""
        axes = {name: self._axis(f"grid.{name}", axis) for name, axis in (keys.grid or {}).items()}

        def position(*coordinates: Expr) -> list[Expr]:
            self._scope.mesh = ufl.domain.extract_unique_domain(coordinates[0])
            for name, coordinate in zip(axes, coordinates, strict=True):
                self._scope.bind(name, coordinate)
            if geometry.map:
                return self._vector("geometry.map", geometry.map)
            sizes = {n: self._scalar(f"geometry.{kind}.{n}", f) for n, f in getattr(geometry, kind)}
            shape = SHAPES[kind](**sizes)
            for name in shape.defines:
                self._scope.bind(name, getattr(shape, name)(*coordinates[:2]))
            return shape(*coordinates)

        return Grid(
            axes,
            keys.field.along,
            map=position if kind else None,
            axisymmetric=geometry.axisymmetric,
            comm=self.comm,
        )

    def _axis(self, key: str, keys: AxisKeys) -> Axis:
        name = "range" if keys.range else "points"
        given = [self._scope.number(f"{key}.{name}", x) for x in getattr(keys, name)]
        cells = self._scope.count(f"{key}.cells", keys.cells) if keys.cells else None
        with under(key, joint="."):
            if cells:
                return Axis(given[0], given[1], cells, periodic=keys.periodic)
            return Axis(points=given, periodic=keys.periodic)

    def _problem(self) -> Problem:
        keys = self.keys
        terms = self._terms("equation", keys.equation.model_copy(update={"epsilon": EPSILON}))
        regions = {name: self._terms(f"region.{name}", x) for name, x in keys.region.items()}
        terms = with_regions(self.domain, terms, regions)
        if keys.field.direction is not None:
            terms["direction"] = self._components("field.direction", keys.field.direction)
        elif keys.field.geqdsk:
            terms["direction"] = self._equilibrium.direction(self.domain)
        boundary = {side: self._condition(side, given) for side, given in keys.boundary.items()}
        return Problem(
            self.domain, **terms, boundary=boundary, time=self._time(), settings=self._settings()
        )

    def _terms(self, key: str, keys: EquationKeys) -> dict[str, Any]:
        terms: dict[str, Any] = {}
        for name, given in keys:
            if name == "source" and given == Formula("manufactured"):
                terms[name] = "manufactured"
            elif name in keys.model_fields_set:
                build = self._components if name == "drive" else self._scalar
                terms[name] = build(f"{key}.{name}", given)
        return terms

    def _condition(self, side: str, keys: SideKeys) -> Condition:
        given = {name: self._scalar(f"boundary.{side}.{name}", f) for name, f in keys if f}
        return (Value if keys.value else Flux if keys.flux else Transfer)(**given)

    def _time(self) -> Time | None:
        if not (keys := self.keys.time):
            return None
        return Time(
            self._scope.number("time.end", keys.end),
            self._scope.count("time.steps", keys.steps),
            keys.initial and self._scalar("time.initial", keys.initial),
            self._scope.count("time.save_every", keys.save_every),
            self._scope.number("time.tolerance", keys.tolerance) if keys.tolerance else None,
        )

    def _settings(self) -> dict[str, Any]:
        settings = {name: given for name, given in self.keys.solver if given is not None}
        readers: dict[str, Any] = dict.fromkeys(["tolerance", "accuracy"], self._scope.number)
        readers["guess"] = self._scalar
        for name, given in settings.items():
            if isinstance(given, Formula):
                settings[name] = readers.get(name, self._scope.count)(f"solver.{name}", given)
        return settings

    def _scalar(self, key: str, formula: Formula) -> Expr:
        return self._scope.in_ufl(self._scope.value(key, formula))

    def _vector(self, key: str, formulas: list[Formula]) -> list[Expr]:
        return [self._scalar(f"{key}[{i}]", formula) for i, formula in enumerate(formulas)]

    def _components(self, key: str, given: list[Formula] | dict[str, Formula]) -> Any:
        if isinstance(given, list):
            return self._vector(key, given)
        return {name: self._scalar(f"{key}.{name}", formula) for name, formula in given.items()}
