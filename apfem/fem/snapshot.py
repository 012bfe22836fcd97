"""Notice when a constant or a function has changed."""

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs
from apfem.model.restate import array_of


class Snapshot:
    """The values that some constants and functions have now."""

    def __init__(self, terms: Iterable[Expr]) -> None:
        self._arrays = [array_of(x) for x in terms if isinstance(x, fem.Constant | fem.Function)]
        self._copies = [array.copy() for array in self._arrays]

    @classmethod
    def of(cls, expressions: Iterable[Expr | ufl.Form], symbols: Mapping[Expr, Expr]) -> "Snapshot":
        """Of all that these depend on."""
        return cls({symbols.get(term, term) for term in inputs(expressions)})

    def is_current(self) -> bool:
        """On this rank."""
        return all(map(partial(np.array_equal, equal_nan=True), self._arrays, self._copies))
