"""The scheme for fields that ignore the mesh: two fields, solved together by MUMPS."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx import fem

from apfem.discrete.assembler import Snapshot
from apfem.discrete.checks import CONDUCTIVITY
from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign, owned
from apfem.discrete.geometry import Nodes
from apfem.domain.domain import Expr
from apfem.errors import AccuracyWarning, InputError
from apfem.forms.micro_macro import MicroMacroForms
from apfem.linalg.direct import Factors, ordering
from apfem.linalg.options import Options
from apfem.runtime.parallel import spread, total
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings
from apfem.schemes.through_flow import ThroughFlow

UNEVEN_ERROR = 5e-3  # of φ, where a through-flow is shared out unevenly


class MicroMacro(Scheme):
    name = "micro-macro"

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if discrete.degree < 2 and not discrete.domain.along:
            raise InputError("solver.degree: 'micro-macro' needs 2 or more, since degree 1 locks")
        super().__init__(discrete, settings, options)
        self.q = fem.Function(discrete.V)
        scales = [fem.Constant(discrete.domain.mesh, 1.0) for _ in range(6)]
        self.forms = MicroMacroForms(self.terms, discrete.degree, *scales)
        self.forms.even.value = 0
        self._system = self.forms.system(discrete.V)
        self._stabilised = self.forms.stabilisation(self.q, discrete.v)
        self._flow = ThroughFlow(discrete, self.forms, self.phi, self.q)
        self.state += [self.q, *scales, *self._flow.verdict]

    def set_up(self, floating: bool) -> None:
        self._set_scales()
        self._even_has_failed = False
        self._factor(floating)

    def _factor(self, floating: bool) -> None:
        discrete = self.discrete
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
        self._load, self._given = self.whole_load(floating), self.discrete.boundary_values()
        self._solve_fields()
        self._flow.look(self._given, self._corrected_again)
        forms, has_flow = self.forms, bool(self._flow.is_there.value)
        if forms.least.value < forms.peak.value:
            self._share(has_flow and not self._even_has_failed, floating)
        if forms.even.value and self._is_cut_off():
            self._even_has_failed = True
            self._share(False, floating)
        if has_flow and self._even_has_failed:
            warnings.warn(
                "field lines join different boundary values through a zone that is far stronger "
                f"than their ends: φ may be off by about {UNEVEN_ERROR:.1%}",
                AccuracyWarning,
                stacklevel=2,
            )
        return []

    def _share(self, evenly: bool, floating: bool) -> None:
        if evenly != bool(self.forms.even.value):
            self.forms.even.value = evenly
            self._factor(floating)
            self._solve_fields()

    def _is_cut_off(self) -> bool:
        """What is left of the stabilisation is a false source, drained by the weakest zone."""
        forms, free = self.forms, ~self.discrete.fixed
        left = total(self.comm, np.abs(self._stabilising_load() - self._correction)[free])
        resistance = forms.peak.value / forms.least.value * forms.length.value**2 / self._volume
        return left * resistance > UNEVEN_ERROR * spread(self.comm, owned(self.phi))

    def _solve_fields(self) -> None:
        self._solve_with(np.zeros_like(self._load))
        self._correction = self._stabilising_load()
        self._solve_with(self._correction)

    def _stabilising_load(self) -> np.ndarray:
        return -self.assembler.vector(self._stabilised, self.discrete.V)

    def _solve_with(self, second_load: np.ndarray) -> None:
        scale, given = self._scale, self._given
        load, values = np.r_[self._load, second_load], np.r_[given, 0 * given]
        phi, q = (scale * self.factors.solve(scale * load, values / scale)).reshape(2, -1)
        assign(self.phi, np.where(self.discrete.fixed, given, phi))
        assign(self.q, q)

    @contextmanager
    def _corrected_again(self) -> Iterator[None]:
        before = Snapshot([self.phi, self.q])
        self._solve_with(self._stabilising_load())
        yield
        before.swap()

    def conducted(self) -> Expr:
        """q knows nothing of a through-flow, but then φ has a slope that shows it."""
        forms, flow, slope = self.forms, self._flow, self.terms.slope
        if flow.spoils_fluxes():
            warnings.warn(
                "field lines may join different boundary values, and this mesh does not resolve "
                "the flow along them: fluxes may be wrong",
                AccuracyWarning,
                stacklevel=2,
            )
        if flow.needs_slope_of_phi():
            return super().conducted()
        plain, carried = forms.split()
        return plain * slope(self.phi) + carried / forms.peak * slope(self.q)

    def _coupling_diagonal(self) -> np.ndarray:
        """About the size of the entries that join φ and q at each node."""
        forms, V = self.forms, self.discrete.V
        share = forms.split()[1] / forms.peak / forms.spacing**2
        return np.abs(self.assembler.vector(share * self.discrete.v * self.terms.dx, V))

    def _set_scales(self) -> None:
        discrete, forms, terms = self.discrete, self.forms, self.terms
        domain, problem, integral = discrete.domain, discrete.problem, self.assembler.scalar
        self._volume = integral(1 * terms.dx)

        def mean(value: Expr) -> float:
            return integral(value * terms.dx) / self._volume

        points = Nodes(domain, discrete.V).points.T
        extents = np.array([spread(self.comm, x) for x in points])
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
