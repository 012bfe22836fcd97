"""Move expressions to another domain, with copies of the constants and functions in them."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem

from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import inputs, substituted
from apfem.model.sampled import with_chain_rule

GEOMETRY = ufl.classes.GeometricQuantity


def settable(expressions: Iterable[Expr]) -> list[Expr]:
    """The constants and functions among their inputs, in an order that is the same on all ranks."""
    found = [term for term in inputs(expressions) if isinstance(term, fem.Constant | fem.Function)]
    return sorted(found, key=lambda term: (isinstance(term, fem.Function), term.count()))


def array_of(term: Expr) -> np.ndarray:
    return term.value if isinstance(term, fem.Constant) else term.x.array


class Translation:
    """`copies` has what stands for each symbol on the new domain."""

    def __init__(self, old: Domain, new: Domain, expressions: Iterable[Expr]) -> None:
        self.domain, self.copies = new, {old.time: new.time, old.unknown: new.unknown}
        self._old, expressions = old, list(expressions)
        for term in settable(expressions):
            if term not in self.copies:
                self.copies[term] = self._copy(term)
        for expression in [*expressions, *old.coordinates]:
            for term in ufl.algorithms.extract_type(expression, GEOMETRY):
                self.copies[term] = type(term)(new.ufl_domain)

    def __call__(self, expression: Expr) -> Expr:
        return substituted(with_chain_rule(ufl.as_ufl(expression)), self.domain, self.copies)

    def carry_map(self) -> None:
        """Place the new domain as the old one is placed."""
        position = [*map(self, self._old.position)] if self._old.is_mapped else None
        self.domain.place(position, self._old.axisymmetric)

    def _copy(self, term: Expr) -> Expr:
        domain = self.domain
        if isinstance(term, fem.Constant):
            return fem.Constant(domain.ufl_domain, term.value.copy())
        if term.function_space.mesh is domain.mesh:
            return term.copy()
        old = term.ufl_element()
        element = (
            "DG" if old.discontinuous else "Lagrange",
            old.embedded_superdegree,
            term.ufl_shape,
        )
        copy = fem.Function(space := fem.functionspace(domain.mesh, element))
        padding = 1e-9 * np.abs(term.function_space.mesh.geometry.x).max(initial=0)
        places = fem.create_interpolation_data(space, term.function_space, domain.cells, padding)
        copy.interpolate_nonmatching(term, domain.cells, places)
        copy.x.scatter_forward()
        return copy
