"""The other meshes, degrees and time steps on which a solution can be checked, and their costs."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain

from apfem.drivers.linear import best_scheme
from apfem.geometry.remeshing import Jumps, MeshPlan
from apfem.model.problem import Problem
from apfem.model.time import MOST_STEPS, Time
from apfem.post.solution import Solution
from apfem.schemes import SCHEMES
from apfem.schemes.galerkin import DIRECTIONS, Galerkin
from apfem.schemes.settings import HIGHEST_DEGREE, Settings

# Work counts in nodes of the multigrid, of which a core solves some 250,000 a second.
NEGLIGIBLE = 4e4
CHEAP = 4e5
AFFORDABLE = 8e6
LARGE = 100_000  # nodes, from which on a grid's estimate must cost less than its solve
SECOND_METHOD = 0.1  # of the work of a large solve
ADAPTIVE_STEPS = 100  # about what a run with time.tolerance adds


@dataclass(frozen=True)
class Reference:
    """Another way to solve a problem, whose solution is compared with the one to be checked.

    `ratio` is by how much it is finer, at the least, and `step_ratio` that for its time steps.
    Without a `mesh` it keeps the problem's own. Without a `scheme`, it has one that holds at any
    anisotropy.
    """

    degree: int
    ratio: float = 2
    step_ratio: float = 2
    mesh: MeshPlan | None = None
    resolves_pulses: bool = True  # that its own time steps would miss
    is_bound: bool = False  # with other data in the cells that those cut
    scheme: str | None = None
    max_iterations: int = Settings.max_iterations

    @property
    def is_finer(self) -> bool:
        return self.ratio > 1

    @property
    def weight(self) -> float:
        """The error over the distance to the reference, if it falls only as the cells' size.

        Smooth solutions of degree 2 or more gain a factor 16 on a coarser reference, not 2.
        """
        if self.is_finer:
            return self.ratio / (self.ratio - 1)
        return 1 if self.degree == 1 else 0.6

    @property
    def figure_weight(self) -> float:
        """A figure's error can change sign from mesh to mesh, so two may be near by luck."""
        if self.is_bound:
            return 1.5
        return 3 if self.is_finer else self.weight


