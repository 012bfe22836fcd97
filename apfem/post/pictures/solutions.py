"""Choose the picture of a solution, and bring others onto its mesh to be drawn beside it."""

from collections.abc import Sequence
from pathlib import Path

from dolfinx import fem
from matplotlib.figure import Figure

from apfem.fem.functions import from_values
from apfem.fem.nodes import Nodes
from apfem.geometry.traced_mesh import TracedMesh
from apfem.post.pictures.figure import draw, draw_own
from apfem.post.pictures.style import Style
from apfem.post.pictures.units import length_unit_of
from apfem.post.solution import Solution


def draw_solution(
    solution: Solution, beside: Sequence[Solution], style: Style, path: str | Path | None
) -> Figure | None:
    at = solution.workspace()
    domain = at.domain
    style = at_time_of(solution, style)
    style = style._replace(length_unit=length_unit_of(domain) or style.length_unit)
    has_own = not beside and (solution.has_fluxes or isinstance(domain, TracedMesh))
    painter = solution.domain.features.painter(solution) if has_own else None
    if painter:
        return draw_own(domain.comm, painter, style, path)
    functions = [
        (f"{other.scheme} scheme" if beside else "", _phi_of(other, solution))
        for other in (solution, *beside)
    ]
    field = at.problem.field
    b = None
    if not field.is_aligned and len(domain.position) == 2:
        b = at.discrete.assembler.evaluate.at_nodes(field.b, domain.unrolled_space(solution.degree))
    return draw(domain, functions, style, b, path)


def at_time_of(solution: Solution, style: Style) -> Style:
    date = solution.problem.date
    return style._replace(date=date, time=solution.time if solution.step or date else None)


def _phi_of(other: Solution, first: Solution) -> fem.Function:
    """The scheme `traced` has a mesh of its own."""
    is_traced = any(isinstance(x.domain, TracedMesh) for x in (other, first))
    if other.domain is first.domain or not is_traced:
        return other.phi
    return from_values(first.space, other(Nodes(first.domain, first.space).points))
