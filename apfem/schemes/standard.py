"""The paper's P-model: plain finite elements, which fail at strong anisotropy."""

import numpy as np

from apfem.fem.checks import CONDUCTIVITY
from apfem.fem.state import State
from apfem.linalg.direct import ANSWER_IF_SINGULAR
from apfem.runtime.parallel import norm
from apfem.schemes.scheme import Scheme

DOUBT_ABOVE = 1e-4


class Standard(Scheme):
    name = "standard"

    def set_up(self, floating: bool) -> None:
        discrete, slope = self.discrete, self.discrete.field.slope
        form = discrete.non_parallel_form + self.terms.parallel(
            slope(discrete.u), slope(discrete.v)
        )
        self.matrix = self.assembler.matrix(form + discrete.tangent.whole(discrete.u, discrete.v))
        # A pivot that rounding has cancelled must not stop it: its failure is worth seeing.
        presets = ANSWER_IF_SINGULAR | {"ksp_max_it": self.settings.max_iterations}
        fixed = discrete.given.pinned(floating)
        self.factors = discrete.factors(self.matrix, fixed, self.options, presets)

    def solve(self, floating: bool) -> State:
        discrete = self.discrete
        lagged = discrete.tangent.whole(discrete.domain.unknown, discrete.v)
        load = self.whole_load(floating) + self.assembler.vector(lagged, discrete.V)
        phi = self.factors.solve(load, discrete.given.values())
        return State(scheme=self.name, phi=phi, doubt=self._rounding() or self._locking())

    def _locking(self) -> str:
        """Off the mesh, a part h^(2 degree) of the parallel conduction leaks across the field."""
        discrete, ranges = self.discrete, self.discrete.checks.ranges
        domain, degree = discrete.domain, discrete.degree
        anisotropy = ranges[CONDUCTIVITY][1] / ranges["equation.perpendicular"][0]
        resolution = domain.count_nodes(degree) ** (2 * degree / domain.dim)
        if discrete.field.is_aligned or anisotropy <= 1 + resolution / 1000:
            return ""
        return (
            f"at an anisotropy of {anisotropy:.0e} the standard scheme may lock on this mesh, "
            "and conduct far too much across the field"
        )

    def _rounding(self) -> str:
        """How far φ would move if each diagonal entry were off by its last digit."""
        rounding = np.finfo(float).eps * self.matrix.getDiagonal().array
        shift = norm(self.comm, self.factors.solve(rounding)) / norm(self.comm, rounding * 0 + 1)
        if shift <= DOUBT_ABOVE and not self.factors.null_pivots():
            return ""
        return (
            "the anisotropy is beyond double precision for the standard scheme: rounding may "
            f"have changed the answer by {min(shift, 1):.2%} or more"
        )
