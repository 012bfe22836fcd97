"""The load on the nodes, and its balance where nothing sets the level of φ."""

import warnings
from functools import cached_property

import numpy as np
import ufl

from apfem.errors import AccuracyWarning, CoefficientError, InputError
from apfem.fem.assembler import Assembler
from apfem.fem.checks import DataChecks
from apfem.fem.terms import Terms
from apfem.geometry.domain import Expr
from apfem.model.boundary import Value
from apfem.runtime.parallel import anywhere, largest, total


class Load:
    def __init__(self, terms: Terms, assembler: Assembler, checks: DataChecks, v: Expr) -> None:
        self._terms, self._assembler, self._checks, self._v = terms, assembler, checks, v
        self._comm, self._form = assembler.comm, terms.load(v)
        self._sinks = [(x.slope, x.measure) for x in terms.sinks if x.slope is not None]
        self._anchor = self._gross = np.inf  # how firmly the level is held, and the load's size

    def is_floating(self) -> bool:
        """Whether a constant can be added to φ."""
        if not any(isinstance(patch.condition, Value) for patch in self._terms.problem.patches):
            self._anchor = sum(self._assembler.scalar(abs(slope) * dx) for slope, dx in self._sinks)
        return not self._anchor

    def check_level(self, phi: np.ndarray) -> None:
        """Where sinks alone set the level, it follows from a total in which loads may cancel."""
        if self._gross / 1e12 / largest(self._comm, np.abs(phi) + 1e-100) > self._anchor:
            warnings.warn(
                "the level of φ is lost to rounding: sources and fluxes cancel, and are over 1e12 "
                "times the reaction, transfer or storage that sets it",
                AccuracyWarning,
                stacklevel=2,
            )

    def vector(self, floating: bool) -> np.ndarray:
        """Without its parallel part, and in exact balance if the level floats."""
        load = self._assembled(self._form)
        self.require_finite(load)
        self._gross = gross = total(self._comm, np.abs(load))
        if not floating:
            return load
        net = total(self._comm, load)
        if abs(net) > 1e-10 * gross:
            self._require_balance(net, gross)
        volumes = self.volumes()
        return load - net * volumes / total(self._comm, volumes)

    def volumes(self) -> np.ndarray:
        """The load of a unit source."""
        return self._assembled(self._v * self._terms.dx)

    def sinks(self) -> np.ndarray:
        """What each node loses when φ is 1 everywhere."""
        forms = (slope * self._v * dx for slope, dx in self._sinks)
        return self._assembled(sum(forms, ufl.Form([])))

    def sole_sinks(self) -> np.ndarray | None:
        """The same, if they alone set the level of φ, and gains do not cancel them."""
        if not 0 < self._anchor < np.inf:
            return None
        return sinks if total(self._comm, sinks := self.sinks()) > self._anchor / 2 else None

    def missing_level(self, sinks: np.ndarray | None, load: np.ndarray, phi: np.ndarray) -> float:
        """Factors lose weak sinks to rounding, but the total does not."""
        if sinks is None:
            return 0.0
        excess = total(self._comm, load - sinks * phi)
        is_real = abs(excess) > 1e-14 * total(self._comm, np.abs(load))
        return is_real * excess / total(self._comm, sinks)

    def require_finite(self, load: np.ndarray) -> None:
        if anywhere(self._comm, ~np.isfinite(load)):
            self._checks.check_loads()
            raise CoefficientError(
                "equation.source: the source, or a flux through the boundary, is not finite"
            )

    def _assembled(self, form: ufl.Form) -> np.ndarray:
        return self._assembler.vector(form, self._v.ufl_function_space())

    def _require_balance(self, net: float, gross: float) -> None:
        """Tell a source that does not balance from the error of integrating one that does."""
        finer = total(self._comm, self._assembled(self._finer_form))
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
