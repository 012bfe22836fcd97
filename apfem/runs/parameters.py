"""A case as a function of some of its parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from apfem.case.case import Case
from apfem.drivers.derivatives import Measure
from apfem.drivers.derivatives.differences import (
    SOLVED_STEP,
    Direction,
    Figures,
    by_solving,
)
from apfem.drivers.solver import Solver
from apfem.errors import AccuracyWarning, InputError, SolveError, suggestion
from apfem.post.figures import every_figure
from apfem.post.solution import Solution
from apfem.schemes.settings import PLAIN

type Values = Mapping[str, float]
type Table = dict[str, dict[str, float]]  # of derivatives


def stated_values(case: Case, key: str, names: Sequence[str]) -> dict[str, float]:
    values = {}
    for name in names:
        if name not in case.keys.parameters:
            hint = suggestion(name, case.keys.parameters)
            raise InputError(f"{key}: '{name}' is not in [parameters]; {hint}")
        values[name] = case.scope.stated(f"{key}.{name}", name)
        if not (name in case.scope.fixed or case.scope.constants_of(name)):
            raise InputError(f"{key}: no expression uses '{name}', so it has no effect")
    return values


class Model:
    """Most parameters only set constants, which change in place. For one that is built into the
    mesh, a table or a model, the case is read anew.

    `measure_of` gives the function that measures a case's solutions. `solves` counts them all.
    """

    def __init__(
        self, case: Case, values: Values, measure_of: Callable[[Case], Measure], solver: Solver
    ) -> None:
        self.values = dict(values)
        self.solves = 0
        self._set: dict[str, float] = {}  # where they differ from the case's, which may be formulas
        self.solution: Solution | None = None
        self._case = case
        self._measure_of = measure_of
        self._measure = measure_of(case)
        self._solver = solver
        self._is_built_in = {x: x in case.scope.fixed or bool(case.problem.time) for x in values}

    def solve(self, values: Values) -> Figures:
        """From the last solution that was found."""
        self.values = self._set = dict(values)
        self.solves += 1
        if any(self._is_built_in.values()):
            self._case = self._case.with_parameters(values)
            self._measure = self._measure_of(self._case)
            self._solver = Solver(self._case.problem, **PLAIN)
        for constant, value in self._case.scope.constants_at(values).items():
            constant.value = value
        self.solution = self._solver.solve(self.solution)
        return self._measure(self.solution)

    def derivatives(self, scales: Values) -> Table:
        """At the last values, by parameter and figure. `scales` are their sizes if they are 0."""
        assert self.solution
        sizes = {name: abs(x) or scales[name] for name, x in self.values.items()}
        in_place = [name for name in self.values if not self._is_built_in[name]]
        directions = {f"parameters.{x}": self._direction(x) for x in in_place}
        slopes: Table = {}
        if directions:
            with self._solver.as_solved() as (derivatives, solution):
                before = derivatives.solves
                slopes = derivatives.along(solution, directions, self._measure)
                self.solves += derivatives.solves - before
        for name in (name for name in self.values if name not in in_place):
            key, solved = f"parameters.{name}", partial(self._read_anew, name)
            step = SOLVED_STEP * sizes[name]
            slopes[key] = by_solving(self._case.comm, key, solved, step, self._unrefined(name))
        return {name: slopes[f"parameters.{name}"] for name in self.values}

    def _direction(self, name: str) -> Direction:
        slopes = self._case.scope.slopes_by(name, self._set | {name: self.values[name]})
        if not np.isfinite([*slopes.values()]).all():
            raise InputError(f"parameters.{name}: an expression has no finite derivative by it")
        return {constant: np.array(slope) for constant, slope in slopes.items()}

    def _read_anew(self, name: str, step: float) -> Figures:
        self.solves += 1
        case = self._case.with_parameters(self._set | {name: self.values[name] + step})
        measure = self._measure_of(case)
        return measure(Solver(case.problem, **PLAIN).solve(self.solution))

    def _unrefined(self, name: str) -> Figures:
        """As `_read_anew` gives them, which a check may have replaced by a better solution."""
        assert self.solution
        with warnings.catch_warnings(action="ignore"):
            is_plain = not self.solution.is_assessed
            return self._measure(self.solution) if is_plain else self._read_anew(name, 0)


def sensitivities(case: Case, solver: Solver, solution: Solution) -> Table:
    """By figure, and then by parameter. If they fail, the run keeps its other results."""
    values = stated_values(case, "output.sensitivities", case.keys.output.sensitivities)
    model = Model(case, values, lambda _: partial(every_figure, figures=None), solver)
    model.solution = solution
    try:
        slopes = model.derivatives(dict.fromkeys(values, 1.0))
    except (InputError, SolveError) as error:
        message = f"output.sensitivities: they are left out, since {error}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
        return {}
    by_figure: Table = {}
    for name, of_figures in slopes.items():
        for figure, slope in of_figures.items():
            if np.isfinite(slope):
                by_figure.setdefault(figure, {})[name] = slope
    return by_figure