class References:
    """For one solution of a problem. `effort` multiplies the work that is spent without asking.

    Each new mesh has cell edges on the `jumps` of the data, if it can.
    """

    def __init__(
        self, problem: Problem, scheme: str, degree: int, effort: float, jumps: Jumps
    ) -> None:
        self.problem = problem
        self.jumps = jumps
        self._domain = problem.domain
        self._scheme = scheme
        self._degree = degree
        self._effort = effort
        self._locking_free_degree = max(degree, problem.field.least_degree)
        self._is_large = self._domain.count_nodes(degree) >= LARGE
        self.is_large_grid = self._domain.is_lumped or (
            self._is_large and self._domain.is_structured
        )

    def in_order(self) -> Iterator[Reference]:
        """A finer one if that is cheap, and else a coarser one and then those to confirm it."""
        if self._scheme == Galerkin.name:
            yield from self._neighbouring_degrees()
            return
        finer = [] if self._domain.refinement_may_lock else [self.finer()]
        if self._degree < HIGHEST_DEGREE and not self._domain.follows_field:
            finer.append(self._higher_degree())
        coarser = self._coarser()
        if finer and (not coarser or (not self._is_large and self.work(finer[0]) <= CHEAP)):
            yield finer.pop(0)
        if coarser:
            yield coarser
        if not self._is_large or self._effort > 1:
            yield from (reference for reference in finer if self.work(reference) <= AFFORDABLE)

    def high_degrees(self) -> list[Reference]:
        """Those of `galerkin` that are worth their cost, all on one mesh, if there are two."""
        if not self.problem.field.crosses_mesh or self._scheme == Galerkin.name:
            return []
        own = Reference(self._degree, step_ratio=1, resolves_pulses=False)
        # Its plain steps show a drift. Extrapolating them takes long, and is for an answer.
        high = replace(own, scheme=Galerkin.name, max_iterations=DIRECTIONS - 1)
        first = min(max(self._degree + 1, 6 - self._domain.dim), HIGHEST_DEGREE - 1)
        if next(self._domain.ever_coarser(), None) is None:
            allowed = AFFORDABLE / 2
        elif self._is_large:
            allowed = SECOND_METHOD * self.work(own)
        else:
            allowed = CHEAP if self._domain.dim == 2 else 3 * CHEAP
        for mesh in chain([None], self._domain.ever_coarser()):
            degrees = range(first, HIGHEST_DEGREE + 1)
            ladder = [replace(high, degree=degree, mesh=mesh) for degree in degrees]
            if self.work(ladder[0]) <= allowed / 2:
                return ladder[:2] + [x for x in ladder[2:] if self.work(x) <= 3 * allowed]
        return []

    def can_afford(self, degree: int) -> bool:
        """To solve by `galerkin` at this degree in the solution's place."""
        return self.work(Reference(degree, step_ratio=1, scheme=Galerkin.name)) <= AFFORDABLE

    def _neighbouring_degrees(self) -> Iterator[Reference]:
        """A coarser mesh would lock, and another scheme may miss what `galerkin` sees."""
        if self._degree > 3:
            yield Reference(self._degree - 1, 1 / 2, 1 / 2)
        if self._degree < HIGHEST_DEGREE:
            yield Reference(self._degree + 1)

    def finer(self, along: str | None = None) -> Reference:
        """A finer mesh with shorter time steps, or a grid that is finer along one axis alone."""
        reference = Reference(self._locking_free_degree)
        if along:
            reference = replace(reference, step_ratio=1, resolves_pulses=False)
        meshes = self._domain.finer(along)
        return self._finest(replace(reference, ratio=mesh.ratio, mesh=mesh) for mesh in meshes)

    def zoomed(self, reference: Reference, solution: Solution, least: float) -> Reference | None:
        """Its mesh, cut further where its solution has more detail than this in the last nodes."""
        mesh = reference.mesh and solution.domain.zoomed(solution.state.phi, solution.degree, least)
        if not mesh:
            return None
        closer = replace(reference, mesh=mesh)
        is_new = self.nodes(closer) > solution.nodes
        return closer if is_new and self.work(closer) <= CHEAP / 2 else None

    def _higher_degree(self) -> Reference:
        """With smaller cells too, if those are no reference by themselves."""
        meshes = self._domain.finer() if self._domain.refinement_may_lock else ()
        return self._finest(Reference(self._degree + 1, mesh=mesh) for mesh in [*meshes, None])

    def _finest(self, options: Iterable[Reference]) -> Reference:
        """The first that costs next to nothing, or else the last."""
        for option in options:
            if self.work(option) <= NEGLIGIBLE * self._effort:
                break
        return replace(option, ratio=2) if self.problem.is_transient else option

    def _coarser(self) -> Reference | None:
        degree = self._locking_free_degree
        # Its nodes are twice as far apart. A degree makes up for no cells that follow the field.
        factor = 2 if self._domain.follows_field else 2 * degree // self._degree
        if mesh := self._domain.coarser(factor):
            return Reference(degree, 1 / 2, 1 / 2, mesh)
        can_lower = self._degree > self.problem.field.least_degree
        return Reference(self._degree - 1, 1 / 2, 1 / 2) if can_lower else None

    def scheme(self, reference: Reference) -> str:
        """Never one that the anisotropy may have misled in the same way."""
        if reference.scheme or self._scheme == Galerkin.name:
            return reference.scheme or self._scheme
        is_trusted = SCHEMES[self._scheme].is_uniform and reference.degree == self._degree
        return self._scheme if is_trusted else best_scheme(self.problem, reference.degree)

    def nodes(self, reference: Reference) -> int:
        return (reference.mesh or self._domain).count_nodes(reference.degree)

    def work(self, reference: Reference) -> float:
        domain = self._domain
        dim = domain.dim
        nodes = self.nodes(reference)
        scheme = self.scheme(reference)
        work = nodes + 1000.0
        if scheme == "traced":
            work *= 15
        elif scheme != "multigrid":
            cut = domain.cut_size(1) * (nodes / domain.count_nodes(1)) ** (1 - 1 / dim)
            work += 2.5 * nodes + 3e-4 * cut**3
        if scheme == Galerkin.name:  # a cell's matrix is dense, and large
            work += 2e-3 * nodes / reference.degree**dim * (reference.degree + 1) ** (3 * dim)
        time = self.problem.time
        if time and not time.steady:
            steps = time.steps + (ADAPTIVE_STEPS if time.tolerance else 0)
            work *= reference.step_ratio * steps
        return 3 * len(self.problem.members) * work if self.problem.is_nonlinear else work

    def restated(self, reference: Reference) -> Problem:
        """The problem on the reference's mesh, with its time steps."""
        problem = self.problem
        if reference.mesh:
            problem = problem.restated(reference.mesh.build(self.jumps))
        time = problem.time
        if time and not time.steady:
            problem = copy(problem)
            problem.time = _with_shorter_steps(time, reference.step_ratio)
        return problem


def _with_shorter_steps(time: Time, ratio: float) -> Time:
    steps = math.ceil(time.steps * ratio)
    if time.steps == 1 and ratio < 1:
        steps = 2  # a single step cannot be made longer, so it is halved
    time = replace(time, steps=min(steps, MOST_STEPS))
    return time.with_tolerance(time.tolerance / ratio**2) if time.tolerance else time
