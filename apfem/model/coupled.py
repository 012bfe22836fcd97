"""Several unknowns, each with an equation of its own."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from apfem.errors import InputError, naming, suggestion
from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs, substituted
from apfem.model.problem import Problem
from apfem.model.restate import Translation
from apfem.model.time import Time

# Results have arrays or columns of these names, beside that of each unknown.
RESERVED = {
    *("axes", "cell_coordinates", "cell_volume", "connection_length", "coordinates"),
    *("dissipation", "estimated_error", "flux", "format_version", "gradient", "mean"),
    *("parallel_flux", "phi", "points", "area", "distance", "energy", "incidence", "psi_norm"),
}


class Coupled(Problem):
    """Problems on one domain whose coefficients depend on each other's unknowns.

    Use `domain.unknown_named(name)` for any of them; `domain.unknown` is a problem's own. `solve`
    and `Solver` take this as they take a `Problem`. The solution is that of the first unknown, and
    `solution[name]` is that of any. `coupled[name]` is a problem, which may be changed as usual.

    Args:
        problems: Each by the name of its unknown. In time, they must all take the same steps.

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> exchange = 1e6 * (grid.unknown_named("Te") - grid.unknown_named("Ti"))
        >>> wall = {"x_min": apfem.Value(0)}
        >>> electrons = apfem.Problem(grid, source=4 - exchange, boundary=wall)
        >>> ions = apfem.Problem(grid, source=exchange, boundary=wall)
        >>> round(apfem.solve(apfem.Coupled({"Te": electrons, "Ti": ions}))["Ti"].max, 4)
        1.0
    """

    is_nonlinear = True  # it is solved by Newton's method in any case
    _members: dict[str, Problem]

    def __init__(self, problems: Mapping[str, Problem]) -> None:
        if not (isinstance(problems, Mapping) and problems):
            raise InputError('Coupled: expected problems by their names, as in {"Te": problem}')
        vars(self).update(_members=dict(problems), reported=None)
        for name, problem in problems.items():
            self._require_fit(name, problem)
            self.domain.unknown_named(name)

    def __getitem__(self, name: str) -> Problem:
        if name not in self._members:
            raise KeyError(f"there is no unknown '{name}'; {suggestion(str(name), self._members)}")
        return self._members[name]

    def __getattr__(self, name: str) -> Any:
        """What it does not have itself is the first unknown's."""
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(next(iter(self._members.values())), name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "reported":
            vars(self)[name] = value
        elif name == "time":
            for problem in self._members.values():
                initial = problem.time and problem.time.initial
                problem.time = value and replace(value, initial=initial)
        else:
            raise InputError(f"{name}: assign it for one unknown, as in coupled['Te'].{name}")

    def __copy__(self) -> "Coupled":
        return self._with_each(copy)

    @property
    def members(self) -> dict[str, Problem]:
        return dict(self._members)

    @property
    def settings(self) -> dict[str, Any]:  # type: ignore[override]
        """Those of all, of which the first prevail. Each unknown keeps its own guess."""
        merged = {k: v for x in reversed(self._members.values()) for k, v in x.settings.items()}
        merged.pop("guess", None)
        return merged

    def equations(self) -> dict[str, Problem]:
        used = inputs(self.expressions())
        for name, symbol in self.domain.named_unknowns.items():
            if symbol in used and name not in self._members:
                hint = suggestion(name, self._members)
                raise InputError(f"Coupled: the unknown '{name}' has no problem; {hint}")
        if len({_steps(problem.time) for problem in self._members.values()}) > 1:
            raise InputError(
                'time: all unknowns need the same end, steps and tolerance, and "steady" as the '
                "initial state of all or of none"
            )
        return {name: self._equation(name) for name in self._members}

    def expressions(self) -> list[Expr]:
        return [x for problem in self._members.values() for x in problem.expressions()]

    def translated(self, translate: Translation) -> "Coupled":
        return self._with_each(lambda problem: problem.translated(translate))

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Coupled":
        return self._with_each(lambda problem: problem.rewritten(change))

    def _equation(self, name: str) -> Problem:
        domain = self.domain
        own = {domain.unknown_named(name): domain.unknown}
        with naming(name):
            return self._members[name].rewritten(lambda x: substituted(x, domain, own))

    def _with_each(self, change: Callable[[Problem], Problem]) -> "Coupled":
        changed = Coupled({name: change(problem) for name, problem in self._members.items()})
        changed.reported = self.reported
        return changed

    def _require_fit(self, name: str, problem: Problem) -> None:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"unknown.{name}: a name has letters, digits and _, no digit first")
        if name in RESERVED and (name != "phi" or name != next(iter(self._members))):
            raise InputError(f"unknown.{name}: the results have an array of that name already")
        if not isinstance(problem, Problem) or isinstance(problem, Coupled):
            raise InputError(f"unknown.{name}: expected a Problem, not {problem!r:.60}")
        if name in (quantity.name for quantity in problem.domain.features.quantities):
            raise InputError(f"unknown.{name}: the results have an array of that name already")
        if problem.domain.ufl_domain is not self.domain.ufl_domain:
            raise InputError(f"unknown.{name}: it is on another grid or mesh than the first")
        if problem.domain.sides.keys() != self.domain.sides.keys():
            raise InputError(f"unknown.{name}: it joins other periodic sides than the first")


def _steps(time: Time | None) -> tuple | None:
    if time is None:
        return None
    return (time.end, time.steps, time.tolerance, time.steady, time.starts_steady)
