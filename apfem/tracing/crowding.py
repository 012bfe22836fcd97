"""Crowd the lines where they carry the power to the wall: at separatrices and strike lines.

Each long open line lands on one spot, so a few hundred of them would decide the whole pattern of
the load. Short lines far from the plasma carry little, and can lie far apart.
"""

from mpi4py import MPI

import numpy as np
import scipy

from apfem.tracing.cover import FACE, PLANE, lines_in
from apfem.tracing.region import Region

PILOT = 3  # times the spacing, at which the lines are first traced to find the long ones
TURNS = 2  # round the whole domain, from which on an open line is long
CLOSEST = 0.6  # of the spacing, among the long lines. Closed ones have the spacing itself.
WIDEST = 2.5
GRADING = 0.15  # by how much the spacing grows with the distance from either
TABLES = 4  # of that distance, to a gap between planes


def crowded(region: Region, comm: MPI.Comm, spacing: float) -> Region:
    pilot = region.scaled(PILOT)
    lines = lines_in(pilot, comm)
    is_open = lines.totals((lines.nodes[:, FACE] >= 0).astype(int)) == 2
    is_long = is_open & (lines.counts >= TURNS * region.copies * len(pilot.angles))
    box = region.wall.box
    shape = np.ceil(np.ptp(box, axis=0) / spacing).astype(int)
    step = region.gap / TABLES
    angles = step * np.arange(TABLES * len(region.angles))

    def pixels(points: np.ndarray) -> np.ndarray:
        return ((points[:, :2] - box[0]) // spacing).astype(int).clip(0, shape - 1).T

    def growth(are_chosen: np.ndarray, angle: float) -> np.ndarray:
        """On the pixels of a plane, by the distance from the chosen lines."""
        points = lines.points[lines.on_nodes(are_chosen) & (lines.nodes[:, PLANE] >= 0)]
        ahead = (angle - points[:, 2]) % region.wall.period
        there, faces = region.tracer.advanced(points[ahead < pilot.gap], ahead[ahead < pilot.gap])
        is_clear = np.ones(shape, dtype=bool)
        is_clear[*pixels(there[faces < 0])] = False
        distances = np.inf if is_clear.all() else scipy.ndimage.distance_transform_edt(is_clear)
        return GRADING * np.broadcast_to(np.maximum(distances - PILOT / 2, 0), shape)

    tables = [np.minimum(CLOSEST + growth(is_long, x), 1 + growth(~is_open, x)) for x in angles]
    shares = np.minimum(tables, WIDEST)

    def sizes(points: np.ndarray) -> np.ndarray:
        numbers = np.rint(points[:, 2] / step).astype(int) % len(angles)
        return np.tile(spacing * shares[numbers, *pixels(points), None], 2)

    return region.with_spacing(sizes)
