"""A table's column as a function of one, two or three other columns."""

import math
import warnings
from weakref import WeakKeyDictionary

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import ConvexHull, Delaunay, QhullError

from apfem.errors import InputError, OptionWarning
from apfem.io.format import Table

MAX_SCATTERED_POINTS = 250_000
MAX_FRINGE = 0.02  # of the range
_CHUNK = 2**18  # points at a time, which bounds the memory

_layouts: WeakKeyDictionary[Table, dict[tuple[str, ...], "_Layout"]] = WeakKeyDictionary()


class Interpolant:
    """Linear in the column's values, or with `log` in their logarithms. It never extrapolates."""

    def __init__(self, table: Table, coordinates: list[str], column: str, log: bool) -> None:
        names = tuple(table.find(name) or name for name in coordinates)
        known = _layouts.setdefault(table, {})
        if names not in known:
            known[names] = _Layout(table, names)
        self._layout, self._log = known[names], log
        values = table.column(column)
        if log and len(wrong := np.flatnonzero(values <= 0)):
            raise InputError(
                f"{table.path}, line {table.lines[wrong[0]]}: column '{column}' holds "
                f"{values[wrong[0]]:g}, but log interpolation needs positive values; "
                'correct it, or use interpolation = "linear"'
            )
        twins = self._layout.twins
        if len(wrong := np.flatnonzero(~np.isclose(values, values[twins], rtol=1e-12, atol=0))):
            row, twin = wrong[0], twins[wrong[0]]
            raise InputError(
                f"{table.path}, lines {table.lines[twin]} and {table.lines[row]}: the same point, "
                f"{self._layout.describe(self._layout.points[row])}, has different values of "
                f"'{column}', {values[twin]:.15g} and {values[row]:.15g}; delete one of the rows, "
                "or name the coordinate that tells them apart"
            )
        self._values = (np.log(values) if log else values)[self._layout.rows]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The n values at an array of shape (n, number of coordinates)."""
        points = np.asarray(points, dtype=float)
        values = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            values[chunk] = self._layout.interpolate(self._values, points[chunk])
        return np.exp(values) if self._log else values


class _Layout:
    """Where a table's rows lie, which all of its columns share.

    `rows` has the row of each node, and `twins` the row that stands for each row's point.
    """

    def __init__(self, table: Table, names: tuple[str, ...]) -> None:
        self.path, self.names = table.path, names
        if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
            raise InputError(
                f"{self.path}: name one, two or three different columns as coordinates, "
                f"not {list(names)}"
            )
        self.points = np.column_stack([table.column(name) for name in names])
        self.low, self.high = self.points.min(axis=0), self.points.max(axis=0)
        if len(self.points) == 1:
            raise InputError(f"{self.path}: one row is too few to interpolate; add more")
        for name, low, high in zip(names, self.low.tolist(), self.high.tolist(), strict=True):
            if low == high:
                raise InputError(
                    f"{self.path}: the coordinate '{name}' never varies from {low:g}; "
                    "add rows at other values, or leave it out of the coordinates"
                )
            if not 1e-290 < high - low < 1e290:
                raise InputError(f"{self.path}: '{name}' spans {low:g} to {high:g}; rescale it")
        self.slack = np.column_stack([_edge_slack(values) for values in self.points.T])
        _, self.rows, node = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        self.nodes: _Grid | _Scatter
        if grid := _find_grid(self.points[self.rows]):
            self.nodes, self.twins = grid, self.rows[node.ravel()]
        else:
            self.nodes = self._triangulate()
            self.slack += self.nodes.fringe * (self.high - self.low)
            self.twins = self.rows[self.nodes.stand_ins[node.ravel()]]

    def _triangulate(self) -> "_Scatter":
        if len(self.rows) > MAX_SCATTERED_POINTS:
            raise InputError(
                f"{self.path}: its {len(self.rows):,} points are not a full grid, and the limit "
                f"for scattered points is {MAX_SCATTERED_POINTS:,}; fill the grid, or thin them out"
            )
        try:
            return _Scatter(self.points[self.rows], self.slack.max(axis=0))
        except QhullError:
            raise InputError(
                f"{self.path}: the points ({', '.join(self.names)}) all lie on one "
                f"{'line' if len(self.names) == 2 else 'plane or line'}; add points off it, "
                "or use fewer coordinates"
            ) from None

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        within = (points >= self.low - self.slack[0]) & (points <= self.high + self.slack[1])
        covered, fix = within.all(axis=1), "extend the table, or check the units"
        if covered.all():
            result = self.nodes.interpolate(values, points.clip(self.low, self.high))
            covered, fix = ~np.isnan(result), "its scattered points do not surround this one"
            if covered.all():
                self._warn_of_fringe(points)
                return result
            fix += ", so add points beyond it"
        spans = zip(self.names, self.low, self.high, strict=True)
        extent = ", ".join(f"{name} from {low:.12g} to {high:.12g}" for name, low, high in spans)
        raise InputError(
            f"{self.path}: the table does not cover {self.describe(points[covered.argmin()])}: "
            f"it has {extent}; {fix}"
        )

    def _warn_of_fringe(self, points: np.ndarray) -> None:
        if isinstance(self.nodes, _Scatter) and self.nodes.is_beyond_hull(points):
            warnings.warn(
                f"{self.path}: the table is used beyond the hull of its scattered points, by up "
                f"to {self.nodes.fringe:.1%} of their range. The values on the hull hold there",
                OptionWarning,
                stacklevel=2,
            )

    def describe(self, point: np.ndarray) -> str:
        return ", ".join(f"{name} = {x:.12g}" for name, x in zip(self.names, point, strict=True))


class _Grid:
    """Multilinear interpolation. `order` has the point at each node."""

    def __init__(self, axes: list[np.ndarray], order: np.ndarray) -> None:
        self.axes, self.order = axes, order.reshape([len(axis) for axis in axes])

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        if len(self.axes) == 1:
            return np.interp(points[:, 0], self.axes[0], values[self.order])
        return RegularGridInterpolator(self.axes, values[self.order])(points)


def _find_grid(points: np.ndarray) -> _Grid | None:
    """The grid that distinct points fill, even if one line's coordinate was rounded in two ways."""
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
                return _Grid(axes, order)
    return None


