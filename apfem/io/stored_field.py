"""Stored results as a coefficient, on any mesh of their domain."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy

from apfem.errors import InputError
from apfem.geometry.cell_search import CellSearch
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.traced_mesh import TracedMesh
from apfem.io.stored_array import StoredArray, read_array
from apfem.io.stored_planes import StoredPlanes
from apfem.model.sampled import Sampled
from apfem.post.layout import OnAxes, Spread
from apfem.runtime.parallel import largest, on_root, sharing_errors, smallest

MOST_LARGER = 1.25  # the stored extent by ours. A hexagon is narrower than its circle by 1.15.
SAGITTA = 0.15  # of a stored cell, by which a curved wall may pass it
REACH = 1e-3  # of the extent, by which any point may lie outside, and two maps may differ
MAP_SAMPLES = 2000


class StoredGrid:
    """Lagrange elements are splines with as many knots on each cell edge as their degree."""

    def __init__(self, stored: StoredArray) -> None:
        degree = stored.degree
        layout = OnAxes(MPI.COMM_SELF, stored.coordinates)
        coefficients = Spread(layout, stored.values).whole()
        centres = OnAxes(MPI.COMM_SELF, stored.centres).levels
        self.periodic_axes = np.array(layout.shape) == [degree * len(x) for x in centres]
        knots = []
        for axis, nodes in enumerate(layout.levels):
            if self.periodic_axes[axis]:  # whose end is not stored
                nodes = np.append(nodes, 2 * centres[axis][-1] - nodes[-degree])
                coefficients = coefficients.take(range(len(nodes)), axis, mode="wrap")
            knots.append(np.r_[nodes[0], nodes[::degree].repeat(degree), nodes[-1]])
            spline = scipy.interpolate.make_interp_spline(
                nodes, coefficients, degree, knots[-1], axis=axis
            )
            coefficients = np.moveaxis(spline.c, 0, axis)
        self._spline = scipy.interpolate.NdBSpline(tuple(knots), coefficients, degree)
        self._starts = np.array([x[0] for x in knots])
        self._ends = np.array([x[-1] for x in knots])
        self.extent = self._ends - self._starts

    def values(self, domain: Domain, coordinates: np.ndarray) -> np.ndarray:
        return self._spline(self._wrapped(coordinates).clip(self._starts, self._ends))

    def is_outside(self, coordinates: np.ndarray) -> np.ndarray:
        wrapped = self._wrapped(coordinates)
        gaps = np.abs(wrapped - wrapped.clip(self._starts, self._ends))
        return (gaps > REACH * self.extent).any(axis=1)

    def _wrapped(self, coordinates: np.ndarray) -> np.ndarray:
        turns = np.floor((coordinates - self._starts) / self.extent)
        return coordinates - self.periodic_axes * turns * self.extent


class StoredMesh:
    """A periodic one has both ends of its period, so it is as any other."""

    def __init__(self, stored: StoredArray) -> None:
        self._search = CellSearch(stored.cell_name, stored.degree, stored.coordinates, stored.cells)
        self._values = stored.values
        self.extent = np.ptp(stored.coordinates, axis=0)
        self.periodic_axes = np.zeros(len(self.extent), dtype=bool)

    def values(self, domain: Domain, coordinates: np.ndarray) -> np.ndarray:
        # Each cell asks for all of its nodes, and the search is the slow part.
        rows = np.ascontiguousarray(coordinates)
        keys = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        return self._search.interpolate(self._values, rows[first])[places]

    def is_outside(self, coordinates: np.ndarray) -> np.ndarray:
        distances, sizes = self._search.distances(coordinates)
        return distances > np.maximum(SAGITTA * sizes, REACH * self.extent.min())


type Interpolant = StoredGrid | StoredMesh | StoredPlanes


class StoredField(Sampled):
    """It goes by the mesh that it is on, since only a traced one knows the field lines."""

    def __init__(
        self, domain: Domain, arguments: Sequence[Expr], interpolant: Interpolant, digest: str
    ) -> None:
        super().__init__(domain, arguments, partial(_values, interpolant, domain))
        self.digest = digest
        self._interpolant = interpolant

    def at(self, domain: Domain, arguments: Sequence[Expr], values: Expr | None) -> "StoredField":
        return StoredField(domain, arguments, self._interpolant, self.digest)


def stored_field(domain: Domain, folder: str | Path, name: str = "phi") -> StoredField:
    """Stored results as a coefficient, to start from. All ranks call this.

    They may be on any mesh of the same domain, and of any degree. A transient run gives its last
    state. They are read at once, so the new results may replace them.

    Args:
        domain: Where the coefficient is needed.
        folder: What `apfem solve`, `run` or `save` wrote, in any release.
        name: The nodal array.

    Examples:
        >>> import tempfile
        >>> def square(cells):
        ...     return apfem.Grid({name: apfem.Axis(0, 1, cells) for name in "xz"}, along="z")
        >>> problem = apfem.Problem(square(4), source=2, boundary={"x_min": apfem.Value(0)})
        >>> grid = square(10)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     apfem.save(apfem.solve(problem), folder, plot=False)
        ...     initial = apfem.stored_field(grid, folder)
        >>> time = apfem.Time(end=1, steps=2, initial=initial)
        >>> round(apfem.Solver(apfem.Problem(grid, time=time)).initial().max, 6)
        1.0
    """
    if not isinstance(domain, Domain):
        raise InputError(f"stored_field: expected a grid or a mesh first, not {domain!r:.60}")
    if not isinstance(folder, str | PathLike):
        raise InputError(f"stored_field: expected a folder's path, not {folder!r:.60}")
    stored = on_root(domain.comm, lambda: read_array(Path(folder), name))
    refusal = f"{folder}: its results are of another domain"
    if stored.axes != domain.names:
        theirs, ours = ", ".join(stored.axes), ", ".join(domain.names)
        raise InputError(f"{refusal}: their axes are {theirs}, and not {ours}")
    starts, extent = _box(domain)
    interpolant = _interpolant(stored, extent * domain.periodic_axes)
    with sharing_errors(domain.comm):
        fault = (
            _other_extent(domain, extent, interpolant)
            or _other_map(domain, starts, extent, stored)
            or _uncovered(domain, interpolant)
        )
        if fault:
            raise InputError(f"{refusal}: {fault}")
    return StoredField(domain, domain.coordinates, interpolant, stored.digest())


def stored_digest(field: StoredField) -> str:
    """Of the values, nodes and cells that `stored_field` read. It is the same on all ranks."""
    return field.digest


def _interpolant(stored: StoredArray, periods: np.ndarray) -> Interpolant:
    if not stored.cell_name:
        return StoredGrid(stored)
    if stored.cell_name == "triangle" and len(stored.axes) == 3:
        return StoredPlanes(stored, periods)
    return StoredMesh(stored)


def _values(interpolant: Interpolant, domain: Domain, coordinates: np.ndarray) -> np.ndarray:
    return interpolant.values(domain, _in_first_period(domain, coordinates))


def _in_first_period(domain: Domain, coordinates: np.ndarray) -> np.ndarray:
    """A traced mesh's triangles reach across the seam of a periodic y."""
    if not (isinstance(domain, TracedMesh) and domain.region.height):
        return coordinates
    y = domain.recipe.order[1]
    bottom = domain.region.wall.box[0, 1]
    wrapped = coordinates.copy()
    wrapped[:, y] = bottom + (coordinates[:, y] - bottom) % domain.region.height
    return wrapped


