"""The height-integrated equation of a thin layer, which has no parallel term to fear."""

from petsc4py import PETSc

from apfem.errors import InputError
from apfem.fem.discretization import Discretization
from apfem.fem.state import State
from apfem.linalg.direct import Factors
from apfem.linalg.options import Options
from apfem.model.field import SheetField
from apfem.schemes.scheme import Scheme
from apfem.schemes.settings import Settings


class Sheet(Scheme):
    name = "sheet"
    is_uniform = True
    _matrix: PETSc.Mat
    _factors: Factors

    def __init__(self, discrete: Discretization, settings: Settings, options: Options) -> None:
        if not isinstance(discrete.field, SheetField):
            raise InputError("solver.scheme: 'sheet' is for geometry.shell")
        super().__init__(discrete, settings, options)
        self._form = discrete.non_parallel_form + discrete.tangent.across(discrete.u, discrete.v)
        self._lagged = discrete.tangent.across(discrete.domain.unknown, discrete.v)
        self._kind: tuple[bool, bool] | None = None

    def set_up(self, floating: bool) -> None:
        """A coupled code comes back at each of its steps, with other conductances."""
        discrete, before, self._kind = self.discrete, self._kind, None
        if before == (floating, discrete.is_symmetric):
            self.assembler.reassemble(self._matrix, self._form)
            self._factors.renew(self._matrix)
        else:
            self._matrix = self.assembler.matrix(self._form)
            self._factors = discrete.factors(
                self._matrix, discrete.given.pinned(floating), self.options
            )
        self._kind = floating, discrete.is_symmetric

    def solve(self, floating: bool) -> State:
        discrete = self.discrete
        load = discrete.load.vector(floating) + self.assembler.vector(self._lagged, discrete.V)
        phi = self._factors.solve(load, discrete.given.values())
        phi += discrete.load.missing_level(discrete.load.sole_sinks(), load, phi)
        return State(scheme=self.name, phi=phi)
