"""Where a domain's own coordinates lie in physical space, and gradients and integrals there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from apfem.errors import InputError

type Expr = ufl.core.expr.Expr
type AnyChart = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # positions and Jacobians


@dataclass(frozen=True)
class Placement:
    """Without a `position` the coordinates are Cartesian. One of sampled data needs its `chart`.

    A surface with a `depth` is a thin layer. That vector runs along the field lines, across a unit
    of its thickness. `sense` is −1 if the field runs against the axis that it follows.
    """

    position: Sequence[Expr] | None = None
    axisymmetric: bool = False
    chart: AnyChart | None = None
    depth: Sequence[Expr] | None = None
    sense: int = 1
    shape: Any = None  # the ready-made map, if it is one

    def translated(self, translate: Callable[[Expr], Expr]) -> "Placement":
        position = self.position and [translate(x) for x in self.position]
        depth = self.depth and [translate(x) for x in self.depth]
        return replace(self, position=position, depth=depth)


@dataclass(frozen=True)
class Measure:
    """A UFL measure that carries the metric, so that forms need not."""

    weight: Expr
    measure: ufl.Measure

    def __call__(self, *, degree: int | None = None) -> "Measure":
        """With the Gauss rule that is exact to this degree."""
        if degree is None:
            return self
        return Measure(self.weight, self.measure(metadata={"quadrature_degree": degree}))

    def __rmul__(self, integrand: Expr | float) -> ufl.Form:
        if isinstance(integrand, ufl.classes.Zero):
            return ufl.Form([])
        return integrand * self.weight * self.measure


class Metric:
    """Physical space, in terms of a mesh's own coordinates. Vectors have three components.

    `tangents` are the position's derivatives by the coordinates, and `duals` the gradients of the
    coordinates. `volume` is the physical volume of a unit of them.
    """

    def __init__(self, symbol: ufl.Mesh, names: Sequence[str]) -> None:
        self.ufl_domain = symbol
        self.names = tuple(names)
        self.dim = len(names)
        self.coordinates = tuple(ufl.SpatialCoordinate(symbol))

    def place(self, placement: Placement) -> None:
        position = placement.position
        self.placement = placement
        self.is_mapped = position is not None
        self.axisymmetric = placement.axisymmetric
        self.position = self.coordinates if position is None else tuple(map(ufl.as_ufl, position))
        if not self.dim <= len(self.position) <= 3:
            count = len(self.position)
            raise InputError(f"geometry.map: {count} component(s) cannot place {self.dim} axes")
        if self.axisymmetric and len(self.position) != 2:
            raise InputError("geometry.axisymmetric: it needs a 2D domain, the (R, Z) section")
        e = [vector(row) for row in np.eye(3, dtype=int).tolist()]
        if self.is_mapped:
            e[: self.dim] = [vector(self.position).dx(i) for i in range(self.dim)]
        if len(self.position) > self.dim:
            e[2] = ufl.cross(e[0], e[1]) / length(ufl.cross(e[0], e[1]))
        self.tangents = e[: self.dim]
        self.surface_normal = e[2]
        self.jacobian = ufl.dot(e[0], ufl.cross(e[1], e[2]))
        self.duals = [ufl.cross(e[i - 2], e[i - 1]) / self.jacobian for i in range(self.dim)]
        self.revolution = 2 * ufl.pi * self.position[0] if self.axisymmetric else 1
        self.volume = abs(self.jacobian) * self.revolution

    @property
    def position_names(self) -> list[str]:
        return list("XYZ"[: len(self.position)] if self.is_mapped else self.names)

    @property
    def periodic_axes(self) -> np.ndarray:
        """A mask of the coordinates whose end is their start again."""
        return np.zeros(self.dim, dtype=bool)

    def position_of(self, coordinates: np.ndarray) -> np.ndarray:
        """The physical points at rows of coordinates."""
        return coordinates

    def describe(self, coordinates: np.ndarray) -> str:
        return ", ".join(f"{n} = {x:.6g}" for n, x in zip(self.names, coordinates, strict=False))

    def grad(self, u: Expr) -> Expr:
        """The gradient of a scalar in physical space."""
        gradient = self._covector(ufl.grad(u))
        if self.placement.depth is None:
            return gradient
        # In a thin layer, u is constant along the field lines and not along the normal.
        normal = self.surface_normal
        depth = vector(self.placement.depth)
        return gradient - normal * (ufl.dot(gradient, depth) / ufl.dot(normal, depth))

    def within(self, flux: Expr) -> Expr:
        """A thin layer's flux, with the flow along the field that keeps it in the layer."""
        if self.placement.depth is None:
            return flux
        normal = self.surface_normal
        depth = vector(self.placement.depth)
        return flux - depth * (ufl.dot(flux, normal) / ufl.dot(depth, normal))

    @property
    def dx(self) -> Measure:
        """The physical volume, with 2πR if axisymmetric. `dx(degree=4)` sets the Gauss rule."""
        return Measure(self.volume, ufl.dx(self.ufl_domain))

    @property
    def normal(self) -> Expr:
        """The outward unit normal in physical space."""
        outward = self._covector(ufl.FacetNormal(self.ufl_domain))
        return outward / length(outward)

    def cell_gradients(self) -> Expr:
        """∇ξ, with a row for each coordinate ξ of the reference cell."""
        duals = ufl.as_matrix([list(dual) for dual in self.duals])
        return ufl.JacobianInverse(self.ufl_domain) * duals

    @property
    def _area(self) -> Expr:
        """The physical area of a unit of the mesh's boundary."""
        return self.volume * length(self._covector(ufl.FacetNormal(self.ufl_domain)))

    def _covector(self, components: Expr) -> Expr:
        terms = [components[i] * dual for i, dual in enumerate(self.duals)]
        return sum(terms[1:], terms[0])


def vector(components: Sequence[Expr | float]) -> Expr:
    return ufl.as_vector([*components, 0, 0][:3])


def magnitude(x: Expr) -> Expr:
    """|x|, for any x. UFL's `abs` of an `abs` would make that its own operand."""
    return x if isinstance(x, ufl.classes.Abs) else abs(x)


def length(v: Expr) -> Expr:
    return ufl.sqrt(ufl.dot(v, v))
