"""The equation, with its coefficients and boundary conditions."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from types import MappingProxyType
from typing import Any, Literal

import ufl

from apfem.errors import InputError, Name, refuse_misspelt, require_keywords
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Domain, Expr
from apfem.model.across import principal_values
from apfem.model.arguments import taken
from apfem.model.boundary import Condition, checked, completed, is_manufactured, joined, patches
from apfem.model.coefficients import Coefficient, as_expression, has_unknown, inputs, substituted
from apfem.model.components import Components
from apfem.model.field import field_on
from apfem.model.mirror import mirrored
from apfem.model.own_terms import TERMS_NAME, OwnTerms, own_terms, require_linear
from apfem.model.reported import Reported
from apfem.model.restate import Translation, mapped, translation
from apfem.model.statement import Statement
from apfem.model.tagged import Default, common_date
from apfem.model.terms import TERMS, Term
from apfem.model.time import Time

UNSTATED = Default(1)
OTHER_ARGUMENTS = "boundary", "terms", "time", "date", "settings"


class Problem(Statement):
    """capacity ∂φ/∂t + ∇·J + reaction φ = source, with J = −K∇φ + drive and

        K v = (parallel / epsilon) (b·v) b + perpendicular (v − (b·v) b) + hall b × v.

    Any consistent units will do. Those below are for heat, with φ in K. For a current, φ is in V,
    the conductivities in S/m, and J in A/m².

    A coefficient is a number, a UFL expression, a `fem.Constant` or a `fem.Function` on
    `domain.mesh`, and may use `domain.time` and `domain.unknown`. It may also be an array, as
    `gridded` takes it. A number inside a UFL expression is compiled in, so make it a constant if
    it will change. Each argument is also an attribute.
    All but `domain` may be assigned, and a `Solver` follows the change. A new `epsilon` also takes
    the old one's place in other coefficients.

    Args:
        domain: A `Grid` or a `Mesh`. A mesh's periodic sides are joined if they have no condition.
        epsilon: Divides `parallel`. It has no unit. On a grid with `along`, 0 gives the limit.
        parallel: The conductivity along the field, in W/(m K).
        flux_limit: A q in W/m², which turns the conduction f along the field into f / (1 + |f|/q).
        perpendicular: The conductivity across the field. It may be a symmetric tensor, as a UFL
            matrix or 3 rows of 3 physical components, of which the part across the field acts.
        hall: The Hall conductivity.
        reaction: The loss per unit of φ, in W/(m³ K).
        capacity: In J/(m³ K).
        source: In W/m³, or `"manufactured"` for the source that `exact` solves.
        drive: The flux at φ = 0, in W/m², by its physical components: a list, in which the third
            of an (R, Z) section is −φ, or a mapping such as `{"R": 1, "parallel": 2}`.
        direction: The field, of any length and given as `drive` is, unless the grid has `along`.
        exact: The exact solution, against which errors are then reported.
        boundary: A `Value`, `Flux` or `Transfer` for each side that has a flux.
        terms: A function of (φ, ψ) that gives a bilinear UFL form, to
            [add to the left side](extending.md#terms-of-your-own).
        time: Makes the problem transient. Assigning one without `initial` keeps the initial state
            that the problem had, unless it has `exact`.
        date: That at t = 0, in UT. By default it is that of the `Ionosphere` or the dated tables
            which the coefficients use, if they have just one.
        settings: Defaults for the arguments of `Solver`.
        **added: The coefficients of terms that were [added to the table](architecture.md#a-term).

    Examples:
        >>> grid = apfem.Grid({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 1, 8)}, along="z")
        >>> problem = apfem.Problem(grid, source=2, boundary={"x_min": apfem.Value(0)})
        >>> problem.perpendicular = 4
        >>> round(apfem.solve(problem).max, 6)
        0.25
    """

    def __init__(
        self,
        domain: Domain,
        *,
        epsilon: Coefficient = 1.0,
        parallel: Coefficient = 1.0,
        flux_limit: Coefficient | None = None,
        perpendicular: Coefficient | Sequence[Components] = 1.0,
        hall: Coefficient | None = 0.0,
        reaction: Coefficient | None = 0.0,
        capacity: Coefficient = UNSTATED,
        source: Coefficient | Literal["manufactured"] = 0.0,
        drive: Components | None = None,
        direction: Components | None = None,
        exact: Coefficient | None = None,
        boundary: Mapping[str, Condition] | None = None,
        terms: OwnTerms | None = None,
        time: Time | None = None,
        date: datetime | None = None,
        settings: Mapping[str, Any] | None = None,
        **added: Any,
    ) -> None:
        require_keywords("Problem()", added, [*TERMS, *OTHER_ARGUMENTS])
        if not isinstance(domain, Domain):
            raise InputError(f"expected a Grid or a Mesh, not {domain!r:.60}")
        self.domain = domain = joined(domain, boundary or {})
        self.settings = dict(settings or {})
        self.reported: Reported | None = None
        self.data = {}

        self.is_manufactured = is_manufactured(source)
        if self.is_manufactured and exact is None:
            raise InputError(f'{Name("source")}: "manufactured" needs {Name("exact")}')
        given = {
            "epsilon": epsilon,
            "parallel": parallel,
            "flux_limit": flux_limit,
            "perpendicular": perpendicular,
            "hall": hall,
            "reaction": reaction,
            "capacity": capacity,
            "source": 0.0 if self.is_manufactured else source,
            "drive": drive,
            "direction": direction,
            "exact": exact,
            **added,
        }
        arguments = {"direction": self._take(TERMS["direction"], direction)}
        self.field = field_on(domain, self.direction)
        for name, term in TERMS.items():
            if name not in arguments:
                arguments[name] = self._take(term, given.get(name, term.default), self.field.b)
        if self.is_manufactured:
            arguments["source"] = source
        for term, coefficient in self.coefficients.items():
            if term.name in added:
                require_linear(term, self.field)
            if len(coefficient.ufl_shape) == 2:  # its least value stands for it in the checks
                self.data[Name(term.name)], _ = principal_values(self.field, coefficient)
        arguments["terms"] = self.terms = own_terms(domain, terms)
        arguments["boundary"] = self._take_boundary(boundary or {})

        self.time = time
        self.initial = as_expression(domain, str(Name("initial")), self._stated_initial())
        if time and time.has_given_start:
            time = replace(time, initial=self.initial)

        self._nonlinear = {name for name, x in self.data.items() if has_unknown([x])}
        if has_unknown(term.integrand for term in self.terms):
            self._nonlinear.add(TERMS_NAME)
        self.is_nonlinear = bool(self._nonlinear) or self.flux_limit is not None
        if self.depends_on_phi(Name("exact")):
            raise InputError(f"{Name('exact')}: it cannot depend on phi")
        self.date = common_date(date, inputs(self.expressions()))
        self.arguments = arguments | {"time": time, "date": date, "settings": self.settings}

    def __setattr__(self, name: str, value: Any) -> None:
        """All that follows from an argument is worked out anew, and `arguments` shows that."""
        arguments = vars(self).get("arguments")
        if arguments is None:
            return super().__setattr__(name, value)
        assignable = [*arguments, "domain", "initial"]
        if name not in assignable:
            if not hasattr(self, name):
                refuse_misspelt("a problem", name, assignable)
            return super().__setattr__(name, value)
        if name == "domain":
            raise InputError("domain: it cannot be assigned; use problem.restated(domain)")
        if name == "initial":
            vars(self)[name] = as_expression(self.domain, str(Name(name)), value)
            name = "time"
            value = self.time and replace(self.time, initial=self.initial)
        if name == "epsilon":  # which other coefficients may use, as a case file's do by its name
            value = as_expression(self.domain, str(Name(name)), value)
            mapping = {self.epsilon: value}
            arguments = mapped(arguments, lambda x: substituted(x, self.domain, mapping))
        changed = self._like(self.domain, arguments | {name: value}, self.initial)
        vars(self).update(vars(changed))

    def restated(self, domain: Domain | Mapping[str, Axis]) -> "Problem":
        """The same problem on another mesh, with the values that its constants have now.

        Args:
            domain: New axes for a grid, by their names. Without a map, any domain with the same
                coordinates and sides will do. A `fem.Function` is interpolated.

        Examples:
            >>> coarse = apfem.load(apfem.examples.case("paper"), {"grid.*.cells": 10})
            >>> fine = coarse.restated({"x": apfem.Axis(0, 10, 20), "z": apfem.Axis(0, 10, 20)})
            >>> round(apfem.solve(coarse).errors.linf / apfem.solve(fine).errors.linf)
            4
        """
        return self.translated(translation(self.domain, domain, self.expressions()))

    def expressions(self) -> list[Expr]:
        """All that a solution depends on."""
        conditions = [x for condition in self.boundary.values() for x in vars(condition).values()]
        starts = [self.initial, self.settings.get("guess")]
        everything = [*self.data.values(), *conditions, *self.domain.position, *starts]
        everything += [term.integrand for term in self.terms]
        return [x for x in everything if isinstance(x, ufl.core.expr.Expr)]

    def translated(self, translate: Translation) -> "Problem":
        arguments = mapped(self.arguments, translate)
        if translate.domain.placement.depth is not None:  # which has the field in it
            arguments["direction"] = None
        with warnings.catch_warnings(action="ignore"):  # the original has given them
            return self._like(translate.domain, arguments, translate(self.initial))

    @property
    def members(self) -> dict[str, "Problem"]:
        """The problem of each unknown, by its name. A lone unknown has none."""
        return {"": self}

    def equations(self) -> dict[str, "Problem"]:
        """The same, with `domain.unknown` for each one's own unknown."""
        used = inputs(self.expressions())
        for name, symbol in self.domain.named_unknowns.items():
            if symbol in used:
                raise InputError(f"the problem uses the unknown '{name}', so solve it in a Coupled")
        return self.members

    def rewritten(self, change: Callable[[Expr], Expr]) -> "Problem":
        """With each of its expressions changed."""
        with warnings.catch_warnings(action="ignore"):
            return self._like(self.domain, mapped(self.arguments, change), self.initial)

    def mirrored(self) -> "Problem":
        """With fractional powers of φ that have a value below zero too."""
        return self.rewritten(partial(mirrored, domain=self.domain)) if self.is_nonlinear else self

    def _like(self, domain: Domain, arguments: dict[str, Any], initial: Expr) -> "Problem":
        """The default initial state is a constant, which may have been given a value."""
        problem = Problem(domain, **arguments)
        problem.reported = self.reported
        if self.exact is problem.exact is None and (problem.time and problem.time.initial) is None:
            vars(problem)["initial"] = initial
        return problem

    def _stated_initial(self) -> Coefficient:
        if self.time and self.time.has_given_start:
            return self.time.initial
        return 0.0 if self.exact is None else self.exact

    def _take(self, term: Term, value: Any, b: Expr | None = None) -> Any:
        coefficient, argument, data = taken(self.domain, term, value, b)
        setattr(self, term.name, coefficient)
        self.data |= data
        return argument

    def _take_boundary(self, boundary: Mapping[str, Condition]) -> dict[str, Condition]:
        stated = {side: checked(self.domain, side, x) for side, x in boundary.items()}
        self.boundary = MappingProxyType(stated)
        self.patches = patches(self.domain, {s: completed(self, s, x) for s, x in stated.items()})
        for side, condition, _ in self.patches:
            self.data |= {Name(name, side): x for name, x in vars(condition).items()}
        return stated
