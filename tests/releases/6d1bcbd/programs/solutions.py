"""What a solution gives, its estimate, refinement, and chosen steps."""

import json
import subprocess
import sys

import numpy as np

import apfem

problem = apfem.load("steady.toml")
grid = problem.domain
solution = apfem.solve(problem, estimate=True)
volumes = solution.cell_volume.x.array
gradients = solution.gradient.x.array.reshape(-1, 3)
estimate = solution.estimate
side = solution.side("x_max")
dataset = solution.to_xarray()
out = {
    "volume": volumes.sum(),
    "gradient": (volumes @ gradients).tolist(),
    "dissipation": [volumes @ solution.dissipation.x.array, solution.total_dissipation],
    "integrate": solution.integrate(grid.unknown**2),
    "side": {name: side[name].tolist() for name in ("distance", "area", "phi", "flux")},
    "dataset": float(dataset.phi.sel(x=0.5, z=1, method="nearest")),
    "estimate": [0 <= estimate.phi < 0.1, 0 <= estimate.flux < 0.1],
    "estimated_error": solution.estimated_error.x.array.shape,
    "seconds": solution.seconds["estimate"] >= 0,
    "steps_taken": solution.steps_taken,
}
figure = solution.plot(title="slab", label="temperature (eV)", scale="log")
out["plot"] = type(figure).__name__

finer = problem.restated({"x": apfem.Axis(0, 1, 8), "z": apfem.Axis(0, 2, 4)})
out["restated"] = apfem.solve(finer).max

command = "solve", "steady.toml", "-o", "out", "--no-plot", "--quiet"
subprocess.run([sys.executable, "-m", "apfem", *command], check=True)
result = apfem.open("out")
out["open"] = [float(result.phi.max()), result.attrs["dissipation"], result.phi.attrs["units"]]

problem = apfem.load("layer.toml")
solution = apfem.solve(problem, accuracy=1e-3, max_nodes=20_000)
solver = apfem.Solver(problem, estimate=True, accuracy=2e-3, max_nodes=20_000)
out["accuracy"] = [solution.estimate.phi < 1e-3, solution.estimate.flux < 1e-3]
out["refined"] = [solution.nodes > 15, solution.domain is solution.problem.domain]
out["inflow (within a factor 1.004)"] = [
    solution.boundary_flux["x_min"],
    solver.solve().boundary_flux["x_min"],
]

grid = apfem.Grid({"x": apfem.Axis(0, 1, 4), "z": apfem.Axis(0, 1, 2)}, along="z")
time = apfem.Time(1, 2, 1, 1, 1e-3)
solver = apfem.Solver(apfem.Problem(grid, reaction=1, time=time))
solution = solver.initial()
out["initial"] = [solution.step, solution.time, solution.max, time.tolerance]
solution = solver.solve()
out["chosen"] = [solution.step, solution.time, solution.steps_taken > 2]
out["decay (within a factor 1.004)"] = solution.max * np.e

print(json.dumps(out))
