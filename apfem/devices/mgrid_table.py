"""A vector potential for the field of an `mgrid` file.

Coils may cross the file's box, and an integral of B carries their spikes along its path. So the
paths are rays from a curve round the middle of the wall, as in the proof of Poincaré's lemma.
They meet the coils only after they have left the wall.
"""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy

from apfem.devices.field_cache import cached_field, require_table_memory
from apfem.errors import InputError
from apfem.io.mgrid import Mgrid
from apfem.runtime.parallel import log, sharing_errors
from apfem.tracing.field import SplineField, lattice

MARGIN = 4  # cells of the file beyond the wall's box, which are read too
HIGHEST_SPIKE = 2  # outside the wall, over the largest field inside it
HARMONICS = 2  # of the curve that the rays start from
GAUSS_POINTS = 24  # on a ray
REFINEMENT = 2  # of the angles, which are usually the file's coarsest axis
FEWEST_CELLS = 48  # of the potential, along R or Z


class MgridField:
    """The file's field round the wall. `interpolant` is a spline of B, which has divergence."""

    def __init__(
        self,
        file: Mgrid,
        currents: np.ndarray,
        box: np.ndarray,
        needed: Callable[[np.ndarray], np.ndarray],
        comm: MPI.Comm,
    ) -> None:
        require_table_memory(comm, "field.mgrid", file.shape)
        self._comm = comm
        self._box = box
        self._period = 2 * np.pi / file.periods
        self._cell = np.ptp(file.box, axis=0) / np.subtract(file.shape[:2], 1)
        first, last = (box - file.box[0]) / self._cell
        part = tuple(
            slice(max(math.floor(low) - MARGIN, 0), math.ceil(high) + MARGIN + 1)
            for low, high in zip(first, last, strict=True)
        )
        self._points = lattice(file.box, self._period, file.shape)[part]
        rows = self._points.reshape(-1, 3)
        is_in_box = (rows[:, :2] == rows[:, :2].clip(*box)).all(axis=1)
        self._is_inside = (is_in_box & needed(rows)).reshape(self._points.shape[:3])
        with sharing_errors(comm):
            self._F = self._without_spikes(file.field(list(currents))[part], file.path.name)
        self._F[..., :2] *= self._points[..., :1]
        covered = self._points[[0, -1], [0, -1], 0, :2]
        self.interpolant = SplineField.of_components(covered, self._period, self._F)

    def table(self) -> SplineField:
        """The curl of a potential, which differs from `interpolant` by its divergence alone."""
        cells = np.maximum(np.ceil(np.ptp(self._box, axis=0) / self._cell), FEWEST_CELLS)
        angles = self._F.shape[2]
        shape = [*(int(count) + 1 for count in cells), REFINEMENT * angles if angles > 1 else 1]
        content = self._F, self._is_inside, self._box, self.interpolant.box, self._period
        return cached_field(self._comm, "field.mgrid", shape, content, lambda: self._compute(shape))

    def coarseness(self) -> float:
        """About the share of the field that a spline misses between the file's points."""
        B = self._F.copy()
        B[..., :2] /= self._points[..., :1]
        misses = 0.0
        for axis, mode in enumerate(["nearest", "nearest", "wrap"]):
            is_inner = np.ones(B.shape[axis], dtype=bool)
            is_inner[[0, 1, -2, -1] if mode == "nearest" else []] = False
            fourth = scipy.ndimage.convolve1d(B, [1, -4, 6, -4, 1], axis, mode=mode)
            sizes = np.linalg.norm(fourth, axis=-1).compress(is_inner, axis)
            is_inside = self._is_inside.compress(is_inner, axis)
            misses += 5 / 384 * np.median(sizes[is_inside]) if is_inside.any() else 0
        return float(misses / np.linalg.norm(B[self._is_inside], axis=1).mean())

    def _without_spikes(self, B: np.ndarray, name: str) -> np.ndarray:
        """A spline would ring far from a point that lies almost on a coil."""
        if not self._is_inside.any():
            raise InputError(f"field.mgrid: {name} has no point inside the wall")
        for R, Z, _ in self._points[self._is_inside & np.isnan(B).any(axis=-1)]:
            raise InputError(
                f"field.mgrid: {name} has no finite field at R = {R:g}, Z = {Z:g}, "
                "which is inside the wall"
            )
        highest = HIGHEST_SPIKE * np.linalg.norm(B[self._is_inside], axis=1).max()
        return np.nan_to_num(B).clip(-highest, highest)

    def _compute(self, shape: list[int]) -> SplineField:
        comm = self._comm
        log(comm, "integrating the mgrid's field at %d × %d × %d points", *shape)
        terms = self._middle()
        rates = 2j * np.pi / self._period * np.arange(len(terms))
        plane = lattice(self._box, self._period, (*shape[:2], 1))[:, :, 0, :2]
        values = np.zeros((shape[2], *shape[:2], 3))
        for k in range(comm.rank, shape[2], comm.size):
            angle = k * self._period / shape[2]
            waves = np.exp(rates * angle)
            middle = (waves @ terms).real
            slope = ((rates * waves) @ terms).real
            values[k] = self._along_rays(plane - middle, middle, slope, angle)
        for k in range(shape[2]):
            comm.Bcast(values[k], root=k % comm.size)
        return SplineField.of_potential(self._box, self._period, np.moveaxis(values, 0, 2))

    def _middle(self) -> np.ndarray:
        """The Fourier terms of (R, Z) on a curve that keeps away from the wall."""
        middles = []
        for k in range(self._F.shape[2]):
            is_inside = np.pad(self._is_inside[:, :, k], 1)
            depth = scipy.ndimage.distance_transform_edt(is_inside, self._cell)[1:-1, 1:-1]
            weights = depth.ravel() ** 4 + 1e-100  # a plane may have no point inside
            middles.append(np.average(self._points[:, :, k, :2].reshape(-1, 2), 0, weights))
        terms = np.fft.rfft(middles, axis=0, norm="forward")
        terms[1:] *= 2
        return terms[: min(HARMONICS, (len(middles) - 1) // 2) + 1]

    def _along_rays(
        self, rays: np.ndarray, middle: np.ndarray, slope: np.ndarray, angle: float
    ) -> np.ndarray:
        """The potential at the rays' ends. `slope` is the middle's derivative by the angle."""
        shares, weights = scipy.special.roots_sh_legendre(GAUSS_POINTS)
        points = np.full((GAUSS_POINTS, *rays.shape[:2], 3), angle)
        points[..., :2] = middle + shares[:, None, None, None] * rays
        F = self.interpolant(points)
        F_x, F_y, F_angle = np.moveaxis(np.tensordot(weights, F, 1), -1, 0)
        moment = np.tensordot(weights * shares, F[..., 2], 1)
        x, y = np.moveaxis(rays, -1, 0)
        A_angle = y * F_x - x * F_y + (x * slope[1] - y * slope[0]) * (F_angle - moment)
        return np.stack([-y * moment, x * moment, A_angle], axis=-1)
