"""Where the height-integrated equation fails: a sheet of current of each width enters a polar cap
with real conductivities, by day and by night. `--cells` counts the cells in altitude."""

from collections.abc import Sequence
from datetime import datetime

import common
import matplotlib
import numpy as np
import ufl
from common import Row
from dolfinx import fem
from matplotlib.figure import Figure

import apfem

WIDTHS = [100, 10, 3, 1, 0.3]  # km
HOURS, LATITUDE, RADIUS = [12, 0], np.radians(70), 6.3712e6 + 80e3
OFF = 0.1  # the departure that counts as a failure

options = common.arguments(__doc__, cells=[100])
altitude = apfem.Axis(points=70e3 + np.geomspace(10e3, 430e3, options.cells[-1] + 1))
profiles = {}


def compared(hour: int, width: float) -> Row:
    half, noon = 1e3 * width / RADIUS / 2, np.radians(15 * (hour - 12))
    axes = {
        "foot": apfem.Axis(LATITUDE - half, LATITUDE + half, 16),
        "longitude": apfem.Axis(noon, noon + 1e-3, 2, periodic=True),
    }
    grid = apfem.Grid(axes | {"altitude": altitude}, map=apfem.Cap())
    earth = apfem.Ionosphere(grid, datetime(2020, 3, 21, 12), f107=120, ap=4)
    foot = grid.coordinates[0]
    start, span = (fem.Constant(grid.mesh, x) for x in (LATITUDE - half, 2 * half))
    sides = {"altitude_max": apfem.Flux(-1e-6 * ufl.sin(ufl.pi * (foot - start) / span))}
    problem = apfem.Problem(
        grid,
        parallel=earth.sigma_parallel,
        perpendicular=earth.sigma_pedersen,
        hall=earth.sigma_hall,
        boundary=sides | dict.fromkeys(["foot_min", "foot_max"], apfem.Value(0)),
    )
    full, integrated = (
        apfem.solve(problem, x, estimate=False).to_xarray() for x in ("auto", "limit")
    )
    ratio = common.WORLD.bcast(full and full.phi.values[8, 0] / integrated.phi.values[8, 0])
    profiles[hour, width] = ratio
    fails = altitude.points[ratio < 1 - OFF]
    row = {"hour": hour, "width_km": width, "at_top": ratio[-1], "at_bottom": ratio[0]}
    return row | {"too_high_below_km": fails.max(initial=0) / 1e3}


def plot(_: Sequence[Row]) -> Figure:
    figure, panels = common.figure(2, sharey=True)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.9, len(WIDTHS)))
    for panel, hour, title in zip(panels, HOURS, ["Noon", "Midnight"], strict=True):
        for width, colour in zip(WIDTHS, colours, strict=True):
            panel.plot(profiles[hour, width], altitude.points / 1e3, c=colour, label=f"{width} km")
        panel.set(title=title, xlabel="potential over the height-integrated one", ylim=(80, 160))
        panel.set_xlim(0, 2)
    panels[0].set_ylabel("altitude (km)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right", title="width")
    return figure


rows = [compared(hour, width) for hour in HOURS for width in WIDTHS]
lines = [[f"{x:.3g}" for x in row.values()] for row in rows]
common.show("The potential in 3D over the height-integrated one", list(rows[0]), lines)
common.save(options.output / "ionosphere", rows, plot)
