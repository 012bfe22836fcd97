"""UFL as a graph of NumPy operations on scalars, none of which is there twice."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import scipy
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import cutoff_unique_post_traversal

from apfem.geometry.domain import Expr
from apfem.model.sampled import with_chain_rule


def erf(x: np.ndarray) -> np.ndarray:
    return scipy.special.erf(x)


FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add, classes.Product: np.multiply, classes.Division: np.divide,
    classes.Power: np.power, classes.Abs: np.abs, classes.Sqrt: np.sqrt,
    classes.Exp: np.exp, classes.Ln: np.log, classes.Atan2: np.arctan2,
    classes.Sin: np.sin, classes.Cos: np.cos, classes.Tan: np.tan,
    classes.Sinh: np.sinh, classes.Cosh: np.cosh, classes.Tanh: np.tanh,
    classes.Asin: np.arcsin, classes.Acos: np.arccos, classes.Atan: np.arctan,
    classes.MinValue: np.fmin, classes.MaxValue: np.fmax, classes.Conditional: np.where,
    classes.LT: np.less, classes.LE: np.less_equal, classes.EQ: np.equal,
    classes.GT: np.greater, classes.GE: np.greater_equal, classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and, classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not, classes.Erf: erf,
}  # fmt: skip
UNCHANGED = classes.Variable, classes.Conj, classes.Real
INDEXING = classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.ListTensor
_serial = itertools.count()


@dataclass(frozen=True, eq=False)
class Step:
    """`varies` names what its value changes with. A step with no operands is a leaf."""

    function: Callable[..., Any]
    operands: tuple["Scalar", ...]
    varies: frozenset[Hashable]
    serial: int = field(default_factory=_serial.__next__)


type Scalar = Step | float
type Component = tuple[int, ...]


def steps_of(scalars: Iterable[Scalar]) -> list[Step]:
    """All that these need, each after its operands."""
    found, waiting = set[Step](), list(scalars)
    while waiting:
        if isinstance(step := waiting.pop(), Step) and step not in found:
            found.add(step)
            waiting += step.operands
    return sorted(found, key=lambda step: step.serial)


class Graph:
    """`leaf` gives a component of anything that is not arithmetic, such as a coordinate."""

    def __init__(self, leaf: Callable[[Expr, Component], Scalar]) -> None:
        self._leaf = leaf
        self._steps: dict[Hashable, Step] = {}
        self._nodes: dict[Expr, dict[tuple[Component, Component], Scalar]] = {}
        known = *FUNCTIONS, *UNCHANGED, *INDEXING
        self._is_leaf = [not issubclass(kind, known) for kind in Expr.__value__._ufl_all_classes_]

    def scalar(self, expression: Expr) -> Scalar:
        expression = expand_derivatives(with_chain_rule(expression))
        for node in cutoff_unique_post_traversal(expression, self._is_leaf):
            if not isinstance(node, classes.MultiIndex | classes.Label) and node not in self._nodes:
                self._nodes[node] = {
                    (i, j): self._lower(node, i, dict(zip(node.ufl_free_indices, j, strict=True)))
                    for i in np.ndindex(node.ufl_shape)
                    for j in np.ndindex(node.ufl_index_dimensions)
                }
        return self._nodes[expression][(), ()]

    def apply(self, function: Callable[..., Any], *operands: Scalar) -> Scalar:
        if (simpler := self._simplified(function, operands)) is not None:
            return simpler
        is_commutative = function in (np.add, np.multiply)
        key = function, frozenset(operands) if is_commutative else operands
        if key not in self._steps:
            varies = frozenset().union(*(x.varies for x in operands if isinstance(x, Step)))
            self._steps[key] = Step(function, operands, varies)
        return self._steps[key]

    def substituted(self, scalar: Scalar, values: Mapping[Step, float]) -> Scalar:
        known: dict[Scalar, Scalar] = {**values}  # type: ignore[dict-item]
        for step in steps_of([scalar]):
            if any(x in known for x in step.operands):
                known[step] = self.apply(step.function, *(known.get(x, x) for x in step.operands))
        return known.get(scalar, scalar)

    def _simplified(self, function: Callable, operands: tuple[Scalar, ...]) -> Scalar | None:
        if isinstance(function, np.ufunc) and not any(isinstance(x, Step) for x in operands):
            with np.errstate(all="ignore"):
                return float(function(*operands))
        if function is np.where and operands[1] == operands[2]:
            return operands[1]
        if function is np.divide and (operands[0] == 0 or operands[1] == 1):
            return operands[0]
        for a, b in (operands, operands[::-1]) if function in (np.add, np.multiply) else ():
            if function is np.multiply and a in (0, 1):
                return b if a else 0.0
            if function is np.add and a == 0:
                return b
            if function is np.add and isinstance(b, Step) and b.function is np.negative:
                return self.apply(np.subtract, a, *b.operands)
            if function is np.multiply and a == -1:
                return self.apply(np.negative, b)
        return None

    def _lower(self, node: Expr, component: Component, indices: dict[int, int]) -> Scalar:
        """One component, for these values of its free indices."""

        def of(operand: Expr, part: Component = component, more: Iterable = ()) -> Scalar:
            known = indices | {index.count(): value for index, value in more}
            return self._nodes[operand][part, tuple(known[i] for i in operand.ufl_free_indices)]

        match node, node.ufl_operands:
            case classes.Zero(), _:
                return 0.0
            case classes.ScalarValue() | classes.Identity(), _:
                return float(node[component] if component else node)
            case classes.Indexed(), (tensor, where):
                is_fixed = classes.FixedIndex.__instancecheck__
                return of(
                    tensor, tuple(int(i) if is_fixed(i) else indices[i.count()] for i in where)
                )
            case classes.ComponentTensor(), (scalar, where):
                return of(scalar, (), zip(where, component, strict=True))
            case classes.IndexSum(), (summand, _):
                terms = (of(summand, more=[(node.index(), i)]) for i in range(node.dimension()))
                return reduce(lambda a, b: self.apply(np.add, a, b), terms)
            case classes.ListTensor(), rows:
                return of(rows[component[0]], component[1:])
            case _, (operand, *_) if isinstance(node, UNCHANGED):
                return of(operand)
            case _, operands if function := FUNCTIONS.get(node._ufl_class_):
                return self.apply(
                    function, *(of(x, component[: len(x.ufl_shape)]) for x in operands)
                )
        return self._leaf(node, component)
