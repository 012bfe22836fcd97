"""From UFL to numbers: compiled forms, vectors, matrices and values at points."""

from collections.abc import Iterable, Mapping
from functools import partial

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from apfem.fem.evaluator import Evaluator
from apfem.fem.functions import side_nodes
from apfem.geometry.domain import Domain, Expr
from apfem.model.coefficients import inputs
from apfem.model.restate import array_of
from apfem.model.sampled import Sampled, sampled_in, with_chain_rule
from apfem.runtime import clock, compiler, native
from apfem.runtime.parallel import anywhere

type SampleKey = tuple[Sampled, int | None]  # with a Gauss rule's degree, or None for facets


class Snapshot:
    """The values that some constants and functions have now."""

    def __init__(self, terms: Iterable[Expr]) -> None:
        self._arrays = [array_of(x) for x in terms if isinstance(x, fem.Constant | fem.Function)]
        self._copies = [array.copy() for array in self._arrays]

    def is_current(self) -> bool:
        """On this rank."""
        return all(map(partial(np.array_equal, equal_nan=True), self._arrays, self._copies))


class Assembler:
    """Compiles each form once, with `symbols` replaced and data sampled where it needs them."""

    def __init__(
        self, domain: Domain, degree: int, quadrature: int, symbols: Mapping[Expr, Expr]
    ) -> None:
        self.domain, self.comm, self.degree = domain, domain.comm, degree
        self.gauss_points = basix.make_quadrature(domain.mesh.basix_cell(), quadrature)[0]
        self.symbols = dict(symbols)
        self.evaluate = Evaluator(domain, symbols)
        self._forms: dict[ufl.Form, tuple[fem.Form, list[SampleKey]]] = {}
        self._samples: dict[SampleKey, fem.Function] = {}
        self._facets: dict[Sampled, np.ndarray] = {}
        self._sampled_at: dict[SampleKey, Snapshot] = {}

    def snapshot(self, expressions: Iterable[Expr | ufl.Form]) -> Snapshot:
        return Snapshot({self.symbols.get(term, term) for term in inputs(expressions)})

    def is_stale(self, snapshot: Snapshot | None) -> bool:
        return snapshot is None or anywhere(self.comm, not snapshot.is_current())

    def form(self, form: ufl.Form) -> fem.Form:
        """The compiled form, with its samples brought up to date."""
        if form not in self._forms:
            parts, keys = [], list[SampleKey]()
            for part in form.integrals():
                integrand, in_cells = (
                    with_chain_rule(part.integrand()),
                    part.integral_type() == "cell",
                )
                rule = part.metadata()["quadrature_degree"] if in_cells else None
                terms = sampled_in(integrand)
                for term in () if in_cells else terms:
                    self._add_facets(term, dict(part.subdomain_data())[part.subdomain_id()])
                samples = {term: self._sample(term, rule) for term in terms}
                parts.append(part.reconstruct(ufl.replace(integrand, self.symbols | samples)))
                keys += [(term, rule) for term in samples]
            self._forms[form] = compiler.form(self.comm, ufl.Form(parts)), keys
        compiled, keys = self._forms[form]
        for key in keys:
            self._sample(*key)
        return compiled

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
            vector = native.function(space).x
            fem.assemble_vector(vector.array, self.form(form))
            vector.scatter_reverse(la.InsertMode.add)
        return vector.array[:size]

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        rows, columns = (argument.ufl_function_space() for argument in form.arguments())
        # Rows that span a whole field line are slow to fill, so they come by transposing.
        if rows.dofmap.index_map.size_global < columns.dofmap.index_map.size_global:
            return self.matrix(_transposed(form)).transpose(PETSc.Mat())
        with clock.phase("assemble"):
            matrix = petsc.assemble_matrix(self.form(form))
            matrix.assemble()
        return matrix

    def reassemble(self, matrix: PETSc.Mat, form: ufl.Form) -> None:
        """Into the matrix that this form gave before."""
        with clock.phase("assemble"):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, self.form(form))
            matrix.assemble()

    def block_matrix(self, form: ufl.Form) -> PETSc.Mat:
        """The matrix of a form on a mixed space. A rank holds its rows of each block in turn."""
        assembled: dict[ufl.Form, PETSc.Mat] = {}

        def block(part: ufl.Form) -> PETSc.Mat:
            if mirror := assembled.get(_transposed(part)):
                return mirror.transpose(PETSc.Mat())
            plain = _transposed(_transposed(part))  # whose arguments are in no mixed space
            return assembled.setdefault(plain, self.matrix(plain))

        with clock.phase("assemble"):
            blocks = [
                [None if f is None else block(f) for f in row] for row in ufl.extract_blocks(form)
            ]
            return PETSc.Mat().createNest(blocks, comm=self.comm).convert("aij")

    def _add_facets(self, term: Sampled, facets: np.ndarray) -> None:
        """Data are sampled only on the sides that use them, which may be all that they cover."""
        known = self._facets.get(term, np.zeros((0, 2), np.int32))
        self._facets[term] = np.unique(np.vstack([known, facets.reshape(-1, 2)]), axis=0)
        self._sampled_at.pop((term, None), None)

    def _sample(self, term: Sampled, rule: int | None) -> fem.Function:
        """At the Gauss points for integrals over cells, and at the nodes for those over facets."""
        domain, key = self.domain, (term, rule)
        if key not in self._samples:
            space = domain.space(self.degree) if rule is None else domain.gauss_space(rule)
            self._samples[key] = native.function(space)
        sample = self._samples[key]
        if self.is_stale(self._sampled_at.get(key)):
            space = sample.function_space
            points, dofs = space.element.interpolation_points, space.dofmap.list
            if rule is None:
                cells, on_side = side_nodes(space.ufl_element(), self._facets[term])
                values = self.evaluate.on_side(term, points, cells, on_side)
                sample.x.array[dofs[cells][on_side]] = values[on_side]
            else:
                sample.x.array[dofs[domain.cells]] = self.evaluate(term, points)
            self._sampled_at[key] = self.snapshot([term])
        return sample


def _transposed(form: ufl.Form) -> ufl.Form:
    test, trial = form.arguments()
    rows, columns = test.ufl_function_space(), trial.ufl_function_space()
    return ufl.replace(form, {test: ufl.TrialFunction(rows), trial: ufl.TestFunction(columns)})
