"""Data that NumPy computes, such as a table's column or an equilibrium, as a UFL coefficient."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from apfem.errors import InputError
from apfem.geometry.domain import Domain, Expr
from apfem.runtime import compiler, native
from apfem.runtime.parallel import sharing_errors

type Data = Callable[..., np.ndarray]


class Sampled(native.LateCoefficient):
    """`data` takes a row of `arguments` for each point.

    apfem calls it at the very points where it integrates, so nothing is lost to the mesh. Data
    that are smooth take further arguments: the columns by which to differentiate.
    """

    def __init__(
        self, domain: Domain, arguments: Sequence[Expr], data: Data, is_smooth: bool = False
    ) -> None:
        variant = basix.LagrangeVariant.gl_centroid  # which has no node on a cell's boundary
        element = basix.ufl.element("DG", domain.cell_name, 6 - domain.dim, variant)
        super().__init__(ufl.FunctionSpace(domain.ufl_domain, element))
        self.domain, self.arguments_at = domain, ufl.as_vector(arguments)
        self.data, self.is_smooth = data, is_smooth

    def at(self, domain: Domain, arguments: Sequence[Expr]) -> "Sampled":
        return Sampled(domain, arguments, self.data, self.is_smooth)

    @cached_property
    def slopes(self) -> list["Sampled"]:
        """The derivative by each argument."""
        if isinstance(self.data, partial) and self.data.func is _difference:
            raise InputError("a table has first derivatives, but no second ones")
        rule, arguments = _derivative if self.is_smooth else _difference, list(self.arguments_at)
        return [
            Sampled(self.domain, arguments, partial(rule, self.data, i), self.is_smooth)
            for i in range(len(arguments))
        ]

    def as_function(self) -> fem.Function:
        """For a form of the user's own: polynomials through the data in each cell."""
        domain, element = self.domain, self.ufl_element()
        space = domain.kept("sampled", lambda: fem.functionspace(domain.mesh, element))
        function, nodes = native.function(space), space.dofmap.list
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
        gradients = {
            gradient: ufl.dot(ufl.as_vector(term.slopes), ufl.grad(term.arguments_at))
            for gradient in extract_type(expression, ufl.classes.Grad)
            if isinstance(term := gradient.ufl_operands[0], Sampled)
        }
        expression = ufl.replace(expression, gradients)
    return expression


def _derivative(data: Data, column: int, rows: np.ndarray, *others: int) -> np.ndarray:
    return data(rows, column, *others)


def _difference(data: Data, column: int, rows: np.ndarray) -> np.ndarray:
    """On whichever side the data allow."""
    size, shift = np.abs(rows[:, column]), np.zeros_like(rows)
    shift[:, column] = 1e-7 * np.maximum(size, 1e-2 * np.median(size)) + 1e-100
    for signed in shift, -shift:
        with suppress(InputError):
            return (data(rows + signed) - data(rows)) / signed[:, column]
    return np.zeros(len(rows))
