"""Single field lines of a device: their lengths, and where they cross a plane again and again.

Points are rows of (R, Z, angle). The ranks share the lines, and all get every result.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy

from apfem.devices.device import Device, cylindrical
from apfem.runtime.parallel import everywhere, sharing_errors
from apfem.tracing.tracer import Tracer

TURN = 2 * np.pi
TURNS = 5000  # round the torus, either way, after which a line counts as one that does not end
PLACES = 60  # in a turn, between which a line's length is summed
SECTIONS = np.array([0, 1 / 4, 1 / 2])  # of a period

MAP_TURNS = 30  # the same limit, for a map
PIXELS = 160  # of a map, along the longer side of the wall

RAYS = np.array([[1.0, 0, 0], [0, 1, 0], [0, -1, 0]])  # from the axis, on which lines start
CORE = np.linspace(0.1, 0.8, 8)  # of the way to the first line that ends, on the first ray
EDGE = np.linspace(0.86, 1.2, 30)  # likewise, on each ray in turn
RETURNS = 520  # of a line to a plane, in a Poincaré plot
MOST_TURNS = 200  # for which it is followed
CLEARANCE = 0.004  # of the wall's size, between the lines that it keeps


class LengthMap(NamedTuple):
    """`lengths` is [angle, Z, R]: infinite where a line does not end, and NaN in a solid."""

    angles: np.ndarray
    R: np.ndarray
    Z: np.ndarray
    lengths: np.ndarray


class Punctures(NamedTuple):
    """The points of a Poincaré plot, and the number of the line that each is on."""

    points: np.ndarray
    lines: np.ndarray


def described(device: Device, comm: MPI.Comm, points: dict[str, np.ndarray]) -> dict[str, Any]:
    """The summary's entries for the lines through these points, which are [X, Y, Z]."""
    if not points:
        return {}
    rows = np.array(list(points.values()))
    tracer = device.tracer
    found = zip(device.field.at(rows), lengths(tracer, comm, cylindrical(rows)), strict=True)
    return {
        name: {"field": B.tolist(), "length": float(length) if np.isfinite(length) else None}
        for name, (B, length) in zip(points, found, strict=True)
    }


def lengths(tracer: Tracer, comm: MPI.Comm, points: np.ndarray, turns: int = TURNS) -> np.ndarray:
    """From wall to wall. It is infinite if the line goes on."""
    return _shared(comm, lambda own: _lengths(tracer, own, turns), points)


def length_map(device: Device, comm: MPI.Comm) -> LengthMap:
    """It grows from the wall inwards, so the lines inside a closed surface are never followed."""
    wall = device.wall
    angles = SECTIONS * wall.period
    pixel = np.ptp(wall.box, axis=0).max() / PIXELS
    R, Z = (np.arange(low - pixel / 2, high + pixel, pixel) for low, high in wall.box.T)
    points = np.stack(np.meshgrid(angles, Z, R, indexing="ij")[::-1], axis=-1)
    is_left = wall.contains(points.reshape(-1, 3)).reshape(points.shape[:3])
    found = np.where(is_left, np.inf, np.nan)
    while True:
        is_next = is_left & scipy.ndimage.maximum_filter(~np.isinf(found), (1, 3, 3))
        if not is_next.any():
            return LengthMap(angles, R, Z, found)
        found[is_next] = lengths(device.tracer, comm, points[is_next], MAP_TURNS)
        is_left &= ~is_next


def punctures(device: Device, comm: MPI.Comm, angles: np.ndarray) -> Punctures:
    """The lines pass through the plates, which would else hide the islands that they cut."""
    tracer = device.tracer._replace(wall=device.vessel)
    period = device.wall.period
    count = min(RETURNS, MOST_TURNS * device.periods) // 2

    def crossings(starts: np.ndarray) -> np.ndarray:
        """[line, return, angle, coordinate], with NaN once a line has met the vessel."""
        ways = [tracer.paths(starts, way * period, count) for way in (1, -1)]
        returns = np.concatenate([way[:, 1:] for way in ways], axis=1)
        periods = returns[..., 2] / period
        is_free = np.abs(periods - np.rint(periods)) < 1e-9
        found = np.full((*is_free.shape, len(angles), 3), np.nan)
        for i, angle in enumerate(angles):
            places, faces = tracer.advanced(returns[is_free] * [1, 1, 0], angle)
            places[:, 2] = angle
            found[is_free, i] = np.where(faces[:, None] < 0, places, np.nan)
        return found

    found = _shared(comm, crossings, _starts(device, comm))
    found = found[_apart(found[:, :, 0, :2], CLEARANCE * np.ptp(device.wall.box, axis=0).max())]
    is_found = np.isfinite(found[..., 0])
    return Punctures(found[is_found], np.nonzero(is_found)[0])


