"""Single field lines of a device: their lengths, and where they cross a plane again and again."""

import numpy as np

from apfem.tracing.region import Region

TURNS = 300  # round the torus, after which a line counts as one that does not end
PLACES = 60  # in a turn, between which a line's length is summed


def lengths(region: Region, points: np.ndarray, turns: int = TURNS) -> np.ndarray:
    """From wall to wall, through rows of (R, Z, angle). It is infinite if the line goes on."""
    totals = np.zeros(len(points))
    for way in 1, -1:
        going = np.flatnonzero(np.isfinite(totals))
        places = points[going]
        rates = region.field_at(places).length_per_angle
        for _ in range(turns * PLACES):
            if not len(going):
                break
            ahead, faces = region.tracer.advanced(places, way * 2 * np.pi / PLACES)
            rates_ahead = region.field_at(ahead).length_per_angle
            totals[going] += (rates + rates_ahead) / 2 * np.abs(ahead[:, 2] - places[:, 2])
            is_free = faces < 0
            going, places, rates = going[is_free], ahead[is_free], rates_ahead[is_free]
        totals[going] = np.inf
    return totals


def punctures(region: Region, starts: np.ndarray, angles: np.ndarray, periods: int) -> list:
    """For each angle, the (R, Z) at which lines from the angle 0 cross it, for so many periods."""
    period = region.wall.period
    ways = [region.tracer.paths(starts, way * period, periods // 2) for way in (1, -1)]
    points = np.concatenate(ways, axis=1).reshape(-1, 3)
    turns = points[:, 2] / period
    points = points[np.abs(turns - np.rint(turns)) < 1e-9] * [1, 1, 0]  # but for those on the wall
    found = (region.tracer.advanced(points, angle) for angle in angles)
    return [places[faces < 0, :2] for places, faces in found]
