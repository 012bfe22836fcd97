"""A steady problem on an aligned grid: every term, every scheme, and all of a solution."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import apfem


def moment(function):
    """A sum that tells where each value lies, in whatever order they are held."""
    x, z, _ = function.function_space.tabulate_dof_coordinates().T
    return ((1 + x + 3 * z) @ function.x.array.reshape(len(x), -1)).tolist()


axis = apfem.Axis(points=[0, 0.2, 0.5, 0.7, 1])
grid = apfem.Grid({"x": axis, "z": apfem.Axis(0, 2, 3)}, "z", comm=MPI.COMM_WORLD)
x, z = grid.coordinates
power = fem.Constant(grid.mesh, 2.0)
profile = fem.Function(fem.functionspace(grid.mesh, ("Lagrange", 1)))
profile.interpolate(lambda p: 1 + p[0] + p[1] / 2)
problem = apfem.Problem(
    grid,
    epsilon=1e-6,
    parallel=3 + x + z,
    perpendicular=profile,
    hall=0.3,
    reaction=0.5,
    source=power * (1 + x * z),
    drive=[z, 0.5, x],
    exact=1 + x,
    boundary={
        "x_min": apfem.Value(1),
        "x_max": apfem.Transfer(2, z),
        "z_min": apfem.Flux(-x),
        "z_max": apfem.Transfer(0.5),
    },
    settings={"tolerance": 1e-11},
)
points = [[0.3, 0.4], [0.9, 1.7]]
seen = []


def monitor(iterate):
    seen.append((iterate.number, iterate.error, moment(iterate.phi())))


solver = apfem.Solver(problem, "multigrid", degree=2, max_iterations=100, monitor=monitor)
solution = solver.solve()
out = {
    "axis": [axis.start, axis.end, axis.cells, axis.periodic, list(axis.points)],
    "grid": [list(grid.names), list(grid.axes), grid.axes["z"].cells, grid.along],
    "sides": sorted(grid.sides),
    "same objects": [solution.problem is problem, solver.problem is problem],
    "types": [problem.domain is grid, isinstance(solution, apfem.Solution)],
    "constants": [
        float(problem.epsilon.value),
        float(problem.capacity.value),
        float(problem.hall.value),
        float(problem.reaction.value),
    ],
    "expressions": [
        solution.at_nodes(expression) @ solution.phi.x.array
        for expression in (problem.perpendicular, problem.source, problem.drive[0], problem.exact)
    ],
    "monitor": [seen[0][0], seen[-1][0] == len(seen), bool(seen[-1][1] < 1e-10), seen[-1][2]],
    "history": [len(solution.history) == solution.iterations, bool(solution.history[-1] < 1e-10)],
    "seconds": [solution.seconds[key] >= 0 for key in ("compile", "assemble", "solve")],
    "described": [solution.scheme, solution.degree, solution.nodes, solution.step],
}

# What follows is computed after the change, and must still belong to the first solve.
power.value = 5
second = solver.solve()
out["another source"] = [second.max, solver.set_ups]
out["first"] = {
    "phi": [moment(solution.phi), solution.min, solution.max, solution.integral],
    "mean": moment(solution.mean),
    "fluctuation": (1e6 * np.sort(solution.fluctuation.x.array)[[0, -1]]).tolist(),
    "multiplier": solution.multiplier,
    "parallel_flux": moment(solution.parallel_flux),
    "flux": moment(solution.flux),
    "boundary_flux": solution.boundary_flux,
    "points": solution(points).tolist(),
    "at_nodes": solution.at_nodes(power * x) @ solution.phi.x.array,
    "errors": [solution.errors.l2, solution.errors.linf, *solution.error_norms()],
}
figure = solution.plot("both.png", second)
out["plot"] = [hasattr(figure, "savefig"), Path("both.png").read_bytes()[1:4].decode()]

problem.epsilon.value = 0.01
out["another epsilon"] = [solver.solve()(points).tolist(), solver.set_ups]
for scheme in ("auto", "standard", "limit"):
    out[scheme] = apfem.solve(problem, scheme, degree=2)(points).tolist()
for acceleration, formulation in (("krylov", "ap2-prime"), ("none", "ap2")):
    solution = apfem.solve(
        problem,
        scheme="fixed-point",
        degree=2,
        tolerance=1e-10,
        acceleration=acceleration,
        formulation=formulation,
        petsc={"mat_mumps_icntl_14": 50},
    )
    out[formulation] = [solution.scheme, solution(points).tolist(), moment(solution.multiplier)]
solver = apfem.Solver(
    problem,
    scheme="fixed-point",
    degree=2,
    tolerance=1e-10,
    acceleration="none",
    formulation="ap2",
    petsc={"mat_mumps_icntl_14": 50},
)
out["by a Solver"] = solver.solve()(points).tolist()

try:
    apfem.solve(problem, degree=2, max_iterations=1)
except apfem.SolveError as error:
    out["SolveError"] = isinstance(error, RuntimeError)
try:
    apfem.Problem(grid, boundary={"y_min": apfem.Value(0)})
except apfem.InputError as error:
    out["InputError"] = isinstance(error, ValueError)

print(json.dumps(out))
