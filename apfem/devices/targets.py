"""The load on each target of a tokamak's wall."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from apfem.devices.strikes import Strike, parts_of
from apfem.errors import AccuracyWarning
from apfem.geometry.contour_mesh import SIDE, ContourMesh
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root

LEAST_SHARE = 1e-3  # of the power, for a target to be listed that is not a main one
THINNEST = 1 / 15  # of `layer`, down to which a width is resolved

REST = "rest"

type Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Target:
    """`profile` has its facets, by their `distance` from the strike point, positive outwards.

    `scatter` has the standard deviations of figures, from the chance in where lines lie.
    """

    profile: Columns
    figures: dict[str, float]
    scatter: dict[str, float] = field(default_factory=dict)


def find_targets(solution: Solution) -> dict[str, Target]:
    mesh = solution.domain
    wall = solution.side(SIDE)
    assert isinstance(mesh, ContourMesh)
    targets = on_root(mesh.comm, lambda: _targets(mesh, wall))
    layer = mesh.recipe.layer * mesh.recipe.scale
    if not targets:
        return targets
    width = on_root(mesh.comm, lambda: _flux_width(mesh, wall))
    if width < THINNEST * layer:
        warnings.warn(
            f"mesh.layer: the load on the wall is at most {width:.2g} wide in psi_norm, which a "
            f"layer of {layer:g} does not resolve. Its peak and width may be far off: lower "
            "mesh.layer",
            AccuracyWarning,
            stacklevel=3,
        )
    return targets


def figures_of(targets: dict[str, Target]) -> dict[str, dict[str, float]]:
    return {name: target.figures for name, target in targets.items()}


def _targets(mesh: ContourMesh, wall: Columns) -> dict[str, Target]:
    if np.sum(wall["R"] * (np.roll(wall["Z"], -1) - np.roll(wall["Z"], 1))) < 0:
        wall = {key: column[::-1] for key, column in wall.items()}  # so that it runs anticlockwise
    least = LEAST_SHARE * np.abs(wall["area"] * wall["flux"]).sum()
    is_left = np.ones(len(wall["R"]), dtype=bool)
    found = dict[str, Target]()
    for part in parts_of(mesh, np.c_[wall["R"], wall["Z"]]):
        rows = part.rows[is_left[part.rows]]
        power = abs(wall["area"][rows] @ wall["flux"][rows])
        if power > (0 if part.is_main else least):
            found[part.name] = _measured(mesh, wall, rows, part.strike)
            is_left[rows] = False
    found = dict(sorted(found.items()))
    if abs(wall["area"][is_left] @ wall["flux"][is_left]) > least:
        found[REST] = _measured(mesh, wall, np.flatnonzero(is_left), None)
    return found


def _load(facets: Columns) -> tuple[dict[str, float], int]:
    """With the row of its peak."""
    power = facets["area"] @ facets["flux"]
    peak = int(np.argmax(facets["flux"] * np.sign(power)))
    figures = {"power": power, "peak": facets["flux"][peak], "peak_phi": facets["phi"].max()}
    figures |= {"R": facets["R"][peak], "Z": facets["Z"][peak]}
    return {key: float(x) for key, x in figures.items()}, peak


def _measured(mesh: ContourMesh, wall: Columns, rows: np.ndarray, strike: Strike | None) -> Target:
    """A width is an integral over its peak. Only a strike point has widths, and a profile."""
    if strike is None:
        return Target({}, _load({key: column[rows] for key, column in wall.items()})[0])
    lengths = wall["area"] / (2 * np.pi * wall["R"] + 1e-300)
    along = np.cumsum(lengths) - lengths / 2
    half = lengths.sum() / 2
    distance = strike.sense * (along - along[strike.first]) + lengths[strike.first] / 2
    distance = (distance + half) % (2 * half) - half
    rows = rows[np.argsort(distance[rows])]
    profile = {key: column[rows] for key, column in (wall | {"distance": distance}).items()}
    figures, peak = _load(profile)
    figures["width"] = float(profile["flux"] @ lengths[rows] / figures["peak"])
    figures["width_midplane"] = _flux_width(mesh, profile) / _slope_at_midplane(mesh)
    figures["peak_distance"] = float(profile["distance"][peak])
    figures["R"], figures["Z"] = strike.point.tolist()
    return Target(profile, figures)


def _flux_width(mesh: ContourMesh, facets: Columns) -> float:
    """From the power between one level and the next, whatever the wall's angle."""
    levels = mesh.contours.levels
    power = facets["area"] * facets["flux"]
    bands = np.searchsorted(levels, facets["psi_norm"]).clip(1, len(levels) - 1) - 1
    in_bands = np.abs(np.bincount(bands, power, len(levels) - 1))
    return float(in_bands.sum() / (in_bands / np.diff(levels)).max())


def _slope_at_midplane(mesh: ContourMesh) -> float:
    """∂ψ/∂R just inside the last closed surface, outwards from the magnetic axis."""
    recipe = mesh.recipe
    ray = np.linspace(recipe.centre, [recipe.polygon.bounds[2], recipe.centre[1]], 2000)
    is_outside = np.r_[recipe.function(ray[:-1]) >= mesh.contours.edge, True]
    return float(recipe.function(ray[[is_outside.argmax() - 1]], 0)[0])
