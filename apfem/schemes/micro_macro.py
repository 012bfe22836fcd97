"""The scheme for fields that ignore the mesh: two fields, solved together by MUMPS."""

import warnings

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.checks import CONDUCTIVITY
from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign
from apfem.discrete.geometry import Nodes
from apfem.domain.domain import Expr
from apfem.errors import AccuracyWarning, InputError
from apfem.forms.micro_macro import MicroMacroForms
from apfem.linalg.direct import Factors, ordering
from apfem.linalg.options import Options
from apfem.runtime.parallel import largest, smallest
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings


class MicroMacro(Scheme):
    name = "micro-macro"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if discrete.degree < 2 and not discrete.domain.along:
            raise InputError("solver.degree: 'micro-macro' needs 2 or more, since degree 1 locks")
        super().__init__(discrete, settings, options)
        self.q = fem.Function(discrete.V)
        scales = [fem.Constant(discrete.domain.mesh, 1.0) for _ in range(6)]
        self.forms = MicroMacroForms(self.terms, discrete.degree, *scales)
        self.forms.through.value = 0
        self._system = self.forms.system(discrete.V)
        self._stabilised = self.forms.stabilisation(self.q, discrete.v)
        self._spread = fem.Constant(discrete.domain.mesh, 0.0)
        self.state += [self.q, *scales]

    def set_up(self, floating: bool) -> None:
        discrete = self.discrete
        self._set_scales()
        matrix = self.assembler.block_matrix(self._system)

        # The rows of q span as many decades as the conductivity, more than pivoting can bear.
        diagonal = matrix.getDiagonal()
        of_phi, of_q = np.abs(diagonal.array).reshape(2, -1)
        coupling = self._coupling_diagonal()
        self._scale = np.r_[of_phi**-0.5, 1 / np.maximum(of_q**0.5, coupling / of_phi**0.5)]
        diagonal.array[:] = self._scale
        matrix.diagonalScale(diagonal, diagonal)

        fixed = np.r_[discrete.pinned(floating), discrete.fixed]
        presets = ordering(discrete.domain.dim)
        self.factors = Factors(matrix, fixed, self.options, self.is_symmetric, presets)

    def solve(self, floating: bool) -> list[float]:
        forms = self.forms
        self._solve_fields(floating)
        if (through := self._has_through_flow()) != bool(forms.through.value):
            forms.through.value = through
            if forms.least.value < forms.peak.value:
                self.set_up(floating)
                self._solve_fields(floating)
        return []

    def _solve_fields(self, floating: bool) -> None:
        load, given = self.whole_load(floating), self.discrete.boundary_values()
        scale, zeros = self._scale, np.zeros_like(load)

        def solve(second_load: np.ndarray) -> None:
            both = self.factors.solve(scale * np.r_[load, second_load], np.r_[given, zeros] / scale)
            phi, q = (scale * both).reshape(2, -1)
            assign(self.phi, np.where(self.discrete.fixed, given, phi))
            assign(self.q, q)

        solve(zeros)
        solve(-self.assembler.vector(self._stabilised, self.discrete.V))

    def conducted(self) -> Expr:
        """q knows nothing of a through-flow, but then φ has a slope that shows it."""
        forms, slope = self.forms, self.terms.slope
        if not forms.through.value:
            plain, carried = forms.split()
            return plain * slope(self.phi) + carried / forms.peak * slope(self.q)
        if forms.peak.value / forms.least.value > (forms.length.value / forms.spacing.value) ** 2:
            warnings.warn(
                "field lines join different boundary values, and the parallel conductivity varies "
                "too much for this mesh: fluxes may be wrong where it is greatest",
                AccuracyWarning,
                stacklevel=2,
            )
        return super().conducted()

    def _has_through_flow(self) -> bool:
        """Whether φ has a slope along strong lines that q does not explain, and noise cannot."""
        discrete, forms = self.discrete, self.forms
        given = discrete.boundary_values()[discrete.fixed]
        if not (spread := largest(self.comm, given) - smallest(self.comm, given)) > 0:
            return False
        self._spread.value = spread
        k, gradient = self.terms.conductivity, discrete.domain.grad(self.phi)
        is_strong = ufl.conditional(ufl.gt(k * forms.spacing, forms.across * forms.length), 1, 0)
        steepness = ufl.dot(gradient, gradient) + (self._spread / forms.length) ** 2
        noise = (forms.spacing / forms.length) ** 2 * steepness
        unexplained = self.terms.slope(self.phi - self.q / forms.peak) ** 2
        return self.assembler.scalar(is_strong * (unexplained - noise) * self.terms.dx) > 0

    def _coupling_diagonal(self) -> np.ndarray:
        """About the size of the entries that join φ and q at each node."""
        forms, V = self.forms, self.discrete.V
        share = forms.split()[1] / forms.peak / forms.spacing**2
        return np.abs(self.assembler.vector(share * self.discrete.v * self.terms.dx, V))

    def _set_scales(self) -> None:
        discrete, forms, terms = self.discrete, self.forms, self.terms
        domain, problem, integral = discrete.domain, discrete.problem, self.assembler.scalar
        volume = integral(1 * terms.dx)

        def mean(value: Expr) -> float:
            return integral(value * terms.dx) / volume

        points = Nodes(domain, discrete.V).points.T
        extents = np.array([largest(self.comm, x) - smallest(self.comm, x) for x in points])
        shares = np.array([mean(terms.b[i] ** 2) for i in range(len(extents))]).clip(1e-12)
        # A line that runs mostly out of the plane is that much longer than it looks.
        forms.length.value = np.sqrt(shares @ extents**2) / shares.sum()
        cell = integral(abs(domain.jacobian) / domain.volume * terms.dx) / domain.comm.allreduce(
            len(domain.cells)
        )
        forms.spacing.value = cell ** (1 / domain.dim) / discrete.degree

        # Reaction and storage count as conduction across the width of the domain.
        rate = 0.0 if problem.reaction is None else mean(abs(problem.reaction))
        rate += mean(problem.capacity) / terms.stage.duration if terms.stage else 0
        width = np.sort(extents)[-domain.dim]
        forms.across.value = mean(problem.perpendicular) + rate * (width / np.pi) ** 2
        forms.least.value, forms.peak.value = discrete.survey.ranges[CONDUCTIVITY]
