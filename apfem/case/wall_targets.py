"""The targets that a case reports, on a tokamak's cut mesh and on a device in 3D alike."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from apfem.case.sources import original_name
from apfem.devices.targets import MAIN_SHARE, REST, Columns, Target, find_targets, part_names
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Domain
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.figures import Figure, of_load

if TYPE_CHECKING:
    from apfem.devices.device import Device

LOADS = "power", "peak", "peak_parallel"
WATCHED = "power", "peak"
WATCHED_IF_MAIN = "peak_parallel", "eich.lambda_q", "energy", "peak_energy"  # on a cut mesh


def device_of(domain: Domain) -> "Device | None":
    return domain.recipe.shape if isinstance(domain, TracedMesh) else None


def has_targets(domain: Domain) -> bool:
    return isinstance(domain, ContourMesh) or device_of(domain) is not None


def target_names(domain: Domain) -> list[str]:
    """Those that cover the wall whatever the load: plates, a tokamak's targets, and the rest."""
    if isinstance(domain, ContourMesh):
        return [*part_names(domain), REST]
    device = device_of(domain)
    return [*sorted(map(original_name, device.target_names())), REST] if device else []


def measure_targets(
    domain: Domain, wall: Columns, names: Sequence[str] | None = None, with_fit: bool = True
) -> dict[str, Target]:
    """As `find_targets` does. A device's plates go by the names that their files had."""
    if isinstance(domain, ContourMesh):
        return find_targets(domain, wall, names, with_fit)
    device = device_of(domain)
    assert device
    if names is not None:
        own = {original_name(name): name for name in device.wall.names[1:]}
        names = [own.get(name, name) for name in names]
    found = device.find_targets(domain, wall, names, with_fit)
    named = {original_name(name): target for name, target in found.items()}
    return dict(sorted(named.items())) if names is None else named


def target_figures(domain: Domain, targets: dict[str, Target]) -> dict[str, Figure]:
    """For the error estimate, by their dotted names."""
    least = MAIN_SHARE * sum(abs(target.figures["power"]) for target in targets.values())
    found = {}
    for name, target in targets.items():
        is_main = isinstance(domain, ContourMesh) and abs(target.figures["power"]) > least
        for key, value in target.figures.items():
            is_watched = key in WATCHED or (is_main and key in WATCHED_IF_MAIN)
            figure = Figure(value)
            if key in LOADS:
                largest = max(abs(other.figures[key]) for other in targets.values())
                figure = of_load(value, largest, target.scatter.get(key, 0))
            found[f"targets.{name}.{key}"] = figure._replace(is_watched=is_watched)
    return found
