"""Whether field lines join different boundary values, and so carry a flux that q cannot see.

Such a flow shows as a slope of φ that q does not explain. So does the error of the mesh, which
1/ε would turn into a huge false flux; but that changes sign within a cell, and averages out.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np
import ufl
from dolfinx import fem

from apfem.discrete.discretization import Discretization
from apfem.forms.measures import facet_measures
from apfem.forms.micro_macro import MicroMacroForms
from apfem.runtime.parallel import spread, total

ROUNDING = 1e-11  # of a slope, relative to the gradient


class ThroughFlow:
    """The verdict of the last `look`, in constants, so that each solution can keep its own.

    `spread` is that of the boundary values where the field crosses the boundary, and
    `is_uncertain` says that the mesh is too coarse to tell the flow from its own error.
    """

    def __init__(
        self, discrete: Discretization, forms: MicroMacroForms, phi: fem.Function, q: fem.Function
    ) -> None:
        self.discrete, self.forms, self.comm = discrete, forms, discrete.comm
        domain, terms, k = discrete.domain, discrete.terms, discrete.terms.conductivity
        self.verdict = [fem.Constant(domain.mesh, 0.0) for _ in range(3)]
        self.spread, self.is_there, self.is_uncertain = self.verdict

        valued = np.concatenate([domain.boundary[:0], *(p.facets for p in discrete.valued)])
        (ds,) = facet_measures(domain, terms.quadrature, [valued])
        crosses = ufl.gt(abs(ufl.dot(terms.b, domain.surface()[0])), ROUNDING)
        self._crossings = ufl.conditional(crosses, 1, 0) * discrete.v * ds

        strong = ufl.conditional(ufl.gt(k * forms.spacing, forms.across * forms.length), 1, 0)
        slope, gradient = terms.slope(phi - q / forms.peak), domain.grad(phi)
        steepness = ufl.dot(gradient, gradient) + (self.spread / forms.length) ** 2
        self._vertices = domain.space(1)
        hat = ufl.TestFunction(self._vertices)
        self._volumes, self._moments = hat * terms.dx, strong * slope * hat * terms.dx
        self._squares, self._steepness = (strong * x * terms.dx for x in (slope**2, steepness))
        power = (1 - strong) * k * terms.slope(phi) ** 2 + forms.across * steepness
        self._unseen = ((1 - strong) * forms.split()[1] * slope**2 - 0.01 * power) * terms.dx

    def look(
        self, given: np.ndarray, corrected_again: Callable[[], AbstractContextManager]
    ) -> None:
        """The stabilisation too leaves a smooth slope, but one that each correction shrinks."""
        integral = self.discrete.assembler.scalar
        self.spread.value = self._measure_spread(given)
        self.is_there.value = self.is_uncertain.value = False
        if not (self.spread.value and self._has_strong_lines()):
            return
        volumes = self.discrete.assembler.vector(self._volumes, self._vertices)
        averaged, steepness = self._averaged_slope(volumes), integral(self._steepness)
        if (smooth := total(self.comm, averaged**2)) <= ROUNDING**2 * steepness:
            return
        if (share := smooth / integral(self._squares)) > 0.5:
            with corrected_again():
                change = total(self.comm, (self._averaged_slope(volumes) - averaged) ** 2)
            self.is_there.value = change < smooth / 100
        if self.is_there.value:
            self.is_uncertain.value = share < 0.8 and self._anisotropy() > self._resolution() ** 2
        else:
            self.is_uncertain.value = smooth > steepness / (2 * self._resolution()) ** 2

    def needs_slope_of_phi(self) -> bool:
        """Without strong lines that slope is accurate, whether or not there is a flow."""
        return bool(self.is_there.value or (self.spread.value and not self._has_strong_lines()))

    def spoils_fluxes(self) -> bool:
        """Where zones differ greatly in strength, neither φ nor q shows the flow in them all."""
        forms = self.forms
        if self.is_uncertain.value:
            return True
        if self.is_there.value:
            return forms.peak.value / forms.least.value > self._resolution() ** 2
        could_hide = bool(self.spread.value) and self._has_strong_lines()
        return could_hide and self.discrete.assembler.scalar(self._unseen) > 0

    def _resolution(self) -> float:
        return float(self.forms.length.value / self.forms.spacing.value)

    def _anisotropy(self) -> float:
        return float(self.forms.peak.value / self.forms.across.value)

    def _has_strong_lines(self) -> bool:
        return self._anisotropy() > self._resolution()

    def _measure_spread(self, given: np.ndarray) -> float:
        discrete = self.discrete
        if not spread(self.comm, given[discrete.fixed]):
            return 0.0
        is_crossed = discrete.assembler.vector(self._crossings, discrete.V) != 0
        return spread(self.comm, given[discrete.fixed & is_crossed])

    def _averaged_slope(self, volumes: np.ndarray) -> np.ndarray:
        """Round each vertex, and weighted so that its squares add up to an integral."""
        return self.discrete.assembler.vector(self._moments, self._vertices) / np.sqrt(volumes)
