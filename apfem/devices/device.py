"""A stellarator, or a tokamak with coils: its field, its wall, and a mesh on its field lines."""

import warnings
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from apfem.devices.cross_section import own_section
from apfem.devices.device_field import device_field
from apfem.devices.device_spacing import LAYER, require_sizes, separatrix_spacing
from apfem.devices.device_targets import Layout, Outline
from apfem.devices.targets import Columns, Target, warn_of_misfits
from apfem.devices.vessel import read_vessel, vessel, with_plates
from apfem.errors import InputError, under
from apfem.geometry.contour_mesh import SIDE
from apfem.geometry.domain import Domain
from apfem.geometry.shape import Features, revolved
from apfem.geometry.traced_mesh import Recipe, TracedMesh
from apfem.io.kisslinger import Kisslinger, read_kisslinger
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root, sharing_errors
from apfem.tracing.axis import magnetic_axis
from apfem.tracing.crowding import crowded
from apfem.tracing.local_field import LocalField
from apfem.tracing.region import Region
from apfem.tracing.tracer import Tracer

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium

STEP = 2 * np.pi / 180  # of the tracer; at 120, the edge of Wendelstein 7-X looks chaotic
PLANES_APART = 120  # times the spacing
LEAST_PLANES = 6


class Device(Features):
    """A [device in 3D](devices.md). The arguments are the keys of `[field]` and `[mesh]`.

    Args:
        coils: One file or several, in the format of MAKEGRID or GPEC.
        mgrid: A file of MAKEGRID's, in the place of `coils`.
        currents: One to each group of coils. The default is 1.
        equilibrium: A tokamak's own field, to which theirs is added.
        wall: A Kisslinger file, or a file or rows of (R, Z). By default it is the equilibrium's.
        plates: Kisslinger files.
        plate_thickness: Of the solid behind each plate, in m.
        mirror: Whether a plate within half a period has a mirror image.
        periods: Of the field and the wall. By default those that the files state, or 1.
        comm: The ranks that share the work.

    Examples:
        >>> path = apfem.examples.case("divertor").with_suffix(".geqdsk")
        >>> device = apfem.Device(equilibrium=apfem.Equilibrium(path), periods=4)
        >>> mesh = device.mesh(spacing=0.2, layer=0.2)
        >>> problem = apfem.Problem(mesh, parallel=1e8, source=1, boundary={"wall": apfem.Value(0)})
        >>> solution = apfem.solve(problem, estimate=False)
        >>> solution.scheme, round(solution.boundary_flux["wall"] / solution.integrate(1), 6)
        ('traced', 1.0)
    """

    defines = offers = ()

    def __init__(
        self,
        *,
        coils: str | Path | Sequence[str | Path] = (),
        mgrid: str | Path | None = None,
        currents: ArrayLike | None = None,
        equilibrium: "Equilibrium | None" = None,
        wall: str | Path | ArrayLike | None = None,
        plates: Sequence[str | Path] = (),
        plate_thickness: float = 0.12,
        mirror: bool = True,
        periods: int | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._comm = comm
        self.equilibrium = equilibrium
        with sharing_errors(comm):
            self._vessel = _vessel_of(wall, equilibrium)
            whole = vessel(self._vessel, 1)
            files = _read_plates(plates)
        self.field = device_field(
            whole.box,
            comm,
            coils=[coils] if isinstance(coils, str | Path) else coils,
            mgrid=mgrid,
            currents=currents,
            equilibrium=equilibrium,
            periods=periods,
            needed=whole.contains,
        )
        self.periods = self.field.periods
        with sharing_errors(comm):
            self.wall = self.vessel = vessel(self._vessel, self.periods)
            self.axis = magnetic_axis(Tracer(self.field.spline, self.wall, STEP))
            if files:
                self.wall = with_plates(self.wall, files, plate_thickness, self.axis, mirror)
        self.tracer = Tracer(self.field.spline, self.wall, STEP)

    def mesh(self, spacing: float, layer: float = LAYER, planes: int | None = None) -> TracedMesh:
        """A domain in `R`, `angle` and `Z`, whose nodes lie on field lines, with the side `wall`.

        It has the field in it, so a `Problem` on it takes no `direction`. Its `data` has
        `axis_distance`, `connection_length` and `field_strength`, for use in coefficients.

        Args:
            spacing: About the distance between the lines, in m.
            layer: The thinnest layer to resolve at an equilibrium's separatrix, in `psi_norm`.
            planes: In a period. By default there are more of them at a smaller spacing.
        """
        require_sizes(self.wall.box, spacing, layer, planes)
        length = self.wall.period * self.axis(np.zeros(1))[0, 0]
        planes = planes or max(round(length / (PLANES_APART * spacing)), LEAST_PLANES)
        region = Region(
            self.tracer,
            _tangents,
            lambda points: np.full((len(points), 2), spacing),
            self._axis_distance,
            planes,
            self.periods,
        )
        TracedMesh.require_memory(region, self._comm)
        if self.equilibrium:
            sizes = separatrix_spacing(self.equilibrium, self.wall.box, spacing, layer)
            region = region.with_spacing(sizes)
        else:
            region = crowded(region, self._comm, spacing)
        recipe = Recipe(
            region,
            names=("R", "angle", "Z"),
            order=(0, 2, 1),
            origin=0.0,
            position=lambda mesh: revolved(list(mesh.coordinates[::2]), mesh.coordinates[1]),
            coordinates_of=cylindrical,
            sides=[SIDE] * len(self.wall.names),
            labels={"axis_distance": self._axis_distance},
            shape=self,
        )
        return TracedMesh(recipe, self._comm)

    def field_at(self, points: np.ndarray) -> LocalField:
        """At rows of (R, Z, angle)."""
        return LocalField.at(self.field.spline, _tangents, points)

    def targets(self, solution: Solution) -> dict[str, Target]:
        """The load on each plate, and on each of a tokamak's targets."""
        return self.find_targets(solution.domain, solution.side(SIDE))

    def midplane(self, solution: Solution) -> Columns:
        """`phi` against `R` at the angle 0, from the magnetic axis outwards to the wall."""
        section = own_section(solution.domain)
        if section is None:
            raise InputError("midplane: the solution is not on a mesh that a device made")
        return section.midplane(solution, {"phi": solution.phi})

    def find_targets(
        self,
        mesh: Domain,
        wall: Columns,
        names: Collection[str] | None = None,
        with_fit: bool = True,
    ) -> dict[str, Target]:
        # As `targets.find_targets` does on a cut mesh.
        def layout() -> Layout:
            return Layout(wall, list(self.wall.names[1:]), self._outline, self.periods)

        targets = on_root(
            self._comm, lambda: mesh.kept("targets", layout).targets(wall, names, with_fit)
        )
        warn_of_misfits(targets)
        return targets

    def target_names(self) -> list[str]:
        # Its plates, and a tokamak's targets that have a strike point.
        struck = on_root(self._comm, lambda: list(self._outline.struck if self._outline else ()))
        return [*self.wall.names[1:], *struck]

    def painter(self, solution: Solution) -> Callable[..., Any]:
        from apfem.devices.pictures.sections import painter  # Matplotlib is slow to load

        return painter(self, solution)

    @cached_property
    def _outline(self) -> Outline | None:
        if not self.equilibrium or isinstance(self._vessel, Kisslinger):
            return None
        with warnings.catch_warnings(action="ignore"):
            return Outline.of(self.equilibrium, self._vessel)

    def _axis_distance(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points[:, :2] - self.axis(points[:, 2]), axis=1)


def cylindrical(points: np.ndarray) -> np.ndarray:
    """Rows of (R, Z, angle) from those of (X, Y, Z)."""
    X, Y, Z = points.T
    return np.c_[np.hypot(X, Y), Z, np.arctan2(Y, X)]


def _vessel_of(
    wall: str | Path | ArrayLike | None, equilibrium: "Equilibrium | None"
) -> Kisslinger | np.ndarray:
    if isinstance(wall, str | Path):
        with under("mesh.wall"):
            return read_vessel(Path(wall))
    if wall is not None:
        return np.asarray(wall)
    if equilibrium:
        return np.array(equilibrium.vessel().exterior.coords)
    raise InputError("mesh.wall: it is missing; give a Kisslinger file, or a table of R and Z")


def _read_plates(paths: Sequence[str | Path]) -> dict[str, Kisslinger]:
    files = {}
    for path in map(Path, paths):
        if path.name in files:
            raise InputError(f"mesh.plates: two files are called '{path.name}'; rename one")
        with under("mesh.plates"):
            files[path.name] = read_kisslinger(path)
    return files


def _tangents(points: np.ndarray) -> np.ndarray:
    R, _, angle = points.T
    tangents = np.zeros((len(points), 3, 3))
    tangents[:, 0, 0] = np.cos(angle)
    tangents[:, 1, 0] = np.sin(angle)
    tangents[:, 2, 1] = 1
    tangents[:, 0, 2] = -R * np.sin(angle)
    tangents[:, 1, 2] = R * np.cos(angle)
    return tangents
