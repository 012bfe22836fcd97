"""The errors of fitted parameters, and the reasons not to trust them."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from apfem.runs.search import Best

WIDEST = 1e4  # the error of a variable that the data say nothing of
LOOSE = 0.5  # an error of a variable above which the linear estimate means little
ALIKE = 0.9, 0.999  # correlations that are too high for a loose parameter, and for any
UNLIKELY = 1e-3  # the chance of a larger χ², for a model that is right
NEAR_BOUND = 0.01


class FitErrors:
    """From the linearised model. `of_mesh` is the error of each residual, if it was estimated."""

    def __init__(self, best: Best, of_mesh: np.ndarray | None) -> None:
        self._best = best
        self._names = best.ranges.names
        prior = np.eye(len(best.x)) / WIDEST
        _, sizes, axes = np.linalg.svd(np.vstack([best.jacobian, prior]), full_matrices=False)
        covariance = axes.T / sizes**2 @ axes
        self._errors = np.sqrt(np.diag(covariance))
        self._correlation = covariance / np.outer(self._errors, self._errors)
        response = np.abs(covariance @ best.jacobian.T)
        self._shifts = None if of_mesh is None else response @ of_mesh  # at worst

    def summary(self) -> dict[str, Any]:
        best, names = self._best, self._names
        scales = best.ranges.slopes(best.x)
        parameters = {name: {"value": value} for name, value in best.values.items()}
        for key, sizes in ("error", self._errors), ("mesh_error", self._shifts):
            for name, size in zip(names, () if sizes is None else sizes * scales, strict=False):
                parameters[name][key] = float(size)
        rows = self._correlation.clip(-1, 1).round(12).tolist()
        correlation = {
            x: dict(zip(names, row, strict=True)) for x, row in zip(names, rows, strict=True)
        }
        return {"parameters": parameters, "correlation": correlation}

    def warnings(self, chi_square: float) -> Iterator[str]:
        best = self._best
        freedom = len(best.residuals) - len(best.x)
        if chi_square > scipy.special.chdtri(max(freedom, 1), UNLIKELY):
            yield (
                f"fit: the model does not fit the data: χ² (chi square) is {chi_square:.4g} for "
                f"{freedom} degrees of freedom. The parameters' errors assume that it does. Some "
                "physics is missing, the data's errors are too small, or another start fits better"
            )
        if best.gain() > 0.1 + UNLIKELY * best.chi_square:
            yield (
                "fit: it stopped short of the best parameters, since trials failed or gained "
                "nothing. See the table of trials, and try another start or a finer mesh"
            )
        yield from self._on_bounds()
        yield from self._undetermined()
        if self._shifts is not None and (self._shifts > self._errors).any():
            names = ", ".join(np.compress(self._shifts > self._errors, self._names))
            yield (
                f"fit: the mesh's error is not small beside the data's, and may shift {names} by "
                f"up to {(self._shifts / self._errors).max():.2g} times the stated error. Refine "
                "the case's own mesh, to which the fit keeps"
            )

    def _on_bounds(self) -> Iterator[str]:
        """The search nears a bound without reaching it, so what counts is where it is heading."""
        best = self._best
        pull = -best.jacobian.T @ best.residuals / ((best.jacobian**2).sum(axis=0) + WIDEST**-2)
        for i, name in enumerate(self._names):
            for side, word in enumerate(["lower", "upper"]):
                gap = abs(best.ranges.bounds[side, i] - best.x[i])
                if gap < NEAR_BOUND and gap <= (2 * side - 1) * pull[i] + 1e-8:
                    yield (
                        f"fit.parameters.{name}: it ends on its {word} bound, "
                        f"{best.ranges.ends[side, i]:g}, so it is not a best value, and the "
                        "errors do not hold. Widen its range"
                    )

    def _undetermined(self) -> Iterator[str]:
        is_loose = self._errors > LOOSE
        named = set()
        for i, j in combinations(range(len(self._names)), 2):
            correlation = self._correlation[i, j]
            if abs(correlation) > ALIKE[0 if is_loose[i] and is_loose[j] else 1]:
                named |= {i, j}
                yield (
                    f"fit: the data cannot tell {self._names[i]} and {self._names[j]} apart: their "
                    f"correlation is {correlation:+.4f}. Fix one of them, or add other data"
                )
        for i in sorted({*np.flatnonzero(is_loose)} - named):
            yield (
                f"fit.parameters.{self._names[i]}: the data hardly determine it, so its value "
                "means little. Fix it, add other data, or start elsewhere"
            )
