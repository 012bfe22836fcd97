"""What `[output]` asks of a solution: numbers, and profiles along lines and sides."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from apfem.case.field_lines import FieldLines
from apfem.case.formula import Formula
from apfem.case.integrals import ReportedIntegrals
from apfem.case.magnetic import Magnetic
from apfem.case.schema import LineKeys, OutputKeys, PlotKeys
from apfem.case.scope import Scope
from apfem.case.stems import stem, stems
from apfem.case.wall_targets import (
    device_of,
    has_targets,
    measure_targets,
    target_figures,
    target_names,
)
from apfem.devices.cross_section import SEPARATRIX_PHI, TokamakSection, own_section
from apfem.devices.earth.observables import GEOGRAPHIC_FIELDS
from apfem.devices.surface_averages import Functions
from apfem.devices.targets import Columns, Target, figures_of
from apfem.errors import InputError, suggestion, under
from apfem.geometry.contour_mesh import SIDE
from apfem.io import results
from apfem.model.problem import Problem
from apfem.post.figures import (
    UNKNOWNS,
    Figure,
    at_point,
    dotted,
    of_phi,
    of_totals,
    variation_in_cells,
)
from apfem.post.profiles import Profile, combined, line_profile, side_facets
from apfem.post.solution import Solution
from apfem.runtime.parallel import anywhere

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

MINOR = 0.01  # of the power on a device's targets
MOST_POINTS = 100_000
MIDPLANE = "midplane.csv"
SURFACES = "surfaces.csv"


class Outputs:
    """What is reported of a problem's solutions. A loaded problem carries it as `reported`.

    All that can be checked is checked here, before the solve. `title` is the case's name, and
    `inputs` are its file and its data files.
    """

    @classmethod
    def of(cls, solution: Solution) -> "Outputs":
        """Those of its case, or else the defaults."""
        problem = solution.problem
        if isinstance(problem.reported, Outputs):
            return problem.reported
        return cls(problem, OutputKeys(), PlotKeys(), Scope())

    def __init__(
        self,
        problem: Problem,
        keys: OutputKeys,
        plot: PlotKeys,
        scope: Scope,
        equilibrium: "Equilibrium | None" = None,
    ) -> None:
        domain = problem.domain
        self.title = ""
        self.inputs: list[Path] = []
        self.plot = plot
        self.features = domain.features
        self.netcdf = keys.netcdf
        self.unknowns = list(filter(None, problem.members))
        self._load = _loading(problem, keys.load)
        self._scope = scope
        self._domain = domain
        self._integrals = ReportedIntegrals(problem, keys.integrals, scope)
        self._probes = {n: self._point(f"output.probes.{n}", x) for n, x in keys.probes.items()}
        self._lines = {n: self._line(f"output.lines.{n}", x) for n, x in keys.lines.items()}
        for name, point in self._probes.items():
            self._require_inside(f"output.probes.{name}", point[None])
        self._sides = list(dict.fromkeys(map(str, keys.sides)))
        self.device = device_of(domain)
        self.field_lines = FieldLines(keys, scope, self.device)
        if has_targets(domain) and SIDE not in self._sides:
            self._sides.append(SIDE)
        for name in self._sides:
            with under("output.sides"):
                side_facets(domain, name)
        self.stems = stems("line", self._lines) + stems("side", self._sides)
        self.magnetic = Magnetic(problem, keys, scope)
        self.stems += stems("magnetic_map", self.magnetic.maps)
        self.fields: Sequence[str] = GEOGRAPHIC_FIELDS if keys.geographic else ()
        self.section = equilibrium.section(domain) if equilibrium else own_section(domain)
        self._is_vmec = domain.placement.chart is not None and not domain.placement.shape
        self.table_names = [MIDPLANE] if self.section else []
        if isinstance(self.section, TokamakSection) or self._is_vmec:
            self.table_names.append(SURFACES)

    def _point(self, key: str, formulas: list[Formula]) -> np.ndarray:
        names = self._domain.position_names
        if len(formulas) != len(names):
            raise InputError(f"{key}: expected a point [{', '.join(names)}]")
        return np.array([self._scope.number(key, formula) for formula in formulas])

    def _line(self, key: str, keys: LineKeys) -> np.ndarray:
        ends = self._point(f"{key}.from", keys.start), self._point(f"{key}.to", keys.to)
        count = self._scope.count(f"{key}.points", keys.points)
        if not 2 <= count <= MOST_POINTS:
            raise InputError(f"{key}.points: it must be from 2 to {MOST_POINTS:,}")
        points = np.linspace(*ends, count)
        self._require_inside(key, points)
        return points

    def _require_inside(self, key: str, points: np.ndarray) -> None:
        if not anywhere(self._domain.comm, self._domain.locate(points)[0] >= 0):
            names = ", ".join(self._domain.position_names)
            raise InputError(f"{key}: it lies outside the domain; points are physical, [{names}]")

    def numbers(self, solution: Solution) -> dict[str, dict[str, Any]]:
        """The integrals, the probes and the magnetometers, each by its name."""
        found: dict[str, dict[str, Any]] = {
            "integrals": self._integrals.values(solution),
            "probes": {name: figure.value for name, figure in self._at_probes(solution).items()},
            "magnetometers": self.magnetic.readings(solution),
        }
        return {kind: numbers for kind, numbers in found.items() if numbers}

    def of_unknowns(self, solution: Solution, with_targets: bool = True) -> dict[str, Any]:
        """The summary's entries for each of several."""
        found = {}
        for name, part in solution.unknowns.items():
            probes = {key: figure.value for key, figure in self._at_probes(part).items()}
            found[name] = results.of_one(part) | {"probes": probes} | self.on_separatrix(part)
            if with_targets:
                found[name]["targets"] = figures_of(self.targets(part, is_alone=True))
        return found

    def columns(self, solution: Solution) -> dict[str, float]:
        """For a row of a table, without the targets."""
        unknowns = {UNKNOWNS: self.of_unknowns(solution, with_targets=False)}
        found = self.numbers(solution) | self.on_separatrix(solution) | unknowns
        if solution.has_fluxes and solution.domain.features.is_electric:
            found["joule_heating"] = solution.joule_heating
        return dotted(found | results.of_the_whole(solution))

    def in_history(self, solution: Solution) -> dict[str, float]:
        """The same with the targets, which are the same ones at every step."""
        row = self.columns(solution)
        row.pop("radiated_share", None)  # which only a steady start has
        domain = solution.domain
        if solution.has_fluxes and has_targets(domain):
            wall = self.side(solution, SIDE)
            targets = measure_targets(domain, wall, target_names(domain), with_fit=False)
            row |= dotted({"targets": figures_of(targets)})
        return row

    def __call__(self, solution: Solution) -> dict[str, Any]:
        """The figures whose errors are estimated, besides those that every solution has."""
        found: dict[str, Any] = of_totals(solution)
        found["integrals"] = self._integrals.figures(solution)
        found |= self._at_points(solution) | target_figures(solution.domain, self.targets(solution))
        found["magnetometers"] = self.magnetic.figures(solution)
        found[UNKNOWNS] = {}
        for name, part in solution.unknowns.items():
            own = target_figures(part.domain, self.targets(part, is_alone=True))
            own = {key: figure._replace(is_watched=False) for key, figure in own.items()}
            found[UNKNOWNS][name] = self._at_points(part) | own
        return found

    def _at_points(self, solution: Solution) -> dict[str, Any]:
        values = self.on_separatrix(solution).items()
        on_separatrix = {name: of_phi(solution, value, False) for name, value in values}
        return {"probes": self._at_probes(solution)} | on_separatrix

    def _at_probes(self, solution: Solution) -> dict[str, Figure]:
        if not self._probes:
            return {}
        functions = [solution.phi, variation_in_cells(solution)]
        points = np.array([*self._probes.values()])
        columns = solution.workspace().domain.evaluate(functions, points).tolist()
        return {
            name: of_phi(solution, value, True, nearby, partial(at_point, solution, point))
            for (name, point), value, nearby in zip(self._probes.items(), *columns, strict=True)
        }

    def on_separatrix(self, solution: Solution) -> dict[str, float]:
        """`separatrix_phi`, if the case has it."""
        functions = {SEPARATRIX_PHI: solution.phi}
        return self.section.on_separatrix(solution, functions) if self.section else {}

    def targets(self, solution: Solution, is_alone: bool = False) -> dict[str, Target]:
        """With the load of all unknowns that `output.load` names, unless this one `is_alone`."""
        if not (solution.has_fluxes and has_targets(solution.domain)):
            return {}
        with warnings.catch_warnings(action="ignore" if is_alone else None):  # the sum has them
            wall = solution.side(SIDE) if is_alone else self.side(solution, SIDE)
            return measure_targets(solution.domain, wall)

    def side(self, solution: Solution, name: str) -> Profile:
        if not solution.unknowns:
            return solution.side(name)
        profiles = {unknown: part.side(name) for unknown, part in solution.unknowns.items()}
        return combined(profiles, self._load)

    def tables(self, solution: Solution) -> dict[str, Columns]:
        """Those of `table_names` that the domain has rows for, with a column to each unknown."""
        functions = _functions(solution)
        found = {}
        if self.section:
            found[MIDPLANE] = self.section.midplane(solution, functions)
            found[SURFACES] = self.section.surfaces(solution, functions)
        if self._is_vmec:
            from apfem.devices.stellarator import averages_on_grid

            found[SURFACES] = averages_on_grid(solution, functions)
        return {name: columns for name, columns in found.items() if columns}

    def profiles(self, solution: Solution) -> Iterator[tuple[str, str, Profile]]:
        """Each with the stem of its files, and its name. They are whole on the first rank."""
        for name, points in self._lines.items():
            functions = _functions(solution)
            rows = solution.workspace().domain.evaluate([*functions.values()], points)
            values = dict(zip(functions, rows, strict=True))
            yield stem("line", name), name, line_profile(self._domain, points, values)
        for name in self._sides if solution.has_fluxes else ():
            yield stem("side", name), name, self.side(solution, name)


def minor_targets(figures: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Those that take too little of the power to be shown, or for their errors to be warned of."""
    least = MINOR * sum(abs(target["power"]) for target in figures.values())
    return [name for name, target in figures.items() if abs(target["power"]) < (least or math.inf)]


def _functions(solution: Solution) -> Functions:
    return {"phi": solution.phi} | {name: part.phi for name, part in solution.unknowns.items()}


def _loading(problem: Problem, stated: list[str] | None) -> list[str]:
    names = list(filter(None, problem.members))
    if stated == []:
        raise InputError("output.load: it needs at least one unknown")
    for name in stated or ():
        if name not in names:
            raise InputError(
                f"output.load: there is no unknown '{name}'; {suggestion(name, names)}"
            )
    return list(dict.fromkeys(stated or names))
