"""A tokamak's poloidal flux, smooth between the points of its table, and the plasma in it."""

from functools import partial

import numpy as np
import scipy
import shapely
from scipy import sparse

from apfem.devices.wall import unpadded
from apfem.errors import InputError
from apfem.geometry.landmarks import saddles_of
from apfem.io.geqdsk import Contents
from apfem.runtime.cache import digest

BAND = 10  # cells, over which a spline's ringing dies away
RAYS = 360
RASTER = 200  # points on a side, at which to look for the axis
AXIS_TOLERANCE = 2e-3
EDGE_TOLERANCE = 1e-2  # an outline is often traced just inside the edge
SWAPPED = 10  # how much better a header must fit with its two fluxes swapped, to be read so


class FluxMap:
    """`axis` is the magnetic axis, `limits` the flux there and at the edge, and `edge` a polygon.

    The table is trusted over the header. `notes` has what had to be assumed. Two maps of the same
    flux are equal, whichever files they come from.
    """

    def __init__(self, file: Contents) -> None:
        self.notes: list[str] = []
        self.box = np.array([[file.R[0], file.Z[0]], [file.R[-1], file.Z[-1]]])
        self.cell = np.ptp(self.box, axis=0) / np.subtract(file.psi.shape, 1)
        is_flat = _plateau(file.psi)
        self._spline = scipy.interpolate.RectBivariateSpline(
            file.R, file.Z, _filled(file.psi, is_flat), kx=5, ky=5
        )
        outline = unpadded(file.outline)
        outline = outline[self.covers(outline)]
        self.outline = outline if len(np.unique(outline, axis=0)) > 2 else None
        R, Z = np.linspace(self.box[0], self.box[1], RASTER).T
        raster = np.stack(np.meshgrid(R, Z, indexing="ij"), axis=-1)
        self._on_raster = np.where(is_flat[*self._nearest(raster)], np.nan, self._spline(R, Z))
        self.axis = self._find_axis(file, raster)
        self.limits = self._find_limits(file)
        self._angles = np.linspace(-np.pi, np.pi, RAYS, endpoint=False)
        rays = np.c_[np.cos(self._angles), np.sin(self._angles)]
        self._radii = self._reach(rays)
        self.edge = self.axis + self._radii[:, None] * rays
        self._ceiling = np.inf
        self._is_far = np.zeros_like(is_flat)
        if is_flat.any():
            self._ceiling = max(1, np.max((file.psi - self.limits[0]) / np.diff(self.limits)))
            self._is_far = scipy.ndimage.binary_erosion(is_flat, np.ones((3, 3)), 2, border_value=1)
            self.notes.append("its flux is flat outside the plasma, so B is only toroidal there")
        self._digest = digest(file.psi, self.box, self.limits, self.axis, self.edge)

    def __call__(self, points: np.ndarray, *by: int) -> np.ndarray:
        return self.normalised(points, *by)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FluxMap) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def covers(self, points: np.ndarray) -> np.ndarray:
        beyond = np.abs(points - points.clip(*self.box))
        return (beyond <= 1e-6 * np.ptp(self.box, axis=0)).all(axis=-1)

    def normalised(self, points: np.ndarray, *by: int) -> np.ndarray:
        """0 on the axis and 1 at the edge, or its derivative by these of the columns (R, Z)."""
        value = self._continued(points, *by)
        if self._ceiling == np.inf:
            return value
        is_flat = self._is_far[*self._nearest(points)] | (self._continued(points) > self._ceiling)
        return np.where(is_flat, 0 if by else self._ceiling, value)

    def is_inside(self, points: np.ndarray) -> np.ndarray:
        """Within the last closed surface. The flux alone would count private regions too."""
        offsets = points - self.axis
        angles = np.arctan2(offsets[:, 1], offsets[:, 0])
        reach = np.interp(angles, self._angles, self._radii, period=2 * np.pi)
        return (np.hypot(*offsets.T) < 1.002 * reach) & (self.normalised(points) < 1)

    def circulation(self) -> float:
        """The size of ∮ ∇ψ × ∇φ · dl round the edge, which is μ₀ times the current."""
        steps = np.roll(self.edge, -1, axis=0) - self.edge
        R, Z = (self.edge + steps / 2).T
        dR, dZ = steps.T
        psi = self._spline.ev
        return abs(np.sum((psi(R, Z, dx=1) * dZ - psi(R, Z, dy=1) * dR) / R))

    def _continued(self, points: np.ndarray, *by: int) -> np.ndarray:
        return self._scaled(self.limits[0], self.limits[1], points, *by)

    def _scaled(self, zero: float, one: float, points: np.ndarray, *by: int) -> np.ndarray:
        flux = self._spline.ev(points[..., 0], points[..., 1], dx=by.count(0), dy=by.count(1))
        return (flux if by else flux - zero) / (one - zero)

    def _find_axis(self, file: Contents, raster: np.ndarray) -> np.ndarray:
        """An extremum of the flux. Coils in the table have them too, so there may be a choice."""
        points = self._extrema(raster, self._on_raster)

        misfits = np.abs(self._spline.ev(*points.T)[:, None, None] - file.limits)[:, :, 0]
        is_stated = (misfits < AXIS_TOLERANCE * np.ptp(file.limits, axis=1)).any(axis=1)
        is_in_outline = _is_within(points, self.outline)
        ranks = np.c_[is_in_outline, _is_within(points, unpadded(file.wall)), is_stated] @ [4, 2, 1]
        if (is_in_outline | is_stated).any():
            points = points[ranks == ranks.max()]
            # The header's axis decides only between equals, such as the lobes of a doublet.
            points = points[np.argsort(np.linalg.norm(points - file.axes[1], axis=1))]
            return max(points, key=lambda point: self._last_closed(point)[0])
        # A table may show only a part of the plasma, or surfaces that do not close.
        for point in file.axes[self.covers(file.axes)]:
            self.notes.append("its flux has no extremum, so the header's magnetic axis was used")
            return point
        raise InputError("its flux table has no magnetic axis")

    def _extrema(self, raster: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """By Newton's method, from each point of the raster that is one among its neighbours."""
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(flux, 1, "edge"), (3, 3))
        is_start = (flux == windows.min(axis=(2, 3))) | (flux == windows.max(axis=(2, 3)))
        points = raster[is_start]
        psi = self._spline.ev
        size = np.ptp(self.box, axis=0)
        for _ in range(40):
            R, Z = points.T
            slope = np.c_[psi(R, Z, dx=1), psi(R, Z, dy=1)]
            RR, RZ, ZZ = (psi(R, Z, dx=2 - i, dy=i) for i in range(3))
            inverse = np.linalg.pinv(np.array([[RR, RZ], [RZ, ZZ]]).T)
            step = (inverse @ slope[..., None])[..., 0]
            points = (points - step.clip(-size / RASTER, size / RASTER)).clip(*self.box)
        return points[(np.abs(step) < 1e-7 * size).all(axis=1) & (RR * ZZ > RZ**2)]

    def _last_closed(self, extremum: np.ndarray) -> tuple[int, float]:
        """The last contour that closes round it alone: the raster's points within, and its flux."""
        sign = np.sign(self._spline.ev(*extremum, dx=2))
        heights = sign * (self._on_raster - self._spline.ev(*extremum))
        shares = (extremum - self.box[0]) / np.ptp(self.box, axis=0)
        start = tuple(np.rint(shares * (RASTER - 1)).astype(int))
        is_leak = np.pad(heights[1:-1, 1:-1] < 0, 1, constant_values=True)
        low = 0.0
        high = np.nanmax(heights)
        area = 0
        for _ in range(24):
            level = (low + high) / 2
            labels, _ = scipy.ndimage.label(heights < level)
            is_flooded = (labels == labels[start]) & (labels > 0)
            if is_leak[is_flooded].any():
                high = level
            else:
                low = level
                area = int(is_flooded.sum())
        return area, self._spline.ev(*extremum) + sign * low

    def _closed_edge(self, on_axis: float, stated: float) -> float:
        """The header's flux at the edge, unless the table's surfaces open at an X-point sooner."""
        _, last = self._last_closed(self.axis)
        if last == on_axis or 0 < (stated - on_axis) / (last - on_axis) <= 1:
            return stated
        scaled = partial(self._scaled, on_axis, last)
        # Without an X-point there, it is only the table that ends.
        levels = scaled(saddles_of(scaled, shapely.box(*self.box.ravel())))
        bounding = levels[np.abs(levels - 1) < EDGE_TOLERANCE]
        return on_axis + bounding.min() * (last - on_axis) if len(bounding) else stated

    def _nearest(self, points: np.ndarray) -> np.ndarray:
        """The row and the column of the table."""
        indices = np.rint((points.clip(*self.box) - self.box[0]) / self.cell).astype(int)
        return np.moveaxis(indices, -1, 0)

    def _find_limits(self, file: Contents) -> np.ndarray:
        on_axis = float(self._spline.ev(*self.axis))
        # Either copy may be left at zero, or have its two values swapped.
        copies = file.limits[np.isfinite(file.limits).all(axis=1)]
        copies = copies[np.ptp(copies, axis=1) > 0]
        options = np.vstack([copies, copies[:, ::-1]])
        if self.outline is not None:
            found = np.array([on_axis, np.median(self._spline.ev(*self.outline.T))])
        elif len(options):
            misfits = np.abs(options[:, 0] - on_axis) * np.repeat([1, SWAPPED], len(copies))
            found = np.array([on_axis, self._closed_edge(on_axis, options[misfits.argmin(), 1])])
        else:
            raise InputError("it has no outline, and its header gives no flux at the edge")
        if found[0] == found[1]:
            raise InputError("its flux is the same on the axis and at the edge")
        tolerances = np.ptp(found) * np.array([AXIS_TOLERANCE, EDGE_TOLERANCE])
        for stated in options[(np.abs(options - found) <= tolerances).all(axis=1)]:
            return np.array([on_axis, stated[1]])
        if self.outline is None and found[1] in options:
            used = "{:g} on the axis, which was used. The edge's {:g} could not be checked"
        else:
            used = "{:g} and {:g}, which were used"
        stated_limits = "{:g} and {:g}".format(*file.limits[1])
        self.notes.append(
            f"its header gives the flux on the axis and edge as {stated_limits}, but its table "
            f"has {used.format(*found)}"
        )
        return found

    def _reach(self, rays: np.ndarray) -> np.ndarray:
        """How far each ray runs to the edge: the flux's level 1, or its ridge at an X-point."""
        longest = np.hypot(*np.ptp(self.box, axis=0))
        radii = np.linspace(0, longest, 600) * np.ones((len(rays), 1))
        for _ in range(2):
            points = self.axis + radii[:, :, None] * rays[:, None]
            flux = self._continued(points.clip(*self.box))
            falls = (np.diff(flux, append=np.inf) < 0) & (flux > 0.8)
            is_past = (flux >= 1) | falls | ~self.covers(points)
            is_past[:, -1] = True
            last = np.take_along_axis(radii, is_past.argmax(axis=1)[:, None], axis=1)
            radii = last + (radii[:, 1:2] - radii[:, :1]) * np.linspace(-1, 1, 60)
        return last[:, 0]


