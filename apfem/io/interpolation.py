"""A table's column as a function of its coordinates."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from apfem.errors import InputError, OptionWarning
from apfem.io.format import Table
from apfem.io.scatter import Scatter
from apfem.model.extent import Extent, Rules
from apfem.model.lattice import Lattice

MAX_SCATTERED_POINTS = 250_000
_CHUNK = 2**18  # points at a time, which bounds the memory

_layouts: WeakKeyDictionary[Table, dict[str, "_Layout"]] = WeakKeyDictionary()


class Interpolant:
    """Linear in the column's values, or in their logarithms. It never extrapolates."""

    def __init__(self, table: Table, coordinates: Sequence[str], column: str, rules: Rules) -> None:
        names = tuple(table.find(name) or name for name in coordinates)
        known = _layouts.setdefault(table, {})
        if (key := repr((names, rules))) not in known:
            known[key] = _Layout(table, names, rules)
        self._layout = layout = known[key]
        values = table.column(column)
        if rules.is_log and len(wrong := np.flatnonzero(values <= 0)):
            raise InputError(
                f"{table.path}, line {table.lines[wrong[0]]}: column '{column}' holds "
                f"{values[wrong[0]]:g}, but log interpolation needs positive values; "
                'correct it, or use interpolation = "linear"'
            )
        # The two ends of a period agree only to the rounding of the whole column.
        rounding = 1e-6 * np.abs(np.nan_to_num(values)).max() * bool(rules.period)
        is_same = np.isclose(values, values[layout.twins], 1e-12, rounding, equal_nan=True)
        if len(wrong := np.flatnonzero(~is_same)):
            row, twin = wrong[0], layout.twins[wrong[0]]
            raise InputError(
                f"{table.path}, lines {table.lines[twin]} and {table.lines[row]}: the same point, "
                f"{layout.extent.describe(layout.points[row])}, has different values of "
                f"'{column}', {values[twin]:.15g} and {values[row]:.15g}; delete one of the rows, "
                "or name the coordinate that tells them apart"
            )
        self._values = values[layout.rows]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The n values at an array of shape (n, number of coordinates)."""
        chunks = np.array_split(np.asarray(points, dtype=float), len(points) // _CHUNK + 1)
        return np.concatenate([self._layout.interpolate(chunk, self._values) for chunk in chunks])


@dataclass
class Column:
    """A variable as a function of those of the table's coordinates that it has."""

    coordinates: list[int]
    interpolate: Callable[..., np.ndarray]
    values: np.ndarray | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = [] if self.values is None else [self.values]
        return self.interpolate(points[:, self.coordinates], *values)


class Points:
    """Variables whose coordinates are not their dimensions, as the rows of a table."""

    def __init__(self, path: Path, columns: dict[str, np.ndarray], coordinates: list[str]) -> None:
        self.path, self.names, self._columns = path, list(columns), columns
        self.lines = np.flatnonzero(np.isfinite([columns[x] for x in coordinates]).all(axis=0))

    def find(self, name: str) -> str:
        return name

    def column(self, name: str) -> np.ndarray:
        return self._columns[name][self.lines]