class _Scatter:
    """Linear interpolation on Delaunay simplices in the unit box, so that units do not matter.

    Samples such as cell centres stop short of the boundary, so the values on their hull also
    hold in a `fringe` beyond it, as wide as the points' mean spacing.
    """

    def __init__(self, points: np.ndarray, slack: np.ndarray) -> None:
        # Points on a lattice share spheres, which gives flat simplices and a very slow search.
        # A slight shear breaks the ties, and keeps linear functions exact.
        shear = np.array([[1, 0.0011, 0.0017], [0, 1, 0.0029], [0, 0, 1]])[
            : len(slack), : len(slack)
        ]
        self.low, self.scale = points.min(axis=0), shear / np.ptp(points, axis=0)[:, None]
        unit = (points - self.low) @ self.scale
        hull = ConvexHull(unit)
        facets = np.unique(hull.equations, axis=0)
        self.normals, self.offsets = facets[:, :-1], facets[:, -1]
        self.margins = np.abs(self.normals @ self.scale.T) @ slack
        self.centre = unit.mean(axis=0)
        self.depths = -(self.normals @ self.centre + self.offsets)
        if (self.depths <= self.margins).any():
            raise QhullError("flat, but for rounding")
        self.fringe = min((hull.volume / len(points)) ** (1 / len(slack)), MAX_FRINGE)
        self.margins += self.fringe
        self.mesh = Delaunay(unit)
        # Qhull leaves out a point that it cannot tell from a neighbour.
        self.stand_ins = np.arange(len(points))
        left_out = self.mesh.coplanar[self.mesh.coplanar[:, 0] < len(points)]
        self.stand_ins[left_out[:, 0]] = left_out[:, 2]

    def interpolate(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The values, with NaN at one or more points if any is not covered."""
        unit = (points - self.low) @ self.scale
        # Each search walks from the last point's simplex, so neighbours go together.
        order = np.lexsort((unit * self.mesh.npoints ** (1 / self.mesh.ndim)).astype(np.int16).T)
        simplices = np.empty(len(unit), dtype=int)
        simplices[order] = self.mesh.find_simplex(unit[order], tol=1e-12)
        outside = np.flatnonzero(simplices < 0)
        for batch in np.array_split(outside, len(outside) * len(self.normals) // 2**22 + 1):
            beyond = (self._heights(unit[batch]) > self.margins).any(axis=1)
            if beyond.any():
                return np.where(np.isin(np.arange(len(unit)), batch[beyond]), np.nan, 0.0)
            unit[batch] = self._onto_hull(unit[batch])
            simplices[batch] = self.mesh.find_simplex(unit[batch], tol=1e-9)
        maps, corners = self.mesh.transform[simplices], values[self.mesh.simplices[simplices]]
        weights = np.einsum("nij,nj->ni", maps[:, :-1], unit - maps[:, -1])
        weights = np.column_stack([weights, 1 - weights.sum(axis=1)]).clip(min=0)
        return np.where(
            simplices < 0, np.nan, (weights * corners).sum(axis=1) / weights.sum(axis=1)
        )

    def is_beyond_hull(self, points: np.ndarray) -> bool:
        """By more than rounding, and more than the step that takes a derivative."""
        batches = np.array_split(points, len(points) * len(self.normals) // 2**22 + 1)
        heights = (self._heights((batch - self.low) @ self.scale) for batch in batches)
        return any((height > self.margins - self.fringe + 1e-6).any() for height in heights)

    def _heights(self, unit: np.ndarray) -> np.ndarray:
        return unit @ self.normals.T + self.offsets

    def _onto_hull(self, unit: np.ndarray) -> np.ndarray:
        """Step straight onto the nearest facet, then towards the centre to get round corners."""
        heights = self._heights(unit)
        unit = unit - heights.max(axis=1)[:, None] * self.normals[heights.argmax(axis=1)]
        reach = 1 + (self._heights(unit) / self.depths).max(axis=1).clip(min=0) + 1e-13
        return self.centre + (unit - self.centre) / reach[:, None]


def _edge_slack(values: np.ndarray) -> np.ndarray:
    """How far below the least value, and above the greatest, is still the edge."""
    levels = np.unique(values)
    edges, span = levels[[0, -1]], np.ptp(levels)
    sample = np.r_[levels[:: len(levels) // 200 + 1], edges]
    spellings = [np.format_float_scientific(abs(x), trim="-").split("e") for x in sample if x]
    digits = np.array([len(mantissa.replace(".", "")) for mantissa, _ in spellings])
    last_place = min(np.array([int(exponent) for _, exponent in spellings]) - digits + 1)
    rounding = np.zeros(2)
    # Short numbers, such as 0.5 or 120, were chosen and not rounded.
    if digits.max() >= 4:
        leading_place = np.floor(np.log10(np.abs(edges).clip(min=1e-300)))
        rounding = 0.5 * 10.0 ** np.maximum(leading_place - digits.max() + 1, last_place)
        if digits.max() > 9 and (np.frexp(sample)[0] * 2**24 % 1 == 0).all():  # single precision
            rounding = np.abs(edges) * 2.0**-24
    return np.minimum(rounding, 1e-3 * span) + 1e-9 * span + 4 * np.spacing(np.abs(edges))
