"""The magnetic field of a solution's currents, and of the field-aligned ones that feed them."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from apfem.devices.earth.elements import Currents, Feeds, kernels
from apfem.devices.earth.observables import frame_of, kept_for_map
from apfem.devices.earth.sphere import EARTH_RADIUS, angles, local_axes, unit
from apfem.devices.planet import Planetary
from apfem.errors import InputError, OptionWarning, suggests_keywords
from apfem.fem.functions import rows_of
from apfem.geometry.domain import WHOLE_BOUNDARY, Domain
from apfem.geometry.grid import Grid
from apfem.model.problem import Problem
from apfem.model.terms.equation import reaction, source
from apfem.post.replica import Workspace
from apfem.post.solution import Solution
from apfem.runtime.parallel import sharing_errors

COMPONENTS = "east", "north", "up"
MOST_KEPT = 2**28  # bytes of weights
RANGES = {
    "latitude": (-90, 90),
    "mlt": (0, 24),
    "glat": (-90, 90),
    "glon": (-360, 360),
    "altitude": (-1e4, 1e9),
}


@suggests_keywords
def magnetic_field(
    solution: Solution,
    *,
    latitude: ArrayLike | None = None,
    mlt: ArrayLike | None = None,
    glat: ArrayLike | None = None,
    glon: ArrayLike | None = None,
    altitude: ArrayLike = 0.0,
) -> np.ndarray:
    """The perturbation in nT, with east, north and up on its last axis. All ranks call this.

    It is that of the solved currents, and of the field-aligned currents above them. Give
    `latitude` and `mlt`, or else `glat` and `glon`, which make the components geographic.

    Args:
        solution: One in SI units, on a `Shell`, a `Cap`, a `Dipole` or an `Apex`.
        latitude: Magnetic, in degrees. Arrays broadcast.
        mlt: The magnetic local time, in hours.
        glat: The geographic latitude, in degrees. It needs the problem's `date`.
        glon: The east longitude, in degrees.
        altitude: In m, above a sphere of 6371.2 km.

    Examples:
        >>> turn = apfem.Axis(0, 2 * np.pi, 16, periodic=True)
        >>> axes = {"latitude": apfem.Axis(np.radians(80), np.pi / 2, 20), "longitude": turn}
        >>> grid, rim = apfem.Grid(axes, map=apfem.Shell()), {"latitude_min": apfem.Value(0)}
        >>> problem = apfem.Problem(grid, perpendicular=5, hall=10, source=1e-7, boundary=rim)
        >>> round(apfem.magnetic_field(apfem.solve(problem), latitude=90, mlt=0)[2])
        -58
    """
    if not isinstance(solution, Solution):
        raise InputError(f"magnetic_field: expected a Solution first, not {solution!r:.60}")
    given = {"latitude": latitude, "mlt": mlt, "glat": glat, "glon": glon, "altitude": altitude}
    place = {name: x for name, x in given.items() if x is not None}
    stations = Stations.at(solution.problem, place, solution.time)
    return stations.components(fields_at(solution, stations.points))


class Stations(NamedTuple):
    """Their places on the grid, and the directions that they measure in, as rows."""

    points: np.ndarray
    axes: np.ndarray

    @classmethod
    def at(cls, problem: Problem, place: Mapping[str, ArrayLike], t: float) -> "Stations":
        """`place` has the arguments of `magnetic_field`."""
        shape = cls.earthly_shape(problem.domain)
        if place.keys() - {"altitude"} not in ({"latitude", "mlt"}, {"glat", "glon"}):
            raise InputError("a place takes latitude and mlt, or else glat and glon")
        place = {"altitude": 0.0, **place}
        arrays = [_within_range(*item) for item in place.items()]
        try:
            x = dict(zip(place, np.broadcast_arrays(*arrays), strict=True))
        except ValueError:
            raise InputError(f"the shapes of {', '.join(place)} do not broadcast") from None
        if "mlt" in x:
            up = shape.up_at(np.radians(x["latitude"]), x["mlt"], t)
            axes = local_axes(*angles(up))
        else:
            axes = local_axes(*np.radians([x["glat"], x["glon"]])) @ frame_of(problem).axes(t).T
        _warn_of_other_hemisphere(problem.domain, axes[..., 2, 2])
        return cls((EARTH_RADIUS + x["altitude"][..., None]) * axes[..., 2, :], axes)

    @staticmethod
    def earthly_shape(domain: Domain) -> Planetary:
        shape = domain.placement.shape
        if not (isinstance(shape, Planetary) and shape.is_earth and len(domain.position) == 3):
            raise InputError(
                "it needs geometry.shell, cap, dipole or apex, with a longitude and the Earth's "
                "radius in m"
            )
        assert isinstance(domain, Grid)
        around = list(domain.axes.values())[shape.longitude_axis]
        if around.periodic and around.end - around.start < 0.999 * 2 * np.pi:
            raise InputError("it needs the currents all round, and not one period of the longitude")
        return shape

    def components(self, fields: np.ndarray) -> np.ndarray:
        return np.einsum("...ij,...j->...i", self.axes, fields)


def _warn_of_other_hemisphere(grid: Any, sines: np.ndarray) -> None:
    """`sines` are those of the stations' magnetic latitudes."""
    first, last = grid.placement.shape.footprint(grid, 3)[[0, -1]]
    if first * last > 0 and (sines * first < 0).any():
        message = "a magnetometer is in the other hemisphere, whose currents are not on the grid"
        warnings.warn(message, OptionWarning, stacklevel=4)