def _vertices(domain: Domain) -> np.ndarray:
    return _in_first_period(domain, domain.mesh.geometry.x[:, : domain.dim])


def _box(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The start and the extent of each axis."""
    columns = _vertices(domain).T
    starts = np.array([smallest(domain.comm, x) for x in columns])
    extent = np.array([largest(domain.comm, x) for x in columns]) - starts
    if isinstance(domain, TracedMesh):
        _, y, angle = domain.recipe.order
        extent[y] = domain.region.height or extent[y]
        extent[angle] = domain.region.wall.period
    return starts, extent


def _other_extent(domain: Domain, extent: np.ndarray, interpolant: Interpolant) -> str:
    """Results in a smaller unit would cover the domain, and so would any along a periodic axis."""
    for i, name in enumerate(domain.names):
        theirs, ours = interpolant.extent[i], extent[i]
        is_periodic = interpolant.periodic_axes[i]
        most = 1 + 1e-6 if is_periodic and domain.periodic_axes[i] else MOST_LARGER
        least = 1 - 1e-6 if is_periodic else 1 / MOST_LARGER
        if not least <= theirs / ours <= most:
            return f"they span {theirs:.7g} in {name}, and this one spans {ours:.7g}"
    return ""


def _other_map(domain: Domain, starts: np.ndarray, extent: np.ndarray, stored: StoredArray) -> str:
    """A device's coordinates are cylindrical ones, and have no map to choose."""
    placed = domain.stands_for or domain
    if isinstance(placed, TracedMesh):
        return ""
    shares = (stored.coordinates - starts) / extent
    rows = np.flatnonzero(((shares >= 0) & (shares <= 1)).all(axis=1))
    if not len(rows):
        return ""
    rows = np.random.default_rng(0).choice(rows, MAP_SAMPLES)
    theirs = stored.points[rows]
    ours = placed.position_of(stored.coordinates[rows])
    if ours.shape != theirs.shape:
        return f"they lie in {theirs.shape[1]} dimensions, and this one in {ours.shape[1]}"
    gaps = np.linalg.norm(theirs - ours, axis=1)
    if gaps.max() <= REACH * np.ptp(ours, axis=0).max():
        return ""
    place = domain.describe(stored.coordinates[rows[gaps.argmax()]])
    return f"their map puts {place} at a distance of {gaps.max():.3g} m from where this one does"


def _uncovered(domain: Domain, interpolant: Interpolant) -> str:
    """By the vertices alone. Other nodes of a coarse mesh may lie well beyond a curved wall."""
    vertices = _vertices(domain)
    is_outside = interpolant.is_outside(vertices)
    if is_outside.any():
        return f"they do not reach {domain.describe(vertices[is_outside.argmax()])}"
    return ""
