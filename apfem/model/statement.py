"""The parts of a problem, and what the solver asks of them."""

from collections.abc import Mapping, Sequence

from apfem.errors import Name
from apfem.geometry.domain import WHOLE_BOUNDARY, Domain, Expr
from apfem.model.boundary import Condition
from apfem.model.coefficients import inputs
from apfem.model.field import Field
from apfem.model.own_terms import OwnTerm, as_own
from apfem.model.terms import TERMS, Term
from apfem.model.time import Time

CONDUCTIVITY = Name("conductivity")  # parallel / epsilon


class Statement:
    """`Problem` fills these in from its arguments. `data` has every scalar that was given."""

    epsilon: Expr
    parallel: Expr
    flux_limit: Expr | None
    perpendicular: Expr
    hall: Expr | None
    reaction: Expr | None
    capacity: Expr
    source: Expr
    drive: Expr | None
    direction: Expr | None
    exact: Expr | None
    domain: Domain
    field: Field
    data: dict[Name, Expr]
    terms: Sequence[OwnTerm]
    boundary: Mapping[str, Condition]
    time: Time | None
    _nonlinear: set[Name]

    @property
    def coefficients(self) -> dict[Term, Expr]:
        """Those of the rows of the table that have an integrand and are present."""
        coefficients = {term: getattr(self, name) for name, term in TERMS.items() if term.integrand}
        return {term: x for term, x in coefficients.items() if x is not None}

    @property
    def added_integrands(self) -> list[Expr]:
        """Those over the cells, as a user's own are written, of all terms that were added."""
        from_table = (as_own(term, x, self.field) for term, x in self.coefficients.items())
        terms = [*self.terms, *filter(None, from_table)]
        return [term.integrand for term in terms if not term.side]

    @property
    def in_equation(self) -> dict[Name, Expr]:
        """The data without the boundary conditions, and without the exact solution."""
        in_cells = {name: x for name, x in self.data.items() if name.side is None}
        return {name: x for name, x in in_cells.items() if name.argument != "exact"}

    @property
    def is_transient(self) -> bool:
        """Whether it has the term ∂φ/∂t, which a series of steady states has not."""
        return self.time is not None and not self.time.steady

    def is_fixed(self, datum: Expr) -> bool:
        """Whether it keeps its values throughout the solve for one state."""
        changing = {*self.domain.unknowns, *([self.domain.time] if self.is_transient else [])}
        return inputs([datum]).isdisjoint(changing)

    @property
    def is_symmetric(self) -> bool:
        """With its coefficients frozen, if they depend on φ."""
        return not self.terms and all(x.is_symmetric for x in self.coefficients if x.in_matrix)

    def stated_on(self, side: str) -> Condition:
        """The condition of a patch, as it was given."""
        conditions = {str(name): condition for name, condition in self.boundary.items()}
        return conditions.get(side) or conditions[WHOLE_BOUNDARY]

    def depends_on_phi(self, name: Name) -> bool:
        if name == CONDUCTIVITY:
            return self.depends_on_phi(Name("parallel")) or self.depends_on_phi(Name("epsilon"))
        return name in self._nonlinear
