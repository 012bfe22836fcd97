"""Maps of one hemisphere: polar dials with noon at the top, or a region in degrees."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from apfem.devices.pictures.parts import (
    add_bar,
    closed,
    in_kilovolts,
    layouts,
    profiles,
    shown,
    signed_map,
)
from apfem.fem.functions import rows_of
from apfem.geometry.grid import Grid
from apfem.post.layout import OnAxes, Spread
from apfem.post.pictures import Style
from apfem.post.solution import Solution
from apfem.runtime.parallel import smallest

LEAST_SPANS = np.radians([5, 90])  # of latitude and longitude, for a dial to show anything
IN_A_ROW = 4  # of a strip


class View(NamedTuple):
    """How a part of a hemisphere is shown. Its range of latitudes is in radians."""

    latitudes: tuple[float, float]
    is_dial: bool
    is_round: bool

    @classmethod
    def of(cls, grid: Grid) -> "View":
        latitude, longitude, *_ = grid.axes.values()
        spans = np.array([np.ptp(latitude.points), np.ptp(longitude.points)])
        is_dial = (spans >= LEAST_SPANS).all()
        is_round = longitude.periodic and longitude.end - longitude.start > 6.28
        return cls((latitude.start, latitude.end), bool(is_dial), is_round)

    @property
    def hemisphere(self) -> str:
        return "northern hemisphere" if self.latitudes[0] > 0 else "southern hemisphere"

    def panel(self, figure: Figure, *place: int) -> Any:
        return figure.add_subplot(*place, projection="polar" if self.is_dial else None)

    def places(self, latitudes: np.ndarray, longitudes: np.ndarray) -> tuple[np.ndarray, ...]:
        """The x and y of a panel."""
        if self.is_dial:
            return longitudes, 90 - np.degrees(np.abs(latitudes))
        return np.degrees(longitudes), np.degrees(latitudes)

    def of_nodes(
        self, latitudes: np.ndarray, longitudes: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        longitudes, values = closed(longitudes, values, self.is_round)
        return *self.places(latitudes, longitudes), values

    def label(self, panel: Any, title: str) -> None:
        panel.set_title(title)
        if not self.is_dial:
            panel.set(xlabel="longitude east of noon (°)", ylabel="magnetic latitude (°)")
            panel.ticklabel_format(useOffset=False)
            panel.locator_params(axis="x", nbins=5)
            return
        rim = 90 - np.degrees(np.abs(self.latitudes)).min()
        rings = [x for x in MaxNLocator(5, steps=[1, 2, 5]).tick_values(0, rim) if 0 < x < rim]
        names = [f"{np.sign(self.latitudes[0]) * (90 - x):g}°" for x in rings]
        panel.set(theta_offset=np.pi / 2, rlim=(0, rim), rlabel_position=135)
        panel.set_xticks(np.radians([0, 90, 180, 270]), ["12", "18", "00", "06"])
        panel.set_yticks(rings, names, fontsize="small")
        panel.grid(True, color="0.6", linewidth=0.4)


class Potential(NamedTuple):
    """φ at these latitudes and longitudes, and for a cap at its top."""

    latitudes: np.ndarray
    longitudes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, nodes: OnAxes, phi: np.ndarray) -> "Potential":
        kept = [shown(count) for count in nodes.shape[:2]]
        at_top = [[-1]] if len(nodes.shape) == 3 else []
        values = Spread(nodes, phi).part(*kept, *at_top)
        levels = nodes.levels[0][kept[0]], nodes.levels[1][kept[1]]
        return cls(*levels, values.reshape(values.shape[:2]))


class Maps(NamedTuple):
    """The last two lie between these `edges` of latitude and longitude."""

    potential: Potential
    edges: list[np.ndarray]
    upward: np.ndarray
    heating: np.ndarray


def painter(solution: Solution) -> Callable[[Style], Figure]:
    grid = solution.domain
    assert isinstance(grid, Grid)
    latitude, longitude, *_ = grid.axes.values()
    nodes, cells, points = layouts(solution)
    edges = [shown(count + 1) for count in cells.shape[:2]]
    at_cells = [(x[:-1] + x[1:]) // 2 for x in edges]
    column = None
    if grid.dim == 3:
        upward = _through_top(solution, grid)[np.ix_(*at_cells)]
        heating = _heating_of_lines(solution, grid, cells, points)
        column = _column(solution, cells, heating)
        heating = heating[np.ix_(*at_cells)]
    else:
        at = solution.workspace()
        upward = Spread(cells, -at.fluxes.cell_means(at.problem.source)).part(*at_cells)
        upward = _along_field(upward, np.sin(cells.levels[0][at_cells[0], None]))
        heating = Spread(cells, rows_of(solution.joule_heating_density)).part(*at_cells)
    places = [latitude.points[edges[0]], longitude.points[edges[1]]]
    maps = Maps(Potential.of(nodes, rows_of(solution.phi)), places, upward, heating)
    return lambda style: _figure(maps, View.of(grid), column, style)


def strip(last: Solution, states: Sequence[tuple[float, np.ndarray]]) -> Callable[[Style], Figure]:
    """The potential at several times, in one scale. A state is a time and this rank's φ."""
    assert isinstance(last.domain, Grid)
    view = View.of(last.domain)
    nodes, _, _ = layouts(last)
    potentials = [Potential.of(nodes, phi) for _, phi in states]

    def figure(style: Style) -> Figure:
        rows = -(-len(states) // IN_A_ROW)
        columns = -(-len(states) // rows)
        figure = Figure(figsize=(3.3 * columns, 1.4 + 3.4 * rows), layout="constrained", dpi=130)
        label, unit = in_kilovolts(style.label)
        peak = max(np.abs(x.values).max() for x in potentials) / unit
        for i, ((t, _), potential) in enumerate(zip(states, potentials, strict=True)):
            panel = view.panel(figure, rows, columns, i + 1)
            x, y, values = view.of_nodes(*potential)
            image = signed_map(panel, x, y, values / unit, peak)
            span = f"{np.ptp(values) / unit:.3g}" + (" kV" if label.endswith("(kV)") else "")
            view.label(panel, f"{style._replace(time=t).moment}\n{span} across")
        bar = figure.colorbar(image, ax=figure.axes, location="bottom", shrink=0.5, label=label)
        bar.locator = MaxNLocator(4, symmetric=True)
        heading = style._replace(time=None).heading(f"potential, {view.hemisphere}")
        figure.suptitle(heading, fontsize="x-large")
        return figure

    return figure


def _along_field(upward: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """The current that has this upward part, at the latitude that has this sine."""
    return upward * np.sqrt(1 + 3 * sine**2) / (2 * np.abs(sine))


def _through_top(solution: Solution, grid: Grid) -> np.ndarray:
    """The current along the field above each line of cells, on the first rank."""
    top = solution.side(f"{grid.along}_max")
    position = [top[name] for name in top.position]
    sine = position[2] / np.linalg.norm(position, axis=0)
    axes = dict(zip(top.axes[:2], grid.axes.values(), strict=False))
    table = np.zeros([axis.cells for axis in axes.values()])
    cells = [np.searchsorted(axis.points, top[name]) - 1 for name, axis in axes.items()]
    table[*cells] = _along_field(top["flux"], sine)
    return table


def _heating_of_lines(
    solution: Solution, grid: Grid, cells: OnAxes, points: np.ndarray
) -> np.ndarray:
    """Per area at the lowest altitude."""
    latitude, longitude, _ = grid.axes.values()
    radius = smallest(grid.comm, np.linalg.norm(points, axis=1))
    areas = radius**2 * np.outer(np.diff(np.sin(latitude.points)), np.diff(longitude.points))
    power = np.zeros_like(areas)
    in_cells = rows_of(solution.joule_heating_density)
    np.add.at(power, cells.indices[:2], in_cells * rows_of(solution.cell_volume))
    return grid.comm.allreduce(power) / areas


def _column(solution: Solution, cells: OnAxes, heating: np.ndarray) -> Callable[[Any], None]:
    """What draws the currents along the line that is heated most."""
    i, j = map(int, np.unravel_index(heating.argmax(), heating.shape))
    latitude, longitude, altitude = cells.levels
    currents = Spread(cells, rows_of(solution.current)).part([i], [j], slice(None))[0, 0]
    hours = (12 + np.degrees(longitude[j]) / 15) % 24
    title = f"At {np.degrees(latitude[i]):.0f}°, {hours:.1f} MLT"
    return lambda panel: profiles(panel, altitude, currents, title)


def _figure(maps: Maps, view: View, column: Callable[[Any], None] | None, style: Style) -> Figure:
    count, where = (4, " at the top") if column else (3, "")
    figure = Figure(figsize=(4.4 * count, 5.9), layout="constrained", dpi=150)
    figure.get_layout_engine().set(wspace=0.06)
    panels = [view.panel(figure, 1, count, i + 1) for i in range(3)]
    if column:
        column(figure.add_subplot(1, 4, 4))

    label, unit = in_kilovolts(style.label)
    x, y, phi = view.of_nodes(*maps.potential)
    add_bar(panels[0], signed_map(panels[0], x, y, phi / unit), label)
    edges = view.places(*maps.edges)
    upward = 1e6 * maps.upward
    peak = np.abs(upward).max() or 1
    image = panels[1].pcolormesh(*edges, upward, cmap="RdBu_r", vmin=-peak, vmax=peak)
    add_bar(panels[1], image, "µA/m², upwards")
    image = panels[2].pcolormesh(*edges, 1e3 * maps.heating, cmap="Oranges", vmin=0)
    add_bar(panels[2], image, "mW/m²")
    titles = f"Potential{where}", f"Field-aligned current{where}", "Joule heating"
    for panel, title in zip(panels, titles, strict=True):
        view.label(panel, title)
    figure.suptitle(style.heading(view.hemisphere), fontsize="x-large")
    return figure
