"""The case files that have no stored results, and the examples."""

import json

import apfem


def figures(problem):
    solution = apfem.solve(problem)
    return {"max": solution.max, "outflow": sum(solution.boundary_flux.values())}


tables = figures(apfem.load("tables.toml"))
stellarator = figures(apfem.load("stellarator.toml"))
names = "aurora", "divertor", "polar-cap", "polar-cap.3d", "stellarator"
out = {
    "tables": tables,
    "stellarator (within a factor 1.05)": stellarator,
    "examples": [apfem.examples.case(name).is_file() for name in names],
    "by name": apfem.examples.case(name="torus").name,
}

paper = apfem.gallery.paper(16, 1e-10, 2, apfem.load("layer.toml").domain.comm)
solution = apfem.solve(paper, tolerance=1e-11, estimate=False)
out["paper"] = [solution.nodes, solution.max, solution.errors.linf]
out["paper in 3D"] = apfem.gallery.paper(cells=(2, 3, 4), epsilon=1).domain.names

print(json.dumps(out))
