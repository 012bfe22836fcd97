"""The paper's P-model: plain finite elements, which fail at strong anisotropy."""

import warnings

import numpy as np

from apfem.discrete.functions import assign
from apfem.errors import AccuracyWarning
from apfem.linalg.direct import ANSWER_IF_SINGULAR, Factors, ordering
from apfem.runtime.parallel import norm
from apfem.schemes.scheme import Scheme

WARN_ABOVE = 1e-4


class Standard(Scheme):
    name = "standard"

    def set_up(self, floating: bool) -> None:
        discrete, slope = self.discrete, self.terms.slope
        form = discrete.slow_form + self.terms.parallel(slope(discrete.u), slope(discrete.v))
        self.matrix = self.assembler.matrix(form)
        limits = {"ksp_rtol": self.settings.tolerance, "ksp_max_it": self.settings.max_iterations}
        # A pivot that rounding has cancelled must not stop it: its failure is worth seeing.
        presets = ordering(discrete.domain.dim) | ANSWER_IF_SINGULAR | limits
        fixed = discrete.pinned(floating)
        self.factors = Factors(self.matrix, fixed, self.options, self.is_symmetric, presets)

    def solve(self, floating: bool) -> list[float]:
        discrete = self.discrete
        parallel_load = self.terms.parallel_load(self.terms.slope(discrete.v))
        load = discrete.load(floating) + self.assembler.vector(parallel_load, discrete.V)
        phi = self.factors.solve(load, discrete.boundary_values())
        assign(self.phi, phi)
        self._warn_of_rounding()
        return []

    def _warn_of_rounding(self) -> None:
        """How far φ would move if each diagonal entry were off by its last digit."""
        rounding = np.finfo(float).eps * self.matrix.getDiagonal().array
        shift = norm(self.comm, self.factors.solve(rounding)) / norm(self.comm, rounding * 0 + 1)
        if shift > WARN_ABOVE or self.factors.null_pivots():
            warnings.warn(
                "the anisotropy is beyond double precision for the standard scheme: rounding may "
                f"have changed the answer by {min(shift, 1):.2%} or more. Use the scheme 'auto'",
                AccuracyWarning,
                stacklevel=2,
            )
