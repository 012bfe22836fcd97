"""The wall of a stellarator or a tokamak in 3D, from the files of its vessel and its plates."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import combinations
from numbers import Integral
from pathlib import Path

import numpy as np
import scipy
import shapely
from numpy.typing import ArrayLike

from apfem.devices.wall import enclosed, read_wall
from apfem.errors import InputError, OptionWarning, under
from apfem.io.kisslinger import Kisslinger, is_kisslinger, read_kisslinger
from apfem.tracing.faces import Wall
from apfem.tracing.wall_bodies import Body, ledge, plate, tube
from apfem.tracing.wall_tables import TOLERANCE

SAME_ANGLE = np.radians(0.01)  # files round their angles
SAME_POINT = 1e-4  # of a file's size in R and Z
LEAST_RADIUS = 0.15  # in m; a file in metres that is read as centimetres is usually smaller
LARGEST_STEP = 0.01  # of the vessel's size, where its copies meet
LONGEST_GAP = 1.5  # of a cut's longest segment, from its last point to its first
EDGE_ON = 0.05  # the mean sine between a plate and the rays from the axis
NO_SIDE = 0.005  # the same, with its sign

type Axis = Callable[[np.ndarray], np.ndarray]


def read_vessel(path: Path) -> Kisslinger | np.ndarray:
    """A Kisslinger file or a table of R and Z, whichever it holds."""
    return read_kisslinger(path) if is_kisslinger(path) else read_wall(path)


def vessel(wall: Kisslinger | ArrayLike, periods: int) -> Wall:
    """One of `periods` equal sectors of a vessel, whose only part is named "wall".

    A Kisslinger file covers one of its own periods, or the half from one plane of stellarator
    symmetry to the next. An outline of (R, Z) is the same at every angle.
    """
    if not isinstance(periods, Integral) or periods < 1:
        raise InputError(f"mesh.periods: expected a whole number from 1 up, but it is {periods}")
    period = 2 * np.pi / periods
    if not isinstance(wall, Kisslinger):
        with under("mesh.wall"):
            return Wall(_revolved(wall, period), ["wall"], period)
    wall = _in_sector(wall, periods, "mesh.wall", "the wall")
    radius = wall.points[..., 0].max()
    if radius < LEAST_RADIUS:
        message = (
            f"mesh.wall: it reaches only R = {radius:.3g} m. Kisslinger files are read in cm, "
            'unless the title says units = "m"'
        )
        warnings.warn(message, OptionWarning, stacklevel=2)
    with under("mesh.wall"):
        bodies = _one_period(replace(wall, points=_outlines(wall)))
    return Wall(_repeated(bodies, wall.periods, periods), ["wall"], period)


def with_plates(
    vessel: Wall,
    plates: Mapping[str, Kisslinger],
    thickness: float,
    axis: Axis,
    mirror: bool = True,
) -> Wall:
    """The vessel less these plates. `axis` gives rows of (R, Z) for angles in the first period.

    A plate is solid for `thickness` behind each point, away from the axis. One that runs along
    that direction is thickened along its normal instead. A closed plate beside the axis is the
    solid that it encloses. A plate between two neighbouring planes of symmetry is mirrored too.
    """
    if not 0 < thickness < np.inf:
        raise InputError(f"mesh.plate_thickness: expected a positive length, but it is {thickness}")
    size = np.ptp(vessel.box, axis=0).max()
    if thickness > size:
        raise InputError(
            f"mesh.plate_thickness: {thickness:g} m is more than the vessel's size of {size:.3g} m"
        )
    periods = round(2 * np.pi / vessel.period)
    bodies = list(vessel.bodies)
    for part, (name, file) in enumerate(plates.items(), start=len(vessel.names)):
        if name in vessel.names:
            raise InputError(f"mesh.plates: '{name}' names the vessel already; rename that file")
        file = _in_sector(file, periods, "mesh.plates", name)
        with under("mesh.plates"):
            copies = [_solid(part, name, file, thickness, axis(file.angles % vessel.period))]
        if mirror and _is_within_half(file):
            copies.append(copies[0].mirrored())
        copies = _repeated(copies, file.periods, periods)
        if not any(_reaches_into(vessel, body.angles, body.fronts[part]) for body in copies):
            message = f"mesh.plates: {name} lies wholly outside the vessel; are R and Z in cm?"
            warnings.warn(message, OptionWarning, stacklevel=2)
        bodies.extend(copies)
    wall = Wall(bodies, [*vessel.names, *plates], vessel.period)
    _warn_of_twins(wall, SAME_POINT * size)
    return wall


def _warn_of_twins(wall: Wall, tolerance: float) -> None:
    """One of two plates in the same place would take all the heat."""
    fronts = [(name, x) for name, copies in wall.surfaces().items() for x in copies]
    boxes = [(name, np.ptp(x, axis=(0, 1)), x.mean(axis=(0, 1))) for name, x in fronts]
    for (one, *here), (other, *there) in combinations(boxes, 2):
        if one != other and np.allclose(here, there, rtol=0, atol=tolerance):
            message = f"mesh.plates: {one} and {other} coincide; mesh.mirror may have made a copy"
            warnings.warn(message, OptionWarning, stacklevel=3)


def _revolved(outline: ArrayLike, period: float) -> list[Body]:
    region = enclosed(outline)
    _require_positive_radius(shapely.get_coordinates(region), "the wall")
    rings = map(shapely.get_coordinates, shapely.get_rings(region))
    angles = np.array([0, period])
    return [tube(0, angles, np.stack([ring, ring]), k > 0) for k, ring in enumerate(rings)]


def _require_positive_radius(points: np.ndarray, name: str) -> None:
    least = points[..., 0].min()
    if least <= 0:
        raise InputError(f"{name} reaches R = {least:g} m, but R must be positive")


def _in_sector(file: Kisslinger, periods: int, key: str, name: str) -> Kisslinger:
    """The file with its end cuts rounded to whole half periods, if it repeats `periods` times."""
    with under(key):
        _require_positive_radius(file.points, name)
    own_period = 2 * np.pi / file.periods
    angles = file.angles.copy()
    for cut, neighbour in (0, 1), (-1, -2):
        plane = np.round(2 * angles[cut] / own_period) * own_period / 2
        if abs(plane - angles[cut]) < min(SAME_ANGLE, abs(angles[neighbour] - angles[cut]) / 2):
            angles[cut] = plane
    span = angles[-1] - angles[0]
    if span > own_period + SAME_ANGLE:
        raise InputError(
            f"{key}: {name} covers {np.degrees(span):g}°, but its header gives {file.periods} "
            f"periods, of {np.degrees(own_period):g}° each"
        )
    is_ring = span > own_period - SAME_ANGLE
    if is_ring:
        angles = angles[0] + (angles - angles[0]) * (own_period / span)
    if file.periods % periods == 0:
        return replace(file, angles=angles)
    if is_ring and (file.points == file.points[0]).all():
        return Kisslinger(angles[0] + np.array([0, 2 * np.pi / periods]), file.points[:2], periods)
    raise InputError(
        f"mesh.periods: {name} does not repeat {periods} times round the torus. Its header gives "
        f"{file.periods}, so choose a divisor of that"
    )


def _is_within_half(file: Kisslinger) -> bool:
    first, last = file.angles[[0, -1]] * file.periods / np.pi
    return last <= np.floor(first + TOLERANCE) + 1 + TOLERANCE


def _repeated(bodies: list[Body], own_periods: int, periods: int) -> list[Body]:
    turns = 2 * np.pi / own_periods * np.arange(own_periods // periods)
    return [body.turned(turn) for turn in turns for body in bodies]


def _size(points: np.ndarray) -> float:
    return np.ptp(points, axis=(0, 1)).max()


def _gaps(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, -1] - points[:, 0], axis=1)


def _is_closed(points: np.ndarray) -> bool:
    return points.shape[1] > 3 and _gaps(points).max() <= SAME_POINT * _size(points)


def _closed(points: np.ndarray) -> np.ndarray:
    return np.hstack([points[:, :-1] if _is_closed(points) else points, points[:, :1]])


def _outlines(file: Kisslinger) -> np.ndarray:
    """A vessel's cuts, each a simple polygon whose last point is its first."""
    degrees = np.degrees(file.angles)
    gaps = _gaps(file.points)
    longest = np.linalg.norm(np.diff(file.points, axis=1), axis=2).max(axis=1)
    is_open = (gaps > LONGEST_GAP * longest) | (file.points.shape[1] < 3)
    if is_open.any():
        cut = is_open.argmax()
        raise InputError(
            f"the vessel does not close: at {degrees[cut]:g}° its last point is {gaps[cut]:.3g} m "
            "from its first. If this file is a plate, list it in mesh.plates"
        )
    points = _closed(file.points)
    polygons = shapely.polygons(points)
    is_valid = shapely.is_valid(polygons)
    if not is_valid.all():
        raise InputError(
            f"the cut at {degrees[is_valid.argmin()]:g}° crosses itself, or encloses nothing. Its "
            "points must be in order along the wall"
        )
    is_anticlockwise = shapely.is_ccw(shapely.get_exterior_ring(polygons))
    is_twisted = is_anticlockwise[:-1] != is_anticlockwise[1:]
    is_twisted |= ~shapely.is_valid(shapely.polygons((points[:-1] + points[1:]) / 2))
    if is_twisted.any():
        first, second = degrees[is_twisted.argmax() :][:2]
        raise InputError(
            f"the vessel crosses itself between the cuts at {first:g}° and {second:g}°. Their "
            "points must start at the same place, and run the same way round"
        )
    return points


