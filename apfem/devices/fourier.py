"""A Fourier series on nested tori, smooth from each to the next and through their axis."""

import numpy as np
import scipy

RUN = 30_000  # points at a time


class Series:
    """The real part of Σ c(ρ) exp(i(mθ − nζ)), from a row of `coefficients` at each of `radii`."""

    def __init__(
        self, radii: np.ndarray, coefficients: np.ndarray, m: np.ndarray, n: np.ndarray
    ) -> None:
        (self._m, row), (self._n, column) = (np.unique(x, return_inverse=True) for x in (m, n))
        table = np.zeros((len(radii), len(self._m), len(self._n)), dtype=complex)
        table[:, row, column] = coefficients
        table[np.ix_(radii == 0, self._m > 0)] = 0
        # Through the axis, a mode goes on with the parity of m. Else the map would fold there.
        beyond = (table * (-1.0) ** self._m[:, None])[radii > 0][::-1]
        self._spline = scipy.interpolate.CubicSpline(
            np.r_[-radii[radii > 0][::-1], radii], np.r_[beyond, table]
        )

    def __call__(self, points: np.ndarray, *by: int) -> np.ndarray:
        """At rows of (ρ, θ, ζ), or the derivative by these of the columns."""
        runs = np.array_split(points, len(points) // RUN + 1)
        return np.concatenate([self._sum(run, *map(by.count, range(3))) for run in runs])

    def _sum(self, points: np.ndarray, by_rho: int, by_theta: int, by_zeta: int) -> np.ndarray:
        """A grid's points share few values on each axis, so the sums go axis by axis."""
        (rho, i), (theta, j), (zeta, k) = (np.unique(x, return_inverse=True) for x in points.T)
        pairs, pair = np.unique(i * len(zeta) + k, return_inverse=True)
        toroidal = (-1j * self._n) ** by_zeta * np.exp(-1j * np.outer(zeta, self._n))
        poloidal = (1j * self._m) ** by_theta * np.exp(1j * np.outer(theta, self._m))
        i, k = np.divmod(pairs, len(zeta) or 1)
        on_circles = (self._spline(rho, by_rho)[i] @ toroidal[k, :, None])[..., 0]
        return np.einsum("pm,pm->p", on_circles[pair], poloidal[j]).real
