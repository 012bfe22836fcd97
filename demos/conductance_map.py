"""Recover a map of the Pedersen conductance from the potential that it gives, with SciPy's L-BFGS.
Each gradient costs one transposed solve, however many values the map has. The data are made up."""

from collections.abc import Sequence

import common
import numpy as np
import scipy
import ufl
from common import Row
from matplotlib.figure import Figure

import apfem

SMOOTHING = 1e-6

options = common.arguments(__doc__, cells=[30], iterations={"type": int, "default": 150})
n = options.cells[-1]
axes = {
    "latitude": apfem.Axis(np.radians(55), np.radians(85), n),
    "longitude": apfem.Axis(0, 2 * np.pi, 2 * n, periodic=True),
}
grid = apfem.Grid(axes, map=apfem.Shell())
centres = [(axis.points[1:] + axis.points[:-1]) / 2 for axis in axes.values()]
latitude, longitude = np.meshgrid(np.degrees(centres[0]), centres[1], indexing="ij")
true = 4 + 8 * np.exp(-(((latitude - 69) / 4) ** 2)) * (1 - np.cos(longitude)) / 2

pedersen = true.copy()  # a value in each cell, which the solver follows
ring = ufl.exp(-(((grid.coordinates[0] - np.radians(74)) / np.radians(3)) ** 2))
problem = apfem.Problem(
    grid,
    perpendicular=pedersen,
    hall=1.5 * apfem.gridded(grid, pedersen),
    source=1e-6 * ring * ufl.sin(grid.coordinates[1]),
    boundary={"latitude_min": apfem.Value(0)},
)
solver = apfem.Solver(problem, estimate=False)
measured = solver.solve()
misfit = (grid.unknown - measured.phi) ** 2 / measured.integrate(grid.unknown**2)


def cost(logarithm: np.ndarray) -> tuple[float, np.ndarray]:
    """And its gradient. A little smoothing decides where the potential says nothing."""
    logarithm = logarithm.reshape(true.shape)
    pedersen[...] = np.exp(logarithm)
    value = solver.solve().integrate(misfit)
    gradient = solver.derivative(misfit, pedersen) * pedersen
    roughness = -scipy.ndimage.laplace(logarithm, mode=["nearest", "wrap"])
    value += SMOOTHING * np.sum(logarithm * roughness) / 2
    return value, (gradient + SMOOTHING * roughness).ravel()


start = np.full(true.size, np.log(5))
limits = {"maxiter": options.iterations, "ftol": 0, "gtol": 0}
best = scipy.optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options=limits)
found = np.exp(best.x)
columns = {"latitude": latitude, "longitude": longitude, "true": true, "found": found}
rows = [
    dict(zip(columns, x, strict=True)) for x in zip(*map(np.ravel, columns.values()), strict=True)
]


def plot(rows: Sequence[Row]) -> Figure:
    figure, panels = common.figure(2, sharey=True)
    hours = 24 * np.arange(2 * n + 1) / (2 * n)
    for panel, key in zip(panels, ("true", "found"), strict=True):
        values = np.roll(np.reshape(common.select(rows, key), true.shape), n, axis=1)
        image = panel.pcolormesh(
            hours, np.degrees(axes["latitude"].points), values, vmin=3, vmax=12
        )
        panel.set(title=key, xlabel="magnetic local time (h)", xticks=range(0, 25, 6))
    panels[0].set_ylabel("magnetic latitude (°)")
    figure.colorbar(image, ax=panels, label="Pedersen conductance (S)")
    return figure


before, after = (np.sqrt(np.mean((x / true.ravel() - 1) ** 2)) for x in (np.exp(start), found))
common.say(
    f"{true.size:,} values in {best.nfev} solves: {before:.1%} off at first, and {after:.1%} now"
)
common.save(options.output / "conductance_map", rows, plot)
