"""The height-integrated equation of a thin layer, which has no parallel term to fear."""

from apfem.errors import InputError
from apfem.fem.discretization import Discretization, LinearProblem
from apfem.fem.point import Load
from apfem.fem.state import State
from apfem.linalg.direct import Factors
from apfem.linalg.options import Options
from apfem.model.field import SheetField
from apfem.schemes.scheme import Operator, Scheme
from apfem.schemes.settings import Settings


class Sheet(Scheme):
    name = "sheet"
    is_uniform = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if not isinstance(discrete.field, SheetField):
            raise InputError("solver.scheme: 'sheet' is for geometry.shell")
        super().__init__(discrete, settings, options)

    def _prepare(self, problem: LinearProblem, load: Load) -> Operator:
        matrix = self.assembler.renewed(self.discrete.non_parallel_form)
        return SheetOperator(self, problem, self.refactored(problem, matrix))


class SheetOperator(Operator[Sheet]):
    factors: Factors

    def __init__(self, scheme: Sheet, problem: LinearProblem, factors: Factors) -> None:
        super().__init__(scheme, problem)
        self.factors = factors

    def _solve(self, load: Load, transpose: bool) -> State:
        phi = self.factors.solve(load.nodal, load.given, transpose)
        if self.problem.is_conservative(transpose):
            phi += self.problem.level.correction(load.nodal, phi)
        return State(scheme=self.scheme.name, phi=phi)
