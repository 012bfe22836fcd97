"""From UFL to numbers: compiled forms, vectors, matrices and values at points."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from apfem.fem.evaluator import CORNERS, MOST_KEPT, Evaluator, Sampler, Scan
from apfem.fem.functions import Snapshot, side_nodes
from apfem.fem.tensor.integrals import CellIntegral, LineElement
from apfem.fem.tensor.scanner import Scanner
from apfem.geometry.domain import Domain, Expr
from apfem.geometry.grid import Grid
from apfem.linalg import kernels
from apfem.model.coefficients import inputs
from apfem.model.sampled import Sampled, sampled_in, with_chain_rule
from apfem.runtime import clock, compiler, native
from apfem.runtime.parallel import anywhere, sharing_errors

type SampleKey = tuple[Sampled, int | None]  # with a Gauss rule's degree, or None for facets


class Assembler:
    """Compiles each form once, with `symbols` replaced and data sampled where it needs them."""

    def __init__(
        self, domain: Domain, degree: int, quadrature: int, symbols: Mapping[Expr, Expr]
    ) -> None:
        self.domain = domain
        self.comm = domain.comm
        self.degree = degree
        self.quadrature = quadrature
        self.symbols = dict(symbols)
        self.evaluate = Evaluator(domain, symbols)
        self._forms: dict[ufl.Form, tuple[fem.Form, list[SampleKey]]] = {}
        self._samples: dict[SampleKey, fem.Function] = {}
        self._with_samples: dict[Expr, tuple[Expr, list[Sampled]]] = {}
        self._facets: dict[Sampled, np.ndarray] = {}
        self._sampled_at: dict[SampleKey, Snapshot] = {}
        self._inputs: dict[tuple[Expr | ufl.Form, ...], set[Expr]] = {}
        self._matrices: dict[ufl.Form, PETSc.Mat] = {}
        self._scanners: dict[int, Scanner] = {}
        self._factored: dict[ufl.Form, tuple[list[CellIntegral], ufl.Form]] = {}

    def snapshot(self, expressions: Iterable[Expr | ufl.Form]) -> Snapshot:
        key = tuple(expressions)
        if key not in self._inputs:
            self._inputs[key] = {self.symbols.get(term, term) for term in inputs(key)}
        return Snapshot(self._inputs[key])

    def is_stale(self, snapshot: Snapshot | None) -> bool:
        return snapshot is None or anywhere(self.comm, not snapshot.is_current())

    def scan(self, expressions: Sequence[Expr], rule: int) -> Scan:
        """By a Gauss rule's degree, or at CORNERS. The call is collective; the loop is not."""
        domain = self.domain
        if isinstance(domain, Grid):
            return self._scanner(rule).scan(list(map(ufl.as_ufl, expressions)))
        shape = domain.mesh.basix_cell()
        points = domain.vertices if rule == CORNERS else basix.make_quadrature(shape, rule)[0]
        return self.evaluate.scan(expressions, points)

    def at_gauss_points(self, expression: Expr) -> Sampler:
        """On a small grid it takes the samples that forms have. It holds until the data change."""
        domain = self.domain
        points, _ = basix.make_quadrature(domain.mesh.basix_cell(), self.quadrature)
        if isinstance(domain, Grid) and domain.count_nodes(1) * len(points) <= MOST_KEPT:
            if expression not in self._with_samples:
                whole = with_chain_rule(expression)
                samples = {term: self._sample(term, self.quadrature) for term in sampled_in(whole)}
                self._with_samples[expression] = ufl.replace(whole, samples), list(samples)
            expression, terms = self._with_samples[expression]
            for term in terms:
                self._sample(term, self.quadrature)
        return self.evaluate.sampler(expression, points)

    def factored(self, form: ufl.Form, element: LineElement) -> tuple[list[CellIntegral], ufl.Form]:
        """A form on a grid: its integrals over the cells, and the rest of it."""
        if form not in self._factored:
            rank = len(form.arguments())
            integrands: dict[int, Expr] = {}
            for part in form.integrals_by_type("cell"):
                rule = part.metadata().get("quadrature_degree", self.quadrature)
                integrands[rule] = integrands.get(rule, 0) + part.integrand()
            in_cells = [
                CellIntegral(self._scanner(i), x, element, rank) for i, x in integrands.items()
            ]
            rest = [part for part in form.integrals() if part.integral_type() != "cell"]
            self._factored[form] = in_cells, ufl.Form(rest)
        return self._factored[form]

    def form(self, form: ufl.Form) -> fem.Form:
        """The compiled form, with its samples brought up to date."""
        if form not in self._forms:
            parts = []
            keys: list[SampleKey] = []
            for part in self._integrals(form):
                integrand = with_chain_rule(part.integrand())
                in_cells = part.integral_type() == "cell"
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
        size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        if form is None or form.empty():
            return np.zeros(size)
        with clock.phase("assemble"):
            vector = native.function(space).x
            grid = self.domain
            if isinstance(grid, Grid) and (kind := grid.kind_of(space)):
                form = self._add_by_axes(form, grid, kind, space, vector.array)
            if not form.empty():
                fem.assemble_vector(vector.array, self.form(form))
            vector.scatter_reverse(la.InsertMode.add)
        return vector.array[:size]

    def _add_by_axes(
        self, form: ufl.Form, grid: Grid, kind: str, space: fem.FunctionSpace, to: np.ndarray
    ) -> ufl.Form:
        """Gives the integrals that are left."""
        degree = space.ufl_element().embedded_superdegree
        if kind == "DG" and degree == 0:
            lines = np.arange(grid.tiling.columns.shape[1], dtype=np.int32)[:, None]
        elif kind in ("V", "S", "W"):
            lines = grid.lines(degree).of_columns
        else:
            return form
        in_cells, rest = self.factored(form, LineElement(degree, kind))
        for integral in in_cells:
            integral.add_to(to, lines)
        return rest

    def by_facet(self, form: ufl.Form, space: fem.FunctionSpace, facets: int) -> np.ndarray:
        """For one integral over so many facets, a row to each, by the unknowns of its cell."""
        rows = np.zeros((facets, space.ufl_element().dim))
        geometry = self.domain.mesh.geometry
        mesh = geometry.x, geometry.dofmaps[0], geometry.dofmaps[0].shape[1]
        with clock.phase("assemble"):
            for kernel in () if form.empty() else native.kernels(self.form(form)):
                address = kernels.pointer("Kernel", kernel.address)
                kernels.call("tabulate_facets", address, *kernel.data, *mesh, rows.shape[1], rows)
        return rows

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        rows, columns = (argument.ufl_function_space() for argument in form.arguments())
        # Rows that span a whole field line are slow to fill, so they come by transposing.
        if rows.dofmap.index_map.size_global < columns.dofmap.index_map.size_global:
            return self.matrix(_transposed(form)).transpose(PETSc.Mat())
        with clock.phase("assemble"):
            matrix = petsc.assemble_matrix(self.form(form))
            matrix.assemble()
        return matrix

    def renewed(self, form: ufl.Form) -> PETSc.Mat:
        """The matrix that this gave for the form before, with new entries in the same pattern."""
        with clock.phase("assemble"):
            if form not in self._matrices:
                self._matrices[form] = petsc.create_matrix(self.form(form))
            else:
                self._matrices[form].zeroEntries()
            matrix = petsc.assemble_matrix(self._matrices[form], self.form(form))
            matrix.assemble()
        return matrix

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

    def _integrals(self, form: ufl.Form) -> Iterator[ufl.Integral]:
        """Each with a Gauss rule, and with one numbering of the facets, which DOLFINx needs."""
        numberings = {
            id(part.subdomain_data()) for part in form.integrals_by_type("exterior_facet")
        }
        facets: list[tuple[int, np.ndarray]] = []
        for part in form.integrals():
            part = part.reconstruct(
                metadata={"quadrature_degree": self.quadrature} | part.metadata()
            )
            if self.domain.is_lumped and part.integral_type() == "cell":
                part = part.reconstruct(
                    metadata={"quadrature_rule": "vertex", "quadrature_degree": 1}
                )
            if len(numberings) > 1 and part.subdomain_data():
                facets.append((len(facets), dict(part.subdomain_data())[part.subdomain_id()]))
                part = part.reconstruct(subdomain_id=len(facets) - 1, subdomain_data=facets)
            yield part

    def _scanner(self, rule: int) -> Scanner:
        assert isinstance(self.domain, Grid)
        if rule not in self._scanners:
            self._scanners[rule] = Scanner(self.domain, rule, self.evaluate, self.symbols)
        return self._scanners[rule]

    def _add_facets(self, term: Sampled, facets: np.ndarray) -> None:
        """Data are sampled only on the sides that use them, which may be all that they cover."""
        known = self._facets.get(term, np.zeros((0, 2), np.int32))
        self._facets[term] = np.unique(np.vstack([known, facets.reshape(-1, 2)]), axis=0)
        self._sampled_at.pop((term, None), None)

    def _sample(self, term: Sampled, rule: int | None) -> fem.Function:
        """At the Gauss points for integrals over cells, and at the nodes for those over facets."""
        domain = self.domain
        key = term, rule
        if key not in self._samples:
            # The components of a vector differ at the two ends of a sector.
            space = domain.unrolled_space(self.degree) if rule is None else domain.gauss_space(rule)
            self._samples[key] = native.function(space)
        sample = self._samples[key]
        if self.is_stale(self._sampled_at.get(key)):
            space = sample.function_space
            points, dofs = space.element.interpolation_points, space.dofmap.list
            if rule is None:
                cells, on_side = side_nodes(space.ufl_element(), self._facets[term])
                values = self.evaluate.on_side(term, points, cells, on_side)
                sample.x.array[dofs[cells][on_side]] = values[on_side]
            elif isinstance(domain, Grid):  # whose scanner may have the values already
                scanner = self._scanner(rule)
                order = np.abs(points[:, None] - scanner.boxes.points).sum(axis=2).argmin(axis=1)
                scan = scanner.scan([term])
                with sharing_errors(self.comm):
                    for box, (values,) in scan:
                        sample.x.array[dofs[box.cells]] = box.table(values)[:, order]
            else:
                sample.x.array[dofs[domain.cells]] = self.evaluate(term, points)
            self._sampled_at[key] = self.snapshot([term])
        return sample


def _transposed(form: ufl.Form) -> ufl.Form:
    test, trial = form.arguments()
    rows, columns = test.ufl_function_space(), trial.ufl_function_space()
    return ufl.replace(form, {test: ufl.TrialFunction(rows), trial: ufl.TestFunction(columns)})
