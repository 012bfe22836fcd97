"""Fit the diffusivity and the power to the infrared profile on TCV-X21's outer target, first alone,
and then with a shift and a background. The data are public: github.com/SPCData/TCV-X21."""

import csv
from collections.abc import Sequence
from pathlib import Path

import common
import numpy as np
from common import Row
from matplotlib.figure import Figure

import apfem

FILES = {
    "mesh.wall": "wall.csv",
    "field.geqdsk": "65402_t1.eqdsk",
    "fit.data[0].file": "TCV_forward_field.nc",
}
MORE = {"fit.parameters.shift": [-0.005, 0.005], "fit.parameters.background": [-1e6, 1e6]}
FITS = {"conduction alone": {}, "with a shift and a background": MORE}

folder = {"type": Path, "required": True, "help": f"a folder with {', '.join(FILES.values())}"}
spacing = {"type": float, "default": 0.02, "help": "of the mesh, in m"}
options = common.arguments(__doc__, None, data=folder, spacing=spacing)
changes = {key: options.data.absolute() / name for key, name in FILES.items()}
changes |= {"mesh.spacing": options.spacing, "mesh.layer": options.spacing}

rows, lines = [], []
for number, (name, more) in enumerate(FITS.items()):
    output = options.output / f"tcv-{number}"
    summary = apfem.fit(Path(__file__).with_suffix(".toml"), output, changes | more).summary
    found = summary["fit"]["parameters"]
    lines += [[name, key, x["value"], x["error"]] for key, x in found.items()]
    lines += [
        [name, "chi square", summary["fit"]["chi_square"], f"{summary['fit']['points']} points"]
    ]
    lines += [[name, "separatrix Te", summary["separatrix_phi"], ""]]
    shift, background = (found.get(key, {}).get("value", 0) for key in ("shift", "background"))
    with (output / "fit_data.csv").open(encoding="utf-8") as file:
        for point in csv.DictReader(file):
            row = {"fit": name, "distance": float(point["midplane_distance"]) + shift}
            row |= {key: float(point[key]) + background for key in ("value", "model")}
            rows.append(row | {"error": float(point["error"])})


def plot(rows: Sequence[Row]) -> Figure:
    figure, (profile, misfit) = common.figure(2)
    for number, name in enumerate(FITS):
        columns = (
            common.select(rows, x, fit=name) for x in ("distance", "value", "error", "model")
        )
        distance, value, error, model = map(np.array, columns)
        if not number:
            look = {"fmt": ".", "color": "0.4", "elinewidth": 0.5, "label": "infrared camera"}
            profile.errorbar(1e3 * distance, value / 1e6, error / 1e6, **look)
        profile.plot(1e3 * distance, model / 1e6, label=name, zorder=3)
        misfit.plot(1e3 * distance, (model - value) / error, ".")
    across = "distance from the separatrix at the midplane (mm)"
    profile.set(xlabel=across, ylabel="parallel heat flux (MW/m²)")
    misfit.set(xlabel=across, ylabel="fitted − measured, in errors")
    figure.legend(*profile.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


common.show("TCV-X21", ["fit", "", "value", "error"], lines)
common.save(options.output / "tcv", rows, plot)
