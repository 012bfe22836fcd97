"""What a case is fitted to, and what a solution gives for each measurement."""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np

from apfem.case.case import Case
from apfem.case.fit_keys import DataKeys, FitKeys
from apfem.case.measured_table import MeasuredTable
from apfem.case.outputs import Outputs
from apfem.case.wall_targets import has_targets, measure_targets, target_names
from apfem.devices.earth.magnetometers import COMPONENTS, Stations, fields_at
from apfem.errors import InputError, suggestion, under
from apfem.geometry.contour_mesh import SIDE
from apfem.post.compared import Compared
from apfem.post.figures import Figure, every_figure
from apfem.post.solution import Solution

RESIDUAL = "fit.residual."  # before a measurement's number, as the name of a figure


class Measurements:
    def __init__(self, case: Case, keys: FitKeys) -> None:
        self._sets: list[_Rows | _Figures] = []
        for i, data in enumerate(keys.data):
            kind = _Target if data.target else _Magnetometer if data.magnetometer else _Points
            self._sets.append(kind(f"fit.data[{i}]", data, case))
        if keys.figures:
            self._sets.append(_Figures(keys, case))

    def compared(self, solution: Solution) -> list[Compared]:
        return [each.compared(solution) for each in self._sets]

    def residuals(self, solution: Solution) -> dict[str, Figure]:
        """In units of their errors. One that the solution does not reach is NaN."""
        figures: dict[str, Figure] = {}
        for each in self.compared(solution):
            size = np.nanmax(np.abs(each.model), initial=0)
            for residual, error in zip(each.residuals.tolist(), each.error, strict=True):
                noise = partial(np.multiply, size / error)
                figures[f"{RESIDUAL}{len(figures)}"] = Figure(residual, False, noise)
        return figures

    def require_reached(self, solution: Solution) -> None:
        for each in self._sets:
            each.require_reached(solution)


class _Rows(ABC):
    def __init__(self, key: str, keys: DataKeys, case: Case) -> None:
        self._key = key
        self._keys = keys
        self._table = MeasuredTable(key, keys, case)
        if keys.unknown and keys.unknown not in case.keys.unknown:
            hint = suggestion(keys.unknown, case.keys.unknown)
            raise InputError(f"{key}.unknown: there is no unknown '{keys.unknown}'; {hint}")
        self._check(case)

    @abstractmethod
    def _check(self, case: Case) -> None:
        """All that can be checked before a solve."""

    @abstractmethod
    def compared(self, solution: Solution) -> Compared: ...

    def require_reached(self, solution: Solution) -> None:
        compared = self.compared(solution)
        self._refuse(np.isnan(compared.model), "has no value in the model")

    def _positions(self) -> list[np.ndarray]:
        return [self._table[part] for part in self._table.places]

    def _with(self, kind: str, subject: str, names: list[str], model: np.ndarray) -> Compared:
        position = dict(zip(names, self._positions(), strict=True))
        measured = self._table["value"], self._table["error"]
        return Compared(self._key, kind, subject, position, *measured, model)

    def _refuse(self, is_bad: np.ndarray, fault: str) -> None:
        for row in np.flatnonzero(is_bad)[:1]:
            place = ", ".join(f"{x[row]:g}" for x in self._positions())
            raise InputError(
                f"{self._key}.position: ({place}), in row {self._table.numbers[row]}, {fault}. "
                f"That holds for {is_bad.sum()} of {len(is_bad)} rows: check the units, or leave "
                "them out with `where`"
            )


class _Points(_Rows):
    def _check(self, case: Case) -> None:
        domain, names = case.domain, case.domain.position_names
        if len(self._table.places) != len(names):
            raise InputError(f"{self._key}.position: expected columns for [{', '.join(names)}]")
        is_here = domain.locate(np.column_stack(self._positions()))[0] >= 0
        self._refuse(domain.comm.allreduce(is_here.astype(int)) == 0, "lies outside the domain")

    def compared(self, solution: Solution) -> Compared:
        part = solution[self._keys.unknown] if self._keys.unknown else solution
        domain = part.workspace().domain
        (model,) = domain.evaluate([part.phi], np.column_stack(self._positions()))
        return self._with("points", part.name, list(domain.position_names), model)


class _Target(_Rows):
    def _check(self, case: Case) -> None:
        names = target_names(case.domain) if has_targets(case.domain) else []
        name = self._keys.target or ""
        if name not in names:
            raise InputError(f"{self._key}.target: there is no '{name}'; {suggestion(name, names)}")

    def compared(self, solution: Solution) -> Compared:
        unknown, name, domain = self._keys.unknown, self._keys.target or "", solution.domain
        wall = (
            solution[unknown].side(SIDE) if unknown else Outputs.of(solution).side(solution, SIDE)
        )
        target = measure_targets(domain, wall, target_names(domain), with_fit=False).get(name)
        if not (target and target.upstream):
            raise InputError(f"{self._key}.target: '{name}' has no strike point with a load")
        curve = target.upstream
        model = np.interp(self._positions()[0], *curve, left=np.nan, right=np.nan)
        return self._with("target", name, ["midplane_distance"], model)._replace(curve=curve)

    def require_reached(self, solution: Solution) -> None:
        compared = self.compared(solution)
        assert compared.curve
        first, *_, last = compared.curve[0]
        fault = f"lies off the target, which maps to {first:.4g} to {last:.4g} m at the midplane"
        self._refuse(np.isnan(compared.model), fault)


class _Magnetometer(_Rows):
    def _check(self, case: Case) -> None:
        with under(f"{self._key}.position"):
            Stations.at(case.problem, self._place(), 0)

    def compared(self, solution: Solution) -> Compared:
        place, component = self._place(), self._keys.magnetometer or ""
        stations = Stations.at(solution.problem, place, solution.time)
        fields = stations.components(fields_at(solution, stations.points))
        return self._with(
            "magnetometer", component, list(place), fields[:, COMPONENTS.index(component)]
        )

    def _place(self) -> dict[str, np.ndarray]:
        return dict(zip(self._keys.position, self._positions(), strict=True))


class _Figures:
    def __init__(self, keys: FitKeys, case: Case) -> None:
        self._names = list(keys.figures)
        pairs = [
            [case.scope.number(f"fit.figures.{x}", y) for y in keys.figures[x]] for x in self._names
        ]
        self._values, self._errors = np.transpose(pairs)
        for name in np.compress(self._errors <= 0, self._names):
            raise InputError(f"fit.figures.{name}: it is [value, error], with a positive error")

    def compared(self, solution: Solution) -> Compared:
        found = every_figure(solution, None)
        model = np.array([found[x].value if x in found else np.nan for x in self._names])
        position = {"figure": np.array(self._names)}
        return Compared("fit.figures", "figures", "", position, self._values, self._errors, model)

    def require_reached(self, solution: Solution) -> None:
        found = every_figure(solution, None)
        for name in self._names:
            if name not in found:
                hint = suggestion(name, found)
                raise InputError(f"fit.figures: there is no figure '{name}'; {hint}")
