"""Draw the sheets of one or more solutions, with labels, a colour bar and field lines."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from apfem.fem.functions import from_values, owned
from apfem.geometry.domain import Domain
from apfem.post.pictures.field_lines import draw_field_lines
from apfem.post.pictures.sheets import Sheet, sheets
from apfem.runtime.parallel import largest, sharing_errors, smallest


def draw(
    domain: Domain,
    functions: Sequence[tuple[str, fem.Function]],
    b: np.ndarray | None = None,
    path: str | Path | None = None,
) -> Figure | None:
    """The first function sets the colours. `b`, at the nodes, adds field lines in 2D."""
    drawn = [function for _, function in functions]
    phi, count = drawn[0], len(drawn)
    if b is not None and len(domain.position) == 2:
        drawn += [from_values(phi.function_space, np.nan_to_num(b[:, i])) for i in range(2)]
    parts = sheets(domain, drawn)
    colours = _colours(smallest(domain.comm, owned(phi)), largest(domain.comm, owned(phi)))
    with sharing_errors(domain.comm):
        if domain.comm.rank > 0:
            return None
        rows, columns = (1, count) if len(parts) == 1 else (count, len(parts))
        figure = Figure(figsize=(1.4 + 4.4 * columns, 4.6 * rows), layout="compressed", dpi=150)
        for i, (name, _) in enumerate(functions):
            for j, sheet in enumerate(parts):
                place = rows, columns, 1 + i * len(parts) + j
                panel = _panel(figure, place, domain, sheet, i, colours, sheet.values[count:])
                panel.set_title("\n".join(filter(None, [name, sheet.title])))
        figure.colorbar(colours, ax=figure.axes, label=r"$\varphi$", shrink=0.85)
        if path is not None:
            figure.savefig(path, bbox_inches="tight")
        return figure


def _colours(low: float, high: float) -> ScalarMappable:
    """Two hues for two signs. A range that is only rounding shows as one colour."""
    if min(-low, high) > 0.05 * (high - low):
        return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), "RdBu_r")
    margin = 0 if high - low > 1e-9 * abs(high) else 1e-3 * abs(high) or 1
    return ScalarMappable(Normalize(low - margin, high + margin), "viridis")


def _panel(
    figure: Figure,
    place: tuple[int, int, int],
    domain: Domain,
    sheet: Sheet,
    index: int,
    colours: ScalarMappable,
    b: list[np.ndarray],
) -> Any:
    values, style = sheet.values[index], {"cmap": colours.cmap, "norm": colours.norm}
    points, labels = _flattened(domain, sheet.points)
    extent = np.ptp(points, axis=0)
    if len(labels) == 3:
        # In 3D, Matplotlib would write a common factor on top of the label.
        if not 1e-2 <= (unit := 10 ** np.floor(np.log10(np.abs(points).max()))) <= 1e2:
            points, labels = points / unit, [f"{name} / {unit:.0e}" for name in labels]
        panel = figure.add_subplot(*place, projection="3d")
        surface = panel.plot_trisurf(
            *points.T, triangles=sheet.triangles, antialiased=False, linewidth=0, **style
        )
        surface.set_array(values[sheet.triangles].mean(axis=1))
        panel.set_box_aspect(extent.clip(extent.max() / 2.5), zoom=0.85)
        panel.locator_params(nbins=3)
        panel.set_zlabel(labels[2])
    else:
        panel = figure.add_subplot(*place)
        mesh = Triangulation(*points.T, sheet.triangles)
        panel.tripcolor(mesh, values, shading="gouraud", rasterized=True, **style)
        if b:
            draw_field_lines(panel, mesh, *b)
        else:
            levels = np.linspace(colours.norm.vmin, colours.norm.vmax, 14)[1:-1]
            panel.tricontour(mesh, values, levels, colors="0.15", linewidths=0.4, alpha=0.6)
        panel.set_aspect("equal" if extent.max() < 8 * extent.min() else "auto")
        panel.margins(0)
        panel.locator_params(axis="x", nbins=5)
    panel.set(xlabel=labels[0], ylabel=labels[1])
    panel.grid(False)
    return panel


def _flattened(domain: Domain, points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Coordinates in the sheet's own plane, if it is a plane that has natural ones."""
    names = list("XYZ"[: points.shape[1]] if domain.is_mapped else domain.names)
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
