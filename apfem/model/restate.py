"""Move expressions to another domain, with copies of the constants and functions in them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.geometry.transfer import interpolate_across
from apfem.model.coefficients import Integral, as_expression, inputs, integrals_in, substituted
from apfem.model.gridded import Followed
from apfem.model.sampled import with_chain_rule
from apfem.model.tagged import Tagged
from apfem.runtime.parallel import anywhere

GEOMETRY = ufl.classes.GeometricQuantity


def settable(expressions: Iterable[Expr]) -> list[Expr]:
    """The constants and functions among their inputs, in an order that is the same on all ranks."""
    found = [term for term in inputs(expressions) if isinstance(term, fem.Constant | fem.Function)]
    found = [term for term in found if not isinstance(term, Integral)]
    return sorted(found, key=lambda term: (isinstance(term, fem.Function), term.count()))


def array_of(term: Expr) -> np.ndarray:
    return term.value if isinstance(term, fem.Constant) else term.x.array


def original(term: Expr) -> Expr:
    """The constant that this one was copied from, however often, or else itself."""
    return getattr(term, "original", term)


def mapped(value: Any, change: Callable[[Expr], Expr]) -> Any:
    """With each expression in it changed."""
    if isinstance(value, dict):
        return {key: mapped(x, change) for key, x in value.items()}
    if isinstance(value, list):
        return [mapped(x, change) for x in value]
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **mapped(vars(value), change))
    return change(value) if isinstance(value, ufl.core.expr.Expr) else value


def moved(key: str, given: Any, old: Domain, new: Domain) -> Any:
    """A coefficient, or several by their names, on another domain."""
    if isinstance(given, Mapping):
        return {name: moved(key, x, old, new) for name, x in given.items()}
    expression = as_expression(old, key, given)
    return Translation(old, new, [expression])(expression)


def translation(
    old: Domain, new: Domain | Mapping[str, Axis], expressions: Iterable[Expr]
) -> "Translation":
    """To another domain, or to a grid with some new axes and the same map."""
    if isinstance(new, Domain):
        is_permuted = new.names != old.names and set(new.names) == set(old.names)
        is_mapped = (old.is_mapped or new.is_mapped) and not old.is_like(new)
        if is_mapped or is_permuted or new.dim != old.dim:
            raise InputError("restated: give the same axes in order, and new axes for a map")
        return Translation(old, new, expressions)
    if not isinstance(old, Grid) or set(new) - set(old.axes):
        raise InputError(f"restated: the domain has no axes {', '.join(new)}")
    translate = Translation(old, Grid(old.axes | dict(new), old.along, comm=old.comm), expressions)
    translate.carry_map()
    return translate


class Translation:
    """`copies` has what stands for each symbol on the new domain."""

    def __init__(self, old: Domain, new: Domain, expressions: Iterable[Expr]) -> None:
        self.domain = new
        self.copies = old.counterparts(new)
        self._old = old
        expressions = list(expressions)
        new.time.value = old.time.value
        for term in settable(expressions):
            if term not in self.copies:
                self.copies[term] = self._copy(term)
                if not isinstance(term, Followed | fem.Function):
                    self.copies[term].original = original(term)
        integrands = [term.integrand for term in integrals_in(expressions)]
        for expression in [*expressions, *integrands, *old.coordinates]:
            for term in ufl.algorithms.extract_type(expression, GEOMETRY):
                self.copies[term] = type(term)(new.ufl_domain)

    def __call__(self, expression: Expr) -> Expr:
        return substituted(with_chain_rule(ufl.as_ufl(expression)), self.domain, self.copies)

    def carry_map(self) -> None:
        """Place the new domain as the old one is placed."""
        self.domain.place(self._old.placement.translated(self))

    def _copy(self, term: Expr) -> Expr:
        domain = self.domain
        if isinstance(term, Tagged):
            return Tagged(domain, float(term), term.tag)
        if isinstance(term, fem.Constant):
            return fem.Constant(domain.ufl_domain, term.value.copy())
        if term.function_space.mesh is domain.mesh:
            return term.copy()
        return _interpolated(term, domain)


def _interpolated(function: fem.Function, domain: Domain) -> fem.Function:
    """It reaches a little past its mesh, as a finer one does at a curved wall."""
    old = function.ufl_element()
    if old.is_mixed:
        raise InputError("restated: collapse a function of a mixed space first")
    family = "DG" if old.discontinuous else "Lagrange"
    space = fem.functionspace(domain.mesh, (family, old.embedded_superdegree, function.ufl_shape))
    interpolate = interpolate_across(function.function_space, space, 1 / 4)
    ones = function.copy()
    copy = fem.Function(space)
    ones.x.array[:] = 1
    for source in ones, function:
        interpolate(source, copy)
        if source is ones and anywhere(domain.comm, copy.x.array == 0):
            raise InputError(
                f"restated: the function '{function.name}' does not cover the new mesh"
            )
    return copy
