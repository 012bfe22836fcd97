"""The load on a device's wall: unrolled over each part, and in space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from apfem.devices.targets import Columns, Target
from apfem.post.pictures.colours import lit
from apfem.post.pictures.style import plain
from apfem.tracing.faces import Wall

MOST_PANELS = 6
FAINT = 0.01  # of the power, below which a part gets no panel
PIXELS = 160, 120  # of a panel, along the angle and along the cut
PATCHES = 40_000  # in space
LABEL = "flux to the wall"


def unrolled_figure(targets: Mapping[str, Target]) -> Figure:
    """Each pixel has the load at the nearest end of a line."""
    powers = {name: abs(target.figures["power"]) for name, target in targets.items()}
    names = sorted(powers, key=powers.__getitem__, reverse=True)[:MOST_PANELS]
    names = [name for name in names if powers[name] > FAINT * sum(powers.values())]
    columns = min(max(len(names), 1), 2)
    rows = max(-(-len(names) // columns), 1)
    figure = Figure(figsize=(1 + 5.5 * columns, 0.6 + 3 * rows), layout="constrained", dpi=150)
    for number, name in enumerate(names):
        panel = figure.add_subplot(rows, columns, number + 1)
        profile = targets[name].profile
        places = np.c_[np.degrees(profile["plate_angle"]), profile["plate_distance"]]
        low, high = places.min(axis=0), places.max(axis=0)
        ticks = [np.linspace(*ends) for ends in zip(low, high, PIXELS, strict=True)]
        pixels = np.stack(np.meshgrid(*ticks), axis=-1)
        # A line's neighbours on the wall lie far apart along the angle, and close along the cut.
        scale = np.array([1 / 4, 1]) / np.maximum(high - low, 1e-300)
        _, nearest = scipy.spatial.KDTree(places * scale).query(pixels * scale)
        colours = _colours(targets[name].figures["peak"])
        panel.pcolormesh(*ticks, profile["flux"][nearest], norm=colours.norm, cmap=colours.cmap)
        figure.colorbar(colours, ax=panel, label=LABEL)
        share = powers[name] / sum(powers.values())
        panel.set(xlabel="toroidal angle (°)", ylabel="distance along the cut (m)")
        panel.set_title(f"{plain(name)}: {share:.0%} of the power")
    return figure


def wall_figure(wall: Wall, profile: Columns, peak: float) -> Figure:
    """One period of the plates, or of the vessel's lower half if there are none."""
    surfaces = wall.surfaces()
    has_plates = len(wall.names) > 1
    parts = [
        (i, x) for i, name in enumerate(wall.names) for x in surfaces[name] if i or not has_plates
    ]
    areas = [_area(_in_space(surface)) for _, surface in parts]
    size = np.sqrt(sum(areas) / PATCHES)
    colours = _colours(peak)
    patches, fills = [], []
    for number, surface in parts:
        corners = _patches(surface, size)
        centres = corners.mean(axis=1)
        if not has_plates:
            is_low = centres[:, 1] < wall.box[:, 1].mean()
            corners, centres = corners[is_low], centres[is_low]
        patches.append(_in_space(corners))
        normals = np.cross(
            patches[-1][:, 2] - patches[-1][:, 0], patches[-1][:, 3] - patches[-1][:, 1]
        )
        fills.append(lit(colours, _load_at(centres, profile, number, wall.period), normals))
    figure = Figure(figsize=(10, 7), layout="constrained", dpi=150)
    panel: Any = figure.add_subplot(projection="3d")
    points = np.concatenate(patches)
    look = {"linewidths": 0, "antialiased": False, "rasterized": True}
    panel.add_collection3d(Poly3DCollection(points, facecolors=np.concatenate(fills), **look))
    low, high = points.min(axis=(0, 1)), points.max(axis=(0, 1))
    panel.set(xlabel="X (m)", ylabel="Y (m)", zlabel="Z (m)", box_aspect=high - low)
    panel.auto_scale_xyz(*np.c_[low, high])
    panel.view_init(35 if has_plates else 60, np.degrees(wall.period) / 2 + 180)
    figure.colorbar(colours, ax=panel, label=LABEL, shrink=0.6)
    return figure


def _colours(peak: float) -> ScalarMappable:
    return ScalarMappable(Normalize(min(peak, 0), max(peak, 1e-300)), "plasma")


def _in_space(points: np.ndarray) -> np.ndarray:
    R, Z, angle = np.moveaxis(points, -1, 0)
    return np.stack([R * np.cos(angle), R * np.sin(angle), Z], axis=-1)


def _area(surface: np.ndarray) -> float:
    """Roughly, of [cut, point, position]."""
    along, across = (np.linalg.norm(np.diff(surface, axis=i), axis=2).sum(axis=i) for i in (0, 1))
    return max(along.mean(), across.mean() / 10) * across.mean()


def _patches(surface: np.ndarray, size: float) -> np.ndarray:
    """Quadrilaterals of (R, Z, angle), longer along the angle, as the load's pattern is."""
    for axis, length in (0, 2 * size), (1, size / 2):
        steps = np.diff(surface, axis=axis) * [1, 1, surface[..., 0].mean()]
        counts = np.ceil(np.linalg.norm(steps, axis=2).max(axis=1 - axis) / length).clip(1)
        places = [i + np.arange(n) / n for i, n in enumerate(counts)]
        spline = scipy.interpolate.make_interp_spline(range(len(counts) + 1), surface, 1, axis=axis)
        surface = spline(np.append(np.concatenate(places), len(counts)))
    corners = surface[:-1, :-1], surface[1:, :-1], surface[1:, 1:], surface[:-1, 1:]
    return np.stack(corners, axis=2).reshape(-1, 4, 3)


def _load_at(points: np.ndarray, profile: Columns, part: int, period: float) -> np.ndarray:
    is_on = np.rint(profile["plate"]) == part
    if not is_on.any():
        return np.zeros(len(points))
    ends = np.c_[profile["R"], profile["Z"], profile["angle"]][is_on]
    scale = [1, 1, ends[:, 0].mean() / 4]
    points = np.c_[points[:, :2], points[:, 2] % period]
    return profile["flux"][is_on][scipy.spatial.KDTree(ends * scale).query(points * scale)[1]]
