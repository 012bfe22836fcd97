"""Arrays as coefficients, regions of a mesh, and forms in physical space."""

import json

from mpi4py import MPI

import dolfinx
import numpy as np
import xarray
from dolfinx import fem

import apfem

out = {}
grid = apfem.Grid({"x": apfem.Axis(0, 1, 4), "z": apfem.Axis(0, 1, 2)}, along="z")
x, z = grid.coordinates


def solver_for(source):
    problem = apfem.Problem(grid, source=source, boundary={"x_min": apfem.Value(0)})
    return apfem.Solver(problem, tolerance=1e-11, estimate=False)


heating = xarray.DataArray([2.0, 4.0], coords={"x": [0, 1]})
solver = solver_for(heating)
out["DataArray"] = solver.solve().max
heating[:] = 8
out["written into"] = solver.solve().max
out["vertices"] = solver_for(np.arange(15.0).reshape(5, 3)).solve().max

wave = np.array([1.0, 2.0, 4.0, 3.0])
knots = {"u": [0, 0.25, 0.5, 0.75]}
wrapped = apfem.gridded(grid, wave, {"u": x + 2.5}, axes=knots, period={"u": 1})
held = apfem.gridded(grid, np.full(2, 3.0), axes={"x": [0, 0.5]}, outside="edge")
growth = apfem.gridded(grid, np.array([1, 1.1]), axes={"x": [0, 1]}, interpolation="log")
out["gridded"] = [solver_for(source).solve().max for source in (wrapped, held, growth)]

square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 2)
cells = dolfinx.mesh.locate_entities(square, 2, lambda x: x[0] < 0.51)
mesh = apfem.Mesh(square, cell_tags={3: cells}, region_names={"copper": 3})
copper = mesh.region("copper") + 10 * mesh.region(3)
out["region"] = fem.assemble_scalar(fem.form(copper * mesh.dx))

mesh = apfem.read_mesh("strips.msh")
out["region of a file"] = fem.assemble_scalar(fem.form(mesh.region(name=4) * mesh.dx))
slope = mesh.grad(mesh.coordinates[0])[0]
out["side of a mesh"] = fem.assemble_scalar(fem.form(slope * mesh.normal[0] * mesh.ds("left")))

axes = {"r": apfem.Axis(1, 2, 4), "angle": apfem.Axis(0, np.pi, 4)}
grid = apfem.Grid(axes, map=apfem.Cylinder())
X, Y = grid.position
inside = grid.grad(X * X)[0] * X * grid.dx(degree=10)
rim = X**3 * grid.normal[0] * grid.ds("boundary")(degree=10)
out["arch"] = [grid.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in (inside, rim)]

print(json.dumps(out))
