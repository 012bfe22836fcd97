"""A tokamak's cut mesh and its targets, and a stellarator."""

import json

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import apfem


def integral(form):
    return fem.assemble_scalar(fem.form(form))


equilibrium = apfem.Equilibrium("solovev.geqdsk", 1)
points = np.array([[3.0, 0.0], [3.2, 0.3]])
out = {
    "normalised_flux": equilibrium.normalised_flux(points).tolist(),
    "field_at": equilibrium.field_at(points).tolist(),
    "outline": equilibrium.outline[:2].tolist(),
}
wall = [[2.236, -1.5], [3.7, -1.5], [3.7, 1.5], [2.236, 1.5]]
mesh = equilibrium.mesh(0.3, 0.2, wall, MPI.COMM_WORLD)
out["wall"] = [list(mesh.sides), mesh.names, integral(1 * mesh.dx)]
out["B (within a factor 1.01)"] = integral(equilibrium.field_strength(mesh) * mesh.dx)

equilibrium = apfem.Equilibrium("divertor.geqdsk")
mesh = equilibrium.mesh(spacing=0.1, layer=0.02)
problem = apfem.Problem(
    mesh,
    direction=equilibrium.direction(mesh),
    parallel=1e6,
    source=equilibrium.plasma(mesh),
    boundary={"wall": apfem.Transfer(1e4 * mesh.incidence)},
)
solution = apfem.solve(problem, estimate=False)
targets = equilibrium.targets(solution)
out["core (within a factor 1.05)"] = [solution.max, solution.boundary_flux["wall"]]
for name in "lower_inner", "lower_outer":
    target = targets[name]
    load = "power", "peak", "width", "width_midplane", "peak_phi"
    out[f"{name} strike (within a factor 1.03)"] = [target["R"], target["Z"]]
    out[f"{name} load (within a factor 2)"] = {key: target[key] for key in load}
    out[f"{name} peak"] = bool(abs(target["peak_distance"]) < 0.5)

stellarator = apfem.Stellarator("stellarator.nc")
axes = {
    "rho": apfem.Axis(0, 1, 3),
    "theta": apfem.Axis(0, 2 * np.pi, 8, periodic=True),
    "zeta": apfem.Axis(0, 2 * np.pi / stellarator.periods, 4, periodic=True),
}
grid = stellarator.grid(axes, MPI.COMM_WORLD)
problem = apfem.Problem(
    grid,
    direction=stellarator.direction(grid),
    parallel=1e12,
    source=100 * (stellarator.plasma(grid) - stellarator.psi_norm(grid)),
    boundary={"rho_max": apfem.Value(0)},
)
solution = apfem.solve(problem, estimate=False)
out["periods"] = stellarator.periods
out["stellarator (within a factor 1.05)"] = solution.max
out["its B (within a factor 1.01)"] = solution.integrate(stellarator.field_strength(grid))

print(json.dumps(out))
