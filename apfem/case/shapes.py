"""The keys of `[geometry]`. Only a case that has that section waits for the devices to load."""

from dataclasses import fields
from functools import cache
from typing import Any, Self

from pydantic import create_model, model_validator

from apfem.case.formula import Formula
from apfem.case.section import Expression, Section, Vector
from apfem.geometry.shape import Shape
from apfem.runtime.discovery import defined_in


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
    """With a key for each shape."""
    keys = {name: _shape_keys(shape) for name, shape in shapes().items()}
    return create_model("geometry", __base__=MapKeys, **keys)


def _shape_keys(shape: Any) -> Any:
    sizes: dict[str, Any] = {
        x.name: (Expression, Formula(getattr(shape, x.name))) for x in fields(shape) if x.repr
    }
    return create_model(shape.name, __base__=Section, **sizes) | None, None