def _within_range(name: str, given: ArrayLike) -> np.ndarray:
    values = np.ma.asarray(given, dtype=float).filled(np.nan)
    low, high = RANGES[name]
    for value in values[~((values >= low) & (values <= high))][:1]:
        raise InputError(f"{name} runs from {low:g} to {high:g}, and is not {value:g}")
    return values


def fields_at(solution: Solution, points: np.ndarray) -> np.ndarray:
    """In the grid's X, Y and Z. Each rank holds all the currents, and takes some of the points."""
    currents = rows_of(solution.current)
    at = solution.workspace()
    grid = at.domain
    assert isinstance(grid, Grid)
    cells = tuple(axis.cells for axis in grid.axes.values())
    indices = np.unravel_index(grid.mesh.topology.original_cell_index[grid.cells], cells)
    everywhere = np.zeros((*np.add(cells, 2), 3))
    everywhere[*np.add(indices, 1)] = currents
    feeds, is_fed = _feeds(at, np.array(indices), cells)
    sums = kept_for_map(grid, ("sums", is_fed.tobytes()), lambda: _Sums(grid, is_fed))
    strengths = sums.strengths(grid.comm.allreduce(everywhere), grid.comm.allreduce(feeds))

    rows = points.reshape(-1, 3)
    fields = np.zeros(rows.shape)
    with sharing_errors(grid.comm):
        own = np.array_split(np.arange(len(rows)), grid.comm.size)[grid.comm.rank]
        fields[own] = sums.fields(strengths, rows[own])
    return grid.comm.allreduce(fields).reshape(points.shape)


