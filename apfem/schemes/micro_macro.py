"""Two fields, solved together by MUMPS: the literature's scheme for fields that ignore the mesh.

It penalises q, and so solves another problem wherever lines carry a large flux. Nothing in its
own answer shows that, so each is held against that of the relaxed scheme.
"""

import warnings

import numpy as np
from dolfinx import fem

from apfem.discrete.checks import CONDUCTIVITY
from apfem.discrete.discretization import Discretization
from apfem.discrete.functions import assign, owned
from apfem.discrete.geometry import Nodes
from apfem.domain.domain import Expr, length
from apfem.errors import AccuracyWarning, InputError
from apfem.forms.micro_macro import MicroMacroForms
from apfem.linalg.direct import Factors, ordering
from apfem.linalg.options import Options
from apfem.runtime.parallel import largest, norm, spread, total
from apfem.schemes.relaxed import Relaxed
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

# How far the two schemes may differ. The flux in a cell is of lower order than the rest.
ALLOWED = {"φ": 5e-3, "the flux through a side": 5e-3, "the parallel flux": 0.1}


class MicroMacro(Scheme):
    name = "micro-macro"
    takes_tangent = False

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if discrete.degree < 2 and not discrete.domain.along:
            raise InputError("solver.degree: 'micro-macro' needs 2 or more, since degree 1 locks")
        super().__init__(discrete, settings, options)
        self.q = fem.Function(discrete.V)
        scales = [fem.Constant(discrete.domain.mesh, 1.0) for _ in range(4)]
        self.forms = MicroMacroForms(self.terms, discrete.degree, *scales)
        self._system = self.forms.system(discrete.V)
        self._stabilised = self.forms.stabilisation(self.q, discrete.v)
        self._relaxed = Relaxed(discrete, settings, options)
        self.state += [self.q, *scales]

    def forget(self) -> None:
        self._relaxed.forget()

    def set_up(self, floating: bool) -> None:
        self._relaxed.set_up(floating)
        self._set_scales()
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
        self.factors = Factors(matrix, fixed, self.options, discrete.is_symmetric, presets)

    def solve(self, floating: bool) -> list[float]:
        load, given = self.whole_load(floating), self.discrete.boundary_values()
        self._solve_with(load, np.zeros_like(load), given)
        self._solve_with(load, -self.assembler.vector(self._stabilised, self.discrete.V), given)
        self._relaxed.solve(floating)
        for quantity, difference in zip(ALLOWED, self._differences(floating), strict=True):
            if not difference <= ALLOWED[quantity]:
                warnings.warn(
                    f"'micro-macro' is not valid here, or needs a finer mesh: {quantity} differs "
                    f"by {min(difference, 1):.1%} or more from that of 'relaxed', which takes over",
                    AccuracyWarning,
                    stacklevel=2,
                )
                self.successor = self._relaxed
                break
        return []

    def conducted(self) -> Expr:
        forms, slope = self.forms, self.terms.slope
        plain, carried = forms.split()
        return plain * slope(self.phi) + carried / forms.peak * slope(self.q)

    def _solve_with(self, load: np.ndarray, second_load: np.ndarray, given: np.ndarray) -> None:
        scale, loads, values = self._scale, np.r_[load, second_load], np.r_[given, 0 * given]
        phi, q = (scale * self.factors.solve(scale * loads, values / scale)).reshape(2, -1)
        assign(self.phi, np.where(self.discrete.fixed, given, phi))
        assign(self.q, q)

    def _differences(self, floating: bool) -> list[float]:
        """Each as a share of the relaxed scheme's scale for it, which rounding bounds below."""
        comm, other, cell_means = self.comm, self._relaxed, self.fluxes.cell_means
        rounding = 1e-6 * largest(comm, np.abs(owned(other.phi))) + 1e-300
        apart = owned(self.phi) - owned(other.phi)
        phi = spread(comm, apart) / 2 if floating else largest(comm, np.abs(apart))
        phi /= spread(comm, owned(other.phi)) + rounding

        flux = cell_means(length(self.terms.flux(other.phi, other.conducted())))
        flux += cell_means(abs(other.conducted()))
        flux += rounding * float(self.forms.across.value / self.forms.length.value)
        parallel = norm(comm, cell_means(self.conducted() - other.conducted())) / norm(comm, flux)

        ours, theirs = (np.array([*s.through_sides(s.conducted()).values()]) for s in (self, other))
        mean_flux = total(comm, flux) / total(comm, np.ones_like(flux))
        typical = mean_flux * self._volume / float(self.forms.length.value)
        return [phi, np.abs(ours - theirs).max() / max(np.abs(theirs).max(), typical), parallel]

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
        forms.peak.value = discrete.survey.ranges[CONDUCTIVITY][1]
