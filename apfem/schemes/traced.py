"""The scheme for islands and chaos in 3D, whose nodes lie on traced field lines.

Along a line, neighbouring nodes are joined by the conductance of a tube of constant magnetic flux.
Nothing is interpolated, so nothing leaks across the field. Across, the planes' linear elements join
them, with lumped sinks and no negative conductance. So the matrix is a symmetric M-matrix.
"""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from apfem.errors import InputError, Name
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.geometry.traced_mesh import TracedMesh
from apfem.linalg.chains import ChainSystem
from apfem.linalg.iteration import Iteration
from apfem.linalg.matrices import off_diagonal, times
from apfem.linalg.options import Options
from apfem.model.terms.equation import reaction
from apfem.runtime.parallel import anywhere, largest, norm, spread
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings
from apfem.tracing.cover import GAP


@dataclass(frozen=True, kw_only=True)
class TracedState(State):
    """With (parallel / ε) ∇∥φ and ∇∥φ at the nodes, and what each node loses along its line."""

    conduction: np.ndarray
    slopes: np.ndarray
    loss: np.ndarray

    def parallel_conduction(self, discrete: Discretization) -> Expr:
        return discrete.function("conduction", discrete.V, self.conduction)

    def pointwise_conduction(self, discrete: Discretization) -> Expr:
        return discrete.terms.conductivity * discrete.function("slope", discrete.V, self.slopes)

    def parallel_loss(self, discrete: Discretization, conduction: Expr) -> np.ndarray:
        return self.loss


class Traced(Scheme):
    name = "traced"
    is_uniform = True
    factors_whole_grid = False
    has_derivatives = False
    takes_tangent = False

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        super().__init__(discrete, settings, options)
        assert isinstance(discrete.domain, TracedMesh)
        _require_plain_diffusion(discrete)
        self.mesh = discrete.domain
        self.lines = self.mesh.network.lines
        diffusion = self.terms.picard.only(lambda row: row.term is not reaction)
        self.across = diffusion.non_parallel(discrete.u, discrete.v)
        field = self.mesh.field
        self._areas = self.lines.on_nodes(self.mesh.network.tubes) / field.strength
        self._sense = np.sign(field.F[:, 2])  # of the field, against the order of the nodes

    def conductivities(self) -> np.ndarray:
        """k on each link."""
        k = self.assembler.evaluate.at_nodes(self.terms.conductivity, self.discrete.V)
        # Conduction that grows with φ may vanish between two cold nodes.
        return np.maximum(self._on_links(k), 1e-30 * largest(self.comm, k))

    def links(self, k: np.ndarray) -> np.ndarray:
        """The conductance from each node to the next: k × area / length, with 1 / area averaged."""
        lines = self.lines
        resistance = self.mesh.field.length_per_angle / np.maximum(self._areas, 1e-300)
        resistance = lines.nodes[:, GAP] * self._on_links(resistance)
        is_link = lines.nodes[:, GAP] > 0
        return np.divide(k, resistance, out=np.zeros(len(k)), where=is_link)

    def driven(self, load: Load) -> np.ndarray:
        """What a load's drives send through each link."""
        evaluate = self.assembler.evaluate
        drive = sum(evaluate.at_nodes(drive, self.discrete.V) for drive in load.parallel)
        return self._on_links(drive * self._areas * self._sense) * (self.lines.nodes[:, GAP] > 0)

    def conduction(self, fluxes: np.ndarray) -> np.ndarray:
        """At the nodes, from what the links beside each conduct."""
        lines = self.lines
        is_link = (lines.nodes[:, GAP] > 0).astype(float)
        sums, counts = (x + np.bincount(lines.following, x, len(x)) for x in (fluxes, is_link))
        return -self._sense * sums / np.maximum(counts * self._areas, 1e-300)

    def _on_links(self, values: np.ndarray) -> np.ndarray:
        return (values + values[self.lines.following]) / 2

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        return TracedOperator(self, problem)


