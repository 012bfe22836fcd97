"""Data that NumPy computes, such as a table's column or an equilibrium, as a UFL coefficient."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from apfem.errors import InputError
from apfem.geometry.domain import Domain, Expr
from apfem.model.lattice import Lattice
from apfem.runtime import compiler, native
from apfem.runtime.parallel import sharing_errors

type Data = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Columnwise:
    """Data that take an array for each argument, and are quicker where those only broadcast."""

    rule: Data
    by: tuple[int, ...] = ()  # the arguments by which it is differentiated

    def __call__(self, rows: np.ndarray, *by: int) -> np.ndarray:
        return self.rule(*rows.T, *self.by, *by)


class Sampled(native.LateCoefficient):
    """`data` takes a row of `arguments` for each point.

    apfem calls it at the very points where it integrates, so nothing is lost to the mesh. Data
    that are smooth take further arguments: the columns by which to differentiate. Data that can
    change are given `values`, the array of a constant, which is followed as any other constant is.
    """

    def __init__(
        self,
        domain: Domain,
        arguments: Sequence[Expr],
        data: Data,
        is_smooth: bool = False,
        values: fem.Constant | None = None,
    ) -> None:
        variant = basix.LagrangeVariant.gl_centroid  # which has no node on a cell's boundary
        element = basix.ufl.element("DG", domain.cell_name, 6 - domain.dim, variant)
        super().__init__(ufl.FunctionSpace(domain.ufl_domain, element))
        self.domain = domain
        self.arguments_at = ufl.as_vector(arguments)
        self.is_smooth = is_smooth
        self.values = values
        self.rule = data
        self.data = data if values is None else partial(data, values=values.value)

    def at(self, domain: Domain, arguments: Sequence[Expr], values: Expr | None) -> "Sampled":
        return Sampled(domain, arguments, self.rule, self.is_smooth, values)

    def prepared(self, rows: np.ndarray) -> Callable[[], np.ndarray]:
        """The data at these rows as they are when it is called, which may be done often."""
        if self.values is not None and isinstance(self.rule, Lattice):
            return self.rule.prepared(rows, self.values.value)
        return partial(self.data, rows)

    def over(self, columns: Sequence[np.ndarray], is_repeated: bool) -> Callable[[], np.ndarray]:
        """The same for arguments that broadcast to one shape."""
        if isinstance(self.rule, Columnwise):
            return partial(self.rule.rule, *columns, *self.rule.by)
        whole = np.broadcast_arrays(*columns)
        rows = np.stack(whole, axis=-1).reshape(-1, len(columns))
        look_up = self.prepared(rows) if is_repeated else partial(self.data, rows)
        return lambda: np.broadcast_to(look_up(), len(rows)).astype(float).reshape(whole[0].shape)

    def only_where(self, indicator: Expr) -> "Sampled":
        """The same where that is 1. Elsewhere it is 1, and the data need not reach there."""
        arguments = [*self.arguments_at, indicator]
        rule = partial(_masked, self.rule)
        return Sampled(self.domain, arguments, rule, self.is_smooth, self.values)

    @cached_property
    def slopes(self) -> list["Sampled"]:
        """The derivative by each argument."""
        if isinstance(self.rule, partial) and self.rule.func is _difference:
            raise InputError("a table has first derivatives, but no second ones")
        given = list(self.arguments_at)
        rules = map(self._rule_of_slope, range(len(given)))
        return [Sampled(self.domain, given, rule, self.is_smooth, self.values) for rule in rules]

    def _rule_of_slope(self, column: int) -> Data:
        if self.is_smooth and isinstance(self.rule, Columnwise):
            return Columnwise(self.rule.rule, (*self.rule.by, column))
        return partial(_derivative if self.is_smooth else _difference, self.rule, column)

    def as_function(self) -> fem.Function:
        """For a form of the user's own: polynomials through the data in each cell."""
        domain = self.domain
        element = self.ufl_element()
        space = domain.kept("sampled", lambda: fem.functionspace(domain.mesh, element))
        function = native.function(space)
        nodes = space.dofmap.list
        arguments = compiler.expression(
            domain.comm, self.arguments_at, element.basix_element.points
        )
        with sharing_errors(domain.comm):
            if len(nodes):
                rows = arguments.eval(domain.mesh, np.arange(len(nodes), dtype=np.int32))
                function.x.array[nodes.ravel()] = self.data(rows.reshape(nodes.size, -1))
        return function


def sampled_in(expression: Expr) -> list[Sampled]:
    return [term for term in extract_coefficients(expression) if isinstance(term, Sampled)]


def with_chain_rule(expression: Expr) -> Expr:
    """The same, with each gradient of sampled data written by the derivatives of those data."""
    while any(map(sampled_in, extract_type(expression, ufl.classes.Derivative))):
        expression = expand_derivatives(expression)
        found = extract_type(expression, ufl.classes.Grad)
        # In order, or the slopes' serial numbers, and so the form's signature, would vary.
        gradients = {
            ufl.classes.Grad(term): ufl.dot(ufl.as_vector(term.slopes), ufl.grad(term.arguments_at))
            for term in sampled_in(expression)
            if ufl.classes.Grad(term) in found
        }
        expression = ufl.replace(expression, gradients)
    return expression


def _masked(data: Data, rows: np.ndarray, *columns: int, **values: np.ndarray) -> np.ndarray:
    result = np.full(len(rows), 0.0 if columns else 1.0)
    is_inside = rows[:, -1] > 0.5
    if is_inside.any() and rows.shape[1] - 1 not in columns:
        result[is_inside] = data(rows[is_inside, :-1], *columns, **values)
    return result


def _derivative(
    data: Data, column: int, rows: np.ndarray, *others: int, **values: np.ndarray
) -> np.ndarray:
    return data(rows, column, *others, **values)


def _difference(data: Data, column: int, rows: np.ndarray, **values: np.ndarray) -> np.ndarray:
    """On whichever side the data allow."""
    size = np.abs(rows[:, column])
    shift = np.zeros_like(rows)
    shift[:, column] = 1e-7 * np.maximum(size, 1e-2 * np.median(size)) + 1e-100
    for signed in shift, -shift:
        with suppress(InputError):
            return (data(rows + signed, **values) - data(rows, **values)) / signed[:, column]
    return np.zeros(len(rows))
