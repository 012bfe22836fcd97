"""Where a problem's data jump along the axes of a grid.

A cell that a jump cuts conducts as its better part does. So two grids can agree on a wrong answer.
"""

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import Name
from apfem.fem.checks import is_positive
from apfem.fem.evaluator import Evaluator
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Expr
from apfem.geometry.grid import Grid
from apfem.model.problem import Problem
from apfem.model.restate import Translation
from apfem.model.sampled import Sampled
from apfem.runtime.parallel import everywhere

ABRUPT = (ufl.classes.Conditional, ufl.classes.Tanh, ufl.classes.Erf, ufl.classes.Atan, Sampled)
LINES = 5  # across each other axis
SAMPLES = 64  # in a cell
ZOOMS = 3  # which find a jump to 1e-7 of the axis
LEAST = 0.1  # of a conductivity's logarithm, or of another datum's size
MOST = 200  # on an axis: more are a texture, which no grid follows


def jumps(problem: Problem, phi: float) -> dict[str, np.ndarray]:
    """Those that several lines along an axis meet at one place, with this value for φ."""
    grid = problem.domain
    data = {name: datum for name, datum in problem.in_equation.items() if _may_jump(datum)}
    if not (data and isinstance(grid, Grid)):
        return {}
    return {name: _on_axis(grid, name, data, phi) for name in grid.names}


def _may_jump(datum: Expr) -> bool:
    return any(isinstance(x, ABRUPT) for x in ufl.corealg.traversal.unique_pre_traversal(datum))


def _on_axis(grid: Grid, name: str, data: dict[Name, Expr], phi: float) -> np.ndarray:
    """A change that is still as large between samples far closer together."""
    axis = grid.axes[name]
    found = np.zeros(0)
    points = np.linspace(axis.start, axis.end, SAMPLES + 1)
    sizes = None
    for zoom in range(ZOOMS):
        places, values = _sampled(grid, name, points, data, phi)
        if sizes is None:
            sizes = np.max(grid.comm.allgather(np.abs(values).max(axis=(0, 1), initial=0)), axis=0)
            sizes = np.where([is_positive(key) for key in data], 1, sizes)
        is_steep = (np.abs(np.diff(values, axis=1)) > LEAST * sizes).any(axis=2)
        ends = np.c_[places[:, :-1][is_steep], places[:, 1:][is_steep]]
        ends = everywhere(grid.comm, ends)
        ends, lines = np.unique(ends, axis=0, return_counts=True)
        ends = ends[lines > 1]  # no point on an axis would follow a curved one
        if zoom:  # in the cells that were zoomed in on
            ends = ends[np.diff(ends)[:, 0] < 2 * np.ptp(axis.points) / SAMPLES ** (zoom + 2)]
        if not 0 < len(ends) <= MOST:
            break
        if zoom:
            found = ends.mean(axis=1)
        points = np.unique(ends)
    return found


def _sampled(
    grid: Grid, name: str, points: np.ndarray, data: dict[Name, Expr], phi: float
) -> tuple[np.ndarray, np.ndarray]:
    """The places and the data, by (cell, sample), on a grid with these points on one axis."""
    axes = {other: Axis(axis.start, axis.end, LINES) for other, axis in grid.axes.items()}
    probe = Grid(axes | {name: Axis(points=points)}, comm=grid.comm)
    translate = Translation(grid, probe, data.values())
    index = grid.names.index(name)
    within = np.full((SAMPLES + 1, grid.dim), 0.47)  # off the middle, where jumps often are
    within[:, index] = np.linspace(0, 1, SAMPLES + 1)
    stack = [ufl.ln(translate(x)) if is_positive(key) else translate(x) for key, x in data.items()]
    evaluate = Evaluator(probe, dict.fromkeys(probe.unknowns, fem.Constant(probe.ufl_domain, phi)))
    values = np.nan_to_num(evaluate(ufl.as_vector(stack), within), posinf=0, neginf=0)
    return probe.coordinates_in(probe.cells, within)[:, :, index], values
