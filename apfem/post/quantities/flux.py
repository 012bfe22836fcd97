"""Fluxes, in W/m² for heat and A/m² for a current."""

from weakref import WeakKeyDictionary

import basix
import numpy as np
import ufl

from apfem.fem.evaluator import blocks
from apfem.fem.fluxes import Fluxes
from apfem.model.across import dissipation_across
from apfem.model.flux import conduction_across
from apfem.post.quantity import quantity
from apfem.post.replica import Workspace
from apfem.runtime.parallel import sharing_errors, total

_integrals: WeakKeyDictionary[Fluxes, np.ndarray] = WeakKeyDictionary()


def _in_cells(at: Workspace) -> np.ndarray:
    """The integrals of 1, J·b, J·K⁻¹J, J and ∇φ over each cell, all in one pass."""
    if at.fluxes not in _integrals:
        terms, domain = at.discrete.terms, at.domain
        points, weights = basix.make_quadrature(domain.mesh.basix_cell(), terms.quadrature)
        volume = abs(ufl.JacobianDeterminant(domain.mesh)) * domain.volume
        sample = at.discrete.assembler.evaluate.sampler(volume * _densities(at.fluxes), points)
        with sharing_errors(domain.comm):
            parts = [weights @ sample(run) for run in blocks(domain.cells)]
        _integrals[at.fluxes] = np.concatenate(parts)
    return _integrals[at.fluxes]


def _densities(fluxes: Fluxes) -> ufl.core.expr.Expr:
    """The slope of φ along the field is lost to rounding, so the scheme's flux gives it."""
    terms, problem = fluxes.terms, fluxes.terms.problem
    b, slopes = terms.b, terms.domain.grad(fluxes.phi)
    parallel = fluxes.state.conductivity(fluxes.discrete) / terms.limiter.secant
    conduction = fluxes.state.conduction_in_cells(fluxes.discrete) + terms.limiter.offset
    along, across = -conduction, -conduction_across(problem, slopes)
    if problem.drive is not None:
        along, across = (
            along + terms.field.along(problem.drive),
            across + terms.field.across(problem.drive),
        )
    heating = along * (along / parallel)
    heating += dissipation_across(terms.field, problem.perpendicular, problem.hall, across)
    gradient = terms.field.across(slopes) + conduction / parallel * b
    return ufl.as_vector([1, along, heating, *terms.domain.within(along * b + across), *gradient])


def _means(at: Workspace) -> np.ndarray:
    return (integrals := _in_cells(at)) / integrals[:, :1]


@quantity("cells", needs_flux=True)
def parallel_flux(at: Workspace) -> np.ndarray:
    """The mean of J·b in each cell, as a `fem.Function`."""
    return _means(at)[:, 1].copy()


@quantity("cells", needs_flux=True)
def flux(at: Workspace) -> np.ndarray:
    """The mean of J in each cell, as a `fem.Function` with three physical components."""
    return _means(at)[:, 3:6].copy()


@quantity("cells", needs_flux=True)
def gradient(at: Workspace) -> np.ndarray:
    """The mean of ∇φ in each cell, likewise. The electric field is its negative."""
    return _means(at)[:, 6:].copy()


@quantity("cells", needs_flux=True)
def dissipation(at: Workspace) -> np.ndarray:
    """The mean of J·K⁻¹J in each cell, as a `fem.Function`: for a current, the Joule heating."""
    return _means(at)[:, 2].copy()


@quantity("whole", needs_flux=True, key="dissipation")
def total_dissipation(at: Workspace) -> float:
    """∫ J·K⁻¹J over the domain."""
    return total(at.domain.comm, _in_cells(at)[:, 2])


@quantity("cells")
def cell_volume(at: Workspace) -> np.ndarray:
    """The physical volume of each cell, as a `fem.Function`."""
    space = at.domain.cell_constants
    return at.discrete.assembler.vector(ufl.TestFunction(space) * at.discrete.terms.dx, space)


@quantity("whole", needs_flux=True)
def boundary_flux(at: Workspace) -> dict[str, float]:
    """The total outward flux through each side, in W or A, by the side's name."""
    return at.fluxes.through_sides()
