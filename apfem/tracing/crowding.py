"""Crowd the lines where they carry the power to the wall: at separatrices and strike lines.

Each long open line lands on one spot, so a few hundred of them would decide the whole pattern of
the load. Closed lines far from those need few nodes.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy

from apfem.tracing.cover import FACE, PLANE, lines_in
from apfem.tracing.region import Region

PILOT = 3  # times the spacing, at which the lines are first traced to find the long ones
TURNS = 2  # round the whole domain, from which on an open line is long
CLOSEST = 0.4  # of the spacing, among the long lines
WIDEST = 1.5
GRADING = 0.15  # by how much the spacing grows with the distance from them


def crowded(region: Region, comm: MPI.Comm, spacing: float) -> Region:
    pilot = replace(region, spacing=lambda x: np.full((len(x), 2), PILOT * spacing))
    lines = lines_in(pilot, comm)
    is_open = lines.totals((lines.nodes[:, FACE] >= 0).astype(int)) == 2
    is_long = is_open & (lines.counts >= TURNS * region.copies * len(pilot.angles))
    points = lines.points[lines.on_nodes(is_long) & (lines.nodes[:, PLANE] >= 0)]
    trees: dict[float, scipy.spatial.KDTree] = {}

    def tree(angle: float) -> scipy.spatial.KDTree:
        """Of where the long lines cross any plane."""
        if angle not in trees:
            ahead = (angle - points[:, 2]) % region.wall.period
            is_near = ahead < pilot.gap
            there, faces = region.tracer.advanced(points[is_near], ahead[is_near])
            trees[angle] = scipy.spatial.KDTree(there[faces < 0, :2])
        return trees[angle]

    def sizes(at: np.ndarray) -> np.ndarray:
        planes = np.rint(at[:, 2] / pilot.gap * 4).astype(int) % (4 * len(pilot.angles))
        distances = np.empty(len(at))
        for plane in np.unique(planes):
            distances[planes == plane] = tree(plane * pilot.gap / 4).query(at[planes == plane, :2])[
                0
            ]
        beyond = (distances - PILOT * spacing / 2).clip(0)
        own = np.minimum(CLOSEST * spacing + GRADING * beyond, WIDEST * spacing)
        return np.tile(own[:, None], 2)

    return replace(region, spacing=sizes)