def _one_period(file: Kisslinger) -> list[Body]:
    """The vessel, its mirror image if that is needed, and any ledges where the copies meet."""
    angles = file.angles
    points = file.points.copy()
    period = 2 * np.pi / file.periods
    share = (angles[-1] - angles[0]) / period
    is_half = _is_within_half(file) and share > 0.5 - TOLERANCE
    if not is_half and share < 1 - TOLERANCE:
        first, last, whole = np.degrees([angles[0], angles[-1], period])
        raise InputError(
            f"the vessel's cuts run from {first:g}° to {last:g}°, so they do not cover its period "
            f"of {whole:g}°, nor the half from 0° to {whole / 2:g}°"
        )
    size = _size(points)
    ledges = []
    for cut in (0, -1) if is_half else (-1,):
        beyond = points[cut] * [1, -1] if is_half else points[0]
        step = shapely.hausdorff_distance(*shapely.linearrings([points[cut], beyond]))
        if step > LARGEST_STEP * size:
            other = "its mirror image in Z" if is_half else "the first cut, one period before"
            raise InputError(
                f"the vessel does not join up: its cut at {np.degrees(angles[cut]):g}° is "
                f"{step:.3g} m from {other}"
            )
        # Rounding in the file is removed, since even a tiny ledge would meet field lines head on.
        misses, nearest = scipy.spatial.KDTree(beyond).query(points[cut])
        if misses.max() <= SAME_POINT * size:
            points[cut] = (points[cut] + beyond[nearest]) / 2 if is_half else beyond[nearest]
            beyond = points[cut] * [1, -1] if is_half else beyond
        if not shapely.equals(*shapely.polygons([points[cut], beyond])):
            sides = angles[cut] + TOLERANCE * period * np.array([-0.5, 0.5])
            ledges.append(ledge(sides, points[cut], beyond))
    body = tube(0, angles, points, is_solid=False)
    return [body, body.mirrored(), *ledges] if is_half else [body, *ledges]


