"""A case's device in 3D, from its keys."""

import glob
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apfem.case.schema import CaseKeys
from apfem.case.scope import Scope
from apfem.case.sources import Sources
from apfem.devices.device import Device
from apfem.errors import InputError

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


def plates_named(patterns: list[str], folder: Path) -> list[str]:
    """The files that match, each once. A file whose own name has a * or a [ is taken as it is."""
    names = []
    for pattern in patterns:
        found = glob.glob(pattern, root_dir=folder)  # noqa: PTH207, which takes no full path
        if (folder / pattern).is_file():
            found = [pattern]
        found = sorted(name for name in found if (folder / name).is_file())
        if not found:
            raise InputError(f"mesh.plates: no file matches '{pattern}'")
        names += found
    return list(dict.fromkeys(names))
