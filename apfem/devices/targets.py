"""Share a tokamak's wall among the points that separatrices strike, and measure each one's load."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from apfem.errors import AccuracyWarning
from apfem.geometry.contour_mesh import SIDE, ContourMesh
from apfem.geometry.contours import REACH
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root

LEAST_SHARE = 1e-3  # of the power, for a target to be listed
THINNEST = 1 / 15  # of `layer`, down to which a width is resolved

type Columns = dict[str, np.ndarray]


class Strike(NamedTuple):
    """The facet just outside a separatrix, which lies after the point if `sense` is 1."""

    row: int
    sense: int
    level: float
    point: np.ndarray


@dataclass(frozen=True)
class Target:
    """`profile` has its facets, with the `distance` from the strike point, positive outwards."""

    profile: Columns
    figures: dict[str, float]


def find_targets(solution: Solution) -> dict[str, Target]:
    mesh, wall = solution.domain, solution.side(SIDE)
    assert isinstance(mesh, ContourMesh)
    targets = on_root(mesh.comm, lambda: _targets(mesh, wall))
    layer = mesh.recipe.layer * mesh.recipe.scale
    if (
        targets
        and (width := on_root(mesh.comm, lambda: _flux_width(mesh, wall))) < THINNEST * layer
    ):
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
    strikes, psi = _strikes(mesh, wall), wall["psi_norm"]
    ends = []
    for strike, following in zip(strikes, [*strikes[1:], *strikes[:1]], strict=True):
        between = _rows(strike.row, following.row, len(psi))
        ends.append(between[np.abs(psi[between] - strike.level).argmax()] + 1)
    total, found = np.abs(wall["area"] * wall["flux"]).sum(), dict[str, Target]()
    for i in sorted(range(len(strikes)), key=lambda i: strikes[i].level):
        rows = _rows(ends[i - 1], ends[i], len(psi))
        if abs(wall["area"][rows] @ wall["flux"][rows]) > LEAST_SHARE * total:
            name = _name(mesh, wall, strikes[i], strikes)
            count = sum(other.startswith(name) for other in found)
            name += f"_{count + 1}" * bool(count)
            found[name] = _measured(mesh, wall, rows, strikes[i])
    return dict(sorted(found.items()))


def _rows(start: int, end: int, count: int) -> np.ndarray:
    return (start + np.arange((end - start - 1) % count + 1)) % count


def _strikes(mesh: ContourMesh, wall: Columns) -> list[Strike]:
    """In order along the wall. A second separatrix that lands beside the first adds no target."""
    surface, psi = mesh.contours.surface, wall["psi_norm"]
    centres = surface.nodes[surface.rim].mean(axis=1)
    facets = surface.rim[KDTree(centres).query(np.c_[wall["R"], wall["Z"]])[1]]
    found = [
        Strike(row, 1 if node in facets[row - 1] else -1, level, surface.nodes[node])
        for row, end in np.argwhere(np.isin(facets, mesh.contours.landings))
        for node in [facets[row, end]]
        if (level := surface.values[node]) < surface.values[facets[row, 1 - end]]
    ]

    def is_beside_another(i: int) -> bool:
        outer, inner = found[i], found[(i - found[i].sense) % len(found)]
        first, second = (inner, outer) if outer.sense > 0 else (outer, inner)
        between = _rows(first.row, second.row, len(psi))[1:]
        is_slope = ((psi[between] >= inner.level) & (psi[between] <= outer.level)).all()
        return bool(is_slope and inner.level < outer.level and inner.sense == outer.sense)

    # A corner that stands out into a separatrix's own layer is a part of that target.
    is_dry = np.abs(psi - mesh.contours.edge) > REACH * mesh.recipe.layer
    stretch = np.cumsum(is_dry) % max(is_dry.sum(), 1)
    is_struck = np.isin(facets, mesh.contours.strikes).any(axis=1)
    found = [x for x in found if is_struck[x.row] or stretch[x.row] not in stretch[is_struck]]
    return [strike for i, strike in enumerate(found) if not is_beside_another(i)]


def _name(mesh: ContourMesh, wall: Columns, strike: Strike, strikes: list[Strike]) -> str:
    """A limiter has a target to each side of the point where it touches."""
    if sum(np.array_equal(other.point, strike.point) for other in strikes) > 1:
        dR, dZ = np.array([wall["R"][strike.row], wall["Z"][strike.row]]) - strike.point
        sides = ("inner", "outer") if abs(dR) > abs(dZ) else ("lower", "upper")
        return "limiter_" + sides[int(max(dR, dZ, key=abs) > 0)]
    is_upper = strike.point[1] > mesh.recipe.centre[1]
    is_outer = (strike.sense > 0) != is_upper
    return f"{'upper' if is_upper else 'lower'}_{'outer' if is_outer else 'inner'}"


def _measured(mesh: ContourMesh, wall: Columns, rows: np.ndarray, strike: Strike) -> Target:
    """A width is an integral over its peak."""
    profile = {key: column[rows] for key, column in wall.items()}
    flux, power = profile["flux"], profile["area"] * profile["flux"]
    lengths = profile["area"] / (2 * np.pi * profile["R"] + 1e-300)
    at_strike = lengths[: np.argmax(rows == strike.row) + (strike.sense < 0)].sum()
    profile["distance"] = strike.sense * (np.cumsum(lengths) - lengths / 2 - at_strike)
    peak = np.argmax(flux * np.sign(power.sum()))
    figures = {
        "power": power.sum(),
        "peak": flux[peak],
        "width": flux @ lengths / flux[peak],
        "width_midplane": _flux_width(mesh, profile) / _slope_at_midplane(mesh),
        "peak_distance": profile["distance"][peak],
        "peak_phi": profile["phi"].max(),
        "R": strike.point[0],
        "Z": strike.point[1],
    }
    return Target(profile, {key: float(x) for key, x in figures.items()})


def _flux_width(mesh: ContourMesh, facets: Columns) -> float:
    """From the power between one level and the next, whatever the wall's angle."""
    levels, power = mesh.contours.levels, facets["area"] * facets["flux"]
    bands = np.searchsorted(levels, facets["psi_norm"]).clip(1, len(levels) - 1) - 1
    in_bands = np.abs(np.bincount(bands, power, len(levels) - 1))
    return float(in_bands.sum() / (in_bands / np.diff(levels)).max())


def _slope_at_midplane(mesh: ContourMesh) -> float:
    """∂ψ/∂R just inside the last closed surface, outwards from the magnetic axis."""
    recipe = mesh.recipe
    ray = np.linspace(recipe.centre, [recipe.polygon.bounds[2], recipe.centre[1]], 2000)
    is_outside = np.r_[recipe.function(ray[:-1]) >= mesh.contours.edge, True]
    return float(recipe.function(ray[[is_outside.argmax() - 1]], 0)[0])
