"""A problem on a periodic 3D grid, stated again on a mesh of its field lines."""

import numpy as np
import ufl

from apfem.errors import InputError, Name
from apfem.fem.functions import Snapshot
from apfem.fem.tracer import NeedsMesh, Tracer
from apfem.geometry.chart import InverseMap
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.geometry.traced_mesh import Recipe, TracedMesh
from apfem.model.coefficients import inputs, substituted
from apfem.model.problem import Problem
from apfem.model.restate import Translation
from apfem.tracing import tracer
from apfem.tracing.faces import Wall
from apfem.tracing.field import SplineField, lattice
from apfem.tracing.region import LEAST_PLANES, Region

LATTICE = 96, 96, 48  # points, through which the field's spline goes
MOST_MISFIT = 1e-4  # of the field, between those points
MOST_DIVERGENCE = 1e-3  # of the flux of a tube, in one period
STEP = 0.01  # of the grid's extent, by which a line moves across it in one step at most
LEAST_STEPS = 32  # in a period
UNSUITED = "solver.scheme: 'traced' needs"


class TracedGrid:
    """It keeps its mesh for as long as the field stays as it is."""

    def __init__(self) -> None:
        self._mesh: TracedMesh | None = None
        self._field: list[Expr] = []
        self._traced_at: Snapshot | None = None

    def translation(self, problem: Problem) -> Translation:
        grid = problem.domain
        if not isinstance(grid, Grid) or grid.dim != 3 or problem.direction is None:
            raise InputError(f"{UNSUITED} a device, or a 3D grid with {Name('direction')}")
        field = [problem.direction, *grid.position]
        if inputs(field) & {grid.time, *grid.unknowns}:
            raise InputError(f"{UNSUITED} a field that depends on neither t nor phi")
        is_same = field == self._field and self._traced_at and self._traced_at.is_current()
        if not (self._mesh and is_same):
            self._mesh = TracedMesh(_Lines(problem, grid).recipe(), grid.comm)
            self._field = field
            self._traced_at = Snapshot.of(field, {})
        return Translation(grid, self._mesh, problem.expressions())


class _Lines:
    """The grid's axes are taken in the `order` x, y and angle."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._grid = grid
        self._axes = list(grid.axes.values())
        self._starts = np.array([axis.start for axis in self._axes])
        self._widths = np.array([axis.end for axis in self._axes]) - self._starts
        try:
            self._formula = Tracer(problem.field, {}, vector=grid.volume * problem.direction)
        except NeedsMesh:
            raise InputError(f"{UNSUITED} a field from formulas or tables") from None
        self._samples = np.random.default_rng(0).random((4096, 3))
        self._order = self._chosen_order()
        self._origin = np.array([0, 0, self._starts[self._order[2]]])

    def recipe(self) -> Recipe:
        grid, order = self._grid, self._order
        x, y, angle = (self._axes[i] for i in order)
        box = np.array([[x.start, y.start], [x.end, y.end]])
        period = angle.end - angle.start
        walled = order[: 1 if y.periodic else 2]
        sides = [f"{grid.names[i]}_{end}" for i in walled for end in ("min", "max")]
        points = lattice(box, period, LATTICE, y.periodic)
        values = self._densities(points.reshape(-1, 3)).reshape(points.shape)
        field = SplineField.of_components(box, period, values, y.periodic)
        self._require_fit(field, np.r_[np.ptp(box, axis=0), period])
        speed = np.abs(values[..., :2] / values[..., 2:] / np.ptp(box, axis=0)).max()
        step = min(STEP / (speed + 1e-300), period / LEAST_STEPS)
        lines = tracer.Tracer(field, Wall.slab(box, period, sides), step)
        planes = max(angle.cells, LEAST_PLANES)
        region = Region(lines, self._tangents, self._cell_sizes, lambda at: at[:, 0], planes)
        position = self._position if grid.is_mapped else None
        parts = grid.names, order, angle.start, position, self._located, sides
        return Recipe(region, *parts, grid=grid)

    def _chosen_order(self) -> list[int]:
        """The angle is a periodic axis with few cells, along which the field advances steadily."""
        rates = self._formula.velocity(self._samples)
        rates *= np.sign(rates[0])
        steadiness = (rates / (np.linalg.norm(rates, axis=1, keepdims=True) + 1e-300)).min(axis=0)
        steadiness = np.where(self._grid.periodic_axes, steadiness, 0)
        angle = int((steadiness / [axis.cells for axis in self._axes]).argmax())
        if not steadiness[angle] > 1e-3:
            raise InputError(f"{UNSUITED} a periodic axis that the field always advances along")
        others = sorted({0, 1, 2} - {angle}, key=lambda i: (self._axes[i].periodic, i))
        if self._axes[others[0]].periodic:
            raise InputError(f"{UNSUITED} an axis that is not periodic")
        return [*others, angle]

    def _require_fit(self, field: SplineField, extent: np.ndarray) -> None:
        """A tube's flux is constant only in a field that is free of divergence."""
        points = (self._starts + self._widths * self._samples)[:, self._order] - self._origin
        F = field(points)
        misfit = np.abs((F - self._densities(points)) / extent).max() / np.abs(F / extent).max()
        if misfit > MOST_MISFIT:
            raise InputError(f"{UNSUITED} a smoother field: its spline is off by {misfit:.0e}")
        steps = 1e-5 * np.diag(extent)
        slopes = [
            (field(points + h) - field(points - h))[:, i] / (2 * h[i]) for i, h in enumerate(steps)
        ]
        divergence = np.abs(sum(slopes) / F[:, 2]).max() * extent[2]
        if divergence > MOST_DIVERGENCE:
            raise InputError(
                f"{Name('direction')}: for 'traced' it must be free of divergence, as B itself is, "
                f"but the flux of a tube would change by up to {divergence:.1%} in one period"
            )

    def _coordinates(self, points: np.ndarray) -> np.ndarray:
        return (points + self._origin)[:, np.argsort(self._order)]

    def _densities(self, points: np.ndarray) -> np.ndarray:
        scaled = (self._coordinates(points) - self._starts) / self._widths
        return (self._formula.velocity(scaled) * self._widths)[:, self._order]

    def _tangents(self, points: np.ndarray) -> np.ndarray:
        if not self._grid.is_mapped or not len(points):
            return np.broadcast_to(np.eye(3)[:, self._order], (len(points), 3, 3))
        return self._grid.chart()(self._coordinates(points))[1][:, :, self._order]

    def _cell_sizes(self, points: np.ndarray) -> np.ndarray:
        axes = [self._axes[i] for i in self._order[:2]]
        sizes = [
            np.diff(axis.points)[axis.cells_at(x.clip(axis.start, axis.end))]
            for axis, x in zip(axes, points.T, strict=False)
        ]
        return np.stack(sizes, axis=1)

    def _position(self, mesh: TracedMesh) -> list[Expr]:
        old, new = (ufl.SpatialCoordinate(x.ufl_domain) for x in (self._grid, mesh))
        return [substituted(x, mesh, {old: new}) for x in self._grid.position]

    def _located(self, points: np.ndarray) -> np.ndarray:
        if self._grid.is_mapped:
            points = InverseMap(self._grid.chart(), self._axes, projects=False)(points)
        return points[:, self._order] - self._origin
