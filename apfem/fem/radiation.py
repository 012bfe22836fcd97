"""Find the losses that grow as φ falls, such as an impurity's radiation.

They can give a problem a hot solution and a collapsed one. Each term of the source and of the
reaction is tried at many values of φ.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from apfem.errors import InputError
from apfem.fem.evaluator import Evaluator, blocks
from apfem.fem.nodes import scattered
from apfem.geometry.domain import Expr
from apfem.model.coefficients import has_unknown, inputs
from apfem.model.problem import Problem
from apfem.runtime.parallel import anywhere, sharing_errors

LEVELS = 2.0 ** np.arange(-30, 81)
MOST_CELLS = 4000
ROUNDING = 1e-9


def heating(problem: Problem) -> Expr:
    """The sources per volume, but for those that may be an exchange with another unknown."""
    others = set(problem.domain.named_unknowns.values())
    gains = [gain for gain in _summands(problem.source) if others.isdisjoint(inputs([gain]))]
    return sum((ufl.max_value(gain, 0) for gain in gains), ufl.zero())


def find_radiation(problem: Problem, symbols: dict[Expr, Expr]) -> Expr | None:
    """Those losses, per volume. `symbols` stand for all but the unknowns."""
    phi = problem.domain.unknown
    data = [x for x in (problem.source, problem.reaction) if x is not None]
    if problem.is_manufactured or phi not in inputs(data):
        return None
    gains = list(_summands(problem.source))
    if problem.reaction is not None:
        gains += [-rate * phi for rate in _summands(problem.reaction)]
    varying = [gain for gain in gains if has_unknown([gain])]
    alone, together = _losses_by_level(problem, symbols, varying)
    comm = problem.domain.comm
    found = []
    for i, gain in enumerate(varying):
        losses = alone[i]
        falls = np.diff(losses, axis=0) < -ROUNDING * losses[:-1]
        # An exchange with another unknown vanishes where the two are equal.
        remainders = [together[i], *(together[i] + other for other in together)]
        is_exchange = any(
            not anywhere(comm, np.abs(x) > ROUNDING * np.abs(together[i])) for x in remainders
        )
        if anywhere(comm, falls) and not (is_exchange or anywhere(comm, losses < 0)):
            found.append(-gain)
    return sum(found) if found else None


def _summands(expression: Expr) -> Iterator[Expr]:
    """The terms of a sum, also inside a choice and behind a factor that has no unknown."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum) and has_unknown([expression]):
        for operand in operands:
            yield from _summands(operand)
    elif isinstance(expression, classes.Product) and not all(has_unknown([x]) for x in operands):
        factor, rest = sorted(operands, key=lambda x: has_unknown([x]))
        yield from (factor * term for term in _summands(rest))
    elif isinstance(expression, classes.Division) and not has_unknown([operands[1]]):
        yield from (term / operands[1] for term in _summands(operands[0]))
    elif isinstance(expression, classes.Conditional) and not has_unknown([operands[0]]):
        choice, zero = partial(ufl.conditional, operands[0]), ufl.zero()
        yield from (choice(term, zero) for term in _summands(operands[1]))
        yield from (choice(zero, term) for term in _summands(operands[2]))
    else:
        yield expression


def _losses_by_level(problem: Problem, symbols: dict[Expr, Expr], gains: list[Expr]) -> np.ndarray:
    """By [term, level, cell]: with the other unknowns at 1, and with them at the level too."""
    domain = problem.domain
    own, other = (fem.Constant(domain.ufl_domain, 1.0) for _ in range(2))
    uniform = dict.fromkeys(domain.unknowns, other) | {domain.unknown: own}
    centre = domain.vertices.mean(axis=0, keepdims=True)
    sample = Evaluator(domain, symbols | uniform).sampler(ufl.as_vector(gains), centre)
    cells = np.sort(domain.cells[scattered(domain, domain.cells, MOST_CELLS)])
    losses = np.full((2, len(gains), len(LEVELS), len(cells)), np.nan)
    with sharing_errors(domain.comm):
        for i, level in enumerate(LEVELS):
            own.value = level
            for of_others, other.value in zip(losses, (1.0, level), strict=True):
                with suppress(InputError):  # beyond the end of a table
                    of_others[:, i] = -np.concatenate([sample(x) for x in blocks(cells)])[:, 0].T
    return np.where(np.isfinite(losses), losses, np.nan)