def _apart(lines: np.ndarray, clearance: float) -> list[int]:
    """Those that show something new. Many lines on one chaotic sea would only blur its islands."""
    kept = []
    shown = np.zeros((0, 2))
    for number, points in enumerate(lines):
        points = points[np.isfinite(points[:, 0])]
        if len(points) and np.median(scipy.spatial.KDTree(shown).query(points)[0]) > clearance:
            kept.append(number)
            shown = np.r_[shown, points]
    return kept


def _starts(device: Device, comm: MPI.Comm) -> np.ndarray:
    """At the angle 0: a few in the core, and many about the last closed surface."""
    axis = np.append(device.axis(np.zeros(1))[0], 0)
    rays = np.ptp(device.wall.box, axis=0).max() * RAYS
    rays *= device.wall.crossing(axis, axis + rays)[0].clip(0, 1)[:, None]
    inner, outer = np.zeros(len(rays)), np.ones(len(rays))
    for _ in range(7):
        middle = (inner + outer) / 2
        ends = np.isfinite(lengths(device.tracer, comm, axis + middle[:, None] * rays, MAP_TURNS))
        inner, outer = np.where(ends, inner, middle), np.where(ends, middle, outer)
    rays *= outer[:, None]
    in_turn = rays[np.arange(len(EDGE)) % len(rays)]
    starts = axis + np.r_[CORE[:, None] * rays[0], EDGE[:, None] * in_turn]
    return starts[device.vessel.contains(starts)]


def _shared(
    comm: MPI.Comm, follow: Callable[[np.ndarray], np.ndarray], points: np.ndarray
) -> np.ndarray:
    """Neighbours cost alike, so the ranks take the points in turn."""
    rows = np.arange(comm.rank, len(points), comm.size)
    with sharing_errors(comm):
        found = follow(points[rows])
    return everywhere(comm, found)[np.argsort(everywhere(comm, rows))]


def _lengths(tracer: Tracer, points: np.ndarray, turns: int) -> np.ndarray:
    """Each line is followed a turn at a time, and only the turns of those that end are measured."""
    is_open = np.ones(len(points), dtype=bool)
    pieces = [np.zeros((0, 5))]  # rows of a line's number, a point on it, and the angle from there
    for way in 1, -1:
        going = np.flatnonzero(is_open)
        places = points[going]
        for _ in range(turns):
            if not len(going):
                break
            ahead, faces = tracer.advanced(places, way * TURN)
            pieces.append(np.column_stack([going, places, ahead[:, 2] - places[:, 2]]))
            going, places = going[faces < 0], ahead[faces < 0]
        is_open[going] = False
    rows = np.concatenate(pieces)
    rows = rows[is_open[rows[:, 0].astype(int)]]
    of_pieces = _arc_lengths(tracer._replace(wall=None), rows[:, 1:4], rows[:, 4])
    return np.where(is_open, np.bincount(rows[:, 0].astype(int), of_pieces, len(points)), np.inf)


def _arc_lengths(tracer: Tracer, places: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Over these signed angles, by the trapezoidal rule."""
    counts = np.ceil(np.abs(angles) / TURN * PLACES - 1e-9).clip(1)
    steps = angles / counts
    rates = _length_per_angle(tracer, places)
    totals = np.zeros(len(places))
    going = np.arange(len(places))
    for taken in range(1, int(counts.max(initial=0)) + 1):
        places, _ = tracer.advanced(places, steps[going])
        ahead = _length_per_angle(tracer, places)
        totals[going] += (rates + ahead) / 2 * np.abs(steps[going])
        goes_on = counts[going] > taken
        going, places, rates = going[goes_on], places[goes_on], ahead[goes_on]
    return totals


def _length_per_angle(tracer: Tracer, points: np.ndarray) -> np.ndarray:
    F = tracer.field(points)
    return np.sqrt(points[:, 0] ** 2 + (F[:, 0] ** 2 + F[:, 1] ** 2) / F[:, 2] ** 2)
