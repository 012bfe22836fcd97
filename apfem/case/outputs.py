"""What `[output]` asks of a solution: numbers, and profiles along lines and sides."""

import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from apfem.case.field_lines import FieldLines
from apfem.case.formula import Formula
from apfem.case.schema import LineKeys, OutputKeys, PlotKeys
from apfem.case.scope import Scope
from apfem.case.wall_targets import device_of, has_targets, measure_targets, target_figures
from apfem.devices.cross_section import SEPARATRIX_PHI, TokamakSection, own_section
from apfem.devices.surface_averages import Functions
from apfem.devices.targets import Columns, Target
from apfem.errors import InputError, OptionWarning, under
from apfem.geometry.contour_mesh import SIDE
from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import substituted
from apfem.model.problem import Problem
from apfem.model.restate import Translation
from apfem.post.figures import Figure, of_integral, of_phi, variation_in_cells
from apfem.post.profiles import Profile, line_profile, side_facets
from apfem.post.solution import Solution
from apfem.runtime.parallel import anywhere

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

MINOR = 0.01  # of the power on a device's targets
MOST_POINTS = 100_000
LONGEST_NAME = 50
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
        self.netcdf = keys.netcdf
        self._scope = scope
        self._domain = domain
        self._epsilon = problem.epsilon
        self._integrands = {
            name: scope.scalar(f"output.integrals.{name}", formula)
            for name, formula in keys.integrals.items()
        }
        self._latest: dict[tuple[Domain, Expr], dict[str, Expr]] = {}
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
        self.stems = _stems("line", self._lines) + _stems("side", self._sides)
        self.section = equilibrium.section(domain) if equilibrium else own_section(domain)
        self._is_vmec = domain.placement.chart is not None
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

    def numbers(self, solution: Solution) -> dict[str, dict[str, float]]:
        """The integrals and the probes, each by its name. An integral with no value is NaN."""
        integrals = {}
        for name, integrand in self._integrands_for(solution).items():
            try:
                integrals[name] = solution.integrate(integrand)
            except InputError as error:
                warnings.warn(f"output.integrals.{name}: {error}", OptionWarning, stacklevel=2)
                integrals[name] = math.nan
        points = list(self._probes.values())
        values = _values(solution, np.array(points)).tolist() if points else []
        found = {"integrals": integrals, "probes": dict(zip(self._probes, values, strict=True))}
        return {kind: numbers for kind, numbers in found.items() if numbers}

    def columns(self, solution: Solution) -> dict[str, float]:
        """The same, for a row of a table."""
        found = self.numbers(solution).items()
        return {f"{kind}.{name}": x for kind, numbers in found for name, x in numbers.items()}

    def __call__(self, solution: Solution) -> dict[str, Any]:
        """The figures whose errors are estimated, besides those that every solution has."""
        numbers = self.numbers(solution)
        shape = solution.domain.placement.shape
        totals = {q.key: getattr(solution, q.name) for q in solution.stored("whole")}
        totals |= shape.figures(solution) if shape else {}
        found: dict[str, Any] = {
            name: Figure(x, False) for name, x in totals.items() if isinstance(x, float)
        }
        for name, value in numbers.get("integrals", {}).items():
            if not math.isnan(value):
                integrand = self._integrands_for(solution)[name]
                found[f"integrals.{name}"] = of_integral(solution, integrand, value)
        if self._probes:
            functions = [solution.phi, variation_in_cells(solution)]
            points = np.array([*self._probes.values()])
            columns = solution.workspace().domain.evaluate(functions, points).tolist()
            for name, value, nearby in zip(self._probes, *columns, strict=True):
                found[f"probes.{name}"] = of_phi(solution, value, True, nearby)
        for name, value in self.on_separatrix(solution).items():
            found[name] = of_phi(solution, value, False)
        return found | target_figures(solution.domain, self.targets(solution))

    def on_separatrix(self, solution: Solution) -> dict[str, float]:
        """`separatrix_phi`, if the case has it."""
        functions = {SEPARATRIX_PHI: solution.phi}
        return self.section.on_separatrix(solution, functions) if self.section else {}

    def targets(self, solution: Solution) -> dict[str, Target]:
        """Those of a tokamak's wall, and a device's plates by the names that their files had."""
        if solution.step == 0 or not has_targets(solution.domain):  # the first has no fluxes
            return {}
        return measure_targets(solution.domain, solution.side(SIDE))

    def tables(self, solution: Solution, functions: Functions) -> dict[str, Columns]:
        """Those of `table_names` that the domain has rows for, with a column to each function."""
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
            phi = _values(solution, points)
            yield _stem("line", name), name, line_profile(self._domain, points, phi)
        if solution.step == 0:  # which has no fluxes
            return
        for name in self._sides:
            yield _stem("side", name), name, solution.side(name)

    def _integrands_for(self, solution: Solution) -> dict[str, Expr]:
        """It may be on another domain than the case's, or have been given another epsilon."""
        if not self._integrands:
            return {}
        domain = solution.domain
        epsilon = solution.workspace().problem.epsilon
        if (domain, epsilon) not in self._latest:
            given = self._integrands
            copies = {}
            if domain is not self._domain:
                copies = Translation(self._domain, domain, given.values()).copies
            copies[self._epsilon] = epsilon
            moved = {name: substituted(x, domain, copies) for name, x in given.items()}
            self._latest = {(domain, epsilon): moved}
        return self._latest[domain, epsilon]


def minor_targets(figures: Mapping[str, Mapping[str, float]]) -> list[str]:
    """Those that take too little of the power to be shown, or for their errors to be warned of."""
    least = MINOR * sum(abs(target["power"]) for target in figures.values())
    return [name for name, target in figures.items() if abs(target["power"]) < (least or math.inf)]


def _values(solution: Solution, points: np.ndarray) -> np.ndarray:
    return solution.workspace().domain.evaluate([solution.phi], points)[0]


def _stems(kind: str, names: Collection[str]) -> list[str]:
    """Some file systems tell neither letter case nor the forms of Unicode apart."""
    owners: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFD", _stem(kind, name)).casefold()
        other = owners.setdefault(folded, name)
        if other != name:
            raise InputError(
                f"output.{kind}s: {other!r} and {name!r} would both be saved as "
                f"{_stem(kind, name)}.csv; rename one"
            )
    return [_stem(kind, name) for name in names]


def _stem(kind: str, name: str) -> str:
    """A name that any file system takes, and that names no other folder."""
    return f"{kind}_{re.sub(r'[^\w +.-]|\.(?=\.)', '_', name)[:LONGEST_NAME]}"
