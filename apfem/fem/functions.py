"""DOLFINx functions as the arrays of the nodes that a rank owns, and snapshots of such arrays."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import ufl
from dolfinx import fem, la

from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs
from apfem.model.restate import array_of
from apfem.runtime import native


def owned(function: fem.Function) -> np.ndarray:
    return function.x.array[: function.x.index_map.size_local * function.x.block_size]


def assign(function: fem.Function, values: np.ndarray) -> None:
    owned(function)[:] = values.ravel()
    function.x.scatter_forward()


def from_values(space: fem.FunctionSpace, values: np.ndarray, name: str = "f") -> fem.Function:
    function = native.function(space, name)
    assign(function, values)
    return function


def rows_of(function: fem.Function) -> np.ndarray:
    """A row for each of this rank's nodes, or for each of its cells if it is a vector."""
    return owned(function).reshape(-1, *function.ufl_shape)


def facet_nodes(element: native.Element, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (cell, facet) pairs, an index that picks their nodes out of a (cell, node) array."""
    closure = np.array(element.entity_closure_dofs[-2])
    return facets[:, :1], closure[facets[:, 1]]


def side_nodes(element: native.Element, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells at some facets, in order, and a (cell, node) mask of the nodes on those facets."""
    cells, position = np.unique(facets[:, 0], return_inverse=True)
    on_side = np.zeros((len(cells), element.dim), dtype=bool)
    on_side[facet_nodes(element, np.c_[position, facets[:, 1]])] = True
    return cells, on_side


def nodal_sum(space: fem.FunctionSpace, dofs: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    """At each owned node, the sum of the values that any rank gives for it."""
    total = native.function(space)
    np.add.at(total.x.array, dofs, values)
    total.x.scatter_reverse(la.InsertMode.add)
    return owned(total)


def facets_at_nodes(space: fem.FunctionSpace, facets: np.ndarray) -> np.ndarray:
    """How many of these facets, whichever rank holds them, meet at each owned node."""
    return nodal_sum(space, space.dofmap.list[facet_nodes(space.ufl_element(), facets)], 1.0)


class Snapshot:
    """The values that some constants and functions have now."""

    def __init__(self, terms: Iterable[Expr]) -> None:
        self._arrays = [array_of(x) for x in terms if isinstance(x, fem.Constant | fem.Function)]
        self._copies = [array.copy() for array in self._arrays]

    @classmethod
    def of(cls, expressions: Iterable[Expr | ufl.Form], symbols: Mapping[Expr, Expr]) -> "Snapshot":
        """Of all that these depend on."""
        return cls({symbols.get(term, term) for term in inputs(expressions)})

    @contextmanager
    def restored(self) -> Iterator[None]:
        """They have these values within the block, and afterwards those that they had before it."""
        before = [array.copy() for array in self._arrays]
        self._put(self._copies)
        try:
            yield
        finally:
            self._put(before)

    def _put(self, values: list[np.ndarray]) -> None:
        for array, value in zip(self._arrays, values, strict=True):
            array[...] = value

    def is_current(self) -> bool:
        """On this rank."""
        return all(map(_has_same_bits, self._arrays, self._copies))


def _has_same_bits(a: np.ndarray, b: np.ndarray) -> bool:
    if a.size < 1000:
        return a.tobytes() == b.tobytes()
    return np.array_equal(a.view(f"u{a.itemsize}"), b.view(f"u{b.itemsize}"))
