"""The case files that have no stored results, some of them with changes."""

import json
from pathlib import Path

import apfem


def figures(problem):
    solution = apfem.solve(problem)
    return {
        "size": [solution.degree, solution.nodes],
        "scheme": solution.scheme,
        "phi": [solution.min, solution.max, solution.integral],
        "boundary_flux": solution.boundary_flux,
    }


names = "cylinder", "dipole", "expressions", "mirror", "roots", "tokamak", "torus"
out = {name: figures(apfem.load(f"{name}.toml")) for name in names}
out["on numbers"] = figures(apfem.load(Path("expressions.toml"), {"parameters.u": 0.4}))
for name in ("cylinder", "dipole", "torus"):
    changes = {f"geometry.{name}": {}, "grid.*.cells": 3}
    out[f"default {name}"] = figures(apfem.load(path=f"{name}.toml", changes=changes))

print(json.dumps(out))
