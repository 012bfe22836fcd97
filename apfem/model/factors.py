"""Tell where an unknown is a plain factor in an expression, and where it is inside a function.

In an exchange of ν(Te) (Te − Ti), the factors carry the coupling, and ν may be singular at 0.
"""

import ufl
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from apfem.geometry.domain import Domain, Expr
from apfem.geometry.symbols import Unknown
from apfem.model.coefficients import derivative, has_unknown, substituted
from apfem.model.problem import Problem
from apfem.model.terms import TERMS


def floored(problem: Problem, floors: dict[Expr, Expr]) -> Problem:
    """With the unknowns above their floors in functions, and in all that must be positive."""
    domain = problem.domain
    mapping = {x: ufl.max_value(x, floor) for x, floor in floors.items()}
    positive = [getattr(problem, name) for name, term in TERMS.items() if term.is_positive]
    positive += [getattr(condition, "transfer", None) for condition in problem.boundary.values()]

    def raised(expression: Expr) -> Expr:
        if any(expression is x for x in positive):
            return substituted(expression, domain, mapping)
        return in_functions(expression, domain, mapping)

    return problem.rewritten(raised)


def derivative_of_factors(expression: Expr, unknown: Expr, domain: Domain) -> Expr:
    """With the functions of the unknown frozen."""
    stand_in = Unknown(unknown.ufl_function_space())
    frozen = in_functions(expression, domain, {unknown: stand_in})
    return substituted(derivative(frozen, unknown), domain, {stand_in: unknown})


def in_functions(expression: Expr, domain: Domain, mapping: dict[Expr, Expr]) -> Expr:
    """With unknowns replaced wherever they are no plain factor."""
    return map_expr_dag(_InFunctions(domain, mapping), expression)


class _InFunctions(MultiFunction):
    sum = product = MultiFunction.reuse_if_untouched

    def __init__(self, domain: Domain, mapping: dict[Expr, Expr]) -> None:
        super().__init__()
        self._domain = domain
        self._mapping = mapping

    def expr(self, node: Expr) -> Expr:
        if isinstance(node, Unknown) or not has_unknown([node]):
            return node
        return substituted(node, self._domain, self._mapping)

    def division(self, node: Expr, numerator: Expr, _: Expr) -> Expr:
        return numerator / substituted(node.ufl_operands[1], self._domain, self._mapping)

    def conditional(self, node: Expr, _: Expr, if_so: Expr, otherwise: Expr) -> Expr:
        """Its choice may hold up the unknown, as max does, or only pick a region."""
        if has_unknown([node.ufl_operands[0]]):
            return self.expr(node)
        return ufl.conditional(node.ufl_operands[0], if_so, otherwise)
