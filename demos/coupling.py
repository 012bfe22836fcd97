"""apfem as the ionosphere of a magnetospheric code, which hands it new arrays at each step.
The magnetosphere here is made up: a substorm swells its currents and its aurora."""

from collections.abc import Sequence

import common
import numpy as np
from common import Row
from matplotlib.figure import Figure

import apfem

options = common.arguments(__doc__, cells=[44], steps={"type": int, "default": 30})
n = options.cells[-1]
axes = {
    "latitude": apfem.Axis(np.radians(45), np.radians(90), n),
    "longitude": apfem.Axis(0, 2 * np.pi, 8 * n, periodic=True),
}
grid = apfem.Grid(axes, map=(shell := apfem.Shell(radius=6.5e6)))
latitude, longitude = np.meshgrid(*(axis.points for axis in axes.values()), indexing="ij")

# The solver follows these arrays, which have a value at each vertex.
upward, pedersen, hall = np.zeros((3, *latitude.shape))
source = -apfem.gridded(grid, upward) * shell.dip(*grid.coordinates)
rim = {"latitude_min": apfem.Value(0)}
solver = apfem.Solver(
    apfem.Problem(grid, perpendicular=pedersen, hall=hall, source=source, boundary=rim)
)


def magnetosphere(minutes: float) -> None:
    """It writes into the arrays, and makes no new ones."""
    swell = np.exp(-(((minutes - 25) / 12) ** 2))

    def oval(centre: float, width: float) -> np.ndarray:
        return np.exp(-(((np.degrees(latitude) - centre + 3 * swell) / width) ** 2))

    upward[...] = (0.5 + swell) * 1e-6 * np.sin(longitude) * (oval(72, 2) - 0.5 * oval(66, 2))
    pedersen[...] = 3 + (3 + 9 * swell) * oval(69, 5)
    hall[...] = 2 * pedersen


rows = []
for minutes in np.linspace(0, 60, options.steps + 1):
    magnetosphere(minutes)
    solution = solver.solve()
    row = {"minutes": minutes, "cross_polar_kV": (solution.max - solution.min) / 1e3}
    row |= {"joule_GW": solution.total_dissipation / 1e9}
    rows.append(row | {name: solution.seconds[name] for name in ("compile", "total")})


def plot(rows: Sequence[Row]) -> Figure:
    figure, panels = common.figure(2)
    labels = {"cross_polar_kV": "cross-polar potential (kV)", "joule_GW": "Joule heating (GW)"}
    for panel, (key, label) in zip(panels, labels.items(), strict=True):
        panel.plot(common.select(rows, "minutes"), common.select(rows, key))
        panel.set(xlabel="minutes", ylabel=label, ylim=0)
    return figure


common.say(
    f"A step takes {np.median(common.select(rows, 'total')):.3f} s on {solution.nodes:,} nodes"
)
common.save(options.output / "coupling", rows, plot)
