"""The magnetic axis: the line that closes after one period, and that its neighbours circle."""

from collections.abc import Callable

import numpy as np
import scipy
import shapely

from apfem.errors import InputError
from apfem.tracing.tracer import Tracer

STARTS = 24  # along each side of the wall's box
NEWTON_STEPS = 25
PLACES = 64  # in a period, through which the axis is a spline


def magnetic_axis(tracer: Tracer) -> Callable[[np.ndarray], np.ndarray]:
    """Its (x, y) at any angles. Of all such lines, it is the furthest from the wall."""
    wall = tracer.wall
    assert wall
    size = np.ptp(wall.box, axis=0).max()
    ticks = np.linspace(wall.box[0], wall.box[1], STARTS + 2)[1:-1]
    places = np.stack(np.meshgrid(*ticks.T), axis=-1).reshape(-1, 2)
    for _ in range(NEWTON_STEPS):
        places = places[wall.contains(np.c_[places, np.zeros(len(places))])]
        misses, slopes = _return_map(tracer, places, 1e-7 * size)
        steps = -np.einsum("pij,pj->pi", np.linalg.pinv(slopes - np.eye(2)), misses)
        places = places + steps.clip(-size / STARTS, size / STARTS)
    is_closed = np.abs(misses).max(axis=1, initial=0) < 1e-8 * size
    is_circled = np.abs(np.trace(slopes, axis1=1, axis2=2)) < 2
    paths = tracer.paths(np.c_[places, np.zeros(len(places))], wall.period / PLACES, PLACES)
    paths = paths[is_closed & is_circled & np.isfinite(paths).all(axis=(1, 2))]
    if not len(paths):
        raise InputError(
            "field: no magnetic axis was found inside the wall; check field.currents and mesh.wall"
        )
    clearance = shapely.distance(shapely.points(paths[:, 0, :2]), wall.section(0).boundary)
    path = paths[clearance.argmax()]
    path[-1, :2] = path[0, :2]
    return scipy.interpolate.CubicSpline(path[:, 2], path[:, :2], bc_type="periodic")


def _return_map(tracer: Tracer, places: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """By how much each line misses its start after a period, and the derivatives of its end."""
    assert tracer.wall
    shifted = places[:, None] + step * np.array([[0, 0], [1, 0], [0, 1]])
    starts = np.c_[shifted.reshape(-1, 2), np.zeros(3 * len(places))]
    ends, _ = tracer._replace(wall=None).advanced(starts, tracer.wall.period)
    ends = np.nan_to_num(ends[:, :2].reshape(-1, 3, 2), posinf=0, neginf=0)
    return ends[:, 0] - places, (ends[:, 1:] - ends[:, :1]).transpose(0, 2, 1) / step
