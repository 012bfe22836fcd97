"""A tokamak's field from a G-EQDSK file, smooth between the points of its flux table."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
import ufl
from scipy.constants import mu_0
from scipy.interpolate import CubicSpline

from apfem.devices.flux_map import FluxMap
from apfem.errors import InputError, OptionWarning
from apfem.geometry.domain import Domain, Expr
from apfem.io.geqdsk import read_geqdsk
from apfem.model.sampled import Sampled

COCOS = [*range(1, 9), *range(11, 19)]


class Equilibrium:
    """A tokamak's field from a G-EQDSK file: B = ∇ψ × ∇φ + F(ψ) ∇φ, up to conventions.

    Args:
        path: The file, with lengths in m.
        cocos: The number of its conventions, after Sauter and Medvedev. Without it the toroidal
            angle runs anticlockwise seen from above, and Ampère's law settles the rest.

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

    def __init__(self, path: str | Path, cocos: int | None = None) -> None:
        if cocos is not None and (isinstance(cocos, bool) or cocos not in COCOS):
            raise InputError(f"cocos runs from 1 to 8 or from 11 to 18, not {cocos!r}")
        self.name, file = Path(path).name, read_geqdsk(Path(path))
        try:
            self._map = FluxMap(file)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.notes, self.outline = self._map.notes, self._map.outline
        # Even numbers measure the toroidal angle clockwise, which reverses the current and F.
        sense = -1 if cocos and cocos % 2 == 0 else 1
        self._F = CubicSpline(np.linspace(0, 1, len(file.F)), sense * file.F)
        self._factor = sense * self._poloidal_factor(file.current, cocos)
        if file.central_field * file.F[-1] < 0:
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
        return self._normalised(np.asarray(points, dtype=float))

    def _normalised(self, points: np.ndarray, *by: int) -> np.ndarray:
        if len(outside := points[~self._map.covers(points)]):
            (R0, Z0), (R1, Z1), (R, Z) = *self._map.box, outside[0]
            raise InputError(
                f"field.geqdsk: {self.name} does not cover R = {R:g}, Z = {Z:g}; it has R from "
                f"{R0:g} to {R1:g}, and Z from {Z0:g} to {Z1:g}"
            )
        return self._map.normalised(points, *by)

    def _R_times_B(self, component: int, points: np.ndarray) -> np.ndarray:
        if component == 2:
            flux = self._normalised(points).clip(0, 1)
            return self._F(np.where(self._map.is_inside(points), flux, 1))
        return self._factor * self._normalised(points, 1 - component) * (1 if component else -1)

    def _poloidal_factor(self, current: float, cocos: int | None) -> float:
        """R B_Z over the slope of `psi_norm` along R, if the toroidal angle runs anticlockwise."""
        (span,) = np.diff(self._map.limits)
        ratio = self._map.circulation() / abs(mu_0 * current) if current else np.nan
        unit = next((x for x in (1, 2 * np.pi) if abs(ratio / x - 1) < 0.3), None)
        if cocos:
            stated_unit = 2 * np.pi if cocos > 10 else 1
            sign = 1 if cocos % 10 in (1, 2, 5, 6) else -1
            if sign * span * current < 0 or unit not in (None, stated_unit):
                fault = "sign" if sign * span * current < 0 else "factor 2π (2 pi)"
                self.notes.append(
                    f"field.cocos = {cocos} was used, but by Ampère's law it has the wrong {fault}"
                )
            return -sign * span / stated_unit
        if unit is None:
            doubt = f"its flux implies {ratio:.3g} times its" if current else "it has no"
            self.notes.append(f"{doubt} plasma current, so its flux was taken as per radian")
        elif unit > 1:
            self.notes.append(
                "by Ampère's law its flux carries a factor 2π (2 pi), which was divided out"
            )
        return -np.sign(current or 1) * abs(span) / (unit or 1)


def _cylindrical(domain: Domain) -> list[Expr]:
    *plane, Z = domain.position
    return [plane[0] if len(plane) == 1 else ufl.sqrt(plane[0] ** 2 + plane[1] ** 2), Z]
