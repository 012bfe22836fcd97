"""Two ranks that solve one problem together, and then each its own."""

import json

from mpi4py import MPI

import apfem

world, alone = MPI.COMM_WORLD, MPI.COMM_SELF
out = {}

solution = apfem.solve(apfem.load("smooth.toml"))
out["together"] = [solution.max, solution([[0.8 - 0.7 * world.rank, 0.5]]).tolist()]
out["at_nodes"] = world.allreduce(len(solution.at_nodes(solution.problem.exact)))

problem = apfem.load("smooth.toml", {"grid.x.cells": 3 + world.rank}, alone)
out["load"] = apfem.solve(problem).integral

grid = apfem.Grid({"x": apfem.Axis(0, 1, 2), "z": apfem.Axis(0, 1, 2)}, "z", comm=alone)
problem = apfem.Problem(grid, source=1 + world.rank, boundary={"x_min": apfem.Value(0)})
out["grid"] = apfem.solve(problem, tolerance=1e-11).max

mesh = apfem.read_mesh(path="plate.msh", comm=alone)
out["mesh"] = [mesh.mesh.comm.size, mesh.mesh.topology.index_map(2).size_local]

ranks = world.gather(out)
if world.rank == 0:
    print(json.dumps(ranks))
