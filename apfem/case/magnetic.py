"""The magnetometers and the magnetic maps that a case asks for."""

from typing import Any

import numpy as np

from apfem.case.earth_keys import MagneticMapKeys
from apfem.case.schema import OutputKeys
from apfem.case.scope import Scope
from apfem.devices.earth.magnetometers import COMPONENTS, Stations, fields_at
from apfem.devices.earth.observables import frame_of
from apfem.devices.planet import Planetary
from apfem.errors import InputError, under
from apfem.model.problem import Problem
from apfem.post.figures import FACTORED, Figure
from apfem.post.solution import Solution

MOST_ON_A_MAP = 100_000

type Place = dict[str, Any]


class Magnetic:
    """Every place is checked here, before the solve."""

    def __init__(self, problem: Problem, keys: OutputKeys, scope: Scope) -> None:
        self._is_geographic = keys.geographic
        if keys.geographic:
            with under("output.geographic"):
                if not isinstance(problem.domain.placement.shape, Planetary):
                    raise InputError("it needs geometry.shell, cap, dipole or apex")
                frame_of(problem)
        self._stations: dict[str, Place] = {}
        for name, station in keys.magnetometers.items():
            key = f"output.magnetometers.{name}"
            place = {part: scope.number(f"{key}.{part}", x) for part, x in station if x}
            with under(key):
                Stations.at(problem, place, 0)
            self._stations[name] = place
        self.names = list(self._stations)
        self.maps = {
            name: _lattice(f"output.magnetic_maps.{name}", given, problem, scope)
            for name, given in keys.magnetic_maps.items()
        }

    def readings(self, solution: Solution) -> dict[str, dict[str, float]]:
        """A state that was given has no currents, and so none."""
        if not (self._stations and solution.has_fluxes):
            return {}
        kinds: dict[tuple[str, ...], list[str]] = {}
        for name, place in self._stations.items():
            kinds.setdefault(tuple(place), []).append(name)
        found: dict[str, list[float]] = {}
        for parts, names in kinds.items():
            places = {part: [self._stations[name][part] for name in names] for part in parts}
            stations = Stations.at(solution.problem, places, solution.time)
            fields = stations.components(fields_at(solution, stations.points))
            found |= dict(zip(names, fields.tolist(), strict=True))
        return {name: dict(zip(COMPONENTS, found[name], strict=True)) for name in self._stations}

    def figures(self, solution: Solution) -> dict[str, dict[str, Figure]]:
        """Only the largest is watched, since any other may be passing through zero."""
        readings = self.readings(solution)
        largest = max((abs(x) for field in readings.values() for x in field.values()), default=0)

        def figure(value: float) -> Figure:
            return Figure(value, abs(value) == largest, lambda share: (share + FACTORED) * largest)

        return {name: {k: figure(x) for k, x in field.items()} for name, field in readings.items()}

    def map(self, name: str, solution: Solution) -> dict[str, np.ndarray]:
        """Arrays by latitude and local time."""
        place = self.maps[name]
        stations = Stations.at(solution.problem, place, solution.time)
        fields = fields_at(solution, stations.points)
        columns = dict(zip(place, np.broadcast_arrays(*place.values()), strict=True))
        if self._is_geographic:
            frame, up = frame_of(solution.problem), stations.axes[..., 2, :]
            columns["glat"] = frame.glat(solution.time, up)
            columns["glon"] = frame.glon(solution.time, up)
            stations = stations._replace(axes=frame.geographic_axes(solution.time, up))
        components = np.moveaxis(stations.components(fields), -1, 0)
        return columns | dict(zip(COMPONENTS, components, strict=True))


def _lattice(key: str, keys: MagneticMapKeys, problem: Problem, scope: Scope) -> Place:
    rows, columns = (scope.count(f"{key}.points", x) for x in keys.points)
    if min(rows, columns) < 4 or rows * columns > MOST_ON_A_MAP:
        raise InputError(f"{key}.points: it takes 4 or more each way, and {MOST_ON_A_MAP:,} in all")
    grid: Any = problem.domain
    altitude = scope.number(f"{key}.altitude", keys.altitude)
    with under(key):
        shape = Stations.earthly_shape(grid)
        around = list(grid.axes.values())[shape.longitude_axis]
        longitudes = np.linspace(around.start, around.end, columns, endpoint=not around.periodic)
        latitudes = np.degrees(shape.footprint(grid, rows)).clip(-90, 90)
        mlt = (12 + longitudes * 12 / np.pi).round(10) % 24
        place: Place = {"latitude": latitudes[:, None], "mlt": mlt, "altitude": altitude}
        Stations.at(problem, place, 0)
    return place
