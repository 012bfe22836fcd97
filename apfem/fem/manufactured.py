"""The source that a problem's `exact` solves, integrated by parts so that coefficients may jump."""

from collections.abc import Sequence

import ufl

from apfem.errors import InputError
from apfem.fem.rows import Row
from apfem.geometry.domain import Expr, among
from apfem.geometry.metric import Measure
from apfem.model.boundary import Flux, Patch, Value, has_manufactured
from apfem.model.coefficients import derivative, inputs
from apfem.model.field import Field
from apfem.model.flux import at_exact, exact_conduction
from apfem.model.own_terms import TERMS_NAME
from apfem.model.problem import Problem
from apfem.model.terms.equation import Term
from apfem.runtime.parallel import anywhere


def source_rows(problem: Problem, rows: Sequence[Row], dx: Measure) -> list[Row]:
    """The left side at the exact solution, without conduction along the field."""
    measures = dict.fromkeys([dx, *(row.measure for row in rows)])
    return [_source_row(problem, rows, measure, measure == dx) for measure in measures]


def _source_row(problem: Problem, rows: Sequence[Row], measure: Measure, is_main: bool) -> Row:
    known: dict[Expr, Expr] = {}  # so that each form is recognised, and analysed once

    def left_side(field: Field, exact: Expr, phi: Expr, psi: Expr) -> Expr:
        if psi not in known:
            own = (row for row in rows if row.measure == measure and row.term.in_matrix)
            integrand = sum((row.integrand(field, exact, psi) for row in own), ufl.zero())
            if problem.is_transient and is_main:
                integrand += problem.capacity * derivative(exact, problem.domain.time) * psi
            known[psi] = at_exact(problem, integrand)
        return known[psi]

    return Row(Term("source", left_side, in_matrix=False), problem.exact, measure)


def require_no_own_term(problem: Problem, patch: Patch) -> None:
    """On a side whose flux is manufactured, which would not allow for that term."""
    stated = problem.stated_on(patch.side)
    if isinstance(stated, Value) or not has_manufactured(stated):
        return
    domain = problem.domain
    for term in problem.terms:
        if term.side and anywhere(domain.comm, among(patch.facets, domain.facets(term.side))):
            raise InputError(
                f"{TERMS_NAME}: one is on the side {patch.side}, which then cannot be "
                '"manufactured". Give its condition by hand, or state the term as a Transfer'
            )


def cancels_source(problem: Problem, patch: Patch) -> bool:
    """Whether a side's flux is the very one that the manufactured source sends out there."""
    stated = problem.stated_on(patch.side)
    return problem.is_manufactured and isinstance(stated, Flux) and has_manufactured(stated)


def left_over(problem: Problem, load: Expr) -> Expr:
    """What remains of a load's coefficient, such as the drive, once the source has answered it."""
    if problem.domain.unknown not in inputs([load]):
        return ufl.zero(*load.ufl_shape)
    return load - at_exact(problem, load)


def parallel_drive(problem: Problem) -> Expr:
    """What stands for b·drive."""
    if problem.drive is None:
        return exact_conduction(problem)
    return exact_conduction(problem) + problem.field.along(left_over(problem, problem.drive))
