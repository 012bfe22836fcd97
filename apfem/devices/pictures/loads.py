"""The load on a device's wall: unrolled over each target, and in space."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from apfem.devices.device_load import (
    Patches,
    around,
    fronts_of,
    in_space,
    lengths_along,
    means_at,
    normals_of,
)
from apfem.devices.targets import Columns, Target
from apfem.post.pictures.panels import add_patches
from apfem.post.pictures.style import Style, label_axis, plain
from apfem.post.pictures.targets import add_fit, draw_load
from apfem.tracing.faces import Wall

MOST_PANELS = 10
FAINT = 0.01  # of the power, below which a target gets no panel
PIXELS = 100, 140  # of a panel, along the angle and along the cut
DECADES = 3  # of a logarithmic scale
ELEVATIONS = np.radians([55, 85, 110])  # of the eye; beyond 90° it looks outwards
HALVES = {"The upper half seen from below": -1, "The lower half seen from above": 1}
HEAT = LinearSegmentedColormap.from_list(
    "heat", ["#eeeeee", "#fee187", "#fd9a42", "#e8351f", "#8c0436", "#23002b"]
)
PLATE_TINT = np.array([0.72, 0.80, 0.90])  # of a cold plate, to tell it from the vessel


def unrolled_figure(wall: Wall, targets: Mapping[str, Target], style: Style) -> Figure:
    """A panel to each of the most loaded, with its own colours. Copies of a plate are averaged.

    Those with Eich's fit have a second panel, after all of the first.
    """
    powers = {name: abs(target.figures["power"]) for name, target in targets.items()}
    total = sum(powers.values())
    names = sorted(powers, key=powers.__getitem__, reverse=True)
    fronts = {name: fronts_of(targets[name].profile) for name in names if targets[name].profile}
    names = [x for x in fronts if powers[x] > FAINT * total and fronts[x]["flux"].any()]
    names = names[:MOST_PANELS]
    fitted = [name for name in names if "eich_fit" in targets[name].profile]
    count = max(len(names) + len(fitted), 1)
    columns = min(count, 2)
    rows = -(-count // columns)
    figure = Figure(figsize=(0.6 + 4.6 * columns, 0.6 + 2.6 * rows), layout="constrained", dpi=180)
    if not names:
        figure.text(0.5, 0.5, "No target has a load on its front", ha="center")
    for number, name in enumerate(names):
        panel = figure.add_subplot(rows, columns, number + 1)
        colours = _colours(fronts[name]["flux"], style)
        _unroll(panel, wall, fronts[name], colours)
        label_axis(figure.colorbar(colours, ax=panel).ax.yaxis, style.flux_label)
        title = f"{plain(name)}: {powers[name] / total:.0%} of the power"
        if (on_edges := abs(targets[name].figures["edge_power"]) / total) > FAINT:
            title += f",\nwith {on_edges:.0%} on its edges"
        panel.set_title(title)
    for number, name in enumerate(fitted, len(names)):
        panel = figure.add_subplot(rows, columns, number + 1)
        draw_load(panel, [targets[name].profile], "parallel_flux", style)
        add_fit(panel, targets[name].profile, targets[name].figures)
        panel.set_title(f"{plain(name)}, at all angles")
    return figure


def wall_figure(wall: Wall, patches: Patches, style: Style) -> Figure:
    """One period about the angle where the load is, cut into its upper and lower half."""
    powers = np.abs(patches.flux) * np.linalg.norm(normals_of(in_space(patches.corners)), axis=1)
    phases = np.exp(2j * np.pi * patches.corners[..., 2].mean(axis=1) / wall.period)
    # Its middle is a plane of stellarator symmetry: the one that the load is nearer to.
    middle = 0.0 if (powers @ phases).real > 0.2 * powers.sum() else wall.period / 2
    origin = np.array([0, wall.box[:, 1].mean(), middle])
    corners = in_space(around(patches, middle, wall.period).corners - origin)
    colours = _colours(patches.flux, style)
    fills = colours.to_rgba(patches.flux.clip(colours.norm.vmin, colours.norm.vmax))[:, :3]
    coldness = fills.min(axis=1, keepdims=True) ** 4 * (patches.plate > 0)[:, None]
    fills *= 1 - coldness * (1 - PLATE_TINT)

    elevation = _best_elevation(corners, powers)
    depth, width, height = np.ptp(corners, axis=(0, 1))
    shape = (depth * np.sin(elevation) + height / 2 * abs(np.cos(elevation))) / width
    is_wide = shape < 0.7
    size = (8, 1.4 + 12 * shape) if is_wide else (2 + min(9.5 / shape, 9.5), 5.6)
    figure = Figure(figsize=size, layout="compressed", dpi=200)
    panels = figure.subplots(*((2, 1) if is_wide else (1, 2)))
    first, last = np.degrees(middle + wall.period * np.array([-0.5, 0.5]))
    for panel, (name, sign) in zip(panels, HALVES.items(), strict=True):
        _view(panel, corners, fills, sign * elevation)
        panel.set_title(f"{name},\nfrom {first:.3g}° on the left to {last:.3g}°")
    bar = figure.colorbar(colours, ax=panels, shrink=0.7)
    label_axis(bar.ax.yaxis, style.flux_label)
    return figure


def _colours(flux: np.ndarray, style: Style) -> ScalarMappable:
    low, high = flux.min(initial=0), flux.max(initial=0)
    if -low > 0.05 * high:
        peak = max(-low, high)
        return ScalarMappable(Normalize(-peak, peak), "RdBu_r")
    if style.scale == "log" and high > 0:
        return ScalarMappable(LogNorm(high / 10**DECADES, high), HEAT)
    return ScalarMappable(Normalize(0, high or 1), HEAT)


def _unroll(panel: Any, wall: Wall, pieces: Columns, colours: ScalarMappable) -> None:
    """A plate is shown whole, and of the vessel the stretch that takes the load."""
    part = round(pieces["plate"][0])
    copies = [body for body in wall.bodies if part in body.fronts]
    body = next(body for body in copies if not body.is_mirrored)
    pieces = pieces | {"area": pieces["area"] / len(copies)}
    widths = lengths_along(body.fronts[part])[:, -1]
    angles = np.linspace(body.own_angles[0], body.own_angles[-1], PIXELS[0] + 1)
    if part:
        ends = np.outer(np.interp(angles, body.own_angles, widths), [0, 1])
        label = "distance along the plate (m)"
    else:
        peak = np.abs(pieces["flux"]).argmax()
        pieces = _measured_from(pieces, peak, widths.max())
        ends = np.tile(_loaded_stretch(pieces), (len(angles), 1))
        R, Z = pieces["R"][peak], pieces["Z"][peak]
        label = f"along the wall (m), from\nR = {R:.3f} m, Z = {Z:.3f} m"
    distances = np.linspace(ends[:, 0], ends[:, 1], PIXELS[1] + 1, axis=1)
    edges = np.broadcast_arrays(angles[:, None], distances)
    centres = ((x[1:, 1:] + x[:-1, :-1]) / 2 for x in edges)
    flux = means_at(pieces, body, wall.period, *centres)["flux"]
    flux = flux.clip(colours.norm.vmin, colours.norm.vmax)
    look = {"norm": colours.norm, "cmap": colours.cmap, "rasterized": True}
    panel.pcolormesh(np.degrees(edges[0]), edges[1], flux, **look)
    panel.set(xlabel="toroidal angle (°)", ylabel=label)


def _measured_from(pieces: Columns, row: np.intp, perimeter: float) -> Columns:
    """By the shorter way round, since a target may lie across the outline's first point."""
    distances = pieces["plate_distance"] - pieces["plate_distance"][row]
    return pieces | {"plate_distance": distances - np.rint(distances / perimeter) * perimeter}


