"""Time steps, a restart from the user's own state, and nonlinear problems."""

import json

import apfem

grid = apfem.Grid({"x": apfem.Axis(0, 1, 4), "z": apfem.Axis(0, 1, 3)}, along="z")
x, z = grid.coordinates
time = apfem.Time(0.2, 4, 1 + x * (1 + z), 2)
problem = apfem.Problem(
    grid,
    parallel=1e10 * grid.unknown**2.5,
    perpendicular=grid.unknown,
    capacity=2 + x,
    source=grid.time * (1 + z),
    boundary={"x_min": apfem.Value(1 + grid.time)},
    time=time,
)
solver = apfem.Solver(problem, tolerance=1e-10)
states = list(solver.steps())
out = {
    "time": [time.end, time.steps, time.save_every, problem.time.end],
    "steps": [[s.step, s.time, s.min, s.max, s.integral, s.boundary_flux] for s in states],
    "from another state": [[s.step, s.integral] for s in solver.steps((2, states[0].phi))],
}
solution = solver.solve()
out["last"] = [solution.step, solution.time, solution.integral]

time = apfem.Time(end=1, steps=3)
solver = apfem.Solver(problem=apfem.Problem(grid, source=x, time=time), tolerance=1e-11)
out["from zero"] = [solver.solve().max, solver.set_ups]

seen = []
roots = apfem.Problem(grid, source=1e4 * (4 * grid.unknown - grid.unknown**3))
for name, guess in {"above": 5, "below": -3 - x / 10}.items():
    solution = apfem.solve(roots, guess=guess, tolerance=1e-10, monitor=seen.append)
    out[name] = [solution.min, solution.max, seen[-1].phi().x.array.max()]
out["by a Solver"] = apfem.Solver(roots, guess=-5, tolerance=1e-10).solve().max

print(json.dumps(out))
