"""Maps: the ready-made ones, with their defaults and without, and one of the user's."""

import json
import warnings
from math import pi

import ufl

import apfem


def solved(grid, wall, source=1):
    problem = apfem.Problem(grid, epsilon=1e-10, source=source, boundary={wall: apfem.Value(0)})
    return apfem.solve(problem, tolerance=1e-11)


def figures(solution):
    grid, phi = solution.problem.domain, solution.phi.x.array
    moments = [solution.at_nodes(component) ** 2 @ phi for component in grid.position]
    return [solution.degree, solution.nodes, solution.max, solution.integral, *moments]


radius = apfem.Axis(start=0.5, end=1, cells=2)
angle = apfem.Axis(0, 2 * pi, 4, periodic=True)
line = apfem.Axis(-1, 1, 4)
out = {}

grid = apfem.Grid({"r": radius, "a": angle, "h": line}, along="h", map=apfem.Cylinder(0.7))
solution = solved(grid, "r_max", 2 + grid.position[0])
out["cylinder"] = [*figures(solution), solution([[0.3, 0.6, 0.4]]).tolist(), sorted(grid.sides)]

grid = apfem.Grid({"r": radius, "a": angle, "b": angle}, along="b", map=apfem.Torus(4, 1))
out["torus"] = figures(solved(grid, "r_max"))

grid = apfem.Grid({"r": radius, "a": angle}, along="a", map=apfem.Torus(), axisymmetric=True)
out["section"] = figures(solved(grid, "r_max"))

for name, dipole in {"small": apfem.Dipole(2, 0.1, 1.5), "earth": apfem.Dipole()}.items():
    grid = apfem.Grid({"foot": radius, "s": line}, along="s", map=dipole, axisymmetric=True)
    foot, s = grid.coordinates
    solution = solved(grid, "foot_max", dipole.altitude(foot, s) * (2 + dipole.latitude(foot, s)))
    out[name] = figures(solution)

grid = apfem.Grid(
    axes={"psi": apfem.Axis(0, 1, 3), "s": line},
    along="s",
    map=lambda psi, s: [psi / ufl.sqrt(1 + s**2), s],
    axisymmetric=True,
)
out["mirror"] = figures(solved(grid, "psi_max"))

# The ends of this periodic axis are no copies of each other.
axes = {"r": radius, "s": apfem.Axis(0, 1, 3, periodic=True)}
with warnings.catch_warnings(record=True, action="always") as caught:
    solved(apfem.Grid(axes, "s", map=lambda r, s: [r * (1 + s), s]), "r_max")
out["AccuracyWarning"] = any(issubclass(w.category, apfem.AccuracyWarning) for w in caught)

print(json.dumps(out))
