"""The files that show the load on a device's wall. The first rank alone makes them."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from apfem.devices.device_load import Patches, in_space, patches_of
from apfem.devices.targets import Columns, Target
from apfem.io.surface import write_surface
from apfem.tracing.faces import Wall

if TYPE_CHECKING:
    from apfem.post.pictures import Style

SURFACE = "wall.vtkhdf"
IN_SPACE = "wall.png"


class WallFiles:
    def __init__(self, wall: Wall, profile: Columns, targets: Mapping[str, Target]) -> None:
        self._wall = wall
        self._profile = profile
        self._targets = targets

    @cached_property
    def _patches(self) -> Patches:
        return patches_of(self._wall, self._profile)

    def write(self, folder: Path) -> None:
        data = self._patches._asdict()
        write_surface(folder / SURFACE, in_space(data.pop("corners")), data)

    def draw(self, unrolled: Path, style: "Style") -> None:
        """The picture in space goes beside the unrolled one."""
        from apfem.devices.pictures.loads import unrolled_figure, wall_figure
        from apfem.post.pictures import draw_own  # Matplotlib is slow to load

        painter = partial(unrolled_figure, self._wall, self._targets)
        draw_own(MPI.COMM_SELF, painter, style._replace(label="the load on each target"), unrolled)
        painter = partial(wall_figure, self._wall, self._patches)
        style = style._replace(label="the load on the wall")
        draw_own(MPI.COMM_SELF, painter, style, unrolled.with_name(IN_SPACE))
