"""The load on each plate of a device in 3D, and on each of a tokamak's targets."""

from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy
import shapely

from apfem.devices.strikes import parts_of
from apfem.devices.targets import LEAST_SHARE, REST, Columns, Target
from apfem.geometry.contour_mesh import ContourMesh

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

PLATE = "plate"  # the column that numbers the plates, with 0 for the vessel
FRONT = "front"  # the column that is 0 on the sides, back and ends of a plate
LINE = "line"  # the column that is the same at both ends of a line
FIGURES = "power", "peak", "wetted_area", "peak_phi", "edge_power", "edge_peak"
EVENNESS = 0.5  # the scatter over that of random lines. Other seeds give 0.1 to 0.7.
CELLS = 40  # across the vessel, of the mesh by which its wall is shared out


class Outline(NamedTuple):
    """Points round a tokamak's wall, and the target that each belongs to."""

    points: np.ndarray
    names: np.ndarray
    main: set[str]

    @classmethod
    def of(cls, equilibrium: "Equilibrium", wall: np.ndarray) -> "Outline":
        """As without coils, so that the targets are those of the scheme `surfaces`."""
        spacing = np.ptp(wall, axis=0).max() / CELLS
        mesh = equilibrium.mesh(spacing, 1e-2, wall, MPI.COMM_SELF)
        assert isinstance(mesh, ContourMesh)
        surface = mesh.contours.surface
        centres = surface.nodes[surface.rim].mean(axis=1)
        ring = shapely.orient_polygons(mesh.recipe.polygon).exterior
        centres = centres[np.argsort(shapely.line_locate_point(ring, shapely.points(centres)))]
        names = np.full(len(centres), REST, dtype=object)
        parts = list(parts_of(mesh, centres))
        for part in reversed(parts):
            names[part.rows] = part.name
        return cls(centres, names, {part.name for part in parts if part.is_main})


def targets_on(
    wall: Columns, plates: list[str], outline: Outline | None, periods: int
) -> dict[str, Target]:
    """`wall` is the side's profile, over one period. Every plate is listed, even a cold one."""
    numbers = np.rint(wall[PLATE]).astype(int)
    names = np.array([REST, *plates], dtype=object)[numbers]
    listed = set(plates)
    if outline:
        _, nearest = scipy.spatial.KDTree(outline.points).query(np.c_[wall["R"], wall["Z"]])
        names = np.where(numbers == 0, outline.names[nearest], names)
        listed |= outline.main
    least = LEAST_SHARE * periods * np.abs(wall["area"] * wall["flux"]).sum()
    for name in set(names) - listed:
        if abs(periods * wall["area"][names == name] @ wall["flux"][names == name]) > least:
            listed.add(name)
    return {name: _target(wall, names == name, periods) for name in sorted(listed)}


def _target(wall: Columns, is_on: np.ndarray, periods: int) -> Target:
    """Its peak is that of its front. On an edge, the load depends on how that is rounded."""
    profile = {key: column[is_on] for key, column in wall.items()}
    powers = periods * profile["area"] * profile["flux"]
    power = float(powers.sum())
    if not power:
        return Target({}, dict.fromkeys(FIGURES, 0.0))
    is_front = profile[FRONT] > 0
    loads = np.sign(power) * profile["flux"]
    on_front, on_edges = (np.sign(power) * loads[x].max(initial=0) for x in (is_front, ~is_front))
    peak = float(on_front or on_edges)
    figures = {"power": power, "peak": peak, "wetted_area": power / peak}
    figures["peak_phi"] = float(profile["phi"].max())
    figures |= {"edge_power": float(powers[~is_front].sum()), "edge_peak": float(on_edges)}
    return Target(profile, figures, {"power": periods * _scatter(wall, is_on)})


def _scatter(wall: Columns, is_on: np.ndarray) -> float:
    """Of a target's power, from what it would be if each line were drawn at random."""
    powers = np.abs(wall["area"] * wall["flux"])
    share = powers[is_on].sum() / powers.sum()
    _, lines = np.unique(wall[LINE], return_inverse=True)
    return EVENNESS * float(np.linalg.norm(np.bincount(lines, powers * (is_on - share))))
