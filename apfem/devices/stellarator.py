"""A stellarator's flux coordinates and field, from a VMEC file."""

from collections.abc import Mapping
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy
from dolfinx import fem

from apfem.devices.surface_averages import Functions, surface_averages
from apfem.errors import InputError
from apfem.fem.map_check import SEAM_TOLERANCE
from apfem.geometry.axis import Axis
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.geometry.metric import Placement
from apfem.geometry.shape import revolved
from apfem.io.vmec import Contents, read_vmec
from apfem.model.sampled import Sampled
from apfem.post.solution import Solution
from apfem.runtime.cache import digest

NEXT_TO_AXIS = 1e-6  # in ρ, where |B| is no longer 0/0
RUN = 30_000  # points at a time


class Series:
    """The real part of Σ c(ρ) exp(i(mθ − nζ)), from a row of `coefficients` at each of `radii`."""

    def __init__(
        self, radii: np.ndarray, coefficients: np.ndarray, m: np.ndarray, n: np.ndarray
    ) -> None:
        self._m, row = np.unique(m, return_inverse=True)
        self._n, column = np.unique(n, return_inverse=True)
        table = np.zeros((len(radii), len(self._m), len(self._n)), dtype=complex)
        table[:, row, column] = coefficients
        table[np.ix_(radii == 0, self._m > 0)] = 0
        # Through the axis, a mode goes on with the parity of m. Else the map would fold there.
        beyond = (table * (-1.0) ** self._m[:, None])[radii > 0][::-1]
        self._spline = scipy.interpolate.CubicSpline(
            np.r_[-radii[radii > 0][::-1], radii], np.r_[beyond, table]
        )

    def __call__(self, points: np.ndarray, *by: int) -> np.ndarray:
        """At rows of (ρ, θ, ζ), or the derivative by these of the columns."""
        runs = np.array_split(points, len(points) // RUN + 1)
        return np.concatenate([self._sum(run, *map(by.count, range(3))) for run in runs])

    def _sum(self, points: np.ndarray, by_rho: int, by_theta: int, by_zeta: int) -> np.ndarray:
        """A grid's points share few values on each axis, so the sums go axis by axis."""
        (rho, i), (theta, j), (zeta, k) = (np.unique(x, return_inverse=True) for x in points.T)
        pairs, pair = np.unique(i * len(zeta) + k, return_inverse=True)
        toroidal = (-1j * self._n) ** by_zeta * np.exp(-1j * np.outer(zeta, self._n))
        poloidal = (1j * self._m) ** by_theta * np.exp(1j * np.outer(theta, self._m))
        i, k = np.divmod(pairs, len(zeta) or 1)
        on_circles = (self._spline(rho, by_rho)[i] @ toroidal[k, :, None])[..., 0]
        return np.einsum("pm,pm->p", on_circles[pair], poloidal[j]).real


class FluxSurfaces:
    """The chart of the flux coordinates. Two are equal if their surfaces are, whatever the file."""

    def __init__(self, file: Contents) -> None:
        rho = np.sqrt(np.linspace(0, 1, len(file.R)))
        self.R = Series(rho, file.R, file.m, file.n)
        self.Z = Series(rho, file.Z, file.m, file.n)
        self._digest = digest(file.R, file.Z, file.m, file.n)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions, and the tangents there."""
        R = self.R(points)
        planes = np.array([R, self.R(points, 0), self.R(points, 1), self.R(points, 2) + 1j * R])
        planes = planes * np.exp(1j * points[:, 2])
        heights = [self.Z(points), *(self.Z(points, i) for i in range(3))]
        columns = np.array([planes.real, planes.imag, heights]).transpose(2, 0, 1)
        return columns[..., 0], columns[..., 1:]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FluxSurfaces) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


def averages_on_grid(solution: Solution, functions: Functions) -> dict[str, np.ndarray]:
    """Over the flux surfaces, for a solution on a stellarator's grid."""
    rho = solution.workspace().domain.coordinates[0]
    return surface_averages(solution, functions, rho**2, 1)


class Stellarator:
    """The nested flux surfaces of a VMEC equilibrium, and the field on them.

    Args:
        path: A `wout` file in NetCDF, with or without stellarator symmetry.

    Attributes:
        periods: The number of field periods.

    Examples:
        >>> device = apfem.Stellarator(apfem.examples.case("stellarator").with_suffix(".nc"))
        >>> rho, theta = apfem.Axis(0, 1, 3), apfem.Axis(0, 2 * np.pi, 6, periodic=True)
        >>> zeta = apfem.Axis(0, 2 * np.pi / device.periods, 4, periodic=True)
        >>> grid = device.grid({"rho": rho, "theta": theta, "zeta": zeta})
        >>> terms = {"direction": device.direction(grid), "parallel": 1e12, "source": 1}
        >>> problem = apfem.Problem(grid, **terms, boundary={"rho_max": apfem.Value(0)})
        >>> round(apfem.solve(problem).max, 3)
        0.019
    """

    def __init__(self, path: str | Path) -> None:
        self.name = Path(path).name
        file = read_vmec(Path(path))
        self.periods = file.periods
        self._flux = file.flux
        self._chart = FluxSurfaces(file)
        s = np.linspace(0, 1, len(file.R))
        between = np.sqrt((s[1:] + s[:-1]) / 2)
        self._stream = Series(between, file.stream, file.m, file.n)
        self._iota = Series(between, file.iota[:, None], *np.zeros((2, 1), int))

    def grid(self, axes: Mapping[str, Axis], comm: MPI.Comm = MPI.COMM_WORLD) -> Grid:
        """A grid in its flux coordinates.

        Args:
            axes: In order: ρ, the root of the normalised toroidal flux; the poloidal angle, over
                2π; and the cylindrical angle, over whole field periods. Both angles are periodic.
            comm: The ranks that share the grid.
        """
        self._require_fit(axes)
        grid = Grid(axes, comm=comm)
        series = self._chart.R, self._chart.Z
        section = [Sampled(grid, grid.coordinates, x, is_smooth=True) for x in series]
        grid.place(Placement(revolved(section, grid.coordinates[2]), chart=self._chart))
        return grid

    def direction(self, grid: Domain) -> list[Expr]:
        """Along B. It is made of the grid's own tangents, so that it never leaves a surface."""
        _, along_theta, along_zeta = self._own(grid).tangents
        poloidal, toroidal = (
            Sampled(grid, grid.coordinates, x) for x in (self._poloidal, self._toroidal)
        )
        return list(poloidal * along_theta + toroidal * along_zeta)

    def field_strength(self, grid: Domain) -> Expr:
        """|B|, in T."""
        return Sampled(self._own(grid), grid.coordinates, self._strength)

    def psi_norm(self, grid: Domain) -> Expr:
        """The toroidal flux: 0 on the magnetic axis, and 1 at the edge."""
        return self._own(grid).coordinates[0] ** 2

    def plasma(self, grid: Domain) -> Expr:
        """1, since all of the grid is inside the last closed surface."""
        return fem.Constant(self._own(grid).ufl_domain, 1.0)

    def surfaces(self, solution: Solution) -> dict[str, np.ndarray]:
        """The means of `psi_norm` and `phi` between flux surfaces, and the `volume` there."""
        self._own(solution.domain)
        return averages_on_grid(solution, {"phi": solution.phi})

    def _own(self, grid: Domain) -> Domain:
        if grid.placement.chart != self._chart:
            raise InputError(f"{self.name}: its field holds only on a grid that it has made")
        return grid

    def _poloidal(self, points: np.ndarray) -> np.ndarray:
        return np.sign(self._flux or 1) * (self._iota(points) - self._stream(points, 2))

    def _toroidal(self, points: np.ndarray) -> np.ndarray:
        return np.sign(self._flux or 1) * (1 + self._stream(points, 1))

    def _strength(self, points: np.ndarray) -> np.ndarray:
        if self._flux is None:
            raise InputError(f"field_strength: {self.name} has no toroidal flux, 'phi'")
        points = np.c_[points[:, 0].clip(NEXT_TO_AXIS), points[:, 1:]]
        _, tangents = self._chart(points)
        B = tangents[..., 1].T * self._poloidal(points)
        B += tangents[..., 2].T * self._toroidal(points)
        per_radian = self._flux * points[:, 0] / np.pi
        return np.linalg.norm(B, axis=0) * np.abs(per_radian / np.linalg.det(tangents))

    def _require_fit(self, axes: Mapping[str, Axis]) -> None:
        if len(axes) != 3:
            raise InputError("grid: field.vmec needs three axes: rho, theta and zeta, in order")
        (first, rho), *angles = axes.items()
        if rho.start < 0 or rho.end > 1 or rho.periodic:
            raise InputError(f"grid.{first}: with field.vmec the first axis is rho, from 0 to 1")
        periods = f"whole field periods, of which {self.name} has {self.periods} in 2*pi"
        for (name, axis), count, span in zip(
            angles, (1, self.periods), ("2*pi", periods), strict=True
        ):
            turns = (axis.end - axis.start) * count / (2 * np.pi)
            is_whole = abs(turns / np.clip(round(turns), 1, count) - 1) < SEAM_TOLERANCE
            if not (is_whole and axis.periodic):
                raise InputError(f"grid.{name}: with field.vmec it must be periodic, over {span}")
