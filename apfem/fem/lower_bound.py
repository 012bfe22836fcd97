"""Raise φ to a lower bound, with heat that is taken from the neighbours.

What is kept is the total of the sinks: the stored heat, the reaction and the transfer to the
sides. So the balance of power, or of energy, holds as it did before.
"""

from dataclasses import replace

import numpy as np
import ufl

from apfem.errors import InputError, SolveError
from apfem.fem.discretization import Discretization
from apfem.fem.functions import from_values, nodal_sum
from apfem.fem.rows import Row
from apfem.fem.state import State
from apfem.geometry.domain import Expr
from apfem.model.coefficients import inputs
from apfem.model.terms.equation import reaction
from apfem.runtime.parallel import anywhere, largest, smallest, total

KEY = "solver.lower_bound"
REACHES = 1, 2, 4, 8, 16  # in cells, from which heat is taken in turn
ROUNDING = 1e-12
PROBE = 1e-4
MOST_SCALED = 0.1


def require_above(discrete: Discretization, what: object, values: np.ndarray) -> None:
    bound = discrete.lower_bound
    assert bound is not None
    least = smallest(discrete.comm, values)
    if least < bound - ROUNDING * largest(discrete.comm, np.abs(values)):
        raise InputError(f"{KEY}: it is {bound:g}, but {what} goes down to {least:.6g}")


def bounded(discrete: Discretization, state: State) -> State:
    """`moved` is the power that the nodes which this raises get from the others.

    It leaves out conduction along the field, which would magnify any rounding by 1 / ε.
    """
    bound, given, terms = discrete.lower_bound, discrete.given, discrete.terms
    if bound is None or not anywhere(discrete.comm, state.phi < bound):
        return state
    assert state.point
    with discrete.at(state.point):
        if discrete.level().has_nullspace:
            raise InputError(f"{KEY}: nothing sets the level of φ, so it can have no bound")
        if given.patches:
            require_above(discrete, "a boundary value", given.values()[given.fixed])
        sinks = [Row(reaction, x.rate, x.measure) for x in terms.losses if x.rate is not None]
        if terms.stage:
            sinks.append(Row(reaction, discrete.problem.capacity * terms.stage.rate, terms.dx))
        weights = _lost(discrete, sinks, ufl.as_ufl(1))
        phi = _repaired(discrete, state.phi, weights)
        phi = _rebalanced(discrete, state, phi, weights)
        change = discrete.function("change", discrete.V, phi - state.phi)
        others = [x for x in terms.picard.rows if x.term.in_matrix and x.term is not reaction]
        imbalance = _lost(discrete, sinks + others, change)
        form = terms.picard.non_parallel(change, discrete.v)
        further_loss = state.further_loss - discrete.assembler.vector(form, discrete.V)
    moved = abs(total(discrete.comm, imbalance[state.phi < bound]))
    raised = largest(discrete.comm, phi - state.phi)
    return replace(state, phi=phi, further_loss=further_loss, moved=moved, raised=raised)


def _lost(discrete: Discretization, rows: list[Row], phi: Expr) -> np.ndarray:
    forms = (row.form(discrete.field, phi, discrete.v) for row in rows)
    return discrete.assembler.vector(sum(forms, ufl.Form([])), discrete.V)


def _rebalanced(
    discrete: Discretization, state: State, phi: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """A loss that is not linear has changed with φ. The nodes that have sinks make up for that."""
    unknown, cells = discrete.domain.unknown, discrete.terms.losses[0]
    nonlinear = cells.radiation  # since an exchange changes only who has the heat
    if not discrete.others:
        nonlinear = cells.loss(unknown)
    stated = [nonlinear] if discrete.others else [x for x in cells[:2] if x is not None]
    if unknown not in inputs(stated):
        return phi
    point = state.point
    assert point and discrete.lower_bound is not None
    rate = None if discrete.others else cells.rate
    in_cells = 0 if rate is None else _lost(discrete, [Row(reaction, rate, cells.measure)], 1)

    def total_at(values: np.ndarray) -> float:
        with discrete.at(replace(point, iterate=values)):
            lost = discrete.assembler.scalar(nonlinear * cells.measure)
        return lost + total(discrete.comm, (weights - in_cells) * values)

    height = np.where(discrete.given.fixed | (weights == 0), 0, phi - discrete.lower_bound)
    before = total_at(state.phi)
    excess = total_at(phi) - before
    slope = (total_at(phi + PROBE * height) - before - excess) / PROBE
    return phi - height * np.clip(excess / slope, -MOST_SCALED, MOST_SCALED) if slope > 0 else phi


def _repaired(discrete: Discretization, phi: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With no node below the bound, and the same Σ weights φ in each piece."""
    bound, fixed, pieces = discrete.lower_bound, discrete.given.fixed, discrete.pieces
    assert bound is not None
    height = np.where(fixed, 0, phi - bound)
    for reach in REACHES:
        if not anywhere(discrete.comm, height < 0):
            break
        lack, spare = (-height).clip(0), height.clip(0)
        debt = weights * lack
        nearby = _gathered(discrete, weights * spare, reach)
        can_pay = (nearby > 2 * np.abs(debt)) | (debt == 0)
        shares = np.divide(debt, nearby, out=np.zeros(len(debt)), where=can_pay & (debt != 0))
        height = spare * (1 - _gathered(discrete, shares, reach)) - np.where(can_pay, 0, lack)
    spare = height.clip(0)
    debts, funds = pieces.totals(weights * (spare - height)), pieces.totals(weights * spare)
    rounding = ROUNDING * pieces.totals(np.abs(weights * phi))
    if (debts > funds + rounding).any():
        raise SolveError(f"{KEY}: there is too little heat to hold φ at {bound:g} or above")
    shares = np.divide(debts, funds, out=np.zeros(len(debts)), where=funds > 0).clip(None, 1)
    paid = np.where(weights == 0, 0, shares[pieces.of])
    return np.where(fixed, phi.clip(bound), bound + spare * (1 - paid))


def _gathered(discrete: Discretization, values: np.ndarray, reach: int) -> np.ndarray:
    """At each node, a weighted sum over the nodes within so many cells. It is symmetric."""
    V = discrete.V
    nodes = V.dofmap.list[discrete.domain.cells]
    for _ in range(reach):
        in_cells = from_values(V, values).x.array[nodes].mean(axis=1, keepdims=True)
        values = nodal_sum(V, nodes, in_cells)
    return values
