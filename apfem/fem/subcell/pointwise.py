"""A UFL expression at any points of any cells, by NumPy. Compiled code needs its points fixed."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from apfem.fem.evaluator import Evaluator, blocks
from apfem.fem.tensor.graph import Component, Graph, Scalar, Step, erf, steps_of
from apfem.fem.tensor.scanner import is_plain
from apfem.geometry.domain import Domain, Expr, length
from apfem.model.sampled import Sampled, with_chain_rule

# A formula is made narrow by a switch between two levels, or by a ridge round the zero of an
# operand, as in abs(r - 1) < w and in exp(-((r - 1) / w)^2).
SWITCHES = {np.less, np.less_equal, np.greater, np.greater_equal, np.tanh, np.arctan, erf}
RIDGES = {np.abs, np.power, np.cosh}


class Points(NamedTuple):
    """A row of reference points for each of some cells, and a facet's reference normal."""

    cells: np.ndarray
    within: np.ndarray
    normals: np.ndarray


class Samples(NamedTuple):
    """By row. `on_ridges` has the values that the row would take on the ridges that cross it."""

    values: np.ndarray
    on_ridges: np.ndarray
    has_switch: np.ndarray


class Pointwise:
    """Making it is collective, and calling it is not."""

    def __init__(self, domain: Domain, symbols: Mapping[Expr, Expr], expression: Expr) -> None:
        self._domain, self._symbols = domain, symbols
        self._graph = Graph(self._leaf)
        self._has_table = False
        self._result = self._graph.scalar(_with_reference_normal(domain, expression))
        self._steps = steps_of([self._result])

    @property
    def has_table(self) -> bool:
        """Whether it has data that no formula describes, whose features only sampling finds."""
        return self._has_table

    def __call__(self, points: Points) -> Samples:
        plain = self._evaluated(points, {})
        has_switch = np.zeros(len(points.cells), dtype=bool)
        on_ridges = {}
        for step in self._steps:
            if step.function in SWITCHES:
                has_switch |= np.ptp(plain[step].astype(float), axis=1) >= 1
            elif isinstance(operand := _ridge_operand(step), Step):
                values = plain[operand]
                is_crossed = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
                if is_crossed.any():
                    on_ridges[operand] = np.where(is_crossed[:, None], 0, values)
        pinned = self._evaluated(points, on_ridges) if on_ridges else plain
        return Samples(plain[self._result], pinned[self._result], has_switch)

    def _evaluated(self, points: Points, given: Mapping[Step, np.ndarray]) -> dict:
        shape = points.within.shape[:2]
        known: dict[Scalar, np.ndarray] = {}
        with np.errstate(all="ignore"):
            for step in self._steps:
                if step in given:
                    known[step] = given[step]
                    continue
                operands: list = [known.get(x, x) for x in step.operands]
                known[step] = np.broadcast_to(step.function(*operands or [points]), shape)
        if not isinstance(self._result, Step):
            known[self._result] = np.full(shape, self._result)
        return known

    def _leaf(self, node: Expr, component: Component) -> Scalar:
        term = self._symbols.get(node, node)
        if isinstance(term, Sampled):
            self._has_table = True
            arguments = tuple(self._graph.scalar(ufl.as_ufl(x)) for x in term.arguments_at)
            return Step(partial(looked_up, term), arguments, frozenset())
        return Step(self._source(term, component), (), frozenset())

    def _source(self, term: Expr, component: Component) -> Callable[[Points], np.ndarray]:
        domain = self._domain
        match term:
            case fem.Constant():
                return lambda _: term.value[component]
            case classes.ReferenceNormal():
                return lambda points: points.normals[:, component]
            case classes.SpatialCoordinate():
                element = domain.ufl_domain.ufl_coordinate_element().basix_element
                x, nodes = domain.mesh.geometry.x[:, component[0]], domain.mesh.geometry.dofmaps[0]
                return lambda points: _interpolated(element, x[nodes[points.cells]], points)
            case fem.Function() if is_plain(term):
                element, nodes = term.ufl_element().basix_element, term.function_space.dofmap.list
                return lambda points: _interpolated(
                    element, term.x.array[nodes[points.cells]], points
                )
        return self._by_polynomials(term[component] if component else term)

    def _by_polynomials(self, term: Expr) -> Callable[[Points], np.ndarray]:
        """All else, such as a function's gradient, is smooth within a cell."""
        element = basix.ufl.element(
            "DG", self._domain.cell_name, 3, basix.LagrangeVariant.gl_centroid
        ).basix_element
        sample = Evaluator(self._domain, self._symbols).sampler(term, element.points)

        def values(points: Points) -> np.ndarray:
            cells, rows = np.unique(points.cells, return_inverse=True)
            nodal = np.concatenate([sample(run) for run in blocks(cells)])
            return _interpolated(element, nodal[rows], points)

        return values


def may_be_rough(expression: Expr) -> bool:
    """Whether it has a table, or any operation that can make a formula narrow."""
    abrupt = classes.Conditional, classes.Tanh, classes.Atan, classes.Erf, classes.Cosh
    narrow = classes.Exp, classes.Abs, classes.MaxValue, classes.MinValue, classes.Division
    return any(
        isinstance(node, Sampled) or (isinstance(node, abrupt + narrow) and _varies(node))
        for node in ufl.corealg.traversal.unique_pre_traversal(ufl.as_ufl(expression))
    )


def _varies(node: Expr) -> bool:
    deciding = node.ufl_operands[-1] if isinstance(node, classes.Division) else node
    varying = classes.SpatialCoordinate, ufl.Coefficient
    return bool(ufl.algorithms.extract_type(deciding, varying))


def _ridge_operand(step: Step) -> Scalar | None:
    is_square = step.function is np.multiply and step.operands[0] is step.operands[1]
    return step.operands[0] if is_square or step.function in RIDGES else None


def _with_reference_normal(domain: Domain, expression: Expr) -> Expr:
    mesh = domain.ufl_domain
    outward = ufl.JacobianInverse(mesh).T * classes.ReferenceNormal(mesh)
    normal = {ufl.FacetNormal(mesh): outward / length(outward)}
    return ufl.replace(with_chain_rule(ufl.as_ufl(expression)), normal)


def _interpolated(
    element: basix.finite_element.FiniteElement, nodal: np.ndarray, points: Points
) -> np.ndarray:
    rows, columns, dim = points.within.shape
    table = element.tabulate(0, points.within.reshape(-1, dim)).reshape(rows, columns, element.dim)
    return np.einsum("rpn,rn->rp", table, nodal)


def looked_up(term: Sampled, *arguments: np.ndarray) -> np.ndarray:
    columns = np.broadcast_arrays(*arguments)
    rows = np.stack(columns, axis=-1).reshape(-1, len(columns))
    return np.broadcast_to(term.data(rows), len(rows)).reshape(columns[0].shape)
