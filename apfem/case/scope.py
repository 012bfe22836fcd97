"""The names of a case file, and the values of its formulas as numbers or in UFL."""

import graphlib
import re
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from apfem.case.formula import ARGUMENTS, CONDITIONS, DEEPEST, NAME, Formula, Tree
from apfem.case.operations import ON_NUMBERS, ON_UFL, slope
from apfem.errors import InputError, suggestion, under
from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import inputs, integral

MOST_NODES = 100_000  # of a formula with its parameters written out

NEEDS = {
    "t": "it needs a [time] section",
    "epsilon": "with several unknowns, make it a parameter",
    **dict.fromkeys(
        ["psi_norm", "plasma", "field_strength"], "it needs field.geqdsk or field.vmec"
    ),
    **dict.fromkeys(["sigma_parallel", "sigma_pedersen", "sigma_hall"], "it needs [ionosphere]"),
    "model_density": "it needs [ionosphere]",
    **dict.fromkeys(
        ["conductance_pedersen", "conductance_hall"], "it needs [ionosphere] on a shell"
    ),
    **dict.fromkeys(
        ["glat", "glon", "slt", "zenith_angle"], "it needs a geometry round the Earth, and a date"
    ),
}

type Quantity = np.float64 | np.bool_ | Expr


@dataclass
class Definition:
    """A name's value is `make` of its formulas' values. Without `make` it is not there yet."""

    key: str
    formulas: Sequence[Formula] = ()
    make: Callable[..., Quantity] | None = None
    size: int = 1
    depth: int = 0


