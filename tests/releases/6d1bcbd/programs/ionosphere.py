"""The polar maps, and the Earth's conductivities."""

import json
from datetime import datetime

import apfem


def solved(grid, **terms):
    problem = apfem.Problem(grid, boundary={"latitude_min": apfem.Value(0)}, **terms)
    return apfem.solve(problem, tolerance=1e-11, estimate=False)


def means(solution, *expressions):
    return [solution.at_nodes(expression).mean() for expression in expressions]


out = {}
noon = datetime(2020, 3, 21, 12)
axes = {"latitude": apfem.Axis(0.8, 0.9, 3), "longitude": apfem.Axis(-0.1, 0.1, 2)}

shell = apfem.Shell(6.48e6)
grid = apfem.Grid(axes, map=shell)
latitude, longitude = grid.coordinates
solution = solved(grid, perpendicular=5, hall=8, source=1e-6 * shell.dip(latitude, longitude))
out["shell (within a factor 1.001)"] = [solution.max, solution.integral]
out["mlt"] = means(solution, longitude * shell.mlt(latitude, longitude))

ionosphere = apfem.Ionosphere(grid, noon, 120, 4)
conductances = ionosphere.conductance_pedersen, ionosphere.conductance_hall
out["conductances (within a factor 2)"] = means(solution, *conductances)
drive = ionosphere.dynamo([50, 0], 5, 8)
solution = solved(grid, perpendicular=5, hall=8, drive=drive)
out["dynamo (within a factor 1.1)"] = solution.max - solution.min

cap = apfem.Cap(6.4e6)
grid = apfem.Grid(axes | {"altitude": apfem.Axis(100e3, 160e3, 6)}, map=cap)
latitude, longitude, altitude = grid.coordinates
solution = solved(grid, parallel=1e6, source=1e-10)
out["cap (within a factor 1.001)"] = [solution.max, solution.integral]
out["cap's names"] = means(
    solution,
    cap.latitude(latitude, longitude, altitude),
    cap.dip(latitude, longitude, altitude),
    longitude * cap.mlt(latitude, longitude, altitude),
)

ionosphere = apfem.Ionosphere(grid=grid, time=noon, f107=120, ap=4)
across = ionosphere.sigma_pedersen, ionosphere.sigma_hall
out["across (within a factor 2)"] = means(solution, *across)
out["along (within a factor 10)"] = means(solution, ionosphere.sigma_parallel)
out["B (within a factor 1.05)"] = means(solution, ionosphere.field_strength)

dipole = apfem.Dipole()
out["dipole"] = [float(dipole.dip(0.5, 0.3, 1.0)), float(dipole.mlt(0.5, 0.3, 1.0))]

for name in "shell", "cap":
    solution = apfem.solve(apfem.load(f"{name}.toml"))
    out[f"{name}.toml (within a factor 2)"] = solution.max

print(json.dumps(out))
