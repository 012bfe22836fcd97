"""Keep the unknowns in a problem's coefficients above a floor, where those may have no value."""

from functools import partial

import ufl
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from apfem.geometry.domain import Domain, Expr
from apfem.geometry.symbols import Unknown
from apfem.model.coefficients import has_unknown, substituted
from apfem.model.problem import Problem


def floored(problem: Problem, floors: dict[Expr, Expr]) -> Problem:
    """A plain factor in the source stays, since a kink in a fast exchange would stall Newton."""
    domain = problem.domain
    mapping = {x: ufl.max_value(x, floor) for x, floor in floors.items()}
    raised = partial(substituted, domain=domain, mapping=mapping)
    in_functions = partial(map_expr_dag, _InFunctions(domain, mapping))
    return problem.rewritten(lambda x: in_functions(x) if x is problem.source else raised(x))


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
