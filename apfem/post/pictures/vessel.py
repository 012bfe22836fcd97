"""A contour mesh with its wall and separatrices, and close views of where those strike it."""

from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from apfem.fem.functions import from_values, nodal_sum
from apfem.geometry.contour_mesh import ContourMesh
from apfem.post.pictures.colours import add_bar, add_contours, linear, paint
from apfem.post.pictures.separatrix import separatrices
from apfem.post.pictures.sheets import Sheet
from apfem.post.pictures.style import Style
from apfem.post.pictures.units import split, with_unit

NEAR = 0.05  # how far the level of a separatrix may be from the first, to have a close view
DEPTH = 300  # the most by which the colours of a close view span the layer


def open_nodes(mesh: ContourMesh, space: fem.FunctionSpace) -> fem.Function:
    """1 at those that are not within the last closed contour."""
    inside = mesh.inside.x.array[mesh.inside.function_space.dofmap.list[mesh.cells]]
    return from_values(space, nodal_sum(space, space.dofmap.list[mesh.cells], 1 - inside) > 0)


def vessel_figure(
    mesh: ContourMesh, parts: list[Sheet], names: list[str], colours: ScalarMappable, style: Style
) -> Figure:
    """The sheets are the whole and its close views. Their last values are `open_nodes`."""
    sheet, *views = parts
    whole = Triangulation(*sheet.points.T, sheet.triangles)
    windows, extent = close_views(mesh), np.ptp(sheet.points, axis=0)
    widths = [1.5 + len(names) * (0.5 + 4.2 * min(extent[0] / extent[1], 1.2)), 4.9]
    figure = Figure(figsize=(sum(widths), 5.4), layout="constrained", dpi=190)
    lines = separatrices(mesh)
    left, right = figure.subfigures(1, 2, width_ratios=widths)
    for i, panel in enumerate(left.subplots(1, len(names), squeeze=False)[0]):
        paint(panel, whole, sheet.values[i], colours)
        add_contours(panel, whole, sheet.values[i], colours)
        _outline(panel, mesh, lines, "white", style)
        panel.set_title(names[i])
        panel.use_sticky_edges = False
        panel.margins(0.03)
    add_bar(left.axes, colours, style.label, sheet.values[0])

    phi, is_open = (np.concatenate([part.values[i] for part in parts]) for i in (0, -1))
    layer = _layer_colours(phi[is_open > 1 - 1e-9])
    panels = right.subplots(len(windows), squeeze=False)[:, 0]
    for panel, view, (low, high) in zip(panels, views, windows, strict=True):
        paint(panel, Triangulation(*view.points.T, view.triangles), view.values[0], layer)
        _outline(panel, mesh, lines, "0.35", style)
        panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    quantity, unit = split(style.label)
    add_bar(right.axes, layer, with_unit(f"{quantity} on open field lines", unit), phi)
    handles = left.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=3, facecolor="0.8")
    return figure


def _outline(
    panel: Any, mesh: ContourMesh, lines: list[np.ndarray], colour: str, style: Style
) -> None:
    contours, axes = mesh.contours, mesh.names
    nodes, rim = contours.surface.nodes, contours.surface.rim
    panel.add_collection(LineCollection(nodes[rim], colors="black", linewidths=1.5, label="wall"))
    panel.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, label="separatrix"))
    marks = {"mfc": "none", "mec": "red", "markersize": 8, "label": "strike point"}
    panel.plot(*nodes[contours.strikes].T, "o", **marks)
    panel.set(xlabel=style.length(axes[0]), ylabel=style.length(axes[1]), aspect="equal")
    panel.locator_params(axis="x", nbins=4)


def close_views(mesh: ContourMesh) -> list[np.ndarray]:
    """Boxes round the strike points above the centre, and below it, with their saddles."""
    contours, surface = mesh.contours, mesh.contours.surface
    marked = np.r_[contours.strikes, contours.saddles]
    heights = np.abs(surface.values[marked] - contours.edge)
    marked = marked[heights < heights.min() + NEAR]
    points, size = surface.nodes[marked], np.ptp(surface.nodes, axis=0).max()
    is_above = points[:, 1] > mesh.recipe.centre[1]
    boxes = [
        np.array([x.min(0), x.max(0)]) for x in (points[is_above], points[~is_above]) if len(x)
    ]
    halves = [
        np.maximum(0.62 * np.ptp(box, axis=0), 0.4 * np.ptp(box, axis=0).max()) for box in boxes
    ]
    return [
        box.mean(axis=0) + np.outer([-1, 1], np.maximum(half, size / 15))
        for box, half in zip(boxes, halves, strict=True)
    ]


def _layer_colours(values: np.ndarray) -> ScalarMappable:
    low, high = values.min(), values.max()
    if abs(low) < high / 10:
        return ScalarMappable(LogNorm(max(low, high / DEPTH), high), "inferno")
    return linear(low, high, "inferno")
