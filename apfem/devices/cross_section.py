"""A device's section at the angle 0: its axis and X-points, its midplane, and its surfaces."""

from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import shapely
import ufl

from apfem.devices.midplane import Midplane
from apfem.devices.surface_averages import Functions, surface_averages
from apfem.devices.targets import Columns
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.landmarks import saddles_of
from apfem.geometry.traced_mesh import TracedMesh
from apfem.model.sampled import Sampled
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from apfem.devices.flux_map import FluxMap

SEPARATRIX_PHI = "separatrix_phi"

EVEN = 300  # points from the axis to the wall
CROWDED = np.geomspace(1e-5, 0.1, 100)  # offsets of more from the separatrix, in minor radii
TRIED = 40  # points at a time, in the search for the wall
SEARCHES = 3


class CrossSection:
    """That of a device with no equilibrium. Its outer midplane ends at R = `end`, at the latest.

    Its methods are collective, and give the same on all ranks. `Functions` are on the mesh of the
    solution, by the names of their columns.
    """

    def __init__(self, axis: np.ndarray, end: float) -> None:
        self._axis = axis
        self._end = end

    def figures(self, solution: Solution) -> dict[str, Any]:
        """The summary's entries."""
        return {"axis": self._axis.tolist()}

    def on_separatrix(self, solution: Solution, functions: Functions) -> dict[str, float]:
        """At the outer midplane, if the domain is there."""
        return {}

    def midplane(self, solution: Solution, functions: Functions) -> Columns:
        """From the axis to the wall, as far as the domain covers that."""
        domain = solution.workspace().domain
        R = self._radii(domain)
        if not len(R):
            return {}
        values = domain.evaluate(list(functions.values()), self._points(domain, R))
        return {"R": R} | self._labels(domain, R) | dict(zip(functions, values, strict=True))

    def surfaces(self, solution: Solution, functions: Functions) -> Columns:
        return {}

    def _labels(self, domain: Domain, R: np.ndarray) -> Columns:
        return {}

    def _wanted(self, domain: Domain) -> np.ndarray:
        return np.linspace(self._axis[0], self._end, EVEN)

    def _radii(self, domain: Domain) -> np.ndarray:
        """Those wanted in the first stretch that the domain covers, and where that ends."""
        R = self._wanted(domain)
        is_covered = _covers(domain, self._points(domain, R))
        if not is_covered.any():
            return R[:0]
        first = is_covered.argmax()
        end = first + np.r_[~is_covered[first:], True].argmax()
        if end == len(R):
            return R[first:]
        inside, outside = R[end - 1 : end + 1]
        for _ in range(SEARCHES):
            tried = np.linspace(inside, outside, TRIED)
            beyond = (~_covers(domain, self._points(domain, tried))).argmax()
            inside, outside = tried[beyond - 1 : beyond + 1]
        return np.union1d(R[first:end], [inside])

    def _points(self, domain: Domain, R: np.ndarray) -> np.ndarray:
        return _in_space(domain, self._in_plane(R))

    def _in_plane(self, R: np.ndarray) -> np.ndarray:
        return np.c_[R, np.full(len(R), self._axis[1])]