def _solid(part: int, name: str, file: Kisslinger, thickness: float, axis: np.ndarray) -> Body:
    front = file.points
    if not np.diff(front, axis=1).any():
        raise InputError(f"{name} has no width: the points of each cut are all the same")
    if _is_closed(front):
        front = _closed(front)
        if not shapely.contains_xy(shapely.polygons(front), *axis.T).any():
            return tube(part, file.angles, front, is_solid=True)
    distances = shapely.distance(shapely.linestrings(front), shapely.points(axis))
    if distances.min() <= SAME_POINT * _size(front):
        degrees = np.degrees(file.angles[distances.argmin()])
        raise InputError(f"{name} touches the magnetic axis at {degrees:g}°")
    return plate(part, file.angles, front, front + thickness * _behind(name, front, axis))


def _behind(name: str, front: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Unit vectors into a plate from each point of its front."""
    away = _unit(front - axis[:, None])
    right = np.diff(front, axis=1)[..., ::-1] * [1, -1]
    facing = (right * (away[:, :-1] + away[:, 1:]) / 2).sum(axis=2)
    length = np.linalg.norm(right, axis=2).sum()
    if np.abs(facing).sum() >= EDGE_ON * length:
        return away
    side = np.sign(facing.sum())
    if abs(facing.sum()) < NO_SIDE * length:
        side = 1
        message = (
            f"mesh.plates: {name} points at the magnetic axis, so either side could be its back. "
            "It is solid to the right of its points' order in (R, Z); reverse them for the left"
        )
        warnings.warn(message, OptionWarning, stacklevel=4)
    beside = np.pad(_unit(right), [(0, 0), (1, 1), (0, 0)])
    return side * _unit(beside[:, :-1] + beside[:, 1:])


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.divide(vectors, lengths, out=np.zeros_like(vectors), where=lengths > 0)


def _reaches_into(vessel: Wall, angles: np.ndarray, front: np.ndarray) -> bool:
    points = np.dstack([front, np.broadcast_to(angles[:, None], front.shape[:2])])
    if vessel.contains(points.reshape(-1, 3)).any():
        return True
    starts = np.r_[points[:-1].reshape(-1, 3), points[:, :-1].reshape(-1, 3)]
    ends = np.r_[points[1:].reshape(-1, 3), points[:, 1:].reshape(-1, 3)]
    return bool((vessel.crossing(starts, ends)[0] <= 1).any())
