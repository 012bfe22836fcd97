"""Where to refine."""

import numpy as np

from apfem.drivers.checks.comparison import Comparison
from apfem.fem.nodes import cell_centres
from apfem.geometry.contour_mesh import ContourMesh
from apfem.geometry.grid import Grid
from apfem.post.solution import Solution

UNEXPLAINED = 1e-3  # of an error: less detail than this does not show where the error comes from


def place_to_refine(solution: Solution, comparison: Comparison) -> str:
    """Where the finer of the two solutions has the most that the coarser cannot hold."""
    domain, least = solution.domain, UNEXPLAINED * min(max(comparison.estimate), 1)
    if isinstance(domain, ContourMesh):
        return "the mesh by mesh.spacing and mesh.layer"
    if not isinstance(domain, Grid):
        detail = comparison.detail_by_cell()
        found = [(detail.max(), [*cell_centres(domain)[detail.argmax()]])] if len(detail) else []
        most, centre = max(domain.comm.allreduce(found))
        return "the mesh" + f" near {domain.describe(np.round(centre, 12))}" * bool(most > least)
    details = {name: comparison.detail_by_axis(name) for name in domain.names}
    most, places = max(detail.max() for _, detail in details.values()), []
    for name, (edges, detail) in details.items():
        if most > least and detail.max() > most / 3:
            cells = np.flatnonzero(detail > detail.max() / 3)
            start, end = edges[[cells[0], cells[-1] + 1]]
            is_local = end - start < np.ptp(edges) / 2
            places.append(f"grid.{name}" + f" between {start:.4g} and {end:.4g}" * bool(is_local))
    return " and ".join(places) or "the grid"
