"""Spitzer conduction to a tokamak's outer target, beside the two-point model of each flux tube.
It takes a lower single null, and by default that of the example `divertor`."""

from collections.abc import Sequence
from pathlib import Path

import common
import numpy as np
from common import Row
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

import apfem

KAPPA, CHARGE, MASS, GAMMA = 2000, 1.602e-19, 3.344e-27, 7
TARGET_DENSITY = 5e20  # high, so that conduction and not the sheath sets the upstream temperature
DIVERTOR = apfem.examples.case("divertor")

options = common.arguments(
    __doc__,
    cells=None,
    geqdsk={"type": Path, "default": DIVERTOR.with_suffix(".geqdsk"), "metavar": "FILE"},
    spacing={"type": float, "default": 0.03, "metavar": "METRES"},
)
sheath = f"{GAMMA} * e * {TARGET_DENSITY} * sound_speed * incidence"
changes = {"field.geqdsk": str(options.geqdsk.absolute()), "mesh.spacing": options.spacing}
solution = apfem.solve(apfem.load(DIVERTOR, changes | {"boundary.wall.transfer": sheath}))
equilibrium = apfem.Equilibrium(options.geqdsk)
wall = common.WORLD.bcast(solution.side("wall"))
centres = np.c_[wall["R"], wall["Z"]]
heights = np.concatenate(common.WORLD.allgather(solution.at_nodes(solution.domain.position[1])))
midplane = heights[np.concatenate(common.WORLD.allgather(solution.at_nodes(solution.phi))).argmax()]


def traced(start: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Up the line to the midplane: the point there, the length, and mean B over B at the start."""
    B = equilibrium.field_at(start[None])[0]
    sense = np.sign(equilibrium.field_at([[centres[:, 0].max(), midplane]])[0, 1])

    def slopes(_: float, state: np.ndarray) -> list[float]:
        here = equilibrium.field_at(state[None, :2])[0]
        return [*(sense * here[:2] / np.linalg.norm(here)), np.linalg.norm(here)]

    def arrival(_: float, state: np.ndarray) -> float:
        return state[1] - midplane

    arrival.terminal = True
    line = solve_ivp(slopes, [0, 1e3], [*start, 0], events=arrival, rtol=1e-8, max_step=0.2)
    return line.y[:2, -1], line.t[-1], line.y[2, -1] / line.t[-1] / np.linalg.norm(B)


# The outer target is the outermost place below the midplane where the separatrix lands.
is_landing = (np.abs(wall["psi_norm"] - 1) < 1e-3) & (wall["Z"] < midplane)
strike = centres[is_landing][centres[is_landing, 0].argmax()]
is_near = np.linalg.norm(centres - strike, axis=1) < 0.1
rows = []
for i in np.flatnonzero(is_near & (wall["psi_norm"] > 1.0005) & (wall["psi_norm"] < 1.012)):
    tangent, B = centres[i + 1] - centres[i - 1], equilibrium.field_at(centres[[i]])[0]
    incidence = abs(B[0] * tangent[1] - B[1] * tangent[0]) / np.hypot(*tangent) / np.linalg.norm(B)
    q = wall["flux"][i] / incidence
    upstream, length, compression = traced(centres[i])
    target = (q / (GAMMA * CHARGE * TARGET_DENSITY * np.sqrt(2 * CHARGE / MASS))) ** (2 / 3)
    drop = 3.5 * q * compression * length / KAPPA
    row = {"psi_norm": wall["psi_norm"][i], "length": length, "parallel_flux": q}
    row |= {"target": wall["phi"][i], "upstream": float(solution(upstream)), "model_target": target}
    for name, share in ("model_from_end", 1), ("model_evenly", 0.5):
        row[name] = (target**3.5 + share * drop) ** (2 / 7)
    rows.append(row)
rows.sort(key=lambda row: row["psi_norm"])


def plot(rows: Sequence[Row]) -> Figure:
    figure, (panel,) = common.figure(1)
    x, *curves = (
        [row[key] for row in rows] for key in ("psi_norm", "model_evenly", "model_from_end")
    )
    panel.fill_between(
        x, *curves, color=common.SKY, alpha=0.5, zorder=2, label="two-point model, upstream"
    )
    panel.plot(x, common.select(rows, "model_target"), color=common.ORANGE, label="model, target")
    for key, colour in ("upstream", common.BLUE), ("target", common.RED):
        panel.plot(x, common.select(rows, key), "o", color=colour, label=f"apfem, {key}")
    panel.set(xlabel="psi_norm", ylabel="temperature, eV", ylim=0, title=options.geqdsk.name)
    common.legend(figure, panel)
    return figure


common.show("The outer leg", list(rows[0]), [[f"{x:.5g}" for x in row.values()] for row in rows])
common.save(options.output / "two_point", rows, plot)
