"""The load on each plate of a device in 3D, and on each of a tokamak's targets."""

from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from mpi4py import MPI

import numpy as np
import scipy

from apfem.devices.eich import fit_round_torus, parallel_flux
from apfem.devices.midplane import Midplane
from apfem.devices.strikes import Part, centres_of, parts_of
from apfem.devices.targets import REST, Columns, Target, is_loaded, peak_of
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.slicing import Smooth

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

PLATE = "plate"  # the column that numbers the plates, with 0 for the vessel
FRONT = "front"  # the column that is 0 on the sides, back and ends of a plate
LINE = "line"  # the column that is the same at both ends of a line
EVENNESS = 0.5  # the scatter over that of random lines. Other seeds give 0.1 to 0.7.
CELLS = 40  # across the vessel, of the mesh by which its wall is shared out


class Outline(NamedTuple):
    """Points round a tokamak's wall, and the target that each belongs to."""

    points: np.ndarray
    names: np.ndarray
    struck: dict[str, Part]
    flux: Smooth
    midplane: Midplane

    @classmethod
    def of(cls, equilibrium: "Equilibrium", wall: np.ndarray) -> "Outline":
        """As without coils, so that the targets are those of the scheme `surfaces`."""
        spacing = np.ptp(wall, axis=0).max() / CELLS
        mesh = equilibrium.mesh(spacing, 1e-2, wall, MPI.COMM_SELF)
        assert isinstance(mesh, ContourMesh)
        centres = centres_of(mesh)
        names = np.full(len(centres), REST, dtype=object)
        parts = list(parts_of(mesh, centres))
        for part in reversed(parts):
            names[part.rows] = part.name
        struck = {part.name: part for part in parts if part.strike}
        return cls(centres, names, struck, mesh.recipe.function, Midplane.of(mesh))


class Layout:
    """What the geometry alone says of the pieces of a wall's profile, which covers one period."""

    def __init__(
        self, wall: Columns, plates: list[str], outline: Outline | None, periods: int
    ) -> None:
        self._outline = outline
        self._periods = periods
        self._lines = np.unique(wall[LINE], return_inverse=True)[1]
        self._always_listed = set(plates)
        numbers = np.rint(wall[PLATE]).astype(int)
        names = np.array([REST, *plates], dtype=object)[numbers]
        if outline:
            points = np.c_[wall["R"], wall["Z"]]
            _, nearest = scipy.spatial.KDTree(outline.points).query(points)
            names = np.where(numbers == 0, outline.names[nearest], names)
            self._always_listed |= {name for name, x in outline.struck.items() if x.is_main}
            self._distances = outline.midplane.distance(outline.flux(points))
        self._rows = {name: np.flatnonzero(names == name) for name in set(names)}

    def targets(
        self, wall: Columns, names: Collection[str] | None, with_fit: bool
    ) -> dict[str, Target]:
        """Every plate is listed by default, even a cold one."""
        rows = dict(self._rows)
        nowhere = np.zeros(0, dtype=int)
        if names is None:
            loaded = {name for name in rows if is_loaded(wall, rows[name])}
            names = sorted(self._always_listed | loaded)
        else:
            others = [rows[name] for name in rows if name == REST or name not in names]
            rows[REST] = np.sort(np.concatenate([nowhere, *others]))
        return {name: self._target(wall, name, rows.get(name, nowhere), with_fit) for name in names}

    def _target(self, wall: Columns, name: str, rows: np.ndarray, with_fit: bool) -> Target:
        profile = {key: column[rows] for key, column in wall.items()}
        figures = _load(profile, self._periods)
        if not figures["power"]:
            return Target({}, figures)
        target = Target(profile, figures, {"power": self._periods * self._scatter(wall, rows)})
        part = self._outline.struck.get(name) if self._outline else None
        if not (self._outline and part and part.strike):
            return target
        distances = self._distances[rows]
        fluxes = parallel_flux(profile)
        tubes = profile["area"] * profile["incidence"]
        target = replace(target, upstream=_round_the_torus(distances, fluxes, tubes))
        if not with_fit:
            return target
        start = float(self._outline.midplane.distance(np.array(part.strike.psi_norm)))
        fit = fit_round_torus(distances, fluxes, tubes, start, part.is_limiter)
        return target.with_fit(fit, distances, fluxes)

    def _scatter(self, wall: Columns, rows: np.ndarray) -> float:
        """Of a target's power, from what it would be if each line were drawn at random."""
        powers = np.abs(wall["area"] * wall["flux"])
        deviations = -powers * powers[rows].sum() / powers.sum()
        deviations[rows] += powers[rows]
        return EVENNESS * float(np.linalg.norm(np.bincount(self._lines, deviations)))


def _round_the_torus(
    distances: np.ndarray, fluxes: np.ndarray, tubes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Means over bands of distance, each with as many pieces as there are bands."""
    rows = np.flatnonzero(np.isfinite(fluxes))
    if not len(rows):
        return None
    rows = rows[np.argsort(distances[rows])]
    bands = np.arange(len(rows)) // int(np.sqrt(len(rows)))
    shares = tubes[rows] / np.bincount(bands, tubes[rows])[bands]
    centres, means = (np.bincount(bands, shares * x[rows]) for x in (distances, fluxes))
    return np.r_[distances[rows[0]], centres, distances[rows[-1]]], np.pad(means, 1, mode="edge")


def _load(pieces: Columns, periods: int) -> dict[str, float]:
    """A peak is that of the front. On an edge, the load depends on how that is rounded."""
    is_front = pieces[FRONT] > 0
    areas = periods * pieces["area"]
    powers = areas * pieces["flux"]
    power = float(powers.sum())

    def peak(values: np.ndarray, total: float) -> float:
        return peak_of(values[is_front], total) or peak_of(values, total)

    figures = {"power": power, "peak": peak(pieces["flux"], power)}
    # Lines meet an edge head on, which would make all of a front seem grazed.
    sides = [{key: x[side] for key, x in pieces.items()} for side in (is_front, ~is_front)]
    figures["peak_parallel"] = peak_of(np.concatenate([parallel_flux(x) for x in sides]), power)
    figures["wetted_area"] = power / (figures["peak"] or 1)
    figures["peak_phi"] = float(pieces["phi"].max()) if power else 0.0
    figures["edge_power"] = float(powers[~is_front].sum())
    figures["edge_peak"] = peak_of(pieces["flux"][~is_front], power)
    if "energy" in pieces:
        figures["energy"] = float(areas @ pieces["energy"])
        figures["peak_energy"] = peak(pieces["energy"], figures["energy"])
    return figures
