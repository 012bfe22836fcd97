"""Let fractional powers of φ bear a small undershoot below zero.

Beside a front or the edge of a shadow, a positive solution's polynomials may dip below zero, where
φ^2.5 has no value. There it is taken as |φ|^2.5, which is smooth and keeps the equation monotone.
"""

import ufl
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs

MOST_UNDERSHOOT = 1e-3  # of the largest φ


def mirrored(expression: Expr, phi: Expr) -> Expr:
    return map_expr_dag(_Mirror(phi), expression) if phi in inputs([expression]) else expression


class _Mirror(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, phi: Expr) -> None:
        super().__init__()
        self._phi = phi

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
        if is_done or self._phi not in inputs([base]):
            return base
        return ufl.conditional(ufl.And(ufl.lt(self._phi, 0), has_no_power), -base, base)
