"""What coefficients on a domain may depend on. Each solver puts its own values in their place."""

from typing import TYPE_CHECKING

import ufl
from dolfinx import fem

from apfem.errors import InputError
from apfem.geometry.elements import lagrange
from apfem.geometry.metric import Expr
from apfem.runtime import native

if TYPE_CHECKING:
    from apfem.geometry.domain import Domain


class Unknown(native.LateCoefficient):
    def as_function(self) -> fem.Function:
        raise InputError("domain.unknown has no value in a form of your own; use solution.phi")


class Incidence(native.LateCoefficient):
    def as_function(self) -> fem.Function:
        raise InputError("incidence has a value only in a boundary condition")


class Symbols:
    def __init__(self, mesh: ufl.Mesh) -> None:
        self.time = fem.Constant(mesh, 0.0)
        scalars = ufl.FunctionSpace(mesh, lagrange(mesh.ufl_cell().cellname, 1))
        self.unknown = Unknown(scalars)
        self.named_unknowns: dict[str, Unknown] = {}
        self.incidence = Incidence(scalars)
        # φ and ψ in a user's terms. Their numbers keep them apart from a form's own arguments.
        self.test = ufl.Argument(scalars, 2)
        self.trial = ufl.Argument(scalars, 3)

    def unknown_named(self, name: str) -> Expr:
        """The unknown of that name in a `Coupled` problem, for coefficients that depend on it."""
        if name not in self.named_unknowns:
            self.named_unknowns[name] = Unknown(self.unknown.ufl_function_space())
        return self.named_unknowns[name]

    @property
    def unknowns(self) -> list[Expr]:
        return [self.unknown, *self.named_unknowns.values()]

    def counterparts(self, other: "Domain") -> dict[Expr, Expr]:
        """What stands on another domain for each of this one's symbols."""
        names = "time", "unknown", "incidence", "trial", "test"
        found = {getattr(self, name): getattr(other, name) for name in names}
        return found | {x: other.unknown_named(name) for name, x in self.named_unknowns.items()}
