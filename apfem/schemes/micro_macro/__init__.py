"""Two fields, solved together by MUMPS: the literature's scheme for fields that cross the mesh.

It penalises q, and so solves another problem wherever lines carry a large flux. Nothing in its
own answer shows that, so each is held against that of the relaxed scheme.
"""

import warnings

import numpy as np
from dolfinx import fem

from apfem.errors import AccuracyWarning
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.fluxes import Fluxes
from apfem.fem.functions import assign
from apfem.fem.nodes import Nodes
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.geometry.domain import Expr, length, magnitude
from apfem.linalg.direct import Factors
from apfem.linalg.options import Options
from apfem.runtime import native
from apfem.runtime.parallel import norm, spread, total
from apfem.schemes.micro_macro.forms import MicroMacroForms
from apfem.schemes.relaxed import FluxState, Relaxed
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings

# How far the two schemes may differ. The flux in a cell is of lower order than the rest.
ALLOWED = {"φ": 5e-3, "the flux through a side": 5e-3, "the parallel flux": 0.1}


class MicroMacro(Scheme):
    name = "micro-macro"
    has_derivatives = False
    takes_tangent = False

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        self.q = native.function(discrete.V)
        scales = [fem.Constant(discrete.domain.mesh, 1.0) for _ in range(4)]
        self.forms = MicroMacroForms(self.terms, discrete.degree, *scales)
        self.system = self.forms.system(discrete.V)
        self.stabilised = self.forms.stabilisation(self.q, discrete.v)
        self.relaxed = Relaxed(discrete, settings, options)
        self.has_handed_over = False

    def hand_over(self) -> None:
        """From now on `relaxed` solves alone."""
        self.has_handed_over = True
        self.takes_tangent = True

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        relaxed = self.relaxed.prepare(problem, load)
        if self.has_handed_over:
            return relaxed
        self._set_scales()
        return MicroMacroOperator(self, problem, relaxed)

    def _set_scales(self) -> None:
        discrete, forms, terms = self.discrete, self.forms, self.terms
        domain, problem = discrete.domain, discrete.problem
        integral = self.assembler.scalar
        self.volume = integral(1 * terms.dx)

        def mean(value: Expr) -> float:
            return integral(value * terms.dx) / self.volume

        points = Nodes(domain, discrete.V).points.T
        extents = np.array([spread(self.comm, x) for x in points])
        shares = np.array([mean(terms.b[i] ** 2) for i in range(len(extents))]).clip(1e-12)
        # A line that runs mostly out of the plane is that much longer than it looks.
        forms.length.value = np.sqrt(shares @ extents**2) / shares.sum()
        cells = domain.comm.allreduce(len(domain.cells))
        cell = integral(abs(domain.jacobian) / domain.volume * terms.dx) / cells
        forms.spacing.value = cell ** (1 / domain.dim) / discrete.degree

        # Reaction and storage count as conduction across the width of the domain.
        rate = 0.0 if problem.reaction is None else mean(magnitude(problem.reaction))
        rate += mean(problem.capacity) / terms.stage.duration if terms.stage else 0
        width = np.sort(extents)[-domain.dim]
        forms.across.value = mean(terms.least_across) + rate * (width / np.pi) ** 2
        forms.peak.value = discrete.checks.range("conductivity")[1]


