"""The keys of a case file that state the equations, and how they are solved."""

# ruff: noqa: RUF012 - pydantic copies a mutable default

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import PlainValidator, create_model, model_validator

from apfem.case.formula import Formula
from apfem.case.validation import Components, Date, Expression, ScalarOrTensor, Section, as_formula
from apfem.errors import InputError
from apfem.model.terms import TERMS, Term


def _kind_of(term: Term) -> Any:
    if term.is_vector:
        return Components
    return ScalarOrTensor if term.may_be_tensor else Expression


def _equation_keys() -> Any:
    """One to each row of the table of terms. The direction is a key of `[field]`."""
    keys: dict[str, Any] = {
        name: (_kind_of(term) | None, None) for name, term in TERMS.items() if name != "direction"
    }
    keys["epsilon"] = Expression, Formula(1.0)  # which expressions may use, and so always need
    return create_model("EquationKeys", __base__=Section, **keys)


if TYPE_CHECKING:

    class EquationKeys(Section):
        epsilon: Formula

else:
    EquationKeys = _equation_keys()


class SideKeys(Section):
    value: Expression | None = None
    flux: Expression | None = None
    transfer: Expression | None = None
    ambient: Expression | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._require_one_of("value", "flux", "transfer")
        if self.ambient and not self.transfer:
            raise InputError("ambient goes with transfer")
        return self


class ResultKeys(Section):
    result: str


def _start(value: object) -> "Formula | ResultKeys":
    return ResultKeys.model_validate(value) if isinstance(value, dict) else as_formula(value)


Start = Annotated[Formula | ResultKeys, PlainValidator(_start)]


class UnknownKeys(EquationKeys):
    boundary: dict[str, SideKeys] = {}
    guess: Start | None = None
    initial: Start | None = None


class TimeKeys(Section):
    end: Expression
    steps: Expression
    initial: Start | None = None
    save_every: Expression = Formula(1.0)
    tolerance: Expression | None = None
    steady: bool = False
    start: Date | None = None


class SolverKeys(Section):
    scheme: str | None = None
    degree: Expression | None = None
    tolerance: Expression | None = None
    max_iterations: Expression | None = None
    acceleration: str | None = None
    formulation: str | None = None
    guess: Start | None = None
    lower_bound: Expression | None = None
    petsc: dict[str, Any] | None = None
    estimate: bool | None = None
    accuracy: Expression | None = None
    accuracy_of: list[str] | None = None
    max_nodes: Expression | None = None
