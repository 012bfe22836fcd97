"""Checks of the terms that a user has added, which no scheme keeps apart from the others."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import ufl

from apfem.errors import CoefficientError, InputError, Name, SolveError, UnsuitedSchemeError
from apfem.fem.discretization import Discretization
from apfem.fem.point import Load
from apfem.runtime.parallel import anywhere, largest
from apfem.schemes.scheme import Operator

MOST_ROUNDING = 1e-4  # of φ
ADVICE = (
    f"Strong conduction along the field belongs in {Name('parallel')}, strong convection needs "
    "smaller cells or stabilisation, and something must set the level of φ"
)


class AddedTerms:
    """All methods work at the point that the discretization holds, and do nothing without terms."""

    def __init__(self, discrete: Discretization) -> None:
        self._discrete = discrete
        rows = discrete.terms.added
        self._names = list(dict.fromkeys(Name(row.term.name) for row in rows))
        self._label = ", ".join(map(str, self._names))
        if rows:
            signs = np.random.default_rng(discrete.comm.rank).normal(size=len(discrete.given.fixed))
            phi = discrete.function("noise", discrete.V, signs)
            forms = (row.form(discrete.field, phi, discrete.v) for row in rows)
            self._form = sum(forms, ufl.Form([]))

    def require_finite(self) -> None:
        if self._names and anywhere(self._discrete.comm, ~np.isfinite(self._row_sizes())):
            raise CoefficientError.of(self._names[0], "a coefficient is not finite somewhere")

    @contextmanager
    def named_in_failures(self, scheme: str) -> Iterator[None]:
        try:
            yield
        except (SolveError, UnsuitedSchemeError) as error:
            if not self._names:
                raise
            message = f"{self._label}: '{scheme}' cannot solve the problem with them: {error}"
            raise type(error)(f"{message}. {ADVICE}") from error

    def require_above_rounding(self, operator: Operator) -> None:
        """By how far φ would move if each of their rows were off by its last digit."""
        if not self._names:
            return
        rounding = np.finfo(float).eps * self._row_sizes()
        # The transpose leaves the operator as it is, and moves φ as much.
        with self.named_in_failures(operator.scheme.name):
            state = operator.solve(Load(rounding, 0 * rounding), transpose=True)
        shift = largest(self._discrete.comm, np.abs(state.phi))
        if not shift <= MOST_ROUNDING:
            raise InputError(
                f"{self._label}: they are beyond double precision, and rounding may change φ by "
                f"{min(shift, 1):.2%} or more. {ADVICE}"
            )

    def _row_sizes(self) -> np.ndarray:
        """About those of their matrix, from its product with noise."""
        return np.abs(self._discrete.assembler.vector(self._form, self._discrete.V))