class MicroMacroOperator(Operator[MicroMacro]):
    factors: Factors

    def __init__(self, scheme: MicroMacro, problem: LinearProblem, relaxed: Operator) -> None:
        super().__init__(scheme, problem)
        self._relaxed = relaxed
        self._discrete = discrete = problem.discrete
        matrix = discrete.assembler.block_matrix(scheme.system)

        # The rows of q span as many decades as the conductivity, more than pivoting can bear.
        diagonal = matrix.getDiagonal()
        of_phi, of_q = np.abs(diagonal.array).reshape(2, -1)
        coupling = self._coupling_diagonal()
        self._scale = np.r_[of_phi**-0.5, 1 / np.maximum(of_q**0.5, coupling / of_phi**0.5)]
        diagonal.array[:] = self._scale
        matrix.diagonalScale(diagonal, diagonal)

        fixed = np.r_[problem.pinned, discrete.given.fixed]
        dim = discrete.domain.dim
        options = scheme.options.of_matrix("A")
        self.factors = Factors(matrix, fixed, options, problem.is_symmetric, dim)

    def _solve(self, load: Load, transpose: bool) -> State:
        scheme = self.scheme
        if scheme.has_handed_over:
            return self._relaxed.solve(load, transpose)
        if transpose:  # which is that of the operator as it is, and so chooses nothing
            return self._two_solves(load, transpose)
        relaxed = self._relaxed.solve(load)
        own = self._two_solves(load, transpose)
        for quantity, gap in zip(ALLOWED, self._gaps(own, relaxed), strict=True):
            if not gap <= ALLOWED[quantity]:
                warnings.warn(
                    f"'micro-macro' is not valid here, or needs a finer mesh: {quantity} differs "
                    f"by {min(gap, 1):.1%} or more from that of 'relaxed', which takes over",
                    AccuracyWarning,
                    stacklevel=2,
                )
                scheme.hand_over()
                return relaxed
        return own

    def _two_solves(self, load: Load, transpose: bool) -> State:
        scheme = self.scheme
        first = load.nodal + scheme.parallel_load(load)
        self._solve_for(first, np.zeros_like(first), load.given, transpose)
        stabilised = scheme.assembler.vector(scheme.stabilised, self._discrete.V)
        phi = self._solve_for(first, -stabilised, load.given, transpose)
        return self._state(phi, load)

    def _solve_for(
        self, first: np.ndarray, second: np.ndarray, given: np.ndarray, transpose: bool
    ) -> np.ndarray:
        """φ for the loads of the two equations, with q left in its function."""
        loads = self._scale * np.r_[first, second]
        values = np.r_[given, np.zeros_like(given)] / self._scale
        phi, q = (self._scale * self.factors.solve(loads, values, transpose)).reshape(2, -1)
        assign(self.scheme.q, q)
        return np.where(self._discrete.given.fixed, given, phi)

    def _state(self, phi: np.ndarray, load: Load) -> State:
        discrete, forms = self._discrete, self.scheme.forms
        rule = self.scheme.relaxed.relaxation.full
        slope = discrete.field.slope
        plain, carried = forms.split()
        net = plain * slope(discrete.function("phi", discrete.V, phi))
        net += carried / forms.peak * slope(self.scheme.q)
        net = rule.sample(net - sum(load.parallel))
        polynomials = rule.fitted(net, discrete.domain.polynomial_space(discrete.degree))
        loss = rule.divergence(net)
        return FluxState(scheme=self.scheme.name, phi=phi, net=polynomials, loss=loss)

    def _gaps(self, own: State, other: State) -> list[float]:
        """Each as a share of the other's scale for it, which rounding bounds below."""
        comm, pieces = self._discrete.comm, self._discrete.pieces
        forms = self.scheme.forms
        rounding = 1e-6 * pieces.largest(np.abs(other.phi)) + 1e-300
        difference = own.phi - other.phi
        if self.problem.has_nullspace:
            in_phi = pieces.spreads(difference) / 2
        else:
            in_phi = pieces.largest(np.abs(difference))
        our_cells, our_sides, _ = self._fluxes(own)
        their_cells, their_sides, size = self._fluxes(other)
        size += rounding.max() * float(forms.across.value / forms.length.value)
        mean_size = total(comm, size) / comm.allreduce(len(size))
        typical = mean_size * self.scheme.volume / float(forms.length)
        return [
            np.max(in_phi / (pieces.spreads(other.phi) + rounding)),
            np.abs(our_sides - their_sides).max() / max(np.abs(their_sides).max(), typical),
            norm(comm, our_cells - their_cells) / norm(comm, size),
        ]

    def _fluxes(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Along the field in each cell, through each side, and the size of all in each cell."""
        fluxes = Fluxes(self._discrete, state)
        size = fluxes.cell_means(length(fluxes.J) + abs(fluxes.conduction))
        sides = np.array([*fluxes.through_sides().values()])
        return fluxes.cell_means(fluxes.conduction), sides, size

    def _coupling_diagonal(self) -> np.ndarray:
        """About the size of the entries that join φ and q at each node."""
        discrete, forms = self._discrete, self.scheme.forms
        _, carried = forms.split()
        share = carried / forms.peak / forms.spacing**2
        return np.abs(discrete.assembler.vector(share * discrete.v * discrete.terms.dx, discrete.V))
