"""The names that a date and `[ionosphere]` bring to a case."""

from typing import TYPE_CHECKING

from apfem.case.schema import CaseKeys, IonosphereKeys
from apfem.case.scope import Scope
from apfem.devices.earth import igrf
from apfem.devices.earth.frame import Frame
from apfem.devices.planet import GEOGRAPHIC, Planetary
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid

if TYPE_CHECKING:
    from apfem.devices.earth.ionosphere import Ionosphere

GIVEN = "field_strength", "model_density"  # which the user's own plasma may use
LOCAL = "sigma_parallel", "sigma_pedersen", "sigma_hall"
INTEGRATED = "conductance_pedersen", "conductance_hall"


class EarthNames:
    """They give way to the user's own. `ionosphere` is there once they are bound."""

    def __init__(self, keys: CaseKeys, scope: Scope) -> None:
        self._keys = keys
        self._scope = scope
        self._defined: list[str] = []
        self.ionosphere: Ionosphere | None = None

    def define(self) -> None:
        keys, shape = self._keys, self._keys.geometry.shape
        names: list[str] = []
        if keys.date and shape and issubclass(shape, Planetary):
            names += [*GEOGRAPHIC, "t"]
        if keys.ionosphere:
            names += [*GIVEN, *LOCAL, *(INTEGRATED if keys.geometry.kind == "shell" else ())]
        self._defined = [name for name in names if name not in self._scope]
        for name in self._defined:
            self._scope.define(name, "apfem")

    def bind(self, domain: Domain, has_altitude: bool) -> None:
        """`has_altitude` says that this name is the geometry's, and not the user's."""
        date, shape = self._keys.date, domain.placement.shape
        if not (date and isinstance(domain, Grid) and isinstance(shape, Planetary)):
            return
        keys = self._keys.ionosphere
        if self._keys.time and self._keys.time.start:
            igrf.require_known("time.start", date)
        values = {name: shape.geographic(domain, date, getattr(Frame, name)) for name in GEOGRAPHIC}
        self._bind(values | {"t": domain.time})
        if not keys:
            return
        from apfem.devices.earth.ionosphere import Ionosphere  # which no other case waits for

        activity = [self._scope.number(f"ionosphere.{x}", getattr(keys, x)) for x in ("f107", "ap")]
        earth = Ionosphere(domain, date, *activity)
        if has_altitude:
            self._scope.bind("altitude", earth.altitude)
        self._bind({name: getattr(earth, name) for name in GIVEN})
        self.ionosphere = self._with_own_plasma(earth, keys)
        self._bind({name: getattr(self.ionosphere, name) for name in LOCAL + INTEGRATED})

    def _with_own_plasma(self, earth: "Ionosphere", keys: IonosphereKeys) -> "Ionosphere":
        scalar = self._scope.scalar
        given = {x: scalar(f"ionosphere.precipitation.{x}", y) for x, y in keys.precipitation or ()}
        if keys.electron_density:
            given["density"] = scalar("ionosphere.electron_density", keys.electron_density)
        return earth.with_electrons(**given) if given else earth

    def _bind(self, values: dict[str, Expr]) -> None:
        for name in values.keys() & self._defined:
            self._scope.bind(name, values[name])
