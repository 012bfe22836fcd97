"""What pictures are told of a case: its labels and units, and where its plasma ends."""

from typing import TYPE_CHECKING

from apfem.case.outputs import Outputs
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.domain import Domain

if TYPE_CHECKING:
    from apfem.post.pictures import Style


def style_of(outputs: Outputs, domain: Domain) -> "Style":
    from apfem.post.pictures import Style  # Matplotlib is slow to load
    from apfem.post.pictures.units import length_unit_of, split, times_area

    keys = outputs.plot
    label = keys.label
    if outputs.unknowns and "label" not in keys.model_fields_set:
        label = keys.labels.get(outputs.unknowns[0], outputs.unknowns[0])
    # The side of a plane, or of a thin layer, has a length and no area.
    has_area = domain.axisymmetric or domain.dim == 3
    return Style(
        outputs.title,
        label,
        keys.scale,
        flux_label=keys.flux_label,
        length_unit="m" if outputs.section else length_unit_of(domain) or keys.length_unit,
        time_unit=keys.time_unit,
        total_unit=times_area(split(keys.flux_label)[1]) if has_area else "",
        labels=keys.labels,
    )


def edge_of(domain: Domain) -> float:
    """psi_norm at the last closed surface. A cut mesh has its own, which its wall may limit."""
    return domain.contours.edge if isinstance(domain, ContourMesh) else 1.0
