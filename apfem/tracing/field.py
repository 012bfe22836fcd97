"""A field to trace, as a sum of cubic splines on uniform lattices in (x, y, angle)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from apfem.tracing import kernels

MOST_TABLES = 8  # as in field.c


class Table(NamedTuple):
    """One spline. `FieldTable` in field.c tells how its coefficients are laid out."""

    box: np.ndarray
    period: float
    coefficients: np.ndarray
    is_potential: bool = True
    y_is_periodic: bool = False


class SplineField:
    """The flux densities F: √g times the contravariant components of B along x, y and the angle.

    A line obeys dx/dangle = F_x / F_angle. In a device F = (R B_R, R B_Z, B_φ). Each table
    continues smoothly for one cell beyond its box, and is constant from there on.
    """

    def __init__(self, tables: Sequence[Table]) -> None:
        if not 0 < len(tables) <= MOST_TABLES:
            raise ValueError(f"a field has from 1 to {MOST_TABLES} tables")
        self.tables = tuple(tables)

    @classmethod
    def of_potential(cls, box: ArrayLike, period: float, values: np.ndarray) -> "SplineField":
        """The curl of A, from its values on a `lattice`. It is free of divergence to rounding.

        The curl treats (x, y, angle) as Cartesian: F_angle = ∂A_y/∂x − ∂A_x/∂y, and so on in turn.
        """
        return cls([Table(np.array(box, dtype=float), period, _coefficients(values, False))])

    @classmethod
    def of_components(
        cls, box: ArrayLike, period: float, values: np.ndarray, y_is_periodic: bool = False
    ) -> "SplineField":
        """From the values of F itself on a `lattice`."""
        coefficients = _coefficients(values, y_is_periodic)
        return cls([Table(np.array(box, dtype=float), period, coefficients, False, y_is_periodic)])

    @property
    def box(self) -> np.ndarray:
        """[[x0, y0], [x1, y1]], which all the tables cover."""
        boxes = np.array([table.box for table in self.tables])
        return np.array([boxes[:, 0].max(axis=0), boxes[:, 1].min(axis=0)])

    @functools.cached_property
    def in_c(self) -> Any:
        """A pointer to the `Field` of field.c, valid for as long as this object lives."""
        structs = [_in_c(table) for table in self.tables]
        return kernels.struct("Field", len(structs), [struct[0] for struct in structs])

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """F at rows of (x, y, angle)."""
        points = np.ascontiguousarray(points, dtype=float)
        if points.shape[-1:] != (3,):
            raise ValueError("points must be rows of (x, y, angle)")
        F = np.empty_like(points)
        kernels.call("field_at_points", self.in_c, points.size // 3, points, F)
        return F

    def __add__(self, other: "SplineField") -> "SplineField":
        return SplineField(self.tables + other.tables)

    def __reduce__(self) -> tuple[type, tuple]:
        return SplineField, (self.tables,)


def lattice(
    box: ArrayLike, period: float, shape: Sequence[int], y_is_periodic: bool = False
) -> np.ndarray:
    """The points at which a table takes its values, as an array [x, y, angle, coordinate].

    A periodic axis leaves out its end. Any other needs four points. One angle means axisymmetry.
    """
    (x0, y0), (x1, y1) = np.asarray(box, dtype=float)
    x = np.linspace(x0, x1, shape[0])
    y = np.linspace(y0, y1, shape[1], endpoint=not y_is_periodic)
    angle = np.linspace(0, period, shape[2], endpoint=False)
    return np.stack(np.meshgrid(x, y, angle, indexing="ij", copy=False), axis=-1)


def _in_c(table: Table) -> Any:
    is_axisymmetric = table.coefficients.shape[2] == 1
    cells = [max(count - 3, 1) for count in table.coefficients.shape[:3]]
    start = [*table.box[0], 0.0]
    density = list(cells / np.array([*np.ptp(table.box, axis=0), table.period]))
    flags = table.is_potential, is_axisymmetric, table.y_is_periodic
    return kernels.struct("FieldTable", table.coefficients, start, density, cells, *flags)


def _coefficients(values: np.ndarray, y_is_periodic: bool) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    if values.ndim != 4 or values.shape[3] != 3:
        raise ValueError("values must be an array [x, y, angle, component]")
    values = _bounded(values, 0)
    values = _periodic(values, 1) if y_is_periodic else _bounded(values, 1)
    if values.shape[2] > 1:
        values = _periodic(values, 2)
    return np.ascontiguousarray(values)


def _periodic(values: np.ndarray, axis: int) -> np.ndarray:
    coefficients = scipy.ndimage.spline_filter1d(values, 3, axis, mode="grid-wrap")
    return coefficients.take(np.arange(-1, values.shape[axis] + 2), axis, mode="wrap")


def _bounded(values: np.ndarray, axis: int) -> np.ndarray:
    """The spline through the values, with one cubic over the two cells at either end."""
    count = values.shape[axis]
    if count < 4:
        raise ValueError("an axis that is not periodic needs at least four points")
    at_nodes = sum(w / 6 * np.eye(count, count + 2, k) for k, w in enumerate([1, 4, 1]))
    ends = np.zeros((2, count + 2))
    ends[0, :5] = ends[1, -5:] = [1, -4, 6, -4, 1]
    inverse = np.linalg.inv(np.vstack([at_nodes, ends]))[:, :count]
    return np.moveaxis(np.tensordot(inverse, values, (1, axis)), 0, axis)
