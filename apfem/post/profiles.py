"""A solution's values at the points that a user gives, and along a side."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from copy import copy

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from apfem.errors import InputError
from apfem.geometry.domain import Domain
from apfem.geometry.transfer import at_own_points
from apfem.post.names import Names
from apfem.post.replica import Workspace
from apfem.runtime.parallel import gathered, sharing_errors


class Profile(dict[str, np.ndarray]):
    """Columns along a line or a side. `position` and `axes` list those that say where a row is.

    What was measured keeps its name. An axis gives way to that, and X, Y and Z to an axis.
    """

    def __init__(
        self,
        position: Mapping[str, np.ndarray],
        axes: Mapping[str, np.ndarray],
        measured: Mapping[str, np.ndarray],
        leading: Sequence[str] = (),
    ) -> None:
        super().__init__({name: measured[name] for name in leading})
        names = Names(measured)
        self.axes = names.claim_all(list(axes))
        self.position = names.claim_all(list(position))
        self.is_curve = "distance" in measured
        self.update(zip(self.position, position.values(), strict=True))
        self.update(zip(self.axes, axes.values(), strict=True))
        self.update(measured)


def line_profile(domain: Domain, points: np.ndarray, values: Mapping[str, np.ndarray]) -> Profile:
    distance = np.linalg.norm(points - points[0], axis=1)
    position = dict(zip(domain.position_names, points.T, strict=True))
    return Profile(position, {}, {"distance": distance, **values}, leading=["distance"])


def side_facets(domain: Domain, name: str) -> np.ndarray:
    parts = [x for x in (domain.side(name), domain.inner_side(name)) if x is not None]
    if not parts:
        raise InputError(f"there is no side '{name}'; {domain.hint_for_side(name)}")
    return np.vstack(parts)


def side_profile(at: Workspace, name: str) -> Profile:
    """Columns with a row to a facet, on the first rank."""
    domain, dim, labels = at.domain, at.domain.dim, at.domain.labels
    facets = at.fluxes.sides.get(name, side_facets(domain, name))
    reference = np.array(basix.topology(domain.mesh.basix_cell())[-2])
    geometry = domain.mesh.geometry
    corners = geometry.x[geometry.dofmaps[0][facets[:, :1], reference[facets[:, 1]]], :dim]

    cells, row = np.unique(facets[:, 0], return_inverse=True)
    # Only a mesh that is built along the field, and so has labels, has a true angle at each facet.
    incidence = [abs(ufl.dot(at.discrete.terms.b, domain.normal))] if labels else []
    places = [*domain.position, *domain.coordinates, *labels.values()]
    stack = ufl.as_vector([at.fluxes.phi, *places, *incidence])
    centres = domain.vertices[reference].mean(axis=1)
    if domain.is_lumped:  # a piece of the wall lies at the first corner of its cell
        centres = np.zeros_like(centres)
    wanted = np.ones((len(cells), len(centres)), dtype=bool)
    values = at.discrete.assembler.evaluate.on_side(stack, centres, cells, wanted)[
        row, facets[:, 1]
    ]

    areas, flows = at.fluxes.through_facets(name, facets)
    totals = {"flux": flows}
    if at.fluxes.state.passed is not None:
        totals["energy"] = at.fluxes.state.passed[tuple(facets.T)]
    corners, values, areas = (gathered(domain.comm, part) for part in (corners, values, areas))
    vertices, numbers = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    numbers = np.sort(numbers.reshape(corners.shape[:2]), axis=1)
    # A facet inside the domain comes once from each of its cells.
    ends, first, facet = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    order = _chained(ends, len(vertices)) if dim == 2 else np.arange(len(ends))
    if domain.is_lumped:  # some of whose pieces only hold a value
        order = order[areas[first] > 0]
    values, areas = values[first[order]], areas[first[order]]

    position, coordinates = np.split(values[:, 1 : 1 + len(places)], [len(domain.position)], axis=1)
    mapped = dict(zip(domain.position_names, position.T, strict=True)) if domain.is_mapped else {}
    axes = dict(zip([*domain.names, *labels], coordinates.T, strict=True))
    if domain.is_lumped and domain.placement.shape:  # whose Z is an axis too
        del mapped["Z"]
    measured = {}
    if dim == 2:
        lengths = areas / (2 * np.pi * position[:, 0] + 1e-300) if domain.axisymmetric else areas
        if domain.axisymmetric:  # on the axis, a facet has no area
            chords = np.linalg.norm(np.diff(vertices[ends[order]], axis=1)[:, 0], axis=1)
            lengths = np.where(areas > 0, lengths, chords)
        measured["distance"] = np.cumsum(lengths) - lengths / 2
    measured |= {"area": areas / domain.copies, "phi": values[:, 0]}
    for key, own in totals.items():
        summed = np.bincount(facet.ravel(), gathered(domain.comm, own))[order]
        measured[key] = np.divide(summed, areas, out=np.zeros(len(areas)), where=areas > 0)
    if incidence:
        measured["incidence"] = values[:, -1]
    return Profile(mapped, axes, measured)


def combined(profiles: Mapping[str, Profile], loading: Sequence[str]) -> Profile:
    """Those of several unknowns on one side. The `loading` ones add up to `flux` and `energy`."""
    whole = copy(next(iter(profiles.values())))
    for key in {"flux", "energy"} & whole.keys():
        whole[key] = np.sum([profiles[name][key] for name in loading], axis=0)
    for name, profile in profiles.items():
        whole.setdefault(name, profile["phi"])
        whole.setdefault(f"flux_{name}", profile["flux"])
    return whole


def _chained(ends: np.ndarray, vertices: int) -> np.ndarray:
    """The edges in order along each curve that they form. Open curves come first."""
    at_vertex = defaultdict(list)
    for edge, pair in enumerate(ends.tolist()):
        for vertex in pair:
            at_vertex[vertex].append(edge)
    order: dict[int, None] = {}
    for vertex in sorted(range(vertices), key=lambda vertex: len(at_vertex[vertex]) != 1):
        while edges := [edge for edge in at_vertex[vertex] if edge not in order]:
            order[edges[0]], vertex = None, int(ends[edges[0]].sum()) - vertex
    return np.array(list(order), dtype=int)


def values_at(domain: Domain, function: fem.Function, points: ArrayLike) -> np.ndarray:
    """The values at an array of points whose last axis holds their components."""
    dim = len(domain.position)
    with sharing_errors(domain.comm):
        given = np.asarray(points, dtype=float)
        given = given.reshape(0, dim) if given.size == 0 else given
        if given.ndim == 0 or given.shape[-1] not in (dim, 3) or not np.isfinite(given).all():
            raise InputError(f"points: expected rows of {dim} finite coordinates")
    rows = given.reshape(-1, given.shape[-1])[:, :dim]
    values = at_own_points(domain.comm, lambda x: domain.evaluate([function], x)[0], rows)
    with sharing_errors(domain.comm):
        if np.isnan(values).any():
            point = ", ".join(f"{x:g}" for x in rows[np.isnan(values)][0])
            raise InputError(f"points: ({point}) lies outside the domain")
    return values.reshape(given.shape[:-1])
