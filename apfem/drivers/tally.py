"""What adds up over a run: the heat that a lower bound moves, and that which a wall takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apfem.drivers.tableau import Stage, Tableau
from apfem.fem.discretization import Discretization
from apfem.fem.fluxes import Fluxes
from apfem.fem.state import State, States


class Tally(NamedTuple):
    """A row to each unknown. `passed` is by [cell, facet], on a mesh that follows the field."""

    moved: np.ndarray
    passed: np.ndarray | None

    @classmethod
    def empty(cls, discretes: Sequence[Discretization]) -> "Tally":
        domain = discretes[0].domain
        shape = len(discretes), len(domain.cells), domain.ufl_domain.ufl_cell().num_facets
        return cls(np.zeros(len(discretes)), np.zeros(shape) if domain.follows_field else None)

    def put_on(self, states: States) -> States:
        passed = [None] * len(states) if self.passed is None else self.passed
        parts = zip(states, self.moved.tolist(), passed, strict=True)
        return [replace(state, moved=moved, passed=heat) for state, moved, heat in parts]

    def after(
        self, discretes: Sequence[Discretization], tableau: Tableau, stages: list[Stage], dt: float
    ) -> "Tally":
        """By the method's own weights, so that the energy balances to rounding."""
        moved = self.moved.copy()
        passed = None if self.passed is None else self.passed.copy()
        for weight, stage in zip(tableau.rows[-1], stages, strict=True):
            for i, state in enumerate(stage.states):
                moved[i] += weight * dt * state.moved
                if passed is not None:
                    _add_outflow(passed[i], discretes[i], state, weight * dt)
        return Tally(moved, passed)


def _add_outflow(passed: np.ndarray, discrete: Discretization, state: State, time: float) -> None:
    assert state.point
    with discrete.at(state.point):
        discrete.data.update()
        fluxes = Fluxes(discrete, state)
        for side, _, facets in discrete.problem.patches:
            passed[tuple(facets.T)] += time * fluxes.through_facets(side, facets)[1]
