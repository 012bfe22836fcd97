"""Sections of a device in 3D: φ, a Poincaré plot, or the connection length."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
import shapely
from matplotlib import colormaps
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from apfem.devices.device import Device
from apfem.devices.device_lines import SECTIONS, LengthMap, Punctures, punctures
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.pictures.colours import add_bar, colours_for, paint
from apfem.post.pictures.sheets import plane_sheet
from apfem.post.pictures.style import Style
from apfem.post.solution import Solution

HEIGHT = 4.8  # of a panel, in inches, unless the row of them would be wider than
WIDTH = 10.0
DECADES = 5  # of a logarithmic scale; in the shadows φ falls without limit
SOLID = "0.75"
CLOSED = "#fbe9e7"
DOTS = {"marker": ".", "ls": "", "ms": 0.9, "mew": 0, "rasterized": True}


def painter(device: Device, solution: Solution) -> Callable[[Style], Figure]:
    """All ranks call this, and the first calls what it returns."""
    mesh = solution.domain
    assert isinstance(mesh, TracedMesh)
    planes = mesh.region.angles
    angles = np.unique(planes[(SECTIONS * len(planes)).astype(int)])
    sheets = [plane_sheet(mesh, [solution.phi], angle) for angle in angles]
    points, _ = punctures(device, mesh.comm, angles)

    def draw(style: Style) -> Figure:
        values = np.concatenate([sheet.values[0] for sheet in sheets])
        floor = values.max() / 10**DECADES if style.scale == "log" else -np.inf
        colours = colours_for(MPI.COMM_SELF, values.clip(min(floor, values.max())), style.scale)
        figure, panels = _panels(device, angles)
        for panel, angle, sheet in zip(panels, angles, sheets, strict=True):
            (phi,) = sheet.values
            paint(panel, Triangulation(*sheet.points.T, sheet.triangles), phi, colours)
            dots = points[points[:, 2] == angle, :2]
            behind = phi[scipy.spatial.KDTree(sheet.points).query(dots)[1]]
            behind = colours.to_rgba(behind.clip(colours.norm.vmin, colours.norm.vmax))
            is_on_light = behind[:, :3] @ [0.3, 0.6, 0.1] > 0.5
            panel.plot(*dots[is_on_light].T, color="k", **DOTS)
            panel.plot(*dots[~is_on_light].T, color="w", **DOTS)
        add_bar(panels, colours, style.label, values)
        return figure

    return draw


def poincare_figure(device: Device, angles: np.ndarray, found: Punctures) -> Figure:
    """Each line has a colour, so that the islands of a chain can be told from their neighbours."""
    figure, panels = _panels(device, angles)
    hues = colormaps["Dark2"].colors  # type: ignore[attr-defined]
    for panel, angle in zip(panels, angles, strict=True):
        for number, hue in enumerate(hues):
            is_shown = (found.points[:, 2] == angle) & (found.lines % len(hues) == number)
            panel.plot(*found.points[is_shown, :2].T, color=hue, zorder=4, **DOTS | {"ms": 1.4})
        panel.plot(*device.axis(np.array([angle])).T, "k+")
    return figure


def lengths_figure(device: Device, found: LengthMap) -> Figure:
    figure, panels = _panels(device, found.angles)
    turn = 2 * np.pi * device.axis(np.zeros(1))[0, 0]
    longest = np.nan_to_num(found.lengths, posinf=0).max(initial=turn)
    norm = LogNorm(turn / 10, longest)
    hues = colormaps["turbo"].with_extremes(over=CLOSED)
    for panel, lengths in zip(panels, found.lengths, strict=True):
        shown = lengths.clip(max=2 * longest)
        image = panel.pcolormesh(found.R, found.Z, shown, norm=norm, cmap=hues, rasterized=True)
    label = "connection length (m); pale where no end was found"
    figure.colorbar(image, ax=panels, label=label, extend="both")
    return figure


def _panels(device: Device, angles: np.ndarray) -> tuple[Figure, list[Any]]:
    """All to one scale, each with the vessel's outline and the plates in grey."""
    vessels = [device.vessel.section(angle) for angle in angles]
    bounds = shapely.bounds(vessels)
    margin = 0.02 * np.ptp(device.wall.box, axis=0).max()
    spans = bounds[:, ::2] + [-margin, margin]
    bottom, top = bounds[:, 1].min() - margin, bounds[:, 3].max() + margin
    widths = np.ptp(spans, axis=1)
    scale = min(HEIGHT / (top - bottom), WIDTH / widths.sum())
    size = 1.9 + scale * widths.sum(), 1.4 + scale * (top - bottom)
    figure = Figure(figsize=size, layout="compressed", dpi=210)
    panels = figure.subplots(1, len(angles), sharey=True, squeeze=False, width_ratios=widths)[0]
    for panel, angle, vessel, span in zip(panels, angles, vessels, spans, strict=True):
        solid = shapely.difference(vessel, device.wall.section(angle))
        panel.add_patch(PathPatch(_path(solid), facecolor=SOLID, lw=0.5, ec="0.3", zorder=3))
        panel.add_patch(PathPatch(_path(vessel), fill=False, lw=1.0, ec="0.2", zorder=3))
        panel.set(aspect="equal", xlim=span, ylim=(bottom, top), xlabel="R (m)")
        panel.set_title(f"at {np.degrees(angle):.3g}°")
    panels[0].set_ylabel("Z (m)")
    return figure, list(panels)


def _path(area: shapely.Geometry) -> Path:
    rings = shapely.get_rings(shapely.orient_polygons(shapely.get_parts(area)))
    paths = [Path(shapely.get_coordinates(ring), closed=True) for ring in rings if ring.length]
    return Path.make_compound_path(*paths)
