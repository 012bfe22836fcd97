"""The height-integrated equation of a thin layer, which has no parallel term to fear."""

from apfem.errors import InputError
from apfem.fem.discretization import Discretization
from apfem.fem.state import State
from apfem.linalg.options import Options
from apfem.model.field import SheetField
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings


class Sheet(Scheme):
    name = "sheet"
    is_uniform = True

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if not isinstance(discrete.field, SheetField):
            raise InputError("solver.scheme: 'sheet' is for geometry.shell")
        super().__init__(discrete, settings, options)
        self._form = discrete.non_parallel_form + discrete.tangent.across(discrete.u, discrete.v)
        self._lagged = discrete.tangent.across(discrete.domain.unknown, discrete.v)

    def set_up(self, floating: bool) -> None:
        matrix, fixed = self.assembler.matrix(self._form), self.discrete.given.pinned(floating)
        self._factors = self.discrete.factors(matrix, fixed, self.options)

    def solve(self, floating: bool) -> State:
        discrete = self.discrete
        load = discrete.load.vector(floating) + self.assembler.vector(self._lagged, discrete.V)
        phi = self._factors.solve(load, discrete.given.values())
        phi += discrete.load.missing_level(discrete.load.sole_sinks(), load, phi)
        return State(scheme=self.name, phi=phi)
