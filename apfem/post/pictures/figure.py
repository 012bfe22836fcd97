"""Draw the sheets of one or more solutions, with labels, a colour bar and field lines."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from apfem.fem.functions import from_values, owned
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.pictures.colours import add_bar, add_contours, colours_for, paint
from apfem.post.pictures.cutaway import cutaway
from apfem.post.pictures.field_lines import draw_field_lines
from apfem.post.pictures.sheets import Sheet, sheets
from apfem.post.pictures.solid import add_solids
from apfem.post.pictures.style import Style, plain, without_offset
from apfem.post.pictures.tori import nested_tori, tori_figure
from apfem.post.pictures.vessel import close_views, open_nodes, vessel_figure
from apfem.runtime.parallel import sharing_errors

LEAST_FILLED = 0.2
QUICK_PNG = {"pil_kwargs": {"compress_level": 3}}  # half the time, for a tenth more bytes


def draw(
    domain: Domain,
    functions: Sequence[tuple[str, fem.Function]],
    style: Style,
    b: np.ndarray | None = None,
    path: str | Path | None = None,
) -> Figure | None:
    """The first function sets the colours. `b`, at the unrolled nodes, adds field lines in 2D."""
    drawn = [function for _, function in functions]
    phi = drawn[0]
    if isinstance(domain, ContourMesh):
        drawn.append(open_nodes(domain, phi.function_space))
    elif b is not None and len(domain.position) == 2:
        space = domain.unrolled_space(phi.ufl_element().degree)
        drawn += [from_values(space, np.nan_to_num(b[:, i])) for i in range(2)]
    tori = nested_tori(domain)
    windows = close_views(domain) if isinstance(domain, ContourMesh) else []
    parts = sheets(domain, drawn, tori, windows)
    colours = colours_for(domain.comm, owned(phi), style.scale)
    names = [name for name, _ in functions]
    solid = None
    if isinstance(domain, Grid) and domain.dim == 3 and domain.is_mapped and not tori:
        solid = cutaway(domain, drawn)

    def painter(_: Style) -> Figure:
        if isinstance(domain, ContourMesh):
            return vessel_figure(domain, parts, names, colours, style)
        if tori:
            return tori_figure(parts, names, colours, style)
        figure = _sheets_figure(domain, parts, names, colours, style)
        if solid:
            add_solids(figure, solid, names, colours, style)
        return figure

    return draw_own(domain.comm, painter, style, path)


def draw_own(
    comm: MPI.Comm, painter: Callable[[Style], Figure], style: Style, path: str | Path | None
) -> Figure | None:
    """The first rank paints a figure, and gets it."""
    with sharing_errors(comm):
        if comm.rank > 0:
            return None
        figure = painter(style)
        if not figure.get_suptitle():
            figure.suptitle(style.heading(), fontsize="x-large")
        if path is not None:
            is_png = str(path).endswith(".png")
            figure.savefig(path, bbox_inches="tight", **(QUICK_PNG if is_png else {}))
        return figure


def _sheets_figure(
    domain: Domain, parts: list[Sheet], names: list[str], colours: ScalarMappable, style: Style
) -> Figure:
    count = len(names)
    rows, columns = (1, count) if len(parts) == 1 else (count, len(parts))
    figure = Figure(figsize=(1.4 + 4.4 * columns, 4.6 * rows), layout="compressed", dpi=150)
    for i, name in enumerate(names):
        for j, sheet in enumerate(parts):
            place = rows, columns, 1 + i * len(parts) + j
            panel = _panel(figure, place, domain, sheet, i, colours, sheet.values[count:], style)
            panel.set_title("\n".join(filter(None, [name, plain(sheet.title)])))
    add_bar(figure.axes, colours, style.label, np.concatenate([sheet.values[0] for sheet in parts]))
    return figure


def _panel(
    figure: Figure,
    place: tuple[int, int, int],
    domain: Domain,
    sheet: Sheet,
    index: int,
    colours: ScalarMappable,
    b: list[np.ndarray],
    style: Style,
) -> Any:
    panel = figure.add_subplot(*place)
    points, labels = _flattened(domain, sheet.points)
    labels = [style.coordinate(name, True) for name in labels]
    is_hidden = bool(sheet.own) and domain.is_mapped and _is_hidden(points, sheet.triangles)
    if is_hidden or isinstance(domain, TracedMesh):
        points = np.column_stack([*sheet.own.values()])
        labels = [style.coordinate(name, not domain.is_mapped) for name in sheet.own]
    mesh, extent = Triangulation(*points.T, sheet.triangles), np.ptp(points, axis=0)
    paint(panel, mesh, sheet.values[index], colours)
    if np.any(b) and not is_hidden:
        draw_field_lines(panel, mesh, *b)
    else:
        add_contours(panel, mesh, sheet.values[index], colours)
    if is_hidden or extent.max() > 4 * extent.min():
        panel.set_box_aspect(1)
    else:
        panel.set_aspect("equal")
    panel.margins(0)
    if isinstance(domain, TracedMesh):
        panel.set_ylim(domain.region.wall.box[:, 1])
    panel.locator_params(
        axis="x", nbins=4 if panel.get_box_aspect() or extent[0] > extent[1] / 2 else 2
    )
    panel.set(xlabel=labels[0], ylabel=labels[1])
    without_offset(panel.xaxis)
    without_offset(panel.yaxis)
    panel.grid(False)
    return panel


def _is_hidden(points: np.ndarray, triangles: np.ndarray) -> bool:
    """Whether a sheet is bent in space, or fills little of the box round it."""
    if points.shape[1] == 3:
        return True
    areas = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]])) / 2
    return areas.sum() <= LEAST_FILLED * np.ptp(points, axis=0).prod()


def _flattened(domain: Domain, points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Coordinates in the sheet's own plane, if it is a plane that has natural ones."""
    names = domain.position_names
    if points.shape[1] == 2:
        return points, ["R", "Z"] if domain.axisymmetric else names
    extent = np.ptp(points, axis=0)
    if extent.min() < 1e-9 * extent.max():
        kept = [i for i in range(3) if i != extent.argmin()]
        return points[:, kept], [names[i] for i in kept]
    radius = np.hypot(points[:, 0], points[:, 1])
    outward = points[radius.argmax(), :2] / radius.max()
    if np.allclose(points[:, :2] @ outward, radius, rtol=0, atol=1e-9 * radius.max()):
        return np.c_[radius, points[:, 2]], ["R", names[2]]
    return points, names
