"""The keys of a case file for the ionosphere, and for what is observed of it."""

# ruff: noqa: RUF012 - pydantic copies a mutable default

from typing import Annotated, Literal

from pydantic import Field

from apfem.case.formula import Formula
from apfem.case.validation import Date, Expression, Section

Pair = Annotated[list[Expression], Field(min_length=2, max_length=2)]


class PrecipitationKeys(Section):
    energy_flux: Expression
    mean_energy: Expression


class IonosphereKeys(Section):
    time: Date | None = None
    f107: Expression
    ap: Expression
    wind: Pair | None = None
    wind_frame: Literal["magnetic", "geographic"] = "magnetic"
    electron_density: Expression | None = None
    precipitation: PrecipitationKeys | None = None


class StationKeys(Section):
    latitude: Expression | None = None
    mlt: Expression | None = None
    glat: Expression | None = None
    glon: Expression | None = None
    altitude: Expression = Formula(0.0)


class MagneticMapKeys(Section):
    altitude: Expression = Formula(0.0)
    points: Pair = [Formula(41.0), Formula(48.0)]
