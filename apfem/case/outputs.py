"""What `[output]` asks of a solution: numbers, and profiles along lines and sides."""

import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from apfem.case.formula import Formula
from apfem.case.schema import LineKeys, OutputKeys
from apfem.case.scope import Scope
from apfem.devices.targets import Target, figures_of, find_targets
from apfem.errors import InputError, OptionWarning, under
from apfem.geometry.contour_mesh import SIDE, ContourMesh
from apfem.geometry.domain import Domain, Expr
from apfem.model.restate import Translation
from apfem.post.figures import Figure, of_integral, of_load, of_phi, variation_in_cells
from apfem.post.probe import common_values
from apfem.post.profiles import Profile, line_profile, side_facets
from apfem.post.solution import Solution
from apfem.runtime.parallel import anywhere

MOST_POINTS, LONGEST_NAME = 100_000, 50


class Outputs:
    """All that can be checked is checked here, before the solve."""

    def __init__(self, keys: OutputKeys, scope: Scope, domain: Domain) -> None:
        self._scope, self._domain = scope, domain
        self._integrands = {
            name: scope.scalar(f"output.integrals.{name}", formula)
            for name, formula in keys.integrals.items()
        }
        self._moved: dict[Domain, dict[str, Expr]] = {}
        self._probes = {n: self._point(f"output.probes.{n}", x) for n, x in keys.probes.items()}
        self._lines = {n: self._line(f"output.lines.{n}", x) for n, x in keys.lines.items()}
        for name, point in self._probes.items():
            self._require_inside(f"output.probes.{name}", point[None])
        self._has_targets = isinstance(domain, ContourMesh)
        self._sides = list(dict.fromkeys([*map(str, keys.sides), *[SIDE] * self._has_targets]))
        for name in self._sides:
            with under("output.sides"):
                side_facets(domain, name)
        self.stems = _stems("line", self._lines) + _stems("side", self._sides)

    def _point(self, key: str, formulas: list[Formula]) -> np.ndarray:
        if len(formulas) != len(names := self._domain.position_names):
            raise InputError(f"{key}: expected a point [{', '.join(names)}]")
        return np.array([self._scope.number(key, formula) for formula in formulas])

    def _line(self, key: str, keys: LineKeys) -> np.ndarray:
        ends = self._point(f"{key}.from", keys.start), self._point(f"{key}.to", keys.to)
        if not 2 <= (count := self._scope.count(f"{key}.points", keys.points)) <= MOST_POINTS:
            raise InputError(f"{key}.points: it must be from 2 to {MOST_POINTS:,}")
        self._require_inside(key, points := np.linspace(*ends, count))
        return points

    def _require_inside(self, key: str, points: np.ndarray) -> None:
        if not anywhere(self._domain.comm, self._domain.locate(points)[0] >= 0):
            names = ", ".join(self._domain.position_names)
            raise InputError(f"{key}: it lies outside the domain; points are physical, [{names}]")

    def numbers(self, solution: Solution) -> dict[str, dict[str, float]]:
        """The integrals and the probes, each by its name. An integral with no value is NaN."""
        integrals = {}
        for name, integrand in self._on(solution.domain).items():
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

    def figures(self, solution: Solution) -> dict[str, Any]:
        """All that a summary reports, besides what every solution has."""
        numbers, shape = self.numbers(solution), solution.domain.placement.shape
        totals = {q.key: getattr(solution, q.name) for q in solution.stored("whole")}
        totals |= shape.figures(solution) if shape else {}
        found: dict[str, Any] = {
            name: Figure(x, False) for name, x in totals.items() if isinstance(x, float)
        }
        for name, value in numbers.get("integrals", {}).items():
            if not math.isnan(value):
                integrand = self._on(solution.domain)[name]
                found[f"integrals.{name}"] = of_integral(solution, integrand, value)
        if self._probes:
            functions = [solution.phi, variation_in_cells(solution)]
            points = np.array([*self._probes.values()])
            columns = common_values(solution.workspace().domain, functions, points).tolist()
            for name, value, nearby in zip(self._probes, *columns, strict=True):
                found[f"probes.{name}"] = of_phi(solution, value, True, nearby)
        targets = figures_of(self.targets(solution))
        for name, target in targets.items():
            for key, value in target.items():
                figure = Figure(value, False)
                if key in ("power", "peak"):
                    figure = of_load(value, max(abs(other[key]) for other in targets.values()))
                found[f"targets.{name}.{key}"] = figure
        return found

    def targets(self, solution: Solution) -> dict[str, Target]:
        """Those of a tokamak's wall."""
        return find_targets(solution) if self._has_targets else {}

    def profiles(self, solution: Solution) -> Iterator[tuple[str, str, Profile]]:
        """Each with the stem of its files, and its name. They are whole on the first rank."""
        for name, points in self._lines.items():
            phi = _values(solution, points)
            yield _stem("line", name), name, line_profile(self._domain, points, phi)
        for name in self._sides:
            yield _stem("side", name), name, solution.side(name)

    def _on(self, domain: Domain) -> dict[str, Expr]:
        """Refinement and the estimate give solutions on other domains."""
        if domain is self._domain or not self._integrands:
            return self._integrands
        if domain not in self._moved:
            translate = Translation(self._domain, domain, self._integrands.values())
            self._moved = {domain: {name: translate(x) for name, x in self._integrands.items()}}
        return self._moved[domain]


def _values(solution: Solution, points: np.ndarray) -> np.ndarray:
    return common_values(solution.workspace().domain, [solution.phi], points)[0]


def _stems(kind: str, names: Collection[str]) -> list[str]:
    """Some file systems tell neither letter case nor the forms of Unicode apart."""
    owners: dict[str, str] = {}
    for name in names:
        folded = unicodedata.normalize("NFD", _stem(kind, name)).casefold()
        if (other := owners.setdefault(folded, name)) != name:
            raise InputError(
                f"output.{kind}s: {other!r} and {name!r} would both be saved as "
                f"{_stem(kind, name)}.csv; rename one"
            )
    return [_stem(kind, name) for name in names]


def _stem(kind: str, name: str) -> str:
    """A name that any file system takes, and that names no other folder."""
    return f"{kind}_{re.sub(r'[^\w +.-]|\.(?=\.)', '_', name)[:LONGEST_NAME]}"
