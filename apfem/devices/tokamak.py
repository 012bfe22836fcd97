"""A tokamak's field from a G-EQDSK file, smooth between the points of its flux table."""

import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy.constants import mu_0
from shapely import Polygon

from apfem.devices import cross_section as sections
from apfem.devices.cross_section import is_cut_along, poloidal_position
from apfem.devices.flux_map import EDGE_TOLERANCE, FluxMap
from apfem.devices.targets import Columns, figures_of, find_targets
from apfem.devices.wall import enclosed, within
from apfem.errors import AccuracyWarning, InputError, OptionWarning, under
from apfem.geometry.contour_mesh import SIDE, ContourMesh
from apfem.geometry.contours import Recipe
from apfem.geometry.domain import Domain, Expr, length
from apfem.geometry.mesh import Mesh
from apfem.io.geqdsk import read_geqdsk
from apfem.model.sampled import Sampled
from apfem.post.solution import Solution
from apfem.tracing.field import SplineField, lattice

COCOS = [*range(1, 9), *range(11, 19)]
THINNEST = 1e-6  # layer, in psi_norm
SAME_EDGE = 0.02  # in psi_norm
COARSEST = 10  # spacing, over the wall's size
SPLINE_CELLS = 4  # of the field to trace, to a cell of the file


class Equilibrium:
    """A tokamak's field from a G-EQDSK file: B = ∇ψ × ∇φ + F(ψ) ∇φ, up to conventions.

    Args:
        path: The file, with lengths in m.
        cocos: The number of its conventions, after Sauter and Medvedev. Without it the toroidal
            angle runs anticlockwise seen from above, and Ampère's law settles the rest.

    Attributes:
        axis: R and Z of the magnetic axis.
        notes: What had to be assumed of the file's conventions.
        outline: Rows of (R, Z) round the plasma, if the file has them.

    Examples:
        >>> equilibrium = apfem.Equilibrium(apfem.examples.case("tokamak").with_suffix(".geqdsk"))
        >>> axes = {"R": apfem.Axis(2.5, 3.5, 8), "Z": apfem.Axis(-0.5, 0.5, 8)}
        >>> core = apfem.Grid(axes, axisymmetric=True)
        >>> problem = apfem.Problem(core, direction=equilibrium.direction(core))
        >>> round(fem.assemble_scalar(fem.form(equilibrium.psi_norm(core) * core.dx)), 2)
        2.37
    """

    def __init__(self, path: str | Path, cocos: int | None = None) -> None:
        if cocos is not None and (isinstance(cocos, bool) or cocos not in COCOS):
            raise InputError(f"cocos runs from 1 to 8 or from 11 to 18, not {cocos!r}")
        self.name = Path(path).name
        file = read_geqdsk(Path(path))
        try:
            self.flux = FluxMap(file)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        self.axis = self.flux.axis
        self.notes = self.flux.notes
        self.outline = self.flux.outline
        self._wall = file.wall
        self._wall_fault = file.wall_fault
        # Even numbers measure the toroidal angle clockwise, which reverses the current and F.
        sense = -1 if cocos and cocos % 2 == 0 else 1
        self._F = scipy.interpolate.CubicSpline(np.linspace(0, 1, len(file.F)), sense * file.F)
        self._factor = sense * self._poloidal_factor(file.current, cocos)
        if file.central_field * file.F[-1] < 0:
            self.notes.append("bcentr and F disagree in sign, and F was used")

    def mesh(
        self,
        spacing: float,
        layer: float = 1e-3,
        wall: ArrayLike | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> Mesh:
        """An axisymmetric mesh in `R` and `Z`, cut along the flux surfaces, with the side `wall`.

        Args:
            spacing: About the size of its cells, in m.
            layer: The thinnest layer to resolve at a separatrix, in `psi_norm`.
            wall: Rows of (R, Z) round the wall, in place of the file's.
            comm: The ranks that share the mesh.

        Examples:
            >>> path = apfem.examples.case("divertor").with_suffix(".geqdsk")
            >>> list(apfem.Equilibrium(path).mesh(spacing=0.1, layer=0.02).sides)
            ['wall']
        """
        if not 0 < spacing < np.inf:
            raise InputError(f"mesh.spacing: it must be a positive length, not {spacing:g}")
        if not THINNEST <= layer <= 1:
            raise InputError(f"mesh.layer: it must be from {THINNEST:g} to 1, not {layer:g}")
        region = self.vessel(wall)
        size = np.ptp(np.reshape(region.bounds, (2, 2)), axis=0).max()
        if spacing > COARSEST * size:
            raise InputError(
                f"mesh.spacing: {spacing:g} m is far larger than the wall, which spans {size:.3g} m"
            )
        recipe = Recipe(region, self.flux, self.flux.axis, spacing, layer)
        mesh = ContourMesh(recipe, "psi_norm", "RZ", comm)
        edge = mesh.contours.edge
        tolerance = SAME_EDGE
        cause = ""
        if self.outline is None:
            tolerance = EDGE_TOLERANCE
            cause = ". With no outline in the file, the header's flux at the edge may be wrong"
        if abs(edge - 1) > tolerance:
            warnings.warn(
                f"{self.name}: inside this wall the last closed surface has psi_norm = {edge:.3g}, "
                f"and `plasma` ends there{cause}",
                OptionWarning,
                stacklevel=2,
            )
        return mesh

    def vessel(self, wall: ArrayLike | None = None) -> Polygon:
        if wall is None and len(np.unique(self._wall, axis=0)) < 3:
            fault = self._wall_fault or "has no wall"
            raise InputError(
                f"mesh.wall: {self.name} {fault}, so give a wall: a table with the columns R and Z"
            )
        with under("mesh.wall" if wall is not None else f"mesh.wall: in {self.name}"):
            region = enclosed(self._wall if wall is None else wall, self.flux.axis)
            region, excess = within(region, self.flux.box, self.flux.axis)
            if excess and wall is not None:
                raise InputError(excess)
        if excess:
            warnings.warn(
                f"{self.name}: {excess}; it is cut off there", OptionWarning, stacklevel=3
            )
        return region

    def direction(self, domain: Domain) -> list[Expr]:
        """B on an (R, Z) section, with the toroidal part out of the plane, or in 3D."""
        self._warn_of_notes()
        if isinstance(domain, ContourMesh) and not is_cut_along(domain, self.flux):
            warnings.warn(
                f"{self.name}: this mesh was cut along the flux surfaces of another equilibrium. "
                "The field crosses its cells, so the scheme 'surfaces' cannot be used, and loads "
                "on the wall may be far off. Make the mesh with this equilibrium's `mesh`",
                AccuracyWarning,
                stacklevel=2,
            )
        B_R, B_Z, B_phi = self._R_times_field(domain)
        if len(domain.position) == 2:
            return [B_R, B_Z, -B_phi]  # R × Z points against φ
        X, Y, _ = domain.position
        return [B_R * X - B_phi * Y, B_R * Y + B_phi * X, B_Z * poloidal_position(domain)[0]]

    def field_strength(self, domain: Domain) -> Expr:
        """|B|, in T."""
        return length(ufl.as_vector(self._R_times_field(domain))) / poloidal_position(domain)[0]

    def psi_norm(self, domain: Domain) -> Expr:
        """0 on the magnetic axis, and 1 at the edge of the plasma."""
        if is_cut_along(domain, self.flux):
            return domain.interpolant
        return Sampled(domain, poloidal_position(domain), self._normalised, is_smooth=True)

    def plasma(self, domain: Domain) -> Expr:
        """1 inside the last closed surface, and 0 outside."""
        if is_cut_along(domain, self.flux):
            return domain.inside
        return Sampled(domain, poloidal_position(domain), self._is_plasma, is_smooth=True)

    def targets(self, solution: Solution) -> dict[str, dict[str, Any]]:
        """Where the heat lands, for a solution on `mesh`: what `targets` has in the summary."""
        if not is_cut_along(solution.domain, self.flux):
            raise InputError("targets: the solution is not on a mesh that this equilibrium made")
        return figures_of(find_targets(solution.domain, solution.side(SIDE)))

    def figures(self, solution: Solution) -> dict[str, Any]:
        """`axis`, `x_points` and `separatrix_phi`, as the summary has them."""
        return self.section(solution.domain).figures(solution)

    def midplane(self, solution: Solution) -> Columns:
        """`R`, `psi_norm` and `phi`, from the magnetic axis outwards to the wall."""
        return self.section(solution.domain).midplane(solution, {"phi": solution.phi})

    def surfaces(self, solution: Solution) -> Columns:
        """The means of `psi_norm` and `phi` between closed flux surfaces, and the `volume`."""
        return self.section(solution.domain).surfaces(solution, {"phi": solution.phi})

    def section(self, domain: Domain) -> sections.CrossSection:
        own = sections.own_section(domain)
        if isinstance(own, sections.TokamakSection) and own.flux == self.flux:
            return own
        wall = Polygon.from_bounds(*self.flux.box.ravel())
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            wall = self.vessel()  # which a grid or a mesh file does not need
        return sections.TokamakSection(self.flux, wall, self.flux.box[1, 0])

    def _warn_of_notes(self) -> None:
        for note in self.notes:
            warnings.warn(f"{self.name}: {note}", OptionWarning, stacklevel=3)

    def _R_times_field(self, domain: Domain) -> list[Expr]:
        """The components along R, Z and φ. A cut mesh has its own flux, which they must follow."""
        if not is_cut_along(domain, self.flux):
            at = poloidal_position(domain)
            return [Sampled(domain, at, partial(self._R_times_B, i)) for i in range(3)]
        psi = domain.interpolant
        factor = fem.Constant(domain.ufl_domain, float(self._factor))
        F = Sampled(domain, [psi, domain.inside], lambda rows: self._F_at(*rows.T))
        return [-factor * psi.dx(1), factor * psi.dx(0), F]

    def _F_at(self, flux: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
        return self._F(np.where(is_inside > 0.5, flux.clip(0, 1), 1))

    def _is_plasma(self, points: np.ndarray, *by: int) -> np.ndarray:
        is_inside = (self._normalised(points) < 1) & self.flux.is_inside(points)
        return np.zeros(len(points)) if by else is_inside.astype(float)

    def normalised_flux(self, points: np.ndarray) -> np.ndarray:
        """`psi_norm` at rows of (R, Z)."""
        return self._normalised(np.asarray(points, dtype=float))

    def field_at(self, points: np.ndarray) -> np.ndarray:
        """B in T, along R, Z and φ, at rows of (R, Z)."""
        points = np.asarray(points, dtype=float)
        return np.stack([self._R_times_B(i, points) for i in range(3)], axis=1) / points[:, :1]

    def spline(self, box: np.ndarray) -> SplineField:
        """The field to trace within [[R0, Z0], [R1, Z1]], from a table of its vector potential."""
        self._normalised(box)  # refuses a box that the file does not cover
        self._warn_of_notes()
        cells = np.maximum(np.ceil(SPLINE_CELLS * np.ptp(box, axis=0) / self.flux.cell), 8)
        points = lattice(box, 2 * np.pi, (*cells.astype(int) + 1, 1))[..., :2]
        rows = points.reshape(-1, 2)
        R = points[:, 0, 0, 0]
        B_phi = (self._R_times_B(2, rows) / rows[:, 0]).reshape(points.shape[:3])
        A = np.zeros((*B_phi.shape, 3))
        A[..., 1] = scipy.interpolate.CubicSpline(R, B_phi).antiderivative()(R)
        A[..., 2] = -self._factor * self._normalised(rows).reshape(B_phi.shape)
        return SplineField.of_potential(box, 2 * np.pi, A)

    def _normalised(self, points: np.ndarray, *by: int) -> np.ndarray:
        outside = points[~self.flux.covers(points)]
        if len(outside):
            (R0, Z0), (R1, Z1) = self.flux.box
            R, Z = outside[0]
            raise InputError(
                f"field.geqdsk: {self.name} does not cover R = {R:g}, Z = {Z:g}; it has R from "
                f"{R0:g} to {R1:g}, and Z from {Z0:g} to {Z1:g}"
            )
        return self.flux.normalised(points, *by)

    def _R_times_B(self, component: int, points: np.ndarray) -> np.ndarray:
        if component == 2:
            return self._F_at(self._normalised(points), self.flux.is_inside(points))
        return self._factor * self._normalised(points, 1 - component) * (1 if component else -1)

    def _poloidal_factor(self, current: float, cocos: int | None) -> float:
        """R B_Z over the slope of `psi_norm` along R, if the toroidal angle runs anticlockwise."""
        (span,) = np.diff(self.flux.limits)
        ratio = self.flux.circulation() / abs(mu_0 * current) if current else np.nan
        unit = next((x for x in (1, 2 * np.pi) if abs(ratio / x - 1) < 0.3), None)
        if cocos:
            stated_unit = 2 * np.pi if cocos > 10 else 1
            sign = 1 if cocos % 10 in (1, 2, 5, 6) else -1
            if sign * span * current < 0 or unit not in (None, stated_unit):
                fault = "sign" if sign * span * current < 0 else "factor 2π (2 pi)"
                self.notes.append(
                    f"field.cocos = {cocos} was used, but by Ampère's law it has the wrong {fault}"
                )
            return -sign * span / stated_unit
        if unit is None:
            finding = f"its flux implies {ratio:.3g} times its" if current else "it has no"
            self.notes.append(f"{finding} plasma current, so its flux was taken as per radian")
        elif unit > 1:
            self.notes.append(
                "by Ampère's law its flux carries a factor 2π (2 pi), which was divided out"
            )
        return -np.sign(current or 1) * abs(span) / (unit or 1)
