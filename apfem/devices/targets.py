"""The load on each target of a tokamak's wall."""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from apfem.devices.eich import Fit, fit_to_facets, parallel_flux
from apfem.devices.midplane import Midplane
from apfem.devices.strikes import Part, Wall, centres_of, parts_of
from apfem.errors import AccuracyWarning
from apfem.geometry.contour_mesh import ContourMesh
from apfem.runtime.parallel import on_root

LEAST_SHARE = 1e-3  # of the power, for a target to be listed that is not a main one
THINNEST = 1 / 15  # of `layer`, down to which a width is resolved
GROSS_MISFIT = 0.25
MAIN_SHARE = 0.1  # of the power, for a target's misfit to be warned of

REST = "rest"

type Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Target:
    """`profile` has its facets, by their `distance` from the strike point, positive outwards.

    With a fit, it also has their `midplane_distance`, `parallel_flux` and `eich_fit`. `figures`
    go by dotted names. `scatter` has their standard deviations, from the chance in where lines lie.
    At a strike point, `upstream` is the parallel flux against rising distances at the midplane.
    """

    profile: Columns
    figures: dict[str, float]
    scatter: dict[str, float] = field(default_factory=dict)
    upstream: tuple[np.ndarray, np.ndarray] | None = None

    def with_fit(self, fit: Fit | None, distances: np.ndarray, fluxes: np.ndarray) -> "Target":
        if fit is None:
            return self
        columns = {"midplane_distance": distances, "parallel_flux": fluxes}
        columns["eich_fit"] = fit.function(distances)
        return replace(self, profile=self.profile | columns, figures=self.figures | fit.figures)


def find_targets(
    mesh: ContourMesh, wall: Columns, names: Collection[str] | None = None, with_fit: bool = True
) -> dict[str, Target]:
    """All ranks call this, and get the same.

    Args:
        mesh: The domain.
        wall: Its side's profile, on the first rank. It may have a column `energy`.
        names: The targets to list, however cold. The others count as `rest`. By default they
            are the main ones, and those that take a load.
        with_fit: Whether to fit Eich's function, and to warn of widths that mean little.
    """

    def layout() -> Layout:
        return mesh.kept("targets", lambda: Layout(mesh, wall))

    targets = on_root(mesh.comm, lambda: layout().targets(wall, names, with_fit))
    if not (with_fit and targets):
        return targets
    layer = mesh.recipe.layer * mesh.recipe.scale
    width = on_root(mesh.comm, lambda: layout().flux_width(wall))
    if 0 < width < THINNEST * layer:
        warnings.warn(
            f"mesh.layer: the load on the wall is at most {width:.2g} wide in psi_norm, which a "
            f"layer of {layer:g} does not resolve. Its peak and widths may be far off: lower "
            "mesh.layer",
            AccuracyWarning,
            stacklevel=3,
        )
    else:
        warn_of_misfits(targets)
    return targets


def part_names(mesh: ContourMesh) -> list[str]:
    """Of all targets but the rest, however cold."""
    parts = on_root(mesh.comm, lambda: list(parts_of(mesh, centres_of(mesh))))
    return sorted({part.name for part in parts})


def figures_of(targets: dict[str, Target]) -> dict[str, dict[str, Any]]:
    """As the summary has them, with a table for each dot in a figure's name."""
    found: dict[str, dict[str, Any]] = {name: {} for name in targets}
    for name, target in targets.items():
        for key, value in target.figures.items():
            group, _, last = key.rpartition(".")
            table = found[name].setdefault(group, {}) if group else found[name]
            table[last] = value
    return found


def warn_of_misfits(targets: dict[str, Target]) -> None:
    least = MAIN_SHARE * sum(abs(target.figures["power"]) for target in targets.values())
    for name, target in targets.items():
        misfit = target.figures.get("eich.misfit", 0)
        if misfit > GROSS_MISFIT and abs(target.figures["power"]) > least:
            warnings.warn(
                f"targets.{name}.eich: Eich's function misses the profile of the parallel flux by "
                f"{misfit:.0%}, so its lambda_q and S do not describe this load",
                AccuracyWarning,
                stacklevel=4,
            )


def is_loaded(wall: Columns, rows: np.ndarray, share: float = LEAST_SHARE) -> bool:
    """Whether these facets take over a share of the wall's power, or of its energy."""
    loads = (wall["area"] * wall[key] for key in ("flux", "energy") if key in wall)
    return any(abs(load[rows].sum()) > share * np.abs(load).sum() for load in loads)


def peak_of(values: np.ndarray, total: float) -> float:
    """The largest with the sign of their total. NaN is left out."""
    sign = np.sign(total)
    return float(sign * np.nanmax(sign * values, initial=0))


