"""A solution's arrays as DOLFINx functions, which must not keep their mesh alive.

A function holds its mesh, and a mesh holds communicators, of which MPI has few. So the functions
are kept with the mesh, and are made again from the arrays if the mesh was let go of.
"""

import sys
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import fem

from apfem.fem.functions import from_values
from apfem.geometry.domain import Domain
from apfem.post.quantity import Place

type Contents = dict[str, tuple[str, np.ndarray]]  # each function's own name, and its values


class FunctionStore:
    """The functions of one solution."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self._domain = domain
        self._degree = degree
        self._released: Contents = {}

    def function(self, name: str, place: Place, values: np.ndarray) -> fem.Function:
        """The function of this name, which is made from the values the first time."""
        stores = self._domain.kept("solutions", WeakKeyDictionary[FunctionStore, _Functions])
        functions = stores.setdefault(self, _Functions(self._released))
        if name not in functions:
            function = self._make(name, place, values)
            if name in self._released:
                function.name, function.x.array[:] = self._released.pop(name)
            functions[name] = function
        return functions[name]

    def _make(self, name: str, place: Place, values: np.ndarray) -> fem.Function:
        domain = self._domain
        if place == "nodes":
            return from_values(domain.space(self._degree), values, name)
        space = domain.cell_constants if values.ndim == 1 else domain.cell_vectors
        return from_values(space, values, name)


class _Functions(dict[str, fem.Function]):
    """When they go with their mesh, they leave behind whatever the user has done to them."""

    def __init__(self, released: Contents) -> None:
        self._released = released

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if is_finalizing():  # DOLFINx then aborts rather than hand out an array
            return
        for key, function in self.items():
            self._released[key] = function.name, function.x.array.copy()