class Scope:
    """Numbers fold as far as they can, and what is left of them becomes constants of `mesh`.

    So changing a number changes no form. The one exception is the exponent 2, which is fast.
    Those constants can follow a parameter later, unless it is among the `fixed` names, whose values
    have gone into something else.
    """

    def __init__(self) -> None:
        self.mesh: Any = None
        self.domain: Domain | None = None  # once it can be integrated over
        self.spellings: list[Callable[[str], str | None]] = []  # as a table knows its columns
        self.hints: list[Callable[[str], str | None]] = []  # why a table does not give a name
        self.warn_on_use: dict[str, Callable[[], None]] = {}  # called when a formula uses the name
        self._definitions = {"pi": Definition("the constant π", make=lambda: np.float64(np.pi))}
        self._values: dict[str, Quantity] = {}
        self._uses: dict[str, list[str]] = {}
        self._order: list[str] = []
        self.fixed: set[str] = set()
        self._folded: dict[Expr, tuple[str, Formula]] = {}  # what each constant stands for

    def __contains__(self, name: str) -> bool:
        """As it is, or as a spelling of a table's column."""
        columns = {n for n, x in self._definitions.items() if x.key.startswith("table")}
        return name in self._definitions or any(find(name) in columns for find in self.spellings)

    def is_taken(self, name: str) -> bool:
        is_function = name in ARGUMENTS and name != "integral"  # which yields to a user's name
        return name in self._definitions or is_function or name in CONDITIONS

    def define(
        self, name: str, key: str, formulas: Sequence[Formula] = (), make: Callable | None = None
    ) -> None:
        if self.is_taken(name):
            taken = self._definitions.get(name)
            owner = taken.key if taken else "the expression language"
            raise InputError(f"{key}: the name '{name}' is taken by {owner}")
        if not re.fullmatch(NAME, name):
            raise InputError(f"{key}: a name has letters, digits and _, and no digit first")
        self._definitions[name] = Definition(key, formulas, make)

    def bind(self, name: str, value: Expr) -> None:
        """Give a defined name the value that it was waiting for."""
        self._definitions[name].make = lambda: value

    def check(self) -> None:
        """Refuse unknown names, circles and runaway sizes, in definitions used or not."""
        self._uses = {
            name: self._names(definition.key, definition.formulas)
            for name, definition in self._definitions.items()
        }
        try:
            self._order = list(graphlib.TopologicalSorter(self._uses).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"{self._definitions[circle[0]].key}: it is defined in a circle (a cycle): "
                + " -> ".join(circle[:12])
            ) from None
        for name in self._order:
            definition = self._definitions[name]
            if definition.formulas:
                definition.size, definition.depth = self._measure(
                    definition.key, definition.formulas
                )

    def value(self, key: str, formula: Formula) -> float | Expr:
        self.fixed |= self._needed(key, [formula])
        return self._value(key, formula)

    def _needed(self, key: str, formulas: Sequence[Formula]) -> set[str]:
        needed = set(self._names(key, formulas))
        for name in reversed(self._order):
            if name in needed:
                needed.update(self._uses[name])
        return needed

    def _value(self, key: str, formula: Formula) -> float | Expr:
        self._measure(key, [formula])
        needed = self._needed(key, [formula])
        for name in sorted(needed & set(self.warn_on_use)):
            self.warn_on_use.pop(name)()
        for name in self._order:
            if name in needed and name not in self._values:
                definition = self._definitions[name]
                if definition.make is None:
                    raise InputError(f"{key}: it cannot depend on '{name}'")
                if definition.key.startswith("table"):
                    self.fixed |= self._needed(key, definition.formulas)
                parts = [self._finished(definition.key, f) for f in definition.formulas]
                self._values[name] = definition.make(*parts)
        result = self._finished(key, formula)
        return float(result) if isinstance(result, np.float64) else result

    def scalar(self, key: str, formula: Formula) -> Expr:
        value = self.value(key, formula) if self.domain is None else self._value(key, formula)
        return self.as_constant(key, formula.tree, value)

    def as_constant(self, key: str, tree: Tree, value: Quantity | float) -> Expr:
        """`in_ufl` for a value of this tree, which a number then follows."""
        expression = self.in_ufl(value)
        if expression is not value:
            self._folded[next(iter(inputs([expression])))] = key, Formula(tree)
        return expression

    def stated(self, key: str, name: str) -> float:
        """A parameter's value."""
        return _plain(key, self._value(key, Formula(name)))

    def constant(self, key: str, name: str) -> Expr:
        return self.as_constant(key, name, self.stated(key, name))

    def constants_of(self, name: str) -> list[Expr]:
        return [x for x, (key, y) in self._folded.items() if name in self._needed(key, [y])]

    def constants_at(self, parameters: Mapping[str, float]) -> dict[Expr, float]:
        """The values that those of these parameters would have."""
        other = self._with(parameters)
        moving = [x for name in parameters for x in self.constants_of(name)]
        return {x: float(other._finished(*self._folded[x])) for x in moving}

    def slopes_by(self, name: str, parameters: Mapping[str, float]) -> dict[Expr, float]:
        """The derivatives of its constants, where it and other parameters have these values."""
        value = partial(self._with(parameters)._evaluate, name)

        @cache
        def of_name(other: str) -> float:
            if other in parameters or name not in self._needed(name, [Formula(other)]):
                return float(other == name)
            return slope(self._definitions[other].formulas[0].tree, value, of_name)

        return {x: slope(self._folded[x][1].tree, value, of_name) for x in self.constants_of(name)}

    def _with(self, parameters: Mapping[str, float]) -> "Scope":
        other = copy(self)
        other._values = values = dict(self._values)
        for name in self._order:
            key, formulas = self._definitions[name].key, self._definitions[name].formulas
            if name in parameters:
                values[name] = np.float64(parameters[name])
            elif key.startswith("parameters.") and isinstance(values.get(name), np.float64):
                values[name] = other._finished(key, formulas[0])
        return other

    def number(self, key: str, formula: Formula) -> float:
        return _plain(key, self.value(key, formula))

    def count(self, key: str, formula: Formula) -> int:
        number = self.number(key, formula)
        if number < 1 or abs(number - round(number)) > 1e-9:
            raise InputError(f"{key}: it must be a whole number of at least 1, not {number:g}")
        return round(number)

    def bare(self, formula: Formula) -> str | None:
        """The built-in name, such as t or x, that a formula is, directly or through parameters."""
        name = formula.tree
        if not isinstance(name, str) or name not in self._definitions:
            return None
        definition = self._definitions[name]
        if definition.key.startswith("parameters."):
            return self.bare(definition.formulas[0])
        return None if definition.formulas else name

    def in_ufl(self, value: Quantity | float) -> Expr:
        if isinstance(value, np.bool_):
            return ufl.gt(fem.Constant(self.mesh, float(value)), 0)
        return fem.Constant(self.mesh, value) if isinstance(value, float) else value

    def _resolve(self, key: str, name: str) -> str:
        for spelling in (name, *(find(name) for find in self.spellings)):
            if spelling in self._definitions:
                return spelling
        hint = f"write {name}(...)" if name in ARGUMENTS else NEEDS.get(name)
        hint = hint or next(filter(None, (why_not(name) for why_not in self.hints)), None)
        raise InputError(
            f"{key}: unknown name '{name:.40}'; {hint or suggestion(name, self._definitions)}"
        )

    def _names(self, key: str, formulas: Sequence[Formula]) -> list[str]:
        return [self._resolve(key, name) for formula in formulas for name in formula.names]

    def _measure(self, key: str, formulas: Sequence[Formula]) -> tuple[int, int]:
        """The size and depth with names written out. Plain numbers fold away to nothing."""
        size = 0
        depth = 0
        is_number = True
        for node, level in (item for formula in formulas for item in formula.nodes()):
            inner = self._definitions[self._resolve(key, node)] if isinstance(node, str) else None
            is_number &= inner is None or inner.size == 0 or node == "pi"
            size += max(inner.size, 1) if inner else 1
            depth = max(depth, level + (inner.depth if inner else 0))
        if size > MOST_NODES or depth > 2 * DEEPEST:
            raise InputError(
                f"{key}: with its parameters written out it is too long or too deeply nested; "
                f"the limits are {MOST_NODES:,} terms and {2 * DEEPEST} levels"
            )
        return (0, 0) if is_number else (size, depth)

    def _finished(self, key: str, formula: Formula) -> Quantity:
        with np.errstate(all="ignore"):
            return _finite(key, self._evaluate(key, formula.tree))

    def _evaluate(self, key: str, tree: Tree) -> Quantity:
        if isinstance(tree, float):
            return np.float64(tree)
        if isinstance(tree, str):
            return self._values[self._resolve(key, tree)]
        arguments = [self._evaluate(key, argument) for argument in tree.arguments]
        if tree.operation == "integral":
            return self._integral(
                key, self.as_constant(key, tree.arguments[0], _finite(key, arguments[0]))
            )
        if all(isinstance(argument, np.generic) for argument in arguments):
            return ON_NUMBERS[tree.operation](*arguments)
        if tree.operation == "**" and tree.arguments[1] == 2:
            return arguments[0] ** 2
        if tree.operation != "where":
            arguments = [_finite(key, argument) for argument in arguments]
        return ON_UFL[tree.operation](
            *map(partial(self.as_constant, key), tree.arguments, arguments)
        )

    def _integral(self, key: str, integrand: Expr) -> Expr:
        if self.domain is None:
            raise InputError(f"{key}: the domain cannot depend on an integral over itself")
        with under(key):
            return integral(self.domain, integrand)


def _plain(key: str, value: float | Expr) -> float:
    if not isinstance(value, float):
        raise InputError(f"{key}: it must be a plain number, of parameters at most")
    return value


def _finite(key: str, value: Quantity) -> Quantity:
    if isinstance(value, np.float64) and not np.isfinite(value):
        raise InputError(f"{key}: it must be finite, but a part of it comes to {value:g}")
    return value