class Layout:
    """What the geometry alone says of the facets of a wall's profile, in anticlockwise order."""

    def __init__(self, mesh: ContourMesh, wall: Columns) -> None:
        R, Z = wall["R"], wall["Z"]
        is_clockwise = np.sum(R * (np.roll(Z, -1) - np.roll(Z, 1))) < 0
        self._order = slice(None, None, -1 if is_clockwise else 1)
        centres = np.c_[R, Z][self._order]
        self._parts = list(parts_of(mesh, centres))
        self._lengths = (wall["area"] / (2 * np.pi * R + 1e-300))[self._order]
        self._levels = mesh.contours.levels
        self._midplane = Midplane.of(mesh)
        starts = self._midplane.distance(Wall(mesh, centres).psi)
        self._spans = np.c_[starts, np.roll(starts, -1)]

    def targets(
        self, wall: Columns, names: Collection[str] | None, with_fit: bool
    ) -> dict[str, Target]:
        wall = {key: column[self._order] for key, column in wall.items()}
        is_left = np.ones(len(wall["R"]), dtype=bool)
        found = dict[str, Target]()
        for part in self._parts:
            rows = part.rows[is_left[part.rows]]
            share = 0 if part.is_main else LEAST_SHARE
            if is_loaded(wall, rows, share) if names is None else part.name in names:
                found[part.name] = self._measured(wall, part._replace(rows=rows), with_fit)
                is_left[rows] = False
        found = dict(sorted(found.items()))
        rest = Part(REST, np.flatnonzero(is_left))
        if names is not None or is_loaded(wall, rest.rows):
            found[REST] = self._measured(wall, rest, with_fit)
        if names is None:
            return found
        absent = self._measured(wall, Part("", rest.rows[:0]), with_fit)
        return {name: found.get(name, absent) for name in names}

    def flux_width(self, facets: Columns) -> float:
        """From the power between one level and the next, whatever the wall's angle."""
        levels = self._levels
        power = facets["area"] * facets["flux"]
        bands = np.searchsorted(levels, facets["psi_norm"]).clip(1, len(levels) - 1) - 1
        in_bands = np.abs(np.bincount(bands, power, len(levels) - 1))
        return float(in_bands.sum() / ((in_bands / np.diff(levels)).max() or 1))

    def _measured(self, wall: Columns, part: Part, with_fit: bool) -> Target:
        """A width is an integral over its peak. Only a strike point has widths, and a profile."""
        strike = part.strike
        if strike is None:
            facets = {key: column[part.rows] for key, column in wall.items()}
            place = {key: _at_peak(facets, key) for key in "RZ"}
            return Target({}, _load(facets) | place)
        lengths = self._lengths
        along = np.cumsum(lengths) - lengths / 2
        half = lengths.sum() / 2
        distance = strike.sense * (along - along[strike.first]) + lengths[strike.first] / 2
        distance = (distance + half) % (2 * half) - half
        rows = part.rows[np.argsort(distance[part.rows])]
        profile = {key: column[rows] for key, column in (wall | {"distance": distance}).items()}

        figures = _load(profile)
        figures["R"], figures["Z"] = strike.point.tolist()
        figures["width"] = float(profile["flux"] @ lengths[rows] / (figures["peak"] or 1))
        figures["width_midplane"] = self.flux_width(profile) / self._midplane.slope
        figures["peak_distance"] = _at_peak(profile, "distance")
        spans = self._spans[rows]
        fluxes = parallel_flux(profile)
        upstream = _round_strike_point(profile["distance"], spans, fluxes)
        target = Target(profile, figures, upstream=upstream)
        if not with_fit:
            return target
        start = float(self._midplane.distance(np.array(strike.psi_norm)))
        fit = fit_to_facets(spans, fluxes, start, part.is_limiter)
        return target.with_fit(fit, spans.mean(axis=1), fluxes)


def _round_strike_point(
    along: np.ndarray, spans: np.ndarray, fluxes: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """As far as the wall goes on crossing surfaces in one sense. The end facets count whole."""
    centres = spans.mean(axis=1)
    runs = np.cumsum(np.diff(centres, prepend=-np.inf) <= 0)
    rows = np.flatnonzero(np.isfinite(fluxes) & (runs == runs[np.abs(along).argmin()]))
    if not len(rows):
        return None
    distances = np.r_[spans[rows[0]].min(), centres[rows], spans[rows[-1]].max()]
    return distances, np.pad(fluxes[rows], 1, mode="edge")


def _load(facets: Columns) -> dict[str, float]:
    power = float(facets["area"] @ facets["flux"])
    figures = {"power": power, "peak": peak_of(facets["flux"], power)}
    figures["peak_parallel"] = peak_of(parallel_flux(facets), power)
    figures["peak_phi"] = float(max(facets["phi"], default=0))
    if "energy" in facets:
        figures["energy"] = float(facets["area"] @ facets["energy"])
        figures["peak_energy"] = peak_of(facets["energy"], figures["energy"])
    return figures


def _at_peak(facets: Columns, key: str) -> float:
    power = facets["area"] @ facets["flux"]
    return float(facets[key][np.argmax(facets["flux"] * np.sign(power))]) if power else 0.0
