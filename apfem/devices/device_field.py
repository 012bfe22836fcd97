"""The field of a stellarator or a perturbed tokamak, from coils, an `mgrid` and an equilibrium."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from apfem.devices.biot_savart import Coils
from apfem.devices.coil_table import coil_table
from apfem.devices.mgrid_table import MgridField
from apfem.errors import AccuracyWarning, InputError, OptionWarning, under
from apfem.io.coils import read_coils
from apfem.io.mgrid import read_mgrid
from apfem.runtime.parallel import sharing_errors
from apfem.tracing.field import SplineField
from apfem.tracing.local_field import AtPoints

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

SAMPLES = 20_000  # points in the box, for the checks
DIRECT_SAMPLES = 500  # of those inside the wall, for the checks by Biot and Savart
# The most that the coils' field may change in a period, over the whole field. Weak coils may change
# by ten times this much of their own. A file of five digits rounds by about 4e-5.
APERIODIC = 1e-4
WEAKEST = 1e-4  # toroidal field, over the typical size of B
LARGEST_ERROR = 2e-3  # of a table, on average, that passes without a warning


@dataclass(frozen=True)
class DeviceField:
    """`spline` gives (R B_R, R B_Z, B_φ), and repeats `periods` times round the torus."""

    spline: SplineField
    periods: int

    def at(self, points: ArrayLike) -> np.ndarray:
        """[B_X, B_Y, B_Z] in T, at rows of (X, Y, Z) inside the wall."""
        X, Y, Z = np.moveaxis(np.asarray(points, dtype=float), -1, 0)
        angle = np.arctan2(Y, X)
        cylindrical = np.stack([np.hypot(X, Y), Z, angle], axis=-1)
        B_R, B_Z, B_phi = np.moveaxis(_field(self.spline, cylindrical), -1, 0)
        B_X = B_R * np.cos(angle) - B_phi * np.sin(angle)
        B_Y = B_R * np.sin(angle) + B_phi * np.cos(angle)
        return np.stack([B_X, B_Y, B_Z], axis=-1)


def device_field(
    box: ArrayLike,
    comm: MPI.Comm,
    *,
    coils: Sequence[str | Path] = (),
    mgrid: str | Path | None = None,
    currents: ArrayLike | None = None,
    equilibrium: "Equilibrium | None" = None,
    periods: int | None = None,
    needed: AtPoints | None = None,
) -> DeviceField:
    """The sum of the fields that are given. Every rank calls it, and holds the whole field.

    Args:
        box: [[R0, Z0], [R1, Z1]], the extent of the wall.
        comm: The ranks that share the work.
        coils: Files in the format of MAKEGRID or GPEC.
        mgrid: A file of MAKEGRID's, in the place of `coils`.
        currents: One for each group or GPEC coil, file after file. The default is 1.
        equilibrium: A tokamak's own field.
        periods: By default the most that all the files state, or 1.
        needed: Which rows of (R, Z, angle) are inside the wall, at any angle from 0 to 2π. The
            field is checked there, and resolved there. By default it is the whole box.
    """
    box = np.array(box, dtype=float)
    needed = needed or (lambda points: np.ones(len(points), dtype=bool))
    if coils and mgrid:
        raise InputError("field.mgrid: it takes the place of field.coils, so give only one of them")
    if periods is not None and (periods < 1 or periods != int(periods)):
        raise InputError(f"mesh.periods: it must be a positive whole number, not {periods}")
    inside = _points_inside(box, needed)
    few = inside[:DIRECT_SAMPLES]
    own = equilibrium.spline(box) if equilibrium else None
    if not (coils or mgrid):
        if own is None:
            raise InputError("field.coils: a device needs it, or field.mgrid, or field.geqdsk")
        if currents is not None:
            raise InputError("field.currents: there is no field.coils or field.mgrid to carry them")
        _require_toroidal_field(own, inside, "field.geqdsk")
        return DeviceField(own, int(periods or 1))

    if mgrid:
        file, stated = _read_mgrid(Path(mgrid), currents, box, needed, comm)
        source: AtPoints = file.interpolant
    else:
        filaments, stated = _read_coils(coils, currents, comm)
        source = filaments.flux_densities
    periods = int(periods or stated)
    B = _field(source, few)
    strength = _typical(B + _field(own, few) if own else B)
    _require_periods(source, periods, few, strength)
    table = file.table() if mgrid else coil_table(filaments, box, periods, inside, comm)
    spline = own + table if own else table
    key = "field.mgrid" if mgrid else "field.coils"
    _require_toroidal_field(spline, inside, key)
    _warn_of_errors((_field(table, few) - B) / strength, few, key)
    return DeviceField(spline, periods)


def _points_inside(box: np.ndarray, needed: AtPoints) -> np.ndarray:
    """The same on every rank and in every run."""
    if not (np.isfinite(box).all() and (box[0] < box[1]).all() and box[0, 0] > 0):
        raise InputError("mesh.wall: it must enclose an area, and lie at R > 0")
    points = np.random.default_rng(0).uniform([*box[0], 0], [*box[1], 2 * np.pi], (SAMPLES, 3))
    inside = points[needed(points)]
    if len(inside) < 2:
        raise InputError("mesh.wall: it encloses almost nothing")
    return inside


def _read_coils(
    paths: Sequence[str | Path], currents: ArrayLike | None, comm: MPI.Comm
) -> tuple[Coils, int]:
    with sharing_errors(comm), under("field.coils"):
        files = [read_coils(Path(path)) for path in paths]
    coils = []
    groups = 0
    for file in files:
        coils += [coil._replace(group=groups + coil.group) for coil in file.coils]
        groups += file.groups
    counts = [(Path(path).name, file.groups) for path, file in zip(paths, files, strict=True)]
    return Coils(coils, _currents(currents, counts)), math.gcd(*(file.periods for file in files))


def _read_mgrid(
    path: Path, currents: ArrayLike | None, box: np.ndarray, needed: AtPoints, comm: MPI.Comm
) -> tuple[MgridField, int]:
    with sharing_errors(comm), under("field.mgrid"):
        file = read_mgrid(path)
    if np.abs(box - box.clip(*file.box)).max() > 1e-6 * np.ptp(file.box, axis=0).max():
        extent = "R from {:g} to {:g}, and Z from {:g} to {:g}".format
        raise InputError(
            f"field.mgrid: the wall reaches outside {path.name}. The wall has "
            f"{extent(*box.T.flat)}; the file has {extent(*file.box.T.flat)}"
        )
    if currents is None and file.is_scaled:
        message = f"field.currents: {path.name} is scaled, so without them each group carries 1 A"
        warnings.warn(message, OptionWarning, stacklevel=3)
    factors = _currents(currents, [(path.name, file.groups)])
    field = MgridField(file, factors, box, needed, comm)
    if (share := field.coarseness()) > LARGEST_ERROR:
        message = (
            f"field.mgrid: {path.name} is so coarse that the field between its points may be "
            f"{share:.1%} off, which moves islands. The estimated error does not cover that"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return field, file.periods


def _currents(given: ArrayLike | None, counts: list[tuple[str, int]]) -> np.ndarray:
    """`counts` has each file's name, and its number of groups."""
    total = sum(count for _, count in counts)
    currents = np.ones(total) if given is None else np.array(given, dtype=float).ravel()
    if len(currents) != total:
        wanted = " and ".join(f"{count} for {name}" for name, count in counts)
        raise InputError(
            f"field.currents: it has {len(currents)} values, but needs {wanted}: one to a group "
            "of a MAKEGRID or mgrid file, and one to a coil of a GPEC file"
        )
    if not np.isfinite(currents).all():
        raise InputError("field.currents: they must be finite")
    return currents


