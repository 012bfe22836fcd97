"""Fields that cross the cells. The elements hold each solution, so any sound scheme finds it."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np

import apfem


def figures(solution, point):
    return {
        "size": [solution.degree, solution.nodes],
        "phi": [solution.min, solution.max, solution.integral, solution([point]).tolist()],
        "error": solution.errors.linf,
        "boundary_flux": solution.boundary_flux,
    }


out = {}

mesh = apfem.read_mesh("plate.msh")
x, y = mesh.coordinates
across = x - 2 * y
problem = apfem.Problem(
    domain=mesh,
    direction=[2, 1],
    parallel=1e8,
    source=-10,
    exact=across**2,
    boundary={
        "floor": apfem.Value(value=across**2),
        "roof": apfem.Flux(flux=4 * across),
        "2": apfem.Transfer(transfer=2, ambient=across**2 + across),
        "boundary": apfem.Flux(2 * across),
    },
)
solution = apfem.solve(problem)
out["read"] = figures(solution, [1.3, 0.4]) | {"sides": sorted(mesh.sides)}
out["direction"] = [solution.at_nodes(problem.direction[i]).max() for i in range(2)]
out["parallel"] = float(problem.parallel.value)
out["micro-macro"] = figures(apfem.solve(problem, "micro-macro"), [1.3, 0.4])
out["flux"] = solution.flux.x.array.reshape(-1, 3).sum(axis=0).tolist()

square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[1, 0], [2, 1]], [3, 3])
facets = dolfinx.mesh.locate_entities_boundary(square, 1, lambda p: np.isclose(p[1], 0))
tags = dolfinx.mesh.meshtags(square, 1, np.sort(facets), np.full(len(facets), 7, np.int32))
mesh = apfem.Mesh(square, tags, {"wall": 7}, axisymmetric=True, axes=("R", "Z"))
out["tagged"] = [list(mesh.names), list(mesh.sides), mesh.mesh is square]
out["by number"] = list(apfem.Mesh(mesh=square, facet_tags=tags).sides)
R, Z = mesh.position
# Flat at R = 1 and R = 2, so that nothing flows there.
exact = 1 + (R - 1) ** 2 * (5 - 2 * R) + mesh.time
problem = apfem.Problem(
    mesh,
    direction=[0, 1, 1],
    epsilon=1e-8,
    reaction=mesh.unknown,
    exact=exact,
    source="manufactured",
    boundary={"wall": apfem.Value(exact), "boundary": apfem.Transfer(1, exact)},
    time=apfem.Time(0.1, 1),
)
out["revolved"] = figures(apfem.solve(problem, degree=3, tolerance=1e-10), [1.3, 0.4])

equilibrium = apfem.Equilibrium("solovev.geqdsk")
mesh = apfem.read_mesh("plate.msh", axisymmetric=True)
R, Z = mesh.coordinates
direction, psi_norm = equilibrium.direction(mesh), equilibrium.psi_norm(mesh)
problem = apfem.Problem(
    mesh,
    direction=direction,
    epsilon=1e-2,
    exact=(R**2 * Z**2 + (R**2 - 9) ** 2) / 16,
    source="manufactured",
    boundary={"boundary": apfem.Value(psi_norm)},
)
solution = apfem.solve(problem, degree=4)
B = np.array([solution.at_nodes(component) for component in direction])
out["equilibrium"] = figures(solution, [1.3, 0.4]) | {
    "b": (B / np.linalg.norm(B, axis=0)).mean(axis=1).tolist(),
    "psi_norm": solution.at_nodes(psi_norm).mean(),
    "notes": [list(equilibrium.notes), len(apfem.Equilibrium(path="reversed.geqdsk").notes)],
}

print(json.dumps(out))
