"""A tokamak's field from a G-EQDSK file, smooth between the points of its flux table."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from scipy.constants import mu_0
from scipy.interpolate import CubicSpline, RectBivariateSpline

from apfem.errors import InputError, OptionWarning
from apfem.geometry.domain import Domain, Expr
from apfem.io.geqdsk import read_geqdsk
from apfem.model.sampled import Sampled


class Equilibrium:
    """A tokamak's field from a G-EQDSK file: B = ∇ψ × ∇φ + F(ψ) ∇φ, up to conventions.

    Args:
        path: The file, with lengths in m.

    Attributes:
        notes: What had to be assumed of the file's conventions.
        outline: Rows of (R, Z) round the plasma, if the file has them.

    Examples:
        >>> equilibrium = apfem.Equilibrium(apfem.examples.case("tokamak").with_suffix(".geqdsk"))
        >>> axes = {"R": apfem.Axis(2.5, 3.5, 8), "Z": apfem.Axis(-0.5, 0.5, 8)}
        >>> core = apfem.Grid(axes, axisymmetric=True)
        >>> problem = apfem.Problem(core, direction=equilibrium.direction(core))
        >>> round(fem.assemble_scalar(fem.form(equilibrium.psi_norm(core) * core.dx)), 2)
        2.37
    """

    def __init__(self, path: str | Path) -> None:
        self.name = Path(path).name
        file, self.notes = read_geqdsk(Path(path))
        R = file.rleft + np.linspace(0, file.rdim, file.nx)
        Z = file.zmid + np.linspace(-0.5, 0.5, file.ny) * file.zdim
        self._box = np.array([[R[0], Z[0]], [R[-1], Z[-1]]])
        self._psi = RectBivariateSpline(R, Z, file.psi, kx=5, ky=5)
        self._F = CubicSpline(np.linspace(0, 1, file.nx), file.fpol)
        self.outline = np.c_[file.rbdry, file.zbdry] if file.nbdry > 3 else None
        self._axis, self._edge = self._flux_limits(file)
        self._factor = self._poloidal_factor(file.cpasma)
        if file.bcentr * file.fpol[-1] < 0:
            self.notes.append("bcentr and F disagree in sign, and F was used")

    def direction(self, domain: Domain) -> list[Expr]:
        """B on an (R, Z) section, with the toroidal part out of the plane, or in 3D."""
        for note in self.notes:
            warnings.warn(f"{self.name}: {note}", OptionWarning, stacklevel=2)
        at = _cylindrical(domain)
        B_R, B_Z, B_phi = (Sampled(domain, at, partial(self._R_times_B, i)) for i in range(3))
        if len(domain.position) == 2:
            return [B_R, B_Z, -B_phi]  # R × Z points against φ
        X, Y, _ = domain.position
        return [B_R * X - B_phi * Y, B_R * Y + B_phi * X, B_Z * at[0]]

    def psi_norm(self, domain: Domain) -> Expr:
        """0 on the magnetic axis, and 1 at the edge of the plasma."""
        return Sampled(domain, _cylindrical(domain), self._normalised, is_smooth=True)

    def normalised_flux(self, points: np.ndarray) -> np.ndarray:
        """`psi_norm` at rows of (R, Z)."""
        return self._normalised(points)

    def _normalised(self, points: np.ndarray, *by: int) -> np.ndarray:
        flux = self._flux(points, dx=by.count(0), dy=by.count(1))
        return (flux if by else flux - self._axis) / (self._edge - self._axis)

    def _R_times_B(self, component: int, points: np.ndarray) -> np.ndarray:
        if component == 2:
            return self._F(self.normalised_flux(points).clip(0, 1))
        slope = self._flux(points, dx=component, dy=1 - component)
        return self._factor * slope * (1 if component else -1)

    def _flux(self, points: np.ndarray, **derivatives: int) -> np.ndarray:
        outside = np.abs(points - points.clip(*self._box)) > 1e-6 * np.ptp(self._box, axis=0)
        if outside.any():
            (R0, Z0), (R1, Z1), (R, Z) = *self._box, points[outside.any(axis=1)][0]
            raise InputError(
                f"field.geqdsk: {self.name} does not cover R = {R:g}, Z = {Z:g}; it has R from "
                f"{R0:g} to {R1:g}, and Z from {Z0:g} to {Z1:g}"
            )
        return self._psi.ev(*points.T, **derivatives)

    def _flux_limits(self, file: Any) -> tuple[float, float]:
        """The flux on the axis and at the edge: the header's, unless the table contradicts it."""
        stated = np.array([file.simagx, file.sibdry])
        edge = file.sibdry if self.outline is None else np.median(self._psi.ev(*self.outline.T))
        found = np.array([self._psi.ev(file.rmagx, file.zmagx), edge])
        if found[0] == found[1]:
            raise InputError(f"{self.name}: its flux is the same on the axis and at the edge")
        if np.abs(stated - found).max() <= 0.05 * np.ptp(found):
            return file.simagx, file.sibdry
        self.notes.append(
            f"its header gives the flux on the axis and edge as {stated[0]:g} and {stated[1]:g}, "
            f"but its table has {found[0]:g} and {found[1]:g}, which were used"
        )
        return found[0], found[1]

    def _poloidal_factor(self, current: float) -> float:
        """The sign and the 2π that make the poloidal field obey Ampère's law."""
        sign = -np.sign((self._edge - self._axis) * (current or 1))
        if self.outline is None or not current:
            self.notes.append(
                "it has no outline or no current, so its flux was taken as per radian"
            )
            return sign
        ring = np.vstack([self.outline, self.outline[:1]])
        (R, Z), (dR, dZ) = (ring[1:] + ring[:-1]).T / 2, np.diff(ring, axis=0).T
        circulation = np.sum((self._psi.ev(R, Z, dx=1) * dZ - self._psi.ev(R, Z, dy=1) * dR) / R)
        ratio = abs(circulation / (mu_0 * current))
        if abs(ratio / (2 * np.pi) - 1) < 0.3:
            self.notes.append(
                "by Ampère's law its flux carries a factor 2π (2 pi), which was divided out"
            )
            return sign / (2 * np.pi)
        if abs(ratio - 1) > 0.3:
            self.notes.append(
                f"its flux implies {ratio:.3g} times its plasma current; it was taken as per radian"
            )
        return sign


def _cylindrical(domain: Domain) -> list[Expr]:
    *plane, Z = domain.position
    return [plane[0] if len(plane) == 1 else ufl.sqrt(plane[0] ** 2 + plane[1] ** 2), Z]
