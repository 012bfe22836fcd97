"""Let fractional powers of φ bear a small undershoot below zero.

Beside a front or the edge of a shadow, a positive solution's polynomials may dip below zero, where
φ^2.5 has no value. There it is taken as |φ|^2.5, which is smooth and keeps the equation monotone.
"""

from functools import reduce

import ufl
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import has_unknown, inputs

MOST_UNDERSHOOT = 1e-3  # of the largest φ


def mirrored(expression: Expr, domain: Domain) -> Expr:
    return map_expr_dag(_Mirror(domain), expression) if has_unknown([expression]) else expression


class _Mirror(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, domain: Domain) -> None:
        super().__init__()
        self._unknowns = domain.unknowns

    def sqrt(self, _: Expr, base: Expr) -> Expr:
        return ufl.sqrt(self._base(base, ufl.lt(base, 0)))

    def power(self, _: Expr, base: Expr, exponent: Expr) -> Expr:
        if isinstance(exponent, ufl.classes.IntValue):
            return base**exponent
        is_fraction = ufl.gt(abs(ufl.sin(ufl.pi * exponent)), 1e-12)
        return self._base(base, ufl.And(ufl.lt(base, 0), is_fraction)) ** exponent

    def _base(self, base: Expr, has_no_power: Expr) -> Expr:
        is_done = (
            isinstance(base, ufl.classes.Conditional)
            and base.ufl_operands[1] == -base.ufl_operands[2]
        )
        used = inputs([base])
        dips = [ufl.lt(phi, 0) for phi in self._unknowns if phi in used]
        if is_done or not dips:
            return base
        return ufl.conditional(ufl.And(reduce(ufl.Or, dips), has_no_power), -base, base)
