"""Fluxes, in W/m² for heat and A/m² for a current."""

from functools import partial
from weakref import WeakKeyDictionary

import basix
import numpy as np
import ufl

from apfem.fem.evaluator import blocks
from apfem.fem.fluxes import Fluxes
from apfem.geometry.domain import Expr
from apfem.model.across import dissipation_across
from apfem.model.coefficients import inputs, substituted
from apfem.model.flux import conduction_across
from apfem.model.problem import Problem
from apfem.model.tagged import MOTIONAL, Tagged
from apfem.post.quantity import quantity
from apfem.post.replica import Workspace
from apfem.runtime.parallel import sharing_errors, total

_integrals: WeakKeyDictionary[Fluxes, np.ndarray] = WeakKeyDictionary()


def _in_cells(at: Workspace) -> np.ndarray:
    """The integrals of 1, J·b, J·K⁻¹J, J, ∇φ and the Joule heating over each cell, in one pass."""
    if at.fluxes not in _integrals:
        terms, domain = at.discrete.terms, at.domain
        _, weights = basix.make_quadrature(domain.mesh.basix_cell(), terms.quadrature)
        state = at.fluxes.state
        parallel = state.conductivity(at.discrete) / terms.limiter.secant
        conduction = state.conduction_in_cells(at.discrete) + terms.limiter.offset
        make = partial(_densities, at.fluxes, parallel, conduction)
        densities = at.discrete.kept(("densities", parallel, conduction), make)
        sample = at.discrete.assembler.at_gauss_points(densities)
        integrals = np.empty((len(domain.cells), len(densities)))
        with sharing_errors(domain.comm):
            for run in blocks(domain.cells):
                integrals[run] = weights @ sample(run)
        _integrals[at.fluxes] = integrals
    return _integrals[at.fluxes]


def _densities(fluxes: Fluxes, parallel: Expr, conduction: Expr) -> Expr:
    """The slope of φ along the field is lost to rounding, so the scheme's flux gives it."""
    terms, problem = fluxes.terms, fluxes.terms.problem
    b, slopes = terms.b, terms.domain.grad(fluxes.phi)
    along, across = -conduction, -conduction_across(problem, slopes)
    gradient = terms.field.across(slopes) + conduction / parallel * b

    def driven(drive: Expr | None) -> tuple[Expr, Expr, Expr]:
        """J·b, the rest of J, and J·K⁻¹J."""
        J_along = along if drive is None else along + terms.field.along(drive)
        J_across = across if drive is None else across + terms.field.across(drive)
        heat = dissipation_across(terms.field, problem.perpendicular, problem.hall, J_across)
        return J_along, J_across, heat + J_along * (J_along / parallel)

    J_along, J_across, dissipation = driven(problem.drive)
    J = terms.domain.within(J_along * b + J_across)
    heating = [] if problem.drive is None else [driven(_motional(problem))[2]]
    volume = abs(ufl.JacobianDeterminant(terms.domain.ufl_domain)) * terms.domain.volume
    return volume * ufl.as_vector([1, J_along, dissipation, *J, *gradient, *heating])


def _motional(problem: Problem) -> Expr | None:
    """The part of the drive that is K (u × B)."""
    tags = [x for x in inputs([problem.drive]) if isinstance(x, Tagged) and x.tag == MOTIONAL]
    if not tags:
        return None
    at_rest = substituted(problem.drive, problem.domain, dict.fromkeys(tags, ufl.zero()))
    return problem.drive - at_rest


def _joule_heating(at: Workspace) -> np.ndarray:
    return _in_cells(at)[:, 2 if at.problem.drive is None else 9]


def _may_be_electric(problem: Problem) -> bool:
    """The meshes that follow a field are those of fusion devices."""
    domain = problem.domain
    return domain.features.is_electric or (problem.drive is not None and not domain.follows_field)


def _means(at: Workspace, columns: slice) -> np.ndarray:
    integrals = _in_cells(at)
    return integrals[:, columns] / integrals[:, :1]


@quantity("cells", needs_flux=True)
def parallel_flux(at: Workspace) -> np.ndarray:
    """The mean of J·b in each cell, as a `fem.Function`."""
    return _means(at, slice(1, 2)).ravel()


@quantity("cells", needs_flux=True)
def flux(at: Workspace) -> np.ndarray:
    """The mean of J in each cell, as a `fem.Function` with three physical components."""
    return _means(at, slice(3, 6))


@quantity("cells", needs_flux=True)
def gradient(at: Workspace) -> np.ndarray:
    """The mean of ∇φ in each cell, likewise. The electric field is its negative."""
    return _means(at, slice(6, 9))


@quantity("cells", needs_flux=True)
def dissipation(at: Workspace) -> np.ndarray:
    """The mean of J·K⁻¹J in each cell, as a `fem.Function`."""
    return _means(at, slice(2, 3)).ravel()


@quantity("whole", needs_flux=True, key="dissipation")
def total_dissipation(at: Workspace) -> float:
    """∫ J·K⁻¹J over the domain."""
    return total(at.domain.comm, _in_cells(at)[:, 2])


@quantity("whole", stored=_may_be_electric, needs_flux=True)
def joule_heating(at: Workspace) -> float:
    """∫ E′·KE′, where E′ = E + u × B has the wind of `Ionosphere.dynamo`, and no other drive."""
    return total(at.domain.comm, _joule_heating(at))


@quantity("cells", stored=False, needs_flux=True)
def joule_heating_density(at: Workspace) -> np.ndarray:
    """The mean of E′·KE′ in each cell, as a `fem.Function`."""
    return _joule_heating(at) / _in_cells(at)[:, 0]


@quantity("cells")
def cell_volume(at: Workspace) -> np.ndarray:
    """The physical volume of each cell, as a `fem.Function`."""
    return at.fluxes.in_cells(ufl.as_ufl(1))


@quantity("whole", needs_flux=True)
def boundary_flux(at: Workspace) -> dict[str, float]:
    """The total outward flux through each side, in W or A, by the side's name."""
    return at.fluxes.through_sides()
