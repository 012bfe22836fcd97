"""Name what the planes of a traced mesh leave out, and those of any other such mesh too."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from apfem.drivers.checks.comparison import Errors, Scales
from apfem.drivers.checks.criteria import WARN_ABOVE
from apfem.errors import InputError, Name
from apfem.fem.copies import has_coordinates
from apfem.geometry.domain import Expr, length, magnitude
from apfem.geometry.traced_mesh import TracedMesh
from apfem.model.coefficients import substituted
from apfem.post.assessment import Estimate
from apfem.post.replica import Workspace

SAMPLES = 500_000  # of a datum, or else one in each cell
MOST_DRAWS = 16
MOST_MISSED = 0.1  # of a datum, which is named however large the estimated error is


def with_planes_checked(own: Scales, errors: Errors) -> tuple[Errors, list[str]]:
    """The errors with that of the term which the scheme leaves out, and any warnings."""
    at = own.solution.workspace()
    known = errors.estimate
    notes = list(_missed_data(at, np.clip(max(known), WARN_ABOVE, MOST_MISSED)))
    share = _share_of_pitch(at)
    if share > WARN_ABOVE:
        notes.append(
            f"'traced' leaves out a term that is {share:.0%} of the conduction here, since the "
            f"field is oblique to its planes and {Name('parallel')} is not far above "
            f"{Name('perpendicular')}. No mesh mends that. On a grid, use the scheme 'auto'"
        )
    figures = {name: x + share * abs(own.figures[name].value) for name, x in known.figures.items()}
    return Errors(Estimate(known.phi + share, known.flux + share, figures), errors.nodal), notes


def _missed_data(at: Workspace, most_missed: float) -> Iterator[str]:
    """Each datum is integrated from the nodes, and from random points of each cell's prism."""
    mesh = at.domain
    assert isinstance(mesh, TracedMesh)
    terms, integral = at.discrete.terms, at.discrete.assembler.scalar
    facets = {patch.side: patch.facets for patch in at.problem.patches}
    x = ufl.SpatialCoordinate(mesh.ufl_domain)
    draws = np.clip(SAMPLES // (2 * mesh.count_nodes(1)), 1, MOST_DRAWS)
    scattered = cache(mesh.scattered_points)
    for name, datum in at.problem.data.items():
        if datum.ufl_shape or name == Name("exact"):
            continue
        datum = magnitude(expand_derivatives(at.own(datum)))
        if not has_coordinates(datum):
            continue
        measure = terms.on_facets(name.side, facets[name.side]) if name.side else terms.dx
        moved = (substituted(datum, mesh, {x: scattered(seed)}) for seed in range(draws))
        with suppress(InputError):  # a table may end at the wall
            seen = integral(datum * measure)
            true = sum(integral(each * measure) for each in moved) / draws
            if np.abs(seen - true) > most_missed * max(seen, true):
                yield (
                    f"{name}: it varies too quickly between the nodes, which see {seen:.3g} of "
                    f"an integral of about {true:.3g}. The estimated error may not cover that. "
                    f"Refine {mesh.recipe.setting}, or take more planes if it is narrow in angle"
                )


def _share_of_pitch(at: Workspace) -> float:
    """The true gradient across the field has a further part: the pitch times the slope along."""
    mesh, terms, fluxes = at.domain, at.discrete.terms, at.fluxes
    assert isinstance(mesh, TracedMesh)
    normal = mesh.surface_normal
    pitch = normal / ufl.dot(normal, terms.b) - terms.b
    slope = fluxes.by_slope / (terms.conductivity + 1e-300)
    gradient = mesh.grad(fluxes.phi)

    def across(value: Expr) -> float:
        return at.discrete.assembler.scalar(terms.least_across * value * terms.dx)

    kept = across(ufl.dot(gradient, gradient) + slope * fluxes.conduction / terms.least_across)
    left_out = across(abs(2 * slope * ufl.dot(gradient, pitch)) + (slope * length(pitch)) ** 2)
    return left_out / (kept + 1e-300)
