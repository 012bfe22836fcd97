"""Two fields, solved together by MUMPS: the literature's scheme for fields that ignore the mesh.

It penalises q, and so solves another problem wherever lines carry a large flux. Nothing in its
own answer shows that, so each is held against that of the relaxed scheme.
"""

import warnings

import numpy as np
from dolfinx import fem

from apfem.errors import AccuracyWarning
from apfem.fem.checks import CONDUCTIVITY
from apfem.fem.discretization import Discretization
from apfem.fem.fluxes import Fluxes
from apfem.fem.functions import assign
from apfem.fem.nodes import Nodes
from apfem.fem.state import State
from apfem.geometry.domain import Expr, length
from apfem.linalg.options import Options
from apfem.runtime import native
from apfem.runtime.parallel import norm, spread, total
from apfem.schemes.micro_macro.forms import MicroMacroForms
from apfem.schemes.relaxed import FluxState, Relaxed
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings

# How far the two schemes may differ. The flux in a cell is of lower order than the rest.
ALLOWED = {"φ": 5e-3, "the flux through a side": 5e-3, "the parallel flux": 0.1}


class MicroMacro(Scheme):
    name = "micro-macro"
    takes_tangent = False

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.q = native.function(discrete.V)
        scales = [fem.Constant(discrete.domain.mesh, 1.0) for _ in range(4)]
        self.forms = MicroMacroForms(self.terms, discrete.degree, *scales)
        self._system = self.forms.system(discrete.V)
        self._stabilised = self.forms.stabilisation(self.q, discrete.v)
        self._relaxed = Relaxed(discrete, settings, options)
        self._has_handed_over = False

    def forget(self) -> None:
        self._relaxed.forget()

    def set_up(self, floating: bool) -> None:
        self._relaxed.set_up(floating)
        if self._has_handed_over:
            return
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

        fixed = np.r_[discrete.given.pinned(floating), discrete.given.fixed]
        self.factors = discrete.factors(matrix, fixed, self.options)

    def solve(self, floating: bool) -> State:
        relaxed = self._relaxed.solve(floating)
        if self._has_handed_over:
            return relaxed
        load, given = self.whole_load(floating), self.discrete.given.values()
        self._solve_with(load, np.zeros_like(load), given)
        stabilised = self.assembler.vector(self._stabilised, self.discrete.V)
        own = self._state(self._solve_with(load, -stabilised, given))
        for quantity, gap in zip(ALLOWED, self._gaps(own, relaxed, floating), strict=True):
            if not gap <= ALLOWED[quantity]:
                warnings.warn(
                    f"'micro-macro' is not valid here, or needs a finer mesh: {quantity} differs "
                    f"by {min(gap, 1):.1%} or more from that of 'relaxed', which takes over",
                    AccuracyWarning,
                    stacklevel=2,
                )
                self._has_handed_over = self.takes_tangent = True
                return relaxed
        return own

    def _solve_with(self, load: np.ndarray, second: np.ndarray, given: np.ndarray) -> np.ndarray:
        """φ, with q left in its function."""
        scale, loads, values = self._scale, np.r_[load, second], np.r_[given, 0 * given]
        phi, q = (scale * self.factors.solve(scale * loads, values / scale)).reshape(2, -1)
        assign(self.q, q)
        return np.where(self.discrete.given.fixed, given, phi)

    def _state(self, phi: np.ndarray) -> State:
        discrete, forms, rule = self.discrete, self.forms, self._relaxed.relaxation.full
        (plain, carried), slope = forms.split(), discrete.field.slope
        function, drive = discrete.function("phi", discrete.V, phi), self.terms.parallel_drive
        net = plain * slope(function) + carried / forms.peak * slope(self.q)
        net = rule.sample(net if drive is None else net - drive)
        polynomials = rule.fitted(net, discrete.domain.polynomial_space(discrete.degree))
        return FluxState(scheme=self.name, phi=phi, net=polynomials, loss=rule.loss(net))

    def _gaps(self, own: State, other: State, floating: bool) -> list[float]:
        """Each as a share of the other's scale for it, which rounding bounds below."""
        comm, forms, pieces = self.comm, self.forms, self.discrete.pieces
        rounding, apart = 1e-6 * pieces.largest(np.abs(other.phi)) + 1e-300, own.phi - other.phi
        phi = pieces.spreads(apart) / 2 if floating else pieces.largest(np.abs(apart))

        def measured(state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            fluxes = Fluxes(self.discrete, state)
            size = fluxes.cell_means(length(fluxes.J) + abs(fluxes.conduction))
            sides = np.array([*fluxes.through_sides().values()])
            return fluxes.cell_means(fluxes.conduction), sides, size

        (our_cells, ours, _), (their_cells, theirs, size) = measured(own), measured(other)
        size += rounding.max() * float(forms.across.value / forms.length.value)
        typical = total(comm, size) / total(comm, 0 * size + 1) * self._volume / float(forms.length)
        return [
            np.max(phi / (pieces.spreads(other.phi) + rounding)),
            np.abs(ours - theirs).max() / max(np.abs(theirs).max(), typical),
            norm(comm, our_cells - their_cells) / norm(comm, size),
        ]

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
        forms.peak.value = discrete.checks.ranges[CONDUCTIVITY][1]
