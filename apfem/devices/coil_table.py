"""The table of the coils' vector potential: its lattice, its symmetries, and the ranks' shares."""

import math

from mpi4py import MPI

import numpy as np

from apfem.devices.biot_savart import Coils
from apfem.devices.field_cache import cached_field
from apfem.runtime.parallel import log
from apfem.tracing.field import SplineField, lattice

CELLS_TO_A_COIL = 8  # from the wall; the error in B falls as the cube of this
FEWEST_CELLS = 24  # along the longer side of the box
MOST_CELLS = 80
MARGIN = 2  # cells beyond the box, since a spline is least accurate at its ends
EXACT = 1e-7  # how well the potential must have a symmetry for it to be used
PROBES = 200  # points at which to try a symmetry
MIRROR = np.array([1, -1, -1])  # stellarator symmetry turns points so, and vectors oppositely


def coil_table(
    coils: Coils, box: np.ndarray, periods: int, inside: np.ndarray, comm: MPI.Comm
) -> SplineField:
    """`inside` has points within the wall, whose distance from the coils sets the spacing."""
    period = 2 * np.pi / periods
    probes = inside[:PROBES]
    A = coils.potential(probes)
    is_periodic = _are_equal(A, coils.potential(probes + np.array([0, 0, period])))
    is_centred = abs(box[:, 1].sum()) < 0.2 * np.ptp(box[:, 1])
    is_mirrored = is_centred and _are_equal(A, -MIRROR * coils.potential(MIRROR * probes))
    # Every rank must have the same lattice, however its processor rounds.
    is_periodic, is_mirrored = comm.bcast((is_periodic, is_mirrored))
    box, shape = comm.bcast(_plan(coils, box, period, inside, is_mirrored))
    # A field that is only nearly periodic is averaged, or the table would have a seam.
    turns = period * np.arange(1 if is_periodic else periods)

    def compute() -> SplineField:
        log(comm, "computing the coils' field at %d × %d × %d points", *shape)
        planes = shape[2] // 2 + 1 if is_mirrored else shape[2]
        plane = lattice(box, period, (*shape[:2], 1)).reshape(-1, 3)
        values = np.zeros((shape[2], *shape[:2], 3))
        for k in range(comm.rank, planes, comm.size):
            angles = turns + k * period / shape[2]
            copies = [coils.potential(plane + np.array([0, 0, angle])) for angle in angles]
            values[k] = np.mean(copies, axis=0).reshape(*shape[:2], 3)
        for k in range(planes):
            comm.Bcast(values[k], root=k % comm.size)
        for k in range(planes, shape[2]):
            values[k] = -MIRROR * values[shape[2] - k, :, ::-1]
        return SplineField.of_potential(box, period, np.moveaxis(values, 0, 2))

    return cached_field(comm, "field.coils", shape, (coils.digest, box, periods), compute)


def _plan(
    coils: Coils, box: np.ndarray, period: float, inside: np.ndarray, is_mirrored: bool
) -> tuple[np.ndarray, tuple[int, int, int]]:
    """The lattice's box and shape. Its cells are about cubes where R is greatest."""
    size = np.ptp(box, axis=0).max()
    spacing = coils.clearance(inside) / CELLS_TO_A_COIL
    cells = math.ceil(np.clip(size / max(spacing, size / MOST_CELLS), FEWEST_CELLS, MOST_CELLS))
    spacing = size / cells
    angles = 1 if coils.is_axisymmetric else max(math.ceil(period * box[1, 0] / spacing), 8)
    wider = box + MARGIN * spacing * np.array([[-1], [1]])
    wider[0, 0] = max(wider[0, 0], box[0, 0] / 2)
    if is_mirrored:
        wider[:, 1] = np.abs(wider[:, 1]).max() * np.array([-1, 1])
    along_R, along_Z = (round(side / spacing) + 1 for side in np.ptp(wider, axis=0))
    return wider, (max(along_R, 4), along_Z, angles)


def _are_equal(A: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.abs(A - other).max() <= EXACT * np.abs(A).max())
