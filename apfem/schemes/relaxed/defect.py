"""Tell a true slope that the relaxation has left from the error of the mesh."""

from mpi4py import MPI

import numpy as np

from apfem.fem.rule import TINY
from apfem.runtime.parallel import largest, spread, total
from apfem.schemes.relaxed.relaxation import Flow, Part, Relaxation, Result

FAST = 0.1  # a contraction with which the steps leave a millionth of a slope
ROUNDING = 1e-13  # of φ, in a difference: its last digit, as the factors magnify it
# Of the smooth energy to the rough. The mesh's error has 0.03 or less, and a true slope has 0.5 or
# more, even if it is all within one cell.
MOST_FROM_MESH = 0.2


def phi_range(comm: MPI.Comm, phi: np.ndarray) -> float:
    """With a floor, so that rounding is not taken for a range."""
    return spread(comm, phi) + 1e-8 * largest(comm, np.abs(phi))


def resolved_defect(relaxation: Relaxation, result: Result) -> float:
    """The energy of the slope that j does not account for, over what a mesh may cause.

    The mesh's error changes sign within a cell, and so averages out round each vertex. The result
    is zero if the slope is still falling fast.
    """
    comm, full, parts = relaxation.comm, relaxation.full, relaxation.parts
    if _last_contraction(relaxation, result) <= FAST:
        return 0.0
    # As fluxes, which stay smooth where r jumps.
    smooth = at_points = stiffness = np.zeros((len(full.volumes), 1))
    for part, flow in zip(parts, result.flows, strict=True):
        r, explained = _capped_conductivity(part), flow.j / (part.k + TINY)
        smooth = smooth + part.rule.around_corners(r * _defect(part, flow))
        at_points = at_points + r * (result.flows[0].slope - part.rule.resampled(explained, full))
        stiffness = stiffness + r
    rounding = ROUNDING * largest(comm, np.abs(result.phi)) * stiffness
    whole = full.around_corners(at_points**2 + rounding**2 * full.rate_along)
    weights = (stiffness > 0) * full.volumes.sum(axis=1, keepdims=True)
    weights = weights / (full.around_corners(stiffness) + TINY)
    signal, noise = (total(comm, weights * x) for x in (smooth**2, (whole - smooth**2).clip(0)))
    return signal / (MOST_FROM_MESH * noise + 1e-16 * signal + TINY)


def _last_contraction(relaxation: Relaxation, result: Result) -> float:
    """By which the last step multiplied the defect."""
    left, before = (
        sum(total(relaxation.comm, energy) for energy in map(_energy, relaxation.parts, flows))
        for flows in (result.flows, result.earlier)
    )
    return (left / (before + TINY)) ** 0.5


def _defect(part: Part, flow: Flow) -> np.ndarray:
    return (part.held < 1) * (flow.slope - flow.j / (part.k + TINY))


def _energy(part: Part, flow: Flow) -> np.ndarray:
    return part.r * part.rule.volumes * _defect(part, flow) ** 2


def _capped_conductivity(part: Part) -> np.ndarray:
    rates = part.rule.rate_along
    capped = ((part.held < 1) * part.r * rates).sum(axis=1, keepdims=True)
    return capped / (rates.sum(axis=1, keepdims=True) + TINY)
