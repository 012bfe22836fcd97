"""A case's device in 3D, from its keys."""

from typing import TYPE_CHECKING, Any

from apfem.case.schema import CaseKeys, MeshKeys
from apfem.case.scope import Scope
from apfem.case.sources import Sources
from apfem.devices.device import Device
from apfem.geometry.traced_mesh import TracedMesh

if TYPE_CHECKING:
    from apfem.devices.tokamak import Equilibrium


def device_of(
    keys: CaseKeys, scope: Scope, sources: Sources, equilibrium: "Equilibrium | None"
) -> Device:
    mesh, field = keys.mesh, keys.field
    assert mesh
    given: dict[str, Any] = {"equilibrium": equilibrium, "comm": sources.comm}
    if isinstance(field.coils, str):
        given["coils"] = [sources.path("field.coils", field.coils)]
    elif field.coils:
        given["coils"] = [sources.path(f"field.coils[{i}]", x) for i, x in enumerate(field.coils)]
    if field.mgrid:
        given["mgrid"] = sources.path("field.mgrid", field.mgrid)
    if field.currents is not None:
        given["currents"] = [scope.number("field.currents", x) for x in field.currents]
    if mesh.wall:
        given["wall"] = sources.path("mesh.wall", mesh.wall)
    if mesh.periods:
        given["periods"] = scope.count("mesh.periods", mesh.periods)
    if mesh.plate_thickness:
        given["plate_thickness"] = scope.number("mesh.plate_thickness", mesh.plate_thickness)
    plates = [sources.path(f"mesh.plates[{i}]", x) for i, x in enumerate(mesh.plates)]
    return Device(**given, plates=plates, mirror=mesh.mirror)


def mesh_of(device: Device, keys: MeshKeys, scope: Scope) -> TracedMesh:
    given = {"spacing": keys.spacing, "layer": keys.layer}
    sizes: dict = {name: scope.number(f"mesh.{name}", x) for name, x in given.items() if x}
    if keys.planes:
        sizes["planes"] = scope.count("mesh.planes", keys.planes)
    return device.mesh(**sizes)
