"""The example `ionosphere`: its potential, its field-aligned current, and how far the
field-line-integrated equation is from it. `--cells` counts the cells across latitudes."""

from collections.abc import Sequence

import common
import numpy as np
import ufl
from common import WORLD, Row
from dolfinx.mesh import compute_midpoints
from matplotlib.colors import CenteredNorm, SymLogNorm
from matplotlib.figure import Figure

import apfem
from apfem import examples


def lattice(coordinates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values by foot, place along the line and longitude."""
    keys, values = (np.concatenate(WORLD.allgather(x)) for x in (coordinates.round(9), values))
    shape = [len(np.unique(key)) for key in keys.T]
    return values[np.lexsort(keys.T[::-1])].reshape(*shape, *values.shape[1:])


options = common.arguments(__doc__, cells=[32])
n = options.cells[-1]
cells = {"grid.foot.cells": n, "grid.s.cells": 2 * n, "grid.longitude.cells": 3 * n // 2}
problem = apfem.load(examples.case("ionosphere"), cells)
full, integrated = apfem.solve(problem), apfem.solve(problem, "limit")

grid = problem.domain
points, phi, departure = (
    lattice(full.at_nodes(ufl.as_vector(grid.coordinates)), full.at_nodes(expression))
    for expression in (ufl.as_vector(grid.position), full.phi, full.phi - integrated.phi)
)
in_cells = full.parallel_flux.x.array
centres = compute_midpoints(grid.mesh, 3, np.arange(len(in_cells), dtype=np.int32))
current = lattice(centres, in_cells)


def plot(_: Sequence[Row]) -> Figure:
    radius = np.linalg.norm(points, axis=-1)
    altitude, latitude = (
        (radius - apfem.Dipole().radius) / 1e3,
        np.degrees(np.arcsin(points[..., 2] / radius)),
    )
    hours = 12 + 12 / np.pi * np.arctan2(points[0, 0, :, 1], points[0, 0, :, 0])
    hours[0] = 0
    figure, (first, second, third) = common.figure(3)

    apex = altitude[:, n, 0]
    image = first.contourf(hours, apex, phi[:, n] / 1e3, 20, cmap="RdBu_r", norm=CenteredNorm())
    figure.colorbar(image, label="kV")
    first.set(title="Potential over the equator", xlabel="local time (h)", ylabel="altitude (km)")

    for panel, values, unit, title in (
        (second, current * 1e9, "nA/m²", "Field-aligned current, northwards"),
        (
            third,
            (departure[1:, 1:] + departure[:-1, :-1]) / 2,
            "V",
            "Full less line-integrated potential",
        ),
    ):
        k = np.abs(values).max(axis=(0, 1)).argmax()
        peak = np.abs(values[..., k]).max()
        colours = SymLogNorm(10 ** np.floor(np.log10(peak) - 2), vmin=-peak, vmax=peak)
        place = latitude[..., k], altitude[..., k]
        figure.colorbar(
            panel.pcolormesh(*place, values[..., k], cmap="RdBu_r", norm=colours), label=unit
        )
        panel.set(title=f"{title}, {hours[k]:.0f} h", xlabel="latitude (degrees)", yscale="log")
        panel.set_yticks([80, 100, 150, 300, 600, 1000, 1900], [80, 100, 150, 300, 600, 1000, 1900])
        panel.minorticks_off()
        panel.set(ylabel="altitude (km)", facecolor="0.85")
    for panel in (first, second, third):
        panel.grid(False)
    return figure


if common.IS_ROOT:
    row = {"nodes": full.nodes, "iterations": full.iterations, "min": full.min, "max": full.max}
    row |= {"largest_current": np.abs(current).max(), "largest_departure": np.abs(departure).max()}
    common.show("The dynamo, in V and A/m²", list(row), [list(row.values())])
    common.save(options.output / "ionosphere", [row], plot)
