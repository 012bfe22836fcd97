"""Sections of a device in 3D: φ or the connection length, under a Poincaré plot."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from apfem.devices.device_lines import lengths, punctures
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.pictures.colours import add_bar, colours_for, paint
from apfem.post.pictures.style import Style
from apfem.post.solution import Solution
from apfem.runtime.parallel import gathered
from apfem.tracing.region import Region

if TYPE_CHECKING:
    from apfem.devices.device import Device

SHARES = 0, 1 / 4, 1 / 2  # of a period, near which the sections lie
LINES = 36  # of a Poincaré plot
RETURNS = 400  # periods, for which each is followed
PIXELS = 130  # of a map of connection lengths, along the longer side of the wall
TURNS = 40  # round the torus, after which that map shows a line as closed


def painter(device: "Device", solution: Solution) -> Callable[[Style], Figure]:
    """All ranks call this, and the first calls what it returns."""
    mesh = solution.domain
    assert isinstance(mesh, TracedMesh)
    region, network = mesh.region, mesh.network
    angles = np.unique(region.angles[np.rint(np.multiply(SHARES, len(region.angles))).astype(int)])
    shown = np.flatnonzero(np.isin(network.corners[:, 0, 2], angles))
    phi = solution.phi.x.array[solution.space.dofmap.list[shown]]
    parts = network.triangles[shown], network.corners[shown], phi
    triangles, corners, phi = (gathered(mesh.comm, part) for part in parts)

    def draw(style: Style) -> Figure:
        from mpi4py import MPI

        colours = colours_for(MPI.COMM_SELF, phi, style.scale)
        figure, panels = _panels(region, angles)
        for panel, angle in zip(panels, angles, strict=True):
            is_here = corners[:, 0, 2] == angle
            _, first, local = np.unique(triangles[is_here], return_index=True, return_inverse=True)
            places = corners[is_here].reshape(-1, 3)[first, :2]
            plane = Triangulation(*places.T, local.reshape(-1, 3))
            paint(panel, plane, phi[is_here].ravel()[first], colours)
        _add_punctures(panels, device, region, angles, "w")
        add_bar(panels, colours, style.label, phi)
        return figure

    return draw


def poincare_figure(device: "Device", region: Region) -> Figure:
    angles = np.multiply(SHARES, region.wall.period)
    figure, panels = _panels(region, angles)
    _add_punctures(panels, device, region, angles, "k")
    for panel, axis in zip(panels, device.axis(angles), strict=True):
        panel.plot(*axis, "r+")
    return figure


def lengths_figure(region: Region) -> Figure:
    angles = np.multiply(SHARES, region.wall.period)
    figure, panels = _panels(region, angles)
    box = region.wall.box
    pixel = np.ptp(box, axis=0).max() / PIXELS
    R, Z = np.meshgrid(*(np.arange(low + pixel / 2, high, pixel) for low, high in box.T))
    turn = 2 * np.pi * box[:, 0].mean()
    for panel, angle in zip(panels, angles, strict=True):
        points = np.c_[R.ravel(), Z.ravel(), np.full(R.size, angle)]
        is_free = region.wall.contains(points)
        values = np.full(R.size, np.nan)
        values[is_free] = np.minimum(lengths(region, points[is_free], TURNS), 2 * TURNS * turn)
        norm = LogNorm(turn / 30, TURNS * turn)
        image = panel.pcolormesh(R, Z, values.reshape(R.shape), norm=norm, cmap="turbo")
    figure.colorbar(image, ax=panels, label="connection length (m)", extend="both")
    return figure


def _panels(region: Region, angles: np.ndarray) -> tuple[Figure, list[Any]]:
    """Each with the outline of the free region."""
    width, height = np.ptp(region.wall.box, axis=0)
    size = 1.6 + len(angles) * np.clip(5.5 * width / height, 3, 7), 6.2
    figure = Figure(figsize=size, layout="compressed", dpi=150)
    panels = list(figure.subplots(1, len(angles), sharex=True, sharey=True, squeeze=False)[0])
    for panel, angle in zip(panels, angles, strict=True):
        for ring in shapely.get_rings(shapely.get_parts(region.wall.section(angle))):
            panel.plot(*ring.xy, color="0.3", lw=0.8, zorder=3)
        panel.set(aspect="equal", xlabel="R (m)", title=f"at {np.degrees(angle):.3g}°")
    panels[0].set_ylabel("Z (m)")
    return figure, panels


def _add_punctures(
    panels: list[Any], device: "Device", region: Region, angles: np.ndarray, colour: str
) -> None:
    """The lines start between the axis and the wall, and most of them near the edge."""
    axis = np.append(device.axis(np.zeros(1))[0], 0)
    reach = np.ptp(region.wall.box, axis=0).max()
    rays = reach * np.array([[1.0, 0, 0], [0, 1, 0], [0, -1, 0]])
    rays *= region.wall.crossing(axis, axis + rays)[0].clip(0, 1)[:, None]
    shares = np.sqrt((np.arange(LINES) + 0.5) / LINES)
    starts = axis + shares[:, None] * rays[np.arange(LINES) % len(rays)]
    for panel, places in zip(panels, punctures(region, starts, angles, RETURNS), strict=True):
        panel.plot(*places.T, ".", color=colour, ms=0.8, mew=0, rasterized=True)
