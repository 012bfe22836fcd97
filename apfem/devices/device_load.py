"""The load over the surfaces of a device's wall, from its values at the pieces of the wall."""

from typing import NamedTuple

import numpy as np
import scipy

from apfem.devices.device_targets import FRONT
from apfem.devices.targets import Columns
from apfem.tracing.faces import Wall
from apfem.tracing.wall_bodies import Body

NEIGHBOURS = 12  # the pieces whose mean gives the load at a place
STRETCHES = 1, 3, 9, 27, 81  # by which the load may change more slowly with the angle than across
# Where the pieces cover less than this of the surface about a place, the flux fades. At a plate's
# corner they cover a quarter.
SHADOW = 0.22
CUTS = 60  # in a period, at least
EVEN = 60  # patches along a cut as long as the vessel is high
CROWDED = 150  # further ones, which go where the power does
BESIDE = 1e-5  # m, off a surface, where its free side is sought


class Patches(NamedTuple):
    """Quadrilaterals of the wall's fronts, but for those that another part covers.

    Attributes:
        corners: [patch, corner, (R, Z, angle)], anticlockwise as seen from the free side.
        plate: The number of each one's part, which is 0 for the vessel.
    """

    corners: np.ndarray
    plate: np.ndarray
    flux: np.ndarray
    phi: np.ndarray


def fronts_of(profile: Columns) -> Columns:
    """The rows of a side's profile that are on no plate's back, sides or ends."""
    is_front = profile[FRONT] > 0.5
    return rows_where(profile, is_front & (profile["area"] > 0))


def rows_where(profile: Columns, is_kept: np.ndarray) -> Columns:
    return {name: column[is_kept] for name, column in profile.items()}


def means_at(
    pieces: Columns, body: Body, period: float, angles: np.ndarray, distances: np.ndarray
) -> Columns:
    """`flux` and `phi` at places on one part: the means by area over the nearest of its pieces.

    Few lines of the mesh end in a shadow, so the flux fades where the pieces cover little.
    """
    if not len(pieces["area"]):
        return {"flux": np.zeros(angles.shape), "phi": np.full(angles.shape, np.nan)}
    stretch = min(STRETCHES, key=lambda stretch: _roughness(pieces, stretch))
    if np.isclose(np.ptp(body.angles), period):  # so that its load goes on through the ends
        turns = np.repeat([-period, 0, period], len(pieces["area"]))
        pieces = {name: np.tile(column, 3) for name, column in pieces.items()}
        pieces["plate_angle"] += turns
    scale = pieces["R"].mean() / stretch
    places = np.c_[scale * pieces["plate_angle"], pieces["plate_distance"]]
    areas, rows = _merged(places, pieces["area"] / stretch, np.c_[pieces["flux"], pieces["phi"]])
    ranks = range(1, min(NEIGHBOURS, len(areas)) + 1)
    gaps, near = scipy.spatial.KDTree(rows[:, :2]).query(
        np.stack([scale * angles, distances], -1), ranks
    )
    disc = gaps[..., -1:] ** 2 + 1e-300
    weights = areas[near] * np.exp(-5 * gaps**2 / disc)
    covered = areas[near].sum(axis=-1) / (np.pi * disc[..., 0])
    flux, phi = (np.average(x[near], axis=-1, weights=weights) for x in rows.T[2:])
    return {"flux": flux * np.minimum(covered / SHADOW, 1), "phi": phi}


def patches_of(wall: Wall, profile: Columns) -> Patches:
    """Over one period. `profile` is that of the whole side."""
    fronts = fronts_of(profile)
    power = np.abs(fronts["area"] * fronts["flux"]).sum()
    found = []
    for body in wall.bodies:
        for part in body.fronts:
            pieces = _pieces_on(body, part, fronts, wall.period)
            share = np.abs(pieces["area"] * pieces["flux"]).sum() / (power or 1)
            corners = _corners(wall, body, part, _crowded(pieces, round(CROWDED * share**0.5)))
            side = _free_side(wall, corners[..., :3])
            corners = np.where(side[:, None, None] > 0, corners, corners[:, ::-1])[side != 0]
            load = means_at(pieces, body, wall.period, *corners[..., 3:].mean(axis=1).T)
            found.append(Patches(corners[..., :3], np.full(len(corners), part), **load))
    whole = Patches(*map(np.concatenate, zip(*found, strict=True)))
    return around(whole, wall.period / 2, wall.period)


def around(patches: Patches, angle: float, period: float) -> Patches:
    """Each moved by whole periods, to within half a period of this angle."""
    turns = np.rint((patches.corners[..., 2].mean(axis=1) - angle) / period)
    return patches._replace(corners=patches.corners - turns[:, None, None] * [0, 0, period])


