"""The load on the nodes, and its balance where nothing sets the level of φ."""

import warnings
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import ufl

from apfem.errors import AccuracyWarning, CoefficientError, InputError
from apfem.fem.assembler import Assembler
from apfem.fem.checks import DataChecks
from apfem.fem.nodes import cell_centres
from apfem.fem.terms import Terms
from apfem.geometry.domain import Expr
from apfem.runtime.parallel import anywhere, total


class Load:
    """Each piece of the domain has a level of its own."""

    def __init__(
        self, terms: Terms, assembler: Assembler, checks: DataChecks, v: Expr, fixed: np.ndarray
    ) -> None:
        self._terms, self._assembler, self._checks, self._v = terms, assembler, checks, v
        self._comm, self._form = assembler.comm, terms.load(v)
        self._sinks = [(x.slope, x.measure) for x in terms.sinks if x.slope is not None]
        self._pieces = pieces = assembler.domain.pieces_of_nodes(assembler.degree)
        self._has_value = pieces.totals(fixed) > 0
        # How firmly each level is held, and the size of each load.
        self._anchors = self._gross = np.full(pieces.number, np.inf)

    def is_floating(self) -> bool:
        """Whether a constant can be added to φ. That is refused if there are several pieces."""
        if not self._has_value.all():
            sinks = self._assembled(abs(slope) * self._v * dx for slope, dx in self._sinks)
            self._anchors = np.where(self._has_value, np.inf, self._pieces.totals(sinks))
        if self._pieces.number > 1 and not self._anchors.all():
            raise InputError(
                f"boundary: the mesh is in {self._pieces.number} pieces, and nothing sets the "
                f"level of φ in the one {self._place(self._anchors == 0)}. Give it a value, a "
                "transfer or a reaction, or join it to the others"
            )
        return not self._anchors.all()

    def check_level(self, phi: np.ndarray) -> None:
        """Where sinks alone set the level, it follows from a total in which loads may cancel."""
        is_lost = self._gross / 1e12 / self._pieces.largest(np.abs(phi) + 1e-100) > self._anchors
        if is_lost.any():
            where = f" in the piece {self._place(is_lost)}" if self._pieces.number > 1 else ""
            warnings.warn(
                f"the level of φ{where} is lost to rounding: sources and fluxes cancel, and are "
                "over 1e12 times the reaction, transfer or storage that sets it",
                AccuracyWarning,
                stacklevel=2,
            )

    def vector(self, floating: bool) -> np.ndarray:
        """Without its parallel part, and in exact balance if the level floats."""
        load = self._assembled([self._form])
        self.require_finite(load)
        self._gross = self._pieces.totals(np.abs(load))
        if not floating:
            return load
        net, gross = total(self._comm, load), self._gross.sum()
        if abs(net) > 1e-10 * gross:
            self._require_balance(net, gross)
        volumes = self.volumes()
        return load - net * volumes / total(self._comm, volumes)

    def volumes(self) -> np.ndarray:
        """The load of a unit source."""
        return self._assembled([self._v * self._terms.dx])

    def sinks(self) -> np.ndarray:
        """What each node loses when φ is 1 everywhere."""
        return self._assembled(slope * self._v * dx for slope, dx in self._sinks)

    def sole_sinks(self) -> np.ndarray | None:
        """The same in the pieces whose level they alone set, unless gains cancel them."""
        is_sole = (self._anchors > 0) & (self._anchors < np.inf)
        if not is_sole.any():
            return None
        sinks, pieces = self.sinks(), self._pieces
        is_sole &= pieces.totals(sinks) > self._anchors / 2
        return sinks * is_sole[pieces.of] if is_sole.any() else None

    def missing_level(
        self, sinks: np.ndarray | None, load: np.ndarray, phi: np.ndarray
    ) -> np.ndarray | float:
        """Factors lose weak sinks to rounding, but the total does not."""
        if sinks is None:
            return 0.0
        excess = self._pieces.totals(load - sinks * phi)
        is_real = np.abs(excess) > 1e-14 * self._pieces.totals(np.abs(load))
        return self.level_for(sinks, is_real * excess)

    def level_for(self, sinks: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """At the nodes, the rise of φ by which the sinks of each piece would take its excess."""
        totals = self._pieces.totals(sinks)
        return (excess / np.where(totals > 0, totals, np.inf))[self._pieces.of]

    def require_finite(self, load: np.ndarray) -> None:
        if anywhere(self._comm, ~np.isfinite(load)):
            self._checks.check_loads()
            raise CoefficientError(
                "equation.source: the source, or a flux through the boundary, is not finite"
            )

    def _assembled(self, forms: Iterable[ufl.Form]) -> np.ndarray:
        return self._assembler.vector(sum(forms, ufl.Form([])), self._v.ufl_function_space())

    def _place(self, is_meant: np.ndarray) -> str:
        """Of the first of these pieces, the same on any number of ranks."""
        domain = self._assembler.domain
        centres = cell_centres(domain)[is_meant[domain.pieces.of]]
        first = min(self._comm.allreduce(sorted(np.round(centres, 12).tolist())[:1]))
        return f"at {domain.describe(first)}"

    def _require_balance(self, net: float, gross: float) -> None:
        """Tell a source that does not balance from the error of integrating one that does."""
        finer = total(self._comm, self._assembled([self._finer_form]))
        if abs(finer) > max(1e-7 * gross, 4 * abs(finer - net)):
            raise InputError(
                f"boundary: no solution exists. With no value, transfer or reaction anywhere, "
                f"equation.source must balance the boundary fluxes, but {finer:.6g} is left over"
            )
        if abs(net) > 1e-3 * gross:
            warnings.warn(
                f"equation.source: on this grid it balances only to {abs(net) / gross:.1%}; "
                "the rest was taken out evenly",
                AccuracyWarning,
                stacklevel=2,
            )

    @cached_property
    def _finer_form(self) -> ufl.Form:
        """With three more Gauss points on each axis."""
        terms, degree = self._terms, self._assembler.degree
        return Terms(terms.problem, degree, quadrature=terms.quadrature + 6).load(self._v)
