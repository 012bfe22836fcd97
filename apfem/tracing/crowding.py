"""Crowd the lines where they carry the power to the wall: at separatrices and strike lines.

Each long open line lands on one spot, so a few hundred of them would decide the whole pattern of
the load. Closed lines far from those need few nodes.
"""

from mpi4py import MPI

import numpy as np
import scipy

from apfem.tracing.cover import FACE, PLANE, lines_in
from apfem.tracing.region import Region

PILOT = 3  # times the spacing, at which the lines are first traced to find the long ones
TURNS = 2  # round the whole domain, from which on an open line is long
CLOSEST = 0.6  # of the spacing, among the long lines
GRADING = 0.15  # by how much the spacing grows with the distance from them
TABLES = 4  # of the distance from them, to a gap between planes


def crowded(region: Region, comm: MPI.Comm, spacing: float) -> Region:
    pilot = region.scaled(PILOT)
    lines = lines_in(pilot, comm)
    is_open = lines.totals((lines.nodes[:, FACE] >= 0).astype(int)) == 2
    is_long = is_open & (lines.counts >= TURNS * region.copies * len(pilot.angles))
    if not is_long.any():
        return region
    points = lines.points[lines.on_nodes(is_long) & (lines.nodes[:, PLANE] >= 0)]
    box = region.wall.box
    shape = np.ceil(np.ptp(box, axis=0) / spacing).astype(int)

    def pixels(at: np.ndarray) -> np.ndarray:
        return ((at[:, :2] - box[0]) // spacing).astype(int).clip(0, shape - 1).T

    step = region.gap / TABLES
    is_clear = np.ones((TABLES * len(region.angles), *shape), dtype=bool)
    for number, table in enumerate(is_clear):
        ahead = (number * step - points[:, 2]) % region.wall.period
        there, faces = region.tracer.advanced(points[ahead < pilot.gap], ahead[ahead < pilot.gap])
        table[*pixels(there[faces < 0])] = False
    distances = np.array([scipy.ndimage.distance_transform_edt(table) for table in is_clear])
    shares = np.minimum(CLOSEST + GRADING * (distances - PILOT / 2).clip(0), 1)

    def sizes(at: np.ndarray) -> np.ndarray:
        numbers = np.rint(at[:, 2] / step).astype(int) % len(shares)
        return np.tile(spacing * shares[numbers, *pixels(at), None], 2)

    return region.with_spacing(sizes)
