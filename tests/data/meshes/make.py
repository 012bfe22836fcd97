"""Write the unit square as Gmsh does with unusual options: `pip install gmsh`, then run this file.

The other meshes here have the fault that their names say.
"""

from pathlib import Path

import gmsh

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

for name, options in SQUARES.items():
    gmsh.initialize()
    model = gmsh.model
    model.occ.addRectangle(0, 0, 0, 1, 1)
    model.occ.synchronize()
    for curve, side in enumerate(["bottom", "right", "top", "left"], start=1):
        model.addPhysicalGroup(1, [curve], curve, side)
    model.addPhysicalGroup(2, [1])
    if name.startswith("periodic"):
        model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    for option, value in ({"MeshSizeMax": 0.4, "MeshSizeFromPoints": 0} | options).items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model.mesh.generate(2)
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    gmsh.finalize()
