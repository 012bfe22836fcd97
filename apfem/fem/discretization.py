"""A problem on its finite element space: the parts that every scheme is built from."""

from collections.abc import Hashable, Mapping

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from apfem.fem.assembler import Assembler
from apfem.fem.checks import DataChecks
from apfem.fem.functions import assign
from apfem.fem.given import GivenValues
from apfem.fem.load import Load
from apfem.fem.subcell.assembled import AssembledData
from apfem.fem.tangent import Tangent
from apfem.fem.terms import Stage, Terms, quadrature_degree
from apfem.geometry.domain import Expr
from apfem.linalg.direct import Factors
from apfem.linalg.options import Options, OptionValue
from apfem.model.problem import Problem
from apfem.runtime import garbage, native


class Discretization:
    """`iterate` stands for the unknown in a nonlinear problem, and `time` for t in a stage."""

    def __init__(self, problem: Problem, degree: int) -> None:
        problem = problem.mirrored()
        self.degree, self.field = degree, problem.field
        self.domain = domain = problem.domain
        self.comm, self.V = domain.comm, domain.space(degree)
        self.pieces = domain.pieces_of_nodes(degree)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        garbage.collect(self.comm)
        for comm in domain.comm, domain.mesh.comm:
            garbage.watch(comm, self)

        def constant() -> fem.Constant:
            return fem.Constant(domain.ufl_domain, 0.0)

        stage = (
            Stage(constant(), native.function(self.V), problem.time.end) if problem.time else None
        )
        self.time = constant() if stage else domain.time
        self.iterate: fem.Function = native.function(self.V) if problem.is_nonlinear else None
        symbols = {domain.time: self.time, domain.unknown: self.iterate}
        symbols = {symbol: value for symbol, value in symbols.items() if value is not None}
        self.assembler = Assembler(domain, degree, quadrature_degree(domain, degree), symbols)
        self.data = AssembledData(problem, self.assembler.evaluate, degree)
        self.problem = self.data.problem
        self.terms = Terms(self.problem, degree, stage)

        self.checks = DataChecks(problem, self.assembler)
        self.given = GivenValues(problem, self.assembler, self.V)
        self.load = Load(self.terms, self.assembler, self.checks, self.v, self.given.fixed)
        trust = native.function(domain.cell_constants) if problem.is_nonlinear else 0
        self.tangent = Tangent(self.terms, constant(), trust)
        self.non_parallel_form = self.terms.non_parallel(self.u, self.v)
        # What a solve sets, besides the problem's own constants and functions.
        self.variables: list[Expr] = [*symbols.values(), self.checks.peak_conductivity]
        self.variables += self.data.functions
        self.variables += [stage.rate, stage.base] if stage else []
        self._functions: dict[Hashable, fem.Function] = {}

    @property
    def is_newton(self) -> bool:
        """Whether the present linear problem has Newton's terms."""
        return bool(self.tangent.weight.value) and not self.tangent.is_zero

    @property
    def is_symmetric(self) -> bool:
        return self.problem.hall is None and not self.is_newton

    def factors(
        self,
        matrix: PETSc.Mat,
        fixed: np.ndarray,
        options: Options,
        presets: Mapping[str, OptionValue] | None = None,
    ) -> Factors:
        return Factors(matrix, fixed, options, self.is_symmetric, self.domain.dim, presets)

    def function(self, name: str, space: fem.FunctionSpace, values: np.ndarray) -> fem.Function:
        """One function to a name, used again and again so that its forms are compiled once."""
        if name not in self._functions:
            self._functions[name] = native.function(space)
        assign(self._functions[name], values)
        return self._functions[name]
