"""The problem that a case's `[equation]` states, or the coupled one of its `[unknown.NAME]`."""

from itertools import zip_longest
from pathlib import Path
from typing import Any

from apfem.case.earth_keys import IonosphereKeys
from apfem.case.formula import Formula
from apfem.case.place import Place
from apfem.case.regions import with_regions
from apfem.case.schema import CaseKeys
from apfem.case.scope import Scope
from apfem.case.solve_keys import EquationKeys, ResultKeys, SideKeys, UnknownKeys
from apfem.errors import InputError, Name, naming, under
from apfem.geometry.domain import Expr, vector
from apfem.io.stored import has_unknowns
from apfem.model.boundary import Condition, Flux, Transfer, Value
from apfem.model.components import in_order, listed
from apfem.model.coupled import Coupled
from apfem.model.field import field_on
from apfem.model.problem import Problem
from apfem.model.terms import TERMS
from apfem.model.time import Time
from apfem.runtime.parallel import on_root

EPSILON = Formula("epsilon")
MANUFACTURED = Formula("manufactured")
STEADY = Formula("steady")


class Equations:
    """`starts` has the folder and the digest of each stored result that is used, by its key."""

    def __init__(self, keys: CaseKeys, scope: Scope, place: Place, folder: Path) -> None:
        assert place.domain
        self._keys = keys
        self._scope = scope
        self._place = place
        self._domain = place.domain
        self._folder = folder
        self._direction = self._stated_direction()
        self.starts: dict[str, tuple[Path, str]] = {}

    def problem(self) -> Problem:
        keys = self._keys
        if not keys.unknown:
            terms = self._terms("equation", keys.equation.model_copy(update={"epsilon": EPSILON}))
            regions = {name: self._terms(f"region.{name}", x) for name, x in keys.region.items()}
            terms = with_regions(self._domain, terms, regions)
            return self._problem("", terms, UnknownKeys.model_construct())
        problems = {}
        for name, own in keys.unknown.items():
            with naming(name):
                problems[name] = self._problem(name, self._terms(f"unknown.{name}", own), own)
        return Coupled(problems)

    def _problem(self, name: str, terms: dict[str, Any], own: UnknownKeys) -> Problem:
        """An unknown's own keys take the place of those for all."""
        keys = self._keys
        if keys.ionosphere and keys.ionosphere.wind:
            terms["drive"] = self._with_dynamo(terms, keys.ionosphere)
        boundary = {}
        for prefix, sides in ("", keys.boundary), (f"unknown.{name}.", own.boundary):
            for side, given in sides.items():
                boundary[side] = self._condition(f"{prefix}boundary.{side}", given)
        settings = self._settings()
        if own.guess or keys.solver.guess:
            settings["guess"] = self._start(name, "guess", own.guess, keys.solver.guess)
        time = self._time(name, own)
        parts = {"direction": self._direction, "boundary": boundary, "settings": settings}
        return Problem(self._domain, **terms, **parts, time=time, date=keys.date)

    def _stated_direction(self) -> Any:
        if self._keys.field.direction is not None:
            return self._components("field.direction", self._keys.field.direction)
        if self._place.equilibrium and not self._place.device:
            return self._place.equilibrium.direction(self._domain)
        return None

    def _with_dynamo(self, terms: dict[str, Any], keys: IonosphereKeys) -> list[Expr]:
        ionosphere = self._place.earth.ionosphere
        assert ionosphere and keys.wind
        conductivities = terms.get("perpendicular", 1), terms.get("hall", 0)
        if isinstance(conductivities[0], list):
            raise InputError("ionosphere.wind: it needs a scalar equation.perpendicular")
        wind = self._components("ionosphere.wind", keys.wind)
        dynamo = ionosphere.dynamo(wind, *conductivities, keys.wind_frame)
        drive = terms.get("drive", [0, 0, 0])
        if isinstance(drive, dict):
            drive = in_order(self._domain, "equation.drive", drive)
        if len(drive) < len(self._domain.position):
            raise InputError("equation.drive: expected 3 components")
        return [x + y for x, y in zip_longest(dynamo, drive, fillvalue=0)]

    def _terms(self, key: str, keys: EquationKeys) -> dict[str, Any]:
        terms: dict[str, Any] = {}
        for name, given in keys:
            if name == "source" and given == MANUFACTURED:
                terms[name] = "manufactured"
            elif name in keys.model_fields_set and name in TERMS:
                terms[name] = self._components(f"{key}.{name}", given)
                if isinstance(given, dict) and "parallel" in given:
                    terms[name] = in_order(self._domain, f"{key}.{name}", terms[name], self._b())
        return terms

    def _b(self) -> Expr:
        direction = self._direction
        if direction is not None:
            direction = vector(listed(self._domain, str(Name("direction")), direction))
        return field_on(self._domain, direction).b

    def _condition(self, key: str, keys: SideKeys) -> Condition:
        given: dict[str, Any] = {}
        for name, formula in keys:
            if formula == MANUFACTURED and "manufactured" not in self._scope:
                given[name] = "manufactured"
            elif formula:
                given[name] = self._scope.scalar(f"{key}.{name}", formula)
        return (Value if keys.value else Flux if keys.flux else Transfer)(**given)

    def _time(self, name: str, own: UnknownKeys) -> Time | None:
        keys, scope = self._keys.time, self._scope
        if not keys:
            if own.initial:
                raise InputError(f"{Name('initial')}: it needs a [time] section")
            return None
        return Time(
            scope.number("time.end", keys.end),
            scope.count("time.steps", keys.steps),
            self._start(name, "initial", own.initial, keys.initial),
            scope.count("time.save_every", keys.save_every),
            scope.number("time.tolerance", keys.tolerance) if keys.tolerance else None,
            keys.steady,
        )

    def _start(
        self,
        name: str,
        argument: str,
        own: Formula | ResultKeys | None,
        common: Formula | ResultKeys | None,
    ) -> Any:
        given = own or common
        with naming(name if own else ""):
            key = str(Name(argument))
        if isinstance(given, ResultKeys):
            return self._stored(f"{key}.result", self._folder / given.result, name)
        if argument == "initial" and given == STEADY and "steady" not in self._scope:
            return "steady"
        return given and self._scope.scalar(key, given)

    def _stored(self, key: str, folder: Path, name: str) -> Expr:
        """Every unknown may start from a result that has just one."""
        from apfem.io.stored_field import stored_field

        has_several = on_root(self._domain.comm, lambda: has_unknowns(folder))
        with under(key):
            field = stored_field(self._domain, folder, name if name and has_several else "phi")
        self.starts[key] = folder, self.starts.get(key, (folder, ""))[1] + field.digest
        return field

    def _settings(self) -> dict[str, Any]:
        scope = self._scope
        settings = {name: x for name, x in self._keys.solver if x is not None and name != "guess"}
        for name, given in settings.items():
            if isinstance(given, Formula):
                is_real = name in ("tolerance", "accuracy", "lower_bound")
                settings[name] = (scope.number if is_real else scope.count)(f"solver.{name}", given)
        return settings

    def _components(self, key: str, given: Formula | list | dict[str, Formula]) -> Any:
        """A scalar, a vector or a tensor."""
        if isinstance(given, list):
            return [self._components(f"{key}[{i}]", inner) for i, inner in enumerate(given)]
        if isinstance(given, dict):
            return {name: self._components(f"{key}.{name}", x) for name, x in given.items()}
        return self._scope.scalar(key, given)