class TracedOperator(Operator[Traced]):
    def __init__(self, scheme: Traced, problem: LinearProblem) -> None:
        super().__init__(scheme, problem)
        self._across = scheme.assembler.matrix(scheme.across)
        weak = off_diagonal(self._across)
        self._sinks = problem.level.sinks()
        self._exchange = times(weak, np.ones(len(self._sinks)))
        self._fixed = problem.discrete.given.fixed
        self._k = scheme.conductivities()
        parts = scheme.lines.starts, scheme.links(self._k), weak, self._exchange + self._sinks
        self._system = ChainSystem(*parts, self._fixed, scheme.options)

    def _matrices(self) -> dict[str, PETSc.Mat]:
        return {"A": self._system.coarse}

    def _solve(self, load: Load, transpose: bool) -> State:
        scheme, system, comm = self.scheme, self._system, self.scheme.comm
        chains = system.chains
        driven = scheme.driven(load)
        lifting, lifted_fluxes = self._lifting(load.given)
        b = load.nodal - self._loss_across(lifting) - self._sinks * lifting - chains.losses(driven)

        def weights(x: np.ndarray) -> np.ndarray:
            return np.full_like(x, 1 / (norm(comm, lifting + x) or 1))

        def contrast(x: np.ndarray) -> float:
            return spread(comm, lifting + x) / (largest(comm, np.abs(lifting + x)) or 1)

        limits = scheme.options, scheme.settings.max_iterations, scheme.monitor(lifting)
        gmres = Iteration(
            comm, lambda x: -system.correction(x, 0.0), weights, *limits, goal=self.goal(load)
        )
        tolerance = scheme.settings.tolerance
        x = gmres.solve(lambda x: system.correction(x, b), 0 * b, tolerance, contrast)
        x += self.problem.level.correction(load.nodal, lifting + x)
        is_positive = not anywhere(comm, (load.nodal < 0) | (load.given < 0) | (driven != 0))
        if is_positive and not anywhere(comm, self._sinks < 0) and not self.problem.has_nullspace:
            x = np.maximum(x, -lifting)  # which takes out only the iteration's error
        x, fluxes = system.swept(x, b)
        phi, fluxes = lifting + x, lifted_fluxes + fluxes
        return TracedState(
            scheme=scheme.name,
            phi=phi,
            history=tuple(gmres.history),
            conduction=scheme.conduction(fluxes),
            slopes=scheme.conduction(fluxes / self._k),
            loss=chains.losses(fluxes + driven),
            further_loss=self._loss_across(phi) - times(self._across, phi),
        )

    def _loss_across(self, phi: np.ndarray) -> np.ndarray:
        return self._exchange * phi - times(self._system.weak, phi)

    def _lifting(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values that the lines' held ends alone would give them, and the fluxes.

        Any other would have to be cancelled later, at a loss of all the digits of the true flux.
        """
        chains = self._system.chains
        first, last = given[chains.starts], given[chains.ends]
        is_first, is_last = self._fixed[chains.starts], self._fixed[chains.ends]
        resistances = chains.totals(chains.resistances)
        drop = np.where(is_first & is_last, first - last, 0)
        drop[np.abs(drop) < 1e-15 * largest(self.scheme.comm, np.abs(given))] = 0
        fluxes = np.repeat(drop / np.maximum(resistances, 1e-300), chains.counts)
        values = np.repeat(np.where(is_first, first, last), chains.counts)
        values -= fluxes * chains.before(chains.resistances)
        return np.where(self._fixed, given, values), fluxes * (chains.links > 0)


def _require_plain_diffusion(discrete: Discretization) -> None:
    """The planes know no slope along the field, and drop any negative conductance."""
    problem = discrete.problem
    unfit = [Name(row.term.name) for row in discrete.terms.added]
    if problem.hall is not None:
        unfit.append(Name("hall"))
    for name in unfit:
        raise InputError(f"{name}: 'traced' does not take this term; 'relaxed' does, on a grid")
    if problem.perpendicular.ufl_shape:
        raise InputError(f"{Name('perpendicular')}: 'traced' takes no tensor")
    if problem.is_manufactured:
        raise InputError(f"{Name('source')}: 'traced' takes no manufactured one")
    if discrete.degree != 1:
        raise InputError("solver.degree: 'traced' has only degree 1")