class TokamakSection(CrossSection):
    """With an equilibrium, on any domain. X-points are sought within `wall`."""

    def __init__(self, flux: "FluxMap", wall: shapely.Polygon, end: float) -> None:
        super().__init__(flux.axis, end)
        self.flux = flux
        self._wall = wall

    def figures(self, solution: Solution) -> dict[str, Any]:
        domain = solution.workspace().domain
        edge = domain.contours.edge if is_cut_along(domain, self.flux) else 1
        points = on_root(domain.comm, lambda: saddles_of(self.flux, self._wall))
        points = points[np.argsort(np.abs(self.flux(points) - edge))]
        points = points[_covers(domain, _in_space(domain, points))]
        figures = super().figures(solution) | {"x_points": points.tolist()}
        return figures | self.on_separatrix(solution, {SEPARATRIX_PHI: solution.phi})

    def on_separatrix(self, solution: Solution, functions: Functions) -> dict[str, float]:
        domain = solution.workspace().domain
        point = self._points(domain, np.array([self._separatrix(domain)]))
        values = domain.evaluate(list(functions.values()), point)[:, 0]
        return {name: float(x) for name, x in zip(functions, values, strict=True) if np.isfinite(x)}

    def surfaces(self, solution: Solution, functions: Functions) -> Columns:
        domain = solution.workspace().domain
        if is_cut_along(domain, self.flux):
            return surface_averages(solution, functions, domain.interpolant, domain.inside)
        psi_norm = Sampled(domain, poloidal_position(domain), self.flux)
        plasma = Sampled(domain, poloidal_position(domain), self.flux.is_inside)
        return surface_averages(solution, functions, psi_norm, plasma)

    def _labels(self, domain: Domain, R: np.ndarray) -> Columns:
        if is_cut_along(domain, self.flux):
            return {"psi_norm": domain.evaluate([domain.interpolant], self._in_plane(R))[0]}
        return {"psi_norm": self.flux(self._in_plane(R))}

    def _wanted(self, domain: Domain) -> np.ndarray:
        separatrix = self._separatrix(domain)
        offsets = (separatrix - self._axis[0]) * np.r_[-CROWDED, 0, CROWDED]
        return np.union1d(super()._wanted(domain), np.minimum(separatrix + offsets, self._end))

    def _separatrix(self, domain: Domain) -> float:
        """A cut mesh has its own, which may be a good part of a thin layer from the true one."""
        if is_cut_along(domain, self.flux):
            return domain.kept("separatrix", lambda: _last_closed(domain))
        return Midplane(self.flux, self._axis, self._end, 1.0).separatrix


def own_section(domain: Domain) -> CrossSection | None:
    """That of a cut mesh or of a device, which know their own wall and field."""
    if isinstance(domain, ContourMesh):
        from apfem.devices.flux_map import FluxMap  # so that no other case waits for its reader

        flux = domain.recipe.function
        wall = domain.recipe.polygon
        return TokamakSection(flux, wall, wall.bounds[2]) if isinstance(flux, FluxMap) else None
    if isinstance(domain, TracedMesh) and domain.recipe.shape:
        device = domain.recipe.shape
        wall = device.wall.section(0)
        if device.equilibrium:
            return TokamakSection(device.equilibrium.flux, wall, wall.bounds[2])
        return CrossSection(device.axis(np.zeros(1))[0], wall.bounds[2])
    return None


def is_cut_along(domain: Domain, flux: "FluxMap") -> TypeGuard[ContourMesh]:
    """Or along an equal flux, as that from a copy of its file is."""
    return isinstance(domain, ContourMesh) and domain.recipe.function == flux


def poloidal_position(domain: Domain) -> list[Expr]:
    """R and Z."""
    *plane, Z = domain.position
    return [plane[0] if len(plane) == 1 else ufl.sqrt(plane[0] ** 2 + plane[1] ** 2), Z]


def _last_closed(mesh: ContourMesh) -> float:
    """R where the mesh's last closed contour crosses the outer midplane."""
    surface = mesh.contours.surface
    edges = surface.edges[(surface.values[surface.edges] == mesh.contours.edge).all(axis=1)]
    R, Z = (surface.nodes[edges] - mesh.recipe.centre).T
    is_crossing = (Z[0] > 0) != (Z[1] > 0)
    R = R[:, is_crossing]
    Z = Z[:, is_crossing]
    crossings = (R[0] * Z[1] - R[1] * Z[0]) / (Z[1] - Z[0])
    reach = mesh.recipe.polygon.bounds[2] - mesh.recipe.centre[0]
    return float(mesh.recipe.centre[0] + crossings[crossings > 0].min(initial=2 * reach))


def _in_space(domain: Domain, points: np.ndarray) -> np.ndarray:
    """From rows of (R, Z)."""
    return points if len(domain.position) == 2 else np.insert(points, 1, 0, axis=1)


def _covers(domain: Domain, points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.zeros(0, dtype=bool)
    return domain.comm.allreduce((domain.locate(points)[0] >= 0).astype(int)) > 0
