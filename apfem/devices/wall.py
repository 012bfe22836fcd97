"""From the outline of a tokamak's wall, as files have it, to the region that it encloses."""

import warnings
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import ArrayLike

from apfem.errors import InputError, OptionWarning
from apfem.io.format import Arrays, read_table

UNITS = {"": 1, "_m": 1, "_cm": 1e-2, "_mm": 1e-3}  # as a header such as "R [mm]" is read
MOST_POINTS = 20_000
SAME_POINT = 1e-6  # of the wall's size
TOUCHING = 1e-3  # of the wall's size
MOST_LOST = 0.01  # of its area, where it crosses itself


def read_wall(path: Path) -> np.ndarray:
    table = read_table(path, ["R", "Z"])
    if isinstance(table, Arrays):
        raise InputError(f"{path.name}: expected a text table with the columns R and Z")

    def column(name: str) -> np.ndarray:
        unit = next((unit for unit in UNITS if table.find(name + unit)), "")
        return UNITS[unit] * table.column(name + unit)

    return np.c_[column("R"), column("Z")]


def unpadded(points: np.ndarray) -> np.ndarray:
    """Without rows of zeros, unless they lie on an edge that runs along R = 0."""
    is_zero = ~points.any(axis=1)
    is_on_axis = (points[:, 0] == 0) & ~is_zero
    return points[~is_zero | np.roll(is_on_axis, 1) | np.roll(is_on_axis, -1)]


def enclosed(outline: ArrayLike, axis: np.ndarray | None = None) -> shapely.Polygon:
    """The points may run either way round, repeat, and leave the outline open."""
    points = np.asarray(outline, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all():
        raise InputError("expected rows of two finite numbers, R and Z")
    points = unpadded(points)
    if not 3 <= len(np.unique(points, axis=0)) <= len(points) <= MOST_POINTS:
        raise InputError(f"a wall has from 3 to {MOST_POINTS:,} different points")
    size = np.ptp(points, axis=0).max()
    given = shapely.Polygon(points)
    whole = shapely.make_valid(given, method="structure", keep_collapsed=False)
    region = _largest_piece(whole) if axis is None else _piece_with(whole, axis, points)
    if not (region.area > (1 - MOST_LOST) * whole.area and _winds_once(given, region)):
        place = shapely.is_valid_reason(given).partition("[")[2].rstrip("]").split()
        raise InputError(
            f"the outline crosses itself, at R = {float(place[0]):g}, Z = {float(place[1]):g}. "
            "Its points must be in order along the wall"
        )
    left_out = shapely.difference(given.exterior, region.boundary.buffer(TOUCHING * size))
    if not left_out.is_empty:
        R, Z = shapely.get_coordinates(left_out)[0]
        message = (
            f"the wall doubles back on itself near R = {R:g}, Z = {Z:g}; that part is left out"
        )
        warnings.warn(message, OptionWarning, stacklevel=3)
    return shapely.simplify(region, SAME_POINT * size)


def within(
    region: shapely.Polygon, box: np.ndarray, axis: np.ndarray
) -> tuple[shapely.Polygon, str]:
    """The part that a table covers, and words for it if more than a rim is cut off."""
    points = shapely.get_coordinates(region)
    beyond = np.abs(points - points.clip(*box)).max(axis=1)
    if not beyond.any():
        return region, ""
    (R0, Z0), (R1, Z1) = box
    R, Z = points[beyond.argmax()]
    fault = (
        f"the wall reaches R = {R:g}, Z = {Z:g}, but the flux table has R from {R0:g} to {R1:g}, "
        f"and Z from {Z0:g} to {Z1:g}"
    )
    size = np.ptp(points, axis=0).max()
    part = _piece_with(shapely.intersection(region, shapely.box(*box.ravel())), axis, points)
    is_only_rim = beyond.max() <= TOUCHING * size
    return shapely.simplify(part, SAME_POINT * size), "" if is_only_rim else fault


def _largest_piece(pieces: shapely.Geometry) -> shapely.Polygon:
    if pieces.area == 0:
        raise InputError("the outline encloses nothing")
    return max(shapely.get_parts(pieces), key=shapely.area)


def _piece_with(pieces: shapely.Geometry, axis: np.ndarray, points: np.ndarray) -> shapely.Polygon:
    for piece in shapely.get_parts(pieces):
        if shapely.contains_xy(piece, *axis):
            return piece
    R0, Z0 = points.min(axis=0)
    R1, Z1 = points.max(axis=0)
    raise InputError(
        f"the wall does not enclose the magnetic axis at R = {axis[0]:g}, Z = {axis[1]:g}. It has "
        f"R from {R0:g} to {R1:g}, and Z from {Z0:g} to {Z1:g}; are its points in order, and in m?"
    )


def _winds_once(given: shapely.Polygon, region: shapely.Polygon) -> bool:
    """Or twice, as an outline does that is written twice. Points out of order give a star."""
    turns = given.area / region.area
    return abs(turns - max(round(turns), 1)) < MOST_LOST
