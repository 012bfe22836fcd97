"""The keys of a case file, and the kind of value that each takes."""

# ruff: noqa: RUF012 - pydantic copies a mutable default

from dataclasses import fields
from datetime import datetime
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, create_model, model_validator

from apfem.case.earth_keys import IonosphereKeys, MagneticMapKeys, StationKeys
from apfem.case.fit_keys import FitKeys
from apfem.case.formula import Formula
from apfem.case.plot_keys import PlotKeys
from apfem.case.solve_keys import EquationKeys, SideKeys, SolverKeys, TimeKeys, UnknownKeys
from apfem.case.validation import (
    Components,
    Expression,
    Section,
    Vector,
    as_formula,
    checked,
)
from apfem.devices.planet import Planetary
from apfem.errors import InputError
from apfem.geometry.shape import Shape
from apfem.runtime.discovery import defined_in

DEVICE_KEYS = {"periods", "planes", "plates", "plate_thickness", "mirror"}
AS_GRID = (
    "To keep the mesh, give field.direction and no map. If its cells follow the field, state it as "
    "a [grid]: give each axis its points, as in grid.x = { points = [0, 0.1, 1] }, name the axis "
    "along the field in field.along, and give geometry.map if it is curved. For a box, "
    'field.direction with solver.scheme = "multigrid" prints these keys'
)


def _word_or_formula(value: object) -> str | Formula:
    return str(value) if value in ("error", "edge") else as_formula(value)


def _geometry(value: object) -> "MapKeys":
    return geometry_keys().model_validate(value)


@cache
def shapes() -> dict[str, Any]:
    return defined_in("apfem.devices", Shape)


class MapKeys(Section):
    map: Vector | None = None
    axisymmetric: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind:
            self._require_one_of("map", *shapes())
        return self

    @property
    def kind(self) -> str | None:
        return next((key for key, given in self if given and key != "axisymmetric"), None)

    @property
    def shape(self) -> Any:
        """The class of the named geometry, if there is one."""
        return shapes().get(self.kind) if self.kind else None


@cache
def geometry_keys() -> type[MapKeys]:
    """With a key for each shape. Only a case with `[geometry]` waits for the devices to load."""
    keys = {name: _shape_keys(shape) for name, shape in shapes().items()}
    return create_model("geometry", __base__=MapKeys, **keys)


def _shape_keys(shape: Any) -> Any:
    sizes: dict[str, Any] = {
        x.name: (Expression, Formula(getattr(shape, x.name))) for x in fields(shape) if x.repr
    }
    return create_model(shape.name, __base__=Section, **sizes) | None, None


class AxisKeys(Section):
    range: Annotated[list[Expression], Field(min_length=2, max_length=2)] | None = None
    cells: Expression | None = None
    points: list[Expression] | None = None
    periodic: bool = False

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._require_one_of("range", "points")
        if (self.range is None) != (self.cells is None):
            raise InputError("an axis takes range and cells, or else points")
        return self


class MeshKeys(Section):
    file: str | None = None
    spacing: Expression | None = None
    layer: Expression | None = None
    wall: str | None = None
    periods: Expression | None = None
    planes: Expression | None = None
    plates: list[str] = []
    plate_thickness: Expression | None = None
    mirror: bool = True

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._require_one_of("file", "spacing")
        if self.file is not None and (self.layer or self.wall):
            raise InputError("layer and wall go with spacing")
        return self


class FieldKeys(Section):
    along: str | None = None
    direction: Components | None = None
    geqdsk: str | None = None
    cocos: Expression | None = None
    vmec: str | None = None
    coils: str | list[str] | None = None
    mgrid: str | None = None
    currents: list[Expression] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.coils or self.mgrid:
            self._require_one_of("along", "direction", "vmec", "coils", "mgrid")
        elif self.model_fields_set:
            self._require_one_of("along", "direction", "geqdsk", "vmec")
        if self.cocos and not self.geqdsk:
            raise InputError("cocos goes with geqdsk")
        return self


class TableKeys(Section):
    file: str
    group: str | None = None
    at: Annotated[dict[str, Expression], Field(min_length=1, max_length=4)]
    interpolation: Literal["linear", "log"] = "linear"
    select: dict[str, int] = {}
    period: dict[str, Expression] = {}
    outside: Annotated[str | Formula, PlainValidator(_word_or_formula)] = "error"


