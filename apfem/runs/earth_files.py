"""The files that only a solution round the Earth has."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from apfem.case.outputs import Outputs
from apfem.case.stems import stem
from apfem.devices.polar import Polar
from apfem.io import stored
from apfem.io.folder import write_columns
from apfem.io.ownership import SERIES
from apfem.io.saved_steps import saved_steps
from apfem.post.solution import Solution
from apfem.runtime.parallel import on_root

if TYPE_CHECKING:
    from apfem.post.pictures import Style

DIALS = "dials.png"
MAGNETOGRAM = "magnetogram.png"
MOST_DIALS = 12


def pictures_of_series(outputs: Outputs) -> list[str]:
    names = [DIALS] if isinstance(outputs.features, Polar) else []
    return [*names, MAGNETOGRAM] if outputs.magnetic.names else names


class EarthFiles:
    def __init__(self, solution: Solution, outputs: Outputs, has_series: bool) -> None:
        self._solution = solution
        self._comm = solution.domain.comm
        self._stations = outputs.magnetic.names
        self._of_series = pictures_of_series(outputs) if has_series else []
        names = outputs.magnetic.maps if solution.has_fluxes else {}
        self._maps = {stem("magnetic_map", x): outputs.magnetic.map(x, solution) for x in names}

    def write(self, folder: Path) -> None:
        for name, arrays in self._maps.items():
            columns = {key: array.ravel() for key, array in arrays.items()}
            on_root(self._comm, partial(write_columns, folder / f"{name}.csv", columns))

    def draw(self, folder: Path, style: "Style") -> None:
        if not (self._maps or self._of_series):
            return
        from apfem.devices.pictures import dial, magnetic  # Matplotlib is slow to load
        from apfem.post.pictures.figure import draw_own

        grid: Any = self._solution.domain
        for name, arrays in self._maps.items():
            path = folder / f"{name}.png"
            on_root(self._comm, partial(magnetic.draw_map, path, arrays, grid, style))
        if DIALS in self._of_series:
            strip = dial.strip(self._solution, self._some_states(folder))
            draw_own(self._comm, strip, style, folder / DIALS)
        if MAGNETOGRAM in self._of_series:
            draw = partial(magnetic.draw_magnetogram, folder / MAGNETOGRAM)
            whole = style._replace(time=None)
            on_root(self._comm, lambda: draw(stored.history(folder), self._stations, whole))

    def _some_states(self, folder: Path) -> list[tuple[float, np.ndarray]]:
        """Evenly through the run, at round times where the number of steps allows."""
        with saved_steps(folder / SERIES, self._solution) as steps:
            count = len(steps.times)
            stride = -(-(count - 1) // MOST_DIALS)
            slots = list(range(0, count, stride))[:MOST_DIALS]
            return [(float(steps.times[slot]), steps.read("phi", slot)) for slot in slots]
