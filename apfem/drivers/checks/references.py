"""The other meshes, degrees and time steps on which a solution can be checked, and their costs."""

import math
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from apfem.drivers.engine import best_scheme
from apfem.fem.resample import Space, detail_by_axis
from apfem.geometry.axis import Axis
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Domain
from apfem.geometry.grid import Grid
from apfem.geometry.mesh import Mesh
from apfem.model.problem import Problem
from apfem.model.time import MOST_STEPS, Time
from apfem.post.solution import Solution
from apfem.schemes import SCHEMES
from apfem.schemes.galerkin import DIRECTIONS, Galerkin
from apfem.schemes.settings import HIGHEST_DEGREE, Settings

# Work counts in nodes of the multigrid, of which a core solves some 250,000 a second.
TRIFLING, CHEAP, BEARABLE = 4e4, 4e5, 8e6
LARGE = 100_000  # nodes, from which on a grid's estimate must cost less than its solve
SECOND_METHOD = 0.1  # of the work of a large solve
ZOOM = 4  # pieces of a cell
FINEST = 512  # cells to an axis, whose Gauss points find a layer a thousandth of it wide


@dataclass(frozen=True)
class Reference:
    """`ratio` is by how much it is finer, at the least, and `haste` that for its time steps.

    A watchful one also follows pulses that its steps would miss. Without a `scheme`, it has one
    that holds at any anisotropy.
    """

    degree: int
    ratio: float = 2
    haste: float = 2
    axes: Mapping[str, Axis] = field(default_factory=dict)
    halvings: int = 0
    scale: float = 1  # of a mesh that is made again
    is_watchful: bool = True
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

    Each grid has a point at each of the `jumps` of the data on its axes.
    """

    def __init__(
        self,
        problem: Problem,
        scheme: str,
        degree: int,
        effort: float,
        jumps: Mapping[str, np.ndarray],
    ) -> None:
        self._jumps = jumps
        self.problem, self.domain, self._scheme = problem, problem.domain, scheme
        self._degree, self._effort = degree, effort
        self._unlocked = max(degree, problem.field.least_degree)
        self._is_large = self.domain.count_nodes(degree) >= LARGE
        self.is_large_grid = self._is_large and isinstance(self.domain, Grid)

    def in_order(self) -> Iterator[Reference]:
        """A finer one if that is cheap, and else a coarser one and then those to confirm it."""
        domain, degree, is_large = self.domain, self._degree, self._is_large
        if self._scheme == Galerkin.name:
            yield from self._neighbouring_degrees()
            return
        finer = [self.split(*domain.names)] if isinstance(domain, Grid) else []
        if isinstance(domain, ContourMesh):  # a higher degree would keep its crooked contours
            finer.append(Reference(self._unlocked, scale=1 / 2))
        elif degree < HIGHEST_DEGREE:
            finer.append(self._higher())
        coarser = self._coarser()
        if finer and (not coarser or (not is_large and self.work(finer[0]) <= CHEAP)):
            yield finer.pop(0)
        if coarser:
            yield coarser
        if not is_large or self._effort > 1:
            yield from (reference for reference in finer if self.work(reference) <= BEARABLE)

    def high_degrees(self) -> list[Reference]:
        """Those of `galerkin` that are worth their cost, all on one mesh, if there are two."""
        domain = self.domain
        if not self.problem.field.crosses_mesh or self._scheme == Galerkin.name:
            return []
        own = Reference(self._degree, haste=1, is_watchful=False)
        # Its plain steps show a drift. Extrapolating them takes long, and is for an answer.
        high = replace(own, scheme=Galerkin.name, max_iterations=DIRECTIONS - 1)
        first = min(max(self._degree + 1, 6 - domain.dim), HIGHEST_DEGREE - 1)
        allowed = CHEAP if domain.dim == 2 else 3 * CHEAP
        if not isinstance(domain, Grid):
            allowed = BEARABLE / 2  # since it has no coarser mesh
        elif self._is_large:
            allowed = SECOND_METHOD * self.work(own)
        for axes in _ever_coarser(domain):
            ladder = [
                replace(high, degree=degree, axes=axes)
                for degree in range(first, HIGHEST_DEGREE + 1)
            ]
            if self.work(ladder[0]) <= allowed / 2:
                return ladder[:2] + [x for x in ladder[2:] if self.work(x) <= 3 * allowed]
        return []

    def can_afford(self, degree: int) -> bool:
        """To solve by `galerkin` at this degree in the solution's place."""
        return self.work(Reference(degree, haste=1, scheme=Galerkin.name)) <= BEARABLE

    def _neighbouring_degrees(self) -> Iterator[Reference]:
        """A coarser mesh would lock, and another scheme may miss what `galerkin` sees."""
        if self._degree > 3:
            yield Reference(self._degree - 1, 1 / 2, 1 / 2)
        if self._degree < HIGHEST_DEGREE:
            yield Reference(self._degree + 1)

    def split(self, *names: str) -> Reference:
        """A grid that is finer along these axes."""
        grid = self.domain
        assert isinstance(grid, Grid)
        haste, counts = 1 + (len(names) == grid.dim), (FINEST * 0.8 ** np.arange(28)).astype(int)
        return self._finest(_split(grid, names, cells, self._unlocked, haste) for cells in counts)

    def zoomed(self, reference: Reference, solution: Solution, least: float) -> Reference | None:
        """Its grid, cut further where its solution has more detail than this in the last nodes."""
        grid, degree = solution.domain, solution.degree
        if not (reference.axes and isinstance(grid, Grid)):
            return None
        halved = Grid({name: axis.joined(2) for name, axis in grid.axes.items()}, comm=grid.comm)
        axes = {}
        for name, axis in grid.axes.items():
            spaces = Space(grid, degree), Space(halved, degree)
            detail = detail_by_axis(solution.state.phi, *spaces, name).repeat(2)[: axis.cells]
            axes[name] = axis.split(np.where(detail > least, ZOOM, 1))
        closer = replace(reference, axes=axes)
        is_new = self.nodes(closer) > solution.nodes
        return closer if is_new and self.work(closer) <= CHEAP / 2 else None

    def _higher(self) -> Reference:
        """Finer simplices of the same degree could lock as these do."""
        most = 6 if isinstance(self.domain, Mesh) and self.domain.can_refine else 0
        return self._finest(Reference(self._degree + 1, halvings=n) for n in range(most, -1, -1))

    def _finest(self, options: Iterable[Reference]) -> Reference:
        """The first that costs next to nothing, or else the last."""
        for option in options:
            if self.work(option) <= TRIFLING * self._effort:
                break
        return replace(option, ratio=2) if self.problem.time else option

    def _coarser(self) -> Reference | None:
        domain, degree = self.domain, self._unlocked
        if isinstance(domain, Grid):
            count = 2 * degree // self._degree
            axes = {name: axis.joined(count) for name, axis in domain.axes.items()}
            return Reference(degree, 1 / 2, 1 / 2, axes)
        if isinstance(domain, ContourMesh):
            return Reference(degree, 1 / 2, 1 / 2, scale=2)
        can_lower = self._degree > self.problem.field.least_degree
        return Reference(self._degree - 1, 1 / 2, 1 / 2) if can_lower else None

    def scheme(self, reference: Reference) -> str:
        """Never one that the anisotropy may have misled in the same way."""
        if reference.scheme or self._scheme == Galerkin.name:
            return reference.scheme or self._scheme
        is_trusted = SCHEMES[self._scheme].is_uniform and reference.degree == self._degree
        return self._scheme if is_trusted else best_scheme(self.problem, reference.degree)

    def nodes(self, reference: Reference) -> int:
        if reference.axes and isinstance(self.domain, Grid):
            axes = self.domain.axes | dict(reference.axes)
            return math.prod(axis.nodes(reference.degree) for axis in axes.values())
        ratio = 2**reference.halvings / reference.scale
        return int(self.domain.count_nodes(reference.degree) * ratio**self.domain.dim)

    def work(self, reference: Reference) -> float:
        nodes, problem, dim = self.nodes(reference), self.problem, self.domain.dim
        work = nodes + 1000.0
        if self.scheme(reference) != "multigrid":
            cut = self.domain.cut_size(1) * (nodes / self.domain.count_nodes(1)) ** (1 - 1 / dim)
            work += 2.5 * nodes + 3e-4 * cut**3
        if self.scheme(reference) == Galerkin.name:  # a cell's matrix is dense, and large
            work += 2e-3 * nodes / reference.degree**dim * (reference.degree + 1) ** (3 * dim)
        if problem.time:
            work *= reference.haste * (problem.time.steps + 100 * bool(problem.time.tolerance))
        return work * (3 if problem.is_nonlinear else 1)

    def cut(self, axes: Mapping[str, Axis]) -> dict[str, Axis]:
        return {name: axis.cut_at(self._jumps.get(name, ())) for name, axis in axes.items()}

    def stated(self, reference: Reference) -> Problem:
        problem, domain = self.problem, self.domain
        for _ in range(reference.halvings):
            assert isinstance(domain, Mesh)
            domain = domain.refined(domain.cells)
        if isinstance(domain, ContourMesh) and reference.scale != 1:
            domain = domain.rescaled(reference.scale)
        if reference.axes or domain is not self.domain:
            problem = problem.restated(self.cut(reference.axes) or domain)
        if time := problem.time:
            problem = copy(problem)
            problem.time = _hastened(time, reference.haste)
        return problem


