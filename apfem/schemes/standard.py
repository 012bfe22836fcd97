"""The paper's P-model: plain finite elements, which fail at strong anisotropy."""

from functools import cached_property

import numpy as np

from apfem.fem.discretization import LinearProblem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.linalg.direct import ANSWER_IF_SINGULAR, Factors
from apfem.runtime.parallel import norm
from apfem.schemes.scheme import Operator, Scheme

MOST_ROUNDING = 1e-4  # of φ


class Standard(Scheme):
    name = "standard"

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        return StandardOperator(self, problem)


class StandardOperator(Operator[Standard]):
    factors: Factors

    def __init__(self, scheme: Standard, problem: LinearProblem) -> None:
        super().__init__(scheme, problem)
        discrete = problem.discrete
        matrix = discrete.assembler.matrix(discrete.whole_form)
        # A pivot that rounding has cancelled must not stop it: its failure is worth seeing.
        presets = ANSWER_IF_SINGULAR | {"ksp_max_it": scheme.settings.max_iterations}
        self.factors = problem.factors(matrix, scheme.options, presets)

    def _solve(self, load: Load, transpose: bool) -> State:
        whole = load.nodal + self.scheme.parallel_load(load)
        phi = self.factors.solve(whole, load.given, transpose)
        return State(scheme=self.scheme.name, phi=phi, caveat=self._caveat)

    @cached_property
    def _caveat(self) -> str:
        return self._rounding() or self._locking()

    def _locking(self) -> str:
        """Off the mesh, a part h^(2 degree) of the parallel conduction leaks across the field."""
        discrete = self.problem.discrete
        _, along = discrete.checks.range("conductivity")
        across, _ = discrete.checks.range("perpendicular")
        anisotropy = along / across
        nodes = discrete.domain.count_nodes(discrete.degree)
        resolution = nodes ** (2 * discrete.degree / discrete.domain.dim)
        if discrete.field.is_aligned or anisotropy <= 1 + resolution / 1000:
            return ""
        return (
            f"at an anisotropy of {anisotropy:.0e} the standard scheme may lock on this mesh, "
            "and conduct far too much across the field"
        )

    def _rounding(self) -> str:
        comm = self.scheme.comm
        rounding = self.factors.rounding()
        shift = norm(comm, rounding) / norm(comm, np.ones_like(rounding))
        if shift <= MOST_ROUNDING and not self.factors.null_pivots():
            return ""
        return (
            "the anisotropy is beyond double precision for the standard scheme: rounding may "
            f"have changed the answer by {min(shift, 1):.2%} or more"
        )
