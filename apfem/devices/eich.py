"""The flux along the field at a target, and its fit by Eich's function.

That is an exponential decay from the separatrix, convolved with a Gaussian of the width S:
Eich et al., Phys. Rev. Lett. 107, 215001 (2011). All lengths here are at the outer midplane.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

GRAZING = 0.1  # of a target's mean incidence, below which a facet tells nothing of the field's flux
FEWEST = 8  # spans, to fit four numbers
WIDEST = 1e4  # factor between a fitted length and the integral width
GAUSS_POINTS = 4
BANDS = 10  # across the middle half of the power, in each of which a load in 3D is averaged


class Eich(NamedTuple):
    """It decays from the distance `start`. At a limiter `S` is 0, which leaves an exponential."""

    height: float
    lambda_q: float
    S: float = 0.0
    start: float = 0.0

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        x = distance - self.start
        if not self.S:
            return self.height * np.exp(-x.clip(0) / self.lambda_q)
        ratio = self.S / (2 * self.lambda_q)
        # The logarithm of erfc / 2, since the exponential alone overflows in the private region.
        log_step = scipy.special.log_ndtr(np.sqrt(2) * (x / self.S - ratio))
        return self.height * np.exp(ratio**2 - x / self.lambda_q + log_step)


class Fit(NamedTuple):
    """`misfit` is the root mean square of the residual, over that of the profile."""

    function: Eich
    misfit: float

    @property
    def figures(self) -> dict[str, float]:
        figures = {"eich.lambda_q": self.function.lambda_q}
        if self.function.S:
            figures["eich.S"] = self.function.S
        return figures | {"eich.misfit": self.misfit}


def parallel_flux(facets: Mapping[str, np.ndarray]) -> np.ndarray:
    """It is NaN where the field grazes a facet, by the mean incidence that the power has."""
    incidence = facets["incidence"]
    powers = np.abs(facets["area"] * facets["flux"])
    mean = powers @ incidence / (powers.sum() or 1)
    return facets["flux"] / np.where(incidence > GRAZING * mean, incidence, np.nan)


def fit_to_facets(
    spans: np.ndarray, fluxes: np.ndarray, strike: float, is_limiter: bool
) -> Fit | None:
    """Each has a row of the distances at its two ends, and its mean parallel flux or NaN."""
    lengths = np.ptp(spans, axis=1)
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_POINTS)
    points = spans.mean(axis=1)[:, None] + lengths[:, None] * nodes / 2
    return _fit(spans, fluxes, lambda f: f(points) @ weights / 2, strike, is_limiter)


def fit_round_torus(
    distances: np.ndarray, fluxes: np.ndarray, tubes: np.ndarray, strike: float, is_limiter: bool
) -> Fit | None:
    """To the means over bands of distance, of pieces whose flux `tubes` have these areas."""
    is_used = np.isfinite(fluxes)
    distances = distances[is_used]
    fluxes = fluxes[is_used]
    tubes = tubes[is_used]
    powers = np.abs(tubes * fluxes)
    if not powers.any():
        return None
    quartiles = np.quantile(distances, [0.25, 0.75], weights=powers, method="inverted_cdf")
    if not np.ptp(quartiles):  # one line has half of the power
        return None
    _, bands = np.unique(np.floor(BANDS * distances / np.ptp(quartiles)), return_inverse=True)
    shares = tubes / np.bincount(bands, tubes)[bands]

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(bands, shares * values)

    # A band in which no line ends goes to its neighbours.
    centres = means(distances)
    edges = np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
    spans = np.c_[edges[:-1], edges[1:]]
    return _fit(spans, means(fluxes), lambda f: means(f(distances)), strike, is_limiter)


def _fit(
    spans: np.ndarray,
    fluxes: np.ndarray,
    means_of: Callable[[Eich], np.ndarray],
    strike: float,
    is_limiter: bool,
) -> Fit | None:
    """Least squares, with equal weight on equal distances.

    Args:
        spans: Rows of two distances from the separatrix.
        fluxes: The mean parallel flux over each span, or NaN.
        means_of: Averages a function over the spans, as the flux was averaged.
        strike: The distance of the strike point.
        is_limiter: Whether there is no private region for the heat to spread into.

    Returns:
        Nothing, if there is no load or it does not decay within the spans.
    """
    lengths = np.where(np.isfinite(fluxes), np.ptp(spans, axis=1), 0)
    fluxes = np.where(lengths > 0, fluxes, 0)
    integral = lengths @ fluxes
    if np.count_nonzero(lengths) < FEWEST or not integral:
        return None
    peak = fluxes[np.argmax(np.sign(integral) * fluxes)]
    width = integral / peak
    shape = fluxes / peak
    scales = np.sqrt(lengths / (lengths @ shape**2))

    def function(unknowns: np.ndarray) -> Eich:
        height, lambda_q, *spread = np.exp(unknowns[:3]).tolist()
        if is_limiter:
            return Eich(height, width * lambda_q, 0.0, strike)
        return Eich(height, width * lambda_q, width * spread[0], strike + width * unknowns[3])

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        return scales * (means_of(function(unknowns)) - shape)

    guess = [0.0, 0.0] if is_limiter else [0.5, -0.5, -1.5, 0.0]
    bound = np.log(WIDEST)
    # Central differences leave so little noise that the fit itself can be differentiated.
    found = scipy.optimize.least_squares(residuals, guess, "3-point", (-bound, bound), ftol=1e-12)
    best = function(found.x)
    if not found.success or best.lambda_q > spans[lengths > 0].max() - strike:
        return None
    best = Eich(*map(float, best._replace(height=peak * best.height)))
    return Fit(best, float(np.linalg.norm(found.fun)))
