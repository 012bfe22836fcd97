"""Where a case is set: its grid or mesh, its equilibrium, and the names that these bring."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, cast

import numpy as np

from apfem.case.earth import EarthNames
from apfem.case.schema import AxisKeys, CaseKeys
from apfem.case.scope import Scope
from apfem.case.sources import Sources
from apfem.errors import OptionWarning, under
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.geometry.mesh import Mesh
from apfem.geometry.metric import Placement
from apfem.geometry.traced_mesh import TracedMesh

# Each device and reader is imported where it is used, so that no case waits for another's.
if TYPE_CHECKING:
    from apfem.devices.device import Device
    from apfem.devices.stellarator import Stellarator
    from apfem.devices.tokamak import Equilibrium


class Place:
    """A mesh file has names of its own, and any other domain may need the user's. So the domain
    is made between `define` and its first use.
    """

    def __init__(self, keys: CaseKeys, scope: Scope, sources: Sources) -> None:
        self._keys, self._scope, self._sources = keys, scope, sources
        self._imported = self._read_mesh()
        self._axes = self._imported.names if self._imported else tuple(keys.grid or "RZ")
        if keys.is_device:
            self._axes = "R", "angle", "Z"
        self._kind = keys.geometry.kind or ""
        self._shape = keys.geometry.shape
        self.earth = EarthNames(keys, scope)
        self._file_key = next((k for k in ("geqdsk", "vmec") if getattr(keys.field, k)), "")
        self._conveniences: list[str] = []
        self.domain: Domain | None = None

    def define(self) -> None:
        for name in self._axes:
            self._scope.define(name, "the mesh" if self._keys.mesh else f"grid.{name}")
        if self._file_key:
            self._scope.define("psi_norm", f"field.{self._file_key}")
        for name in self._shape.defines if self._shape else ():
            self._scope.define(name, f"geometry.{self._kind}")

    def define_conveniences(self) -> None:
        """These give way to the user's own names."""
        keys, scope = self._keys, self._scope
        dim = len(keys.geometry.map or self._axes) if self._kind or keys.field.vmec else 0
        dim = 3 if self._shape and self._shape.has_field else dim
        names = [*"XYZ"[:dim], "incidence", *["plasma", "field_strength"] * bool(self._file_key)]
        if keys.is_device:
            names += ["X", "Y", "axis_distance", "connection_length", "field_strength"]
        names += self._shape.offers if self._shape else ()
        self._conveniences = [name for name in dict.fromkeys(names) if name not in scope]
        for name in self._conveniences:
            scope.define(name, "apfem")
        self.earth.define()
        if self._imported and "z" not in scope:
            scope.define("z", "the mesh", make=lambda: np.float64(0))

    def build(self) -> Domain:
        self.domain = domain = self._imported or self._made()
        self._bind_axes(domain)
        values = dict(zip("XYZ", domain.position, strict=False), incidence=domain.incidence)
        if equilibrium := self.equilibrium:
            self._scope.bind("psi_norm", equilibrium.psi_norm(domain))
            values["plasma"] = equilibrium.plasma(domain)
            values["field_strength"] = equilibrium.field_strength(domain)
        if self._file_key == "geqdsk" and len(domain.position) == 2:
            note = "without geometry.axisymmetric it is taken as a plane"
            cast("Equilibrium", equilibrium).notes += [note] * (not domain.axisymmetric)
        if isinstance(domain, TracedMesh):
            values |= domain.data
        defined: tuple[str, ...] = ()
        if self._shape:
            values |= domain.placement.shape.names(domain)
            defined = self._shape.defines
        for name in [*self._conveniences, *defined]:
            self._scope.bind(name, values[name])
        self._warn_if_turning(domain)
        return domain

    def bind_earth(self) -> None:
        """Last, since a plasma of the user's may depend on all other names."""
        assert self.domain
        self.earth.bind(self.domain, has_altitude="altitude" in self._conveniences)

    def _warn_if_turning(self, domain: Domain) -> None:
        if self._keys.time and self._shape and self._shape.is_dated:
            name = domain.names[-1]
            message = (
                f"grid.{name}: with geometry.{self._kind} it turns with the Earth, and is from "
                "noon only at t = 0. For what stays with the sun, use mlt or slt"
            )
            self._scope.warn_on_use[name] = partial(warnings.warn, message, OptionWarning)

    @cached_property
    def equilibrium(self) -> "Equilibrium | Stellarator | None":
        field, read = self._keys.field, self._sources.read
        if field.geqdsk:
            from apfem.devices.tokamak import Equilibrium

            cocos = self._scope.count("field.cocos", field.cocos) if field.cocos else None
            return read("field.geqdsk", field.geqdsk, partial(Equilibrium, cocos=cocos))
        if field.vmec:
            from apfem.devices.stellarator import Stellarator

            return read("field.vmec", field.vmec, Stellarator)
        return None

    @property
    def tokamak(self) -> "Equilibrium | None":
        return cast("Equilibrium", self.equilibrium) if self._keys.field.geqdsk else None

    @cached_property
    def device(self) -> "Device | None":
        if not self._keys.is_device:
            return None
        from apfem.case.device_place import device_of

        return device_of(self._keys, self._scope, self._sources, self.tokamak)

    def _read_mesh(self) -> Mesh | None:
        if not self._keys.mesh or self._keys.mesh.file is None:
            return None
        from apfem.io.meshes import read_mesh

        path, comm = self._sources.path("mesh.file", self._keys.mesh.file), self._sources.comm
        with under("mesh.file"):
            return read_mesh(path, axisymmetric=self._keys.geometry.axisymmetric, comm=comm)

    def _made(self) -> Domain:
        if not self._keys.mesh:
            return self._grid()
        if not self.device:
            return self._cut()
        from apfem.case.device_place import mesh_of

        return mesh_of(self.device, self._keys.mesh, self._scope)

    def _cut(self) -> Mesh:
        from apfem.devices.wall import read_wall

        keys, equilibrium = self._keys.mesh, cast("Equilibrium", self.equilibrium)
        assert keys
        given = {"spacing": keys.spacing, "layer": keys.layer}
        sizes = {name: self._scope.number(f"mesh.{name}", x) for name, x in given.items() if x}
        wall = None if keys.wall is None else self._sources.read("mesh.wall", keys.wall, read_wall)
        return equilibrium.mesh(**sizes, wall=wall, comm=self._sources.comm)

    def _grid(self) -> Grid:
        keys, comm = self._keys, self._sources.comm
        axes = {name: self._axis(f"grid.{name}", axis) for name, axis in (keys.grid or {}).items()}
        if self.equilibrium and keys.field.vmec:
            return cast("Stellarator", self.equilibrium).grid(axes, comm)
        along = self._shape.along(axes, keys.field.along) if self._shape else keys.field.along
        grid = Grid(axes, along, comm=comm)
        grid.place(replace(self._placement(grid), axisymmetric=keys.geometry.axisymmetric))
        return grid

    def _placement(self, grid: Grid) -> Placement:
        scope, geometry, kind = self._scope, self._keys.geometry, self._kind
        self._bind_axes(grid)
        if geometry.map:
            return Placement(
                [scope.scalar(f"geometry.map[{i}]", x) for i, x in enumerate(geometry.map)]
            )
        if not self._shape:
            return Placement()
        # The sizes of a shape that has a field are checked against its axes.
        size = (
            (lambda *x: scope.in_ufl(scope.number(*x))) if self._shape.has_field else scope.scalar
        )
        sizes = {n: size(f"geometry.{kind}.{n}", x) for n, x in getattr(geometry, kind)}
        date = {"time": self._keys.date} if self._shape.is_dated else {}
        return self._shape(**sizes, **date).placement(grid)

    def _bind_axes(self, domain: Domain) -> None:
        self._scope.mesh = domain.ufl_domain
        for name, coordinate in zip(domain.names, domain.coordinates, strict=True):
            self._scope.bind(name, coordinate)

    def _axis(self, key: str, keys: AxisKeys) -> Axis:
        name = "range" if keys.range else "points"
        given = [self._scope.number(f"{key}.{name}", x) for x in getattr(keys, name)]
        cells = self._scope.count(f"{key}.cells", keys.cells) if keys.cells else None
        with under(key, joint="."):
            if cells:
                return Axis(given[0], given[1], cells, periodic=keys.periodic)
            return Axis(points=given, periodic=keys.periodic)