def _require_periods(source: AtPoints, periods: int, points: np.ndarray, strength: float) -> None:
    """`strength` is the typical size of the whole field."""
    B = _field(source, points)
    change = _field(source, points + np.array([0, 0, 2 * np.pi / periods])) - B
    if _typical(change) > APERIODIC * min(strength, 10 * _typical(B)):
        raise InputError(
            f"mesh.periods: with these currents the field does not have {periods} periods: the "
            f"coils' field changes by {_typical(change) / _typical(B):.2%} from one to the next. "
            "Check field.currents, and that the wall lies within the coils, which are read in m. "
            "Or give fewer periods, such as 1"
        )


def _require_toroidal_field(spline: SplineField, inside: np.ndarray, key: str) -> None:
    B = _field(spline, inside)
    toroidal = B[:, 2] * np.sign(np.median(B[:, 2]))
    if toroidal.min() > WEAKEST * _typical(B):
        return
    fault = "reverses" if toroidal.min() < -WEAKEST * _typical(B) else "vanishes"
    R, Z, angle = inside[toroidal.argmin()]
    advice = "" if key == "field.geqdsk" else "; check field.currents, and that no coil is inside"
    raise InputError(
        f"{key}: the toroidal field {fault} inside the wall, as at R = {R:.3g}, Z = {Z:.3g} and "
        f"the angle {angle:.3g}, so lines cannot be followed round the torus{advice}"
    )


def _warn_of_errors(errors: np.ndarray, points: np.ndarray, key: str) -> None:
    if _typical(errors) > LARGEST_ERROR:
        R, Z, _ = points[np.linalg.norm(errors, axis=1).argmax()]
        cause = ", or the file too coarse" if key == "field.mgrid" else ""
        warnings.warn(
            f"{key}: the table of the field is off by {_typical(errors):.2%} inside the wall, and "
            f"most near R = {R:.3g}, Z = {Z:.3g}. A coil may be too near the wall{cause}",
            AccuracyWarning,
            stacklevel=3,
        )


def _field(flux_densities: AtPoints, points: np.ndarray) -> np.ndarray:
    """(B_R, B_Z, B_φ)."""
    B = flux_densities(points)
    B[..., :2] /= points[..., :1]
    return B


def _typical(vectors: np.ndarray) -> float:
    """Their mean length, which the few points beside a coil hardly change."""
    return float(np.linalg.norm(vectors, axis=1).mean())
