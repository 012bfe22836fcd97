"""The example `torus`: a heated spot on closed, twisted field lines, without and with anisotropy.
`--cells` counts the cells along the minor radius."""

from collections.abc import Sequence

import common
import numpy as np
from common import Row
from matplotlib.figure import Figure

import apfem
from apfem import examples

EPSILONS, ANGLES = [1, 1e-12], [0, 90, 180, 270]

options = common.arguments(__doc__, cells=[20])
n = options.cells[-1]
cells = {"grid.r.cells": n, "grid.theta.cells": 2 * n, "grid.zeta.cells": 6 * n}
problem = apfem.load(examples.case("torus"), cells)

r, theta = np.meshgrid(np.linspace(1e-4, 1, 30), np.linspace(0, 2 * np.pi, 73))
R, Z = 3 + r * np.cos(theta), r * np.sin(theta)
zeta = np.radians(ANGLES)[:, None, None]
points = np.stack(np.broadcast_arrays(R * np.cos(zeta), R * np.sin(zeta), Z), axis=-1)

rows, sections = [], []
for epsilon in EPSILONS:
    problem.epsilon.value = epsilon
    solution = apfem.solve(problem)
    sections.append(solution(points))
    row = {"epsilon": epsilon, "iterations": solution.iterations, "max": solution.max}
    rows.append(row | {"power_to_wall": solution.boundary_flux["r_max"]})


def plot(_: Sequence[Row]) -> Figure:
    figure = Figure(figsize=(12, 6), layout="compressed")
    panels = figure.subplots(len(EPSILONS), len(ANGLES), sharex=True, sharey=True)
    for row, epsilon, cuts in zip(panels, EPSILONS, sections, strict=True):
        for panel, angle, cut in zip(row, ANGLES, cuts, strict=True):
            image = panel.pcolormesh(
                R, Z, cut, shading="gouraud", cmap="inferno", vmin=0, vmax=cuts.max()
            )
            panel.set(
                title=rf"$\varepsilon$ = {epsilon:g}, $\zeta$ = {angle}°", xlabel="R", ylabel="Z"
            )
            panel.set_aspect("equal")
            panel.label_outer()
            panel.grid(False)
        figure.colorbar(image, ax=row, label="temperature")
    return figure


common.show("The torus", list(rows[0]), [list(row.values()) for row in rows])
common.save(options.output / "torus", rows, plot)
