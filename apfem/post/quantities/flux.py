"""Fluxes, in W/m² for heat and A/m² for a current."""

import numpy as np
import ufl

from apfem.post.quantity import quantity
from apfem.post.replica import Workspace


@quantity("cells", needs_flux=True)
def parallel_flux(at: Workspace) -> np.ndarray:
    """The mean of J·b in each cell, as a `fem.Function`."""
    drive = at.problem.drive
    driven = 0 if drive is None else ufl.dot(drive, at.problem.field.b)
    return at.fluxes.cell_means(driven - at.fluxes.conduction)


@quantity("cells", stored=False, needs_flux=True)
def flux(at: Workspace) -> np.ndarray:
    """The mean of J in each cell, as a `fem.Function` with three physical components."""
    return np.stack([at.fluxes.cell_means(at.fluxes.J[i]) for i in range(3)], axis=1)


@quantity("whole", needs_flux=True)
def boundary_flux(at: Workspace) -> dict[str, float]:
    """The total outward flux through each side, in W or A, by the side's name."""
    return at.fluxes.through_sides()