def _feeds(
    at: Workspace, indices: np.ndarray, cells: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The current into each of this rank's cells, and a mask of where there may be any.

    Each axis has a further cell of no width at both ends, for what comes in through that side.
    """
    grid, fluxes = at.domain, at.fluxes
    feeds = np.zeros(np.add(cells, 2))
    is_fed = np.zeros(feeds.shape, dtype=bool)
    inside: list[Any] = [slice(1, -1)] * grid.dim

    w = ufl.TestFunction(grid.cell_constants)
    terms = fluxes.terms.picard.only(lambda row: row.term in (source, reaction) and not row.side)
    gain = fluxes.assembler.vector(terms.load(w), grid.cell_constants)
    gain -= fluxes.assembler.vector(terms.non_parallel(fluxes.phi, w), grid.cell_constants)
    feeds[*(indices + 1)] = gain
    is_fed[*inside] = grid.dim == 2 or grid.comm.allreduce(gain.any())

    has_all = WHOLE_BOUNDARY in at.problem.boundary or at.problem.terms
    for side, facets in grid.sides.items():
        if has_all or side in at.problem.boundary:
            name, _, end = side.rpartition("_")
            axis, index = grid.names.index(name), 0 if end == "min" else -1
            places = indices[:, facets[:, 0]] + 1
            places[axis] = index
            feeds[*places] = -fluxes.through_facets(side, facets)[1]
            is_fed[*inside[:axis], index, *inside[axis + 1 :]] = True
    return feeds, is_fed


class _Sums:
    """Sources are in order of longitude. If every longitude is like the next, the weights for one
    point serve its whole circle of latitude, by a shift of the sources."""

    def __init__(self, grid: Grid, is_fed: np.ndarray) -> None:
        shape = grid.placement.shape
        longitude = list(grid.axes.values())[shape.longitude_axis]
        self._currents = Currents(grid, np.pad(np.ones(np.subtract(is_fed.shape, 2)), 1))
        self._feeds = Feeds(grid, is_fed)
        self._step = 2 * np.pi / longitude.cells
        is_even = np.allclose(np.diff(longitude.points), self._step, rtol=1e-6, atol=0)
        self._is_round = is_even and longitude.periodic and shape.is_axisymmetric
        self._columns = longitude.cells if self._is_round else 1
        self._origin = longitude.start + self._step / 2
        self._kept: dict[bytes, np.ndarray] = {}

    def strengths(self, currents: np.ndarray, feeds: np.ndarray) -> np.ndarray:
        """A row to each longitude, and then the same again, so that a shift is a slice."""
        parts = currents[self._currents.indices], feeds[self._feeds.indices] / self._feeds.sizes
        rows = np.hstack([x.reshape(self._columns, -1) for x in parts])
        return rows[np.arange(-1, 2 * len(rows) + 2) % len(rows)] if self._is_round else rows

    def fields(self, strengths: np.ndarray, points: np.ndarray) -> np.ndarray:
        if not self._is_round:
            return np.reshape([self._weights(point) @ strengths[0] for point in points], (-1, 3))
        latitudes, longitudes = angles(points)
        origins = np.linalg.norm(points, axis=1, keepdims=True) * unit(latitudes, self._origin)
        # A cubic through the four nearest centres of cells.
        columns, shares = np.divmod((longitudes - self._origin) / self._step, 1)
        cubics = np.vander(shares, 4) @ np.linalg.inv(np.vander([-1.0, 0, 1, 2]))
        fields = np.zeros(points.shape)
        for i, column in enumerate(columns.astype(int) % self._columns):
            weights = self._weights(origins[i])
            shifted = strengths[column:], strengths.shape[1], cubics[i]
            kernels.call("sum_between", weights.shape[1], weights, *shifted, fields[i])
        local = np.einsum("pij,pj->pi", local_axes(latitudes, self._origin), fields)
        return np.einsum("pi,pij->pj", local, local_axes(latitudes, longitudes))

    def _weights(self, point: np.ndarray) -> np.ndarray:
        point = point.round(3) + 0.0  # so that a station that only turns is known again
        weights = self._kept.get(point.tobytes())
        if weights is None:
            kinds = [x for x in (self._currents, self._feeds) if len(x.indices[0])]
            parts = [x.weights(point).reshape(self._columns, -1, 3) for x in kinds]
            weights = np.ascontiguousarray(np.hstack(parts).reshape(-1, 3).T)
            if len(self._kept) * weights.nbytes > MOST_KEPT:
                self._kept.popitem()  # the latest, since stations come round in turn
            self._kept[point.tobytes()] = weights
        return weights
