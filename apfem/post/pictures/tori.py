"""Nested tori whose cross-section changes its shape: three sections, and the outer surface."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.post.pictures.colours import add_bar, add_contours, lit, paint
from apfem.post.pictures.sheets import Sheet, Slices
from apfem.post.pictures.style import Style, plain

ROUND, ALONG = 32, 240  # points of the outer surface by which its shape is judged


def nested_tori(domain: Domain) -> Slices:
    """The sections of half a period, and the outer surface. Any other domain has none."""
    if not (isinstance(domain, Grid) and domain.is_mapped):
        return []
    if [axis.periodic for axis in domain.axes.values()] != [False, True, True]:
        return []
    radial, *angles = domain.axes.values()
    ticks = [
        np.linspace(x.start, x.end, n + 1)[:-1] for x, n in zip(angles, (ROUND, ALONG), strict=True)
    ]
    lattice = np.stack(np.meshgrid([radial.end], *ticks, indexing="ij"), axis=-1).reshape(-1, 3)
    X, Y, Z = domain.chart()(lattice)[0].T.reshape(3, ROUND, ALONG)
    R, turn = np.hypot(X, Y), np.exp(1j * np.arctan2(Y, X))
    outlines = np.array([x.max(axis=0) for x in (R, -R, Z, -Z)])
    change = np.abs(outlines - outlines[:, :1]).sum(axis=0)
    if not np.allclose(turn, turn[0]) or change.max() < 0.02 * np.ptp(Z):
        return []
    spectrum = np.abs(np.fft.rfft(outlines)).sum(axis=0)[1:]
    harmonic = np.gcd.reduce(1 + np.flatnonzero(spectrum > 0.05 * spectrum.max()))
    half = (angles[1].end - angles[1].start) / harmonic / 2
    return [*((2, angles[1].start + share * half) for share in (0, 0.5, 1)), (0, radial.end)]


def tori_figure(
    parts: list[Sheet], names: list[str], colours: ScalarMappable, style: Style
) -> Figure:
    *sections, outer = parts
    figure = Figure(figsize=(15, 4.8 * len(names)), layout="constrained", dpi=150)
    places = figure.add_gridspec(len(names), 4, width_ratios=[1, 1, 1, 1.9])
    planes = [np.c_[np.hypot(*sheet.points[:, :2].T), sheet.points[:, 2]] for sheet in sections]
    low, high = np.vstack(planes).min(axis=0), np.vstack(planes).max(axis=0)
    low, high = low - (high - low) / 30, high + (high - low) / 30
    for i, name in enumerate(names):
        for j, (sheet, plane) in enumerate(zip(sections, planes, strict=True)):
            panel, mesh = figure.add_subplot(places[i, j]), Triangulation(*plane.T, sheet.triangles)
            paint(panel, mesh, sheet.values[i], colours)
            add_contours(panel, mesh, sheet.values[i], colours)
            panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
            panel.set(xlabel=style.length("R"), ylabel="" if j else style.length("Z"))
            panel.set_title("\n".join(filter(None, [name, plain(sheet.title)])))
            panel.locator_params(axis="x", nbins=4)
        _surface(figure.add_subplot(places[i, 3], projection="3d"), outer, sections[0], i, colours)
    add_bar(figure.axes, colours, style.label, np.concatenate([sheet.values[0] for sheet in parts]))
    return figure


def _surface(panel: Any, outer: Sheet, end: Sheet, index: int, colours: ScalarMappable) -> None:
    """Lit, so that its shape shows where it has one colour, and closed by its first section."""
    corners = np.vstack([sheet.points[sheet.triangles] for sheet in (outer, end)])
    values = np.concatenate([x.values[index][x.triangles].mean(axis=1) for x in (outer, end)])
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    rgb = lit(colours, values, normals)
    panel.add_collection3d(
        Poly3DCollection(corners, facecolors=rgb, edgecolors=rgb, linewidths=0.2)
    )
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    panel.set(**{f"{name}lim": (low[i], high[i]) for i, name in enumerate("xyz")})
    panel.set_box_aspect(high - low, zoom=1.25)
    panel.view_init(elev=30, azim=np.degrees(np.arctan2(end.points[0, 1], end.points[0, 0])) - 25)
    panel.set_axis_off()
    panel.set_title(f"the outer surface, {plain(outer.title)}")
