"""Trace field lines through the answer, to find those that only nearly close.

Between two points of a line, φ differs by ∫ j/k ds. Where a line returns beside its start, the
mesh's error in φ is the same at both ends. So this sees a drift far slower than any mesh can.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.fem.functions import from_values
from apfem.fem.tracer import NeedsMesh, Tracer
from apfem.geometry.domain import Domain, Expr, magnitude
from apfem.post.solution import Solution

LINES = 32
STEP = 0.04  # in widths of the domain
LONGEST = 8  # line, likewise
NEAR = 0.03  # a return that misses by more is one that the mesh resolves
FINE_STEPS = 40, 50  # to a return. Their misses must agree, or they are the tracer's own error.
LEAST_MISS = 1e-11  # which is the rounding of so many steps
MATTERS = 0.02  # the heat that the drift would dissipate, over that of all else on the line


class Loops(NamedTuple):
    """Lines that return: points along each, their length in the unit cube, and their miss."""

    paths: np.ndarray
    lengths: np.ndarray
    misses: np.ndarray


def drift_warning(solution: Solution) -> str:
    """A warning of it, or nothing."""
    at = solution.workspace()
    for piece, extent in enumerate(at.discrete.pieces.spreads(solution.state.phi)):
        # A table may end within the box.
        with suppress(NeedsMesh, InputError):
            whole = Tracer(at.problem.field, at.discrete.assembler.symbols, piece)
            for tracer in whole, *whole.sections():
                loops = _open_loops(tracer, *_returns(tracer))
                if not len(loops.paths):
                    continue
                is_wrong = _contradicted(solution, tracer, loops, extent)
                if is_wrong.any():
                    return _warning(at.domain, tracer, loops, int(is_wrong.argmax()))
    return ""


def _warning(domain: Domain, tracer: Tracer, loops: Loops, line: int) -> str:
    place = domain.describe(np.round(tracer.coordinates(loops.paths[line, 0]), 12))
    miss = np.linalg.norm(loops.misses[line])
    return (
        f"the field line through {place} misses its start by {miss:.1e} of the domain, and this "
        "mesh takes it for closed. At this anisotropy the drift matters, so the answer may be far "
        "off. Try solver.scheme = 'galerkin' with "
        "solver.degree = 6, on a finer mesh"
    )


def _returns(tracer: Tracer) -> tuple[np.ndarray, np.ndarray]:
    """The starts of the lines that come back, and about how long they take."""
    starts = np.random.default_rng(0).uniform(0.02, 0.98, (LINES, len(tracer.periodic)))
    starts = tracer.wrapped(starts)[0]
    normals = tracer.tangent(starts)
    points = starts
    lengths = np.zeros(LINES)
    is_over = np.zeros(LINES, dtype=bool)
    for length in np.arange(0, LONGEST, STEP):
        behind = (tracer.separation(points, starts) * normals).sum(axis=1)
        points = tracer.advanced(points, np.full(LINES, STEP), is_fine=False)
        gaps = tracer.separation(points, starts)
        ahead = (gaps * normals).sum(axis=1)
        is_near = np.linalg.norm(gaps - ahead[:, None] * normals, axis=1) < NEAR
        is_back = ~is_over & is_near & (behind < 0) & (ahead >= 0) & (ahead < 2 * STEP)
        lengths[is_back] = length + STEP - ahead[is_back]
        is_over |= is_back | (~tracer.periodic & (np.abs(points - 0.5) > 0.5)).any(axis=1)
        if is_over.all():
            break
    return starts[lengths > 0], lengths[lengths > 0]


def _open_loops(tracer: Tracer, starts: np.ndarray, lengths: np.ndarray) -> Loops:
    """Those whose miss is real."""
    if not len(starts):
        return Loops(np.zeros(0), lengths, starts)
    rough, loops = (_followed(tracer, starts, lengths, steps) for steps in FINE_STEPS)
    size = np.linalg.norm(loops.misses, axis=1)
    error = np.linalg.norm(loops.misses - rough.misses, axis=1)
    is_real = (size > LEAST_MISS + 10 * tracer.misfit) & (error < size / 10)
    return Loops(*(x[is_real] for x in loops))


def _followed(tracer: Tracer, starts: np.ndarray, lengths: np.ndarray, steps: int) -> Loops:
    path = [starts]
    normals = tracer.tangent(starts)
    for _ in range(steps):
        path.append(tracer.advanced(path[-1], lengths / steps, is_fine=True))
    ends = path.pop()
    for _ in range(4):  # back to the plane through the start
        ahead = (tracer.separation(ends, starts) * normals).sum(axis=1)
        ends = tracer.advanced(ends, -ahead, is_fine=True)
    return Loops(np.stack(path, axis=1), lengths, tracer.separation(ends, starts))


def _contradicted(solution: Solution, tracer: Tracer, loops: Loops, extent: float) -> np.ndarray:
    """Whether each loop needs a flux that matters, and that the solution does not have."""
    at = solution.workspace()
    problem = at.problem
    dim = at.domain.dim

    def sampled(function: fem.Function, points: np.ndarray) -> np.ndarray:
        places = at.domain.position_of(tracer.coordinates(points.reshape(-1, dim)))
        return at.domain.evaluate([function], places).reshape(points.shape[:-1])

    def on_paths(value: Expr) -> np.ndarray:
        means = at.fluxes.cell_means(at.own(value))
        return sampled(from_values(at.domain.cell_constants, means), loops.paths)

    offsets = 1e-3 * np.stack([np.eye(dim), -np.eye(dim)])
    ahead, behind = sampled(solution.phi, loops.paths[:, :1, None] + offsets).transpose(1, 0, 2)
    gradient = (ahead - behind) / 2e-3
    rise = np.abs((gradient * loops.misses).sum(axis=1))
    steepness = np.linalg.norm(gradient, axis=1)
    # A miss within a flux surface, or where φ is flat, shows only the mesh's error.
    is_across = rise > steepness * np.linalg.norm(loops.misses, axis=1) / 3
    is_real = is_across & (steepness > extent / 20)

    speeds = np.linalg.norm(tracer.velocity(loops.paths.reshape(-1, dim)), axis=1) + 1e-300
    ds = loops.lengths[:, None] / loops.paths.shape[1] / speeds.reshape(loops.paths.shape[:2])
    flux = rise / (ds * on_paths(problem.epsilon / problem.parallel)).sum(axis=1)
    slope = problem.field.across(at.domain.grad(at.fluxes.phi))
    others = on_paths(at.discrete.terms.least_across * ufl.dot(slope, slope))
    if problem.reaction is not None:
        others += on_paths(magnitude(problem.reaction)) * (extent / np.pi) ** 2
    if problem.is_transient:
        others += on_paths(problem.capacity) / solution.time * (extent / np.pi) ** 2
    matters = flux * rise > MATTERS * (ds * others).sum(axis=1)
    return is_real & matters & (flux > 3 * on_paths(abs(at.fluxes.conduction)).mean(axis=1))