def _is_within(points: np.ndarray, outline: np.ndarray | None) -> np.ndarray:
    """All are, if there is no outline to speak of."""
    if outline is None or not np.isfinite(outline).all() or len(np.unique(outline, axis=0)) < 3:
        return np.ones(len(points), dtype=bool)
    return shapely.contains_xy(shapely.Polygon(outline), points)


def _plateau(psi: np.ndarray) -> np.ndarray:
    """Where a code that knows only the plasma has filled the table with one value."""
    values, counts = np.unique(psi, return_counts=True)
    return (psi == values[counts.argmax()]) & (counts.max() > sum(psi.shape))


def _filled(psi: np.ndarray, is_flat: np.ndarray) -> np.ndarray:
    """With the flat part replaced by the smoothest continuation, lest a spline ring at its rim."""
    if not is_flat.any():
        return psi
    is_near = scipy.ndimage.binary_dilation(~is_flat, np.ones((3, 3)), BAND)

    def differences(axis: int, order: int) -> sparse.csr_array:
        return sparse.csr_array(np.diff(np.eye(psi.shape[axis]), order, axis=0))

    third = sparse.vstack(
        [sparse.kron(differences(0, i), differences(1, 3 - i), "csr") for i in range(4)], "csr"
    )
    third = third[abs(third) @ ~is_near.ravel() == 0]
    wanted = (is_flat & is_near).ravel()
    values = psi.flatten()
    unknown = third[:, wanted]
    normal = unknown.T @ unknown + 1e-12 * sparse.eye_array(wanted.sum())
    values[wanted] -= sparse.linalg.spsolve(normal.tocsc(), unknown.T @ (third @ values))
    nearest = scipy.ndimage.distance_transform_edt(
        ~is_near, return_distances=False, return_indices=True
    )
    return values.reshape(psi.shape)[*nearest]
