"""All that is needed to fill a periodic domain with field lines."""

from dataclasses import dataclass, replace

import numpy as np

from apfem.tracing.faces import Wall
from apfem.tracing.local_field import AtPoints, LocalField
from apfem.tracing.tracer import Tracer

LEAST_PLANES = 4


@dataclass(frozen=True)
class Region:
    """One of `copies` equal periods of the domain.

    Attributes:
        tangents: [point, physical component, coordinate], the derivatives of the position.
        spacing: Between lines, along x and along y, before it is multiplied by `scale`.
        depth: Any measure of the way across the field, by which the ranks share the lines.
        planes: In a period, before they are divided by the root of `scale`.
    """

    tracer: Tracer
    tangents: AtPoints
    spacing: AtPoints
    depth: AtPoints
    planes: int
    copies: int = 1
    scale: float = 1.0

    @property
    def wall(self) -> Wall:
        assert self.tracer.wall
        return self.tracer.wall

    @property
    def angles(self) -> np.ndarray:
        """Those of the planes."""
        count = max(round(self.planes / self.scale**0.5), 2)
        return np.linspace(0, self.wall.period, count, endpoint=False)

    @property
    def gap(self) -> float:
        """The angle from one plane to the next."""
        return self.wall.period / len(self.angles)

    @property
    def height(self) -> float:
        """The period of y, or 0."""
        return float(np.ptp(self.wall.box[:, 1])) if self.wall.is_y_periodic else 0.0

    def sizes(self, points: np.ndarray) -> np.ndarray:
        return self.scale * self.spacing(points)

    def scaled(self, factor: float) -> "Region":
        return replace(self, scale=factor * self.scale)

    def with_spacing(self, spacing: AtPoints) -> "Region":
        return replace(self, spacing=spacing)

    def field_at(self, points: np.ndarray) -> LocalField:
        return LocalField.at(self.tracer.field, self.tangents, points)