def _ever_coarser(domain: Domain) -> Iterator[dict[str, Axis]]:
    """A grid's axes, with ever fewer cells on those that have most. At first it stays as it is."""
    yield {}
    if isinstance(domain, Grid):
        most = max(axis.cells for axis in domain.axes.values())
        for cells in np.geomspace(most, 2, 40)[1:]:
            yield {
                name: axis.joined(math.ceil(axis.cells / cells))
                for name, axis in domain.axes.items()
            }


def _split(grid: Grid, names: tuple[str, ...], cells: int, degree: int, haste: int) -> Reference:
    axes = {name: grid.axes[name] for name in names}
    pieces = {
        name: (cells * np.diff(axis.points) / (axis.end - axis.start) + 0.5).astype(int).clip(2)
        for name, axis in axes.items()
    }
    ratio = min(counts.min() for counts in pieces.values())
    axes = {name: axis.split(pieces[name]) for name, axis in axes.items()}
    return Reference(degree, int(ratio), haste, axes, is_watchful=haste > 1)


def _hastened(time: Time, haste: float) -> Time:
    """A single step cannot be made longer, so it is halved."""
    steps = min(math.ceil(time.steps * haste) if time.steps > 1 or haste >= 1 else 2, MOST_STEPS)
    time = replace(time, steps=steps)
    return time.with_tolerance(time.tolerance / haste**2) if time.tolerance else time
