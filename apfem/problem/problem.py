"""The equation, with its coefficients and boundary conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any, Literal

import ufl

from apfem.domain.domain import Domain, Expr, vector
from apfem.errors import InputError
from apfem.problem.boundary import Condition, patches
from apfem.problem.coefficients import Coefficient, as_expression, inputs
from apfem.problem.time import Time


class Problem:
    """capacity ∂φ/∂t + ∇·J + reaction φ = source, with J = −K∇φ + drive and

        K v = (parallel / epsilon) (b·v) b + perpendicular (v − (b·v) b) + hall b × v.

    The unit field b follows the grid's `along` axis, or else `direction`. Vectors have physical
    components. A coefficient is a number, a UFL expression, a `fem.Constant` or a
    `fem.Function`, and may use `domain.time` and `domain.unknown`. With `exact`, solutions
    report their errors, and `source="manufactured"` is the source that `exact` solves.
    `time` makes the problem transient, and `settings` are defaults for the arguments of `Solver`.
    """

    def __init__(
        self,
        domain: Domain,
        *,
        epsilon: Coefficient = 1.0,
        parallel: Coefficient = 1.0,
        perpendicular: Coefficient = 1.0,
        hall: Coefficient = 0.0,
        reaction: Coefficient = 0.0,
        capacity: Coefficient = 1.0,
        source: Coefficient | Literal["manufactured"] = 0.0,
        drive: Sequence[Coefficient] | Expr | None = None,
        direction: Sequence[Coefficient] | Expr | None = None,
        exact: Coefficient | None = None,
        boundary: Mapping[str, Condition] | None = None,
        time: Time | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(domain, Domain):
            raise InputError(f"expected a Grid or a Mesh, not {domain!r:.60}")
        if (direction is None) == (domain.along is None):
            raise InputError("field: give either the axis that it runs along, or its direction")
        self.domain, self.settings = domain, dict(settings or {})
        self.data: dict[str, Expr] = {}  # every scalar that was given, by its case-file key

        self.epsilon = self._scalar("equation.epsilon", epsilon)
        self.parallel = self._scalar("equation.parallel", parallel)
        self.perpendicular = self._scalar("equation.perpendicular", perpendicular)
        self.capacity = self._scalar("equation.capacity", capacity)
        self.hall = self._optional("equation.hall", hall)
        self.reaction = self._optional("equation.reaction", reaction)
        self.drive = None if drive is None else self._vector("equation.drive", drive)
        self.direction = None if direction is None else self._vector("field.direction", direction)
        self.exact = None if exact is None else self._scalar("equation.exact", exact)

        self.is_manufactured = isinstance(source, str) and source == "manufactured"
        if self.is_manufactured and exact is None:
            raise InputError('equation.source: "manufactured" needs equation.exact')
        self.source = self._scalar("equation.source", 0.0 if self.is_manufactured else source)

        self.patches = patches(domain, boundary or {})
        for side, condition, _ in self.patches:
            for field in fields(condition):
                self.data[f"boundary.{side}.{field.name}"] = getattr(condition, field.name)

        self.time, initial = time, time and time.initial
        initial = next(value for value in (initial, exact, 0.0) if value is not None)
        self.initial = as_expression(domain, "time.initial", initial)

        self.nonlinear_keys = [k for k, v in self.data.items() if domain.unknown in inputs([v])]
        if "equation.exact" in self.nonlinear_keys:
            raise InputError("equation.exact: it cannot depend on phi")
        self.is_nonlinear = bool(self.nonlinear_keys)

    def _scalar(self, key: str, value: Coefficient) -> Expr:
        self.data[key] = as_expression(self.domain, key, value)
        return self.data[key]

    def _optional(self, key: str, value: Coefficient) -> Expr | None:
        """A term that is plainly zero is left out of the forms."""
        return None if isinstance(value, Real) and value == 0 else self._scalar(key, value)

    def _vector(self, key: str, components: Sequence[Coefficient] | Expr) -> Expr:
        is_scalar = isinstance(components, Real | ufl.core.expr.Expr) and not getattr(
            components, "ufl_shape", ()
        )
        least = len(self.domain.position)
        if is_scalar or not least <= len(components) <= 3:
            raise InputError(f"{key}: expected {'2 or 3' if least == 2 else '3'} components")
        return vector([self._scalar(f"{key}[{i}]", c) for i, c in enumerate(components)])
