"""Keep the integrals in some expressions at the values that a discretization gives them."""

from collections.abc import Iterable

import numpy as np

from apfem.errors import InputError
from apfem.fem.assembler import Assembler
from apfem.fem.functions import Snapshot
from apfem.geometry.domain import Expr
from apfem.model.coefficients import Integral, integrals_in


class Integrals:
    def __init__(self, assembler: Assembler, expressions: Iterable[Expr]) -> None:
        self._assembler = assembler
        self._terms = integrals_in(expressions)
        self._values: dict[Integral, float] = {}
        self._taken_at: dict[Integral, Snapshot] = {}

    def update(self) -> None:
        """Each value is put back too, since another discretization may have put in its own."""
        assembler = self._assembler
        for term in self._terms:
            if assembler.is_stale(self._taken_at.get(term)):
                dx = assembler.domain.dx(degree=assembler.quadrature)
                self._values[term] = assembler.scalar(term.integrand * dx)
                if not np.isfinite(self._values[term]):
                    raise InputError("integral: what it integrates is not finite somewhere")
                self._taken_at[term] = assembler.snapshot([term.integrand])
            term.value = self._values[term]