class _Layout:
    """Where a table's rows lie, which all of its columns share.

    `rows` has the row of each node, and `twins` the row that stands for each row's point.
    """

    def __init__(self, table: Table, names: tuple[str, ...], rules: Rules) -> None:
        self.path, self.names, self._rules = table.path, names, rules
        if not names or len(set(names)) < len(names):
            raise InputError(
                f"{self.path}: name different columns as coordinates, not {list(names)}"
            )
        self.points = np.column_stack([table.column(name) for name in names])
        if len(self.points) == 1:
            raise InputError(f"{self.path}: one row is too few to interpolate; add more")
        self.extent = Extent(str(self.path), names, list(self.points.T), rules)
        _, rows, node = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        self.nodes: Lattice | Scatter
        if grid := _find_grid(self.points[rows]):
            self.nodes = Lattice(str(self.path), dict(zip(names, grid[0], strict=True)), rules)
            self.rows, self.twins = rows[grid[1]], rows[node.ravel()]
        else:
            self.nodes, self.rows = self._triangulate(rows)
            self.extent.slack += self.nodes.fringe * (self.extent.high - self.extent.low)
            self.twins = self.rows[self.nodes.stand_ins[node.ravel()]]

    def _triangulate(self, rows: np.ndarray) -> tuple[Scatter, np.ndarray]:
        """With copies of the points a period to each side, where they wrap."""
        if len(self.names) > 3:
            raise InputError(f"{self.path}: points with four coordinates must fill a grid")
        if len(rows) > MAX_SCATTERED_POINTS:
            raise InputError(
                f"{self.path}: its {len(rows):,} points are not a full grid, and the limit "
                f"for scattered points is {MAX_SCATTERED_POINTS:,}; fill the grid, or thin them out"
            )
        extent = self.extent
        points = np.column_stack([extent.wrapped(x, i) for i, x in enumerate(self.points[rows].T)])
        for shift in filter(np.any, np.diag(extent.periods)):
            points, rows = np.vstack([points, points - shift, points + shift]), np.tile(rows, 3)
        try:
            return Scatter(points, extent.slack.max(axis=0)), rows
        except scipy.spatial.QhullError:
            raise InputError(
                f"{self.path}: the points ({', '.join(self.names)}) all lie on one "
                f"{'line' if len(self.names) == 2 else 'plane or line'}; add points off it, "
                "or use fewer coordinates"
            ) from None

    def interpolate(self, given: np.ndarray, values: np.ndarray) -> np.ndarray:
        if isinstance(self.nodes, Lattice):
            return self.nodes(given, values)
        extent, is_log = self.extent, self._rules.is_log
        points, in_box = extent.place(given)
        result, covered = self.nodes.interpolate(np.log(values) if is_log else values, points)
        if extent.outside == "error":
            fix = "its scattered points do not surround this one, so add points beyond it"
            extent.require(covered, given, fix)
        if extent.outside != "edge":
            self._warn_of_fringe(np.where(extent.periods > 0, points, given)[in_box & covered])
        result = extent.filled(np.exp(result) if is_log else result, in_box & covered)
        extent.require(~np.isnan(result), given, "a value next to it is missing")
        return result

    def _warn_of_fringe(self, points: np.ndarray) -> None:
        if isinstance(self.nodes, Scatter) and self.nodes.is_beyond_hull(points):
            warnings.warn(
                f"{self.path}: the table is used beyond the hull of its scattered points, by up "
                f"to {self.nodes.fringe:.1%} of their range. The values on the hull hold there",
                OptionWarning,
                stacklevel=2,
            )


def _find_grid(points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray] | None:
    """The axes that distinct points fill, and the point at each node.

    One line's coordinate may have been rounded in two ways.
    """
    distinct = [np.unique(values) for values in points.T]
    for blur in (0, 1e-12, 1e-9, 1e-6, 1e-5, 1e-4, 1e-3):
        axes, indices, sharp = [], [], True
        for values, levels in zip(points.T, distinct, strict=True):
            gaps = np.flatnonzero(np.diff(levels) > blur * np.ptp(levels))
            starts, ends = levels[np.r_[0, gaps + 1]], levels[np.r_[gaps, -1]]
            spread = np.maximum((ends - starts)[1:], (ends - starts)[:-1])
            sharp &= len(gaps) > 0 and bool((spread < 0.02 * np.diff(starts)).all())
            axes.append(np.r_[starts[:-1], ends[-1]])
            indices.append(np.searchsorted(starts, values, side="right") - 1)
        shape = [len(axis) for axis in axes]
        if (sharp or blur == 0) and math.prod(shape) == len(points):
            nodes, order = np.unique(np.ravel_multi_index(indices, shape), return_index=True)
            if len(nodes) == len(points):
                return axes, order.reshape(shape)
    return None
