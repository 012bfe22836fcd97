"""Where a case is set: its grid or mesh, its equilibrium, and the names that these bring."""

from functools import cached_property, partial

import numpy as np
import ufl

from apfem.case.schema import SHAPES, AxisKeys, CaseKeys
from apfem.case.scope import Scope
from apfem.case.sources import Sources
from apfem.devices.stellarator import Stellarator
from apfem.devices.tokamak import Equilibrium
from apfem.devices.wall import read_wall
from apfem.errors import under
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.geometry.mesh import Mesh
from apfem.io.meshes import read_mesh


class Place:
    """A mesh file has names of its own, and any other domain may need the user's. So the domain
    is made between `define` and its first use.
    """

    def __init__(self, keys: CaseKeys, scope: Scope, sources: Sources) -> None:
        self._keys, self._scope, self._sources = keys, scope, sources
        self._imported = self._read_mesh()
        self._axes = self._imported.names if self._imported else tuple(keys.grid or "RZ")
        self._kind = keys.geometry.kind or ""
        self._file_key = next((k for k in ("geqdsk", "vmec") if getattr(keys.field, k)), "")
        self._conveniences: list[str] = []
        self.domain: Domain | None = None

    def define(self) -> None:
        for name in self._axes:
            self._scope.define(name, "the mesh" if self._keys.mesh else f"grid.{name}")
        if self._file_key:
            self._scope.define("psi_norm", f"field.{self._file_key}")
        for name in SHAPES[self._kind].defines if self._kind in SHAPES else ():
            self._scope.define(name, f"geometry.{self._kind}")

    def define_conveniences(self) -> None:
        """These give way to the user's own names."""
        keys, scope = self._keys, self._scope
        dim = len(keys.geometry.map or self._axes) if self._kind or keys.field.vmec else 0
        names = [*"XYZ"[:dim], "incidence", *["plasma", "field_strength"] * bool(self._file_key)]
        self._conveniences = [name for name in names if name not in scope]
        for name in self._conveniences:
            scope.define(name, "apfem")
        if self._imported and "z" not in scope:
            scope.define("z", "the mesh", make=lambda: np.float64(0))

    def build(self) -> Domain:
        self.domain = domain = self._imported or (self._cut() if self._keys.mesh else self._grid())
        self._scope.mesh = domain.ufl_domain
        for name, coordinate in zip(domain.names, domain.coordinates, strict=True):
            self._scope.bind(name, coordinate)
        values = dict(zip("XYZ", domain.position, strict=False), incidence=domain.incidence)
        if equilibrium := self.equilibrium:
            self._scope.bind("psi_norm", equilibrium.psi_norm(domain))
            values["plasma"] = equilibrium.plasma(domain)
            values["field_strength"] = equilibrium.field_strength(domain)
        if isinstance(equilibrium, Equilibrium) and len(domain.position) == 2:
            note = "without geometry.axisymmetric it is taken as a plane"
            equilibrium.notes += [note] * (not domain.axisymmetric)
        for name in self._conveniences:
            self._scope.bind(name, values[name])
        return domain

    @cached_property
    def equilibrium(self) -> Equilibrium | Stellarator | None:
        field, read = self._keys.field, self._sources.read
        if field.geqdsk:
            cocos = self._scope.count("field.cocos", field.cocos) if field.cocos else None
            return read("field.geqdsk", field.geqdsk, partial(Equilibrium, cocos=cocos))
        return read("field.vmec", field.vmec, Stellarator) if field.vmec else None

    def _read_mesh(self) -> Mesh | None:
        if not self._keys.mesh or self._keys.mesh.file is None:
            return None
        path, comm = self._sources.path("mesh.file", self._keys.mesh.file), self._sources.comm
        with under("mesh.file"):
            return read_mesh(path, axisymmetric=self._keys.geometry.axisymmetric, comm=comm)

    def _cut(self) -> Mesh:
        keys, equilibrium = self._keys.mesh, self.equilibrium
        assert keys and isinstance(equilibrium, Equilibrium)
        given = {"spacing": keys.spacing, "layer": keys.layer}
        sizes = {name: self._scope.number(f"mesh.{name}", x) for name, x in given.items() if x}
        wall = None if keys.wall is None else self._sources.read("mesh.wall", keys.wall, read_wall)
        return equilibrium.mesh(**sizes, wall=wall, comm=self._sources.comm)

    def _grid(self) -> Grid:
        keys, comm = self._keys, self._sources.comm
        axes = {name: self._axis(f"grid.{name}", axis) for name, axis in (keys.grid or {}).items()}
        if isinstance(stellarator := self.equilibrium, Stellarator):
            return stellarator.grid(axes, comm)
        return Grid(
            axes,
            keys.field.along,
            map=self._position if self._kind else None,
            axisymmetric=keys.geometry.axisymmetric,
            comm=comm,
        )

    def _position(self, *coordinates: Expr) -> list[Expr]:
        scope, geometry, kind = self._scope, self._keys.geometry, self._kind
        scope.mesh = ufl.domain.extract_unique_domain(coordinates[0])
        for name, coordinate in zip(self._axes, coordinates, strict=True):
            scope.bind(name, coordinate)
        if geometry.map:
            return [scope.scalar(f"geometry.map[{i}]", x) for i, x in enumerate(geometry.map)]
        sizes = {n: scope.scalar(f"geometry.{kind}.{n}", x) for n, x in getattr(geometry, kind)}
        shape = SHAPES[kind](**sizes)
        for name in shape.defines:
            scope.bind(name, getattr(shape, name)(*coordinates[:2]))
        return shape(*coordinates)

    def _axis(self, key: str, keys: AxisKeys) -> Axis:
        name = "range" if keys.range else "points"
        given = [self._scope.number(f"{key}.{name}", x) for x in getattr(keys, name)]
        cells = self._scope.count(f"{key}.cells", keys.cells) if keys.cells else None
        with under(key, joint="."):
            if cells:
                return Axis(given[0], given[1], cells, periodic=keys.periodic)
            return Axis(points=given, periodic=keys.periodic)
