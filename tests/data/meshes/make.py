"""Write meshes as Gmsh does with unusual options: `pip install gmsh`, then run this file.

The other meshes here have the fault that their names say.
"""

from pathlib import Path

import gmsh
import numpy as np

BINARY, OLD = {"Binary": 1}, {"MshFileVersion": 2.2}
SQUARES = {
    "parametric_22": OLD | {"SaveParametric": 1},
    "parametric_22_binary": OLD | BINARY | {"SaveParametric": 1},
    "parametric_41": {"SaveParametric": 1},
    "periodic_22": OLD,
    "periodic_22_binary": OLD | BINARY,
    "periodic_41": {},
    "periodic_41_binary": BINARY,
    "save_all_22": OLD | {"SaveAll": 1},
    "mixed_curved": {"RecombineAll": 1, "RecombinationAlgorithm": 0, "ElementOrder": 2},
}
CUBES = {
    "cube_tetrahedra": OLD | BINARY | {"ElementOrder": 2},
    "cube_hexahedra": BINARY | {"RecombineAll": 1},  # structured, so Gmsh lists no pairs of nodes
}
model = gmsh.model


def motion(shift=(0, 0, 0), angle=0):
    matrix = np.eye(4)
    matrix[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    matrix[:3, 3] = shift
    return matrix.ravel()


def write(name, dim, options):
    model.addPhysicalGroup(dim, [1])
    for option, value in ({"MeshSizeMax": 0.4, "MeshSizeFromPoints": 0} | options).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model.mesh.generate(dim)
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    gmsh.finalize()


for name, options in SQUARES.items():
    gmsh.initialize()
    model.occ.addRectangle(0, 0, 0, 1, 1)
    model.occ.synchronize()
    for curve, side in enumerate(["bottom", "right", "top", "left"], start=1):
        model.addPhysicalGroup(1, [curve], curve, side)
    if name.startswith("periodic"):
        model.mesh.setPeriodic(1, [2], [4], motion([1, 0, 0]))
    write(name, 2, options)

for name, options in CUBES.items():
    gmsh.initialize()
    model.occ.addBox(0, 0, 0, 1, 1, 1)
    model.occ.synchronize()
    model.addPhysicalGroup(2, range(1, 7), name="faces")
    if "RecombineAll" in options:
        model.mesh.setTransfiniteAutomatic()
        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 4)
    for axis, shift in enumerate(np.eye(3)):
        model.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], motion(shift))
    write(name, 3, options)

gmsh.initialize()  # a sixth of the unit disc
centre, start = model.geo.addPoint(0, 0, 0), model.geo.addPoint(1, 0, 0)
end = model.geo.addPoint(np.cos(np.pi / 3), np.sin(np.pi / 3), 0)
first, last = model.geo.addLine(centre, start), model.geo.addLine(centre, end)
rim = model.geo.addCircleArc(start, centre, end)
model.geo.addPlaneSurface([model.geo.addCurveLoop([first, rim, -last])])
model.geo.synchronize()
model.addPhysicalGroup(1, [rim], name="rim")
model.mesh.setPeriodic(1, [last], [first], motion(angle=np.pi / 3))
write("sector", 2, {"MeshSizeMax": 0.125, "ElementOrder": 2})
