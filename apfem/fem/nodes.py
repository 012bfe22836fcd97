"""Where nodes and cells lie, for output, pictures and messages."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import CoefficientError, Name
from apfem.fem.evaluator import Evaluator
from apfem.fem.functions import owned
from apfem.geometry.domain import Domain


class Nodes:
    """The nodes of a Lagrange space that this rank owns."""

    def __init__(self, domain: Domain, space: fem.FunctionSpace) -> None:
        self.domain, self.space, self._map = domain, space, space.dofmap.index_map
        self._cells = space.dofmap.list[: len(domain.cells)]

    @cached_property
    def coordinates(self) -> np.ndarray:
        """In the mesh's own coordinates. A periodic axis has its start, and not its end."""
        return self.domain.node_coordinates(self.space)

    @cached_property
    def points(self) -> np.ndarray:
        """In physical space."""
        if not self.domain.is_mapped:
            return self.coordinates
        return Evaluator(self.domain, {}).at_nodes(ufl.as_vector(self.domain.position), self.space)

    @property
    def cells(self) -> np.ndarray:
        """The global numbers of the nodes of this rank's cells."""
        numbers = np.r_[np.arange(*self._map.local_range), self._map.ghosts]
        return numbers.astype(np.int32 if self._map.size_global < 2**31 else np.int64)[self._cells]

    def values(self, function: fem.Function) -> np.ndarray:
        """The values of a function of the same element, which may have periodic axes joined."""
        if function.function_space is self.space:
            return owned(function)
        values = np.zeros(self._map.size_local + self._map.num_ghosts)
        values[self._cells] = function.x.array[
            function.function_space.dofmap.list[self.domain.cells]
        ]
        return values[: self._map.size_local]


def scattered(domain: Domain, cells: np.ndarray, count: float) -> np.ndarray:
    """The places in `cells` of about so many, which are the same on any number of ranks."""
    numbers = np.asarray(domain.mesh.topology.original_cell_index)[cells]
    shares = numbers * 0.6180339887 % 1  # by the golden ratio, which shares no period with a grid
    return np.flatnonzero(shares * domain.comm.allreduce(len(cells)) < count)


def place(domain: Domain, mask: np.ndarray, cells: np.ndarray, points: np.ndarray) -> str:
    """The coordinates of the first point that a (cell, point) mask marks."""
    cell, point = np.argwhere(mask)[0]
    coordinates = domain.coordinates_in(cells[[cell]], points[[point]])[0, 0]
    scale = np.abs(domain.coordinates_in(cells[[cell]], domain.vertices)[0]).max(axis=0)
    return domain.describe(np.where(np.abs(coordinates) > 1e-12 * scale, coordinates, 0))


def refuse_where(
    domain: Domain,
    name: Name,
    bad: np.ndarray,
    values: np.ndarray,
    cells: np.ndarray,
    points: np.ndarray,
    rule: str = "must be positive",
) -> None:
    """Raise for the first bad value, which breaks the rule or else is not finite."""
    if bad.any():
        value = values[bad][0]
        where = place(domain, bad, cells, points)
        rule = rule if np.isfinite(value) else "must be finite"
        raise CoefficientError.of(name, f"it {rule}, but it is {value:g} at {where}")