def in_space(points: np.ndarray) -> np.ndarray:
    R, Z, angle = np.moveaxis(points, -1, 0)
    return np.stack([R * np.cos(angle), R * np.sin(angle), Z], axis=-1)


def normals_of(corners: np.ndarray) -> np.ndarray:
    """Of quadrilaterals in space. Each is as long as its area."""
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]) / 2


def lengths_along(front: np.ndarray) -> np.ndarray:
    """From the first point of each cut."""
    steps = np.linalg.norm(np.diff(front, axis=1), axis=2)
    return np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])


def _roughness(pieces: Columns, stretch: float) -> float:
    """How badly the load on the pieces follows from that on their neighbours."""
    places = np.c_[pieces["R"].mean() / stretch * pieces["plate_angle"], pieces["plate_distance"]]
    ranks = range(min(2, len(places)), min(NEIGHBOURS, len(places)) + 1)
    _, near = scipy.spatial.KDTree(places).query(places, ranks)
    means = np.average(pieces["flux"][near], axis=1, weights=pieces["area"][near])
    return pieces["area"] @ (pieces["flux"] - means) ** 2


def _merged(
    places: np.ndarray, areas: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Areas, and rows of a place and values. Tiny pieces would else crowd out their neighbours."""
    powers = areas * np.abs(values[:, 0]) + 1e-300
    typical = np.quantile(areas, 0.5, weights=powers, method="inverted_cdf")
    bins = np.floor(places / (0.7 * np.sqrt(typical))) @ [1, 1j]
    _, numbers = np.unique(bins, return_inverse=True)
    totals = np.bincount(numbers, areas)
    sums = [np.bincount(numbers, areas * column) for column in np.c_[places, values].T]
    return totals, np.column_stack(sums) / totals[:, None]


def _pieces_on(body: Body, part: int, fronts: Columns, period: float) -> Columns:
    """Without those on the part's other copies, whose load may differ."""
    sense = -1 if body.is_mirrored else 1
    expected = body.angles[0] + sense * (fronts["plate_angle"] - body.own_angles[0])
    periods = (fronts["angle"] - expected) / period
    is_here = np.abs(periods - np.rint(periods)) < 1e-5
    return rows_where(fronts, is_here & (np.rint(fronts["plate"]) == part))


def _crowded(pieces: Columns, count: int) -> np.ndarray:
    """Distances along the cuts, which lie closest where the power is."""
    if not count:
        return np.zeros(0)
    order = np.argsort(pieces["plate_distance"])
    passed = np.sqrt(np.abs(pieces["flux"]))[order] * pieces["area"][order]
    passed = passed.cumsum() / passed.sum()
    return np.interp((np.arange(count) + 0.5) / count, passed, pieces["plate_distance"][order])


def _corners(wall: Wall, body: Body, part: int, crowded: np.ndarray) -> np.ndarray:
    """[patch, corner, (R, Z, angle, plate_angle, plate_distance)]."""
    front = body.fronts[part]
    along = lengths_along(front)
    angles = [np.broadcast_to(x[:, None], along.shape) for x in (body.angles, body.own_angles)]
    surface = np.dstack([front, *angles, along])

    typical = along.mean(axis=0)
    even = np.arange(0, typical[-1], np.ptp(wall.box[:, 1]) / EVEN)
    points = np.interp(np.r_[even, crowded], typical, np.arange(len(typical)))
    counts = np.ceil(np.diff(body.angles) / wall.period * CUTS).clip(1)
    cuts = np.concatenate([i + np.arange(count) / count for i, count in enumerate(counts)])
    for axis, places in enumerate([cuts, points]):
        given = np.arange(surface.shape[axis])
        spline = scipy.interpolate.make_interp_spline(given, surface, 1, axis=axis)
        surface = spline(np.union1d(np.asarray(places), given))
    corners = surface[:-1, :-1], surface[1:, :-1], surface[1:, 1:], surface[:-1, 1:]
    return np.stack(corners, axis=2).reshape(-1, 4, surface.shape[2])


def _free_side(wall: Wall, corners: np.ndarray) -> np.ndarray:
    """1 if a patch's normal points into the free region, -1 if away, and 0 if it is covered."""
    centres = corners.mean(axis=1)
    along = (corners[:, 2:] - corners[:, 1::-1]).sum(axis=1)
    beside = np.c_[along[:, 1], -along[:, 0], np.zeros(len(along))]
    beside *= BESIDE / (np.linalg.norm(beside, axis=1, keepdims=True) + 1e-300)
    is_ahead = wall.contains(centres + beside)
    return np.where(is_ahead, 1, -wall.contains(centres - beside).astype(int))
