"""Write the test meshes with Gmsh itself: `pip install gmsh`, then run this file."""

from pathlib import Path

import gmsh

# The cells, the order, the format's version, and whether it is binary.
MESHES = [
    ("triangles", 1, 2.2, 1),
    ("triangles", 2, 4.1, 0),
    ("quadrilaterals", 1, 4.1, 1),
    ("quadrilaterals", 2, 2.2, 0),
    ("tetrahedra", 1, 4.1, 0),
    ("tetrahedra", 2, 4.1, 1),
    ("hexahedra", 1, 2.2, 0),
    ("hexahedra", 2, 2.2, 1),
]

for cells, order, version, is_binary in MESHES:
    gmsh.initialize()
    model, dim = gmsh.model, 3 if cells.endswith("hedra") else 2
    body = model.occ.addBox(0, 0, 0, 1, 1, 1) if dim == 3 else model.occ.addRectangle(0, 0, 5, 1, 1)
    model.occ.synchronize()
    bottom, top = (
        [tag for _, tag in model.getEntitiesInBoundingBox(-1, y - 0.1, -1, 2, y + 0.1, 6, dim - 1)]
        for y in (0, 1)
    )
    model.addPhysicalGroup(dim - 1, bottom, 11, "cold floor")
    model.addPhysicalGroup(dim - 1, top, 13)
    model.addPhysicalGroup(dim - 1, bottom + top, 20, "walls")
    for tag in (1, 2):
        model.addPhysicalGroup(dim, [body], tag)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4 * (dim - 1))
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    if cells in ("quadrilaterals", "hexahedra"):
        model.mesh.setTransfiniteAutomatic()
        for _, curve in model.getEntities(1):
            model.mesh.setTransfiniteCurve(curve, 3)
    model.mesh.generate(dim)
    model.mesh.setOrder(order)
    numbers = model.mesh.getNodes()[0]
    model.mesh.renumberNodes(numbers, 3 * numbers + 7)
    gmsh.option.setNumber("Mesh.PreserveNumberingMsh2", 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", is_binary)
    gmsh.write(str(Path(__file__).with_name(f"{cells}{order}.msh")))
    gmsh.finalize()
