"""Follow the lines that a traced mesh has closed, to see whether they drift away after all.

A finer mesh closes a line that misses its start by very little, too. So no second solve shows what
that costs. The error of φ is about its change along the true line, if conduction along it matters.
"""

from typing import NamedTuple

import numpy as np

from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.solution import Solution
from apfem.runtime.parallel import everywhere
from apfem.tracing.cover import FACE
from apfem.tracing.tracer import Tracer

LINES = 64  # that are followed
STEPS = 20_000  # of the tracer, for each
LEAST_PERIODS = 200
WINDOWS = 4
STEADY = 0.2  # the scatter of the changes from window to window, over their mean
MATTERS = 0.02  # of the range of φ, or of the conduction across the field
MANY = 0.1  # of the domain


class Loops(NamedTuple):
    """A point on each, its periods, the length of one, and its ratio of conductivities."""

    points: np.ndarray
    periods: np.ndarray
    lengths: np.ndarray
    ratios: np.ndarray


def closing_warning(solution: Solution, covered: float) -> str:
    """A warning that it has changed φ by more than the share that is `covered`, or nothing."""
    mesh = solution.domain
    assert isinstance(mesh, TracedMesh)
    loops = _some_loops(solution, mesh)
    if len(loops.points) < MANY * LINES or solution.max == solution.min:
        return ""
    tracer = mesh.region.tracer
    periods = max(round(STEPS * tracer.step / mesh.region.wall.period), LEAST_PERIODS)
    is_wrong = np.ones(len(loops.points), dtype=bool)
    # A drift that is the tracer's own error falls 30 times when its steps are halved.
    for step in tracer.step, tracer.step / 2:
        paths = _paths(mesh, tracer._replace(step=step), loops.points, periods)
        phi = mesh.sampled([solution.phi], paths.reshape(-1, 3)).reshape(paths.shape[:2])
        phi /= solution.max - solution.min
        has_strayed = _strayed(mesh, loops, paths, phi) > max(MATTERS, covered)
        is_wrong &= has_strayed | (_crept(mesh, loops, phi) > MATTERS)
        if is_wrong.sum() < MANY * LINES:
            return ""
    place = mesh.describe(mesh.in_own_order(loops.points[is_wrong])[0])
    return (
        f"the mesh takes the field lines for closed, but in about {is_wrong.sum() / LINES:.0%} of "
        f"the domain they drift, as at {place}. At this anisotropy the drift matters, so the "
        "answer may be far off. A finer mesh follows more of it; on a grid, try 'galerkin'"
    )


def _some_loops(solution: Solution, mesh: TracedMesh) -> Loops:
    """Lines that stand for equal volumes, but for those that end on the wall."""
    at = solution.workspace()
    lines = mesh.network.lines
    volumes = mesh.network.tubes * lines.totals(mesh.link_lengths / mesh.field.strength)
    bounds = np.r_[0, np.cumsum(mesh.comm.allgather(volumes.sum()))]
    first, end = bounds[mesh.comm.rank : mesh.comm.rank + 2]
    drawn = bounds[-1] * (np.arange(LINES) + 0.5) / LINES
    chosen = np.searchsorted(first + np.cumsum(volumes), drawn[(first <= drawn) & (drawn < end)])
    last = lines.starts + lines.counts - 1
    chosen = chosen[((lines.nodes[last, FACE] < 0) & (lines.counts > 1))[chosen]]
    periods = lines.counts / len(mesh.region.angles)
    terms = at.discrete.terms
    ratios = lines.totals(at.at_nodes(terms.conductivity / terms.least_across)) / lines.counts
    lengths = lines.totals(mesh.link_lengths) / periods
    columns = lines.points[last], np.ceil(periods).astype(int), lengths, ratios
    return Loops(*(everywhere(mesh.comm, column[chosen]) for column in columns))


def _paths(mesh: TracedMesh, tracer: Tracer, points: np.ndarray, periods: int) -> np.ndarray:
    """Where each line is after each period, or NaN once it has met the wall."""
    period = mesh.region.wall.period
    own = np.array_split(points, mesh.comm.size)[mesh.comm.rank]
    paths = tracer.paths(own, period, periods)
    turns = (paths[:, :, 2] - own[:, 2:]) / period
    paths[np.abs(turns - np.rint(turns)) > 1e-6] = np.nan
    paths[:, :, 2] = own[:, 2:]
    return everywhere(mesh.comm, paths)


def _strayed(mesh: TracedMesh, loops: Loops, paths: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """By how much the mean of φ on each true line differs from that on its loop."""
    rows = np.arange(len(paths))
    returns = loops.periods.clip(1, paths.shape[1] - 1)
    misses = np.nan_to_num(paths[rows, returns] - paths[:, 0])
    if height := mesh.region.height:
        misses[:, 1] -= height * np.round(misses[:, 1] / height)
    misses = np.einsum("pij,pj->pi", mesh.region.tangents(loops.points), misses)
    slopes = np.linalg.norm(misses, axis=1) / (returns * loops.lengths)
    on_loops = np.where(np.arange(phi.shape[1]) < returns[:, None], phi, np.nan)
    differences = np.abs(np.nanmean(phi, axis=1) - np.nanmean(on_loops, axis=1))
    return differences * _share_of_conduction(loops.ratios, slopes)


def _crept(mesh: TracedMesh, loops: Loops, phi: np.ndarray) -> np.ndarray:
    """The share of the conduction that comes from a steady drift, too slow to follow far.

    With these weights of Das and Yorke, means along a line on a closed surface converge quickly.
    """
    size = phi.shape[1] // WINDOWS
    t = (np.arange(size) + 0.5) / size
    weights = np.exp(-1 / (t * (1 - t)))
    means = phi[:, : WINDOWS * size].reshape(-1, WINDOWS, size) @ weights / weights.sum()
    changes = np.diff(means, axis=1)
    change = np.abs(changes.mean(axis=1))
    is_steady = changes.std(axis=1) < STEADY * change
    extents = np.ptp(mesh.region.wall.box, axis=0)
    widths = np.linalg.norm(mesh.region.tangents(loops.points)[:, :, :2], axis=1) * extents
    slopes = change * widths.min(axis=1) / (size * loops.lengths)
    return np.where(is_steady, _share_of_conduction(loops.ratios, slopes), 0)


def _share_of_conduction(ratios: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Lines that drift with a slope δ conduct k∥ δ² in that direction, beside k⊥."""
    return 1 - 1 / (1 + ratios * slopes**2)
