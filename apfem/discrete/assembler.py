"""From UFL to numbers: compiled forms, vectors, matrices and values at points."""

import functools
from collections.abc import Iterable, Mapping

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from apfem.discrete.evaluator import Evaluator
from apfem.domain.domain import Domain, Expr
from apfem.problem.coefficients import Lookup, inputs, lookups
from apfem.runtime import clock, compiler
from apfem.runtime.parallel import anywhere


class Snapshot:
    """The values that some constants and functions have now."""

    def __init__(self, terms: Iterable[Expr]) -> None:
        self._arrays = [
            term.value if isinstance(term, fem.Constant) else term.x.array
            for term in terms
            if isinstance(term, fem.Constant | fem.Function)
        ]
        self._copies = [array.copy() for array in self._arrays]

    def is_current(self) -> bool:
        """On this rank."""
        return all(map(np.array_equal, self._arrays, self._copies))

    def swap(self) -> None:
        """Exchange the values kept here with those of the present."""
        for array, copy in zip(self._arrays, self._copies, strict=True):
            array[...], copy[...] = copy.copy(), array.copy()


class Assembler:
    """Compiles each form once, with `symbols` replaced and lookups sampled where it needs them."""

    def __init__(
        self, domain: Domain, degree: int, quadrature: int, symbols: Mapping[Expr, Expr]
    ) -> None:
        self.domain, self.comm, self.degree = domain, domain.comm, degree
        self.gauss_points = basix.make_quadrature(domain.mesh.basix_cell(), quadrature)[0]
        self.symbols = dict(symbols)
        self.evaluate = Evaluator(domain, symbols)
        self._forms: dict[ufl.Form, fem.Form] = {}
        self._samples: dict[tuple[Lookup, int | None], fem.Function] = {}
        self._sampled_at: dict[tuple[Lookup, int | None], Snapshot] = {}

    def snapshot(self, expressions: Iterable[Expr | ufl.Form]) -> Snapshot:
        return Snapshot({self.symbols.get(term, term) for term in inputs(expressions)})

    def is_stale(self, snapshot: Snapshot | None) -> bool:
        return snapshot is None or anywhere(self.comm, not snapshot.is_current())

    def form(self, form: ufl.Form) -> fem.Form:
        """The compiled form, with its lookups brought up to date."""
        samples = [
            {term: self._sample(term, part) for term in lookups(part.integrand())}
            for part in form.integrals()
        ]
        if form not in self._forms:
            parts = [
                part.reconstruct(integrand=ufl.replace(part.integrand(), self.symbols | sampled))
                for part, sampled in zip(form.integrals(), samples, strict=True)
            ]
            self._forms[form] = compiler.form(self.comm, ufl.Form(parts))
        return self._forms[form]

    def scalar(self, form: ufl.Form) -> float:
        if form.empty():
            return 0.0
        with clock.phase("assemble"):
            return self.comm.allreduce(float(fem.assemble_scalar(self.form(form))))

    def vector(self, form: ufl.Form | None, space: fem.FunctionSpace) -> np.ndarray:
        """This rank's rows."""
        size = space.dofmap.index_map.size_local
        if form is None or form.empty():
            return np.zeros(size)
        with clock.phase("assemble"):
            vector = fem.assemble_vector(self.form(form))
            vector.scatter_reverse(la.InsertMode.add)
        return vector.array[:size]

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        with clock.phase("assemble"):
            matrix = petsc.assemble_matrix(self.form(form))
            matrix.assemble()
        return matrix

    def block_matrix(self, form: ufl.Form) -> PETSc.Mat:
        """The matrix of a form on a mixed space. A rank holds its rows of each block in turn."""
        assembled = functools.cache(self.matrix)

        def block(part: ufl.Form) -> PETSc.Mat:
            test, trial = part.arguments()
            rows, columns = test.ufl_function_space(), trial.ufl_function_space()
            # Rows that span a whole field line are slow to fill, so they come by transposing.
            if rows.dofmap.index_map.size_global < columns.dofmap.index_map.size_global:
                swapped = {test: ufl.TrialFunction(rows), trial: ufl.TestFunction(columns)}
                return assembled(ufl.replace(part, swapped)).transpose(PETSc.Mat())
            plain = {test: ufl.TestFunction(rows), trial: ufl.TrialFunction(columns)}
            return assembled(ufl.replace(part, plain))

        with clock.phase("assemble"):
            blocks = [
                [None if f is None else block(f) for f in row] for row in ufl.extract_blocks(form)
            ]
            return PETSc.Mat().createNest(blocks, comm=self.comm).convert("aij")

    def _sample(self, lookup: Lookup, integral: ufl.Integral) -> fem.Function:
        """At the Gauss points for integrals over cells, and at the nodes for those over facets."""
        in_cells = integral.integral_type() == "cell"
        quadrature = integral.metadata()["quadrature_degree"] if in_cells else None
        if (key := (lookup, quadrature)) not in self._samples:
            domain = self.domain
            space = (
                domain.space(self.degree) if quadrature is None else domain.gauss_space(quadrature)
            )
            self._samples[key] = fem.Function(space)
        sample = self._samples[key]
        if self.is_stale(self._sampled_at.get(key)):
            space = sample.function_space
            if in_cells:
                points = space.element.interpolation_points
                sample.x.array[:] = self.evaluate(lookup, points).ravel()
            else:
                cells = np.unique(self.domain.boundary[:, 0])
                values = self.evaluate(lookup, space.element.interpolation_points, cells)
                sample.x.array[space.dofmap.list[cells]] = values
            self._sampled_at[key] = self.snapshot([lookup])
        return sample