def _loaded_stretch(pieces: Columns) -> np.ndarray:
    distances = pieces["plate_distance"]
    powers = np.abs(pieces["area"] * pieces["flux"])
    ends = np.quantile(distances, [0.01, 0.99], weights=powers, method="inverted_cdf")
    margin = max(0.2 * np.ptp(ends), 1e-3)
    return np.clip(ends + np.array([-margin, margin]), distances.min() - 1e-3, distances.max())


def _best_elevation(corners: np.ndarray, powers: np.ndarray) -> float:
    """That from which the least of the load is seen edge on."""
    normals = normals_of(corners)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    upward = -np.sign(corners[:, 0, 2]) * normals[:, 2]  # as if all were in the lower half
    facing = np.c_[normals[:, 0], upward] @ [np.cos(ELEVATIONS), np.sin(ELEVATIONS)]
    return ELEVATIONS[np.argmax(powers @ np.sqrt(facing.clip(0)))]


def _view(panel: Any, corners: np.ndarray, fills: np.ndarray, elevation: float) -> None:
    """The half that is further from the eye, in parallel projection, but for what faces away."""
    sign = np.sign(elevation)
    heights = sign * corners[..., 2]
    is_in_half = heights.min(axis=1) < 0
    eye = np.array([np.cos(elevation), 0, np.sin(elevation)])
    screen = np.array([[0, 1, 0], [-np.sin(elevation), 0, np.cos(elevation)]])
    normals = normals_of(corners)
    facing = normals @ eye / (np.linalg.norm(normals, axis=1) + 1e-300)
    seen = np.flatnonzero(is_in_half & (facing > 0))
    seen = seen[np.argsort(corners[seen].mean(axis=1) @ eye)]
    shaded = fills[seen] * (0.62 + 0.38 * facing[seen, None])
    outlines = np.dstack([corners[seen, :, :2], sign * heights[seen].clip(max=0)]) @ screen.T
    add_patches(panel, outlines, shaded)
    panel.margins(0.01)
    panel.set_aspect("equal")
    panel.set_axis_off()
