"""From a flux surface to its distance from the separatrix, at the outer midplane."""

import numpy as np

from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.slicing import Smooth

POINTS = 2000


class Midplane:
    """The ray from the magnetic `axis` to a wall at R = `end`. `edge` is the plasma's flux.

    Attributes:
        separatrix: R at the last closed surface.
        slope: ∂ψ/∂R just inside that.
    """

    @classmethod
    def of(cls, mesh: ContourMesh) -> "Midplane":
        recipe = mesh.recipe
        return cls(recipe.function, recipe.centre, recipe.polygon.bounds[2], mesh.contours.edge)

    def __init__(self, flux: Smooth, axis: np.ndarray, end: float, edge: float) -> None:
        # It goes on as far again, for the surfaces that the wall cuts off at the midplane.
        ray = np.linspace(axis, [2 * end - axis[0], axis[1]], 2 * POINTS - 1)
        psi = flux(ray)
        inside = np.r_[psi[: POINTS - 1] >= edge, True].argmax() - 1
        self.slope = float(flux(ray[[inside]], 0)[0])
        # Near a coil the flux may turn back, and it may be flat outside the plasma.
        last = inside + np.r_[np.diff(psi[inside:]) <= 0, True].argmax()
        self._psi = np.maximum.accumulate(psi[: last + 1])
        self._R = ray[: last + 1, 0]
        self.separatrix = float(self._radius(np.array(edge)))

    def distance(self, psi_norm: np.ndarray) -> np.ndarray:
        """It is negative inside the separatrix, and so in a private region."""
        return self._radius(psi_norm) - self.separatrix

    def _radius(self, psi_norm: np.ndarray) -> np.ndarray:
        beyond = np.maximum(psi_norm - self._psi[-1], 0)
        return np.interp(psi_norm, self._psi, self._R) + beyond / self.slope
