"""How a problem's data vary in time, so that no step strides over a pulse that its stages miss."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import ufl
from dolfinx import fem

from apfem.drivers.tableau import Tableau
from apfem.fem.discretization import Discretization
from apfem.fem.evaluator import BLOCK, Evaluator
from apfem.fem.functions import from_values, side_nodes
from apfem.fem.nodes import scattered
from apfem.geometry.domain import Expr
from apfem.geometry.elements import lagrange
from apfem.model.coefficients import inputs, integrals_in
from apfem.model.problem import Problem
from apfem.runtime.parallel import sharing_errors

# Shares of the run. They crowd towards its start, where short pulses mostly are.
TIMES = np.r_[np.geomspace(1e-10, 2**-9, 100, endpoint=False), np.arange(4, 2049) / 2048]
MOST_CELLS = 512


class Forcing:
    """Each datum that uses t, at many times and in a few cells."""

    def __init__(self, problem: Problem, discretes: list[Discretization], phi: np.ndarray) -> None:
        assert problem.time
        domain = problem.domain
        self._comm = domain.comm
        self._times = problem.time.end * TIMES
        time = fem.Constant(domain.ufl_domain, 0.0)
        functions = [from_values(discretes[0].V, row) for row in phi]
        named = zip(problem.members, functions, strict=True)
        symbols = {domain.time: time} | {domain.unknown_named(x): f for x, f in named if x}
        probes: list[Callable[[], np.ndarray]] = []
        for discrete, own in zip(discretes, functions, strict=True):
            probes += _probes(discrete.problem, Evaluator(domain, symbols | {domain.unknown: own}))
        rows: list[list[np.ndarray]] = [[] for _ in probes]
        with sharing_errors(self._comm):
            for t in self._times if probes else ():
                time.value = t
                for row, probe in zip(rows, probes, strict=True):
                    row.append(probe().ravel())
        signals = [np.nan_to_num(row, posinf=0, neginf=0) for row in rows]
        self._signals = [x - np.median(x[::8], axis=0) for x in signals]
        sizes = [np.trapezoid(np.abs(x).sum(axis=1), self._times) for x in self._signals]
        self._totals = self._comm.allreduce(np.array(sizes))

    def missed(self, tableau: Tableau, start: float, dt: float) -> float:
        """The share of a datum's integral over the run that this step would get wrong."""
        inside = self._times[slice(*np.searchsorted(self._times, [start, start + dt]))]
        if not self._signals or len(inside) < 2:
            return 0.0
        times = np.r_[start, inside, start + dt]
        weights = dt * np.array(tableau.rows[-1])
        # A stage may see the value of the sample before it, or of that after it.
        after = np.searchsorted(self._times, start + dt * tableau.abscissae).clip(1, len(TIMES) - 1)
        misfits = []
        for signal in self._signals:
            by_stages = weights @ signal[np.stack([after - 1, after])]
            integral = np.trapezoid(self._at(signal, times), times, axis=0)
            misfits.append(np.abs(by_stages - integral))
        sums = self._comm.allreduce(np.array([misfit.sum(axis=1) for misfit in misfits]))
        return (sums.max(axis=1) / (self._totals + 1e-300)).max()

    def _at(self, signal: np.ndarray, times: np.ndarray) -> np.ndarray:
        place = np.interp(times, self._times, np.arange(len(TIMES)))
        before = np.minimum(place.astype(int), len(TIMES) - 2)
        return signal[before] + (place - before)[:, None] * (signal[before + 1] - signal[before])


def _probes(problem: Problem, evaluate: Evaluator) -> Iterator[Callable[[], np.ndarray]]:
    domain = problem.domain
    sampler = evaluate.sampler

    def varies(datum: Expr) -> bool:
        has_normal = ufl.algorithms.extract_type(datum, ufl.classes.FacetNormal)
        return domain.time in inputs([datum]) and not has_normal

    def few(cells: np.ndarray) -> np.ndarray:
        """Few enough for one call of a sampler."""
        chosen = scattered(domain, cells, MOST_CELLS)
        return chosen[np.unique(cells[chosen] % BLOCK, return_index=True)[1]]

    centre = domain.vertices.mean(axis=0, keepdims=True)
    for name, datum in problem.data.items():
        is_used = name.argument != "exact" or problem.is_manufactured
        if is_used and name.side is None and varies(datum):
            yield partial(sampler(datum, centre), few(domain.cells))
    for term in integrals_in(problem.data.values()):  # whose own value stays as it is meanwhile
        if varies(term.integrand):
            yield partial(sampler(term.integrand, centre), few(domain.cells))
    for _, condition, facets in problem.patches:
        for datum in filter(varies, vars(condition).values()):
            cells, on_side = side_nodes(lagrange(domain.cell_name, 1), facets)
            chosen = few(cells)
            yield partial(_on_side, sampler(datum, domain.vertices), cells[chosen], on_side[chosen])


def _on_side(sample: Callable, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return sample(cells, wanted)[wanted]