class LineKeys(Section):
    start: Vector = Field(alias="from")
    to: Vector
    points: Expression = Formula(200.0)


class OutputKeys(Section):
    integrals: dict[str, Expression] = {}
    probes: dict[str, Vector] = {}
    lines: dict[str, LineKeys] = {}
    field_lines: dict[str, Vector] = {}
    sides: list[str | int] = []
    magnetometers: dict[str, StationKeys] = {}
    magnetic_maps: dict[str, MagneticMapKeys] = {}
    geographic: bool = False
    netcdf: bool = False
    load: list[str] | None = None
    sensitivities: list[str] = []


class CaseKeys(Section):
    grid: dict[str, AxisKeys] | None = None
    mesh: MeshKeys | None = None
    geometry: Annotated[MapKeys, PlainValidator(_geometry)] = MapKeys.model_construct()
    field: FieldKeys = FieldKeys.model_construct()
    ionosphere: IonosphereKeys | None = None
    parameters: dict[str, Expression] = {}
    table: list[TableKeys] = []
    equation: EquationKeys = EquationKeys.model_construct()
    unknown: dict[str, UnknownKeys] = {}
    region: dict[str, EquationKeys] = {}
    boundary: dict[str, SideKeys] = {}
    time: TimeKeys | None = None
    solver: SolverKeys = SolverKeys.model_construct()
    output: OutputKeys = OutputKeys.model_construct()
    fit: FitKeys | None = None
    plot: PlotKeys = PlotKeys.model_construct()

    @property
    def date(self) -> datetime | None:
        """That at t = 0."""
        start = self.time.start if self.time else None
        return start or (self.ionosphere.time if self.ionosphere else None)

    @property
    def is_device(self) -> bool:
        """Whether it is one in 3D, whose mesh is traced."""
        is_traced = self.mesh and self.field.geqdsk and self.solver.scheme == "traced"
        return bool(self.field.coils or self.field.mgrid or is_traced)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._require_one_of("grid", "mesh")
        for key in {"equation", "region"} & self.model_fields_set if self.unknown else ():
            raise InputError(f"{key}: with [unknown.NAME] sections, its keys go into those")
        shape = self.geometry.shape
        if shape and shape.has_field:
            if self.field.model_fields_set - {"along"}:
                raise InputError(f"geometry.{shape.name} has its own field, so leave [field] out")
        elif self.mesh and not self.field.model_fields_set:
            raise InputError("field: it is missing. With a [mesh] it takes direction or geqdsk")
        elif not self.field.model_fields_set:
            raise InputError("field: it is missing. It takes one of along, direction, geqdsk, vmec")
        if self.ionosphere and not (shape and issubclass(shape, Planetary)):
            raise InputError("[ionosphere] needs geometry.shell, cap, dipole or apex")
        if not self.date and (self.ionosphere or (shape and shape.is_dated)):
            raise InputError(
                "ionosphere.time: it is missing. Give the date there, or as time.start"
            )
        if self.mesh and (self.field.along or self.geometry.kind):
            key = "field.along" if self.field.along else f"geometry.{self.geometry.kind}"
            raise InputError(f"{key} needs a [grid], and cannot go with a [mesh]. {AS_GRID}")
        if self.is_device and not (self.mesh and self.mesh.spacing):
            raise InputError("field.coils and field.mgrid need mesh.spacing, the lines' distance")
        for key in DEVICE_KEYS & (self.mesh.model_fields_set if self.mesh else set()):
            if not self.is_device:
                raise InputError(f"mesh.{key}: it needs field.coils, field.mgrid or 'traced'")
        if self.mesh and self.mesh.spacing and self.field.geqdsk is None and not self.is_device:
            raise InputError("mesh.spacing needs field.geqdsk, along whose surfaces it cuts")
        if self.field.vmec is not None and (self.mesh or self.geometry.model_fields_set):
            raise InputError(
                "field.vmec gives the map of a [grid], so leave out [mesh] and [geometry]"
            )
        return self


def validate(document: dict[str, Any]) -> CaseKeys:
    return checked(CaseKeys, document)
