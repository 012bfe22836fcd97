"""What sets the level of φ in each piece of the domain: given values, sinks, or nothing.

If nothing does, the constants are the null space of the operator. A load must then add up to zero,
and φ is taken to have the mean zero.
"""

import warnings
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl

from apfem.errors import AccuracyWarning, InputError, Name
from apfem.fem.assembler import Assembler
from apfem.fem.terms import Terms
from apfem.geometry.domain import Expr, magnitude
from apfem.model.own_terms import TERMS_NAME
from apfem.model.terms.equation import reaction
from apfem.runtime.parallel import total


class Level:
    """For the coefficients as they are when it is made.

    `fixed` masks the nodes with a value. `more_sinks` are any that are not among the terms.
    """

    def __init__(
        self,
        terms: Terms,
        assembler: Assembler,
        v: Expr,
        fixed: np.ndarray,
        more_sinks: np.ndarray | float = 0.0,
    ) -> None:
        self._terms = terms
        self._assembler = assembler
        self._v = v
        self._comm = assembler.comm
        self._pieces = assembler.domain.pieces_of_nodes(assembler.degree)
        # What a piece loses for each unit of φ, which is infinite if it has a value.
        self._strengths = np.where(self._pieces.totals(fixed) > 0, np.inf, 0)
        if not self._strengths.all():
            sinks = (magnitude(row.coefficient) * v * row.measure for row in terms.sinks)
            self._strengths += self._pieces.totals(self._assembled(sinks) + np.abs(more_sinks))
        self.has_nullspace = not self._strengths.all()
        if self.has_nullspace:
            self._require_one_free_constant()

    @cached_property
    def volumes(self) -> np.ndarray:
        """The load of a unit source."""
        return self._assembled([self._v * self._terms.dx])

    def sinks(self) -> np.ndarray:
        """What each node loses when φ is 1 everywhere."""
        return self._sinks

    @cached_property
    def _sinks(self) -> np.ndarray:
        return self._assembled(row.coefficient * self._v * row.measure for row in self._terms.sinks)

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """The load's projection on the range of the operator."""
        if not self.has_nullspace:
            return load
        return load - self.volumes * total(self._comm, load) / total(self._comm, self.volumes)

    def centred(self, phi: np.ndarray) -> np.ndarray:
        """φ without its part in the null space."""
        if not self.has_nullspace:
            return phi
        return phi - total(self._comm, self.volumes * phi) / total(self._comm, self.volumes)

    def require_balance(self, load: np.ndarray) -> None:
        """Tell a source that does not balance from the error of integrating one that does."""
        net = total(self._comm, load)
        gross = total(self._comm, np.abs(load))
        if abs(net) <= 1e-10 * gross:
            return
        finer = total(self._comm, self._assembled([self._finer_load]))
        if abs(finer) > max(1e-7 * gross, 4 * abs(finer - net)):
            raise InputError(
                f"boundary: no solution exists. With no value, transfer or reaction anywhere, "
                f"{Name('source')} must balance the boundary fluxes, but {finer:.6g} is left over"
            )
        if abs(net) > 1e-3 * gross:
            warnings.warn(
                f"{Name('source')}: on this grid it balances only to {abs(net) / gross:.1%}; "
                "the rest was taken out evenly",
                AccuracyWarning,
                stacklevel=2,
            )

    def warn_if_lost(self, load: np.ndarray, phi: np.ndarray) -> None:
        """Where sinks alone set the level, it follows from a total in which loads may cancel."""
        if self.has_nullspace or np.isinf(self._strengths).all():
            return
        gross = self._pieces.totals(np.abs(load))
        is_lost = gross / 1e12 / self._pieces.largest(np.abs(phi) + 1e-100) > self._strengths
        if is_lost.any():
            where = f" in the piece {self._place(is_lost)}" if self._pieces.number > 1 else ""
            warnings.warn(
                f"the level of φ{where} is lost to rounding: sources and fluxes cancel, and are "
                "over 1e12 times the reaction, transfer or storage that sets it",
                AccuracyWarning,
                stacklevel=2,
            )

    def correction(self, load: np.ndarray, phi: np.ndarray) -> np.ndarray | float:
        """The rise of φ that balances each piece. Factors lose weak sinks to rounding, but a total
        does not. It holds for an operator that conserves all that its sinks do not take."""
        if self._sole_sinks is None:
            return 0.0
        excess = self._pieces.totals(load - self._sole_sinks * phi)
        is_real = np.abs(excess) > 1e-14 * self._pieces.totals(np.abs(load))
        return self._rise_for(np.where(is_real, excess, 0))

    def without_total(self, residual: np.ndarray) -> np.ndarray:
        """A residual, less the part that `correction` deals with."""
        if self._sole_sinks is None:
            return residual
        return residual - self._sole_sinks * self._rise_for(self._pieces.totals(residual))

    @cached_property
    def _sole_sinks(self) -> np.ndarray | None:
        """The sinks of the pieces whose level they alone set, unless gains cancel them."""
        is_sole = (self._strengths > 0) & (self._strengths < np.inf)
        # Newton's rows for a user's terms are no sinks, but have a total all the same.
        is_nonlinear = self._terms.problem.depends_on_phi(TERMS_NAME)
        if not is_sole.any() or self._transport_terms() or is_nonlinear:
            return None
        sinks = self.sinks()
        is_sole &= self._pieces.totals(sinks) > self._strengths / 2
        return np.where(is_sole[self._pieces.of], sinks, 0) if is_sole.any() else None

    def _rise_for(self, excess: np.ndarray) -> np.ndarray:
        """At the nodes, the rise of φ by which the sinks of each piece would take its excess."""
        assert self._sole_sinks is not None
        totals = self._pieces.totals(self._sole_sinks)
        return (excess / np.where(totals > 0, totals, np.inf))[self._pieces.of]

    def _transport_terms(self) -> list[str]:
        """The names of the terms that are neither diffusion nor a sink, such as convection."""
        terms = (row.term for row in self._terms.picard.rows if row.term.in_matrix)
        return [term.name for term in terms if term is not reaction and not term.is_diffusive]

    def _require_one_free_constant(self) -> None:
        if self._pieces.number > 1:
            raise InputError(
                f"boundary: the mesh is in {self._pieces.number} pieces, and nothing sets the "
                f"level of φ in the one {self._place(self._strengths == 0)}. Give it a value, a "
                "transfer or a reaction, or join it to the others"
            )
        for name in self._transport_terms():
            raise InputError(
                f"{Name(name)}: with this term the level of φ must be set, by a value, a transfer "
                "or a reaction"
            )

    @cached_property
    def _finer_load(self) -> ufl.Form:
        """With three more Gauss points on each axis."""
        return Terms(self._terms.problem, self._terms.quadrature + 6).load(self._v)

    def _assembled(self, forms: Iterable[ufl.Form]) -> np.ndarray:
        return self._assembler.vector(sum(forms, ufl.Form([])), self._v.ufl_function_space())

    def _place(self, is_meant: np.ndarray) -> str:
        """Of the first of these pieces, the same on any number of ranks."""
        domain = self._assembler.domain
        centres = domain.cell_centres()[is_meant[domain.pieces.of]]
        first = min(self._comm.allreduce(sorted(np.round(centres, 12).tolist())[:1]))
        return f"at {domain.describe(first)}"
