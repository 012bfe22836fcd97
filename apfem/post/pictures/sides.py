"""A side of a 3D domain as a coloured surface."""

from pathlib import Path
from typing import Any

import basix
import numpy as np
import scipy
from matplotlib.cm import ScalarMappable
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from apfem.geometry.domain import Domain
from apfem.post.pictures.colours import add_bar, colours_of, lit
from apfem.post.pictures.curves import measured_labels, place_label
from apfem.post.pictures.panels import add_patches, page, save
from apfem.post.pictures.style import Style, without_offset
from apfem.post.profiles import Profile, side_facets
from apfem.runtime.parallel import gathered

PIXELS = 300  # on a side
FLAT = 1e-9  # the thickness of a flat side, over its size
LONGEST = 4  # side of a panel over its shortest, up to which it is to scale
ROUND_A_SQUARE = [0, 1, 3, 2]  # Basix numbers its corners row by row


def side_corners(domain: Domain, name: str) -> np.ndarray | None:
    """Those of each facet in the domain's axes, on the first rank. A traced mesh has none."""
    if domain.is_lumped:
        return None
    facets = side_facets(domain, name)
    reference = np.array(basix.topology(domain.mesh.basix_cell())[-2])
    if reference.shape[1] == 4:
        reference = reference[:, ROUND_A_SQUARE]
    geometry = domain.mesh.geometry
    nodes = geometry.dofmaps[0][facets[:, :1], reference[facets[:, 1]]]
    return gathered(domain.comm, geometry.x[nodes])


def draw_side(
    path: Path, name: str, profile: Profile, corners: np.ndarray | None, style: Style
) -> None:
    """From its front if it is flat in the domain's axes, and else in space."""
    axes = profile.axes[:3]
    centres = np.column_stack([profile[axis] for axis in axes])
    extent = np.ptp(centres if corners is None else corners.reshape(-1, 3), axis=0)
    is_flat = corners is None or extent.min() <= FLAT * extent.max()
    kept = [i for i in range(3) if not (is_flat and i == extent.argmin())]
    labels = [place_label(profile, axes[i], style) for i in kept]
    if corners is None:
        corners, rows = _pixels(centres[:, kept])
    else:
        rows = scipy.spatial.KDTree(centres).query(corners.mean(axis=1))[1]
        corners = corners[..., kept]

    shown = measured_labels(profile, style)
    heading = style.heading(f"{style.quantity} on {name}")
    figure, panels = page(
        1, len(shown), heading, subplot_kw={} if is_flat else {"projection": "3d"}
    )
    figure.set_figwidth(4.6 * len(shown))
    for panel, (column, label) in zip(panels[0], shown.items(), strict=True):
        values = profile[column]
        colours = colours_of(values, style.scale)
        if is_flat:
            _paint_flat(panel, corners, values[rows], colours)
        else:
            _paint_in_space(panel, corners, values[rows], colours)
        panel.set(**{f"{axis}label": text for axis, text in zip("xyz", labels, strict=False)})
        add_bar([panel], colours, label, values, pad=0.03 if is_flat else 0.15)
    if is_flat and not profile.position and extent[kept].max() <= LONGEST * extent[kept].min():
        for panel in panels[0]:
            panel.set_aspect("equal")
        figure.set_layout_engine("compressed")
    save(figure, path)


def _pixels(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their corners, and the nearest point to each."""
    size = np.ptp(points, axis=0) + 1e-300
    x, y = np.linspace(points.min(axis=0), points.max(axis=0), PIXELS + 1).T
    lattice = np.stack(np.meshgrid(x, y), axis=-1)
    squares = [lattice[:-1, :-1], lattice[:-1, 1:], lattice[1:, 1:], lattice[1:, :-1]]
    corners = np.stack(squares, axis=2).reshape(-1, 4, 2)
    return corners, scipy.spatial.KDTree(points / size).query(corners.mean(axis=1) / size)[1]


def _paint_flat(
    panel: Any, corners: np.ndarray, values: np.ndarray, colours: ScalarMappable
) -> None:
    fills = colours.to_rgba(values.clip(colours.norm.vmin, colours.norm.vmax))
    add_patches(panel, corners, fills)
    panel.margins(0)
    without_offset(panel.xaxis)
    without_offset(panel.yaxis)


def _paint_in_space(
    panel: Any, corners: np.ndarray, values: np.ndarray, colours: ScalarMappable
) -> None:
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    rgb = lit(colours, values, normals)
    facets = Poly3DCollection(corners, facecolors=rgb, edgecolors=rgb, linewidths=0.2)
    panel.add_collection3d(facets).set_in_layout(False)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    panel.set(**{f"{name}lim": (low[i], high[i]) for i, name in enumerate("xyz")})
    panel.set_box_aspect((high - low).clip(np.max(high - low) / LONGEST), zoom=0.9)
    panel.locator_params(nbins=3)
